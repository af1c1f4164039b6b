"""The handlers of the WorkerService's gRPC methods, which `worker.proto` describes."""

import asyncio
import hashlib
import itertools
import secrets

import numpy as np

from rkrp_proto.framing import frames
from rkrp_proto.v1 import worker_pb2 as pb
from rkrp_runtime import machine
from rkrp_runtime.security import Security
from rkrp_runtime.serving import Context, Method
from rkrp_runtime.sharing.listeners import LocalListener
from rkrp_runtime.streams import Stream
from rkrp_worker import keeping
from rkrp_worker.allotment import Allotments
from rkrp_worker.limits import Limits
from rkrp_worker.local_master import LocalMaster
from rkrp_worker.relaying import Peers, serve_fetch
from rkrp_worker.tasks import Tasks

_TIMED_BYTES, _LEAD_BYTES = 1 << 19, 1 << 12
"""A result larger than `_TIMED_BYTES` starts with a chunk of only `_LEAD_BYTES`. The master times the rest
from that chunk's arrival, to measure its link. Both sizes are judgements."""


class WorkerService:
    """Computes tasks and keeps blocks, within the worker's limits.

    Attributes:
        name: The worker's name, for people to read.
        listener: The local socket on which masters on this host connect.
        _id: The worker's identity, drawn at random when it starts, since an address can change hands.
        _shared_cores: The number of its cores if `--shared-cores` was given, and otherwise zero.
    """

    def __init__(self, name: str, limits: Limits, security: Security) -> None:
        self.name = name
        self._id = secrets.token_hex(8)
        self._stall_seconds = limits.stall_seconds
        self._shared_cores = machine.cores() if limits.shared_cores else 0
        self._allotments = Allotments(limits)
        self._tasks = Tasks(self._id, limits, self._allotments.alone)
        self._peers = Peers(security)
        self.listener = LocalListener(lambda connection, _caller: LocalMaster(connection, self._tasks))

    def methods(self) -> dict[str, Method]:
        """Return the handlers, by their names in the schema."""
        return {
            "Compute": self._compute,
            "Keep": self._keep,
            "Cache": self._cache,
            "Fetch": self._fetch,
            "Digest": self._digest,
            "Hurry": self._promote,
            "Heartbeat": self._heartbeat,
        }

    async def drain(self) -> None:
        """Refuse new tasks, wait for the running and queued ones to end, and then drop every block."""
        self._tasks.draining = True
        await self._tasks.admission.emptied()
        self._tasks.blocks.drop_all()

    async def _heartbeat(self, context: Context) -> None:
        stream, tasks = Stream(context, pb.HeartbeatRequest, self._stall_seconds), self._tasks
        request = await stream.header()
        tasks.use(self._allotments.update(context.peer(), request.allotment))
        speed = tasks.computer.speed.recent()
        await stream.write(
            pb.HeartbeatResponse(
                id=self._id,
                name=self.name,
                task_memory_bytes=tasks.room_bytes,
                flops_per_second=speed.flops_per_second,
                draining=tasks.draining,
                tasks=tasks.admission.running + tasks.admission.queued,
                share_bytes=tasks.blocks.share_bytes,
                takes_blocks=True,
                shared_cores=self._shared_cores,
                core_flops_per_second=speed.core_flops_per_second,
                waiting_fraction=speed.waiting_fraction,
                invitation=self.listener.invite(context.peer()) if request.invite else None,
                calls_peers=self._peers.can_call,
                out_of_reach=self._peers.out_of_reach,
                has_peers=self._peers.connected,
                host=self._allotments.host,
            )
        )

    async def _compute(self, context: Context) -> None:
        stream = Stream(context, pb.ComputeRequest, self._stall_seconds)
        async with self._tasks.computed((await stream.header("task")).task, stream, regions={}) as result:
            data = result.reshape(-1).view(np.uint8).data
            lead = _LEAD_BYTES if len(data) > _TIMED_BYTES else 0
            for message in itertools.chain(frames(data[:lead]), frames(data[lead:])):
                await stream.write(message)

    async def _promote(self, context: Context) -> None:
        """Serve a Hurry call: promote a job's speculative task to a needed one."""
        stream = Stream(context, pb.HurryRequest, self._stall_seconds)
        self._tasks.computer.set_speculative((await stream.header()).job_id, speculative=False)
        await stream.write(pb.HurryResponse())

    async def _keep(self, context: Context) -> None:
        await keeping.keep(Stream(context, pb.KeepRequest, self._stall_seconds), self._tasks)

    async def _cache(self, context: Context) -> None:
        await keeping.cache(Stream(context, pb.CacheRequest, self._stall_seconds), self._tasks, self._peers)

    async def _fetch(self, context: Context) -> None:
        stream = Stream(context, pb.FetchRequest, self._stall_seconds)
        request = await stream.header()
        await serve_fetch(stream, self._tasks.blocks.find(request.block_id), request.offset)

    async def _digest(self, context: Context) -> None:
        stream = Stream(context, pb.DigestRequest, self._stall_seconds)
        block = self._tasks.blocks.find((await stream.header()).block_id)
        digest = await asyncio.to_thread(hashlib.sha256, block.data[: block.received_bytes].data)
        await stream.write(pb.DigestResponse(sha256=digest.digest()))
