"""Admission control: a bounded first-come queue for a number of places and a budget of memory."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from rkrp_proto.refusal import Refusal


class Admission:
    """Admits callers in order of arrival, while there is a free place and their bytes fit in the budget.

    Nobody overtakes the first in the queue. A caller that needs more than the whole budget is admitted when
    nobody else is running, so refuse it beforehand if that is wrong.

    Attributes:
        running: How many callers hold a turn. It is never more than the number of places.
        used_bytes: The sum of their needs. It can exceed the budget for a lone caller, or after `resize`.
        _waiting: The queue: each caller's need in bytes, and the future that is resolved to admit it.
        _empty: Set while nobody runs or waits.
    """

    def __init__(self, places: int, budget_bytes: int, queue_length: int) -> None:
        self._places = places
        self._budget_bytes = budget_bytes
        self._queue_length = queue_length
        self._waiting: deque[tuple[int, asyncio.Future[None]]] = deque()
        self._empty = asyncio.Event()
        self._empty.set()
        self.running = 0
        self.used_bytes = 0

    @property
    def queued(self) -> int:
        """The number of callers that wait for a turn."""
        return len(self._waiting)

    @property
    def free_bytes(self) -> int:
        """What would be left of the budget if every waiting caller were admitted. It can be negative."""
        return self._budget_bytes - self.used_bytes - sum(need_bytes for need_bytes, _ in self._waiting)

    async def emptied(self) -> None:
        """Wait until nobody runs or waits."""
        await self._empty.wait()

    def resize(self, change_bytes: int) -> None:
        """Add `change_bytes`, which may be negative, to the budget, and admit the callers that now fit."""
        self._budget_bytes += change_bytes
        self._admit()

    @asynccontextmanager
    async def turn(self, need_bytes: int) -> AsyncIterator[None]:
        """Wait for a place and `need_bytes`, and hold both for the length of the context.

        Raises `Refusal` if the queue is full.
        """
        admitted: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        entry = (need_bytes, admitted)
        self._waiting.append(entry)
        self._empty.clear()
        try:
            self._admit()
            if len(self._waiting) > self._queue_length:
                raise Refusal(
                    "RESOURCE_EXHAUSTED",
                    f"the queue is full, with {self.running} running and {self._queue_length} waiting "
                    "(--max-queue); try again later",
                )
            await asyncio.shield(admitted)
            yield
        finally:
            if admitted.done():
                self.running -= 1
                self.used_bytes -= need_bytes
            else:
                self._waiting.remove(entry)
            self._admit()
            if not self.running:
                self._empty.set()

    def _admit(self) -> None:
        while self._waiting and self.running < self._places:
            need_bytes, admitted = self._waiting[0]
            if self.running and self.used_bytes + need_bytes > self._budget_bytes:
                return
            self._waiting.popleft()
            self.running += 1
            self.used_bytes += need_bytes
            admitted.set_result(None)
