"""Writing Parquet, HDF5 and Zarr, each with its own library."""

import secrets
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from rkrp.files.atomic import DeferredErrorFile, StrPath, explained
from rkrp.files.source import Array, library
from rkrp_codes.errors import InvalidArgumentError

_LIBRARIES = {
    ".parquet": ("pyarrow.parquet", "parquet"),
    ".h5": ("h5py", "hdf5"),
    ".hdf5": ("h5py", "hdf5"),
    ".zarr": ("zarr", "zarr"),
}
"""For each suffix, the module that writes the format and the extra of rkrp that installs it."""
SUFFIXES = tuple(_LIBRARIES)


def library_for(path: StrPath, suffix: str) -> Any:
    """Import the library that writes a format, or raise an error that gives the command to install it."""
    return library(*_LIBRARIES[suffix], f"{path}: {suffix}")


def write_file(temporary: Path, suffix: str, values: Array) -> None:
    """Write a Parquet or HDF5 file. Parquet's columns are named 0, 1, 2 and so on, and HDF5's dataset C."""
    writer, values = library_for(temporary, suffix), values.astype(values.dtype.newbyteorder("="), copy=False)
    if suffix == ".parquet":
        columns = {str(number): np.ascontiguousarray(column) for number, column in enumerate(values.T)}
        # The file is opened here, not by Arrow, so that a full disk is reported as the system reports it.
        with temporary.open("wb") as file:
            writer.write_table(library("pyarrow", "parquet", suffix).table(columns), file)
    else:
        with DeferredErrorFile(temporary, "w+") as raw, writer.File(raw, "w") as store:
            store["C"] = values


def check_zarr(path: StrPath) -> Path:
    """Raise unless a Zarr folder can be made at `path`, and return the path with its links resolved.

    Whatever is there already must be a single Zarr array, since it will be replaced.
    """
    target = Path(path).resolve()
    mark = target / "zarr.json"
    with explained(path):
        tempfile.TemporaryFile(dir=target.parent).close()
        one_array = (target / ".zarray").exists() or (mark.exists() and b'"chunk_grid"' in mark.read_bytes())
        if target.exists() and (not one_array or any(target.glob("*/zarr.json"))):
            raise InvalidArgumentError(f"{path}: is there already, and is not one Zarr array to replace")
    return target


def write_zarr(path: StrPath, values: Array) -> None:
    """Write a Zarr array in a temporary folder, and then move that to `path`.

    A folder cannot be replaced in one step, so the earlier one is moved aside, and moved back on failure.
    """
    zarr, target = library_for(path, ".zarr"), check_zarr(path)
    fresh, earlier = (target.with_name(f".rkrp-{secrets.token_hex(8)}.zarr") for _ in range(2))
    with explained(path):
        try:
            store, config = zarr.storage.LocalStore(fresh), {"write_empty_chunks": True}
            array = zarr.create_array(store, shape=values.shape, dtype=values.dtype, config=config)
            # One chunk at a time: given them all, Zarr goes on writing the others after one has failed.
            for chunk in np.ndindex(array.cdata_shape if values.ndim else ()):
                part = tuple(slice(at * n, (at + 1) * n) for at, n in zip(chunk, array.chunks, strict=True))
                array[part] = values[part]
            if target.exists():
                target.rename(earlier)
            fresh.rename(target)
        finally:
            if earlier.exists() and not target.exists():
                earlier.rename(target)
            for leftover in (fresh, earlier):
                shutil.rmtree(leftover, ignore_errors=True)
