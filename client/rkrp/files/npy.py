"""NumPy's .npy and .npz, and the .npz of `scipy.sparse.save_npz`."""

import io
import math
import os
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from rkrp.files.source import Array, Source, Variable, dimensions, quote


@contextmanager
def _old_headers_allowed() -> Iterator[None]:
    """Silence NumPy's warning about files that were written by Python 2."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*created on Python 2")
        yield


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    major, _ = npy_format.read_magic(stream)
    read = npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
    shape, _, dtype = read(stream)
    return shape, dtype


@_old_headers_allowed()
def read_npy(source: Source, stream: IO[bytes]) -> Array:
    """Read a .npy file, or map it if `source.mmap` is set and it is an uncompressed file on disk."""
    shape, dtype = _header(stream)
    if dtype.hasobject:
        raise source.error("holds pickled Python objects, which could run code and are never read")
    if dtype.kind not in "biufc":
        raise source.error(f"holds values of type {quote(str(dtype))}, not plain numbers")
    on_disk = isinstance(stream, io.BufferedReader)
    present = os.fstat(stream.fileno()).st_size - stream.tell() if on_disk else 0
    size = math.prod(shape) * dtype.itemsize
    # A map allocates nothing, so the limit spares a file that really is as long as it claims.
    if not (source.mmap and source.columns is None and min(shape, default=1) > 0 and size <= present):
        source.check_size(shape, dtype)
    if on_disk and present != size:
        if present < size:
            raise source.error(f"is cut short: its header claims {size:,} bytes, but {present:,} follow")
        source.note(f"skipped {present - size:,} bytes after the first array")
    if on_disk and source.mmap and size:
        return npy_format.open_memmap(source.path, mode="r")
    stream.seek(0)
    array = npy_format.read_array(stream, allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)


@_old_headers_allowed()
def read_npz(source: Source, stream: IO[bytes]) -> Any:
    """Read the chosen array of a .npz file, or the sparse matrix that its arrays make up."""
    with zipfile.ZipFile(stream) as archive:
        members = archive.namelist()

        def read(name: str) -> Array:
            with archive.open(f"{name}.npy") as member:
                return read_npy(source, member)

        headers = {}
        for name in members:
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    headers[name.removesuffix(".npy")] = _header(member)

        if source.name is None and {"format", "shape", "data"} <= headers.keys():
            import scipy.sparse

            for shape, dtype in headers.values():
                source.check_size(shape, dtype)
            source.check_sparse_size(read("shape").tolist(), headers["data"][1])
            stream.seek(0)
            return source.from_sparse(scipy.sparse.load_npz(stream))

        return source.choose(
            {
                name: Variable(dimensions(shape), partial(read, name))
                if dtype.kind in "biufc"
                else Variable("pickled objects" if dtype.hasobject else dtype.name)
                for name, (shape, dtype) in headers.items()
            }
        )
