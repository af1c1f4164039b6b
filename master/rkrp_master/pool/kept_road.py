"""One job's tasks over gRPC, naming blocks that their workers keep. Blocks are also sent ahead of them."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from functools import partial

from rkrp_codes.encoding import Coded
from rkrp_master.engine.arrivals import Arrivals
from rkrp_master.engine.formats import panel_depth, size_bytes
from rkrp_master.engine.record import JobRecord
from rkrp_master.engine.roster import Worker
from rkrp_master.engine.transport import TaskError
from rkrp_master.engine.work import Traffic, Work
from rkrp_master.pool import naming
from rkrp_master.pool.copies import Cached, Copies
from rkrp_master.pool.membership import Pool

AHEAD_AT_ONCE = 2
"""For each worker. More would share the link with the blocks that it needs first."""
_LOOK_SECONDS = 0.01
_WORKERS_LOOKED_AT_PER_SECOND = 5000


class KeptRoad:
    """Close it when the race has ended."""

    def __init__(self, pool: Pool, record: JobRecord) -> None:
        self._roster, self._copies = pool.roster, Copies(pool, record)
        self._ahead: asyncio.Task[None] | None = None

    def suits(self, work: Work) -> bool:
        """Whether the task's blocks are worth keeping, or have been sent ahead."""
        return work.plan.keeps_blocks or any(self._copies.relays.has(f.name) for f in work.to_send if f.plain)

    def send_ahead(self, wanted: dict[str, list[Coded]], arrivals: Arrivals) -> None:
        """Begin to send each worker these blocks, in order, as they are uploaded."""
        self._copies.arrivals = arrivals
        self._ahead = asyncio.create_task(self._send_ahead(wanted, arrivals))

    async def name(
        self, worker: Worker, work: Work, traffic: Traffic
    ) -> tuple[naming.Names, Callable[[], Awaitable[bool]]]:
        """Start the task's plain blocks towards the worker. Return their names, and an `Answer.diagnose`."""
        names, copies = defaultdict(list), list[Cached]()
        for factor in work.to_send:
            if self._ahead and factor.plain and factor.view is None:
                self._ahead.cancel()  # the blocks are not what they were taken for
            for block, weights in naming.blocks_of(
                factor, work, partial(self._is_near, worker, work, factor)
            ):
                if block.plain:
                    copies.append(copy := self._copies.get(worker, block))
                    names[factor].append(term := naming.term(block.rows, weights))
                    term.block_id = copy.place.block_id
        traffic.copies = copies
        traffic.expect(0)
        for copy in copies:
            await copy.listed.wait()
            if copy.refusal:
                raise TaskError(*copy.refusal)
        return names, partial(self._copies.find_damage, copies)

    def close(self) -> None:
        """Have the workers drop the job's blocks."""
        if self._ahead:
            self._ahead.cancel()
            self._ahead = None
        self._copies.close()

    def _is_near(self, worker: Worker, work: Work, factor: Coded, block: Coded) -> bool:
        """Whether a block of this factor would cost the master nothing to send."""
        room = factor.mixed * size_bytes(block) <= work.room_bytes / 4
        return self._copies.has(worker, block) or (
            room and worker.road == "relayed" and self._copies.relays.has(block.name)
        )

    async def _send_ahead(self, wanted: dict[str, list[Coded]], arrivals: Arrivals) -> None:
        copies, started, uploading = self._copies, time.monotonic(), not arrivals.done
        while wanted or uploading:
            if uploading:  # no relay is slow for what it takes the client
                uploading = not arrivals.done
                copies.relays.usual_seconds = max(copies.relays.usual_seconds, time.monotonic() - started)
            for worker_id, blocks in list(wanted.items()):
                worker = self._roster.workers.get(worker_id)
                if not (blocks and worker and worker.available and worker.caches_sent_blocks):
                    del wanted[worker_id]
                    continue
                # Where the upload is what holds blocks up, the link has room for more.
                room = copies.arriving[worker_id] < AHEAD_AT_ONCE or arrivals.awaited
                if room and (block := next((each for each in blocks if _has_begun(each, arrivals)), None)):
                    blocks.remove(block)
                    copies.get(worker, block)
            await asyncio.sleep(max(_LOOK_SECONDS, len(wanted) / _WORKERS_LOOKED_AT_PER_SECOND))


def _has_begun(block: Coded, arrivals: Arrivals) -> bool:
    return block.view is None or arrivals.has(block.view[:, : panel_depth([block])])
