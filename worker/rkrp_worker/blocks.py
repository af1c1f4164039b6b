"""The blocks that a worker keeps: shares, which stay until their master hangs up, and a cache.

Shares are taken out of the memory budget. The cache only fills what is free of it, and yields to any task.
A task's own need includes the cached blocks that it uses, so those are always paid for.
"""

import asyncio
import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from rkrp_proto.refusal import Refusal
from rkrp_runtime.admission import Admission
from rkrp_worker.blas import Array
from rkrp_worker.panels import Panels

_SHARES_FRACTION = 0.75
"""Of the memory budget. The rest is always there for tasks."""
_CACHE_FRACTION = 0.5
_MOST_BLOCKS = 4096
"""Of each kind."""


@dataclass(eq=False)
class Block:
    """One block.

    Attributes:
        runs: Empty until all of it has come, and after it is dropped.
        users: The tasks that have their turn and name it, and its upload.
    """

    panels: Panels
    evictable: bool
    runs: list[Array] = field(default_factory=list)
    users: int = 0
    dropped: asyncio.Event = field(default_factory=asyncio.Event)


class Blocks:
    """By id, the least lately used first."""

    def __init__(self, memory_bytes: int, admission: Admission) -> None:
        self.share_bytes = 0
        self._memory_bytes, self._admission = memory_bytes, admission
        self._blocks: dict[str, Block] = {}
        self._cache: dict[Block, None] = {}
        self._cache_bytes = 0

    @contextlib.contextmanager
    def reserve(self, block_id: str, block: Block) -> Iterator[None]:
        """List a block meanwhile. Raises `Refusal` if there is no room for it."""
        if not 0 < len(block_id) <= 128 or block_id in self._blocks:
            raise Refusal("INVALID_ARGUMENT", "a share needs an unused id of 1 to 128 characters")
        size, count = block.panels.total_bytes, len(self._blocks) - len(self._cache)
        if block.evictable:
            room, count = min(self._memory_bytes - self.share_bytes, self._most_cached), len(self._cache)
        else:
            room = int(self._memory_bytes * _SHARES_FRACTION) - self.share_bytes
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

    def find(self, block_id: str) -> Block:
        """Raises `Refusal` unless all of it is here."""
        if not (block := self._blocks.get(block_id)) or not block.runs:
            raise Refusal("NOT_FOUND", "the worker does not hold this share")
        return block

    @contextlib.contextmanager
    def using(self, blocks: Sequence[Block]) -> Iterator[None]:
        """For whoever has just got a turn: keep these blocks, and evict others until all fits."""
        if any(block.dropped.is_set() for block in blocks):
            raise Refusal("NOT_FOUND", "the worker has dropped a block to make room")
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

    def drop_all(self) -> None:
        """End every Keep call."""
        for block in self._blocks.values():
            block.dropped.set()

    @property
    def _most_cached(self) -> int:
        return int(self._memory_bytes * _CACHE_FRACTION)

    def _make_room(self) -> None:
        free = self._memory_bytes - self.share_bytes - self._admission.used_bytes
        if self._cache_bytes <= min(free, self._most_cached):
            return
        idle = [block for block in self._cache if block.runs and not block.users]
        excess = max(sum(b.panels.total_bytes for b in idle) - free, self._cache_bytes - self._most_cached)
        for block in idle:
            if excess > 0:
                excess -= block.panels.total_bytes
                self._evict(block)
                block.runs = []  # a task that waits for its turn must not hold on to them

    def _evict(self, block: Block) -> None:
        if block in self._cache:
            del self._cache[block]
            self._cache_bytes -= block.panels.total_bytes
            block.dropped.set()

    def _set_aside(self, size: int) -> None:
        self.share_bytes += size
        self._admission.resize(-size)
