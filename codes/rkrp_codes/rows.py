"""Matrices that are read a strip of rows at a time, so that one need never be held whole."""

from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate

import numpy as np

from rkrp_codes.operands import DType
from rkrp_codes.partition import TILE_ENTRIES, Array, length, spans, within


class Rows(ABC):
    """A matrix whose rows are produced when they are read. A subclass implements `fill`.

    Args:
        cost: How many numbers are worked on for each entry, as when integers are cut into limbs.

    Attributes:
        strip_rows: How many rows to read at once, so that the work is about one cache-sized tile.
    """

    def __init__(self, shape: tuple[int, int], dtype: DType, cost: int = 1) -> None:
        self.shape, self.dtype = shape, dtype
        self.strip_rows = max(TILE_ENTRIES // max(shape[1] * cost, 1), 1)

    @property
    def entries_read(self) -> int:
        """About how many numbers are touched in reading the whole matrix, as a measure of that work."""
        return self.shape[0] * self.shape[1]

    def strips(self) -> Iterator[slice]:
        """Yield the spans of at most `strip_rows` rows that cover the matrix. An empty matrix has none."""
        return spans(self.shape[0] if self.shape[1] else 0, self.strip_rows)

    def rows(self, rows: slice) -> Array:
        """Read some rows into a new array."""
        self.fill(rows, strip := np.empty((length(rows), self.shape[1]), self.dtype))
        return strip

    def write(self, matrix: Array, strips: Iterable[slice]) -> None:
        """Read some strips into their rows of a matrix."""
        for rows in strips:
            self.fill(rows, matrix[rows])

    @abstractmethod
    def fill(self, rows: slice, target: Array) -> None:
        """Read some rows into an array of their shape."""


class ArrayRows(Rows):
    """A matrix that is already in an array, and needs no decoding.

    If its rows are shuffled, row i of `values` belongs at row_order[i], and likewise for `column_order`.
    """

    def __init__(
        self, values: Array, row_order: Array | None = None, column_order: Array | None = None
    ) -> None:
        super().__init__((values.shape[0], values.shape[1]), values.dtype)
        self._values = values
        self._down, self._across = (None if x is None else np.argsort(x) for x in (row_order, column_order))

    def fill(self, rows: slice, target: Array) -> None:
        strip = self._values[rows if self._down is None else self._down[rows]]
        target[...] = strip if self._across is None else strip[:, self._across]


class Stacked(Rows):
    """Several matrices of one width and type, read as one matrix with each below the last.

    Attributes:
        _starts: The first row of each part, and then the total number of rows.
    """

    def __init__(self, parts: Sequence[Rows]) -> None:
        self._parts, self._starts = parts, list(accumulate((part.shape[0] for part in parts), initial=0))
        super().__init__((self._starts[-1], parts[0].shape[1]), parts[0].dtype)
        self.strip_rows = parts[0].strip_rows

    def fill(self, rows: slice, target: Array) -> None:
        for number in range(bisect_right(self._starts, rows.start) - 1, bisect_left(self._starts, rows.stop)):
            own = slice(*self._starts[number : number + 2])
            both = slice(max(rows.start, own.start), min(rows.stop, own.stop))
            self._parts[number].fill(within(own, both), target[within(rows, both)])
