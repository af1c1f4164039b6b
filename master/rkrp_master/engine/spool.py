"""Arrays in mapped files, for what does not fit in memory."""

import contextlib
import mmap
import os
import tempfile
import threading
import weakref
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rkrp_codes.errors import LimitError
from rkrp_codes.partition import Array

_PREFIX = "rkrp-spool-"
_LARGEST_SLOT_BYTES = 4 << 20
"""The size of the largest array that shares a file with others. A larger one gets a file of its own."""
_LARGEST_SLAB_BYTES = 64 << 20
"""The size at which shared files stop doubling.

Both sizes trade file descriptors against disk space that goes unused. They are judgements.
"""


@dataclass(eq=False)
class _Slab:
    """One file, cut into equal slots. The arrays in its slots keep it alive, and nothing else does."""

    mapping: mmap.mmap
    free_offsets: list[int]


class Spool:
    """Allocates arrays in mapped files, in `directory` or else the system's temporary one.

    A file is deleted when its array is garbage collected. Each mapping holds a file descriptor, so small
    arrays of like size share a file, which is deleted with the last of them.

    With no `max_bytes` a file has no name, so it disappears even in a crash. A limit stands for a quota, and
    Kubernetes counts only files that it can see. So with a limit the files are named, and are locked for as
    long as they are mapped, which lets `sweep` tell which were left by a crash.

    Attributes:
        used_bytes: The total size of the files that are mapped now.
    """

    def __init__(self, directory: Path | None = None, max_bytes: int | None = None) -> None:
        self._directory, self._max_bytes = directory, max_bytes
        self._lock = threading.RLock()  # the collector may free an array in a thread that holds it
        self._slabs: dict[int, list[weakref.ref[_Slab]]] = {}  # by the size of their slots
        self.used_bytes = 0

    def sweep(self) -> None:
        """Remove the files of masters that have crashed."""
        for path in Path(self._directory or tempfile.gettempdir()).glob(f"{_PREFIX}*"):
            with contextlib.suppress(OSError), path.open("r+b") as file:
                _lock(file.fileno())
                path.unlink()

    def allocate(self, size: int) -> Array:
        """Return `size` bytes, not initialised. It blocks, and raises `LimitError` if there is no room."""
        if size <= _LARGEST_SLOT_BYTES:
            with contextlib.suppress(LimitError):  # there may still be room for just this array
                return self._in_slot(size)
        return np.frombuffer(self._map(size), np.uint8)

    def _in_slot(self, size: int) -> Array:
        """Allocate an array in a shared file. Its slot is a power of two in size, and at least a page."""
        slot = max(1 << (size - 1).bit_length(), mmap.PAGESIZE)
        with self._lock:
            slabs = [slab for ref in self._slabs.get(slot, ()) if (slab := ref())]
            self._slabs[slot] = [weakref.ref(slab) for slab in slabs]
            if slab := next((slab for slab in slabs if slab.free_offsets), None):
                return _take_slot(slab, size)
        slab_bytes = min(slot << len(slabs), _LARGEST_SLAB_BYTES)
        slab = _Slab(self._map(slab_bytes), list(range(0, slab_bytes, slot)))
        with self._lock:
            self._slabs[slot].append(weakref.ref(slab))
            return _take_slot(slab, size)

    def _map(self, size: int) -> mmap.mmap:
        """Create and map a file of `size` bytes, which counts against the limit while the mapping lives."""
        with self._lock:
            if self._max_bytes is not None and size > (free := self._max_bytes - self.used_bytes):
                raise LimitError(
                    f"the master cannot spool {size:,} bytes to disk: {free:,} of {self._max_bytes:,} are "
                    "free (--max-spool-bytes, --memory)"
                )
            self.used_bytes += size
        path = None
        try:
            descriptor, path = tempfile.mkstemp(dir=self._directory, prefix=_PREFIX)
            with os.fdopen(descriptor, "r+b") as file:
                _lock(descriptor)
                if self._max_bytes is None:
                    Path(path).unlink(missing_ok=True)
                # Claim the blocks now: a mapped write that finds the disk full kills the process.
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(descriptor, 0, size)
                else:
                    file.truncate(size)
                mapping = mmap.mmap(descriptor, size)
        except OSError as error:
            self._free(size, path)
            raise LimitError(
                f"the master cannot spool {size:,} bytes to disk: {error.strerror} (--spool, --memory)"
            ) from None
        weakref.finalize(mapping, self._free, size, path)
        return mapping

    def _free(self, size: int, path: str | None) -> None:
        if path:
            Path(path).unlink(missing_ok=True)
        with self._lock:
            self.used_bytes -= size


def _take_slot(slab: _Slab, size: int) -> Array:
    offset = slab.free_offsets.pop()
    array = np.frombuffer(slab.mapping, np.uint8, size, offset)  # every view of it has it as its base
    weakref.finalize(array, lambda: slab.free_offsets.append(offset))
    return array


def _lock(descriptor: int) -> None:
    import fcntl  # imported here, since the engine also runs in clients that lack fcntl and never spool

    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
