"""The blocks that a worker keeps: shares, which stay until their master hangs up, and a cache.

Shares are taken out of the memory budget. The cache only fills what is free of it, and yields to any task.
A task's own need includes the cached blocks that it uses, so those are always paid for.
"""

import asyncio
import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rkrp_proto.refusal import Refusal
from rkrp_runtime import defaults
from rkrp_runtime.admission import Admission
from rkrp_worker.blas import Array
from rkrp_worker.panels import Panels

_SHARES_FRACTION = 0.75
"""Of the memory budget. The rest is always there for tasks."""
_MOST_BLOCKS = 4096
"""Of each kind."""
_NOTHING: Array = np.empty(0, np.uint8)


class Block:
    """One block, which can be read while it arrives.

    Attributes:
        data: The bytes of its panels. Empty until it has room, and once it is dropped and has no user.
        runs: Views of those.
        users: The tasks that have their turn and name it, and its upload.
    """

    def __init__(self, panels: Panels, *, evictable: bool) -> None:
        self.panels, self.evictable = panels, evictable
        self.data = _NOTHING
        self.runs: list[Array] = []
        self.received_bytes = self.users = 0
        self._checked: Any = None
        self.dropped = asyncio.Event()
        self._changed = asyncio.Event()

    @property
    def whole(self) -> bool:
        """Whether all of it has come."""
        return self.received_bytes == self.panels.total_bytes

    def allocate(self) -> None:
        """Take its memory."""
        panels, self.data = self.panels, np.empty(self.panels.total_bytes, np.uint8)
        self.runs = [
            run for at in panels.starts for run in panels.runs(at, self.data[panels.bytes_before(at) :])
        ]

    def matrix(self) -> Any:
        """All of it, once it is whole. A sparse one is checked only once."""
        if self.panels.nonzeros is None:
            return self.panels.whole(self.data)
        if self._checked is None:
            self._checked = self.panels.whole(self.data)
        return self._checked

    def grow(self, count: int) -> None:
        """Note that so many more bytes are in place."""
        self.received_bytes += count
        self._wake()

    async def holds(self, size: int) -> None:
        """Wait for its first bytes. Raises `Refusal` if they will never come."""
        while self.received_bytes < size:
            self.check_held()
            await self._changed.wait()

    def check_held(self) -> None:
        """Raises `Refusal` if it has been dropped."""
        if self.dropped.is_set():
            raise Refusal("NOT_FOUND", "the worker has dropped a block")

    def drop(self) -> None:
        """Those who use it may finish. A task that waits for its turn must not hold on to its memory."""
        self.dropped.set()
        self._wake()
        if not self.users:
            self.data, self.runs, self._checked = _NOTHING, [], None

    def _wake(self) -> None:
        self._changed.set()
        self._changed.clear()


class Blocks:
    """By id, the least lately used first."""

    def __init__(self, memory_bytes: int, admission: Admission) -> None:
        self.share_bytes = 0
        self._memory_bytes, self._admission = memory_bytes, admission
        self._blocks: dict[str, Block] = {}
        self._cache: dict[Block, None] = {}
        self._cache_bytes = 0

    @property
    def room_bytes(self) -> int:
        """What the shares leave of the budget. Tasks keep a quarter of it, however far it has shrunk."""
        return self._memory_bytes - min(self.share_bytes, self._most_shared)

    def resize(self, memory_bytes: int) -> None:
        """Change the budget. Idle cached blocks are evicted to fit it, and shares never are."""
        before, self._memory_bytes = self.room_bytes, memory_bytes
        self._admission.resize(self.room_bytes - before)
        self._make_room()

    @contextlib.contextmanager
    def reserve(self, block_id: str, block: Block) -> Iterator[None]:
        """List a block meanwhile. Raises `Refusal` if there is no room for it."""
        if not 0 < len(block_id) <= 128 or block_id in self._blocks:
            raise Refusal("INVALID_ARGUMENT", "a share needs an unused id of 1 to 128 characters")
        size, count = block.panels.total_bytes, len(self._blocks) - len(self._cache)
        if block.evictable:
            room, count = min(self.room_bytes, self._most_cached), len(self._cache)
        else:
            room = max(self._most_shared - self.share_bytes, 0)
        if size > room or count >= _MOST_BLOCKS:
            raise Refusal(
                "RESOURCE_EXHAUSTED",
                f"the share needs {size:,} bytes and the worker has {room:,} left for shares (--memory), "
                f"holding {count} of at most {_MOST_BLOCKS}",
            )
        self._blocks[block_id] = block
        if block.evictable:
            self._cache[block] = None
            self._cache_bytes += size
        else:
            self._set_aside(size)
        try:
            yield
        finally:
            del self._blocks[block_id]
            if block.evictable:
                self._evict(block)
            else:
                self._set_aside(-size)
                block.drop()

    def find(self, block_id: str) -> Block:
        """Raises `Refusal` unless it is here, or on its way."""
        if not (block := self._blocks.get(block_id)) or not block.runs:
            raise Refusal("NOT_FOUND", "the worker does not hold this share")
        return block

    @contextlib.contextmanager
    def using(self, blocks: Sequence[Block]) -> Iterator[None]:
        """For whoever has just got a turn: keep these blocks, and evict others until all fits."""
        for block in blocks:
            block.check_held()
        for block in blocks:
            block.users += 1
            if block in self._cache:
                self._cache[block] = self._cache.pop(block)
        try:
            self._make_room()
            yield
        finally:
            for block in blocks:
                block.users -= 1
                if block.dropped.is_set():
                    block.drop()

    def drop_all(self) -> None:
        """End every call that holds a block."""
        for block in self._blocks.values():
            block.drop()

    @property
    def _most_shared(self) -> int:
        return int(self._memory_bytes * _SHARES_FRACTION)

    @property
    def _most_cached(self) -> int:
        return int(self._memory_bytes * defaults.WORKER_CACHE_FRACTION)

    def _make_room(self) -> None:
        free = self.room_bytes - self._admission.used_bytes
        if self._cache_bytes <= min(free, self._most_cached):
            return
        idle = [block for block in self._cache if block.runs and not block.users]
        excess = max(sum(b.panels.total_bytes for b in idle) - free, self._cache_bytes - self._most_cached)
        for block in idle:
            if excess > 0:
                excess -= block.panels.total_bytes
                self._evict(block)

    def _evict(self, block: Block) -> None:
        if block in self._cache:
            del self._cache[block]
            self._cache_bytes -= block.panels.total_bytes
            block.drop()

    def _set_aside(self, size: int) -> None:
        before = self.room_bytes
        self.share_bytes += size
        self._admission.resize(self.room_bytes - before)
