"""Sparse factors, as compressed rows. Scaling and encoding act on rows, so they keep a factor sparse.

Blocks all have one height. So where the nonzeros are spread unevenly, the rows are first shuffled.
"""

import math
from collections.abc import Callable, Iterable
from copy import copy

import numpy as np
from numpy.typing import DTypeLike

from rkrp_codes import scratch
from rkrp_codes.caching import cached_property
from rkrp_codes.compressed import entry_spans, weighted_sum
from rkrp_codes.encoding import Coded
from rkrp_codes.partition import Array, length
from rkrp_codes.scaling import Scaled, ldexp
from rkrp_codes.sparse_tiles import Sparse, from_parts, read_tile, row_view

_OfEntries = Callable[[Array, slice, Array], Array]
"""A function of some consecutive entries, the rows that they lie in, and how many of them each row has."""

_STRETCHES = 64
"""How many stretches of consecutive rows are compared, to judge whether the entries are spread evenly."""
_UNEVEN = 1.5
"""Rows are shuffled if one stretch has more than this many times the mean number of entries."""
_FEWEST_TO_SHUFFLE = 1 << 16
"""A factor with fewer entries than this is never shuffled.

This and the two values above are judgements, which weigh copying the factor against tasks of uneven cost.
"""


def even_order(counts: Array) -> Array | None:
    """Return an order of the rows in which any stretch of them has its share of the entries.

    `counts` is the number of entries in each row, and row order[i] is to become row i. Return None if the
    rows are nearly even already, or hold too few entries to matter. The rows are ranked by their counts, and
    steps of the golden ratio spread each run of ranks evenly.
    """
    rows = len(counts)
    if counts.sum() < _FEWEST_TO_SHUFFLE:
        return None
    tops = np.linspace(0, rows, min(_STRETCHES, rows) + 1).astype(int)
    stretches = np.array([stretch.sum() for stretch in np.split(counts, tops[1:-1])])
    if stretches.max() <= _UNEVEN * stretches.mean():
        return None
    places = np.arange(rows) * (math.sqrt(5) - 1) / 2 % 1
    return np.argsort(counts, kind="stable")[np.argsort(places)]


