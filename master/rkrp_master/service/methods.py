"""The MasterService: the state that all calls share, and the handlers of Multiply and GetPlan.

The other calls are served by `stored_calls.py` and `status.py`.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from rkrp_codes import scratch
from rkrp_codes.errors import DeadlineError, Error, UnavailableError
from rkrp_codes.rows import Rows
from rkrp_master.engine.buffers import Buffers
from rkrp_master.engine.jobs import decoded
from rkrp_master.engine.offload import own_threads
from rkrp_master.engine.record import JobRecord, describe
from rkrp_master.engine.scratch_space import ScratchSpace
from rkrp_master.engine.slab_cache import SlabCache
from rkrp_master.engine.spool import Spool
from rkrp_master.pool.membership import Pool
from rkrp_master.pool.segment_pool import SegmentPool
from rkrp_master.service import local_clients, replies
from rkrp_master.service.dashboard.history import History
from rkrp_master.service.dashboard.views import Views
from rkrp_master.service.headers import deadline_seconds
from rkrp_master.service.job_header import JobHeader
from rkrp_master.service.limits import Limits
from rkrp_master.service.metrics import Metrics
from rkrp_master.service.multiply_call import MultiplyCall
from rkrp_master.service.status import StatusCalls
from rkrp_master.service.stored_calls import StoredCalls, as_refusal, hold_open
from rkrp_master.store.folder import Folder
from rkrp_master.store.registry import Draft, Registry
from rkrp_master.store.share_sets import TableBudget
from rkrp_master.store.stored import Stored
from rkrp_proto.refusal import Refusal
from rkrp_proto.v1 import master_pb2 as pb
from rkrp_runtime import machine
from rkrp_runtime.admission import Admission
from rkrp_runtime.logs import log
from rkrp_runtime.serving import Context, Method
from rkrp_runtime.streams import Call, Stream


class MasterService:
    """Serves clients from a pool of workers, within its limits.

    Attributes:
        listener: Accepts local clients, whose jobs come over a Unix socket and not by gRPC.
        _history: The jobs that the dashboard shows. None if there is no dashboard.
        _checking: The asyncio task that checks the data folder. It runs until it is done, or the loop ends.
        _draining: Whether the master is stopping, and so refuses new work.
    """

    def __init__(self, pool: Pool, limits: Limits, history: History | None = None) -> None:
        self._pool = pool
        self._history = history
        self._limits = limits
        self._admission = Admission(limits.max_jobs, limits.memory_bytes, limits.max_queue)
        self._spool = Spool(limits.spool, limits.max_spool_bytes)
        self._spool.sweep()
        self._new_buffers = partial(Buffers, spool=self._spool, slabs=SlabCache(limits.max_idle_bytes))
        scratch.use(ScratchSpace(limits.memory_bytes, self._spool).allocate)
        tables, folder = (
            TableBudget(limits.max_table_bytes // 4),
            Folder(limits.data) if limits.data else None,
        )
        self._registry = Registry(
            pool, tables, self._spool, folder, limits.max_stored_bytes, limits.memory_bytes
        )
        self._checking = asyncio.create_task(self._registry.catalog.run())
        self._segment_pool = SegmentPool(self._admission, limits.memory_bytes)
        self.listener = local_clients.listener(self._segment_pool, self._serve_job, limits.stall_seconds)
        self._draining = False
        self.metrics = Metrics(
            pool.roster,
            self._admission,
            lambda: self._registry.used_bytes,
            lambda: self._segment_pool.held_bytes,
        )

    def methods(self) -> dict[str, Method]:
        """Return the handlers, by their names in the schema."""
        roster, stall_seconds = self._pool.roster, self._limits.stall_seconds
        stored = StoredCalls(self._registry, roster, self._admission, stall_seconds, self._check_accepting)
        status = StatusCalls(self._pool, self._registry, self._admission, self.listener, stall_seconds)
        return {"Multiply": self._multiply, "GetPlan": self._get_plan} | stored.methods() | status.methods()

    def views(self) -> Views:
        """Return the dashboard's views of this master, which must have been made with a history."""
        assert self._history
        return Views(self._history, self._pool, self._registry)

    async def drain(self) -> None:
        """Take no more jobs, and return when those in hand have ended."""
        self._draining = True
        await self._admission.emptied()
        await self._registry.names_decided()
        for stored in [each for each in self._registry.matrices.values() if not each.name]:
            stored.released.set()  # or their calls would keep the server from stopping cleanly

    async def _multiply(self, context: Context) -> None:
        await self._serve_job(context, local_clients.Caller(context.peer()), context.time_remaining)

    async def _serve_job(
        self,
        call: Call,
        caller: local_clients.Caller,
        seconds_left: Callable[[], float | None] = lambda: None,
    ) -> None:
        """Serve one job, from gRPC or the local socket, and record how it ended.

        The client gets a report if the job succeeds, and also before the error if it fails during the race.
        """
        stream = Stream(call, pb.MultiplyRequest, self._limits.stall_seconds)
        job = (await stream.header("job")).job
        if self._limits.memory_bytes < machine.SMALL_BUDGET_BYTES:
            machine.release_free_memory()
        record, kept = JobRecord(), list[tuple[Draft, Stored]]()
        if self._history:
            self._history.begin(record, caller.name)
        with own_threads(), contextlib.ExitStack() as held:
            outcome, cause = "CANCELLED", "the client has gone"
            try:
                await self._run(stream, job, caller, seconds_left(), record, held, kept)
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
                if kept:
                    del job  # it may hold the operands, and this call lasts as long as the product
                    await hold_open(*kept[0], self._limits.stall_seconds)
                return
        if record.phase == "race":
            with contextlib.suppress(Refusal):
                await stream.write(report)
        raise Refusal(outcome, cause)

    async def _run(
        self,
        stream: Stream[pb.MultiplyRequest],
        job: pb.Job,
        caller: local_clients.Caller,
        call_seconds: float | None,
        record: JobRecord,
        held: contextlib.ExitStack,
        kept: list[tuple[Draft, Stored]],
    ) -> None:
        """Check a job's header, run the job, and send or store its product.

        A product that is stored is added to `kept`, and its draft to `held`. So it outlasts this method,
        while the operands do not.
        """
        self._check_accepting()
        await self._open_operands(job, call_seconds)
        header = JobHeader(job, self._limits, self._registry)
        if self._history:
            self._history.accept(record, header)
        call = MultiplyCall(stream, header, caller, call_seconds, record, self._limits)

        async def keep(product: Rows) -> None:
            code = replace(header.code, m=None, n=None, parity=None)
            kept.append(
                (draft, await self._registry.prepare(draft, await decoded(product, draft.buffers), code))
            )

        if job.keep:
            draft = held.enter_context(
                self._registry.draft(header.product_shape, None, header.dtype, job.name)
            )
        await call.run(
            self._admission, self._pool, self._segment_pool, self._new_buffers, keep if job.keep else None
        )
        if job.name and not job.await_commit:  # no deadline applies, since an error must mean no change
            await self._registry.commit(draft.name, draft.id)
        if kept:
            await stream.write(pb.MultiplyResponse(stored=self._registry.describe(kept[0][1])))

    async def _open_operands(self, job: pb.Job, call_seconds: float | None) -> None:
        """Wait for whatever the job needs of a data folder that is still being checked."""
        stored_ids = [each.stored_id for each in (job.a, job.b) if each.HasField("stored_id")]
        if not (stored_ids or job.keep):
            return
        asked = job.deadline_seconds if job.HasField("deadline_seconds") else None
        try:
            async with asyncio.timeout(seconds := deadline_seconds(asked, call_seconds)):
                if job.keep:
                    await self._registry.catalog.scanned.wait()
                for stored_id in stored_ids:
                    await self._registry.open(stored_id)
        except TimeoutError:
            raise DeadlineError(
                f"the deadline of {seconds:.3g} s passed while the master checked its data folder"
            ) from None

    def _close(self, record: JobRecord, outcome: str, cause: str) -> pb.MultiplyResponse:
        """Record a job's end in the history, the metrics and the log, and return its report's message."""
        report, seconds = record.report(), time.monotonic() - record.started
        if self._history:
            self._history.end(record, outcome, cause)
        record.forget_tasks()
        self.metrics.count(outcome, report, seconds)
        if outcome == "OK":
            recovered, estimate = report.recovered_blocks, report.error_estimate
            log("job done", job=record.job_id, seconds=seconds, recovered=recovered, estimate=estimate)
        else:
            log("job failed", level=logging.WARNING, job=record.job_id, status=outcome, cause=cause)
        return pb.MultiplyResponse(report=replies.shortened(report))

    async def _get_plan(self, context: Context) -> None:
        stream = Stream(context, pb.GetPlanRequest, self._limits.stall_seconds)
        request = await stream.header()
        bits = [getattr(request, name) if request.HasField(name) else None for name in ("a_bits", "b_bits")]
        with as_refusal():
            await self._open_operands(request.job, context.time_remaining())
            header = JobHeader(request.job, self._limits, self._registry, with_entries=False)
            plan = await header.plan(self._pool.roster, *bits)
        await stream.write(pb.GetPlanResponse(plan=describe(plan)))

    def _check_accepting(self) -> None:
        """Raise `UnavailableError` if the master is stopping."""
        if self._draining:
            raise UnavailableError("the master is stopping")
