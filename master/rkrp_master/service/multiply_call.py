"""One Multiply call, from its header to its report."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from dataclasses import replace

from rkrp_codes.assembly import Product
from rkrp_codes.code import Code
from rkrp_codes.errors import DeadlineError, InvalidArgumentError, LimitError
from rkrp_codes.operands import Factor, Operands, product_dtype, resolve_tolerance
from rkrp_master.engine import jobs, planner
from rkrp_master.engine.buffers import Buffers
from rkrp_master.engine.record import JobRecord
from rkrp_master.pool.membership import Pool
from rkrp_master.service.download import Form, send_product
from rkrp_master.service.headers import Footprint, Operand, check_shapes, deadline_seconds
from rkrp_master.service.limits import Limits
from rkrp_master.store.stored import Shelf, Stored
from rkrp_proto.refusal import Refusal
from rkrp_proto.v1 import master_pb2 as pb
from rkrp_runtime.admission import Admission
from rkrp_runtime.code_messages import code_from_proto
from rkrp_runtime.logs import log
from rkrp_runtime.streams import Stream

_PROGRESS_SECONDS = 0.1
_TASKS_TOLD_PER_SECOND = 5000


class MultiplyCall:
    """A job whose header has passed every check that needs no data."""

    def __init__(
        self,
        stream: Stream[pb.MultiplyRequest],
        job: pb.Job,
        call_seconds: float | None,
        record: JobRecord,
        limits: Limits,
        shelf: Shelf,
    ) -> None:
        self._stream, self._record, self._limits = stream, record, limits
        self._wants_progress = job.progress
        self._seconds = deadline_seconds(
            job.deadline_seconds if job.HasField("deadline_seconds") else None, call_seconds
        )
        self._deadline = record.started + self._seconds
        for name in ("a", "b"):
            if not job.HasField(name):
                raise InvalidArgumentError(f"the job has no operand {name}")
        self._code = code_from_proto(job.code)
        planner.check_size(self._code, limits.max_tasks)

        self._a: Operand | Stored
        if job.a.HasField("stored_id"):
            self._a = shelf.find(job.a.stored_id)
            _check_stored(job, self._code)
            self._code = self._a.plan.code
            shape, dtype = self._a.factor.values.shape, self._a.factor.values.dtype
        else:
            self._a = Operand.parse("a", job.a)
            shape, dtype = self._a.shape, self._a.dtype
        self._same = job.b.same_as_a
        if self._same and isinstance(self._a, Operand):
            self._b = replace(self._a, transposed=job.b.transposed)
        else:
            self._b = Operand.parse("b", job.b)
        self._sent = [x for x in ([self._a] if self._same else [self._a, self._b]) if isinstance(x, Operand)]

        self._tolerance = job.tolerance if job.HasField("tolerance") else None
        self._dtype = product_dtype(dtype, self._b.dtype)
        resolve_tolerance(self._tolerance, self._dtype)
        # Only the data can say how many limbs integers need, so room is kept for the usual most.
        limbs = max(dtype.itemsize // 2, self._b.dtype.itemsize // 2, 1) if self._dtype.kind == "i" else 1
        footprint = self._footprint(check_shapes(shape, self._b.shape))
        self._need_bytes, self._allowance_bytes = footprint.claim(limits.memory_bytes, limbs)
        log("job accepted", job=record.job_id, rows=shape[0], inner=shape[1], columns=self._b.shape[1])

    async def run(self, admission: Admission, pool: Pool) -> None:
        """Wait for a turn, receive the operands, race, and send the product."""
        record = self._record
        buffers = Buffers(self._allowance_bytes, self._limits.spool)
        async with contextlib.AsyncExitStack() as turn:
            async with self._telling_progress():
                async with self._before_deadline():
                    await turn.enter_async_context(admission.turn(self._need_bytes))
                    record.enter("upload")
                    a, b = await self._receive(buffers)
                    record.enter("race")
                    operands = await self._operands(a, b)
                product = await self._race(pool, jobs.Job(operands, self._deadline, buffers, record))
                record.enter("download")
            async with self._before_deadline():
                await send_product(self._stream, product, self._form(), record)

    def _footprint(self, shape: tuple[int, int, int]) -> Footprint:
        sent_bytes = sum(operand.size_bytes for operand in self._sent)
        return Footprint.checked(shape, self._dtype, self._code, sent_bytes, self._limits)

    async def _receive(self, buffers: Buffers) -> tuple[Factor, Factor]:
        self._stream.expect(sum(operand.streamed_bytes for operand in self._sent))
        arrays = [await operand.receive(self._stream, buffers) for operand in self._sent]
        await self._stream.finish()
        self._record.totals.bytes_from_client = sum(operand.size_bytes for operand in self._sent)
        b = Factor(arrays[-1] if self._b.transposed else arrays[-1].T)
        if isinstance(self._a, Stored):
            return self._a.factor, b
        if self._same and self._a.transposed != self._b.transposed:
            return b, b
        return Factor(arrays[0].T if self._a.transposed else arrays[0]), b

    async def _operands(self, a: Factor, b: Factor) -> Operands:
        stored = self._a if isinstance(self._a, Stored) else None
        arguments = (a, b, self._tolerance, stored.precision if stored else None)
        if self._dtype.kind in "bi":
            operands = await asyncio.to_thread(Operands, *arguments)  # this reads them, to size their limbs
            try:
                self._footprint(operands.shape)
            except LimitError as error:
                limbs = "{} × {}".format(*operands.limbs)
                raise LimitError(f"with its large integers cut into {limbs} limbs, {error}") from None
        else:
            operands = Operands(*arguments)
        if stored and operands.precision != stored.precision:
            await stored.encode(operands.precision)
        return operands

    async def _race(self, pool: Pool, job: jobs.Job) -> Product:
        if isinstance(self._a, Stored):
            return await self._a.multiply(job, self._limits.max_tasks)
        return await jobs.multiply(pool, job, self._code, self._limits.max_tasks)

    def _form(self) -> Form:
        if any(operand.message.streamed for operand in self._sent):
            return "streamed"
        return "data" if any(operand.message.HasField("data") for operand in self._sent) else "values"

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
        if not self._wants_progress:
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
            try:
                await self._stream.write(pb.MultiplyResponse(progress=record.progress()))
            except Refusal as refusal:
                return refusal.status, str(refusal)
            if last:
                return None
            await _wait(done, len(record.tasks) / _TASKS_TOLD_PER_SECOND)
            await _wait(record.changed, _PROGRESS_SECONDS * (10 if record.phase == "queue" else 1))


async def _wait(event: asyncio.Event, seconds: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()


def _check_stored(job: pb.Job, code: Code) -> None:
    if job.a.transposed:
        raise InvalidArgumentError("a stored matrix cannot be transposed; store its transpose too")
    if code != Code():
        raise InvalidArgumentError("a stored matrix keeps the code that it was stored with; leave code out")
