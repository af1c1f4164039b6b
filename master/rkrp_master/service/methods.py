"""The MasterService."""

import contextlib
import logging
import time
from collections.abc import Callable

from rkrp_codes.errors import Error, UnavailableError
from rkrp_master.engine.record import JobRecord, describe
from rkrp_master.engine.spool import Spool
from rkrp_master.pool.membership import Pool
from rkrp_master.pool.stock import Stock
from rkrp_master.service import guests, status
from rkrp_master.service.job_header import JobHeader
from rkrp_master.service.limits import Limits
from rkrp_master.service.metrics import Metrics
from rkrp_master.service.multiply_call import MultiplyCall
from rkrp_master.service.store_call import TableRoom, store
from rkrp_master.store.stored import Shelf
from rkrp_proto.refusal import Refusal
from rkrp_proto.v1 import master_pb2 as pb
from rkrp_runtime.admission import Admission
from rkrp_runtime.logs import log
from rkrp_runtime.serving import Context, Method
from rkrp_runtime.streams import Call, Stream

REVISION = 1
"""The schema says what each has added."""


class MasterService:
    """Serves clients from a pool of workers, within its limits."""

    def __init__(self, pool: Pool, limits: Limits) -> None:
        self._pool = pool
        self._limits = limits
        self._admission = Admission(limits.max_jobs, limits.memory_bytes, limits.max_queue)
        self._spool = Spool(limits.spool, limits.max_spool_bytes)
        self._spool.sweep()
        self._shelf = Shelf(limits.max_stored_bytes, limits.memory_bytes, self._spool)
        self._tables = TableRoom(limits.max_table_bytes // 4)
        self._stock = Stock(self._admission, limits.memory_bytes)
        self.door = guests.door(self._stock, self._serve_job, limits.stall_seconds)
        self._draining = False
        self.metrics = Metrics(
            pool.roster, self._admission, lambda: self._shelf.used_bytes, lambda: self._stock.held_bytes
        )

    def methods(self) -> dict[str, Method]:
        """The handlers, by their names in the schema."""
        return {
            "Multiply": self._multiply,
            "GetPlan": self._get_plan,
            "Store": self._store,
            "Release": self._release,
            "GetStatus": self._get_status,
        }

    async def drain(self) -> None:
        """Take no more jobs, and return when those in hand have ended."""
        self._draining = True
        await self._admission.emptied()
        for stored in self._shelf.matrices.values():
            stored.released.set()  # or their calls would keep the server from stopping cleanly

    async def _multiply(self, context: Context) -> None:
        await self._serve_job(context, guests.Caller(context.peer()), context.time_remaining)

    async def _serve_job(
        self, call: Call, caller: guests.Caller, seconds_left: Callable[[], float | None] = lambda: None
    ) -> None:
        stream = Stream(call, pb.MultiplyRequest, self._limits.stall_seconds)
        job = (await stream.header("job")).job
        record = JobRecord()
        outcome, cause = "CANCELLED", "the client has gone"
        try:
            self._check_welcome()
            header = JobHeader(job, self._limits, self._shelf)
            await MultiplyCall(stream, header, caller, seconds_left(), record, self._limits).run(
                self._admission, self._pool, self._stock, self._spool
            )
            outcome, cause = "OK", ""
        except (Error, Refusal) as error:
            outcome, cause = error.status, str(error)
        except Exception as error:
            outcome, cause = "INTERNAL", repr(error)
            raise
        finally:
            report = self._close(record, outcome, cause)
        if outcome == "OK":
            await stream.write(report)
            return
        if record.phase == "race":
            with contextlib.suppress(Refusal):
                await stream.write(report)
        raise Refusal(outcome, cause)

    def _close(self, record: JobRecord, outcome: str, cause: str) -> pb.MultiplyResponse:
        report, seconds = record.report(), time.monotonic() - record.started
        record.forget_tasks()
        self.metrics.count(outcome, report, seconds)
        if outcome == "OK":
            recovered, estimate = report.recovered_blocks, report.error_estimate
            log("job done", job=record.job_id, seconds=seconds, recovered=recovered, estimate=estimate)
        else:
            log("job failed", level=logging.WARNING, job=record.job_id, status=outcome, cause=cause)
        return pb.MultiplyResponse(report=report)

    async def _get_plan(self, context: Context) -> None:
        stream = Stream(context, pb.GetPlanRequest, self._limits.stall_seconds)
        request = await stream.header()
        bits = [getattr(request, name) if request.HasField(name) else None for name in ("a_bits", "b_bits")]
        try:
            header = JobHeader(request.job, self._limits, self._shelf, with_entries=False)
            plan = header.plan(self._pool.roster, *bits)
        except Error as error:
            raise Refusal(error.status, str(error)) from None
        await stream.write(pb.GetPlanResponse(plan=describe(plan)))

    async def _store(self, context: Context) -> None:
        stream = Stream(context, pb.StoreRequest, self._limits.stall_seconds)
        header = (await stream.header("header")).header
        try:
            self._check_welcome()
            await store(stream, header, self._pool, self._shelf, self._tables, self._admission)
        except (Error, Refusal) as error:
            log("store failed", level=logging.WARNING, status=error.status, cause=error)
            raise Refusal(error.status, str(error)) from None

    async def _release(self, context: Context) -> None:
        stream = Stream(context, pb.ReleaseRequest, self._limits.stall_seconds)
        if stored := self._shelf.matrices.get((await stream.header()).id):
            stored.released.set()
        await stream.write(pb.ReleaseResponse())

    async def _get_status(self, context: Context) -> None:
        stream = Stream(context, pb.GetStatusRequest, self._limits.stall_seconds)
        request = await stream.header()
        await stream.write(
            pb.GetStatusResponse(
                workers=[status.describe(worker) for worker in self._pool.roster.workers.values()],
                unreachable=self._pool.unreachable(),
                jobs_running=self._admission.running,
                jobs_queued=self._admission.queued,
                stored=[stored.describe() for stored in self._shelf.matrices.values()],
                link_bytes_per_second=self._pool.roster.link.bytes_per_second,
                revision=REVISION,
                invitation=self.door.invite(context.peer()) if request.invite else None,
            )
        )

    def _check_welcome(self) -> None:
        if self._draining:
            raise UnavailableError("the master is stopping")
