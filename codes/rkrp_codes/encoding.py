"""Encoding.

A task's operands are U = Σ p_j A_j and Vᵀ = Σ q_l B_lᵀ: the same operation on two factors. It acts on
each entry by itself, so any part of a coded operand can be made when it is needed.
"""

from collections.abc import Iterator

import numpy as np

from rkrp_codes.partition import Array, block_height, block_rows, is_row_major, length, spans, tiles
from rkrp_codes.scaling import Scaled

_SMALLEST_BUFFER = 16
"""NumPy would otherwise copy a strided tile, and its broadcast multipliers, before it multiplies them."""


class Coded:
    """Σ weights[j] · (scaled block j) of a factor, never held whole.

    Its parts keep the factor's layout, which is quickest, unless they must be `column_major`.
    """

    def __init__(self, factor: Scaled, weights: Array, *, column_major: bool = False) -> None:
        self.factor = factor
        self.rows = block_height(factor.rows, len(weights))
        self.dtype = factor.dtype
        self.column_major = column_major or not is_row_major(factor.source)
        blocks = np.flatnonzero(weights).tolist() or [0]
        self._mixed = [(weights[j], block_rows(factor.rows, len(weights), j)) for j in blocks]

    def pieces(self, inner: slice, piece_bytes: int) -> Iterator[Array]:
        """Yield the bytes of one panel in order, about `piece_bytes` at a time."""
        entries = piece_bytes // self.dtype.itemsize
        major, minor = (inner, slice(0, self.rows)) if self.column_major else (slice(0, self.rows), inner)
        for lines in spans(major.stop, entries // length(minor), major.start):
            for along in spans(minor.stop, entries, minor.start):
                part = self.part(along, lines) if self.column_major else self.part(lines, along)
                yield part.ravel(order="K").view(np.uint8)

    def whole(self) -> Array:
        """Encode it all at once."""
        return self.part(slice(0, self.rows), slice(0, self.factor.inner))

    def part(self, rows: slice, inner: slice) -> Array:
        """Encode some rows and columns."""
        part = np.empty((length(rows), length(inner)), self.dtype, order="F" if self.column_major else "C")
        with np.errstate(under="ignore"):
            np.setbufsize(_SMALLEST_BUFFER)  # until the block ends
            for down, across in tiles(part):
                depth = slice(inner.start + across.start, inner.start + across.stop)
                self._mix(part[down, across], rows.start + down.start, depth)
        return part

    def _mix(self, target: Array, first_row: int, inner: slice) -> None:
        for position, (weight, block) in enumerate(self._mixed):
            stop = min(block.start + first_row + len(target), block.stop)
            tile, multipliers = self.factor.read(slice(min(block.start + first_row, stop), stop), inner)
            multipliers = (weight * multipliers).astype(target.real.dtype)[:, None]
            if position == 0:
                np.multiply(tile, multipliers, out=target[: len(tile)])
                target[len(tile) :] = 0
            else:
                target[: len(tile)] += tile * multipliers


def encode(factor: Scaled, weights: Array, inner: slice) -> Array:
    """Return the `inner` columns of Σ weights[j] · (scaled block j)."""
    coded = Coded(factor, weights)
    return coded.part(slice(0, coded.rows), inner)
