"""The WorkerService."""

import secrets

import numpy as np

from rkrp_proto.framing import frames
from rkrp_proto.v1 import worker_pb2 as pb
from rkrp_runtime import machine
from rkrp_runtime.logs import log
from rkrp_runtime.serving import Context, Method
from rkrp_runtime.sharing.doors import Door
from rkrp_runtime.streams import Stream
from rkrp_worker.blas import Array
from rkrp_worker.blocks import Block
from rkrp_worker.limits import Limits
from rkrp_worker.neighbour import Neighbour
from rkrp_worker.panels import Panels
from rkrp_worker.tasks import Tasks


class WorkerService:
    """Computes tasks and keeps blocks, within its limits.

    Attributes:
        door: For masters on this host.
    """

    def __init__(self, name: str, limits: Limits, *, shared_cores: bool = False) -> None:
        self.name = name
        self._id = secrets.token_hex(8)
        self._stall_seconds = limits.stall_seconds
        self._shared_cores = machine.cores() if shared_cores else 0
        self._tasks = Tasks(self._id, limits, shared_cores=shared_cores)
        self.door = Door(lambda connection, _caller: Neighbour(connection, self._tasks))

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
        self._tasks.draining = True
        await self._tasks.admission.emptied()
        self._tasks.blocks.drop_all()

    async def _heartbeat(self, context: Context) -> None:
        stream, tasks = Stream(context, pb.HeartbeatRequest, self._stall_seconds), self._tasks
        request = await stream.header()
        speed, core_speed = tasks.computer.speed.flops_per_second()
        await stream.write(
            pb.HeartbeatResponse(
                id=self._id,
                name=self.name,
                task_memory_bytes=tasks.room_bytes,
                flops_per_second=speed,
                draining=tasks.draining,
                tasks=tasks.admission.running + tasks.admission.queued,
                share_bytes=tasks.blocks.share_bytes,
                takes_blocks=True,
                shared_cores=self._shared_cores,
                core_flops_per_second=core_speed,
                invitation=self.door.invite(context.peer()) if request.invite else None,
            )
        )

    async def _compute(self, context: Context) -> None:
        stream = Stream(context, pb.ComputeRequest, self._stall_seconds)
        async with self._tasks.computed((await stream.header("task")).task, stream, regions={}) as result:
            for message in frames(result.reshape(-1).view(np.uint8).data):
                await stream.write(message)

    async def _hurry(self, context: Context) -> None:
        stream = Stream(context, pb.HurryRequest, self._stall_seconds)
        self._tasks.computer.set_spare((await stream.header()).job_id, spare=False)
        await stream.write(pb.HurryResponse())

    async def _keep(self, context: Context) -> None:
        stream, tasks = Stream(context, pb.KeepRequest, self._stall_seconds), self._tasks
        header = (await stream.header("share")).share
        tasks.check_welcome(header.worker_id)
        block = Block(Panels.parse(header.u, header.inner, header.panel_depth), header.evictable)
        size = block.panels.total_bytes
        with tasks.blocks.reserve(header.id, block):
            stream.expect(size)
            # A share's turn comes once the running tasks fit in what it leaves of the budget.
            async with tasks.admission.turn(size if block.evictable else 0):
                with tasks.blocks.using([block]):
                    block.runs = await _receive(stream, block.panels)
            if not block.evictable:
                log("share kept", share=header.id, bytes=size)
            try:
                await stream.write(pb.KeepResponse())
                await block.dropped.wait()  # or, more often, until the master hangs up
            finally:
                if not block.evictable:
                    log("share dropped", share=header.id)


async def _receive(stream: Stream[pb.KeepRequest], panels: Panels) -> list[Array]:
    buffer = np.empty(panels.total_bytes, np.uint8)
    runs: list[Array] = []
    for turn, start in enumerate(panels.starts):
        runs += await panels.read(stream, start, buffer[turn * panels.panel_bytes :])
    await stream.finish()
    return runs
