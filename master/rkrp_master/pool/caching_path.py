"""The data path on which a job's tasks go over gRPC and name blocks that their workers cache.

A plain block is sent to a worker once, in a call of its own (`copies.py`), and any number of tasks then name
it by its id. A task need not wait for the whole block, only for the worker to make room for it. Blocks can
also be prefetched: sent ahead of the tasks, while the client is still uploading the operands.
"""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable
from functools import partial

from rkrp_codes.encoding import Coded
from rkrp_codes.partition import Array
from rkrp_master.engine.arrivals import Arrivals
from rkrp_master.engine.formats import panel_depth, size_bytes
from rkrp_master.engine.plan import cache_bytes
from rkrp_master.engine.record import JobRecord
from rkrp_master.engine.roster import Worker
from rkrp_master.engine.transport import TaskError
from rkrp_master.engine.work import Traffic, Work
from rkrp_master.pool import naming
from rkrp_master.pool.copies import Cached, Copies
from rkrp_master.pool.membership import Pool


class CachingPath:
    """Gets one job's blocks into its workers' caches. Close it when the race has ended.

    Attributes:
        _prefetching: For each worker, the asyncio task that sends it blocks ahead.
    """

    def __init__(self, pool: Pool, record: JobRecord) -> None:
        self._roster, self._copies = pool.roster, Copies(pool, record)
        self._prefetching: list[asyncio.Task[None]] = []

    def suits(self, work: Work) -> bool:
        """Return whether the task's blocks are worth caching, or some worker has been sent one already."""
        return work.plan.keeps_blocks or any(self._copies.has_anywhere(f) for f in work.to_send if f.plain)

    def send_ahead(self, wanted: dict[str, list[Coded]], arrivals: Arrivals) -> None:
        """Begin to send each worker, by id, its `wanted` blocks, in order, as they are uploaded."""
        self._copies.arrivals = arrivals
        workers = (self._roster.workers[worker_id] for worker_id in wanted)
        self._prefetching = [asyncio.create_task(self._prefetch(each, wanted[each.id])) for each in workers]

    async def name(
        self, worker: Worker, work: Work, traffic: Traffic
    ) -> tuple[naming.Names, Callable[[], Awaitable[bool]]]:
        """Start the task's plain blocks towards the worker, and wait until the task may name them.

        Return the terms of the named factors, and the function for `Answer.diagnose`. Raise `TaskError` if
        the worker refuses a block or has dropped it.
        """
        names, copies = defaultdict(list), list[Cached]()
        for factor in work.to_send:
            if factor.plain and factor.view is None:
                self._stop_prefetching()  # the blocks need scaling, so copies of them as they are go unused
            for block, weights in naming.blocks_of(
                factor, work, partial(self._needs_no_sending, worker, work, factor)
            ):
                if block.plain:
                    copies.append(copy := self._copies.get(worker, block))
                    names[factor].append(term := naming.term(block.rows, weights))
                    term.block_id = copy.place.block_id
        traffic.copies = copies
        traffic.expect(0)
        for copy in copies:
            await copy.announced.wait()
            if copy.refusal:
                raise TaskError(*copy.refusal)
        return names, partial(self._copies.find_damage, copies)

    def close(self) -> None:
        """Have the workers drop the job's blocks."""
        self._stop_prefetching()
        self._copies.close()

    def _needs_no_sending(self, worker: Worker, work: Work, factor: Coded, block: Coded) -> bool:
        """Return whether the worker can have this block of a parity factor without the master sending it.

        That is so if it has a copy, or if it can fetch one from another worker and all of the factor's blocks
        would fit in half of its cache.
        """
        room = factor.mixed * size_bytes(block) <= cache_bytes(work.room_bytes) / 2
        return self._copies.has(worker, block) or (
            room and worker.data_path == "relayed" and self._copies.has_anywhere(block)
        )

    async def _prefetch(self, worker: Worker, blocks: list[Coded]) -> None:
        """Start the worker's blocks in turn, passing over any that the upload has not yet reached."""
        arrivals, left = self._copies.arrivals, {block: _first_panel(block) for block in blocks}
        while left:
            await arrivals.wait_for(*left.values())
            await self._copies.wait_for_room(worker)
            if not (worker.available and worker.caches_sent_blocks):
                return
            del left[block := next(block for block, panel in left.items() if arrivals.has(panel))]
            self._copies.get(worker, block)

    def _stop_prefetching(self) -> None:
        while self._prefetching:
            self._prefetching.pop().cancel()


def _first_panel(block: Coded) -> Array:
    """Return the part of the operand that must have been uploaded before a block can start to go out."""
    assert block.view is not None
    return block.view[:, : panel_depth([block])]
