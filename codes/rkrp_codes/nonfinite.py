"""Putting NaN and ±Inf back.

Every entry whose row or column holds a non-finite number is itself non-finite, and which kind depends
only on its non-finite terms: Inf·0 and Inf − Inf are NaN, and otherwise the sign decides. So a row or column
with a NaN is all NaN, and for one with an Inf it is enough to multiply signs, over just the inner indices
where an Inf stands. A sparse factor's implicit zeros count as any others do.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rkrp_codes.partition import TILE_ENTRIES, Array, dense, is_sparse, spans, within

_BAND_ENTRIES = 1 << 23
"""Signs are multiplied for this much of the product at once, since each time reads the other factor."""


class NonFinite:
    """The non-finite entries of a product of the factors a = A and b = Bᵀ."""

    def __init__(self, a: Array, b: Array, tainted_rows: Array, tainted_columns: Array) -> None:
        self._a, self._b = a, b
        is_complex = "c" in (a.dtype.kind, b.dtype.kind)
        self._nan = complex(np.nan, np.nan) if is_complex else np.nan
        self._rows = _Taint(a, tainted_rows, is_complex)
        self._columns = _Taint(b, tainted_columns, is_complex)
        self._band = (slice(0, 0), np.zeros((0, 0), np.float32))

    def restore(self, strip: Array, rows: slice) -> None:
        """Write the non-finite entries into `strip`, which is those `rows` of the product."""
        if self._columns.infinite.size or _among(self._rows.infinite, rows).size:
            band, reached = self._band
            if not band.start <= rows.start <= rows.stop <= band.stop:
                stop = max(rows.stop, min(rows.start + _BAND_ENTRIES // self._b.shape[0], self._a.shape[0]))
                band = slice(rows.start, stop)
                self._band = band, reached = band, self._reach(band)
            reached = reached[rows.start - band.start : rows.stop - band.start]
            np.copyto(strip, reached, where=~np.isfinite(reached), casting="same_kind")
        strip[_among(self._rows.undefined, rows) - rows.start] = self._nan
        strip[:, self._columns.undefined] = self._nan

    def _reach(self, band: slice) -> Array:
        """Some rows of a matrix that is ±Inf or NaN wherever an Inf makes the product so."""
        a = self._a[band]
        reached = np.zeros((a.shape[0], self._b.shape[0]), np.float32)
        rows, columns = _among(self._rows.infinite, band) - band.start, self._columns.infinite
        with np.errstate(invalid="ignore"):
            reached[rows] = _multiply_signs(a, rows, self._rows.inner, self._b)
            reached[:, columns] += _multiply_signs(self._b, columns, self._columns.inner, a).T
        return reached


class LayeredNonFinite:
    """The same for a stack."""

    def __init__(self, a: Array, b: Array, tainted_rows: Array, tainted_columns: Array, layers: int) -> None:
        self._parts = [
            part.reshape(layers, -1, *part.shape[1:]) for part in (a, b, tainted_rows, tainted_columns)
        ]
        self._tainted = np.flatnonzero(self._parts[2].any(axis=1) | self._parts[3].any(axis=1))
        self._height = len(a) // layers

    def restore(self, strip: Array, rows: slice) -> None:
        """Write the non-finite entries into `strip`, which is those `rows` of the stacked products."""
        height = self._height
        for layer in _among(self._tainted, slice(rows.start // height, -(-rows.stop // height))).tolist():
            own = slice(layer * height, (layer + 1) * height)
            both = slice(max(rows.start, own.start), min(rows.stop, own.stop))
            NonFinite(*(part[layer] for part in self._parts)).restore(
                strip[within(rows, both)], within(own, both)
            )


class _Taint:
    """A factor's rows that make NaN of all that they touch, its other rows with an Inf, and their columns."""

    def __init__(self, factor: Array, tainted: Array, is_complex: bool) -> None:
        rows = np.flatnonzero(tainted)
        undefined = np.full(len(rows), is_complex)
        inner = np.zeros(factor.shape[1], bool)
        step = len(rows) if is_sparse(factor) else TILE_ENTRIES // factor.shape[1]
        for some in spans(0 if is_complex else len(rows), step):
            lines = factor[rows[some]]
            undefined[some] = _mapped(lines, np.isnan).sum(axis=1) > 0
            inner |= _mapped(lines[~undefined[some]], np.isinf).sum(axis=0) > 0
        self.undefined, self.infinite, self.inner = rows[undefined], rows[~undefined], np.flatnonzero(inner)


def _among(indices: Array, span: slice) -> Array:
    return indices[slice(*np.searchsorted(indices, (span.start, span.stop)))]


def _multiply_signs(factor: Array, rows: Array, inner: Array, other: Array) -> Array:
    """An entry is infinite only if each Inf in its row gives a term of the same sign."""
    total, counts = np.zeros((len(rows), other.shape[0])), np.zeros((len(rows), 1))
    heights = [
        1 if is_sparse(side) else height for side, height in zip((factor, other), total.shape, strict=True)
    ]
    for some in spans(len(inner) if len(rows) else 0, TILE_ENTRIES * 4 // max(heights)):
        infinities = _mapped(factor[np.ix_(rows, inner[some])], lambda x: np.isinf(x) * _signs(x))
        total += dense(infinities @ _mapped(other[:, inner[some]], _signs).T)
        counts[:, 0] += abs(infinities).sum(axis=1)
    return np.where(abs(total) == counts, np.copysign(np.inf, total), np.nan)


def _signs(values: Array) -> Array:
    return np.asarray(np.sign(values.astype(np.float64, copy=False)))


def _mapped(matrix: Any, function: Callable[[Array], Array]) -> Any:
    """For a function that keeps zeros."""
    if is_sparse(matrix):
        return type(matrix)((function(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    return function(matrix)
