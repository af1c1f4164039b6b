"""The secret side of Freivalds' check: a random x, and one factor multiplied by it.

Entries of x have random signs and sizes in [1, 2], so one wrong entry of a result shows in its product
with x at no less than its size, while roundings spread over w entries show about 1.5·√w times larger.
To keep w small, each block is sketched in segments of a few hundred rows.
"""

import numpy as np

from rkrp_codes import scratch
from rkrp_codes.partition import (
    TILE_ENTRIES,
    Array,
    block_height,
    block_rows,
    is_sparse,
    length,
    spans,
    tiles,
    within,
)
from rkrp_codes.scaling import Scaled

PROBES = 4
"""Columns of x. Errors that cancel in one are unlikely to in all, and four cost little more than one."""

_SEGMENT_ROWS = 512
_MOST_CELLS = 1 << 19
_BAND_COLUMNS = 1 << 19


def most_segments(rows: int, lines: int) -> int:
    """How many segments to cut `rows` into, if a table will hold each against so many `lines`.

    Longer segments catch no less, but send more results to the audit.
    """
    return max(min(block_height(rows, _SEGMENT_ROWS), _MOST_CELLS // lines), 1)


def draw_secret(rows: int, rng: np.random.Generator | None = None) -> Array:
    """A fresh x."""
    rng, secret = np.random.default_rng(rng), scratch.empty((rows, PROBES), float)
    for some in spans(rows, TILE_ENTRIES // PROBES):
        draw = rng.uniform(-1, 1, (length(some), PROBES))
        secret[some] = draw + np.copysign(1, draw)
    return secret


class Sketch:
    """The secret x, and each segment of each scaled block of one factor multiplied by it.

    Args:
        against: The rows of the other factor. With none, the sketch is to serve many: its products are
            worked out once, now, so that checks need not read the factor.
        rng: Makes the secret repeatable, which is for experiments only.
    """

    def __init__(
        self,
        factor: Scaled,
        blocks: int,
        against: int | None = None,
        rng: np.random.Generator | None = None,
    ) -> None:
        self.factor = factor
        self.blocks = blocks
        self.dtype = np.result_type(factor.dtype, np.float64)
        height = block_height(factor.rows, blocks)
        # Each segment also costs a pass over the inner dimension, which for a sparse factor is not small.
        lines = max(against or factor.inner, factor.inner if is_sparse(factor.source) else 1)
        wanted = block_height(most_segments(factor.rows, lines), blocks)
        self.segment_rows = block_height(height, wanted)
        self.segments = block_height(height, self.segment_rows)
        self.secret = draw_secret(height, rng)
        self._kept: Array | None = None
        if not against:
            self._kept = scratch.zeros((factor.inner, blocks * self.segments * PROBES), self.dtype)
            for band in spans(factor.inner, _BAND_COLUMNS):
                self._add_images(band, self._kept[band])

    def images(self, band: slice) -> Array:
        """The products at some inner indices, one row for each index."""
        if self._kept is not None:
            return self._kept[band]
        images = np.zeros((length(band), self.blocks * self.segments * PROBES), self.dtype)
        self._add_images(band, images)
        return images

    def _add_images(self, band: slice, images: Array) -> None:
        images = images.reshape(length(band), self.blocks, self.segments, PROBES)
        with np.errstate(under="ignore"):
            for index in range(self.blocks):
                block = block_rows(self.factor.rows, self.blocks, index)
                for number, segment in enumerate(spans(block.stop, self.segment_rows, block.start)):
                    for rows, inner in tiles(self.factor.source, segment, band):
                        tile, multipliers = self.factor.read(rows, inner)
                        secret = self.secret[within(block, rows)] * multipliers[:, None]
                        images[within(band, inner), index, number] += tile.T @ secret
