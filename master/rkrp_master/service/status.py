"""The status: what the master tells of its workers, its jobs and its stored matrices."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Iterable

from google.protobuf.message import Message

from rkrp_master.engine.roster import Worker
from rkrp_master.pool.membership import Pool
from rkrp_master.service.replies import ENTRY_OVERHEAD_BYTES, LISTS_BYTES
from rkrp_master.store.folder import Saved
from rkrp_master.store.registry import Registry
from rkrp_master.store.stored import Stored
from rkrp_proto.v1 import master_pb2 as pb
from rkrp_proto.v1.master_pb2 import WorkerStatus
from rkrp_runtime.admission import Admission
from rkrp_runtime.serving import Context, Method
from rkrp_runtime.sharing.listeners import LocalListener
from rkrp_runtime.streams import Stream

REVISION = 4
"""The revision of the protocol that this master serves. master.proto says what each revision added."""

WORKER_STATES = ("live", "silent", "resting", "draining", "dead")

_ENTRIES_BETWEEN_PAUSES = 100
"""How many entries are listed before the event loop gets a turn. The value is a judgement."""
_FIRST_CHECKS_SECONDS = 2.0
"""For this long after a start, a listing waits for the data folder's check. The value is a judgement.

So the first listing of a small folder is final, and a large folder holds no listing up for its whole check.
"""
_TRUNCATED = "(this list of matrices is incomplete; a later version of rkrp lists them all)"


class StatusCalls:
    """Serves the status: GetStatus with as much as fits in one message, and StreamStatus whole in several."""

    def __init__(
        self,
        pool: Pool,
        registry: Registry,
        admission: Admission,
        listener: LocalListener,
        stall_seconds: float,
    ) -> None:
        self._pool, self._registry, self._admission, self._listener = pool, registry, admission, listener
        self._stall_seconds = stall_seconds
        self._patient_until = asyncio.get_running_loop().time() + _FIRST_CHECKS_SECONDS

    def methods(self) -> dict[str, Method]:
        """Return the handlers, by their names in the schema."""
        return {"GetStatus": self._get_status, "StreamStatus": self._stream_status}

    async def _get_status(self, context: Context) -> None:
        stream = Stream(context, pb.GetStatusRequest, self._stall_seconds)
        request = await stream.header()
        status, matrices = pb.GetStatusResponse(), None
        if not request.omit_matrices:
            await self._until_listable()
            matrices = self._registry.listing()[::-1]  # so that it is the oldest that do not fit
        status.MergeFrom(self._summary())
        async with contextlib.aclosing(_pages(self._lists(matrices))) as pages:
            page, last = await anext(pages)
        status.MergeFrom(page)
        status.stored.reverse()
        status.truncated = not last
        if status.truncated and not request.omit_matrices:
            status.damaged.append(_TRUNCATED)
        if request.invite and (invitation := self._listener.invite(context.peer())):
            status.invitation.CopyFrom(invitation)
        await stream.write(status)

    async def _stream_status(self, context: Context) -> None:
        stream = Stream(context, pb.StreamStatusRequest, self._stall_seconds)
        await stream.header()
        await self._until_listable()
        summary = self._summary()
        async for page, _last in _pages(self._lists(self._registry.listing())):
            page.MergeFrom(summary)
            summary.Clear()
            await stream.write(pb.StreamStatusResponse(part=page))

    async def _until_listable(self) -> None:
        """Wait until the data folder's names are known. A caller would take a missing one as deleted."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(self._patient_until):
                await self._registry.catalog.checked.wait()
        await self._registry.catalog.scanned.wait()

    def _summary(self) -> pb.GetStatusResponse:
        return pb.GetStatusResponse(
            jobs_running=self._admission.running,
            jobs_queued=self._admission.queued,
            link_bytes_per_second=self._pool.roster.link.bytes_per_second,
            revision=REVISION,
            unchecked=self._registry.catalog.unchecked,
        )

    def _lists(self, matrices: list[Stored | Saved] | None) -> dict[str, Iterable[Message | str]]:
        """Return the entries of the status's repeated fields, by field. With None, matrices are left out.

        Matrices are described only as they are needed, since that takes a while.
        """
        return {
            "workers": [describe(worker) for worker in self._pool.roster.workers.values()],
            "unreachable": self._pool.unreachable(),
            "damaged": () if matrices is None else self._registry.damaged,
            "stored": map(self._registry.describe, matrices or ()),
        }


async def _pages(
    lists: dict[str, Iterable[Message | str]],
) -> AsyncGenerator[tuple[pb.GetStatusResponse, bool], None]:
    """Deal the entries of these fields into messages that fit. Yield each, and whether it is the last."""
    page, page_bytes = pb.GetStatusResponse(), 0
    for field, entries in lists.items():
        for count, entry in enumerate(entries, 1):
            size = ENTRY_OVERHEAD_BYTES + (
                len(entry.encode()) if isinstance(entry, str) else entry.ByteSize()
            )
            if page_bytes and page_bytes + size > LISTS_BYTES:
                yield page, False
                page, page_bytes = pb.GetStatusResponse(), 0
            getattr(page, field).append(entry)
            page_bytes += size
            if not count % _ENTRIES_BETWEEN_PAUSES:
                await asyncio.sleep(0)  # jobs and heartbeats go on meanwhile
    yield page, True


def state_of(worker: Worker) -> str:
    """Return a worker's state as it is reported, which is one of `WORKER_STATES`."""
    return "resting" if worker.resting and worker.state == "live" else worker.state


def describe(worker: Worker) -> WorkerStatus:
    """Build a worker's row of the status. On the wire its data path is called `road`."""
    return WorkerStatus(
        name=worker.name,
        id=worker.id,
        address=worker.address,
        state=f"WORKER_STATE_{state_of(worker).upper()}",
        flops_per_second=worker.flops_per_second,
        running=worker.running,
        won=worker.fates["won"],
        lost=worker.fates["cancelled"],
        failed=worker.fates["failed"],
        rejected=worker.fates["rejected"],
        road=worker.data_path,
    )
