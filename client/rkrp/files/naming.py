"""What a table calls its columns and its rows."""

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
_WHOLE_NUMBER = re.compile(r"[+-]?\d+(\.0*)?")


def of_columns(layout: Layout, names: Sequence[str], selected: Sequence[int]) -> list[Naming]:
    """The names of the selected columns, if they have any."""
    labels = [names[position - layout.data.start] for position in selected] if names else []
    return [Naming("header" if layout.names else "comment", labels)] if any(labels) else []


def unmerged(cells: Sequence[str]) -> list[str]:
    """A label that spans rows is in the first of them alone, as in the sheets that pandas writes."""
    label = ""
    return [label := cell or label for cell in cells]


class RowNames:
    """Keeps the cells that may name the rows: the index, and columns that are left out of the matrix."""

    def __init__(self, source: Source, layout: Layout, delimiter: str, selected: Sequence[int]) -> None:
        self._source, self._layout, self._delimiter = source, layout, delimiter
        left_out = set(layout.data) - set(selected)
        self._leading = list(takewhile(left_out.__contains__, layout.data))[:MOST_KEY_COLUMNS]
        self._text = sorted(left_out - set(layout.numeric))[:1]
        self._cells: dict[int, list[str]] = {p: [] for p in (*layout.index, *self._leading, *self._text)}

    def add(self, lines: Sequence[Line]) -> None:
        """Take lines that have been read as rows."""
        if self._cells:
            for row in self._split(lines):
                for position, cells in self._cells.items():
                    cells.append(row[position].strip() if position < len(row) else "")

    def add_columns(self, cells_at: Callable[[int], list[str]]) -> None:
        """Or take them from a table that is kept by columns."""
        self._cells = {position: cells_at(position) for position in self._cells}

    def _split(self, lines: Sequence[Line]) -> list[list[str]]:
        count = max(self._cells) + 1
        if self._delimiter == " " or any('"' in line.text for line in lines):
            with suppress(InvalidArgumentError):  # NumPy reads past a stray quote, and so must this.
                return [row.cells[:count] for row in split(self._source, lines, self._delimiter)]
        return [line.text.split(self._delimiter.strip(" ") or None, count)[:count] for line in lines]

    def namings(self) -> list[Naming]:
        """Each way to name the rows, the likeliest first."""
        # The fewest leading columns that tell the rows apart. Measurements do too, but are not names.
        leading = list(takewhile(self._holds_names, self._leading))
        choices = [*(leading[: count + 1] for count in range(len(leading))), self._text]
        keys = (self._key(positions) for positions in choices if positions)
        distinct = next((key for key in keys if len(set(key.labels)) == len(key.labels)), None)
        index = [Naming("index", self._labels(self._layout.index))] if self._layout.index else []
        if distinct:
            return [distinct, *index]
        return index or ([self._key(self._text)] if self._text else [])

    def _holds_names(self, position: int) -> bool:
        return position not in self._layout.numeric or all(
            map(_WHOLE_NUMBER.fullmatch, self._cells[position])
        )

    def _key(self, positions: Sequence[int]) -> Naming:
        layout = self._layout
        titles = [layout.names[position - layout.data.start] for position in positions if layout.names]
        numbers = set(positions) <= set(layout.numeric)
        return Naming("numbers" if numbers else "text", self._labels(positions), ",".join(titles))

    def _labels(self, positions: Sequence[int]) -> list[str]:
        *outer, inner = (self._cells[position] for position in positions)
        return [",".join(cells) for cells in zip(*map(unmerged, outer), inner, strict=True)]
