"""Writing arrays so that they read back exactly."""

import errno
import gzip
import io
import math
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from rkrp._descriptors import whole_text
from rkrp.files import stores
from rkrp.files.atomic import DeferredErrorFile, StrPath, atomic_path, check_writable, is_stream
from rkrp.files.source import Array, dimensions
from rkrp_codes.errors import InvalidArgumentError
from rkrp_codes.partition import dense, is_sparse

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}
_TEXT_SUFFIXES = (".mtx", *_DELIMITERS)
_MARKET_FIELDS = {"b": "integer", "i": "integer", "u": "integer", "f": "real", "c": "complex"}
_MATLAB_BYTES = 2**31 - 1024
"""The largest array that is saved in a .mat: the format's 2 GiB, less room for the array's header."""
_BATCH_CELLS = 2**16
"""How many numbers are formatted as text at a time.

Larger batches take more memory, and smaller ones more calls. The value is a judgement.
"""


def check_output(path: StrPath, shape: Sequence[int] | None = None, dtype: DTypeLike | None = None) -> None:
    """Raise InvalidArgumentError if `save` could not write an array of this shape and type to `path`."""
    (stores.check_zarr if Path(path).suffix.lower() == ".zarr" else check_writable)(path)
    _check_fit(path, _format(path), shape or (), np.dtype(dtype))


def save(path: StrPath, array: ArrayLike) -> None:
    """Write an array atomically, in the format that the suffix names.

    Every value reads back exactly. In a table or a .mat, a vector becomes a column and a scalar a 1x1 matrix.
    A sparse matrix stays sparse in a .npz, and is made dense elsewhere.
    """
    suffix = _format(path)
    values: Any = array if is_sparse(array) else np.asarray(array)
    _check_fit(path, suffix, values.shape, values.dtype)
    values = values if suffix == ".npz" else dense(values)
    if suffix == ".zarr":
        stores.write_zarr(path, values)
        return
    with atomic_path(path) as temporary:
        if suffix == ".npy":
            with temporary.open("wb") as file:
                # Given a real file, NumPy writes through C's stdio and misses a failure of the last flush.
                np.save(SimpleNamespace(write=file.write), values, allow_pickle=False)
        elif suffix == ".npz":
            import scipy.sparse

            with DeferredErrorFile(temporary, "w") as archive:
                if is_sparse(values):
                    scipy.sparse.save_npz(archive, values)
                else:
                    np.savez(archive, C=values)
        elif suffix in stores.SUFFIXES:
            stores.write_file(temporary, suffix, _matrix(values) if suffix == ".parquet" else values)
        elif suffix == ".mat":
            import scipy.io

            scipy.io.savemat(str(temporary), {"C": _matrix(values)}, appendmat=False)
        else:
            with _open_text(temporary) as stream:
                if suffix == ".mtx":
                    _write_market(stream, _matrix(values))
                else:
                    _write_table(stream, _matrix(values), _DELIMITERS[suffix])


@contextmanager
def mapped_npy(path: StrPath, shape: tuple[int, ...], dtype: DTypeLike) -> Iterator[Array]:
    """Yield an array on disk, of any size, that becomes the .npy file `path` if the `with` block succeeds."""
    with atomic_path(path) as temporary:
        needed, free = math.prod(shape) * np.dtype(dtype).itemsize, shutil.disk_usage(temporary).free
        if needed > free:
            raise OSError(errno.ENOSPC, f"it needs {needed:,} bytes, and its disk has {free:,} free")
        array = np.lib.format.open_memmap(temporary, "w+", dtype, shape)
        # A write through the map to a full disk would end the process with SIGBUS, so the room is taken now.
        if hasattr(os, "posix_fallocate"):
            with temporary.open("rb+") as file:
                try:
                    os.posix_fallocate(file.fileno(), 0, temporary.stat().st_size)
                except OSError as error:
                    if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                        raise
        yield array
        array.flush()


def write_csv(stream: IO[str], array: ArrayLike) -> None:
    """Write an array as CSV, with the fewest digits that read back exactly."""
    values = dense(array)
    _check_fit("CSV output", ".csv", values.shape, values.dtype)
    if isinstance(getattr(stream, "buffer", None), io.FileIO):  # as standard output is under python -u
        stream = whole_text(stream, "CSV output")
    _write_table(stream, _matrix(values), ",")


