"""The master's allocator for `rkrp_codes.scratch`."""

import threading
import weakref

import numpy as np

from rkrp_codes.partition import Array
from rkrp_master.engine.spool import Spool

_FRACTION_OF_MEMORY = 8
_SMALL_BYTES = 1 << 20
_RESERVE_BYTES = 4 << 20
"""Only for small arrays, so that stored matrices' copies do not send every small job's checks to the disk."""


class ScratchSpace:
    """Keeps arrays in memory up to an eighth of `memory_bytes` in all, and spools the others.

    All jobs and stored matrices share one, since what a job derives from a stored matrix outlives the job.
    """

    def __init__(self, memory_bytes: int, spool: Spool) -> None:
        self._free_bytes, self._spool = memory_bytes // _FRACTION_OF_MEMORY, spool
        self._lock = threading.RLock()  # the collector may free an array in a thread that holds it

    def allocate(self, size: int) -> Array:
        """Return `size` bytes. It may block, and raises `LimitError` if the spool has no room either."""
        with self._lock:
            if size <= self._free_bytes + (_RESERVE_BYTES if size <= _SMALL_BYTES else 0):
                array = np.empty(size, np.uint8)
                self._free_bytes -= size
                weakref.finalize(array, self._free, size)
                return array
        return self._spool.allocate(size)

    def _free(self, size: int) -> None:
        with self._lock:
            self._free_bytes += size
