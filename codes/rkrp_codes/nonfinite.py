"""Putting NaN and ±Inf back.

Every entry whose row or column holds a non-finite number is itself non-finite, and which kind depends
only on its non-finite terms: Inf·0 and Inf − Inf are NaN, and otherwise the sign decides. So it is enough
to multiply signs, over just the inner indices where something non-finite stands.
"""

import numpy as np

from rkrp_codes.partition import TILE_ENTRIES, Array, length, spans, tiles


class NonFinite:
    """The non-finite entries of a product of the factors a = A and b = Bᵀ."""

    def __init__(self, a: Array, b: Array, tainted_rows: Array, tainted_columns: Array) -> None:
        self._a, self._b = a, b
        self._rows, self._columns = tainted_rows, tainted_columns
        self._complex = "c" in (a.dtype.kind, b.dtype.kind)
        self._inner_of_b = _non_finite_columns(b) if tainted_columns.any() else np.zeros(0, int)

    def restore(self, strip: Array, rows: slice) -> None:
        """Write the non-finite entries into `strip`, which is those `rows` of the product."""
        tainted = self._rows[rows]
        if self._complex:
            strip[tainted] = strip[:, self._columns] = complex(np.nan, np.nan)
            return
        a = self._a[rows]
        inner = np.union1d(self._inner_of_b, _non_finite_columns(a[tainted]))
        reached = np.zeros(strip.shape, np.float32)
        with np.errstate(invalid="ignore"):
            for some in spans(len(inner), TILE_ENTRIES * 8 // max(len(self._b), length(rows))):
                reached += _signs(a[:, inner[some]]) @ _signs(self._b[:, inner[some]]).T
        np.copyto(strip, reached, where=~np.isfinite(reached), casting="same_kind")


def _non_finite_columns(factor: Array) -> Array:
    found = np.zeros(factor.shape[1], dtype=bool)
    for rows, inner in tiles(factor):
        found[inner] |= ~np.isfinite(factor[rows, inner]).all(axis=0)
    return np.flatnonzero(found)


def _signs(values: Array) -> Array:
    wide = values.astype(np.float64)
    return np.where(np.isinf(wide), wide, np.sign(wide)).astype(np.float32)
