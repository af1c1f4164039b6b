"""One Multiply call, from its header to its report."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator

from rkrp_codes.assembly import Product
from rkrp_codes.errors import DeadlineError, InvalidArgumentError
from rkrp_codes.operands import Operands
from rkrp_codes.partition import Array
from rkrp_master.engine import jobs
from rkrp_master.engine.buffers import Buffers
from rkrp_master.engine.offload import offload
from rkrp_master.engine.record import JobRecord
from rkrp_master.pool.courier import Courier
from rkrp_master.pool.membership import Pool
from rkrp_master.pool.shared_road import SharedRoad
from rkrp_master.pool.stock import Owner, Stock
from rkrp_master.service.download import Form, send_product, share_product
from rkrp_master.service.guests import Caller
from rkrp_master.service.headers import deadline_seconds
from rkrp_master.service.job_header import JobHeader
from rkrp_master.service.limits import Limits
from rkrp_proto.refusal import Refusal
from rkrp_proto.v1 import master_pb2 as pb
from rkrp_runtime.admission import Admission
from rkrp_runtime.logs import log
from rkrp_runtime.streams import Stream

_PROGRESS_SECONDS = 0.1
_TASKS_TOLD_PER_SECOND = 5000


class MultiplyCall:
    """A job whose header has passed every check that needs no data."""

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

    async def run(self, admission: Admission, pool: Pool, stock: Stock) -> None:
        """Wait for a turn, receive the operands, race, and send the product."""
        record, header = self._record, self._header
        shared_bytes = sum(operand.shared_bytes for operand in header.sent)
        budget_bytes = self._limits.memory_bytes - stock.lent_bytes
        need_bytes, allowance_bytes = header.footprint.claim(budget_bytes, header.most_limbs, shared_bytes)
        buffers = Buffers(allowance_bytes, self._limits.spool)
        async with contextlib.AsyncExitStack() as turn:
            async with self._telling_progress():
                async with self._before_deadline():
                    stock.make_room(need_bytes)
                    await turn.enter_async_context(admission.turn(need_bytes))
                    record.enter("upload")
                    arrays = await self._receive(buffers)
                    record.enter("race")
                    operands = await self._operands(arrays)
                product = await self._race(pool, stock, jobs.Job(operands, self._deadline, buffers, record))
                record.enter("download")
            async with self._before_deadline():
                if self._shared_product is None:
                    await send_product(self._stream, product, self._form(), record)
                else:
                    await share_product(
                        self._stream, product, self._shared_product, header.job.product_offset, record
                    )
        if self._caller.owner:
            totals = record.totals
            totals.shared_bytes_with_client = totals.bytes_from_client + totals.bytes_to_client

    async def _receive(self, buffers: Buffers) -> list[Array]:
        sent = self._header.sent
        self._stream.expect(sum(operand.streamed_bytes for operand in sent))
        arrays = [await operand.receive(self._stream, buffers, self._region) for operand in sent]
        await self._stream.finish()
        self._record.totals.bytes_from_client = sum(operand.size_bytes for operand in sent)
        return arrays

    async def _operands(self, arrays: list[Array]) -> Operands:
        header = self._header
        entries = sum(array.size for array in arrays) if header.dtype.kind in "bi" else 0
        operands = await offload(entries, header.operands, *header.factors(arrays))
        if header.stored and operands.precision != header.stored.precision:
            await header.stored.encode(operands.precision)
        return operands

    async def _race(self, pool: Pool, stock: Stock, job: jobs.Job) -> Product:
        header, caller, max_tasks = self._header, self._caller, self._limits.max_tasks
        owner = caller.owner or Owner()
        road = SharedRoad(stock, owner, None if caller.hidden else caller.loan, caller.name)
        courier = Courier(pool, road, caller.name)
        try:
            if header.stored:
                return await header.stored.multiply(courier, job, max_tasks)
            return await jobs.multiply(courier, job, header.code, max_tasks)
        finally:
            courier.close()
            if not caller.owner:
                stock.dismiss(owner)

    def _form(self) -> Form:
        if any(operand.message.streamed for operand in self._header.sent):
            return "streamed"
        return "data" if any(operand.message.HasField("data") for operand in self._header.sent) else "values"

    @contextlib.asynccontextmanager
    async def _before_deadline(self) -> AsyncIterator[None]:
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
                "download": "the product was being downloaded",
            }[self._record.phase]
            raise DeadlineError(f"the deadline of {self._seconds:.3g} s passed while {doing}") from None

    @contextlib.asynccontextmanager
    async def _telling_progress(self) -> AsyncIterator[None]:
        """Send progress meanwhile. A call takes one write at a time, so the last is awaited here."""
        if not self._header.job.progress:
            yield
            return
        done = asyncio.Event()
        teller = asyncio.create_task(self._tell_progress(done))
        try:
            yield
        except asyncio.CancelledError:
            teller.cancel()
            raise
        finally:
            done.set()
            self._record.changed.set()
            await asyncio.wait([teller])
            stalled = None if teller.cancelled() else teller.result()
        if stalled:
            raise Refusal(*stalled)

    async def _tell_progress(self, done: asyncio.Event) -> tuple[str, str] | None:
        """Return why it could not, if so. An exception would tie the job's frames to this task in a cycle."""
        record = self._record
        while True:
            last = done.is_set()
            record.changed.clear()
            progress = record.progress(changes_only=self._header.job.progress_changes)
            try:
                await self._stream.write(pb.MultiplyResponse(progress=progress))
            except Refusal as refusal:
                return refusal.status, str(refusal)
            if last:
                return None
            await _wait(done, len(progress.tasks) / _TASKS_TOLD_PER_SECOND)
            await _wait(record.changed, _PROGRESS_SECONDS * (10 if record.phase == "queue" else 1))


async def _wait(event: asyncio.Event, seconds: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
