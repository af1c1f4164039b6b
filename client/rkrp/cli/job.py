"""The steps of `rkrp multiply`, in an order that finds bad input before any work is done."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from rkrp import files
from rkrp._presentation import words
from rkrp.cli import operands, terminal
from rkrp.cli.live import LiveView
from rkrp.cli.output import Output
from rkrp.cli.reading import Operand
from rkrp.cli.records import Records
from rkrp.client import Client, Options, _sole_client
from rkrp.cluster import LocalCluster
from rkrp.files.atomic import is_standard_output
from rkrp.files.loading import split_name


def run(
    a: Operand,
    b: Operand,
    path: str | None,
    records: Records,
    master: str | int,
    security: dict[str, Any],
    options: Options,
    quiet: bool,
    by_position: bool,
) -> None:
    """Read the operands, multiply them, and write the product to `path` and the records to theirs.

    `master` is the address of a master, or the number of workers in a local cluster to start.
    """
    inputs = {"the input A": a, "the input B": b}
    named = {title: split_name(each.path)[0] for title, each in inputs.items() if not each.stored}
    if path is not None and path != "-":
        files.check_output(path)
        named["the product"] = path
    if path is None or path == "-" or is_standard_output(path):
        records = records.off_standard_output()
    records.check(named)
    left, right = _read(a, b, master, security, quiet, by_position)
    output = Output.of_product(path, left, right)

    with (
        output.receiving() as out,
        records.of_failure(),
        LiveView("starting", quiet=quiet) as view,
        _connected(master, security, view) as client,
    ):
        options["out"], options["progress"] = out, view.update if view.shown else None
        product, report = client.multiply(left, right, **options)
    try:
        output.deliver(product)
    finally:
        records.write(report)
    if not quiet:
        terminal.print_rows(terminal.console(sys.stderr), [("product", str(output)), *report.summary()])


def plan(
    a: Operand,
    b: Operand,
    master: str | int,
    security: dict[str, Any],
    options: Options,
    quiet: bool,
    by_position: bool,
) -> None:
    """Print the plan that `run` would follow, without running the job or writing any file."""
    left, right = _read(a, b, master, security, quiet, by_position)
    with (
        LiveView("starting", quiet=quiet) as view,
        _connected(master, security | {"retry": options["retry"]}, view) as client,
    ):
        found = client.plan(
            left, right, code=options["code"], deadline=options["deadline"], tolerance=options["tolerance"]
        )
    rows = [("plan", str(found or "none: no worker is needed"))]
    if found:
        seconds, size = words.duration(found.expected_seconds), words.size(found.expected_bytes)
        expected = f"{seconds} in the race, {size} with the workers"
        rows += [("results", f"{found.results_needed:,}"), ("expected", expected)]
    terminal.print_rows(terminal.console(sys.stdout), rows)


def _read(
    a: Operand, b: Operand, master: str | int, security: dict[str, Any], quiet: bool, by_position: bool
) -> tuple[Any, Any]:
    """Read both operands: from their files or, for a stored one, as a handle from the master."""
    with LiveView("reading the files", quiet=quiet):
        if not (a.stored or b.stored):
            return operands.read(a, b, by_position=by_position)
        with Client(str(master), **security) as client:
            return operands.beside_stored(a, b, client)


@contextmanager
def _connected(master: str | int, security: dict[str, Any], view: LiveView) -> Iterator[Client]:
    """Yield a client of the master at an address, or of a new local cluster with that many workers."""
    with ExitStack() as stack:
        if isinstance(master, int):
            view.doing = f"starting a local master and {words.count(master, 'worker')}"
            client = _sole_client(stack.enter_context(LocalCluster(master)), **security)
        else:
            client = Client(master, **security)
        view.doing = f"calling the master at {client.address}"
        yield stack.enter_context(client)
