"""Power-of-two scaling.

A parity task adds rows of different blocks, and a small row drowns in a large one. So every row of a
factor is divided by 2^e, the power of two nearest its 2-norm, and entry (i, j) of the product is
multiplied by 2^(e_i + e_j) afterwards. Both steps are exact, and in between every row's norm lies in
[1/√2, √2], so an absolute error there is an error relative to each row's and column's own norm.

Powers of two commute with a plain product. So far from overflow, a plain block is multiplied unscaled, and
its result is scaled instead.

NaN and ±Inf would leak through parity into other rows, so they are read as zero here.
"""

from collections.abc import Hashable

import numpy as np
from numpy.typing import DTypeLike

from rkrp_codes.partition import Array, Source, tiles


def ldexp(values: Array, exponents: Array) -> Array:
    """Return values · 2^exponents with one rounding, for complex values too."""
    with np.errstate(over="ignore", under="ignore"):
        if values.dtype.kind != "c":
            return np.asarray(np.ldexp(values, exponents))
        scaled = np.empty_like(values)
        scaled.real = np.ldexp(values.real, exponents)
        scaled.imag = np.ldexp(values.imag, exponents)
        return scaled


class Scaled:
    """A factor whose rows read as having norm near one. Making one takes a pass over the source.

    Attributes:
        name: A key that is equal for two scaled factors of one job only if they hold the same entries.
        exponents: The power of two that each row is divided by.
        norms: Each row's norm after scaling. Zero marks a zero row.
        least_norm: The smallest of the norms that are not zero, or one if all are.
        greatest_norm: The largest of them, or one if all are zero.
        tainted: Which rows hold NaN or ±Inf.
        _multipliers: 2^-exponents. None if some row is so large or small that tiles are scaled as they are
            read.
    """

    def __init__(self, source: Source, dtype: DTypeLike) -> None:
        self.name: Hashable = object()
        self.source = source
        self.dtype = np.dtype(dtype)
        self.rows, self.inner = source.shape
        self.tainted = np.zeros(self.rows, dtype=bool)
        self._has_taint = False
        self._finfo = np.finfo(self.dtype.char)

        squares, shifts = self._sums_of_squares()
        norms = np.sqrt(squares)
        nearest = np.rint(np.log2(norms, out=np.zeros_like(norms), where=norms > 0)).astype(np.int32)
        self.norms: Array = np.ldexp(norms, -nearest)
        self.exponents: Array = nearest + shifts
        nonzero = self.norms[self.norms > 0]
        self.has_zero_rows = len(nonzero) < self.rows
        self.least_norm = float(nonzero.min()) if nonzero.size else 1.0
        self.greatest_norm = float(nonzero.max()) if nonzero.size else 1.0
        # Far from overflow, 2^-e is folded into other multipliers, which saves a pass over the data.
        tame = np.abs(self.exponents).max(initial=0) < self._finfo.maxexp // 4
        self._multipliers = np.ldexp(1.0, -self.exponents) if tame else None

    def read(self, rows: slice, inner: slice) -> tuple[Array, Array]:
        """Return a tile and a multiplier for each of its rows, which together make the scaled tile."""
        tile = self._finite(rows, inner)
        if self._multipliers is None:
            return ldexp(tile, -self.exponents[rows, None]), np.ones(len(tile))
        return tile, self._multipliers[rows]

    def as_is(self, rows: slice) -> tuple[Array, Array] | None:
        """Return a view of some unscaled rows and their multipliers, if the rows can be multiplied in place.

        Return None if there are no rows, if they must be computed or converted, if one holds NaN or ±Inf, or
        if the factor is near overflow or underflow.
        """
        source = self.source
        if not isinstance(source, np.ndarray) or source.dtype != self.dtype or self._multipliers is None:
            return None
        if rows.start == rows.stop or (self._has_taint and self.tainted[rows].any()):
            return None
        return source[rows], self._multipliers[rows]

    def _finite(self, rows: slice, inner: slice) -> Array:
        """Return an unscaled tile in the working type, with zeros for the NaN and ±Inf of tainted rows."""
        tile = self.source[rows, inner].astype(self.dtype, copy=False)
        if self._has_taint and self.tainted[rows].any():
            tile = tile.copy(order="K")
            tile[~np.isfinite(tile)] = 0
        return tile

    def _sums_of_squares(self) -> tuple[Array, Array]:
        """Return s and e with ‖row‖² = s · 4^e, and mark the rows that are `tainted`."""
        squares = np.zeros(self.rows)
        shifts = np.zeros(self.rows, dtype=np.int32)
        with np.errstate(all="ignore"):
            for rows, inner in tiles(self.source):
                squares[rows] += _row_squares(self._finite(rows, inner))
        limit = 2.0 ** (self._finfo.maxexp // 2)
        odd = ~((squares > 1 / limit) & (squares < limit))
        if not odd.any():
            return squares, shifts

        # These rows overflowed, underflowed, or are zero or not finite: measure them against their peaks.
        odd_tiles = [(rows, inner) for rows, inner in tiles(self.source) if odd[rows].any()]
        peaks = np.zeros(self.rows)
        for rows, inner in odd_tiles:
            which = rows.start + np.flatnonzero(odd[rows])
            tile = self._finite(rows, inner)[odd[rows]]
            finite = np.isfinite(tile)
            self.tainted[which] |= ~finite.all(axis=1)
            sizes = np.maximum(np.abs(tile.real), np.abs(tile.imag))
            peaks[which] = np.maximum(peaks[which], sizes.max(axis=1, where=finite, initial=0))
        self._has_taint = bool(self.tainted.any())
        shifts[odd] = np.frexp(peaks[odd])[1]
        squares[odd] = 0
        for rows, inner in odd_tiles:
            which = np.flatnonzero(peaks[rows])
            if which.size:
                tile = ldexp(self._finite(rows, inner)[which], -shifts[rows][which, None])
                with np.errstate(under="ignore"):
                    squares[rows.start + which] += _row_squares(tile)
        return squares, shifts


class Unread(Scaled):
    """A factor whose entries may not have come yet, taken to need no scaling. Its plain blocks are views."""

    def _sums_of_squares(self) -> tuple[Array, Array]:
        return np.ones(self.rows), np.zeros(self.rows, dtype=np.int32)


def _row_squares(tile: Array) -> Array:
    parts = (tile.real, tile.imag) if tile.dtype.kind == "c" else (tile,)
    return np.asarray(sum(np.einsum("ij,ij->i", part, part) for part in parts))
