"""Reusing the master's large private allocations from one job to the next.

The kernel has to find and clear every page of fresh memory. In a virtual machine that returns its free pages
to the host, that was measured at 0.3 s for the 128 MiB of results in a 4096² product, which was most of the
master's time. So a slab that a job has finished with is kept for a while, and given to the next job.
"""

import asyncio
import contextlib
import mmap
import weakref

import numpy as np

from rkrp_codes.partition import Array

IDLE_SECONDS = 60.0
"""How long an unused slab is kept. It is as long as a segment of shared memory is."""
_SMALLEST_BYTES = 4 << 20
"""Anything smaller is left to malloc, which reuses it by itself."""
_MOST_EXCESS = 1.5
"""How many times its size a request may be given. It is a judgement: the excess is outside every budget."""


class SlabCache:
    """Allocates byte arrays, and keeps up to `most_bytes` of freed ones. Use it on one event loop.

    A slab comes back only when the last view of it is gone, so nothing can still read or write it.

    Attributes:
        _idle: The slabs that are free, oldest first, each with the timer that will drop it.
    """

    def __init__(self, most_bytes: float = 0) -> None:
        self._most_bytes = most_bytes
        self._idle: dict[mmap.mmap, asyncio.TimerHandle] = {}

    def allocate(self, size: int) -> Array:
        """Return an array of `size` bytes, which may hold an earlier job's data."""
        if size < _SMALLEST_BYTES:
            return np.empty(size, np.uint8)
        if fitting := [slab for slab in self._idle if size <= len(slab) <= _MOST_EXCESS * size]:
            self._idle.pop(slab := min(fitting, key=len)).cancel()
        else:
            self._drop_down_to(sum(map(len, self._idle)) - size)  # new memory first replaces idle memory
            if size > self._most_bytes:
                return np.empty(size, np.uint8)
            slab = _new_slab(size)
        array = np.frombuffer(slab, np.uint8, size)  # every view of it has it as its base
        weakref.finalize(array, self._on_free, asyncio.get_running_loop(), slab)
        return array

    def _on_free(self, loop: asyncio.AbstractEventLoop, slab: mmap.mmap) -> None:
        """Take a slab back, in whichever thread dropped its last view."""
        with contextlib.suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(self._keep, slab)

    def _keep(self, slab: mmap.mmap) -> None:
        self._idle[slab] = asyncio.get_running_loop().call_later(IDLE_SECONDS, self._idle.pop, slab)
        self._drop_down_to(self._most_bytes)

    def _drop_down_to(self, idle_bytes: float) -> None:
        while self._idle and sum(map(len, self._idle)) > idle_bytes:
            self._idle.pop(next(iter(self._idle))).cancel()


def _new_slab(size: int) -> mmap.mmap:
    """Map private memory. Raise `MemoryError`, as NumPy would, if the system has none."""
    try:
        slab = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(f"cannot allocate {size:,} bytes: {error.strerror}") from None
    with contextlib.suppress(AttributeError, OSError):  # only Linux has huge pages on request
        slab.madvise(mmap.MADV_HUGEPAGE)
    return slab
