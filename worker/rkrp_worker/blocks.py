"""The blocks that a worker keeps: shares, which stay until their master hangs up, and a cache.

A share is a block of a stored matrix, and its size is taken out of the memory budget. The cache holds blocks
of running jobs. It fills only the part of the budget that is free, and idle blocks are evicted, least
recently used first, when a task needs the room. A task's own memory need includes the cached blocks that it
uses, so a block that cannot be evicted is always counted against the budget.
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
"""The most of the memory budget that shares may take, so that tasks always have room. It is a judgement."""
_MOST_BLOCKS = 4096
"""The most shares, and also the most cached blocks. It is a generous bound on bookkeeping, not a
tuned one."""
_NOTHING: Array = np.empty(0, np.uint8)


class Block:
    """One block, which can be read while it arrives.

    Attributes:
        panels: Its shape and layout.
        evictable: True for a cached block, and False for a share.
        data: The bytes of its panels. Empty before `allocate`, and again once it is dropped and has no user.
        runs: A view of `data` for each run of columns, in order. Empty whenever `data` is.
        received_bytes: How many bytes at the start of `data` have arrived.
        users: How many admitted tasks name it, plus one during its upload. A block with users is not evicted.
        dropped: Set once the worker no longer keeps the block.
        _checked: For a sparse block, the matrix that `matrix` has unpacked and checked, or None before that.
        _changed: Wakes the callers of `holds` when bytes arrive or the block is dropped.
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
        """Whether all of the block has arrived."""
        return self.received_bytes == self.panels.total_bytes

    def allocate(self) -> None:
        """Allocate the block's memory, and cut it into runs."""
        panels, self.data = self.panels, np.empty(self.panels.total_bytes, np.uint8)
        self.runs = [
            run for at in panels.starts for run in panels.runs(at, self.data[panels.bytes_before(at) :])
        ]

    def matrix(self) -> Any:
        """Return the whole block as one matrix. A sparse block's indices are checked only once."""
        if self.panels.nonzeros is None:
            return self.panels.whole(self.data)
        if self._checked is None:
            self._checked = self.panels.whole(self.data)
        return self._checked

    def grow(self, count: int) -> None:
        """Record that `count` more bytes have been written to `data`, and wake whoever waits for them."""
        self.received_bytes += count
        self._wake()

    async def holds(self, size: int) -> None:
        """Wait until the first `size` bytes have arrived. Raises `Refusal` if the block is dropped first."""
        while self.received_bytes < size:
            self.check_held()
            await self._changed.wait()

    def check_held(self) -> None:
        """Raise `Refusal` if the block has been dropped."""
        if self.dropped.is_set():
            raise Refusal("NOT_FOUND", "the worker has dropped a block")

    def drop(self) -> None:
        """Mark the block as dropped, and free its memory unless it has users.

        Tasks that are using it may finish. A task that still waits for admission refers to the block too, but
        must not keep its memory alive.
        """
        self.dropped.set()
        self._wake()
        if not self.users:
            self.data, self.runs, self._checked = _NOTHING, [], None

    def _wake(self) -> None:
        self._changed.set()
        self._changed.clear()


class Blocks:
    """A worker's shares and cached blocks, within its memory budget.

    The budget of the worker's `Admission` is kept equal to `room_bytes`.

    Attributes:
        share_bytes: The total size of the shares, including those that are still arriving.
        _blocks: Every block whose call is still open, by id. An evicted one stays here until its call ends.
        _cache: The cached blocks that have not been evicted, as an ordered set, least recently used first.
        _cache_bytes: The total size of the blocks in `_cache`, whether or not they have been allocated yet.
    """

    def __init__(self, memory_bytes: int, admission: Admission) -> None:
        self.share_bytes = 0
        self._memory_bytes, self._admission = memory_bytes, admission
        self._blocks: dict[str, Block] = {}
        self._cache: dict[Block, None] = {}
        self._cache_bytes = 0

    @property
    def room_bytes(self) -> int:
        """The memory that shares leave for tasks: at least a quarter of the budget, even after it shrinks."""
        return self._memory_bytes - min(self.share_bytes, self._most_share_bytes)

    def resize(self, memory_bytes: int) -> None:
        """Change the budget. Idle cached blocks are evicted to fit it, and shares never are."""
        before, self._memory_bytes = self.room_bytes, memory_bytes
        self._admission.resize(self.room_bytes - before)
        self._make_room()

    @contextlib.contextmanager
    def reserve(self, block_id: str, block: Block) -> Iterator[None]:
        """Register a block under its id for the length of the context, and then drop it.

        Raises `Refusal` if the id is invalid or in use, or if there is no room for the block.
        """
        if not 0 < len(block_id) <= 128 or block_id in self._blocks:
            raise Refusal("INVALID_ARGUMENT", "a share needs an unused id of 1 to 128 characters")
        size, count = block.panels.total_bytes, len(self._blocks) - len(self._cache)
        if block.evictable:
            room, count = min(self.room_bytes, self._most_cached), len(self._cache)
        else:
            room = max(self._most_share_bytes - self.share_bytes, 0)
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
        """Return the block with this id, which may still be arriving. Raises `Refusal` if it is not held."""
        if not (block := self._blocks.get(block_id)) or not block.runs:
            raise Refusal("NOT_FOUND", "the worker does not hold this share")
        return block

    @contextlib.contextmanager
    def using(self, blocks: Sequence[Block]) -> Iterator[None]:
        """Protect these blocks from eviction during the context, and evict idle ones until everything fits.

        Enter it just after being admitted. Raises `Refusal` if one of the blocks has been dropped.
        """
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
        """Drop every block, which ends the calls that hold them."""
        for block in self._blocks.values():
            block.drop()

    @property
    def _most_share_bytes(self) -> int:
        return int(self._memory_bytes * _SHARES_FRACTION)

    @property
    def _most_cached(self) -> int:
        return int(self._memory_bytes * defaults.WORKER_CACHE_FRACTION)

    def _make_room(self) -> None:
        """Evict idle blocks until they fit in the free memory, and the cache is within its own limit."""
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
        """Move `size` bytes from the tasks' budget to the shares, or back if `size` is negative."""
        before = self.room_bytes
        self.share_bytes += size
        self._admission.resize(self.room_bytes - before)
