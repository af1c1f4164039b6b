"""U Vᵀ where a factor is sparse, a band of that factor's rows at a time.

SciPy adds a row's terms in one chain. So a long row is cut into runs, as the dense sum is.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rkrp_worker.blas import RUN_DEPTH, RUNS_IN_ONE_LEVEL, Array

BAND_BYTES = 4 << 20
"""The most that a band's product takes, unless one row's is more."""
_BAND_TERMS = 1 << 24


class SparseAccumulator:
    """Writes U Vᵀ to the row-major `result`, whatever that held."""

    fraction_computed = 0.0
    """Of a dense product's arithmetic. It says nothing of the worker's speed at that."""

    def __init__(self, result: Array) -> None:
        self.result = self._rows = result
        self._done = 0

    def bands(self, u: Any, v: Any) -> Iterator[tuple[Any, Any]]:
        """What to `add`, in order, for the whole factors."""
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
        """Write the next rows, and return how many."""
        rows = band.shape[0]
        self._rows[self._done : self._done + rows] = _in_runs(band, other, RUN_DEPTH)
        self._done += rows
        return int(rows)


def multiply(u: Any, v: Any) -> Array:
    """For whole factors."""
    total = SparseAccumulator(np.empty((u.shape[0], v.shape[0]), np.result_type(u.dtype, v.dtype)))
    for band, other in total.bands(u, v):
        total.add(band, other)
    return total.result


def _in_runs(band: Any, other: Any, depth: int) -> Array:
    """band @ other, adding no more than `depth` terms in a row."""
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
