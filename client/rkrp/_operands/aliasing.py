"""Whether writing a product to `out` can change an operand.

Addresses tell that for two arrays in memory. But one file can be mapped twice, or opened by two libraries
under two names, and an array can be wrapped in a Dask graph or in any object that has slices. So each side is
traced to the storage behind it, and the answer has three values. A needless "same" costs a copy of the
product, and "unknown" a checksum of the operands. Only a false "separate" does harm, so it needs proof.
"""

import bisect
import contextlib
import gc
import os
import sys
import types
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.lib.array_utils import byte_bounds

from rkrp._operands.lazy import Lazy
from rkrp_codes.partition import Array, is_sparse

Aliasing = Literal["separate", "same", "unknown"]

# These limits are judgements, not measured optima.
_OVERLAP_WORK: Any = 1_000_000
"""The most candidates that `numpy.shares_memory` may try, after which two arrays are taken to overlap. The
exact test is NP-complete, though slices of one array need only a few."""
_MOST_OBJECTS_SEARCHED = 2000
"""The most objects that are visited in the search for the arrays inside one wrapper."""
_SMALL_PRODUCT_BYTES = 4 << 20
"""The size up to which copying a product takes less time than tracing storage to see whether that
is needed."""

_Mappings = list[bytes]
"""The lines of /proc/self/maps, in order of address: start-end, rights, offset, device, inode and name."""


@dataclass(frozen=True)
class _Storage:
    """The place where an array's entries are kept.

    Attributes:
        array: The entries, if they are in memory or mapped into it.
        key: Otherwise, a value that is equal for all handles of one HDF5 dataset or Zarr array.
        inodes: The inodes of the files that hold the entries: empty if there are no such files, and None if
            they cannot be found. Devices are left out, because overlay file systems report different ones for
            a mapping and for its file.
    """

    array: Array | None = None
    key: Hashable = None
    inodes: frozenset[int] | None = None


def between(out: Array | Lazy, operands: Sequence[Any]) -> Aliasing:
    """Return whether `out` shares storage with any of the operands: arrays, sparse matrices or `Lazy`.

    A small `out` is called "same" without proof, unless addresses alone show that it is separate.
    """
    parts = [part for x in operands for part in ((x.data, x.indices, x.indptr) if is_sparse(x) else (x,))]
    if isinstance(out, np.ndarray):
        arrays = [part for part in parts if isinstance(part, np.ndarray)]
        if any(_overlap(out, array) for array in arrays):
            return "same"
        parts = [part for part in parts if isinstance(part, Lazy) or not _addresses_decide(out, part)]
    if not parts:
        return "separate"
    if out.nbytes <= _SMALL_PRODUCT_BYTES:
        return "same"
    mappings = cache(_file_mappings)
    written = list(_storages_of(out, mappings))
    answers = {_compare(w, read) for part in parts for read in _storages_of(part, mappings) for w in written}
    return "same" if "same" in answers else "unknown" if "unknown" in answers else "separate"


def _compare(x: _Storage | None, y: _Storage | None) -> Aliasing:
    """Return whether two storages overlap. None stands for storage that could be anywhere."""
    if x is None or y is None:
        return "unknown"
    if x.array is not None and y.array is not None:
        if _overlap(x.array, y.array):
            return "same"
        if _addresses_decide(x.array, y.array):
            return "separate"
    elif x.key is not None and y.key is not None:
        if x.key == y.key:
            return "same"
        return "unknown" if x.inodes is None or y.inodes is None else "separate"
    if frozenset() in (x.inodes, y.inodes):
        return "separate"
    if x.inodes is None or y.inodes is None:
        return "unknown"
    return "same" if x.inodes & y.inodes else "separate"


def _overlap(x: Array, y: Array) -> bool:
    """Return whether two arrays share an address, or True if that is too hard to decide."""
    try:
        return np.shares_memory(x, y, max_work=_OVERLAP_WORK)
    except (np.exceptions.TooHardError, OverflowError):
        return True


def _addresses_decide(x: Array, y: Array) -> bool:
    """Return whether two arrays can share entries only by sharing addresses, unlike two maps of one file."""
    return _is_private(x) or _is_private(y) or _bases(x)[-1] is _bases(y)[-1]


def _is_private(array: Array) -> bool:
    """Return whether an array's memory was allocated by NumPy or Python, and so maps no file."""
    owner = _bases(array)[-1]
    return owner.flags.owndata if isinstance(owner, np.ndarray) else isinstance(owner, bytes | bytearray)


