"""Tracking how much of a job's operands has been uploaded, so that blocks can be sent on as they arrive.

The arrays are filled one after another, each from its first byte, so one count of bytes describes the whole
upload. A view of an array has arrived once that count has passed the view's last byte.
"""

import asyncio
import heapq
import itertools
import time
from collections.abc import Sequence

from numpy.lib.array_utils import byte_bounds

from rkrp_codes.partition import Array


class Arrivals:
    """The progress of an upload into these arrays. A view of any other array counts as having arrived.

    Attributes:
        _bounds: The range of memory addresses of each array, in the order of the upload.
        _waiting: A heap of waiters: the count of bytes that each needs, a tie-breaker, and the event to set.
    """

    def __init__(self, arrays: Sequence[Array] = ()) -> None:
        self._bounds = [byte_bounds(array) for array in arrays]
        self._total_bytes, self._filled_bytes = sum(array.nbytes for array in arrays), 0
        self._waiting: list[tuple[int, int, asyncio.Event]] = []
        self._serials = itertools.count()
        self._began = self._last_added = time.monotonic()

    @property
    def done(self) -> bool:
        """Whether the whole upload has arrived."""
        return self._filled_bytes == self._total_bytes

    @property
    def seconds(self) -> float:
        """How long the upload has taken so far."""
        return (self._last_added if self.done else time.monotonic()) - self._began

    def add(self, count: int) -> None:
        """Note that `count` more bytes are in place, and wake whoever was waiting for them."""
        self._filled_bytes, self._last_added = self._filled_bytes + count, time.monotonic()
        while self._waiting and self._waiting[0][0] <= self._filled_bytes:
            heapq.heappop(self._waiting)[2].set()

    def has(self, view: Array) -> bool:
        """Return whether all the entries of a view have arrived."""
        return self.done or self._needed_bytes(view) <= self._filled_bytes

    async def wait_for(self, *views: Array) -> None:
        """Return once all the entries of any one of these views have come."""
        if not any(map(self.has, views)):
            needed_bytes, there = min(map(self._needed_bytes, views)), asyncio.Event()
            heapq.heappush(self._waiting, (needed_bytes, next(self._serials), there))
            await there.wait()

    def _needed_bytes(self, view: Array) -> int:
        """Return how many bytes of the upload must have arrived for a view to be complete."""
        before, (_, end) = 0, byte_bounds(view)
        for low, high in self._bounds:
            if low < end <= high:
                return before + end - low
            before += high - low
        return 0
