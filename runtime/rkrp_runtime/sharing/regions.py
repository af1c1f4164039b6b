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
"""The alignment of each matrix that a client places in a region. It is the usual size of a cache line."""
_PUNCH_HOLE_AND_KEEP_SIZE = 0x03
"""Linux's FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE."""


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
    """Shared memory of a fixed size, which can be passed to a peer.

    Making one raises `OSError` if the system has no room for it.

    Attributes:
        id: A random, nonzero id. It cannot be guessed, so a peer that knows it must have been told of the
            region.
        bytes: This process's writable mapping of the region.
    """

    def __init__(self, size: int) -> None:
        self.id = secrets.randbits(63) + 1
        self._file = os.fdopen(memfd.create("rkrp-region"), "r+b", 0)
        # Claim the pages now: a mapped write that finds none kills the process.
        os.posix_fallocate(self._file.fileno(), 0, size)
        memfd.seal_size(self._file.fileno())
        self.bytes: Bytes = np.frombuffer(mmap.mmap(self._file.fileno(), size), np.uint8)

    def descriptor(self, *, writable: bool) -> int:
        """Return a new file descriptor of the region, to send to a peer. The caller must close it."""
        if writable:
            return os.dup(self._file.fileno())
        return os.open(f"/proc/self/fd/{self._file.fileno()}", os.O_RDONLY | os.O_CLOEXEC)

    def close(self, *, wipe: bool) -> None:
        """Close the region's file. Its pages are freed once nobody maps it.

        With `wipe` they are freed now, even if an idle or frozen peer still maps them. That takes a while.
        """
        if wipe:  # through ctypes, which unlike `mmap.madvise` lets other threads run
            span = ctypes.c_long(0), ctypes.c_long(len(self.bytes))
            ctypes.CDLL(None).fallocate(self._file.fileno(), _PUNCH_HOLE_AND_KEEP_SIZE, *span)
        self._file.close()


def mapped(descriptor: int, size: int, *, writable: bool) -> Bytes:
    """Map `size` bytes of a region that a peer has sent.

    Raises `OSError` unless the file is that long and cannot shrink, since touching a missing page is SIGBUS.
    """
    if not memfd.cannot_shrink(descriptor):
        raise OSError("it is not sealed against shrinking")
    if not 0 < size <= (real := os.fstat(descriptor).st_size):
        raise OSError(f"it has {real:,} bytes, not {size:,}")
    access = mmap.ACCESS_WRITE if writable else mmap.ACCESS_READ
    return np.frombuffer(mmap.mmap(descriptor, size, access=access), np.uint8)
