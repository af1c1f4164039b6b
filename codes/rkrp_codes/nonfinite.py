"""Putting NaN and ±Inf back.

Every entry whose row or column holds a non-finite number is itself non-finite, and which kind depends
only on its non-finite terms: Inf·0 and Inf − Inf are NaN, and otherwise the sign decides. So a row or column
with a NaN is all NaN, and for one with an Inf it is enough to multiply signs, over just the inner indices
where an Inf stands. A sparse factor's implicit zeros count as any others do.

Each such entry gets two flags, for terms that are +Inf and for terms that are −Inf, and a NaN term sets both.
Flags from any split of the terms combine by OR, so both factors can be read in small tiles.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rkrp_codes import scratch
from rkrp_codes.partition import TILE_ENTRIES, Array, dense, is_sparse, length, spans, tiles, within

_BAND_ENTRIES = 1 << 23
"""How many entries of the product have their flags worked out at once, at a byte each.

Each band reads the other factor, so this trades memory against passes over it. It is a judgement.
"""
_TILE_ROWS = 512
"""How many rows of a dense factor are searched for infinities at once. A judgement, for a squarish tile."""
_VALUE_OF_FLAGS = np.array([0, np.inf, -np.inf, np.nan])
"""An entry's value by its flags, where 1 stands for a +Inf term and 2 for a −Inf term."""


