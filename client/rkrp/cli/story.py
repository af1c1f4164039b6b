"""`rkrp demo`: one job that loses two workers, narrated for a newcomer."""

import sys

import numpy as np
from rich.console import Console
from rich.text import Text

from rkrp._presentation import words
from rkrp.cli import terminal
from rkrp.cli.live import LiveView
from rkrp.cli.records import Records
from rkrp.cli.sabotage import Saboteur
from rkrp.client import _sole_client
from rkrp.cluster import LocalCluster
from rkrp.report import Progress, Report, Result
from rkrp_codes.code import Code
from rkrp_codes.errors import Error, InvalidArgumentError
from rkrp_codes.partition import Array
from rkrp_runtime import machine

_WORKERS = 8
_CODE = Code(m=2, n=3, parity=2, refill=False)
"""The demo's code.

Refill is off because it could recompute a lost block as a plain copy, and leave nothing to decode.
"""
_TOLERANCE = 1e-12
_QUICK_SIZE = 1500
"""The size under which workers are paused, since a race may end before its progress is seen.

The value is a judgement, not a measured optimum.
"""
_ATTEMPTS = 4
"""How many jobs are tried before the demo gives up on striking two workers in time.

The value is a judgement, not a measured optimum.
"""
_COPIES = 10
"""A rough count of the size × size matrices that the demo's processes hold between them."""
_PROSE_WIDTH = 80


def check_size(size: int) -> None:
    """Raise unless this machine has the memory for a demo with size × size matrices."""
    if (needed := _COPIES * 8 * size**2) > machine.memory_bytes():
        raise InvalidArgumentError(f"--size {size} needs about {words.size(needed)}, which exceeds memory")


def tell(size: int, records: Records) -> None:
    """Run the demo and print its story. Raises unless the product matches NumPy's."""
    records.check({})
    check_size(size)
    screen = terminal.console(sys.stdout)
    _say(
        screen,
        (f"Multiplying two {size} × {size} matrices on {_WORKERS} local workers.", "bold"),
        " The product is cut into 6 blocks. Six workers each get a raw task, which is one block. Two get a "
        "parity task, a random mix of all six. Any 6 results of the 8 give the product, so two workers can "
        "be lost. One will now be killed and another frozen.",
    )
    a, b = np.random.default_rng(0).standard_normal((2, size, size))
    with records.of_failure():
        (product, report), victims = _race(a, b)
    records.write(report, notes=victims)

    if sys.stderr.isatty():
        screen.print()
    for name, harm in victims.items():
        _tell_loss(screen, report, name, harm)
    _say(screen, f"The master decoded the {report.recovered_blocks} missing blocks from the parity results.")
    terminal.print_rows(screen, report.summary())
    screen.print()

    norms = np.outer(np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=0))
    error = float(np.max(np.abs(product - a @ b) / norms))
    measure = f"the worst entry is off by {error:.1e} of its row's and column's norms"
    if not error <= _TOLERANCE:
        raise Error(f"the product is wrong: against NumPy's, {measure}, and {_TOLERANCE:g} is allowed")
    _say(screen, ("The product matches NumPy's", "bold green"), f": {measure}.")
    screen.print(Text.assemble("Try your own: ", ("rkrp multiply a.csv b.csv -o c.csv", "bold")))


def _race(a: Array, b: Array) -> tuple[Result, dict[str, str]]:
    """Multiply on a local cluster under sabotage, and return the result and `Saboteur.victims`.

    If the job ends before both victims have lost their tasks, it is run again.
    """
    with (
        LiveView(f"starting a master and {_WORKERS} workers", keep=True) as view,
        LocalCluster(_WORKERS) as cluster,
        _sole_client(cluster) as client,
    ):

        def watch(progress: Progress) -> None:
            saboteur(progress)
            view.update(progress)

        for attempt in range(_ATTEMPTS):
            client.wait_for_workers(_WORKERS)
            saboteur = Saboteur(cluster, pause=len(a) < _QUICK_SIZE or attempt % 2 == 1)
            view.marks = saboteur.victims
            result = client.multiply(a, b, code=_CODE, tolerance=_TOLERANCE, progress=watch)
            if saboteur.succeeded(result.report):
                return result, saboteur.victims
            saboteur.undo()
    raise Error(f"{_ATTEMPTS} jobs each ended before two workers could be struck; try another --size")


def _tell_loss(screen: Console, report: Report, name: str, harm: str) -> None:
    """Print what happened to one victim, and which block it held."""
    block = next(t.index for t in report.tasks if t.worker == name and t.raw and t.fate != "won")
    style, signal, sequel = {
        "killed": ("bold red", "SIGKILL", "Its result never came."),
        "frozen": ("bold yellow", "SIGSTOP", "Nobody waited for it."),
    }[harm]
    _say(
        screen, (f"{name} was {harm}", style), f" ({signal}) while it held block {block}. {sequel}", gap=False
    )


def _say(screen: Console, *parts: str | tuple[str, str], gap: bool = True) -> None:
    """Print a wrapped paragraph, and a blank line if `gap` is set. A part is text, or (text, style)."""
    for line in Text.assemble(*parts).wrap(screen, min(screen.width, _PROSE_WIDTH)):
        line.rstrip()
        screen.print(line)
    if gap:
        screen.print()
