"""Sparse matrices as bytes: the offsets at which rows start, the entries, and their columns.

SciPy's compiled code trusts its indices, and a wrong one lets it read or write anywhere.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rkrp_proto.refusal import Refusal

Array = NDArray[Any]
_START, _COLUMN = np.dtype("<i8"), np.dtype("<u4")


def size_bytes(rows: int, nonzeros: int, dtype: np.dtype[Any]) -> int:
    """Of all three parts."""
    return (rows + 1) * _START.itemsize + nonzeros * (dtype.itemsize + _COLUMN.itemsize)


def parts(starts: Array, entries: Array, columns: Array) -> list[Array]:
    """In order, and in the types of the wire."""
    columns = columns.view(_COLUMN) if columns.dtype == "<i4" else columns.astype(_COLUMN)
    return [
        starts.astype(_START, copy=False),
        entries.astype(entries.dtype.newbyteorder("<"), copy=False),
        columns,
    ]


def fault(starts: Array, columns: Array, shape: tuple[int, ...], nonzeros: int) -> str | None:
    """What is wrong with the indices of compressed rows, if anything."""
    if any(part.ndim != 1 or part.dtype.kind not in "iu" for part in (starts, columns)):
        return "its indices are not vectors of integers"
    if len(starts) != shape[0] + 1 or starts[0] or not starts[-1] == nonzeros == len(columns):
        return f"its offsets do not run from 0 to its {nonzeros:,} entries"
    if (starts[1:] < starts[:-1]).any():
        return "its offsets decrease"
    if nonzeros and not (columns.min() >= 0 and columns.max() < shape[1]):
        return f"it has an index outside 0 to {shape[1] - 1:,}"
    return None


def unpack(data: Array, shape: tuple[int, int], nonzeros: int, dtype: np.dtype[Any], *, copy: bool) -> Any:
    """A checked `csr_array`. Bytes that another process can change must be copied."""
    from scipy.sparse import csr_array

    middle = (shape[0] + 1) * _START.itemsize
    end = middle + nonzeros * dtype.itemsize
    starts, entries, columns = (
        np.require(part.copy() if copy else part, requirements="A")
        for part in (data[:middle].view(_START), data[middle:end].view(dtype), data[end:].view(_COLUMN))
    )
    if cause := fault(starts, columns, shape, nonzeros):
        raise Refusal("INVALID_ARGUMENT", f"a sparse matrix is malformed: {cause}")
    if max(*shape, nonzeros) < 2**31:
        return csr_array((entries, columns.view("<i4"), starts.astype(np.int32)), shape)
    return csr_array((entries, columns.astype(np.int64), starts), shape)
