"""Sparse matrices as bytes, in compressed sparse row (CSR) form.

Three little-endian arrays follow one another: the rows + 1 offsets at which rows start, as int64, then the
entries, then their columns, as uint32.

SciPy's compiled code trusts its indices, and a wrong one lets it read or write anywhere. So `unpack` checks
them before SciPy sees them.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rkrp_proto.refusal import Refusal

Array = NDArray[Any]
_START, _COLUMN = np.dtype("<i8"), np.dtype("<u4")
_INDICES_AT_ONCE = 1 << 20
"""How many indices are converted or compared in one step. A judgement, which keeps temporaries to 8 MiB."""


def size_bytes(rows: int, nonzeros: int, dtype: np.dtype[Any]) -> int:
    """Return the size of a sparse matrix on the wire: its offsets, its entries and its columns."""
    return (rows + 1) * _START.itemsize + nonzeros * (dtype.itemsize + _COLUMN.itemsize)


def parts(starts: Array, entries: Array, columns: Array) -> list[Array]:
    """Return a sparse matrix's arrays as a list of pieces, in the order and the types of the wire."""
    return list(pieces(starts, [entries], columns))


def pieces(starts: Array, entries: Iterable[Array], columns: Array) -> Iterator[Array]:
    """Yield a sparse matrix's arrays in the order and the types of the wire, converting a piece at a time."""
    yield from (piece.astype(_START, copy=False) for piece in _cut(starts))
    yield from (piece.astype(piece.dtype.newbyteorder("<"), copy=False) for piece in entries)
    yield from (
        piece.view(_COLUMN) if piece.dtype == "<i4" else piece.astype(_COLUMN) for piece in _cut(columns)
    )


def fault(starts: Array, columns: Array, shape: tuple[int, ...], nonzeros: int) -> str | None:
    """Return what is wrong with the indices of a CSR matrix, or None if they are safe to use."""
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
    """Check the bytes of a sparse matrix and return a `csr_array`, which uses them in place if it can.

    Raise `Refusal` if its indices are malformed.

    Args:
        copy: Whether to copy the bytes before checking them. It must be set if another process can change
            them.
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