def _bases(array: Array) -> list[Any]:
    """Return the array and all that it is a view of. The last of them owns the memory."""
    chain: list[Any] = [array]
    while isinstance(view := chain[-1], np.ndarray | memoryview):
        if (base := view.obj if isinstance(view, memoryview) else view.base) is None:
            break
        chain.append(base)
    return chain


def _storages_of(value: Array | Lazy, mappings: Callable[[], _Mappings | None]) -> Iterator[_Storage | None]:
    """Yield each storage that a value may read or write.

    For a wrapper of an unknown kind, yield None, since it could reach anything, then the wrapper's own
    identity, and then the storage of each array that a breadth-first search finds inside it.
    """
    source = value.source if isinstance(value, Lazy) else value
    if storage := _recognised(source, mappings):
        yield storage
        return
    yield None
    yield _Storage(key=id(source))
    queue, seen = [source], {id(source)}
    for holder in queue:
        for held in _referents(holder):
            if len(seen) >= _MOST_OBJECTS_SEARCHED:
                return
            if id(held) not in seen:
                seen.add(id(held))
                if storage := _recognised(held, mappings):
                    yield storage
                else:
                    queue.append(held)


def _referents(holder: object) -> list[object]:
    """Return the objects that `holder` refers to, except through globals, which lead to the whole program."""
    if type(holder) is types.FunctionType:
        return [holder.__closure__, holder.__defaults__]
    is_program = issubclass(type(holder), type | types.ModuleType | types.FrameType)
    return [] if is_program else gc.get_referents(holder)


def _recognised(value: Any, mappings: Callable[[], _Mappings | None]) -> _Storage | None:
    """Return the storage of an array of NumPy, h5py or Zarr, and None for anything else."""
    kind = type(value)  # isinstance would run the code of a proxy that the search happened upon.
    if issubclass(kind, np.ndarray):
        return _Storage(value, inodes=frozenset() if _is_private(value) else _mapped(value, mappings()))
    # A file may have been closed or removed, and libraries raise all kinds of errors for that.
    with contextlib.suppress(Exception):
        if issubclass(kind, getattr(sys.modules.get("h5py"), "Dataset", ())):
            if value.is_virtual or value.external or value.file.driver != "sec2":
                return _Storage(key=value.id)
            return _Storage(key=value.id, inodes=frozenset([os.fstat(value.file.id.get_vfd_handle()).st_ino]))
        if issubclass(kind, getattr(zarr := sys.modules.get("zarr"), "Array", ())) and zarr:
            if root := _local_root(value.store, zarr.storage):
                folder = Path(root, value.path).stat()
                return _Storage(key=(folder.st_dev, folder.st_ino), inodes=frozenset([folder.st_ino]))
            in_memory = type(value.store) is zarr.storage.MemoryStore
            return _Storage(key=str(value.store_path), inodes=frozenset() if in_memory else None)
    return None


def _local_root(store: Any, stores: types.ModuleType) -> Any:
    """Return the folder of a Zarr store on this machine, or None. Dask opens even those through fsspec."""
    if type(store) is stores.LocalStore:
        return store.root
    if type(store) is stores.FsspecStore:
        protocols = getattr(store.fs, "sync_fs", store.fs).protocol
        return store.path if "file" in ([protocols] if isinstance(protocols, str) else protocols) else None
    return None


def _mapped(array: Array, mappings: _Mappings | None) -> frozenset[int] | None:
    """Return the inodes of the files that an array maps, by the kernel's account and by their names."""
    low, high = byte_bounds(array)
    lines = mappings or []
    first = max(bisect.bisect_right(lines, low, key=_start) - 1, 0)
    inodes = {int(line.split()[4]) for line in lines[first : bisect.bisect_left(lines, high, key=_start)]} - {
        0
    }
    for base in _bases(array):
        if isinstance(base, np.memmap) and base.filename:
            with contextlib.suppress(OSError):
                inodes.add(Path(base.filename).stat().st_ino)
    return frozenset(inodes) if inodes or mappings is not None else None


def _start(line: bytes) -> int:
    return int(line.partition(b"-")[0], 16)


def _file_mappings() -> _Mappings | None:
    """Return this process's mappings, or None if the system does not list them."""
    try:
        return Path("/proc/self/maps").read_bytes().split(b"\n")[:-1] or None
    except OSError:
        return None
