"""Labelled lines, for a terminal or a notebook."""

from collections.abc import Iterable, Sequence
from html import escape

_MOST_FOLDED_ROWS = 200
"""The most rows that `folded` shows. A judgement, which keeps a notebook small when a job has many tasks."""


def text(lines: Iterable[tuple[str, str]]) -> str:
    """Format (label, text) pairs as two aligned columns of plain text."""
    return "\n".join(f"{label:<11}{line}" for label, line in lines)


def html(lines: Iterable[tuple[str, str]]) -> str:
    """Format (label, text) pairs as an HTML table of two columns."""
    rows = "".join(f"<tr>{_cells('th', label)}{_cells('td', line)}</tr>" for label, line in lines)
    return f"<table>{rows}</table>"


def folded(noun: str, titles: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Format rows as an HTML table that opens with a click. `noun` names the rows, in the plural."""
    shown = f"the first {_MOST_FOLDED_ROWS} of " if len(rows) > _MOST_FOLDED_ROWS else ""
    body = "".join(f"<tr>{_cells('td', *row)}</tr>" for row in rows[:_MOST_FOLDED_ROWS])
    return (
        f"<details><summary>{shown}{len(rows)} {noun}</summary>"
        f"<table><tr>{_cells('th', *titles)}</tr>{body}</table></details>"
    )


def _cells(tag: str, *cells: str) -> str:
    return "".join(f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in cells)
