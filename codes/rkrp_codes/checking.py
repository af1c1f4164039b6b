"""Freivalds' check, which both rejects wrong results and measures the rounding in honest ones.

With a secret random x, precompute t_jl = A_j (B_l x). A task's result Y must then satisfy
Y x ≈ Σ p_j q_l t_jl, which costs O(n²) to test. The residual is E x, where E is the error in Y. There is one
for each cell of Y, which is one row of one segment, and it bounds the error of every entry in its cell.

That bound is loose, since a residual may be many small errors or one large one. Where it matters, cells are
audited: recomputed, and judged entry by entry. Every cell that could hide an error of the default tolerance
is, whatever the shape. Of the others, only the worst few are, and only if the bound is too large to use.

The roles of the factors can be swapped. A stored A is sketched once, and then a check reads only B.

The constants that set a size or a safety factor are judgements, and not measured optima.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from rkrp_codes import scratch
from rkrp_codes.partition import (
    TILE_ENTRIES,
    Array,
    block_height,
    block_rows,
    dense,
    is_sparse,
    length,
    spans,
    tiles,
    within,
)
from rkrp_codes.result import Result
from rkrp_codes.rounding import RUN_DEPTH, RUNS_IN_ONE_LEVEL, default_tolerance, longest_chain, unit_roundoff
from rkrp_codes.scaling import Scaled
from rkrp_codes.sketch import PROBES, Sketch, draw_secret

_AUDITED_CELLS = 4
"""The fewest cells that an audit recomputes, worst first. More would see more, at a cost to the master."""
_AUDITED_ROWS_AT_ONCE = 256
"""The most rows that an audit recomputes in one pass. It trades memory against passes over a segment."""
_AUDIT_DEPTH = 32
"""How many terms an audit of a double-precision result adds in one run.

It is shorter than a worker's runs, or the audit would repeat the very roundings that it looks for.
"""
_TILES_IN_CACHE = 2
"""The size of a band of XᵀX's one factor, in tiles. The band is read twice, so it should stay in cache."""
_SPARSE_BANDS_AT_ONCE = 32
"""How many times wider a band is if a factor is sparse, since taking a band of one reads all of it."""
_MARGIN = 1.5
"""The safety factor between a cell's residual and the bound on the errors of its entries."""
_SLACK = 3
"""How many times the worst-case rounding error an honest entry may be off by.

It allows for complex arithmetic, and for a BLAS that adds in an order of its own.
"""
_DEVIATIONS = 6
"""How many standard deviations a residual may reach, with every entry at its worst, and still be honest."""
_PROBE_RMS = math.sqrt(7 / 3)
"""The root mean square of the secret's entries, whose sizes are uniform in [1, 2]."""
_DOUBLE_ROUNDOFF = unit_roundoff(np.float64)


