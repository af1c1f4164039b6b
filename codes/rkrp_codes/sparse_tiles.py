"""Reading compressed sparse rows a tile at a time, so that no pass over a matrix copies all of it.

A tile is some whole rows with a limited number of entries, or some columns of one row that is longer than
that. Every function here needs each row's columns to be in order.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rkrp_codes.interruption import checkpoint

Sparse = Any
"""A SciPy sparse array. SciPy is imported only when one has to be made."""


def sparse_tiles(
    matrices: Sequence[Sparse], rows: slice, inner: slice, most_entries: int
) -> Iterator[tuple[slice, slice]]:
    """Cover the same part of several matrices with (rows, inner) tiles, in row-major order.

    No matrix has over `most_entries` entries or rows in a tile. Each tile is a `checkpoint`.
    """
    starts: Any = np.sum([matrix.indptr[rows.start : rows.stop + 1] for matrix in matrices], 0, np.int64)
    top = 0
    while top < len(starts) - 1:
        ahead = starts[top : top + most_entries + 1]
        fitting = top + int(np.searchsorted(ahead, ahead[0] + most_entries, "right")) - 1
        some = slice(rows.start + top, rows.start + (top := max(fitting, top + 1)))
        cuts = {inner.start, inner.stop}
        for matrix in matrices if fitting < top else ():
            cuts.update(matrix.indices[_entries_of_row(matrix, some.start, inner)][::most_entries].tolist())
        for left, right in pairwise(sorted(cuts)):
            checkpoint()
            yield some, slice(left, right)


def read_tile(matrix: Sparse, rows: slice, inner: slice) -> Sparse:
    """Return `matrix[rows, inner]`. Whole rows are a view, and part of one row is found by bisection."""
    shape = (rows.stop - rows.start, inner.stop - inner.start)
    if shape == matrix.shape:
        return matrix
    if shape[0] == 1:
        span = _entries_of_row(matrix, rows.start, inner)
        starts = np.array([0, span.stop - span.start], matrix.indptr.dtype)
        return from_parts(starts, matrix.data[span], matrix.indices[span] - inner.start, shape)
    return row_view(matrix, rows, shape[0]) if shape[1] == matrix.shape[1] else matrix[rows, inner]


def row_view(matrix: Sparse, rows: slice, height: int) -> Sparse:
    """Return some rows without copying their entries, and empty rows below them to make up `height`."""
    starts = matrix.indptr[rows.start : rows.stop + 1]
    span = slice(starts[0], starts[-1])
    starts = np.append(starts, starts[-1:].repeat(height + 1 - len(starts))) - starts[0]
    return from_parts(starts, matrix.data[span], matrix.indices[span], (height, matrix.shape[1]))


def from_parts(
    starts: NDArray[Any], entries: NDArray[Any], columns: NDArray[Any], shape: tuple[int, int]
) -> Sparse:
    """Return a `csr_array` that uses these arrays where they lie."""
    from scipy.sparse import csr_array

    # SciPy copies an array that is a view of a much larger one. `frombuffer` hides the larger one from it.
    entries, columns = (np.frombuffer(np.ascontiguousarray(x).data, x.dtype) for x in (entries, columns))
    return csr_array((entries, columns, starts), shape)


def _entries_of_row(matrix: Sparse, row: int, inner: slice) -> slice:
    """Return the span of `data` and `indices` that holds one row's entries within some columns."""
    start, stop = matrix.indptr[row : row + 2].tolist()
    columns = matrix.indices[start:stop]
    first, last = np.searchsorted(columns, np.array([inner.start, inner.stop], columns.dtype)).tolist()
    return slice(start + first, start + last)
