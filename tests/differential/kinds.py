"""The containers that users keep a matrix in."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import dask.array
import h5py
import numpy as np
import scipy.sparse
import zarr

HYPERSPARSE_COLUMNS = 2**28


@dataclass(frozen=True)
class Kind:
    make: Callable
    """Takes an array, which it may keep, and a path that is free. Returns the container."""
    weight: float = 1
    reopen: Callable | None = None
    """Takes the container and its path. Returns another handle, which writes to the same storage."""
    writable: bool = False
    """Whether it serves as `out=`."""
    transposes: bool = True
    sparse: bool = False
    slow: bool = False
    """Whether it takes too long to make a large one."""


def _strided(values, _path):
    """Every other entry of a larger array, backwards."""
    view = np.zeros((*values.shape, 2), values.dtype)[(*[slice(None, None, -1)] * values.ndim, ..., 0)]
    view[...] = values
    return view


def _read_only(values, _path):
    values.flags.writeable = False
    return values


def _memmap(values, path):
    with path.open("wb") as file:
        np.save(file, values)
    return np.load(path, mmap_mode="r+")


def _h5py(values, path):
    chunks = _chunks(values) if values.size and values.ndim else None
    return h5py.File(path, "w").create_dataset("x", data=values, chunks=chunks)


def _zarr(values, path):
    array = zarr.open_array(path, mode="w", shape=values.shape, dtype=values.dtype, chunks=_chunks(values))
    array[...] = values
    return array


def _chunks(values):
    return tuple(side // 2 + 1 for side in values.shape)


def _sparse(container, weight, *, slow=False):
    def make(values, _path):
        with warnings.catch_warnings(action="ignore", category=scipy.sparse.SparseEfficiencyWarning):
            return container(values)

    return Kind(make, weight, sparse=True, slow=slow)


def _coo_with_repeats(values):
    """Each entry, in no order, and a zero at the same place."""
    coo = scipy.sparse.coo_array(values)
    data = np.concatenate([coo.data[::-1], np.zeros_like(coo.data)])
    places = tuple(np.concatenate([index[::-1], index]) for index in coo.coords)
    return scipy.sparse.coo_array((data, places), shape=coo.shape)


def hypersparse(values, inner_axis):
    """The matrix with its inner dimension spread out among zeros, which changes no product."""
    coo = scipy.sparse.coo_array(values)
    places, shape = [index.astype(np.int64) for index in coo.coords], list(coo.shape)
    places[inner_axis] *= HYPERSPARSE_COLUMNS // shape[inner_axis]
    shape[inner_axis] = HYPERSPARSE_COLUMNS
    return scipy.sparse.coo_array((coo.data, tuple(places)), shape=tuple(shape))


def _reopen_zarr(_container, path):
    return zarr.open_array(path, mode="r+")


KINDS = {
    "array": Kind(lambda values, _: values, 6, lambda array, _: array[::-1], writable=True),
    "fortran": Kind(lambda values, _: np.array(values, order="F"), 3, writable=True),
    "strided": Kind(_strided, 2, writable=True),
    "big-endian": Kind(lambda values, _: values.astype(values.dtype.newbyteorder(">"))),
    "read-only": Kind(_read_only),
    "memmap": Kind(_memmap, 2, lambda _, path: np.load(path, mmap_mode="r+"), writable=True),
    "h5py": Kind(_h5py, 1, lambda _, path: h5py.File(path, "r+")["x"], writable=True, transposes=False),
    "zarr": Kind(_zarr, 1, _reopen_zarr, writable=True, transposes=False),
    "dask": Kind(lambda values, _: dask.array.from_array(values, _chunks(values))),
    "dask from zarr": Kind(lambda values, path: dask.array.from_zarr(_zarr(values, path)), 1, _reopen_zarr),
    "csr": _sparse(scipy.sparse.csr_array, 5),
    "csc": _sparse(scipy.sparse.csc_array, 2),
    "coo": _sparse(_coo_with_repeats, 1),
    "csr_matrix": _sparse(scipy.sparse.csr_matrix, 0.5),
    "bsr": _sparse(scipy.sparse.bsr_array, 0.5, slow=True),
    "dia": _sparse(scipy.sparse.dia_array, 0.5, slow=True),
    "lil": _sparse(scipy.sparse.lil_array, 0.5, slow=True),
    "dok": _sparse(scipy.sparse.dok_array, 0.5, slow=True),
}
