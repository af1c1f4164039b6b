"""Freivalds' check, which both rejects wrong results and measures the rounding in honest ones.

With a secret random x, precompute t_jl = A_j (B_l x). A task's result Y must then satisfy
Y x ≈ Σ p_j q_l t_jl, which costs O(n²) to test. The residual is E x, where E is the error in Y.
Entries of x have random signs and sizes in [1, 2], so one wrong entry shows at no less than its size,
and errors spread over a row of w entries show about 1.5·√w times larger.

The roles of the factors can be swapped. A stored A is sketched once, and then each check reads only B.
"""

import math

import numpy as np

from rkrp_codes.partition import TILE_ENTRIES, Array, block_height, block_rows, length, spans, tiles
from rkrp_codes.rounding import RUN_DEPTH, growth, unit_roundoff
from rkrp_codes.scaling import Scaled

PROBES = 4
"""Columns of x. Errors that cancel in one are unlikely to in all, and four cost little more than one."""

_DEVIATIONS = 6
_PROBE_RMS = math.sqrt(7 / 3)
_DOUBLE_ROUNDOFF = unit_roundoff(np.float64)


class Sketch:
    """The secret x, and each scaled block of one factor multiplied by it.

    With `keep`, the products are worked out once, now, and the factor is never read again.
    """

    def __init__(self, factor: Scaled, blocks: int, *, keep: bool = False) -> None:
        self.factor = factor
        self.blocks = blocks
        self.dtype = np.result_type(factor.dtype, np.float64)
        draw = np.random.default_rng().uniform(-1, 1, (block_height(factor.rows, blocks), PROBES))
        self.secret: Array = draw + np.copysign(1, draw)
        self._kept = self._multiply(slice(0, factor.inner)) if keep else None

    def images(self, band: slice) -> Array:
        """The products at some inner indices, one row for each index."""
        return self._multiply(band) if self._kept is None else self._kept[band]

    def _multiply(self, band: slice) -> Array:
        images = np.zeros((length(band), self.blocks, PROBES), self.dtype)
        with np.errstate(under="ignore"):
            for index in range(self.blocks):
                block = block_rows(self.factor.rows, self.blocks, index)
                for rows, inner in tiles(self.factor.source, block, band):
                    tile, multipliers = self.factor.read(rows, inner)
                    secret = self.secret[_within(block, rows)]
                    images[_within(band, inner), index] += tile.T @ (secret * multipliers[:, None])
        return images.reshape(length(band), -1)


class Checker:
    """Judges results whose rows come from `factor` and whose columns come from the sketched one."""

    def __init__(self, factor: Scaled, blocks: int, sketch: Sketch) -> None:
        self._factor, self._sketched, self._secret = factor, sketch.factor, sketch.secret
        height, width = block_height(factor.rows, blocks), sketch.blocks * PROBES
        dtype = np.result_type(factor.dtype, sketch.dtype)
        # The sum over tiles can be very long, and must not be what the residual measures.
        wide = np.result_type(dtype, np.longdouble) if factor.inner > RUN_DEPTH else dtype
        total = np.zeros((blocks * height, width), wide)
        with np.errstate(under="ignore"):
            for band in spans(factor.inner, max(TILE_ENTRIES // width // RUN_DEPTH, 1) * RUN_DEPTH):
                images = sketch.images(band)
                for rows, inner in tiles(factor.source, inner=band):
                    tile, multipliers = factor.read(rows, inner)
                    total[rows] += _product_in_runs(tile, images[_within(band, inner)]) * multipliers[:, None]
            self._expected = total.astype(dtype, copy=False).reshape(blocks, height, sketch.blocks, PROBES)

    def noise(self, result: Array, row_weights: Array, column_weights: Array) -> float | None:
        """Estimate the result's largest error relative to its operands' norms, or None if it is wrong."""
        residual = self._residual(result, row_weights, column_weights)
        rows, columns = self._factor, self._sketched
        least = rows.least_norm * columns.least_norm
        greatest = rows.greatest_norm * columns.greatest_norm
        roundoff = unit_roundoff(result.dtype)
        grown = growth(rows.inner, int(np.count_nonzero(row_weights) + np.count_nonzero(column_weights)))
        root_width = math.sqrt(result.shape[1])

        # An honest entry is off by at most `ceiling`, the check's own rounding included.
        size = float(np.abs(row_weights).sum() * np.abs(column_weights).sum()) * greatest
        ceiling = size * (grown * roundoff + (grown + root_width) * _DOUBLE_ROUNDOFF)
        if not residual <= _DEVIATIONS * _PROBE_RMS * root_width * ceiling:
            return None

        # The residual bounds every entry's error, loosely so in a wide block. There the largest error is
        # either one of many alike, which the residual measures, or an isolated one, which the model covers.
        unit = roundoff * math.hypot(*row_weights) * math.hypot(*column_weights) * math.sqrt(greatest / least)
        measured = residual / least
        return 2 * unit + min(1.5 * measured, max(measured / root_width, grown * unit))

    def _residual(self, result: Array, row_weights: Array, column_weights: Array) -> float:
        with np.errstate(all="ignore"):
            residual = np.einsum("j,jrlp,l->rp", row_weights, self._expected, column_weights)
            for rows in spans(len(result), TILE_ENTRIES // result.shape[1]):
                residual[rows] -= result[rows] @ self._secret
            return float(np.abs(residual).max())


def _within(outer: slice, inner: slice) -> slice:
    return slice(inner.start - outer.start, inner.stop - outer.start)


def _product_in_runs(left: Array, right: Array) -> Array:
    """left @ right, with no sum longer than those that a worker makes."""
    runs = left.shape[1] // RUN_DEPTH
    whole = runs * RUN_DEPTH
    rest: Array = left[:, whole:] @ right[whole:]
    if not runs:
        return rest
    stacked = left[:, :whole].reshape(len(left), runs, RUN_DEPTH).swapaxes(0, 1)
    parts = stacked @ right[:whole].reshape(runs, RUN_DEPTH, -1)
    return np.asarray(rest + parts.sum(axis=0, dtype=np.result_type(parts.dtype, np.longdouble)))
