"""The MasterService."""

import contextlib
import logging
import time

from rkrp_codes.errors import Error, UnavailableError
from rkrp_master.engine.record import JobRecord
from rkrp_master.pool.membership import Pool
from rkrp_master.service import status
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
from rkrp_runtime.streams import Stream


class MasterService:
    """Serves clients from a pool of workers, within its limits."""

    def __init__(self, pool: Pool, limits: Limits) -> None:
        self._pool = pool
        self._limits = limits
        self._admission = Admission(limits.max_jobs, limits.memory_bytes, limits.max_queue)
        self._shelf = Shelf(limits.max_stored_bytes, limits.memory_bytes, limits.spool)
        self._tables = TableRoom(limits.max_table_bytes // 4)
        self._draining = False
        self.metrics = Metrics(pool.roster, self._admission, lambda: self._shelf.used_bytes)

    def methods(self) -> dict[str, Method]:
        """The handlers, by their names in the schema."""
        return {
            "Multiply": self._multiply,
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
        stream = Stream(context, pb.MultiplyRequest, self._limits.stall_seconds)
        job = (await stream.header("job")).job
        record = JobRecord()
        outcome, cause = "CANCELLED", "the client has gone"
        try:
            self._check_welcome()
            call = MultiplyCall(stream, job, context.time_remaining(), record, self._limits, self._shelf)
            await call.run(self._admission, self._pool)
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
        record.tasks.clear()  # they hold the operands
        self.metrics.count(outcome, report, seconds)
        if outcome == "OK":
            recovered, estimate = report.recovered_blocks, report.error_estimate
            log("job done", job=record.job_id, seconds=seconds, recovered=recovered, estimate=estimate)
        else:
            log("job failed", level=logging.WARNING, job=record.job_id, status=outcome, cause=cause)
        return pb.MultiplyResponse(report=report)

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
        await stream.header()
        await stream.write(
            pb.GetStatusResponse(
                workers=[status.describe(worker) for worker in self._pool.roster.workers.values()],
                unreachable=self._pool.unreachable(),
                jobs_running=self._admission.running,
                jobs_queued=self._admission.queued,
                stored=[stored.describe() for stored in self._shelf.matrices.values()],
                link_bytes_per_second=self._pool.roster.link.bytes_per_second,
            )
        )

    def _check_welcome(self) -> None:
        if self._draining:
            raise UnavailableError("the master is stopping")
