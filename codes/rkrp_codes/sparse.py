"""Sparse factors, as compressed rows. Scaling and encoding act on rows, so they keep a factor sparse.

Blocks all have one height. So where the nonzeros are spread unevenly, the rows are first shuffled.
"""

import math
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from rkrp_codes.encoding import Coded
from rkrp_codes.integers import Limbs
from rkrp_codes.partition import Array, length
from rkrp_codes.scaling import Scaled, ldexp

Sparse = Any

_STRETCHES = 64
_UNEVEN = 1.5
_FEWEST_TO_SHUFFLE = 1 << 16


def even_order(starts: Array) -> Array | None:
    """Where to take each row from, so that any stretch of rows has its share of the nonzeros.

    None if that is nearly so already. Steps of the golden ratio spread each run of ranks evenly.
    """
    rows = len(starts) - 1
    counts = np.diff(starts[np.linspace(0, rows, min(_STRETCHES, rows) + 1).astype(int)])
    if starts[-1] < _FEWEST_TO_SHUFFLE or counts.max() <= _UNEVEN * counts.mean():
        return None
    places = np.arange(rows) * (math.sqrt(5) - 1) / 2 % 1
    return np.argsort(np.diff(starts), kind="stable")[np.argsort(places)]


def limbs_of(integers: Sparse, width: int, count: int) -> Sparse:
    """The sparse form of `Limbs`."""
    from scipy.sparse import vstack

    pieces = Limbs(integers.data[None, :], width, count)[slice(0, count), slice(0, integers.nnz)]
    stacked = vstack([_with_entries(integers, piece) for piece in pieces], format="csr")
    return stacked[np.arange(stacked.shape[0]).reshape(count, -1).T.ravel()]


class SparseScaled(Scaled):
    """It reads as sparse tiles.

    Attributes:
        matrix: Finite, and of the working type. It is scaled already only if its rows have no multipliers.
    """

    def __init__(self, source: Sparse, dtype: DTypeLike) -> None:
        self.matrix = _with_entries(source, source.data.astype(dtype, copy=False))
        super().__init__(source, dtype)
        if self._multipliers is None:
            exponents = np.repeat(self.exponents, np.diff(source.indptr))
            self.matrix = _with_entries(source, ldexp(self.matrix.data, -exponents))

    def read(self, rows: slice, inner: slice) -> tuple[Sparse, Array]:
        everything = (length(rows), length(inner)) == self.matrix.shape
        return self.matrix if everything else self.matrix[rows, inner], self.multipliers(rows)

    def multipliers(self, rows: slice) -> Array:
        """What scales these rows of `matrix`."""
        return np.ones(length(rows)) if self._multipliers is None else self._multipliers[rows]

    def is_as_is(self, rows: slice) -> bool:
        """Whether they are the operand's own."""
        return self._multipliers is not None and length(rows) > 0 and not self.tainted[rows].any()

    def _sums_of_squares(self) -> tuple[Array, Array]:
        entries, counts = self.matrix.data, np.diff(self.matrix.indptr)
        shifts, limit = np.zeros(self.rows, np.int32), 2.0 ** (self._finfo.maxexp // 2)
        with np.errstate(all="ignore"):
            squares = self._by_row(np.add, np.square(np.abs(entries), dtype=np.float64))
            if (((squares > 1 / limit) & (squares < limit)) | (counts == 0)).all():
                return squares, shifts
            finite = np.isfinite(entries)
            self.tainted = self._by_row(np.logical_or, ~finite)
            self.matrix = _with_entries(self.matrix, entries := np.where(finite, entries, 0))
            shifts = np.frexp(self._by_row(np.maximum, np.maximum(abs(entries.real), abs(entries.imag))))[1]
            sizes = np.abs(ldexp(entries, -np.repeat(shifts, counts)))
            return self._by_row(np.add, np.square(sizes, dtype=np.float64)), shifts

    def _by_row(self, operation: np.ufunc, values: Array) -> Array:
        starts, reduced = self.matrix.indptr, np.zeros(self.rows, values.dtype)
        filled = starts[1:] > starts[:-1]
        reduced[filled] = operation.reduceat(values, starts[:-1][filled])
        return reduced


class SparseCoded(Coded):
    """A sum of k blocks has up to k times their nonzeros. They are worked out when first asked for."""

    sparse = True

    def __init__(self, factor: SparseScaled, weights: Array, *, as_is: bool) -> None:
        super().__init__(factor, weights)
        self._sparse_factor, rows = factor, self._mixed[0][1]
        if as_is and self.plain and factor.is_as_is(rows):
            self.multipliers = factor.multipliers(rows)

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """Its offsets, entries and columns."""
        if self.mixed > 1:
            return self._sum.indptr, self._sum.data, self._sum.indices
        return self._block(*self._mixed[0])

    @cached_property
    def nonzeros(self) -> int:
        """How many entries it has."""
        starts, rows = self._sparse_factor.matrix.indptr, self._mixed[0][1]
        return int(self._sum.nnz if self.mixed > 1 else starts[rows.stop] - starts[rows.start])

    def whole(self) -> Sparse:
        return self._sum if self.mixed > 1 else self._matrix(*self.arrays)

    def densified(self) -> Coded:
        """For a worker that knows only dense factors."""
        dense = copy(self)
        dense.sparse = False
        return dense

    def write(self, part: Array, rows: slice, inner: slice) -> None:
        part[...] = self._sum[rows, inner].toarray()

    @cached_property
    def _sum(self) -> Sparse:
        first, *others = (self._matrix(*self._block(*term)) for term in self._mixed)
        return sum(others, first)

    def _block(self, weight: float, rows: slice) -> tuple[Array, Array, Array]:
        matrix = self._sparse_factor.matrix
        starts = np.pad(matrix.indptr[rows.start : rows.stop + 1], (0, self.rows - length(rows)), "edge")
        entries, columns = (part[starts[0] : starts[-1]] for part in (matrix.data, matrix.indices))
        if self.multipliers is None:
            weights = (weight * self._sparse_factor.multipliers(rows)).astype(entries.real.dtype)
            with np.errstate(under="ignore"):
                entries = entries * np.repeat(weights, np.diff(starts)[: len(weights)])
        return starts - starts[0], entries, columns

    def _matrix(self, starts: Array, entries: Array, columns: Array) -> Sparse:
        return type(self._sparse_factor.matrix)((entries, columns, starts), (self.rows, self.factor.inner))


def coded(factor: Scaled, weights: Array, *, column_major: bool = False, as_is: bool = False) -> Coded:
    """Of the factor's own kind."""
    if isinstance(factor, SparseScaled):
        return SparseCoded(factor, weights, as_is=as_is)
    return Coded(factor, weights, column_major=column_major, as_is=as_is)


def _with_entries(matrix: Sparse, entries: Array) -> Sparse:
    return (
        matrix
        if entries is matrix.data
        else type(matrix)((entries, matrix.indices, matrix.indptr), matrix.shape)
    )
