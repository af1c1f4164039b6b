"""Printing: in colour on a terminal, and plain anywhere else. Text is never read as markup."""

import io
import sys
from collections.abc import Iterable
from typing import TextIO

from rich.console import Console
from rich.table import Table
from rich.text import Text

from rkrp._presentation import words
from rkrp_runtime.logs import printable

_LONGEST_LINE = 5000
"""The most characters of one message that are printed, since a file or a peer may supply it.

The value is a judgement, not a measured optimum.
"""
_UNLIMITED_WIDTH = 10_000
"""The width of a console that is not a terminal, large enough that no line wraps."""
_LABEL_WIDTH = 10
_TROUBLE = {"stragglers": "yellow", "failed": "red", "wrong": "magenta"}
"""The colours of the summary's rows that report trouble, by label."""


def console(stream: TextIO) -> Console:
    """Build a console that wraps and colours only for a terminal, whatever FORCE_COLOR and COLUMNS say."""
    if isinstance(stream, io.TextIOWrapper) and stream.errors == "strict":
        stream.reconfigure(errors="backslashreplace")
    terminal = stream.isatty()
    return _Console(
        file=stream,
        force_terminal=terminal,
        width=None if terminal else _UNLIMITED_WIDTH,
        markup=False,
        emoji=False,
        highlight=False,
    )


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # rich would exit with the status of a failed job


def note(message: str) -> None:
    """Print one line on standard error."""
    print(printable(message, _LONGEST_LINE), file=sys.stderr)


def print_table(screen: Console, table: Table) -> None:
    """Print a table, without the spaces that pad its last column unless it is on a terminal."""
    if screen.is_terminal:
        screen.print(table)
        return
    for line in screen.render_lines(table, pad=False):
        screen.print("".join(segment.text for segment in line).rstrip())


def print_rows(screen: Console, rows: Iterable[tuple[str, str]]) -> None:
    """Print labels and text in two columns."""
    table = Table.grid(padding=(0, 1))
    table.add_column(style="dim", no_wrap=True, min_width=_LABEL_WIDTH)
    table.add_column(overflow="fold")
    for label, line in rows:
        style = _TROUBLE.get(label, "") if line != words.NOBODY else ""
        table.add_row(label, Text(printable(line, _LONGEST_LINE), style))
    print_table(screen, table)
