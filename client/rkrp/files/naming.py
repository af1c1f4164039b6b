"""Extracting the labels of a table's columns and rows, so that `rkrp multiply` can align two tables.

A file does not say which of its cells are labels, so each axis gets a list of candidates (`Naming`), the
likeliest first. `rkrp.cli.pairing` chooses among them.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import takewhile

from rkrp.files.layout import Layout
from rkrp.files.lines import Line
from rkrp.files.rows import split
from rkrp.files.source import Naming, Source
from rkrp_codes.errors import InvalidArgumentError

MOST_KEY_COLUMNS = 4
"""The most leading columns that are combined into a row's label.

Each one is kept as text for every row, so the limit bounds memory. The value is a judgement.
"""
_WHOLE_NUMBER = re.compile(r"[+-]?\d+(\.0*)?")


def of_columns(layout: Layout, names: Sequence[str], selected: Sequence[int]) -> list[Naming]:
    """Return the names of the selected columns as a list of one `Naming`, or [] if they have no names."""
    labels = [names[position - layout.data.start] for position in selected] if names else []
    return [Naming("header" if layout.names else "comment", labels)] if any(labels) else []


def unmerged(cells: Sequence[str]) -> list[str]:
    """Fill each empty cell with the last label above it.

    A label that spans several rows is written only in the first, as in the sheets that pandas writes.
    """
    label = ""
    return [label := cell or label for cell in cells]


class RowNames:
    """A collector of the cells that may label the rows: the index, and columns left out of the matrix.

    Attributes:
        _leading: The positions of the first columns after the index, for as long as they are left out.
        _text: The position of the first non-numeric column that is left out, as a list of at most one.
        _cells: For each position of the index, `_leading` and `_text`, the cell of every row so far.
    """

    def __init__(self, source: Source, layout: Layout, delimiter: str, selected: Sequence[int]) -> None:
        self._source, self._layout, self._delimiter = source, layout, delimiter
        left_out = set(layout.data) - set(selected)
        self._leading = list(takewhile(left_out.__contains__, layout.data))[:MOST_KEY_COLUMNS]
        self._text = sorted(left_out - set(layout.numeric))[:1]
        self._cells: dict[int, list[str]] = {p: [] for p in (*layout.index, *self._leading, *self._text)}

    def add(self, lines: Sequence[Line]) -> None:
        """Collect the label cells from lines of text that have been read as rows."""
        if self._cells:
            for row in self._split(lines):
                for position, cells in self._cells.items():
                    cells.append(row[position].strip() if position < len(row) else "")

    def add_columns(self, cells_at: Callable[[int], list[str]]) -> None:
        """Collect the label cells of a columnar table, where `cells_at(position)` gives a whole column."""
        self._cells = {position: cells_at(position) for position in self._cells}

    def _split(self, lines: Sequence[Line]) -> list[list[str]]:
        """Split lines into cells, as far as the last position that is collected."""
        count = max(self._cells) + 1
        if self._delimiter == " " or any('"' in line.text for line in lines):
            with suppress(InvalidArgumentError):  # NumPy reads past a stray quote, and so must this.
                return [row.cells[:count] for row in split(self._source, lines, self._delimiter)]
        return [line.text.split(self._delimiter.strip(" ") or None, count)[:count] for line in lines]

    def namings(self) -> list[Naming]:
        """Return each candidate for the rows' labels, the likeliest first."""
        # Look for the fewest leading columns that tell the rows apart. A column of measurements would tell
        # them apart too, but it holds no names, so the search stops there.
        leading = list(takewhile(self._holds_names, self._leading))
        choices = [*(leading[: count + 1] for count in range(len(leading))), self._text]
        keys = (self._key(positions) for positions in choices if positions)
        distinct = next((key for key in keys if len(set(key.labels)) == len(key.labels)), None)
        index = [Naming("index", self._labels(self._layout.index))] if self._layout.index else []
        if distinct:
            return [distinct, *index]
        return index or ([self._key(self._text)] if self._text else [])

    def _holds_names(self, position: int) -> bool:
        """Return whether a column could be labels: it holds text, or only whole numbers."""
        return position not in self._layout.numeric or all(
            map(_WHOLE_NUMBER.fullmatch, self._cells[position])
        )

    def _key(self, positions: Sequence[int]) -> Naming:
        """Build the `Naming` whose labels combine the columns at `positions`."""
        layout = self._layout
        titles = [layout.names[position - layout.data.start] for position in positions if layout.names]
        numbers = set(positions) <= set(layout.numeric)
        return Naming("numbers" if numbers else "text", self._labels(positions), ",".join(titles))

    def _labels(self, positions: Sequence[int]) -> list[str]:
        """Return a label for each row: its cells at `positions`, joined with commas."""
        *outer, inner = (self._cells[position] for position in positions)
        return [",".join(cells) for cells in zip(*map(unmerged, outer), inner, strict=True)]
