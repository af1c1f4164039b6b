"""Cutting matrices up.

Both operands are handled as factors: matrices whose columns are the inner dimension, so A and Bᵀ.
A factor of R rows in b blocks has blocks ⌈R/b⌉ rows high. The last are padded with zeros, never stored.

A stack of small products is handled as one, whose factors and result hold them in layers, one below another.

A span is a slice with both ends given. A tile, in `tiles` and `TILE_ENTRIES`, is a piece of a matrix that
fits in cache, and not a task's piece of the product.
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
"""How many entries one step of a pass over a matrix handles: 1 MiB of doubles.

A judgement: small enough to stay in a core's cache, large enough to hide the cost of a NumPy call.
"""


class Source(Protocol):
    """Where a factor's entries come from: an array, a mapped file, or something computed from one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def strides(self) -> tuple[int, ...]: ...

    def __getitem__(self, key: tuple[slice, slice], /) -> Array: ...


def block_height(rows: int, blocks: int) -> int:
    """Return the number of rows in each block, padding included."""
    return -(-rows // blocks)


def block_rows(rows: int, blocks: int, index: int) -> slice:
    """Return the span of a factor's rows that one block holds. It leaves out padding, so it may be empty."""
    height = block_height(rows, blocks)
    return slice(min(index * height, rows), min((index + 1) * height, rows))


def length(span: slice) -> int:
    """Return the number of indices in a span."""
    return int(span.stop - span.start)


def within(outer: slice, inner: slice) -> slice:
    """Return the span `inner` counted from the start of `outer`, which holds it."""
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
    """Return whether `matrix` is one of SciPy's sparse matrices, without importing SciPy."""
    return hasattr(type(matrix), "tocsr")


def dense(part: Any) -> Array:
    """Return a small part of a matrix, sparse or not, as an array."""
    return np.asarray(part.toarray() if is_sparse(part) else part)


def by_layer(values: Array, layers: int, rows: slice | Array, height: int) -> Array:
    """Return, for each of some rows of a stack, the values that belong to the columns of that row's layer.

    `values` has one for each column of each layer, and `height` is the rows of the whole stack. With one
    layer, `values` is returned as it is, to be broadcast.
    """
    if layers == 1:
        return values
    numbers = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
    return np.asarray(values.reshape(layers, -1)[numbers // (height // layers)])


def is_row_major(source: Source) -> bool:
    """Return whether a factor is laid out row by row in memory. A sparse one always is."""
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
