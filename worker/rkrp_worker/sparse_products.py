"""Computing U Vᵀ where a factor is sparse, a band of that factor's rows at a time.

SciPy adds a row's terms in one chain, whose rounding error grows with its length. So a long row is cut into
runs, as the dense sum is. Each run becomes a row of its own, and a second sparse product, with a matrix of
ones, adds up the runs of each original row.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rkrp_worker.blas import RUN_DEPTH, RUNS_IN_ONE_LEVEL, Array

BAND_BYTES = 4 << 20
"""The most memory that a band's product takes, unless one row's takes more. The value is a judgement: larger
bands need more memory, and smaller ones more calls to SciPy."""
_BAND_TERMS = 1 << 24
"""About the most multiplications in a band. Work can be stopped or give way to another job only between
bands, so this keeps them short. The value is a judgement."""


class SparseAccumulator:
    """Writes U Vᵀ to the row-major `result`, a band at a time, overwriting whatever that held.

    Attributes:
        _rows: The array whose rows the bands fill: `result`, or its transpose if only V is sparse.
        _done: How many of those rows have been written.
    """

    fraction_computed = 0.0
    """The share of a dense product's arithmetic that the speed meter counts. It is zero because a sparse
    product says nothing of the worker's speed at dense ones."""

    def __init__(self, result: Array) -> None:
        self.result = self._rows = result
        self._done = 0

    def bands(self, u: Any, v: Any) -> Iterator[tuple[Any, Any]]:
        """Yield the arguments of each `add`: a band of the sparse factor, and the other's transpose."""
        if isinstance(u, np.ndarray):
            u, v, self._rows = v, u, self.result.T
        other = np.ascontiguousarray(v.T, self.result.dtype) if isinstance(v, np.ndarray) else v.T.tocsr()
        width, top = other.shape[1], 0
        most_rows = max(BAND_BYTES // (2 * width * self.result.itemsize), 1)
        most_entries = min(max(_BAND_TERMS // width, 1), most_rows * RUN_DEPTH)
        while top < u.shape[0]:
            fitting = np.searchsorted(u.indptr, min(int(u.indptr[top]) + most_entries, u.nnz), "right") - 1
            bottom = max(min(int(fitting), top + most_rows), top + 1)
            yield u if bottom - top == u.shape[0] else u[top:bottom], other
            top = bottom

    def add(self, band: Any, other: Any) -> int:
        """Write `band @ other` to the next rows, and return how many rows that is."""
        rows = band.shape[0]
        self._rows[self._done : self._done + rows] = _in_runs(band, other, RUN_DEPTH)
        self._done += rows
        return int(rows)


def multiply(u: Any, v: Any) -> Array:
    """Return U Vᵀ as a dense array, for whole factors of which at least one is sparse."""
    total = SparseAccumulator(np.empty((u.shape[0], v.shape[0]), np.result_type(u.dtype, v.dtype)))
    for band, other in total.bands(u, v):
        total.add(band, other)
    return total.result


def _in_runs(band: Any, other: Any, depth: int) -> Array:
    """Return `band @ other` as a dense array, adding no more than `depth` terms in one chain."""
    starts = band.indptr
    counts = np.diff(starts)
    if counts.max() <= depth:
        product = band @ other
        return np.asarray(product if isinstance(product, np.ndarray) else product.toarray())
    runs = -(-counts // depth)
    firsts = np.concatenate([[0], np.cumsum(runs)])
    cuts = np.repeat(starts[:-1] - depth * firsts[:-1], runs) + depth * np.arange(firsts[-1])
    cut = type(band)((band.data, band.indices, np.append(cuts, starts[-1])), (firsts[-1], band.shape[1]))
    parts = _in_runs(cut, other, depth)
    adder = type(band)(
        (np.ones(len(parts), parts.real.dtype), np.arange(len(parts)), firsts), (len(counts), len(parts))
    )
    most = int(runs.max())
    return _in_runs(adder, parts, most if most <= RUNS_IN_ONE_LEVEL else math.isqrt(most) + 1)
