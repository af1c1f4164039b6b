"""One job's blocks over gRPC, each sent to a worker once and kept there for its later tiles.

A block stays for as long as its call is open. The worker ends the call if it needs the room.
"""

import asyncio
import secrets
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field

from rkrp_codes.encoding import Coded
from rkrp_master.engine.transport import TaskError, Work
from rkrp_master.pool import naming
from rkrp_master.pool.connection import Connection


@dataclass(eq=False)
class _Kept:
    """`settled` is set once the block is there, or `refusal` says why it never will be."""

    id: str = field(default_factory=lambda: secrets.token_hex(8))
    settled: asyncio.Event = field(default_factory=asyncio.Event)
    refusal: tuple[str, str] | None = None
    waiters: int = 0


class KeptRoad:
    """For one worker."""

    def __init__(self, worker_id: str) -> None:
        self._worker_id = worker_id
        self._blocks: dict[Hashable, _Kept] = {}
        self._calls: dict[_Kept, asyncio.Task[None]] = {}
        self._uploading = (
            asyncio.Lock()
        )  # one at a time, so that the first task need not wait for the second's

    async def name(self, connection: Connection, work: Work) -> naming.Names:
        """See that the worker has the task's plain blocks."""
        names = defaultdict(list)
        needed: dict[_Kept, Hashable] = {}
        due = 0
        for factor in work.to_send:
            for block, weights in naming.blocks_of(factor, work, lambda block: block.key in self._blocks):
                if not block.plain:
                    continue
                if not (kept := self._blocks.get(block.key)):
                    kept = self._blocks[block.key] = _Kept()
                    self._calls[kept] = asyncio.create_task(self._keep(connection, block, kept, work))
                    due += block.size_bytes
                needed[kept] = block.key
                names[factor].append(term := naming.term(block.rows, weights))
                term.block_id = kept.id
        work.expect(due)
        await self._wait_for(needed)
        return names

    def close(self) -> None:
        """Have the worker drop them all."""
        while self._calls:
            self._calls.popitem()[1].cancel()
        self._blocks.clear()

    async def _wait_for(self, needed: dict[_Kept, Hashable]) -> None:
        for kept in needed:
            kept.waiters += 1
        try:
            for kept in needed:
                await kept.settled.wait()
                if kept.refusal:
                    raise TaskError(*kept.refusal)
        finally:
            for kept, key in needed.items():
                kept.waiters -= 1
                if not (kept.waiters or kept.settled.is_set()) and kept in self._calls:
                    self._calls.pop(kept).cancel()
                    del self._blocks[key]

    async def _keep(self, connection: Connection, block: Coded, kept: _Kept, work: Work) -> None:
        def on_kept() -> None:
            kept.settled.set()
            self._uploading.release()

        await self._uploading.acquire()
        try:
            await connection.keep(self._worker_id, kept.id, block, on_kept, work.count_sent)
        except TaskError as error:
            # A refusal that interrupts a write may lose its status. A task that carries the block will tell.
            kept.refusal = str(error), "UNAVAILABLE" if error.status == "UNAVAILABLE" else "NOT_FOUND"
            del self._blocks[block.key], self._calls[kept]
        finally:
            if not kept.settled.is_set():
                on_kept()
