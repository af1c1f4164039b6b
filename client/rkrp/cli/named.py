"""`rkrp store`, `rkrp list`, `rkrp fetch` and `rkrp delete`."""

from __future__ import annotations

import contextlib
import dataclasses
import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from rkrp.cli.interrupts import interruptible
from rkrp.cli.options import ADDRESS, DEFAULT_MASTER, SECONDS, SECURITY, client_security, setting, together
from rkrp.cli.reading import Operand, one_file_options
from rkrp.cli.sections import Sectioned, section
from rkrp_codes.code import SCHEMES, Code
from rkrp_codes.errors import Error

if TYPE_CHECKING:
    from rkrp.client import Client

_master_options = together(
    setting("--master", type=ADDRESS, default=DEFAULT_MASTER, help="The master that has the matrices."),
    section("Security", client_security),
)


@contextlib.contextmanager
def _connected(values: dict[str, Any]) -> Iterator[Client]:
    from rkrp.client import Client

    with interruptible(), Client(values["master"], **{name: values[name] for name in SECURITY}) as client:
        yield client


@click.command(cls=Sectioned, short_help="Store a file's matrix under a name.")
@click.argument("a", metavar="FILE")
@click.argument("name")
@click.option("--transpose", "transpose_a", is_flag=True, help="Store its transpose.")
@click.option("--scheme", type=click.Choice(SCHEMES), metavar="NAME", help="As for rkrp multiply.")
@click.option("-m", "--m", type=int, metavar="N", help="Blocks that its rows are cut into.")
@click.option("--parity", type=int, metavar="N", help="Workers that may vanish with no pause.")
@click.option("--deadline", type=SECONDS, help="For the whole upload.  [default: 600]")
@click.option("-q", "--quiet", is_flag=True, help="Print no summary.")
@one_file_options
@_master_options
def store(name: str, quiet: bool, **values: Any) -> None:
    """Store the matrix in FILE on a master, under NAME, in place of any that has that name.

    \b
    Examples:
      rkrp store weights.npy weights
      rkrp store table.csv table --parity 3
    """
    from rkrp._presentation import words
    from rkrp.cli import operands, terminal

    code = Code(values["scheme"], m=values["m"], parity=values["parity"])
    with _connected(values) as client:
        matrix = operands.read_one(Operand.take("a", values))
        stored = client.store(matrix, code=code, deadline=values["deadline"], name=name)
        if not quiet:
            what = f"{name!r}, {words.shape(stored.shape)} {stored.dtype}"
            terminal.note(f"stored {what}{_lasting(client, stored.id)}")


def _lasting(client: Client, stored_id: str) -> str:
    """Return the end of a message that says how long a stored matrix will last, or "" if that is unknown.

    The matrix has been stored already, so a failure to find out is no error.
    """
    with contextlib.suppress(Error):
        for each in client.status().stored:
            if each.id == stored_id:
                on_disk = ", on the master's disk"
                return on_disk if each.durable else ", until the master stops, since it has no --data"
    return ""


@click.command("list", cls=Sectioned, short_help="List a master's named matrices.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
@_master_options
def list_names(as_json: bool, **values: Any) -> None:
    """List a master's named matrices, and any in its data folder that are damaged.

    \b
    Example:
      rkrp list --master node1:50051
    """
    from rkrp.cli.status_tables import print_named

    with _connected(values) as client:
        status = client.status()
    named = sorted((each for each in status.stored if each.name), key=lambda each: each.name or "")
    if as_json:
        listed = {"stored": [*map(dataclasses.asdict, named)], "damaged": status.damaged}
        click.echo(json.dumps(listed, indent=2))
    else:
        print_named(named, status.damaged)


@click.command(cls=Sectioned, short_help="Write a named matrix to a file.")
@click.argument("name")
@click.option("-o", "--output", metavar="FILE", help="As for rkrp multiply.")
@_master_options
def fetch(name: str, output: str | None, **values: Any) -> None:
    """Write the matrix stored under NAME to a file, or print it as CSV.

    \b
    Example:
      rkrp fetch weights -o weights.npy
    """
    from rkrp import files
    from rkrp.cli.output import Output

    with _connected(values) as client:
        stored = client.stored(name)
        if stored.sparse and output and output != "-":
            files.check_output(output, stored.shape, stored.dtype)
            files.save(output, stored.fetch())
            return
        with (target := Output(output, stored.shape, stored.dtype)).receiving() as out:
            entries = stored.fetch(out=out)
        target.deliver(entries)


@click.command(cls=Sectioned, short_help="Delete a named matrix.")
@click.argument("name")
@_master_options
def delete(name: str, **values: Any) -> None:
    """Delete the matrix stored under NAME, from the master's disk too.

    \b
    Example:
      rkrp delete weights
    """
    with _connected(values) as client:
        client.delete(name)
