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
"""How many columns x has.

Errors that cancel against one column are unlikely to against all, and four cost little more than one.
"""

_SEGMENT_ROWS = 512
"""The most rows in a segment, unless `_MOST_CELLS` makes segments longer.

A judgement: shorter segments give closer error bounds, and make the check dearer to prepare.
"""
_MOST_CELLS = 1 << 19
"""Roughly the most cells in a check's table of expected values. A judgement, which bounds its memory."""
_BAND_COLUMNS = 1 << 19
"""How many inner indices are sketched in one pass, when a sketch is worked out in advance."""


def most_segments(rows: int, lines: int) -> int:
    """Return how many segments to cut `rows` into, for a table that has `lines` cells for each segment.

    Longer segments catch no less, but send more results to the audit.
    """
    return max(min(block_height(rows, _SEGMENT_ROWS), _MOST_CELLS // lines), 1)


def draw_secret(rows: int, rng: np.random.Generator | None = None) -> Array:
    """Draw a fresh x of `rows` × `PROBES` entries, with random signs and sizes in [1, 2]."""
    rng, secret = np.random.default_rng(rng), scratch.empty((rows, PROBES), float)
    for some in spans(rows, TILE_ENTRIES // PROBES):
        draw = rng.uniform(-1, 1, (length(some), PROBES))
        secret[some] = draw + np.copysign(1, draw)
    return secret


class Sketch:
    """The secret x, and each segment of each scaled block of one factor multiplied by it.

    Args:
        against: How many rows the other factor has. With None, the sketch is to serve many other factors: its
            products are worked out once, now, so that checks need not read this factor.
        rng: Makes the secret repeatable, which is for experiments only.

    Attributes:
        segments: How many segments each block is cut into.
        segment_rows: The rows in a segment. A block's last segment may have fewer.
        secret: x, with one row for each row of a block. All blocks share it.
        _kept: The `images` of every inner index, if they were worked out in advance.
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
        """Return the segments' products with x at some inner indices.

        There is a row for each index, and a column for each (block, segment, probe).
        """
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
