"""Cutting matrices up.

Both operands are handled as factors: matrices whose columns are the inner dimension, so A and Bᵀ.
A factor of R rows in b blocks has blocks ⌈R/b⌉ rows high. The last are padded with zeros, never stored.

A stack of small products is handled as one, whose factors and result hold them in layers, one below another.
"""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from rkrp_codes.interruption import checkpoint
from rkrp_codes.rounding import RUN_DEPTH
from rkrp_codes.sparse_tiles import sparse_tiles

Array = NDArray[Any]

TILE_ENTRIES = 1 << 17
"""Small enough to stay in a core's cache, large enough to hide the cost of a NumPy call."""


class Source(Protocol):
    """Where a factor's entries come from: an array, a mapped file, or something computed from one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def strides(self) -> tuple[int, ...]: ...

    def __getitem__(self, key: tuple[slice, slice], /) -> Array: ...


def block_height(rows: int, blocks: int) -> int:
    """The rows in each block, padding included."""
    return -(-rows // blocks)


def block_rows(rows: int, blocks: int, index: int) -> slice:
    """The real rows of one block, which may be none."""
    height = block_height(rows, blocks)
    return slice(min(index * height, rows), min((index + 1) * height, rows))


def length(span: slice) -> int:
    """The number of indices in a span."""
    return int(span.stop - span.start)


def within(outer: slice, inner: slice) -> slice:
    """A span, counted from the start of one that holds it."""
    return slice(inner.start - outer.start, inner.stop - outer.start)


def spans(stop: int, step: int, start: int = 0) -> Iterator[slice]:
    """Cover start..stop with consecutive spans of at most `step`. Each is a `checkpoint`."""
    step = max(step, 1)
    for at in range(start, stop, step):
        checkpoint()
        yield slice(at, min(at + step, stop))


def even_spans(stop: int, count: int) -> list[slice]:
    """Cover 0..stop with `count` spans of nearly equal length."""
    return [slice(stop * i // count, stop * (i + 1) // count) for i in range(count)]


def is_sparse(matrix: object) -> bool:
    """Whether it is one of SciPy's sparse matrices."""
    return hasattr(type(matrix), "tocsr")


def dense(part: Any) -> Array:
    """A small part of a matrix, sparse or not, as an array."""
    return np.asarray(part.toarray() if is_sparse(part) else part)


def by_layer(values: Array, layers: int, rows: slice | Array, height: int) -> Array:
    """Values for the columns of each layer of a stack, ready to broadcast over some of its rows."""
    if layers == 1:
        return values
    numbers = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
    return np.asarray(values.reshape(layers, -1)[numbers // (height // layers)])


def is_row_major(source: Source) -> bool:
    """Whether entries that are neighbours in a row are neighbours in memory."""
    return is_sparse(source) or abs(source.strides[1]) <= abs(source.strides[0])


def tiles(
    source: Source, rows: slice | None = None, inner: slice | None = None
) -> Iterator[tuple[slice, slice]]:
    """Cover a factor, or a part of it, with cache-sized (rows, inner) tiles that follow its layout."""
    rows = slice(0, source.shape[0]) if rows is None else rows
    inner = slice(0, source.shape[1]) if inner is None else inner
    if is_sparse(source):
        # Multiplying a sparse tile takes time for each of its columns, so it gets at least as many entries.
        yield from sparse_tiles([source], rows, inner, max(TILE_ENTRIES, length(inner)))
        return
    if is_row_major(source):
        height = max(TILE_ENTRIES // max(length(inner), 1), min(length(rows), 16), 1)
    else:
        height = max(min(length(rows), TILE_ENTRIES // 16), 1)
    depth = TILE_ENTRIES // height
    depth -= depth % RUN_DEPTH if RUN_DEPTH < depth < length(inner) else 0
    for some_rows in spans(rows.stop, height, rows.start):
        for some_inner in spans(inner.stop, depth, inner.start):
            yield some_rows, some_inner
