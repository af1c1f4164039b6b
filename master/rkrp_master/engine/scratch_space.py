"""The master's allocator for `rkrp_codes.scratch`, from which the mathematics gets its large working copies.

The sizes here trade memory that jobs could use against trips to the disk. They are judgements.
"""

import threading
import weakref

import numpy as np

from rkrp_codes.partition import Array
from rkrp_master.engine.spool import Spool

_FRACTION_OF_MEMORY = 8
"""Scratch arrays may take the master's memory budget divided by this."""
_SMALL_BYTES = 1 << 20
"""The size of the largest array that may draw on the reserve."""
_RESERVE_BYTES = 4 << 20
"""Extra memory for small arrays, so that stored matrices' copies do not push small jobs' checks to disk."""


class ScratchSpace:
    """Keeps arrays in memory up to an eighth of `memory_bytes` in all, and spools the others to disk.

    All jobs and stored matrices share one, since what a job derives from a stored matrix outlives the job.

    Attributes:
        _free_bytes: The memory that is left, which is negative while the reserve is in use. An array's bytes
            return to it when the array is garbage collected.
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
