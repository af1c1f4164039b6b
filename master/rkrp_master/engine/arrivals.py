"""How much of a job's operands has been uploaded."""

import asyncio
import heapq
import itertools
import time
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
        self._began = self._last_added = time.monotonic()

    @property
    def done(self) -> bool:
        """Whether all has come."""
        return self._filled_bytes == self._total_bytes

    @property
    def seconds(self) -> float:
        """How long the upload has taken so far."""
        return (self._last_added if self.done else time.monotonic()) - self._began

    def add(self, count: int) -> None:
        """Note that so many more bytes are in place."""
        self._filled_bytes, self._last_added = self._filled_bytes + count, time.monotonic()
        while self._waiting and self._waiting[0][0] <= self._filled_bytes:
            heapq.heappop(self._waiting)[2].set()

    def has(self, view: Array) -> bool:
        """Whether all of these entries have come."""
        return self.done or self._needed_bytes(view) <= self._filled_bytes

    async def wait_for(self, *views: Array) -> None:
        """Return once all the entries of any one of these views have come."""
        if not any(map(self.has, views)):
            needed_bytes, there = min(map(self._needed_bytes, views)), asyncio.Event()
            heapq.heappush(self._waiting, (needed_bytes, next(self._serials), there))
            await there.wait()

    def _needed_bytes(self, view: Array) -> int:
        before, (_, end) = 0, byte_bounds(view)
        for low, high in self._bounds:
            if low < end <= high:
                return before + end - low
            before += high - low
        return 0
