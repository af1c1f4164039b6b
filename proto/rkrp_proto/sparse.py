"""Sparse matrices as bytes: the offsets at which rows start, the entries, and their columns.

SciPy's compiled code trusts its indices, and a wrong one lets it read or write anywhere.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rkrp_proto.refusal import Refusal

Array = NDArray[Any]
_START, _COLUMN = np.dtype("<i8"), np.dtype("<u4")
_INDICES_AT_ONCE = 1 << 20


def size_bytes(rows: int, nonzeros: int, dtype: np.dtype[Any]) -> int:
    """Of all three parts."""
    return (rows + 1) * _START.itemsize + nonzeros * (dtype.itemsize + _COLUMN.itemsize)


def parts(starts: Array, entries: Array, columns: Array) -> list[Array]:
    """In order, and in the types of the wire."""
    return list(pieces(starts, [entries], columns))


def pieces(starts: Array, entries: Iterable[Array], columns: Array) -> Iterator[Array]:
    """Yield the same bytes for entries that come in pieces, converting only a piece at a time."""
    yield from (piece.astype(_START, copy=False) for piece in _cut(starts))
    yield from (piece.astype(piece.dtype.newbyteorder("<"), copy=False) for piece in entries)
    yield from (
        piece.view(_COLUMN) if piece.dtype == "<i4" else piece.astype(_COLUMN) for piece in _cut(columns)
    )


def fault(starts: Array, columns: Array, shape: tuple[int, ...], nonzeros: int) -> str | None:
    """What is wrong with the indices of compressed rows, if anything."""
    if any(part.ndim != 1 or part.dtype.kind not in "iu" for part in (starts, columns)):
        return "its indices are not vectors of integers"
    if len(starts) != shape[0] + 1 or starts[0] or not starts[-1] == nonzeros == len(columns):
        return f"its offsets do not run from 0 to its {nonzeros:,} entries"
    if any(
        (later < earlier).any() for earlier, later in zip(_cut(starts[:-1]), _cut(starts[1:]), strict=True)
    ):
        return "its offsets decrease"
    if nonzeros and not (columns.min() >= 0 and columns.max() < shape[1]):
        return f"it has an index outside 0 to {shape[1] - 1:,}"
    return None


def unpack(
    data: Array,
    shape: tuple[int, int],
    nonzeros: int,
    dtype: np.dtype[Any],
    *,
    copy: bool,
    empty: Callable[[int, np.dtype[Any]], Array] = np.empty,
) -> Any:
    """Return a checked `csr_array`, which uses the bytes where they lie if it can.

    Args:
        copy: Must be set if another process can change the bytes.
        empty: Allocates a vector for each part that has to be copied.
    """
    from scipy.sparse import csr_array

    def usable(part: Array, dtype: np.dtype[Any], *, copy: bool = False) -> Array:
        if copy or part.dtype != dtype or not part.flags.aligned:
            target = empty(len(part), dtype)
            target[:], part = part, target
        # SciPy copies an array that is a view of a much larger one. `frombuffer` hides the larger one.
        return np.frombuffer(part.data, dtype)

    middle = (shape[0] + 1) * _START.itemsize
    end = middle + nonzeros * dtype.itemsize
    starts, entries, columns = (
        usable(part, part.dtype, copy=copy)
        for part in (data[:middle].view(_START), data[middle:end].view(dtype), data[end:].view(_COLUMN))
    )
    if cause := fault(starts, columns, shape, nonzeros):
        raise Refusal("INVALID_ARGUMENT", f"a sparse matrix is malformed: {cause}")
    index = np.dtype("<i4" if max(*shape, nonzeros) < 2**31 else "<i8")
    columns = columns.view(index) if index.itemsize == _COLUMN.itemsize else columns
    return csr_array((entries, usable(columns, index), usable(starts, index)), shape)


def _cut(indices: Array) -> Iterator[Array]:
    return (indices[at : at + _INDICES_AT_ONCE] for at in range(0, len(indices), _INDICES_AT_ONCE))
