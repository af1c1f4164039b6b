"""The byte formats in which blocks travel to workers. Code that moves blocks asks here about all of them.

A dense block is a sequence of panels, which are slices along the inner dimension, so a worker can multiply
the first while the rest arrive. A stack of blocks is one tall dense block. A sparse block is a single panel
of compressed rows, laid out as `rkrp_proto.sparse` describes.
"""

from collections.abc import Iterator, Sequence
from typing import TypeGuard

import numpy as np

from rkrp_codes.encoding import Coded
from rkrp_codes.partition import Array, length, spans
from rkrp_codes.rounding import RUN_DEPTH
from rkrp_codes.sparse import SparseCoded
from rkrp_proto import sparse

_PANEL_BYTES = 2 << 20
"""The size to aim for in a panel, which is that of a gRPC chunk.

Thinner panels would cost more messages and save the worker little memory.
"""


def nonzeros(block: Coded) -> int | None:
    """Return how many entries a sparse block holds, or None for a dense block."""
    return block.nonzeros if _is_sparse(block) else None


def size_bytes(*blocks: Coded) -> int:
    """Return how many bytes these blocks take on the wire, together."""
    return sum(panel_bytes(block, slice(0, block.factor.inner)) for block in blocks)


def panel_bytes(block: Coded, panel: slice) -> int:
    """Return how many bytes one panel of a block takes on the wire."""
    if _is_sparse(block):
        return sparse.size_bytes(block.rows, block.nonzeros, block.dtype)
    return block.rows * length(panel) * block.dtype.itemsize


def panel_depth(blocks: Sequence[Coded], most: int = 2**31) -> int:
    """Choose how many columns of these blocks to send at a time.

    For dense blocks it is a multiple of `RUN_DEPTH`, and exceeds `most` only if one run does. If any block is
    sparse, it is the whole inner dimension.
    """
    if any(block.sparse for block in blocks):
        return blocks[0].factor.inner
    runs = min(_PANEL_BYTES // column_bytes(blocks), most) // RUN_DEPTH
    return max(runs, 1) * RUN_DEPTH


def column_bytes(blocks: Sequence[Coded]) -> int:
    """Return the size of one dense column of each of these blocks, together."""
    return sum(block.rows * block.dtype.itemsize for block in blocks)


def pieces(blocks: Sequence[Coded], depth: int, piece_bytes: int) -> Iterator[Array]:
    """Encode the blocks a piece at a time: the first panel of each, then the second, and so on."""
    for panel in spans(blocks[0].factor.inner, depth):
        for block in blocks:
            yield from panel_pieces(block, panel, piece_bytes)


def panel_pieces(block: Coded, panel: slice, piece_bytes: int) -> Iterator[Array]:
    """Yield the bytes of one panel of a block, about `piece_bytes` at a time."""
    if not _is_sparse(block):
        yield from block.pieces(panel, piece_bytes)
        return
    for part in sparse.pieces(*block.arrays()):
        data = np.ascontiguousarray(part).view(np.uint8)
        yield from (data[span] for span in spans(len(data), piece_bytes))


def write(block: Coded, memory: Array) -> Array:
    """Encode a whole block at the start of `memory`. Return a view of it, as a matrix if it is dense."""
    rows, inner, flat = block.rows, block.factor.inner, memory[: size_bytes(block)]
    if block.sparse:
        end = 0
        for piece in panel_pieces(block, slice(0, inner), len(flat)):
            flat[end : (end := end + len(piece))] = piece
        return flat
    entries = flat.view(block.dtype).reshape((rows, inner), order="F" if block.column_major else "C")
    block.write(entries, slice(0, rows), slice(0, inner))
    return entries


def as_dense(block: Coded) -> Coded:
    """Return the same block in the dense format, which is all that a worker of release 0.1.0 reads."""
    return block.densified() if _is_sparse(block) else block


def _is_sparse(block: Coded) -> TypeGuard[SparseCoded]:
    return block.sparse
