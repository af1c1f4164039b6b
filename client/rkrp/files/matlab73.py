"""MATLAB v7.3 files: HDF5, with each array transposed and its class in an attribute."""

import re
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np

from rkrp.files.arrays import read_dataset
from rkrp.files.matlab import SUITESPARSE_MATRIX
from rkrp.files.source import Array, Source, Variable, dimensions

_NUMERIC_CLASS = re.compile(r"double|single|logical|u?int(8|16|32|64)")


def read(source: Source, stream: IO[bytes]) -> Any:
    h5py = source.library("h5py", "hdf5", "a MATLAB v7.3 file")

    def walk(group: Any, prefix: str) -> Iterator[tuple[str, Variable]]:
        for name in group:
            # Names such as #refs# are MATLAB's bookkeeping, and a link could lead to another file.
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue
            node = group[name]
            kind = np.asarray(node.attrs.get("MATLAB_class", "")).astype(str).item()
            if kind == "struct" and isinstance(node, h5py.Group):
                yield from walk(node, f"{prefix}{name}.")
            elif _NUMERIC_CLASS.fullmatch(kind):
                dtype = np.dtype(bool if kind == "logical" else kind)
                yield prefix + name, Variable(dimensions(_shape(node)), partial(_array, source, node, dtype))
            else:
                yield prefix + name, Variable({"char": "text", "cell": "cell array"}.get(kind, "object"))

    with h5py.File(stream, "r") as file:
        return source.choose(dict(walk(file, "")), SUITESPARSE_MATRIX)


def _shape(node: Any) -> tuple[int, ...]:
    """Return an array's shape as MATLAB sees it."""
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
    if node.attrs.get("MATLAB_empty"):  # An empty array holds its own shape.
        return tuple(node[:32].ravel().tolist())
    return tuple(reversed(node.shape))


def _array(source: Source, node: Any, dtype: np.dtype[Any]) -> Any:
    """Read a dense or sparse array. A sparse one is a group that holds compressed columns."""
    shape = _shape(node)
    if "MATLAB_sparse" not in node.attrs:
        source.check_size(shape, dtype)
        return np.zeros(shape, dtype) if 0 in shape else _values(source, node, dtype).T

    import scipy.sparse

    source.check_sparse_size(shape, dtype)
    if "data" not in node:
        return source.from_sparse(scipy.sparse.csc_array((shape[0], shape[1]), dtype=dtype))
    rows, starts = (_values(source, node[name], np.dtype(np.int64)) for name in ("ir", "jc"))
    values = _values(source, node["data"], dtype)
    return source.from_sparse(scipy.sparse.csc_array((values, rows, starts), (shape[0], shape[1])))


def _values(source: Source, dataset: Any, dtype: np.dtype[Any]) -> Array:
    """Read a dataset as `dtype`, or as complex numbers if it holds pairs of real and imaginary parts."""
    stored = read_dataset(source, dataset)
    if stored.dtype.names is None:
        return stored.astype(dtype, copy=False)
    values: Array = stored["real"].astype(np.promote_types(dtype, np.complex64))
    values.imag = stored["imag"]
    return values