def _format(path: StrPath) -> str:
    """Return the suffix that names a path's format, without any .gz. A stream defaults to CSV."""
    name = Path(path).name.lower()
    for suffix in (".npy", ".npz", ".mat", *stores.SUFFIXES, *_TEXT_SUFFIXES):
        if name.endswith(suffix) or (suffix in _TEXT_SUFFIXES and name.endswith(f"{suffix}.gz")):
            return suffix
    if is_stream(path):
        return ".csv"
    raise InvalidArgumentError(
        f"{path}: the suffix must be .npy, .npz, .mat, .parquet, .h5, .hdf5, .zarr, .mtx, .csv, .tsv or "
        ".txt; the last four may add .gz"
    )


def _check_fit(path: StrPath, suffix: str, shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    """Raise unless the format can hold an array of this shape and type, and its library is installed."""
    if dtype.kind not in "biufc":
        raise InvalidArgumentError(f"{path}: only numbers can be saved, not {dtype}")
    if suffix != ".npy" and dtype.kind in "fc" and np.finfo(dtype).bits > 64:
        raise InvalidArgumentError(f"{path}: {suffix} cannot hold {dtype} exactly; use .npy")
    if suffix in stores.SUFFIXES:
        stores.library_for(path, suffix)
    if suffix == ".parquet" and (dtype.kind == "c" or tuple(shape[1:]) == (0,)):
        raise InvalidArgumentError(f"{path}: Parquet has no complex numbers, and needs a column; use .npy")
    if suffix in (*_TEXT_SUFFIXES, ".parquet") and len(shape) > 2:
        raise InvalidArgumentError(f"{path}: {suffix} cannot hold a {dimensions(shape)} array; use .npy")
    item_bytes = 8 if dtype == np.float16 else dtype.itemsize  # MATLAB has no float16.
    if suffix == ".mat" and max(math.prod(shape) * item_bytes, *shape, 0) > _MATLAB_BYTES:
        raise InvalidArgumentError(
            f"{path}: .mat holds under 2 GiB, too little for {dimensions(shape)} values of {dtype}; use .npy"
        )


def _matrix(values: Array) -> Array:
    """Reshape a vector to a column and a scalar to 1x1. Any other array is returned as it is."""
    return values.reshape(values.size, 1) if values.ndim < 2 else values


def _open_text(path: Path) -> IO[str]:
    if path.suffix.lower() == ".gz":
        return gzip.open(path, "wt", compresslevel=6, encoding="ascii", newline="")
    return path.open("w", encoding="ascii", newline="")


def _write_table(stream: IO[str], matrix: Array, delimiter: str) -> None:
    if not matrix.size:
        stream.write(f"# empty {dimensions(matrix.shape)} matrix\n")
    _write_rows(stream, matrix, delimiter)


def _write_market(stream: IO[str], matrix: Array) -> None:
    """Write a matrix in Matrix Market's array format, which lists the entries column by column."""
    field = _MARKET_FIELDS[matrix.dtype.kind]
    if matrix.dtype.kind == "u" and matrix.max(initial=0) >= 2**63:
        field = "unsigned-integer"
    stream.write(f"%%MatrixMarket matrix array {field} general\n{matrix.shape[0]} {matrix.shape[1]}\n")
    for start in range(0, matrix.size, _BATCH_CELLS):
        values = matrix.T.flat[start : start + _BATCH_CELLS]
        parts = [values.real, values.imag] if field == "complex" else [values]
        _write_rows(stream, np.column_stack(parts), " ")


def _write_rows(stream: IO[str], matrix: Array, delimiter: str) -> None:
    if not matrix.size:
        return
    # repr gives the fewest digits that are exact, and keeps the point that tells 1.0 from 1.
    spell = {"b": "{:d}".format, "c": "{0.real!r}{0.imag:+}j".format}.get(matrix.dtype.kind, repr)
    step = max(_BATCH_CELLS // matrix.shape[1], 1)
    for start in range(0, len(matrix), step):
        rows = matrix[start : start + step].tolist()
        stream.write("".join(delimiter.join(map(spell, row)) + "\n" for row in rows))
