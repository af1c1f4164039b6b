"""The calls that a master makes on one channel to one worker."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any

import grpc

from rkrp_codes.encoding import Coded
from rkrp_codes.partition import Array
from rkrp_master.engine.roster import LinkMeter
from rkrp_master.engine.transport import TaskError, Work, panel_depth, pieces
from rkrp_master.pool import naming
from rkrp_proto.framing import CHUNK_BYTES, frame, parse
from rkrp_proto.refusal import Refusal
from rkrp_proto.v1 import worker_pb2 as pb
from rkrp_runtime.logs import printable
from rkrp_runtime.security import Security
from rkrp_runtime.streams import copy_chunk

_SERVICE = "/rkrp.v1.WorkerService"
_ONE_MESSAGE_BYTES = 1 << 18


class Connection:
    """A channel that closes once it has been retired and its last call has ended."""

    def __init__(self, address: str, server_name: str, security: Security) -> None:
        self._channel = security.aio_channel(address, server_name)
        self._metadata = security.metadata
        self._calls = 0
        self._retired = False

    async def retire(self) -> None:
        """Take no more calls."""
        self._retired = True
        if not self._calls:
            await self._channel.close()

    async def heartbeat(self, seconds: float, *, invite: bool) -> pb.HeartbeatResponse:
        """Ask who is there, and perhaps for an invitation to its local socket."""
        request = pb.HeartbeatRequest(invite=invite).SerializeToString()
        method: Any = self._channel.unary_unary(f"{_SERVICE}/Heartbeat")
        async with self._in_use(method(request, timeout=seconds, metadata=self._metadata)) as call:
            reply = parse(await call, pb.HeartbeatResponse)
        if isinstance(reply, memoryview) or not reply.id:
            raise TaskError("the answer is not an rkrp worker's")
        return reply

    async def compute(
        self, worker_id: str, client: str, work: Work, names: naming.Names, link: LinkMeter
    ) -> Array:
        """Stream the panels of the factors that have no names, and return its result."""
        hurrying: list[asyncio.Task[None]] = []
        work.on_needed = lambda: hurrying.append(asyncio.create_task(self._hurry(work.job_id)))
        try:
            return await self._compute(*naming.task_header(worker_id, client, work, names), work, link)
        finally:
            work.on_needed = None
            while hurrying:
                hurrying.pop().cancel()

    async def _hurry(self, job_id: str) -> None:
        method: Any = self._channel.unary_unary(f"{_SERVICE}/Hurry")
        request = pb.HurryRequest(job_id=job_id).SerializeToString()
        with contextlib.suppress(TaskError):  # the task's own call will report a fault
            async with self._in_use(method(request, metadata=self._metadata)) as call:
                await call

    async def _compute(self, task: pb.Task, carried: list[Coded], work: Work, link: LinkMeter) -> Array:
        task.spare = work.spare
        if sum(factor.size_bytes for factor in carried) <= _ONE_MESSAGE_BYTES:
            await naming.fill_in(task, work, carried)
            method: Any = self._channel.unary_stream(f"{_SERVICE}/Compute")
            call = method(pb.ComputeRequest(task=task).SerializeToString(), metadata=self._metadata)
            async with self._in_use(call):
                return await _receive(call, work, link)
        encoded = pieces(carried, task.panel_depth, CHUNK_BYTES)
        async with self._upload("Compute", pb.ComputeRequest(task=task), encoded, work.count_sent) as call:
            return await _receive(call, work, link)

    async def keep(
        self,
        worker_id: str,
        block_id: str,
        block: Coded,
        on_kept: Callable[[], None],
        count: Callable[[int], None] | None = None,
    ) -> None:
        """Send a block and keep it there until cancelled. Raises `TaskError` when the worker drops it.

        One that is a job's, whose bytes are to `count`, may be evicted.
        """
        header = pb.Share(
            id=block_id,
            worker_id=worker_id,
            u=naming.factor_header(block),
            inner=block.factor.inner,
            panel_depth=panel_depth([block]),
            evictable=bool(count),
        )
        encoded = pieces([block], header.panel_depth, CHUNK_BYTES)
        async with self._upload(
            "Keep", pb.KeepRequest(share=header), encoded, count or (lambda _size: None)
        ) as call:
            if isinstance(await call.read(), bytes):
                on_kept()
                await call.read()
        raise TaskError("the worker dropped its share")

    @contextlib.asynccontextmanager
    async def _upload(
        self,
        name: str,
        header: pb.ComputeRequest | pb.KeepRequest,
        encoded: Iterator[Array],
        count: Callable[[int], None],
    ) -> AsyncIterator[Any]:
        method: Any = self._channel.stream_stream(f"{_SERVICE}/{name}")
        async with self._in_use(method(metadata=self._metadata)) as call:
            # A write that fails says little. The reason comes from the read that follows.
            with contextlib.suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):
                await call.write(header.SerializeToString())
                while chunk := await asyncio.to_thread(_next_chunk, encoded):
                    await call.write(chunk[0])
                    count(chunk[1])
                await call.done_writing()
            yield call

    @contextlib.asynccontextmanager
    async def _in_use(self, call: Any) -> AsyncIterator[Any]:
        self._calls += 1
        try:
            yield call
        except grpc.aio.AioRpcError as error:
            status = error.code().name
            raise TaskError(f"{status}: {printable(error.details() or '', 300)}", status) from None
        except Refusal as refusal:
            raise TaskError(str(refusal)) from None
        except asyncio.CancelledError:
            # gRPC raises this for a call that was cancelled, too, and then nobody has cancelled us.
            if (current := asyncio.current_task()) and not current.cancelling():
                raise TaskError("UNAVAILABLE: the call was cancelled", "UNAVAILABLE") from None
            raise
        finally:
            call.cancel()
            self._calls -= 1
            if self._retired and not self._calls:
                await self._channel.close()


def _next_chunk(encoded: Iterator[Array]) -> tuple[bytes, int] | None:
    piece = next(encoded, None)
    return None if piece is None else (frame(piece.data), len(piece))


async def _receive(call: Any, work: Work, link: LinkMeter) -> Array:
    size = work.result_bytes
    wire = await call.read()
    result, spooled = await work.buffers.allocate(size)
    while isinstance(wire, bytes):
        chunk = parse(wire, pb.ComputeResponse)
        if not isinstance(chunk, memoryview) or not 0 < len(chunk) <= size - work.received_bytes:
            raise TaskError("the result is malformed or too long")
        await copy_chunk(result, work.received_bytes, chunk, may_block=spooled)
        work.received_bytes += len(chunk)
        if work.received_bytes == size:
            # The check vouches for the result, so there is no need to wait for the status.
            return result.view(work.dtype).reshape(work.shape)
        since = time.monotonic()
        if isinstance(wire := await call.read(), bytes):
            link.record(len(wire), since)
    raise TaskError(f"the result ended after {work.received_bytes:,} of {size:,} bytes")
