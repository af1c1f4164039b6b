"""Where a job's large arrays live: in memory while its allowance lasts, and then in mapped files."""

import asyncio
import contextlib
import math

import numpy as np

from rkrp_codes.errors import LimitError
from rkrp_codes.operands import DType
from rkrp_codes.partition import Array
from rkrp_master.engine.spool import Spool

_OVERDRAFT_BYTES = 1 << 18
"""A small job may get a few more results than it allowed for, which are not worth a trip to the disk."""
_LARGEST_SLAB_BYTES = 256 << 20
_ALIGNMENT_BYTES = 64


class Buffers:
    """Hands out byte arrays. With an allowance of zero, all of them are on disk.

    Arrays are cut from slabs that double in size. In memory those get huge pages, which are quicker to fill,
    and on disk they keep thousands of results from using up the descriptors.
    """

    def __init__(self, allowance_bytes: float, spool: Spool | None = None) -> None:
        self._left_bytes = allowance_bytes
        self._overdraft_bytes = _OVERDRAFT_BYTES if allowance_bytes else 0
        self._spool = spool or Spool()
        self._given_bytes = {False: 0, True: 0}
        self._spare = dict.fromkeys((False, True), np.empty(0, np.uint8))

    async def allocate(self, size: int) -> tuple[Array, bool]:
        """Return `size` bytes, and whether they are on disk."""
        on_disk = size > self._left_bytes + self._overdraft_bytes
        if len(spare := self._spare[on_disk]) < size:
            slab = min(
                self._given_bytes[on_disk], _LARGEST_SLAB_BYTES, math.inf if on_disk else self._left_bytes
            )
            slab = int(slab) if slab >= (8 if on_disk else 2) * size else size
            spare = (
                await asyncio.to_thread(self._spooled, slab, size) if on_disk else np.empty(slab, np.uint8)
            )
        self._left_bytes -= 0 if on_disk else size
        self._given_bytes[on_disk] += size
        self._spare[on_disk] = spare[size + -size % _ALIGNMENT_BYTES :]
        return spare[:size], on_disk

    async def matrix(self, shape: tuple[int, int], dtype: DType) -> Array:
        """A row-major one. Fill it in a thread, for it may be on disk."""
        return (await self.allocate(shape[0] * shape[1] * dtype.itemsize))[0].view(dtype).reshape(shape)

    def _spooled(self, slab: int, size: int) -> Array:
        with contextlib.suppress(LimitError):
            return self._spool.allocate(slab)
        return self._spool.allocate(size)
