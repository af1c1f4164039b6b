"""The data path on which a job's blocks and results pass through shared memory.

A plain block of an operand that the client put in a region is read where it lies. Any other block is written
to a region: once for the job if tasks may share it, and otherwise for its own task. Small factors and results
go in the messages on the local socket instead.

A worker maps blocks read-only, and writes its result to a slot, a region that no other worker has. The result
is copied from there before anything looks at it, and a slot whose task did not end well is never used again.
"""

import asyncio
from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np

from rkrp_codes.encoding import Coded
from rkrp_codes.partition import Array
from rkrp_master.engine import formats
from rkrp_master.engine.formats import size_bytes
from rkrp_master.engine.offload import abandon, offload
from rkrp_master.engine.roster import Worker
from rkrp_master.engine.transport import TaskError
from rkrp_master.engine.work import Priority, Traffic, Work
from rkrp_master.pool import naming
from rkrp_master.pool.local_worker import LocalWorker
from rkrp_master.pool.segment_pool import Owner, Segment, SegmentPool
from rkrp_proto.v1.sharing_pb2 import Place
from rkrp_proto.v1.worker_pb2 import Term
from rkrp_runtime.sharing.connections import INLINE_BYTES

T = TypeVar("T")
_Placed = tuple[Segment, Array]
"""A block in shared memory: its segment, and its entries there."""


class SharedMemoryPath:
    """Runs one job's tasks on local workers. Close it when the race has ended.

    Attributes:
        _operands: The segment in which the client put its operands, if there is one that workers may see.
        _written: The blocks that are written once for the whole job, by name. None means there was no room.
        _seen: The worker's id and block's name of each pair that has been counted as traffic, to count it
            once.
    """

    def __init__(
        self, segment_pool: SegmentPool, owner: Owner, operands: Segment | None, client: str
    ) -> None:
        self._segment_pool, self._owner, self._operands, self._client = segment_pool, owner, operands, client
        self._written: dict[Hashable, asyncio.Future[_Placed | None]] = {}
        self._seen: set[tuple[str, Hashable]] = set()

    async def compute(
        self, worker: Worker, local_worker: LocalWorker, work: Work, traffic: Traffic, priority: Priority
    ) -> Array:
        """Run one task and return a copy of its result.

        Raise `TaskError` with RESOURCE_EXHAUSTED if there is no room in shared memory.
        """
        own: list[Segment] = []
        release: Callable[[Segment], None] = self._segment_pool.drop
        try:
            small = size_bytes(*work.to_send) <= INLINE_BYTES
            names = {
                factor: await self._name(factor, worker, local_worker, work, traffic, own)
                for factor in work.to_send
                if not small or self._in_place(factor)
            }
            header, carried = naming.task_header(worker.id, self._client, work, names)
            traffic.expect(size_bytes(*carried))
            await naming.fill_in(header, carried, traffic)
            traffic.shared_bytes += size_bytes(*carried)
            if work.result_bytes <= INLINE_BYTES:
                source = np.frombuffer(await local_worker.run(header, priority, None), np.uint8)
            else:
                own.append(
                    slot := _found(
                        await self._segment_pool.lend(self._owner, ("slot", worker.id), work.result_bytes)
                    )
                )
                slot.share(local_worker.connection, writable=True)
                await local_worker.run(header, priority, Place(region=slot.region.id))
                source = slot.region.bytes[: work.result_bytes]
            release = self._segment_pool.release
            return await _copy(source, work, traffic)
        finally:
            for segment in own:
                release(segment)

    def close(self) -> None:
        """Release the segments of the job's blocks, and cancel the writing of any that are unfinished."""
        for writing in self._written.values():
            if writing.done() and not writing.exception() and (placed := writing.result()):
                self._segment_pool.release(placed[0])
            abandon(writing)
        self._written.clear()

    def _in_place(self, block: Coded) -> _Placed | None:
        """Return where a block lies in the client's own segment, or None if it is not there."""
        segment, view = self._operands, block.view
        return (
            (segment, view)
            if segment and view is not None and 0 <= _offset(segment, view) < segment.size_bytes
            else None
        )

    async def _name(
        self,
        factor: Coded,
        worker: Worker,
        local_worker: LocalWorker,
        work: Work,
        traffic: Traffic,
        own: list[Segment],
    ) -> list[Term]:
        """Put a factor's blocks in shared memory that the worker maps, and return the terms that name them.

        Segments that serve only this task are added to `own`, for the caller to release.
        """
        terms = []
        for block, weights in naming.blocks_of(
            factor, work, lambda b: b.name in self._written or bool(self._in_place(b))
        ):
            if placed := self._in_place(block):
                segment, entries = placed
            elif block.plain and work.plan.requested.has_plain_tasks and work.plan.m * work.plan.n > 1:
                if block.name not in self._written:
                    self._written[block.name] = asyncio.ensure_future(self._write(block, "blocks"))
                segment, entries = _found(await asyncio.shield(self._written[block.name]))
            else:
                segment, entries = _found(await self._write(block, ("block", worker.id)))
                own.append(segment)
            segment.share(local_worker.connection)
            terms.append(term := naming.term(block.rows if block.sparse else len(entries), weights))
            term.place.region, term.place.offset = segment.region.id, _offset(segment, entries)
            if not block.sparse:
                term.place.row_stride, term.place.column_stride = entries.strides
            if (worker.id, block.name) not in self._seen:
                self._seen.add((worker.id, block.name))
                traffic.count_sent(entries.nbytes)
                traffic.shared_bytes += entries.nbytes
        return terms

    async def _write(self, block: Coded, purpose: Hashable) -> _Placed | None:
        """Encode a block into a segment of its own, or return None if there is no room."""
        if not (segment := await self._segment_pool.lend(self._owner, purpose, size_bytes(block))):
            return None
        try:
            entries = await offload(
                size_bytes(block) // 8 * block.mixed, formats.write, block, segment.region.bytes
            )
        except BaseException:
            self._segment_pool.drop(segment)  # a thread may go on writing to it
            raise
        return segment, entries


async def _copy(source: Array, work: Work, traffic: Traffic) -> Array:
    """Copy a result into the job's buffers, where no worker can change it."""
    if len(source) != work.result_bytes:
        raise TaskError("the result is malformed")
    result, _ = await work.buffers.allocate(len(source))
    await offload(len(source) // 8, np.copyto, result, source)
    traffic.received_bytes += len(result)
    traffic.shared_bytes += len(result)
    return result.view(work.dtype).reshape(work.shape)


def _offset(segment: Segment, entries: Array) -> int:
    return int(entries.ctypes.data - segment.region.bytes.ctypes.data)


def _found(lent: T | None) -> T:
    """Return what was lent, or raise `TaskError` if it is None because there was no room."""
    if lent is None:
        raise TaskError("there is no room for shared memory", "RESOURCE_EXHAUSTED")
    return lent
