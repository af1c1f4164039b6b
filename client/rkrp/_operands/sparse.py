"""Converting any of SciPy's sparse formats to compressed rows or columns, with the indices checked first."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from rkrp._operands.lazy import check_dtype
from rkrp_codes.errors import InvalidArgumentError
from rkrp_codes.hypersparse import is_hypersparse
from rkrp_codes.partition import Array, is_sparse
from rkrp_proto.sparse import fault

MAX_DENSE_BYTES = 16 << 30
"""The largest dense copy that is made of a sparse matrix, for a master that is too old to take it as it is.
The value is a judgement, meant to give an error before memory runs out."""
_MAY_REPEAT = ("coo", "csr", "csc", "bsr")
"""The formats that can list one position several times."""


def is_scipy(value: Any) -> bool:
    """Return whether a value is one of SciPy's sparse matrices, and not another library's."""
    return bool(is_sparse(value) and (scipy := sys.modules.get("scipy.sparse")) and scipy.issparse(value))


def compressed(name: str, value: Any) -> Any:
    """Return a sparse matrix as a checked `csr_array` or `csc_array`, or a sparse vector as a dense array.

    The caller's object is never changed.
    """
    from scipy.sparse import csc_array, csr_array

    with _checking(name, value):
        if value.ndim != 2:
            return _vector(name, value)
        matrix = csc_array(value) if _is_better_by_columns(value) else csr_array(value)
        if cause := fault_of(matrix):
            raise ValueError(cause)
        return _with_repeats_added(value, matrix) if value.format in _MAY_REPEAT else matrix


def compacted(a: Any, b: Any) -> tuple[Any, Any]:
    """Return operands with the same product, dropping a hypersparse pair's unused inner indices.

    A pair is hypersparse if its inner dimension dwarfs its nonzeros and its other dimensions. The master
    would drop those indices too, but they may be too many to compress or send, and the master may be old.
    """
    if not all(is_scipy(x) and x.ndim <= 2 for x in (a, b)) or a.shape[-1] != b.shape[0]:
        return a, b
    nonzeros, outer = _count(a) + _count(b), sum(a.shape[:-1] + b.shape[1:])
    if not is_hypersparse(b.shape[0], nonzeros, outer):
        return a, b
    with _checking("a", a):
        left = a.tocoo()
    with _checking("b", b):
        right = b.tocoo().T
    used, places = np.unique(np.concatenate([left.coords[-1], right.coords[-1]]), return_inverse=True)
    left, right = (
        _with_columns(x, columns, max(len(used), 1))
        for x, columns in ((left, places[: left.nnz]), (right, places[left.nnz :]))
    )
    if _are_identical(left, right):  # then `h @ h.T` is still sent once, and only half of it is computed
        left = right = compressed("a", left)
    return left, right.T


def densified(matrix: Any) -> Array:
    """Return a sparse matrix as a dense array, or raise if that would exceed `MAX_DENSE_BYTES`."""
    if (size := matrix.shape[0] * matrix.shape[1] * matrix.dtype.itemsize) > MAX_DENSE_BYTES:
        raise InvalidArgumentError(
            f"a sparse matrix with shape {matrix.shape} would be {size:,} bytes when dense, and the "
            "master is too old to take it as it is: upgrade it"
        )
    return np.asarray(matrix.toarray())


@contextlib.contextmanager
def _checking(name: str, value: Any) -> Iterator[None]:
    """Check a matrix's dtype and indices, and blame the matrix for SciPy's errors in the context."""
    check_dtype(name, value.dtype)
    if value.dtype == np.float16:
        raise InvalidArgumentError(f"{name} is sparse and float16, which SciPy does not support; use float32")
    try:
        if cause := fault_of(value):
            raise ValueError(cause)
        yield
    except InvalidArgumentError:
        raise
    except (ValueError, TypeError, IndexError, AttributeError, OverflowError, MemoryError) as error:
        raise InvalidArgumentError(f"{name} is a sparse matrix that cannot be used: {error}") from None


def _count(value: Any) -> int:
    """Return about how many entries a matrix stores. This is safe before the matrix has been checked."""
    if value.format in ("lil", "dok"):
        return int(value.nnz)
    return int(np.size(value.data))


def _is_better_by_columns(value: Any) -> bool:
    """Return whether to compress a matrix by columns rather than by rows.

    Compressing takes an offset for each row or column, so a hypersparse dimension is never the one
    compressed. Otherwise a CSC matrix stays by columns, and any other goes by rows.
    """
    rows, columns = value.shape
    if value.format == "csc":
        return not is_hypersparse(columns, value.nnz, rows)
    return is_hypersparse(rows, value.nnz, columns)


def _with_columns(entries: Any, columns: Array, width: int) -> Any:
    """Return a COO matrix or vector with its last coordinate replaced by `columns`, of size `width`."""
    return type(entries)((entries.data, (*entries.coords[:-1], columns)), (*entries.shape[:-1], width))


def _are_identical(a: Any, b: Any) -> bool:
    """Return whether two COO matrices list the same entries in the same order."""
    if (a.shape, a.dtype) != (b.shape, b.dtype):
        return False
    return all(map(np.array_equal, a.coords, b.coords)) and a.data.tobytes() == b.data.tobytes()


def _with_repeats_added(value: Any, matrix: Any) -> Any:
    """Return `matrix`, the compressed form of `value`, with the entries at each repeated position added up.

    They are added in the order that `value.toarray()` uses. SciPy's sorting does not keep that order, and so
    rounds differently.
    """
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
    """Return what is wrong with a sparse matrix's indices, or None if nothing is."""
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
