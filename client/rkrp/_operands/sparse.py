"""From any of SciPy's sparse formats to compressed rows or columns, with the indices checked first."""

from typing import Any

import numpy as np

from rkrp_codes.errors import InvalidArgumentError
from rkrp_codes.partition import Array
from rkrp_proto.sparse import fault

MAX_DENSE_BYTES = 16 << 30
"""The most that a sparse matrix may become, for a master that is too old to take it as it is."""
_MAY_REPEAT = ("coo", "csr", "csc", "bsr")


def compressed(name: str, value: Any) -> Any:
    """A `csr_array` or `csc_array`, or for a vector an array. The caller's is never changed."""
    from scipy.sparse import csc_array, csr_array

    if value.dtype == np.float16:
        raise InvalidArgumentError(f"{name} is sparse and float16, which SciPy does not support; use float32")
    try:
        if not (cause := fault_of(value)):
            if value.ndim != 2:
                return _vector(name, value)
            matrix = csc_array(value) if value.format == "csc" else csr_array(value)
            if not (cause := fault_of(matrix)) and value.format in _MAY_REPEAT:
                matrix = _with_repeats_added(value, matrix)
    except InvalidArgumentError:
        raise
    except (ValueError, TypeError, IndexError, AttributeError, OverflowError, MemoryError) as error:
        cause = str(error)
    if cause:
        raise InvalidArgumentError(f"{name} is a sparse matrix that cannot be used: {cause}")
    return matrix


def densified(matrix: Any) -> Array:
    """Raises if that is too large."""
    if (size := matrix.shape[0] * matrix.shape[1] * matrix.dtype.itemsize) > MAX_DENSE_BYTES:
        raise InvalidArgumentError(
            f"a sparse matrix with shape {matrix.shape} would be {size:,} bytes when dense, and the "
            "master is too old to take it as it is: upgrade it"
        )
    return np.asarray(matrix.toarray())


def _with_repeats_added(value: Any, matrix: Any) -> Any:
    """In the order of `toarray`. SciPy's sorting does not keep that, and so rounds otherwise."""
    if value.dtype.kind not in "fc" or (matrix.nnz == value.nnz and matrix.has_canonical_format):
        return matrix
    entries = value.tocoo()
    order = np.lexsort(entries.coords[::-1])
    rows, columns = (indices[order] for indices in entries.coords)
    first = np.append(True, (rows[1:] != rows[:-1]) | (columns[1:] != columns[:-1]))
    sums = np.zeros(np.count_nonzero(first), value.dtype)
    with np.errstate(all="ignore"):
        np.add.at(sums, np.cumsum(first) - 1, entries.data[order])
    return type(matrix)((sums, (rows[first], columns[first])), matrix.shape)


def _vector(name: str, value: Any) -> Array:
    if value.ndim > 2:
        raise InvalidArgumentError(f"{name} is sparse with shape {value.shape}, and a batch must be dense")
    return np.asarray(value.toarray())


def fault_of(value: Any) -> str | None:
    """What is wrong with a sparse matrix's indices, if anything."""
    shape = value.shape if value.ndim > 1 else (1, *value.shape)
    match value.format:
        case "csr" | "csc" | "bsr":
            height, width = value.blocksize if value.format == "bsr" else (1, 1)
            if (
                value.data.ndim != (3 if value.format == "bsr" else 1)
                or shape[0] % height
                or shape[1] % width
            ):
                return "its entries have the wrong shape"
            lines = (shape[0] // height, shape[1] // width)[:: -1 if value.format == "csc" else 1]
            used = slice(0, int(value.indptr[-1]))  # SciPy allows room to spare
            return fault(value.indptr, value.indices[used], lines, len(value.data[used]))
        case "coo":
            for indices, length in zip(value.coords, value.shape, strict=True):
                if cause := fault(np.array([0, len(value.data)]), indices, (1, length), len(value.data)):
                    return cause
        case "dia" if value.data.ndim != 2 or value.offsets.shape != value.data.shape[:1]:
            return "it does not have an offset for each diagonal"
        case "lil" if len(value.rows) != shape[0] or [*map(len, value.rows)] != [*map(len, value.data)]:
            return "it does not have a column for each entry"
    return None
