"""Encoding: making a task's two operands from the blocks of the factors.

A task's operands are U = Σ p_j A_j and Vᵀ = Σ q_l B_lᵀ: the same operation on two factors. It acts on
each entry by itself, so any part of a coded operand can be made when it is needed.
"""

from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from rkrp_codes.partition import (
    Array,
    block_height,
    block_rows,
    is_row_major,
    length,
    spans,
    tiles,
)
from rkrp_codes.result import Result
from rkrp_codes.scaling import Scaled

_SMALLEST_BUFFER = 16
"""The ufunc buffer size while encoding, in entries.

With a larger one NumPy would copy a strided tile, and its broadcast multipliers, before it multiplies them.
"""


class BlockName(NamedTuple):
    """Identifies a block within its job, wherever it is in memory and whether or not it has been computed.

    Attributes:
        factor: The name of the scaled factor, which says which operand it is and which slice of that.
        blocks: How many blocks that factor is cut into.
        terms: The index and the weight of each of the factor's blocks that this block is the sum of.
        as_is: Whether it holds the operand's own entries, and not scaled ones.
    """

    factor: Hashable
    blocks: int
    terms: tuple[tuple[int, float], ...]
    as_is: bool


class Coded:
    """One operand of a task: Σ weights[j] · (scaled block j) of a factor, computed a part at a time.

    Its parts keep the factor's layout, which is quickest, unless they must be `column_major`.

    Args:
        as_is: Lets a plain block be the factor's own entries, unscaled.

    Attributes:
        rows: The height of a block, padding included.
        plain: Whether it is a single block with a weight of one.
        view: The factor's own entries, if the block is used unscaled, and otherwise None. The view of the
            last block may have fewer rows than `rows`.
        multipliers: The scaling that an unscaled block still lacks, one for each real row. Otherwise None.
        mixed: How many blocks it is the sum of.
        first_row: The row of the factor at which the first of those blocks starts.
        _mixed: The weight and the real rows of each of those blocks.
    """

    sparse = False

    def __init__(
        self, factor: Scaled, weights: Array, *, column_major: bool = False, as_is: bool = False
    ) -> None:
        self.factor = factor
        self.rows = block_height(factor.rows, len(weights))
        self.dtype = factor.dtype
        self.column_major = column_major or not is_row_major(factor.source)
        blocks = np.flatnonzero(weights).tolist() or [0]
        self._mixed = [(weights[j], block_rows(factor.rows, len(weights), j)) for j in blocks]
        self._weights = weights
        self.mixed, self.first_row = len(blocks), self._mixed[0][1].start
        self.plain = len(blocks) == 1 and weights[blocks[0]] == 1
        own = factor.as_is(self._mixed[0][1]) if as_is and self.plain else None
        self.view = own[0] if own else None
        self.multipliers = own[1] if own else None

    @classmethod
    def block(cls, factor: Scaled, blocks: int, index: int) -> "Coded":
        """Return plain block `index` of a factor that is cut into `blocks`, unscaled if it can be."""
        return cls(factor, np.eye(1, blocks, index)[0], as_is=True)

    @cached_property
    def name(self) -> BlockName:
        """The block's key in caches. Two blocks of one job with the same name have the same entries."""
        terms = tuple((j, self._weights[j].item()) for j in np.flatnonzero(self._weights).tolist())
        return BlockName(self.factor.name, len(self._weights), terms, self.multipliers is not None)

    def terms(self) -> Iterator[tuple["Coded", Array]]:
        """Yield the plain blocks that this is the sum of, each with a weight for every row but padding."""
        for j in np.flatnonzero(self._weights).tolist():
            if height := length(block_rows(self.factor.rows, len(self._weights), j)):
                block = Coded.block(self.factor, len(self._weights), j)
                multipliers = np.ones(height) if block.multipliers is None else block.multipliers
                yield block, (self._weights[j] * multipliers).astype(np.finfo(self.dtype.char).dtype)

    def pieces(self, inner: slice, piece_bytes: int) -> Iterator[Array]:
        """Yield the bytes of one panel in order, about `piece_bytes` at a time."""
        entries = piece_bytes // self.dtype.itemsize
        major, minor = (inner, slice(0, self.rows)) if self.column_major else (slice(0, self.rows), inner)
        for lines in spans(major.stop, entries // length(minor), major.start):
            for along in spans(minor.stop, entries, minor.start):
                part = self.part(along, lines) if self.column_major else self.part(lines, along)
                yield part.ravel(order="K").view(np.uint8)

    def whole(self) -> Array:
        """Encode the whole block at once."""
        return self.part(slice(0, self.rows), slice(0, self.factor.inner))

    def part(self, rows: slice, inner: slice) -> Array:
        """Encode some rows and columns."""
        order: Literal["C", "F"] = "F" if self.column_major else "C"
        if self.view is not None and rows.stop <= len(self.view):
            return np.asarray(self.view[rows, inner], order=order)
        part = np.empty((length(rows), length(inner)), self.dtype, order=order)
        self.write(part, rows, inner)
        return part

    def write(self, part: Array, rows: slice, inner: slice) -> None:
        """Encode some rows and columns into `part`."""
        if self.view is not None:
            real = self.view[rows, inner]
            part[: len(real)], part[len(real) :] = real, 0
            return
        with np.errstate(under="ignore"):
            np.setbufsize(_SMALLEST_BUFFER)  # `errstate` restores the old size on exit
            for down, across in tiles(part):
                depth = slice(inner.start + across.start, inner.start + across.stop)
                self._mix(part[down, across], rows.start + down.start, depth)

    def _mix(self, target: Array, first_row: int, inner: slice) -> None:
        """Write the weighted sum into the tile `target`, which starts at `first_row` of the block."""
        for position, (weight, block) in enumerate(self._mixed):
            stop = min(block.start + first_row + len(target), block.stop)
            tile, multipliers = self.factor.read(slice(min(block.start + first_row, stop), stop), inner)
            multipliers = (weight * multipliers).astype(target.real.dtype)[:, None]
            if position == 0:
                np.multiply(tile, multipliers, out=target[: len(tile)])
                target[len(tile) :] = 0
            else:
                target[: len(tile)] += tile * multipliers


def result_of(u: Coded, v: Coded, values: Array) -> Result:
    """Wrap `values`, the product U Vᵀ, with the multipliers of whichever operands were sent unscaled."""

    def padded(side: Coded) -> Array | None:
        if side.multipliers is None or len(side.multipliers) == side.rows:
            return side.multipliers
        return np.concatenate([side.multipliers, np.ones(side.rows - len(side.multipliers))])

    return Result(values, padded(u), padded(v), v.rows // values.shape[1])


def encode(factor: Scaled, weights: Array, inner: slice) -> Array:
    """Return the `inner` columns of Σ weights[j] · (scaled block j)."""
    coded = Coded(factor, weights)
    return coded.part(slice(0, coded.rows), inner)
