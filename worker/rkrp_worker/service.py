"""The WorkerService."""

import asyncio
import secrets
import time
from dataclasses import dataclass

import numpy as np

from rkrp_proto.framing import frames
from rkrp_proto.refusal import Refusal
from rkrp_proto.v1 import worker_pb2 as pb
from rkrp_runtime.admission import Admission
from rkrp_runtime.logs import log
from rkrp_runtime.serving import Context, Method
from rkrp_runtime.streams import Stream
from rkrp_worker.accumulator import RUN_DEPTH, RUNS_IN_ONE_LEVEL, Accumulator
from rkrp_worker.blas import Array
from rkrp_worker.computer import Computer
from rkrp_worker.limits import Limits
from rkrp_worker.panels import Panels

_SHARES_FRACTION = 0.75
"""Of the memory budget. The rest is always there for tasks."""
_MAX_SHARES = 4096
_THIN_ROWS = 8


@dataclass(frozen=True)
class _Share:
    panels: Panels
    runs: list[Array]


class WorkerService:
    """Computes tasks and keeps shares, within its limits."""

    def __init__(self, name: str, limits: Limits, *, shared_cores: bool = False) -> None:
        self.name = name
        self._id = secrets.token_hex(8)
        self._limits = limits
        self._admission = Admission(limits.max_tasks, limits.memory_bytes, limits.max_queue)
        self._computer = Computer(shared_cores=shared_cores)
        self._shares: dict[str, _Share | None] = {}
        self._share_bytes = 0
        self._spare_jobs: set[str] = set()
        self._draining = False
        self._drained = asyncio.Event()

    def methods(self) -> dict[str, Method]:
        """The handlers, by their names in the schema."""
        return {
            "Compute": self._compute,
            "Keep": self._keep,
            "Hurry": self._hurry,
            "Heartbeat": self._heartbeat,
        }

    async def drain(self) -> None:
        """Take no more tasks, and return when those in hand have ended."""
        self._draining = True
        await self._admission.emptied()
        self._drained.set()

    async def _heartbeat(self, context: Context) -> None:
        stream = Stream(context, pb.HeartbeatRequest, self._limits.stall_seconds)
        await stream.header()
        await stream.write(
            pb.HeartbeatResponse(
                id=self._id,
                name=self.name,
                task_memory_bytes=self._limits.memory_bytes - self._share_bytes,
                flops_per_second=self._computer.speed.flops_per_second,
                draining=self._draining,
                tasks=self._admission.running + self._admission.queued,
                share_bytes=self._share_bytes,
            )
        )

    async def _compute(self, context: Context) -> None:
        stream = Stream(context, pb.ComputeRequest, self._limits.stall_seconds)
        task = (await stream.header("task")).task
        started, outcome = time.monotonic(), "cancelled"
        try:
            if task.spare:
                self._spare_jobs.add(task.job_id)
            await self._run(stream, task)
            outcome = "done"
        except Refusal as refusal:
            outcome = "cancelled" if refusal.status == "CANCELLED" else str(refusal)
            raise
        finally:
            self._spare_jobs.discard(task.job_id)
            log("task ended", job=task.job_id[:64], outcome=outcome, seconds=time.monotonic() - started)

    async def _hurry(self, context: Context) -> None:
        stream = Stream(context, pb.HurryRequest, self._limits.stall_seconds)
        self._spare_jobs.discard((await stream.header()).job_id)
        await stream.write(pb.HurryResponse())

    async def _run(self, stream: Stream[pb.ComputeRequest], task: pb.Task) -> None:
        self._check_welcome(task.worker_id)
        share = self._share_for(task)
        u = share.panels if share else Panels.parse(task.u, task.inner, task.panel_depth)
        v = Panels.parse(task.v, task.inner, task.panel_depth) if share or task.HasField("v") else u
        sent = [v] if share or v is u else [u, v]
        dtype = np.result_type(u.dtype, v.dtype)
        blocks = 2 if task.inner > RUN_DEPTH * RUNS_IN_ONE_LEVEL else 1
        if min(u.rows, v.rows) <= _THIN_ROWS or u.rows * v.rows >= 2**31:
            blocks += 1  # BLAS cannot add these in place
        widened = sum(side.rows for side in (u, v) if side.dtype != dtype) * min(RUN_DEPTH, task.inner)
        need = (blocks * u.rows * v.rows + widened) * dtype.itemsize
        need += min(len(v.starts), 2) * sum(side.panel_bytes for side in sent)
        if need > (room := self._limits.memory_bytes - self._share_bytes):
            raise Refusal(
                "RESOURCE_EXHAUSTED",
                f"the task needs {need:,} bytes and the worker has {room:,} (--memory); use more blocks",
            )

        stream.expect(sum(side.total_bytes for side in sent), task.data)
        async with self._admission.turn(need):
            accumulator = Accumulator((u.rows, v.rows), task.inner, dtype)
            await self._accumulate(stream, accumulator, sent, share, task.job_id)
            for message in frames(accumulator.result.reshape(-1).view(np.uint8).data):
                await stream.write(message)

    async def _accumulate(
        self,
        stream: Stream[pb.ComputeRequest],
        total: Accumulator,
        sent: list[Panels],
        share: _Share | None,
        job_id: str,
    ) -> None:
        """Multiply each panel while the next arrives in a second buffer."""
        starts = sent[0].starts
        buffers = [[np.empty(side.panel_bytes, np.uint8) for side in sent] for _ in starts[:2]]
        computing: asyncio.Future[None] | None = None
        try:
            for turn, start in enumerate(starts):
                pairs = zip(sent, buffers[turn % 2], strict=True)
                arrived = [await side.read(stream, start, buffer) for side, buffer in pairs]
                v_runs, first = arrived[-1], start // RUN_DEPTH
                u_runs = share.runs[first : first + len(v_runs)] if share else arrived[0]
                if computing:
                    await computing
                computing = self._computer.add(total, u_runs, v_runs, spare=job_id in self._spare_jobs)
            await stream.finish()
            if computing:
                await computing
        finally:
            if computing:
                computing.cancel()

    async def _keep(self, context: Context) -> None:
        stream = Stream(context, pb.KeepRequest, self._limits.stall_seconds)
        header = (await stream.header("share")).share
        self._check_welcome(header.worker_id)
        panels = Panels.parse(header.u, header.inner, header.panel_depth)
        if not 0 < len(header.id) <= 128 or header.id in self._shares:
            raise Refusal("INVALID_ARGUMENT", "a share needs an unused id of 1 to 128 characters")
        size = panels.total_bytes
        room = int(self._limits.memory_bytes * _SHARES_FRACTION) - self._share_bytes
        if size > room or len(self._shares) >= _MAX_SHARES:
            raise Refusal(
                "RESOURCE_EXHAUSTED",
                f"the share needs {size:,} bytes and the worker has {room:,} left for shares (--memory), "
                f"holding {len(self._shares)} of at most {_MAX_SHARES}",
            )

        self._shares[header.id] = None
        self._reserve(size)
        try:
            stream.expect(size)
            # The turn comes once the running tasks fit in what the share leaves of the budget.
            async with self._admission.turn(0):
                buffer = np.empty(size, np.uint8)
                runs: list[Array] = []
                for turn, start in enumerate(panels.starts):
                    runs += await panels.read(stream, start, buffer[turn * panels.panel_bytes :])
                await stream.finish()
            self._shares[header.id] = _Share(panels, runs)
            log("share kept", share=header.id, bytes=size)
            await stream.write(pb.KeepResponse())
            await self._drained.wait()  # or, more often, until the master hangs up
        finally:
            del self._shares[header.id]
            self._reserve(-size)
            log("share dropped", share=header.id)

    def _reserve(self, size: int) -> None:
        self._share_bytes += size
        self._admission.resize(-size)

    def _share_for(self, task: pb.Task) -> _Share | None:
        if not task.share_id:
            return None
        if (share := self._shares.get(task.share_id)) is None:
            raise Refusal("NOT_FOUND", "the worker does not hold this share")
        if share.panels.inner != task.inner:
            raise Refusal("INVALID_ARGUMENT", f"the share has {share.panels.inner} columns, not {task.inner}")
        return share

    def _check_welcome(self, worker_id: str) -> None:
        if self._draining:
            raise Refusal("UNAVAILABLE", "the worker is stopping")
        if worker_id and worker_id != self._id:
            raise Refusal("UNAVAILABLE", "another worker has taken over this address")
