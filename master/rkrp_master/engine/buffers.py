"""Where a job's large arrays live: in memory while its allowance lasts, and then in mapped files."""

import asyncio
import contextlib
import math

import numpy as np

from rkrp_codes.errors import LimitError
from rkrp_codes.operands import DType
from rkrp_codes.partition import Array
from rkrp_master.engine.slab_cache import SlabCache
from rkrp_master.engine.spool import Spool

_OVERDRAFT_BYTES = 1 << 18
"""How far a job may exceed its allowance and stay in memory.

A small job may get a few more results than it allowed for, which are not worth a trip to the disk. The size
is a judgement.
"""
_LARGEST_SLAB_BYTES = 256 << 20
"""The size at which slabs stop doubling. It is a judgement, which limits the space that can go unused."""
_ALIGNMENT_BYTES = 64
"""Arrays start at multiples of this within a slab. It is a usual cache line, and suits every dtype."""


class Buffers:
    """Allocates one job's large arrays. With an allowance of zero, all of them are on disk.

    Arrays are cut from slabs that double in size. In memory the slabs get huge pages, which are quicker to
    fill, and on disk they keep thousands of results from using up the file descriptors.

    Attributes:
        _left_bytes: What is left of the allowance. Freeing an array does not add to it.
        _given_bytes: The bytes handed out so far, keyed by whether they are on disk.
        _slab_rest: The unused end of the current slab, keyed in the same way.
    """

    def __init__(
        self, allowance_bytes: float, spool: Spool | None = None, slabs: SlabCache | None = None
    ) -> None:
        self._left_bytes = allowance_bytes
        self._overdraft_bytes = _OVERDRAFT_BYTES if allowance_bytes else 0
        self._spool, self._slabs = spool or Spool(), slabs or SlabCache()
        self._given_bytes = {False: 0, True: 0}
        self._slab_rest = dict.fromkeys((False, True), np.empty(0, np.uint8))

    async def allocate(self, size: int) -> tuple[Array, bool]:
        """Return `size` bytes, and whether they are on disk."""
        on_disk = size > self._left_bytes + self._overdraft_bytes
        if len(rest := self._slab_rest[on_disk]) < size:
            slab = min(
                self._given_bytes[on_disk], _LARGEST_SLAB_BYTES, math.inf if on_disk else self._left_bytes
            )
            slab = int(slab) if slab >= (8 if on_disk else 2) * size else size
            rest = (
                await asyncio.to_thread(self._spooled, slab, size) if on_disk else self._slabs.allocate(slab)
            )
        self._left_bytes -= 0 if on_disk else size
        self._given_bytes[on_disk] += size
        self._slab_rest[on_disk] = rest[size + -size % _ALIGNMENT_BYTES :]
        return rest[:size], on_disk

    async def matrix(self, shape: tuple[int, int], dtype: DType) -> Array:
        """Allocate a row-major matrix. Fill it in a thread, since it may be on disk."""
        return (await self.allocate(shape[0] * shape[1] * dtype.itemsize))[0].view(dtype).reshape(shape)

    def _spooled(self, slab: int, size: int) -> Array:
        """Allocate `slab` bytes on disk, or only `size` if the spool has no room for a whole slab."""
        with contextlib.suppress(LimitError):
            return self._spool.allocate(slab)
        return self._spool.allocate(size)
