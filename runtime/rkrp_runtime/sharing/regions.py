"""Making and mapping regions of shared memory. A mapping lasts for as long as an array refers to it."""

import ctypes
import errno
import functools
import logging
import mmap
import os
import secrets
import sys

import numpy as np
from numpy.typing import NDArray

from rkrp_runtime.logs import log
from rkrp_runtime.sharing import memfd

Bytes = NDArray[np.uint8]

ALIGNMENT_BYTES = 64
_PUNCH_HOLE_AND_KEEP_SIZE = 0x03


@functools.cache
def supported() -> bool:
    """Return whether this system has shared memory, by trying it. If not, the first call logs the reason."""
    try:
        with os.fdopen(memfd.create("rkrp-probe"), "rb", 0) as file:
            memfd.seal_size(file.fileno())
    except (OSError, ImportError) as error:
        if isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM):
            return True  # such a shortage may pass
        level = logging.WARNING if sys.platform == "linux" else logging.INFO
        log("no shared memory", level=level, cause=error)
        return False
    return True


class Region:
    """Memory of a fixed size, which can be passed to a peer. Raises `OSError` if there is no room.

    Attributes:
        id: Cannot be guessed, so it also proves who was told of the region.
    """

    def __init__(self, size: int) -> None:
        self.id = secrets.randbits(63) + 1
        self._file = os.fdopen(memfd.create("rkrp-region"), "r+b", 0)
        # Claim the pages now: a mapped write that finds none kills the process.
        os.posix_fallocate(self._file.fileno(), 0, size)
        memfd.seal_size(self._file.fileno())
        self.bytes: Bytes = np.frombuffer(mmap.mmap(self._file.fileno(), size), np.uint8)

    def descriptor(self, *, writable: bool) -> int:
        """A new one, for a peer."""
        if writable:
            return os.dup(self._file.fileno())
        return os.open(f"/proc/self/fd/{self._file.fileno()}", os.O_RDONLY | os.O_CLOEXEC)

    def close(self, *, wipe: bool) -> None:
        """Let go of it. To `wipe` frees the pages even under an idle or frozen peer, and takes a while."""
        if wipe:  # through ctypes, which unlike `mmap.madvise` lets other threads run
            span = ctypes.c_long(0), ctypes.c_long(len(self.bytes))
            ctypes.CDLL(None).fallocate(self._file.fileno(), _PUNCH_HOLE_AND_KEEP_SIZE, *span)
        self._file.close()


def mapped(descriptor: int, size: int, *, writable: bool) -> Bytes:
    """Map a peer's region. Raises `OSError` unless every byte will stay, for a missing one is SIGBUS."""
    if not memfd.cannot_shrink(descriptor):
        raise OSError("it is not sealed against shrinking")
    if not 0 < size <= (real := os.fstat(descriptor).st_size):
        raise OSError(f"it has {real:,} bytes, not {size:,}")
    access = mmap.ACCESS_WRITE if writable else mmap.ACCESS_READ
    return np.frombuffer(mmap.mmap(descriptor, size, access=access), np.uint8)
