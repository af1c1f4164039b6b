"""MATLAB v7.3 files: HDF5, with each array transposed and its class in an attribute."""

import re
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np

from rkrp.files.matlab import SUITESPARSE_MATRIX
from rkrp.files.source import Array, Source, Variable, dimensions

_NUMERIC_CLASS = re.compile(r"double|single|logical|u?int(8|16|32|64)")


def read(source: Source, stream: IO[bytes]) -> Array:
    try:
        import h5py
    except ImportError:
        raise source.error(
            "is a MATLAB v7.3 file, which needs h5py: pip install 'rkrp[hdf5]', or save it with save -v7"
        ) from None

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
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
    if node.attrs.get("MATLAB_empty"):  # An empty array holds its own shape.
        return tuple(node[:32].ravel().tolist())
    return tuple(reversed(node.shape))


def _array(source: Source, node: Any, dtype: np.dtype[Any]) -> Array:
    shape = _shape(node)
    source.check_size(shape, dtype)
    if "MATLAB_sparse" not in node.attrs:
        return np.zeros(shape, dtype) if 0 in shape else _values(source, node, dtype).T
    if "data" not in node:
        return np.zeros(shape, dtype)

    import scipy.sparse

    rows, starts = (_values(source, node[name], np.dtype(np.int64)) for name in ("ir", "jc"))
    values = _values(source, node["data"], dtype)
    return source.densify(scipy.sparse.csc_array((values, rows, starts), (shape[0], shape[1])))


def _values(source: Source, dataset: Any, dtype: np.dtype[Any]) -> Array:
    if dataset.external or dataset.is_virtual:
        raise source.error("keeps its values in other files, which MATLAB never does")
    source.check_size(dataset.shape, dataset.dtype)
    stored = np.asarray(dataset[()])
    if stored.dtype.names is None:
        return stored.astype(dtype, copy=False)
    values: Array = stored["real"].astype(np.promote_types(dtype, np.complex64))
    values.imag = stored["imag"]
    return values