class NonFinite:
    """The non-finite entries of a product of the factors a = A and b = Bᵀ, each an array or a CSR matrix.

    `tainted_rows` and `tainted_columns` mark the rows of a and of b that hold NaN or ±Inf.

    Attributes:
        _band: The rows of the product whose flags were worked out last, and those flags.
    """

    def __init__(self, a: Array, b: Array, tainted_rows: Array, tainted_columns: Array) -> None:
        self._a, self._b = a, b
        is_complex = "c" in (a.dtype.kind, b.dtype.kind)
        self._nan = complex(np.nan, np.nan) if is_complex else np.nan
        self._rows = _Taint(a, tainted_rows, is_complex)
        self._columns = _Taint(b, tainted_columns, is_complex)
        self._band = (slice(0, 0), np.zeros((0, 0), np.uint8))

    def restore(self, strip: Array, rows: slice) -> None:
        """Write the non-finite entries into `strip`, which is those `rows` of the product."""
        if self._columns.infinite.any() or self._rows.infinite[rows].any():
            band, flags = self._band
            if not band.start <= rows.start <= rows.stop <= band.stop:
                stop = max(rows.stop, min(rows.start + _BAND_ENTRIES // self._b.shape[0], self._a.shape[0]))
                band = slice(rows.start, stop)
                self._band = band, flags = band, self._flags(band)
            flags = flags[within(band, rows)]
            np.copyto(strip, _VALUE_OF_FLAGS[flags], where=flags > 0, casting="same_kind")
        strip[self._rows.undefined[rows]] = self._nan
        strip[:, self._columns.undefined] = self._nan

    def _flags(self, band: slice) -> Array:
        """Return the flags of some rows of the product."""
        columns = slice(0, self._b.shape[0])
        flags = scratch.zeros((length(band), length(columns)), np.uint8)
        for infinities in self._rows.infinities(band):
            _set_flags(flags, infinities, self._b, columns)
        for infinities in self._columns.infinities(columns):
            _set_flags(flags.T, infinities, self._a, band)
        return flags


class LayeredNonFinite:
    """The non-finite entries of a stack of products, found with a `NonFinite` for each layer that has any.

    Attributes:
        _parts: The four arguments of `NonFinite`, each with a first axis for the layer.
        _tainted: The layers in which either factor holds NaN or ±Inf, in order.
        _height: The rows in one layer of the product.
    """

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


class _Infinities(NamedTuple):
    """Some of a factor's infinite entries.

    Attributes:
        rows: The rows that hold them, counted from the start of the span that was searched.
        inner: The columns that hold them, in order.
        signs: A matrix of those rows and columns, dense or sparse, which is ±1 at each of them and else zero.
    """

    rows: Array
    inner: Array
    signs: Any


class _Taint:
    """Which rows of a factor are not finite, and in what way.

    Attributes:
        undefined: Marks the rows whose every entry of the product is NaN: those with a NaN, and in a complex
            product those with an Inf too.
        infinite: Marks the other rows that hold an Inf.
    """

    def __init__(self, factor: Any, tainted: Array, is_complex: bool) -> None:
        self._factor = factor
        self.undefined = tainted if is_complex or not tainted.any() else _rows_with_nan(factor, tainted)
        self.infinite = tainted & ~self.undefined

    def infinities(self, span: slice) -> Iterator[_Infinities]:
        """Yield the infinite entries of a span of rows, about a tile of them at a time."""
        if not self.infinite[span].any():
            return iter(())
        return self._sparse_infinities(span) if is_sparse(self._factor) else self._dense_infinities(span)

    def _dense_infinities(self, span: slice) -> Iterator[_Infinities]:
        infinite = np.flatnonzero(self.infinite[span])
        for some in spans(len(infinite), _TILE_ROWS):
            for inner in spans(self._factor.shape[1], TILE_ENTRIES // length(some)):
                tile = self._factor[span.start + infinite[some], inner]
                found = np.isinf(tile)
                rows, columns = np.flatnonzero(found.any(axis=1)), np.flatnonzero(found.any(axis=0))
                if rows.size:
                    tile = tile[np.ix_(rows, columns)]
                    signs = _signs(np.where(np.isinf(tile), tile, 0))
                    yield _Infinities(infinite[some][rows], inner.start + columns, signs)

    def _sparse_infinities(self, span: slice) -> Iterator[_Infinities]:
        factor, positions = self._factor, np.zeros(0, int)
        for entries in _entry_spans(factor, span):
            positions = np.append(positions, entries.start + np.flatnonzero(np.isinf(factor.data[entries])))
            if len(positions) >= TILE_ENTRIES // 2 or entries.stop == factor.indptr[span.stop]:
                rows, down = np.unique(_rows_of(factor, positions), return_inverse=True)
                inner, across = np.unique(factor.indices[positions], return_inverse=True)
                if rows.size:
                    signs = _sparse_signs(factor.data[positions], down, across, (len(rows), len(inner)))
                    yield _Infinities(rows - span.start, inner, signs)
                positions = positions[:0]


def _rows_with_nan(factor: Any, tainted: Array) -> Array:
    found = np.zeros(len(tainted), bool)
    if is_sparse(factor):
        for entries in _entry_spans(factor, slice(0, len(tainted))):
            found[_rows_of(factor, entries.start + np.flatnonzero(np.isnan(factor.data[entries])))] = True
        return found
    for rows, inner in tiles(factor):
        if tainted[rows].any():
            found[rows] |= np.isnan(factor[rows, inner]).any(axis=1)
    return found


def _set_flags(flags: Array, infinities: _Infinities, other: Any, span: slice) -> None:
    """Flag the terms that these infinities make with a span of the other factor's rows."""
    rows, inner, signs = infinities
    counts = abs(signs).sum(axis=1).reshape(-1, 1)
    step = TILE_ENTRIES // (len(rows) if is_sparse(other) else max(len(rows), len(inner)))
    for some in spans(span.stop, step, span.start):
        total = np.zeros((len(rows), length(some)))
        with np.errstate(invalid="ignore"):
            for part in _signs_at(other, some, inner):
                total += dense(signs @ part.T)
        # The signs add up to ±count only if they all agree. A zero, which makes a NaN term, spoils both.
        flags[rows, within(span, some)] |= (total != -counts) + np.uint8(2) * (total != counts)


def _signs_at(factor: Any, rows: slice, inner: Array) -> Iterator[Any]:
    """Yield matrices that add up to the signs of `factor[rows, inner]`."""
    if not is_sparse(factor):
        yield _signs(factor[rows, inner])
        return
    for entries in _entry_spans(factor, rows):
        columns = factor.indices[entries]
        across = np.minimum(np.searchsorted(inner, columns), len(inner) - 1)
        if (wanted := np.flatnonzero(inner[across] == columns)).size:
            down = _rows_of(factor, entries.start + wanted) - rows.start
            yield _sparse_signs(
                factor.data[entries][wanted], down, across[wanted], (length(rows), len(inner))
            )


def _entry_spans(matrix: Any, rows: slice) -> Iterator[slice]:
    """Yield spans that cover the stored entries of some rows of a CSR matrix."""
    return spans(int(matrix.indptr[rows.stop]), TILE_ENTRIES // 2, int(matrix.indptr[rows.start]))


def _rows_of(matrix: Any, positions: Array) -> Array:
    """Return the rows of some stored entries of a CSR matrix."""
    return np.searchsorted(matrix.indptr, positions.astype(matrix.indptr.dtype), "right") - 1


def _sparse_signs(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Any:
    from scipy.sparse import csr_array

    return csr_array((_signs(values), (rows, columns)), shape)


def _signs(values: Array) -> Array:
    return np.asarray(np.sign(values.astype(np.float64, copy=False)))


def _among(indices: Array, span: slice) -> Array:
    """Return those of some sorted indices that lie in a span."""
    return indices[slice(*np.searchsorted(indices, (span.start, span.stop)))]
