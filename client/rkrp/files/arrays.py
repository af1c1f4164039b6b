"""Files of named arrays: HDF5, Zarr and safetensors. Each array's size is checked before it is read."""

import io
import json
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from rkrp.files.source import Array, Source, Variable, dimensions, quote

_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")
"""The attributes that ask a reader to rescale or mask the stored values. They are ignored, with a note."""
_DEEPEST_GROUP = 32
"""How many levels of nested Zarr groups are searched for arrays. It is a judgement, meant to be ample."""


def read_hdf5(source: Source, stream: IO[bytes]) -> Array:
    h5py = source.library("h5py", "hdf5", "an HDF5 file")
    variables = {}

    def visit(name: str, node: Any) -> None:  # visititems follows no link to another file.
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            variables[name] = _variable(source, node, partial(read_dataset, source, node))

    with h5py.File(stream, "r") as file:
        file.visititems(visit)
        return _chosen(source, variables)


def read_dataset(source: Source, dataset: Any) -> Array:
    """Read an HDF5 dataset, unless it or a chunk is over the size limit, or its values are in other files."""
    if dataset.external or dataset.is_virtual:
        raise source.error("keeps its values in other files, which are never read")
    for shape in (dataset.shape, dataset.chunks or ()):
        source.check_size(shape, dataset.dtype)
    return np.asarray(dataset[()])


def read_zarr(source: Source, zipped: bool = False) -> Array:
    zarr = source.library("zarr", "zarr", "a Zarr store")

    def read(array: Any) -> Array:
        if "pickle" in json.dumps(array.metadata.to_dict() | {"attributes": {}}, default=repr).lower():
            raise source.error("holds pickled data, which could run code and is never read")
        for shape in (array.shape, array.shards or array.chunks):
            source.check_size(shape, array.dtype)
        if "blosc" in repr(array.compressors[-1:]).lower() and not (zipped or array.shards):
            _check_blosc(source, Path(source.path, array.path))
        return np.asarray(array[...])

    def walk(node: Any) -> Iterator[tuple[str, Variable]]:
        members = node.members(_DEEPEST_GROUP) if isinstance(node, zarr.Group) else [("", node)]
        for name, member in sorted(members, key=lambda pair: pair[0]):
            if isinstance(member, zarr.Array):
                yield name, _variable(source, member, partial(read, member))

    # The store is built here because Zarr, given a bare path, would take some paths for URLs.
    path, stores = Path(source.path), zarr.storage
    store = stores.ZipStore(path, mode="r") if zipped else stores.LocalStore(path, read_only=True)
    with store, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Zarr warns of files that are no part of the store.
        return _chosen(source, dict(walk(zarr.open(store, mode="r"))))


def _check_blosc(source: Source, folder: Path) -> None:
    """Raise if a chunk's file is shorter than its Blosc header claims.

    Blosc trusts the length in the header, and would read past the end of a chunk that is cut short.
    """
    for chunk in folder.rglob("*[0-9]"):
        if chunk.is_file():
            with chunk.open("rb") as file:
                claimed = int.from_bytes(file.read(16)[12:], "little")
            if chunk.stat().st_size < max(claimed, 16):
                raise source.error(f"the chunk {quote(str(chunk.relative_to(source.path)))} is cut short")


def read_safetensors(source: Source, stream: IO[bytes]) -> Array:
    safetensors = source.library("safetensors", "safetensors", "a safetensors file")

    def read(name: str, shape: list[int], kind: str) -> Array:
        bits = int("".join(filter(str.isdigit, kind.partition("_")[0])) or 8)
        if not kind.startswith(("BF", "F4", "F6_", "F8")):
            source.check_size(shape, bool if kind == "BOOL" else f"{kind[0].lower()}{bits // 8}")
            return np.asarray(file.get_tensor(name))
        source.check_size(shape, np.float32)
        if kind != "BF16":
            raise source.error(f"holds {kind} numbers, which mean nothing without their scales")
        source.library("ml_dtypes", "safetensors", "a file of bfloat16 numbers")
        source.note("read bfloat16 as float32, which holds it exactly")
        return np.asarray(file.get_tensor(name), np.float32)

    with ExitStack() as stack:
        path = Path(source.path)
        if not isinstance(stream, io.BufferedReader):  # the library reads only files
            path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "tensors")
            with path.open("wb") as copy:
                copy.writelines(source.pieces(stream))
        file = stack.enter_context(safetensors.safe_open(path, framework="numpy"))
        variables = {}
        for name in file.keys():  # noqa: SIM118
            shape, kind = (part := file.get_slice(name)).get_shape(), part.get_dtype()
            variables[name] = Variable(dimensions(shape), partial(read, name, shape, kind))
        return _chosen(source, variables)


def _variable(source: Source, node: Any, read: Any) -> Variable:
    """Describe an HDF5 dataset or a Zarr array as a `Variable` that calls `read` for its values."""

    def read_plain() -> Any:
        if packing := [name for name in _PACKING if name in node.attrs]:
            source.note(f"read the values as they are stored, and ignored {' and '.join(packing)}")
        return read()

    numeric = node.dtype.kind in "biufc"
    return Variable(dimensions(node.shape), read_plain) if numeric else Variable("not numbers")


def _chosen(source: Source, variables: dict[str, Variable]) -> Array:
    """Read the chosen variable, in native byte order. Slashes around its name are optional."""
    if source.name and source.name not in variables:
        source.name = source.name.strip("/")
    array: Array = source.choose(variables)
    return array.astype(array.dtype.newbyteorder("="), copy=False)
