"""Freivalds' check, which both rejects wrong results and measures the rounding in honest ones.

With a secret random x, precompute t_jl = A_j (B_l x). A task's result Y must then satisfy
Y x ≈ Σ p_j q_l t_jl, which costs O(n²) to test. The residual is E x, where E is the error in Y.
Entries of x have random signs and sizes in [1, 2], so one wrong entry shows at no less than its size,
and errors spread over a row of w entries show about 1.5·√w times larger.

So a middling residual is ambiguous. Then the rows where it is largest are recomputed, also in O(n²), and
judged entry by entry.

The roles of the factors can be swapped. A stored A is sketched once, and then a check reads only B,
unless the residual is beyond what even constant data gives.
"""

import itertools
import math

import numpy as np

from rkrp_codes.partition import TILE_ENTRIES, Array, block_height, block_rows, length, spans, tiles
from rkrp_codes.rounding import RUN_DEPTH, longest_chain, unit_roundoff
from rkrp_codes.scaling import Scaled

PROBES = 4
"""Columns of x. Errors that cancel in one are unlikely to in all, and four cost little more than one."""

_AUDITED_ROWS = 4
_AUDIT_DEPTH = 32
"""Shorter than a worker's runs, or the audit would repeat the very roundings that it looks for."""
_MARGIN = 1.5
_SLACK = 3
"""Over the worst case, for complex arithmetic and for a BLAS that adds in an order of its own."""
_DEVIATIONS = 6
_PROBE_RMS = math.sqrt(7 / 3)
_DOUBLE_ROUNDOFF = unit_roundoff(np.float64)


class Sketch:
    """The secret x, and each scaled block of one factor multiplied by it.

    With `keep`, the products are worked out once, now, so that checks need not read the factor.
    An `rng` makes the secret repeatable, which is for experiments only.
    """

    def __init__(
        self, factor: Scaled, blocks: int, *, keep: bool = False, rng: np.random.Generator | None = None
    ) -> None:
        self.factor = factor
        self.blocks = blocks
        self.dtype = np.result_type(factor.dtype, np.float64)
        draw = np.random.default_rng(rng).uniform(-1, 1, (block_height(factor.rows, blocks), PROBES))
        self.secret: Array = draw + np.copysign(1, draw)
        self.kept = self._multiply(slice(0, factor.inner)) if keep else None

    def images(self, band: slice) -> Array:
        """The products at some inner indices, one row for each index."""
        return self._multiply(band) if self.kept is None else self.kept[band]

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
        self._kept = sketch.kept is not None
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
        residuals = self._residuals(result, row_weights, column_weights)
        residual = float(residuals.max())
        rows, columns = self._factor, self._sketched
        least = rows.least_norm * columns.least_norm
        greatest = rows.greatest_norm * columns.greatest_norm
        roundoff = unit_roundoff(result.dtype)
        mixed = int(np.count_nonzero(row_weights) + np.count_nonzero(column_weights))
        chain = longest_chain(rows.inner, mixed)
        root_width = math.sqrt(result.shape[1])

        # An honest entry is off by at most `ceiling`, the check's own rounding included.
        size = float(np.abs(row_weights).sum() * np.abs(column_weights).sum()) * greatest
        ceiling = _SLACK * size * (chain + 4) * (roundoff + _DOUBLE_ROUNDOFF)
        spread = _DEVIATIONS * _PROBE_RMS * root_width
        if not residual <= spread * (ceiling + size * root_width * _DOUBLE_ROUNDOFF):
            return None

        # The residual bounds every entry's error, loosely so in a wide block, where it may be many small
        # errors or one large one. The model covers the first, and an audit finds the second.
        unit = roundoff * math.hypot(*row_weights) * math.hypot(*column_weights) * math.sqrt(greatest / least)
        bound, modelled = _MARGIN * residual / least, (2 + chain / 4) * unit
        audited = 0.0
        doubtful = residual > spread * modelled * least if self._kept else bound > modelled
        if doubtful:
            worst = np.argsort(residuals)[-_AUDITED_ROWS:]
            audited = float(np.abs(result[worst] - self._recompute(worst, row_weights, column_weights)).max())
            if audited > ceiling:
                return None
        many_small = min(bound, max(residual / least / root_width, modelled))
        # Errors this large are systematic, the more so past the model, and those of several results add up.
        one_large = 2 * audited / least + 2 * max(audited / least - modelled, 0)
        return 2 * unit + max(many_small, one_large)

    def _residuals(self, result: Array, row_weights: Array, column_weights: Array) -> Array:
        """The largest in each row."""
        with np.errstate(all="ignore"):
            residual = np.einsum("j,jrlp,l->rp", row_weights, self._expected, column_weights)
            for rows in spans(len(result), TILE_ENTRIES // result.shape[1]):
                residual[rows] -= result[rows] @ self._secret
            return np.asarray(np.abs(residual).max(axis=1))

    def _recompute(self, rows: Array, row_weights: Array, column_weights: Array) -> Array:
        """A few rows of a task's result, in double precision. It takes a pass over the sketched factor."""
        left, right, dtype = self._factor, self._sketched, self._expected.dtype
        total = np.zeros((len(self._secret), len(rows)), np.result_type(dtype, np.longdouble))
        with np.errstate(under="ignore"):
            for band in spans(left.inner, TILE_ENTRIES // _AUDITED_ROWS):
                coded = np.zeros((length(band), len(rows)), dtype)
                for index, (position, row) in itertools.product(np.flatnonzero(row_weights), enumerate(rows)):
                    if (at := int(index * self._expected.shape[1] + row)) < left.rows:
                        tile, multipliers = left.read(slice(at, at + 1), band)
                        coded[:, position] += tile[0] * np.float64(row_weights[index] * multipliers[0])
                for index in np.flatnonzero(column_weights):
                    block = block_rows(right.rows, len(column_weights), int(index))
                    for some, inner in tiles(right.source, block, band):
                        tile, multipliers = right.read(some, inner)
                        weights = column_weights[index] * multipliers[:, None]
                        total[_within(block, some)] += (
                            _product_in_runs(tile, coded[_within(band, inner)], _AUDIT_DEPTH) * weights
                        )
            return total.T.astype(dtype)


def _within(outer: slice, inner: slice) -> slice:
    return slice(inner.start - outer.start, inner.stop - outer.start)


def _product_in_runs(left: Array, right: Array, depth: int = RUN_DEPTH) -> Array:
    """left @ right, with no sum in double precision longer than `depth`."""
    runs = left.shape[1] // depth
    whole = runs * depth
    rest: Array = left[:, whole:] @ right[whole:]
    if not runs:
        return rest
    stacked = left[:, :whole].reshape(len(left), runs, depth).swapaxes(0, 1)
    parts = stacked @ right[:whole].reshape(runs, depth, -1)
    return np.asarray(rest + parts.sum(axis=0, dtype=np.result_type(parts.dtype, np.longdouble)))
