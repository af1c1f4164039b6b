"""Printing a master's status as tables."""

import sys
from collections.abc import Sequence

from rich.table import Table
from rich.text import Text

from rkrp._presentation import words
from rkrp.cli import terminal
from rkrp.status import Status, StoredStatus, WorkerStatus
from rkrp_runtime.logs import printable

_STATE_STYLES = {"live": "green", "silent": "yellow", "resting": "magenta", "draining": "cyan", "dead": "red"}
_COUNTS = {"running": "cyan", "won": "", "lost": "yellow", "failed": "red", "wrong": "magenta"}
"""The titles of the columns that count a worker's tasks, each with its colour for a count above 0."""
_WIDTH_WITHOUT_NAMES = 62
"""The width that the table of workers needs for everything but names and addresses."""


def print_status(address: str, status: Status) -> None:
    """Print a master's jobs, workers, stored matrices and problems on standard output."""
    screen = terminal.console(sys.stdout)
    screen.print(
        Text.assemble(
            (address, "bold"),
            f": {status.live_workers} of {words.count(len(status.workers), 'worker')} live, ",
            f"{words.count(status.jobs_running, 'job')} running, {status.jobs_queued} queued",
        )
    )
    if status.unchecked:
        screen.print(f"{status.unchecked:,} of the matrices on its disk have yet to be checked for damage")
    if status.workers:
        screen.print()
        terminal.print_table(screen, _workers(status.workers, screen.width))
    if status.stored:
        screen.print()
        terminal.print_table(screen, _stored(status.stored))
    if status.unreachable or status.damaged:
        screen.print()
    for line in status.unreachable:
        screen.print(Text.assemble(("unreachable ", "red"), line))
    for line in status.damaged:
        screen.print(Text(line, "red"))


def print_named(matrices: Sequence[StoredStatus], damaged: Sequence[str]) -> None:
    """Print a table of named matrices on standard output, and then a line for each damaged one."""
    screen = terminal.console(sys.stdout)
    if matrices:
        terminal.print_table(screen, _stored(matrices))
    elif not damaged:
        screen.print("no named matrices")
    for line in damaged:
        screen.print(Text(line, "red"))


def _table(width: int = 80) -> Table:
    return Table(box=None, padding=(0, 2 if width >= 80 else 1, 0, 0), pad_edge=False, header_style="bold")


def _workers(workers: Sequence[WorkerStatus], width: int) -> Table:
    # On a narrow screen the addresses are dropped first, and then names wrap. Numbers are never cut.
    with_address = width >= _WIDTH_WITHOUT_NAMES + max(len(w.name) + len(w.address) for w in workers)
    table = _table(width)
    table.add_column("worker", overflow="fold")
    table.add_column("state", no_wrap=True)
    for title in ("GFLOP/s", *_COUNTS):
        table.add_column(title, justify="right", no_wrap=True)
    if with_address:
        table.add_column("address", style="dim", overflow="fold")
    for worker in workers:
        counts = (worker.running, worker.won, worker.lost, worker.failed, worker.rejected)
        table.add_row(
            Text(worker.name),
            Text(worker.state, _STATE_STYLES.get(worker.state, "")),
            Text(f"{worker.flops_per_second / 1e9:.1f}") if worker.flops_per_second else Text("-", "dim"),
            *(Text(str(n), style if n else "dim") for n, style in zip(counts, _COUNTS.values(), strict=True)),
            *([Text(worker.address)] if with_address else []),
        )
    return table


def _stored(matrices: Sequence[StoredStatus]) -> Table:
    table = _table()
    for title in ("stored matrix", "shape", "type", "size", "shares held", "on workers"):
        table.add_column(title, overflow="fold")
    for matrix in matrices:
        needed, _, parity = matrix.code.counts()
        table.add_row(
            Text(matrix.name or printable(matrix.id, 100)) + Text(" (on disk)" * matrix.durable, "dim"),
            words.shape(matrix.shape),
            matrix.dtype,
            words.size(matrix.size_bytes),
            f"{len(matrix.holders)} of {needed + parity}"
            + (
                f", and {len(matrix.transposed_holders)} of its transpose"
                if matrix.transposed_holders
                else ""
            ),
            words.size(matrix.share_bytes),
        )
    return table
