"""One Multiply call, from its header to its report.

A job goes through four phases: queue, upload, race and download, all under one deadline. They overlap where
they can. A large floating-point job is planned from its header, so that blocks go to workers during the
upload, and final tiles go to the client during the race. Progress messages, if asked for, are sent until the
race ends.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from typing import Any, Literal

from rkrp_codes.errors import DeadlineError, InvalidArgumentError
from rkrp_codes.operands import Operands
from rkrp_codes.rows import Rows
from rkrp_master.engine import jobs
from rkrp_master.engine.buffers import Buffers
from rkrp_master.engine.costs import SMALLEST_RELAYED_BYTES
from rkrp_master.engine.offload import offload
from rkrp_master.engine.plan import Plan
from rkrp_master.engine.record import JobRecord
from rkrp_master.pool.membership import Pool
from rkrp_master.pool.segment_pool import SegmentPool
from rkrp_master.pool.shared_memory_path import SharedMemoryPath
from rkrp_master.pool.transport import PoolTransport
from rkrp_master.service import replies
from rkrp_master.service.download import Download, Form
from rkrp_master.service.headers import deadline_seconds
from rkrp_master.service.job_header import JobHeader
from rkrp_master.service.limits import Limits
from rkrp_master.service.local_clients import Caller
from rkrp_master.service.upload import Upload
from rkrp_proto.refusal import Refusal
from rkrp_proto.v1 import master_pb2 as pb
from rkrp_runtime.admission import Admission
from rkrp_runtime.logs import log
from rkrp_runtime.streams import Stream

Keep = Callable[[Rows], Awaitable[None]]
"""Stores a product on the master, in place of sending it to the client."""

_PROGRESS_SECONDS = 0.1
"""How long to wait for a change before sending progress anyway, and a tenth of that wait in the queue."""
_TASKS_TOLD_PER_SECOND = 5000
"""The most tasks to describe in progress messages each second, to bound their cost. It is a judgement."""


class MultiplyCall:
    """Runs a job whose header has passed every check that needs no data.

    Attributes:
        _seconds: How long the job may take in all.
        _deadline: The monotonic time at which that runs out.
        _region: The bytes of the shared memory that a local client has borrowed for the job, if any.
        _shared_product: The part of that region in which the product is to be written.
    """

    def __init__(
        self,
        stream: Stream[pb.MultiplyRequest],
        header: JobHeader,
        caller: Caller,
        call_seconds: float | None,
        record: JobRecord,
        limits: Limits,
    ) -> None:
        self._stream, self._header, self._caller = stream, header, caller
        self._record, self._limits = record, limits
        job = header.job
        self._seconds = deadline_seconds(
            job.deadline_seconds if job.HasField("deadline_seconds") else None, call_seconds
        )
        self._deadline = record.started + self._seconds
        self._region = caller.loan.region.bytes if caller.loan else None
        self._shared_product = header.product_in(self._region)
        if caller.loan and not (caller.hidden or header.code.has_plain_tasks):
            raise InvalidArgumentError(f"a job with the {header.code.scheme} scheme needs a hidden region")
        log(
            "job accepted",
            job=record.job_id,
            **dict(zip(("rows", "inner", "columns"), header.shape, strict=True)),
        )

    async def run(
        self,
        admission: Admission,
        pool: Pool,
        segment_pool: SegmentPool,
        new_buffers: Callable[[float], Buffers],
        keep: Keep | None,
    ) -> None:
        """Wait for a turn, receive the operands, race, and send the product or have it kept."""
        record, header = self._record, self._header
        shared_bytes = sum(operand.shared_bytes for operand in header.sent)
        budget_bytes = self._limits.memory_bytes - segment_pool.lent_bytes
        need_bytes, allowance_bytes = header.footprint.claim(budget_bytes, header.most_limbs, shared_bytes)
        buffers, upload = new_buffers(allowance_bytes), Upload(header.sent)
        shared = None if self._shared_product is None else (self._shared_product, header.job.product_offset)
        download = Download(
            self._stream,
            header.product_shape,
            header.dtype,
            self._form(),
            shared,
            in_windows=header.job.product_in_windows,
        )
        async with contextlib.AsyncExitStack() as turn:
            async with _sending_in_background(header.job.progress and self._tell_progress, record.changed):
                with self._transport(pool, segment_pool) as transport:
                    async with self._before_deadline():
                        segment_pool.make_room(need_bytes)
                        await turn.enter_async_context(admission.turn(need_bytes))
                        record.enter("upload")
                        await upload.place(buffers, self._region)
                        plan = self._plan_early(transport, upload)
                        await upload.receive(self._stream)
                        record.totals.bytes_from_client = sum(operand.size_bytes for operand in header.sent)
                        record.enter("race")
                        operands = await self._operands(upload.matrices, buffers, pool)
                    early = download.takes_tiles and not (keep or header.arrangement)
                    job = jobs.Job(
                        operands, self._deadline, buffers, record, download.offer if early else None
                    )
                    async with _sending_in_background(early and download.send_tiles, download.changed):
                        product = await self._race(transport, job, plan)
                        transport.close()
                        record.enter("download")
            async with self._before_deadline():
                if header.arrangement:
                    product = await header.arrangement.restored(product, buffers)
                await (keep or download.send_rest)(product)
        record.totals.bytes_to_client = 0 if keep else download.size_bytes
        if self._caller.owner:
            totals = record.totals
            totals.shared_bytes_with_client = totals.bytes_from_client + totals.bytes_to_client

    @contextlib.contextmanager
    def _transport(self, pool: Pool, segment_pool: SegmentPool) -> Iterator[PoolTransport]:
        caller = self._caller
        owner = caller.owner or segment_pool.remote_clients
        data_path = SharedMemoryPath(segment_pool, owner, None if caller.hidden else caller.loan, caller.name)
        with contextlib.closing(PoolTransport(pool, data_path, caller.name, self._record)) as transport:
            yield transport

    def _plan_early(self, transport: PoolTransport, upload: Upload) -> Plan | None:
        """Plan from the header, and start sending blocks to workers as they are uploaded.

        Return None if the plan depends on the data, or if nothing would be gained by planning now.
        """
        header, roster = self._header, transport.roster
        small = sum(operand.size_bytes for operand in header.sent) < SMALLEST_RELAYED_BYTES
        if small or header.arrangement or header.dtype.kind not in "fc" or 0 in header.shape:
            return None
        if any(operand.nonzeros is not None or operand.layers > 1 for operand in header.sent):
            return None
        if not any(worker.caches_sent_blocks for worker in roster.available()):
            return None
        operands = header.operands(*header.factors(upload.matrices))
        plan = jobs.plan_for(operands, header.code, roster, self._limits.max_tasks)
        return transport.send_ahead(operands, plan, upload.arrivals)

    async def _operands(self, arrays: list[Any], buffers: Buffers, pool: Pool) -> Operands:
        """Build the job's operands from the uploaded arrays.

        If a stored operand needs shares, wait for them for up to half of the time that is left.
        """
        header, arrangement = self._header, self._header.arrangement
        a, b = header.factors(arrays)
        if arrangement:
            b = await arrangement.conjugated(b, buffers)
        reads = header.dtype.kind in "bi" or (a.sparse and b.sparse)
        entries = a.values.size + b.values.size if reads else 0
        operands = await offload(entries, header.operands, a, b)
        if arrangement:
            await arrangement.prepare(operands, pool.roster, (self._deadline - time.monotonic()) / 2)
        return operands

    async def _race(self, transport: PoolTransport, job: jobs.Job, plan: Plan | None) -> Rows:
        header, max_tasks = self._header, self._limits.max_tasks
        if header.arrangement:
            return await header.arrangement.multiply(transport, job, max_tasks)
        return await jobs.multiply(transport, job, header.code, max_tasks, plan)

    def _form(self) -> Form:
        """Choose the form in which to send the product, which follows that of the operands."""
        if any(operand.message.streamed for operand in self._header.sent):
            return "streamed"
        return "data" if any(operand.message.HasField("data") for operand in self._header.sent) else "values"

    @contextlib.asynccontextmanager
    async def _before_deadline(self) -> AsyncIterator[None]:
        """Cancel the block at the job's deadline, and raise a `DeadlineError` that names the phase."""
        timeout = asyncio.timeout(self._deadline - time.monotonic())
        try:
            async with timeout:
                yield
        except TimeoutError:
            if not timeout.expired():
                raise
            doing = {
                "queue": "the job waited in the queue",
                "upload": "the operands were being uploaded",
                "race": "the operands were being prepared",
                "download": f"the product was being {'stored' if self._header.job.keep else 'downloaded'}",
            }[self._record.phase]
            raise DeadlineError(f"the deadline of {self._seconds:.3g} s passed while {doing}") from None

    async def _tell_progress(self, done: asyncio.Event) -> None:
        """Send progress messages until `done` is set, and then a last one."""
        record = self._record
        while True:
            last = done.is_set()
            record.changed.clear()
            progress = record.progress(changes_only=self._header.job.progress_changes)
            pause_seconds = len(progress.tasks) / _TASKS_TOLD_PER_SECOND
            for part in replies.split(progress):
                await self._stream.write(pb.MultiplyResponse(progress=part))
            if last:
                return
            await _wait(done, pause_seconds)
            await _wait(record.changed, _PROGRESS_SECONDS * (10 if record.phase == "queue" else 1))


@contextlib.asynccontextmanager
async def _sending_in_background(
    send: Callable[[asyncio.Event], Awaitable[None]] | Literal[False], wake: asyncio.Event
) -> AsyncIterator[None]:
    """Run `send` in the background while the block runs, or do nothing if it is False.

    When the block ends, the event that `send` was given is set, and so is `wake`, on which it may be waiting.
    A write cannot be called off, so `send` is then awaited, unless the block was cancelled.
    """
    if not send:
        yield
        return
    done = asyncio.Event()

    async def refusal() -> tuple[str, str] | None:
        """Run `send`, and return the status and message of any refusal.

        Raising it would tie the job's frames to the task in a reference cycle.
        """
        try:
            await send(done)
        except Refusal as error:
            return error.status, str(error)
        return None

    sender = asyncio.create_task(refusal())
    try:
        yield
    except asyncio.CancelledError:
        sender.cancel()
        raise
    finally:
        done.set()
        wake.set()
        try:
            await asyncio.wait([sender])
        finally:
            sender.cancel()
        stalled = None if sender.cancelled() else sender.result()
    if stalled:
        raise Refusal(*stalled)


async def _wait(event: asyncio.Event, seconds: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
