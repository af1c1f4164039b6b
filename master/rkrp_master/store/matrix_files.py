"""One matrix as .npy files: a single part if it is dense, and four if it is sparse."""

import hashlib
import io
import os
from pathlib import Path
from typing import Any

import numpy as np

from rkrp_codes.compressed import by_rows
from rkrp_codes.interruption import checkpoint
from rkrp_codes.operands import DType
from rkrp_codes.partition import Array, is_sparse
from rkrp_proto import dtypes, sparse

_CHUNK_BYTES = 1 << 20
"""How much is written or hashed between checks for cancellation."""


def parts(values: Any) -> dict[str, Array]:
    """Return the arrays to save, by the names of their parts."""
    if not is_sparse(values):
        return {"values": values}
    rows = by_rows(values)
    return {"shape": np.array(rows.shape), "indptr": rows.indptr, "indices": rows.indices, "data": rows.data}


def save(path: Path, array: Array) -> str:
    """Write a part durably, and return its SHA-256.

    It does not use `numpy.save`, which would hide the reason for a failure.
    """
    header, description = io.BytesIO(), np.lib.format.header_data_from_array_1_0(array)
    np.lib.format.write_array_header_1_0(header, description)
    entries = np.ascontiguousarray(array.T if description["fortran_order"] else array).reshape(-1).view("u1")
    sha256 = hashlib.sha256(header.getvalue())
    with path.open("wb") as file:
        file.write(header.getvalue())
        for start in range(0, len(entries), _CHUNK_BYTES):
            checkpoint()
            file.write(chunk := entries[start : start + _CHUNK_BYTES].data)
            sha256.update(chunk)
        file.flush()
        os.fsync(file.fileno())
    return sha256.hexdigest()


def digest(path: Path) -> str:
    """Return a file's SHA-256."""
    sha256 = hashlib.sha256()
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK_BYTES):
            checkpoint()
            sha256.update(chunk)
    return sha256.hexdigest()


def mapped(path: Path) -> Array:
    """Map a part's file read-only. Only its header is read now."""
    return np.asarray(np.lib.format.open_memmap(path, "r"))


def outline(arrays: dict[str, Array]) -> tuple[tuple[int, int], DType, int | None]:
    """Return the shape, dtype and nonzeros of the matrix with these parts, without reading its entries."""
    if "indptr" in arrays:
        shape, dtype, nonzeros = arrays["shape"][:3].tolist(), arrays["data"].dtype, len(arrays["data"])
    else:
        shape, dtype, nonzeros = arrays["values"].shape, arrays["values"].dtype, None
    sound = len(shape) == 2 and all(isinstance(length, int) and 0 < length < 2**32 for length in shape)
    if not sound or dtype.name not in dtypes.NAMES:
        raise ValueError("it is not a matrix of numbers")
    return (shape[0], shape[1]), dtype, nonzeros


def load(files: dict[str, Path]) -> Any:
    """Return the matrix whose parts are in these files, with its entries mapped."""
    arrays = {part: mapped(path) for part, path in files.items()}
    shape, _, nonzeros = outline(arrays)
    if nonzeros is None:
        return arrays["values"]
    from scipy.sparse import csr_array

    if cause := sparse.fault(arrays["indptr"], arrays["indices"], shape, nonzeros):
        raise ValueError(cause)
    return csr_array((arrays["data"], arrays["indices"], arrays["indptr"]), shape)