class Checker:
    """Checks results whose rows come from `factor` and whose columns come from the sketched factor.

    Making one reads all of `factor`, which is cut into `blocks`. A task is described to the methods by
    `row_weights` and `column_weights`, its coefficients on the blocks of the two factors.

    Attributes:
        _other: The sketched factor.
        _height: The rows in a block of `factor`, and so in a result.
        _expected: The t_jl, indexed [block j, row, block l, segment, probe].
    """

    def __init__(self, factor: Scaled, blocks: int, sketch: Sketch) -> None:
        self._factor, self._sketch = factor, sketch
        self._other, self._segment_rows, self._segments = sketch.factor, sketch.segment_rows, sketch.segments
        self._height = block_height(factor.rows, blocks)
        width = sketch.blocks * sketch.segments * PROBES
        dtype = np.result_type(factor.dtype, sketch.dtype)
        # A sum over very many runs must not be what the residual measures.
        wide = np.result_type(dtype, np.longdouble) if factor.inner > RUN_DEPTH * RUNS_IN_ONE_LEVEL else dtype
        total = scratch.zeros((blocks * self._height, width), wide)
        depth = TILE_ENTRIES // width
        if is_sparse(factor.source) or is_sparse(sketch.factor.source):
            depth *= _SPARSE_BANDS_AT_ONCE
        elif sketch.factor is factor and factor.rows * RUN_DEPTH <= TILE_ENTRIES:
            depth = min(depth, _TILES_IN_CACHE * TILE_ENTRIES // factor.rows)  # it is read twice running
        with np.errstate(under="ignore"):
            for band in spans(factor.inner, max(depth // RUN_DEPTH, 1) * RUN_DEPTH):
                images = sketch.images(band)
                for rows, inner in tiles(factor.source, inner=band):
                    tile, multipliers = factor.read(rows, inner)
                    product = _product_in_runs(tile, images[within(band, inner)], RUN_DEPTH, wide)
                    total[rows] += product * multipliers[:, None]
            shape = (blocks, self._height, sketch.blocks, sketch.segments, PROBES)
            self._expected = (total if wide == dtype else scratch.copy(total, dtype)).reshape(shape)

    def inspect(self, result: Result, row_weights: Array, column_weights: Array) -> "Finding":
        """Compute a result's residuals, and return what they show about its error."""
        rows, columns = self._factor, self._other
        least, greatest = rows.least_norm * columns.least_norm, rows.greatest_norm * columns.greatest_norm
        roundoff = unit_roundoff(result.values.dtype)
        mixed = int(np.count_nonzero(row_weights) + np.count_nonzero(column_weights))
        chain = longest_chain(rows.inner, mixed)
        size = float(np.abs(row_weights).sum() * np.abs(column_weights).sum()) * greatest
        ceiling = _SLACK * size * (chain + 4) * (roundoff + _DOUBLE_ROUNDOFF)
        root_width = math.sqrt(self._segment_rows)
        unit = roundoff * math.hypot(*row_weights) * math.hypot(*column_weights) * math.sqrt(greatest / least)

        bounds = self._residuals(result, row_weights, column_weights)
        bounds *= _MARGIN / least
        bound = float(bounds.max())
        honest = _DEVIATIONS * _PROBE_RMS * root_width * (ceiling + size * root_width * _DOUBLE_ROUNDOFF)
        modelled = (2 + chain / 4) * unit
        suspects = np.zeros(0, int)
        if bound > modelled:
            alarming = np.count_nonzero(bounds > default_tolerance(result.values.dtype))
            count = min(max(int(alarming), _AUDITED_CELLS), bounds.size)
            suspects = np.argpartition(bounds, -count, axis=None)[-count:].copy()
        plausible = bound <= honest * _MARGIN / least
        return Finding(plausible, bound, unit, modelled, ceiling / least, least, suspects)

    def audit(self, result: Result, row_weights: Array, column_weights: Array, cells: Array) -> float:
        """Recompute some cells of a result, and return the largest error of an entry in them.

        Cells are numbered row by row. Their segments of the sketched factor are read.
        """
        rows, segments = np.divmod(cells, self._segments)
        width, worst = self._segment_rows, 0.0
        # Single precision's roundings dwarf those of any sum in double.
        depth = _AUDIT_DEPTH if unit_roundoff(result.values.dtype) == _DOUBLE_ROUNDOFF else TILE_ENTRIES
        with np.errstate(under="ignore"):
            for segment in np.unique(segments).tolist():
                columns = slice(segment * width, min((segment + 1) * width, result.values.shape[1]))
                chosen = rows[segments == segment]
                for some in spans(len(chosen), min(_AUDITED_ROWS_AT_ONCE, 2 * TILE_ENTRIES // width)):
                    truth = self._recompute(chosen[some], columns, row_weights, column_weights, depth)
                    worst = max(worst, float(np.abs(result.scaled(chosen[some], columns) - truth).max()))
        return worst

    def _residuals(self, result: Result, row_weights: Array, column_weights: Array) -> Array:
        """Return each cell's largest residual over the probes, indexed [row, segment]."""
        width, height = self._segment_rows, len(result.values)
        largest = scratch.empty((height, self._segments), float)
        blocks = list(itertools.product(np.flatnonzero(column_weights), np.flatnonzero(row_weights)))
        step = max(TILE_ENTRIES // (width * max(height, PROBES)), 1)
        with np.errstate(all="ignore"):
            for segments in spans(self._segments, step):
                columns = slice(segments.start * width, segments.stop * width)
                secret = self._sketch.secret[columns]
                secret = secret if result.across is None else secret * result.across[columns, None]
                for rows in spans(height, TILE_ENTRIES // (max(width, PROBES) * step)):
                    seen = _runs(result.values[rows, columns], secret, width)
                    if result.down is not None:
                        seen *= result.down[rows, None]
                    expected = sum(
                        row_weights[j] * column_weights[l] * self._expected[j, rows, l, segments]
                        for l, j in blocks
                    )
                    largest[rows, segments] = _largest_probe(expected - seen.swapaxes(0, 1))
        return largest

    def _recompute(
        self, rows: Array, columns: slice, row_weights: Array, column_weights: Array, depth: int
    ) -> Array:
        """Compute some entries of a task's scaled result from the factors, in runs of `depth` terms."""
        left, right, dtype = self._factor, self._other, self._expected.dtype
        wide = np.result_type(dtype, np.longdouble) if depth == _AUDIT_DEPTH else dtype
        total = np.zeros((length(columns), len(rows)), wide)
        for band in spans(left.inner, TILE_ENTRIES // len(rows)):
            coded = np.zeros((len(rows), length(band)), dtype)
            for j in np.flatnonzero(row_weights):
                for position, row in enumerate((j * self._height + rows).tolist()):
                    if row < left.rows:
                        tile, multipliers = left.read(slice(row, row + 1), band)
                        coded[position] += dense(tile)[0] * np.float64(row_weights[j] * multipliers[0])
            for l in np.flatnonzero(column_weights):
                block = block_rows(right.rows, len(column_weights), int(l))
                segment = slice(block.start + columns.start, min(block.start + columns.stop, block.stop))
                for some, inner in tiles(right.source, segment, band):
                    tile, multipliers = right.read(some, inner)
                    product = _product_in_runs(tile, coded[:, within(band, inner)].T, depth, wide)
                    total[within(segment, some)] += product * (column_weights[l] * multipliers[:, None])
        return total.T.astype(dtype)


class StackChecker(Checker):
    """Checks the plain products of a stack's layers. The layers share a secret, and each row is one cell.

    Attributes:
        _expected: Each layer's true product times the secret, indexed [layer, row, probe].
    """

    def __init__(self, a: Scaled, b: Scaled, layers: int) -> None:
        self._factor, self._other, self._layers = a, b, layers
        self._height, self._segment_rows, self._segments = a.rows, b.rows // layers, 1
        self._secret = draw_secret(self._segment_rows)
        dtype = np.result_type(a.dtype, b.dtype, np.float64)
        wide = np.result_type(dtype, np.longdouble if a.inner > RUN_DEPTH else dtype)
        self._expected = scratch.empty((layers, a.rows // layers, PROBES), dtype)
        layer_entries = max(a.rows // layers, b.rows // layers, PROBES) * max(min(a.inner, RUN_DEPTH), PROBES)
        with np.errstate(under="ignore"):
            for some in spans(layers, TILE_ENTRIES // layer_entries):
                total = np.zeros(self._expected[some].shape, wide)
                for run in spans(a.inner, RUN_DEPTH):
                    images = np.zeros((length(some), length(run), PROBES), dtype)
                    for rows, tile, multipliers in self._read(b, some, run):
                        images += tile.mT @ (multipliers * self._secret[rows])
                    for rows, tile, multipliers in self._read(a, some, run):
                        total[:, rows] += tile @ images * multipliers
                self._expected[some] = total

    def _read(self, side: Scaled, layers: slice, run: slice) -> Iterator[tuple[slice, Array, Array]]:
        """Yield spans of a layer's rows, with their entries and multipliers in each of these layers.

        Several layers must fit in one tile together.
        """
        height, count = side.rows // self._layers, length(layers)
        for rows in spans(height, TILE_ENTRIES // length(run)):
            stacked = slice(layers.start * height + rows.start, (layers.stop - 1) * height + rows.stop)
            tile, multipliers = side.read(stacked, run)
            yield rows, tile.reshape(count, -1, length(run)), multipliers.reshape(count, -1, 1)

    def _residuals(self, result: Result, row_weights: Array, column_weights: Array) -> Array:
        layers, height, width = self._layers, self._expected.shape[1], self._segment_rows
        values, largest = result.values.reshape(layers, height, width), scratch.empty((layers, height), float)
        with np.errstate(all="ignore"):
            for some in spans(layers, TILE_ENTRIES // (max(height, PROBES) * max(width, PROBES))):
                secret = self._secret
                if result.across is not None:
                    secret = secret * result.across.reshape(layers, width, 1)[some]
                for rows in spans(height, TILE_ENTRIES // max(width, PROBES)):
                    seen = values[some, rows] @ secret
                    if result.down is not None:
                        seen *= result.down.reshape(layers, height, 1)[some, rows]
                    largest[some, rows] = _largest_probe(seen - self._expected[some, rows])
        return largest.reshape(-1, 1)

    def _recompute(
        self, rows: Array, columns: slice, row_weights: Array, column_weights: Array, depth: int
    ) -> Array:
        height, width = self._expected.shape[1], self._segment_rows
        truth = np.empty((len(rows), width), self._expected.dtype)
        for layer in np.unique(rows // height).tolist():
            own, its_columns = rows // height == layer, slice(layer * width, (layer + 1) * width)
            truth[own] = super()._recompute(rows[own], its_columns, row_weights, column_weights, depth)
        return truth


@dataclass(frozen=True)
class Finding:
    """What a result's residuals say. Errors are relative to the norms of an entry's row and column.

    Attributes:
        plausible: Whether honest rounding could give such residuals.
        bound: An upper bound on the error of every entry.
        unit: The error of one rounding of an entry.
        modelled: The error that the model in `rounding` predicts for constant data.
        ceiling: The largest error that an honest entry can show, the audit's own rounding included.
        least: The smallest product of a row's norm and a column's. Dividing by it makes an error relative.
        suspects: The cells to audit. Empty if an audit could not lower the estimate.
    """

    plausible: bool
    bound: float
    unit: float
    modelled: float
    ceiling: float
    least: float
    suspects: Array

    def noise(self, audited: float | None = None) -> float:
        """Return the largest error to expect, given the largest that an audit found, if there was one."""
        # Errors may be systematic, the more so past the model, and then those of several results add up.
        if audited is None:
            return 2 * self.unit + max(self.bound, min(2 * self.bound, self.modelled))
        one_large = 2 * audited / self.least + 2 * max(audited / self.least - self.modelled, 0)
        return 2 * self.unit + max(self.modelled, one_large)


def _largest_probe(residuals: Array) -> Array:
    """Return the largest magnitude along the last axis, which is too short for `max` to be quick."""
    sizes = np.abs(residuals)
    return reduce(np.maximum, (sizes[..., probe] for probe in range(PROBES)))


def _runs(left: Array, right: Array, depth: int) -> Array:
    """Return the partial products that add up to left @ right. Each but the last is `depth` terms deep."""
    count = left.shape[1] // depth
    whole = count * depth
    parts = np.empty((-(-left.shape[1] // depth), len(left), right.shape[1]), np.result_type(left, right))
    if count:
        stacked = left[:, :whole].reshape(len(left), count, depth).swapaxes(0, 1)
        np.matmul(stacked, right[:whole].reshape(count, depth, -1), out=parts[:count])
    if whole < left.shape[1]:
        np.matmul(left[:, whole:], right[whole:], out=parts[count])
    return parts


def _product_in_runs(left: Any, right: Array, depth: int, wide: DTypeLike) -> Array:
    """Return left @ right, computed in runs of `depth` terms that are added up in the `wide` type."""
    if is_sparse(left):
        long_rows = np.diff(left.indptr).max() > depth
        return np.asarray(left @ (right.astype(np.result_type(wide, np.longdouble)) if long_rows else right))
    if left.shape[1] <= depth:
        return np.asarray(left @ right)
    return np.asarray(_runs(left, right, depth).sum(axis=0, dtype=wide))
