"""How much of a job's operands has been uploaded."""

import asyncio
import heapq
import itertools
from collections.abc import Sequence

from numpy.lib.array_utils import byte_bounds

from rkrp_codes.partition import Array


class Arrivals:
    """For arrays that are filled in order, each from its first byte. Any other is there already."""

    def __init__(self, arrays: Sequence[Array] = ()) -> None:
        self._bounds = [byte_bounds(array) for array in arrays]
        self._total_bytes, self._filled_bytes = sum(array.nbytes for array in arrays), 0
        self._waiting: list[tuple[int, int, asyncio.Event]] = []
        self._serials = itertools.count()

    @property
    def done(self) -> bool:
        """Whether all has come."""
        return self._filled_bytes == self._total_bytes

    @property
    def awaited(self) -> bool:
        """Whether anything is held up for more."""
        return bool(self._waiting)

    def add(self, count: int) -> None:
        """Note that so many more bytes are in place."""
        self._filled_bytes += count
        while self._waiting and self._waiting[0][0] <= self._filled_bytes:
            heapq.heappop(self._waiting)[2].set()

    def has(self, view: Array) -> bool:
        """Whether all of these entries have come."""
        return self.done or self._needed_bytes(view) <= self._filled_bytes

    async def wait_for(self, view: Array) -> None:
        """Return once they have."""
        if not self.has(view):
            there = asyncio.Event()
            heapq.heappush(self._waiting, (self._needed_bytes(view), next(self._serials), there))
            await there.wait()

    def _needed_bytes(self, view: Array) -> int:
        before, (_, end) = 0, byte_bounds(view)
        for low, high in self._bounds:
            if low < end <= high:
                return before + end - low
            before += high - low
        return 0