class SparseScaled(Scaled):
    """A scaled factor that reads as sparse tiles. It copies the source's entries once at most.

    Attributes:
        matrix: The source in the working type, with zeros for NaN and ±Inf. Its entries are unscaled, unless
            some row is too near overflow or underflow to be scaled by a multiplier.
    """

    def __init__(self, source: Sparse, dtype: DTypeLike) -> None:
        self.source, self.matrix = source, source
        self.dtype = np.dtype(dtype)
        if source.dtype != self.dtype:
            self._rewrite(lambda entries, _rows, _counts: entries)
        super().__init__(source, dtype)
        if self._multipliers is None:
            self._rewrite(lambda entries, rows, counts: ldexp(entries, -self.exponents[rows].repeat(counts)))

    def read(self, rows: slice, inner: slice) -> tuple[Sparse, Array]:
        return read_tile(self.matrix, rows, inner), self.multipliers(rows)

    def multipliers(self, rows: slice) -> Array:
        """Return the multipliers that scale these rows of `matrix`. They are ones if it is scaled already."""
        return np.ones(length(rows)) if self._multipliers is None else self._multipliers[rows]

    def is_as_is(self, rows: slice) -> bool:
        """Return whether the span is not empty, and its rows of `matrix` are the operand's own values."""
        return self._multipliers is not None and length(rows) > 0 and not self.tainted[rows].any()

    def _sums_of_squares(self) -> tuple[Array, Array]:
        shifts, limit = np.zeros(self.rows, np.int32), 2.0 ** (self._finfo.maxexp // 2)
        with np.errstate(all="ignore"):
            squares = self._by_row(np.add, float, lambda entries, *_: _squares(entries))
            if (((squares > 1 / limit) & (squares < limit)) | (np.diff(self.matrix.indptr) == 0)).all():
                return squares, shifts
            self.tainted = self._by_row(np.logical_or, bool, lambda entries, *_: ~np.isfinite(entries))
            if self.tainted.any():
                self._rewrite(lambda entries, *_: np.where(np.isfinite(entries), entries, 0))
            peaks = self._by_row(np.maximum, float, lambda x, *_: np.maximum(abs(x.real), abs(x.imag)))
            shifts = np.frexp(peaks)[1]
            return self._by_row(
                np.add, float, lambda x, rows, counts: _squares(ldexp(x, -shifts[rows].repeat(counts)))
            ), shifts

    def _by_row(self, operation: np.ufunc, dtype: DTypeLike, function: _OfEntries) -> Array:
        """Reduce a function of the entries along each row, starting from zero."""
        reduced = np.zeros(self.rows, dtype)
        for span, rows, counts in entry_spans(self.matrix.indptr):
            values, filled = function(self.matrix.data[span], rows, counts), np.flatnonzero(counts)
            parts = operation.reduceat(values, (np.cumsum(counts) - counts)[filled])
            reduced[rows][filled] = operation(reduced[rows][filled], parts)
        return reduced

    def _rewrite(self, function: _OfEntries) -> None:
        """Replace the entries of `matrix` with a function of them. The source's own are never changed."""
        old, is_shared = self.matrix, self.matrix is self.source
        entries = scratch.empty(old.nnz, self.dtype) if is_shared else old.data
        for span, rows, counts in entry_spans(old.indptr):
            entries[span] = function(old.data[span], rows, counts)
        self.matrix = from_parts(old.indptr, entries, old.indices, old.shape)


class SparseCoded(Coded):
    """A coded block of a sparse factor.

    A sum of k blocks has up to k times their nonzeros. It is worked out when first asked for, and kept.
    A single block is not copied, but weighted as it is read.
    """

    sparse = True

    def __init__(self, factor: SparseScaled, weights: Array, *, as_is: bool) -> None:
        super().__init__(factor, weights)
        self._sparse_factor, rows = factor, self._mixed[0][1]
        if as_is and self.plain and factor.is_as_is(rows):
            self.multipliers = factor.multipliers(rows)

    def arrays(self) -> tuple[Array, Iterable[Array], Array]:
        """Return the block's CSR arrays: its row offsets, its entries in pieces, and their columns."""
        if self.mixed > 1:
            return self._sum.indptr, [self._sum.data], self._sum.indices
        block, weights = self._term(*self._mixed[0])
        if self.multipliers is not None:
            return block.indptr, [block.data], block.indices
        pieces = entry_spans(block.indptr)
        entries = (_times(block.data[span], weights[rows].repeat(counts)) for span, rows, counts in pieces)
        return block.indptr, entries, block.indices

    @property
    def nonzeros(self) -> int:
        """The number of stored entries in the block. For a sum of blocks, asking computes the sum."""
        starts, rows = self._sparse_factor.matrix.indptr, self._mixed[0][1]
        return int(self._sum.nnz if self.mixed > 1 else starts[rows.stop] - starts[rows.start])

    def whole(self) -> Sparse:
        return self._sum if self.multipliers is None else self._term(*self._mixed[0])[0]

    def densified(self) -> Coded:
        """Return the same block marked as dense, for a worker that knows only dense factors."""
        dense = copy(self)
        dense.sparse = False
        return dense

    def write(self, part: Array, rows: slice, inner: slice) -> None:
        part[...] = read_tile(self.whole(), rows, inner).toarray()

    @cached_property
    def _sum(self) -> Sparse:
        return weighted_sum([self._term(*term) for term in self._mixed])

    def _term(self, weight: float, rows: slice) -> tuple[Sparse, Array]:
        """Return a view of one block, and the weight of each of its rows."""
        weights = np.zeros(self.rows, np.finfo(self.dtype.char).dtype)
        with np.errstate(under="ignore"):
            weights[: length(rows)] = weight * self._sparse_factor.multipliers(rows)
        return row_view(self._sparse_factor.matrix, rows, self.rows), weights


def coded(factor: Scaled, weights: Array, *, column_major: bool = False, as_is: bool = False) -> Coded:
    """Return Σ weights[j] · (block j) of a factor, as a `SparseCoded` or a `Coded` to suit the factor."""
    if isinstance(factor, SparseScaled):
        return SparseCoded(factor, weights, as_is=as_is)
    return Coded(factor, weights, column_major=column_major, as_is=as_is)


def _squares(entries: Array) -> Array:
    return np.asarray(np.square(np.abs(entries), dtype=np.float64))


def _times(entries: Array, weights: Array) -> Array:
    with np.errstate(under="ignore"):
        return np.asarray(entries * weights)
