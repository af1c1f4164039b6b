"""The calls that a master makes on one gRPC channel to one worker.

worker.proto describes the calls. They are made on serialized bytes, with no generated stub, so that chunks
are framed without a protobuf copy. A call that fails raises `TaskError` with its gRPC status. On the wire a
speculative task is `spare`, and the call that promotes it is `Hurry`.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any, TypeVar

import grpc
from google.protobuf.message import Message

from rkrp_codes.encoding import Coded
from rkrp_codes.partition import Array
from rkrp_master.engine.formats import pieces, size_bytes
from rkrp_master.engine.roster import LinkMeter, Worker
from rkrp_master.engine.transport import TaskError
from rkrp_master.engine.work import Priority, Traffic, Work
from rkrp_master.pool import naming
from rkrp_proto.framing import CHUNK_BYTES, frame, parse
from rkrp_proto.refusal import Refusal
from rkrp_proto.v1 import worker_pb2 as pb
from rkrp_runtime.security import Security
from rkrp_runtime.streams import copy_chunk, refusals

M = TypeVar("M", bound=Message)

_NO_WORKER = "the answer is not an rkrp worker's"
_SERVICE = "/rkrp.v1.WorkerService"
_ONE_MESSAGE_BYTES = 1 << 18
"""The most bytes of carried factors that go inside a task's header. The value is a judgement.

That saves a round of messages, but protobuf has to copy the bytes.
"""
_FAULTING_BYTES = 1 << 20
"""The largest chunk of a result that is copied on the event loop.

Filling more fresh memory than this would hold up the loop for longer than waking a thread does.
"""


class Connection:
    """A channel that closes once it has been retired and its last call has ended.

    Attributes:
        _calls: How many calls are open on the channel.
    """

    def __init__(self, address: str, server_name: str, security: Security, budget_bytes: float) -> None:
        self._channel = security.aio_channel(address, server_name, budget_bytes)
        self._metadata = security.metadata
        self._calls = 0
        self._retired = False

    async def retire(self) -> None:
        """Close the channel, now or when its last call ends. The caller must start no more calls on it."""
        self._retired = True
        if not self._calls:
            await self._channel.close()

    async def heartbeat(self, request: pb.HeartbeatRequest, seconds: float) -> pb.HeartbeatResponse:
        """Send a heartbeat with a deadline of `seconds`, and return the worker's answer."""
        reply = _message(await self._ask("Heartbeat", request, seconds), pb.HeartbeatResponse)
        if not reply.id:
            raise TaskError(_NO_WORKER)
        return reply

    def warm(self) -> None:
        """Connect now, so that no task has to wait for that."""
        self._channel.get_state(try_to_connect=True)

    async def compute(
        self,
        task: pb.Task,
        carried: list[Coded],
        work: Work,
        traffic: Traffic,
        priority: Priority,
        link: LinkMeter,
    ) -> Array:
        """Send a task's header and the panels of its carried factors, and return its result."""
        task.spare, promotions = priority.speculative, list[asyncio.Task[None]]()
        traffic.expect(size_bytes(*carried))
        try:
            with priority.watch(lambda: promotions.append(asyncio.create_task(self._promote(work.job_id)))):
                async with await self._begin(task, carried, traffic) as call:
                    return await _receive(call, work, traffic, link)
        finally:
            while promotions:
                promotions.pop().cancel()

    async def _promote(self, job_id: str) -> None:
        """Tell the worker that the job's speculative task is now needed."""
        with contextlib.suppress(TaskError):  # the task's own call will report a fault
            await self._ask("Hurry", pb.HurryRequest(job_id=job_id))

    async def _begin(
        self, task: pb.Task, carried: list[Coded], traffic: Traffic
    ) -> contextlib.AbstractAsyncContextManager[Any]:
        """Start the Compute call. Small factors go inside the header, which saves a round of messages."""
        if size_bytes(*carried) > _ONE_MESSAGE_BYTES:
            encoded = pieces(carried, task.panel_depth, CHUNK_BYTES)
            return self._upload("Compute", pb.ComputeRequest(task=task), encoded, traffic.count_sent)
        await naming.fill_in(task, carried, traffic)
        method: Any = self._channel.unary_stream(f"{_SERVICE}/Compute")
        return self._in_use(method(pb.ComputeRequest(task=task).SerializeToString(), metadata=self._metadata))

    async def keep(self, worker: Worker, share_id: str, share: Coded, on_kept: Callable[[], None]) -> None:
        """Send a share and keep it on the worker until cancelled. Raise `TaskError` when the worker drops it.

        `on_kept` is called once the worker has all of the share.
        """
        header = naming.block_header(worker.id, share_id, share)
        encoded = pieces([share], header.panel_depth, CHUNK_BYTES)
        async with self._upload("Keep", pb.KeepRequest(share=header), encoded, lambda _size: None) as call:
            if isinstance(wire := await call.read(), bytes):
                # The next job must be planned for what is left, and may come before the next heartbeat.
                worker.memory_bytes = _message(wire, pb.KeepResponse).task_memory_bytes or worker.memory_bytes
                on_kept()
                await call.read()
        raise TaskError("the worker dropped its share")

    async def cache(
        self,
        header: pb.Share,
        answer: Callable[[pb.CacheResponse], pb.Source | None],
        chunks: Callable[[], AsyncIterator[bytes]],
    ) -> None:
        """Have the worker cache a block, and return when it drops the block.

        Args:
            answer: Given each of the worker's reports, returns where to get the rest, or None for no reply.
            chunks: Yields the rest of the block. It is used when the source is empty, which means the master.
        """
        method: Any = self._channel.stream_stream(f"{_SERVICE}/Cache")
        async with self._in_use(method(metadata=self._metadata)) as call:
            with _failing_quietly():
                await call.write(pb.CacheRequest(block=header).SerializeToString())
            while isinstance(wire := await call.read(), bytes):
                if (source := answer(_message(wire, pb.CacheResponse))) is None:
                    continue
                with _failing_quietly():
                    await call.write(pb.CacheRequest(source=source).SerializeToString())
                    if not source.address:
                        async for chunk in chunks():
                            await call.write(chunk)
                        await call.done_writing()

    async def digest(self, block_id: str) -> bytes:
        """Return the SHA-256 of a block as the worker has it."""
        wire = await self._ask("Digest", pb.DigestRequest(block_id=block_id))
        return _message(wire, pb.DigestResponse).sha256

    async def _ask(self, name: str, request: Message, seconds: float | None = None) -> bytes:
        """Call a method with one request, and return its one response, still serialized."""
        method: Any = self._channel.unary_unary(f"{_SERVICE}/{name}")
        call = method(request.SerializeToString(), timeout=seconds, metadata=self._metadata)
        async with self._in_use(call):
            return bytes(await call)

    @contextlib.asynccontextmanager
    async def _upload(
        self,
        name: str,
        header: pb.ComputeRequest | pb.KeepRequest,
        encoded: Iterator[Array],
        count: Callable[[int], None],
    ) -> AsyncIterator[Any]:
        """Start a call, send its header and chunks, and yield the call so that its responses can be read.

        `count` is given the size of each chunk's data once that has been written.
        """
        method: Any = self._channel.stream_stream(f"{_SERVICE}/{name}")
        async with self._in_use(method(metadata=self._metadata)) as call:
            with _failing_quietly():
                await call.write(header.SerializeToString())
                while chunk := await asyncio.to_thread(_next_chunk, encoded):
                    await call.write(chunk[0])
                    count(chunk[1])
                await call.done_writing()
            if call.done() and await call.code() == grpc.StatusCode.INTERNAL:
                await self._find_refusal(name, header)
            yield call

    async def _find_refusal(self, name: str, header: Message) -> None:
        """Raise the worker's reason for refusing a header, by sending the header again with no chunks.

        gRPC loses the status of a refusal that interrupts a write, and reports INTERNAL.
        """
        try:
            await self._ask(name, header)
        except TaskError as error:
            if error.status != "INVALID_ARGUMENT":  # that only complains of the missing chunks
                raise

    @contextlib.asynccontextmanager
    async def _in_use(self, call: Any) -> AsyncIterator[Any]:
        """Keep the channel open for a call, turn its failure into `TaskError`, and cancel it at the end."""
        self._calls += 1
        try:
            with refusals():
                yield call
        except Refusal as refusal:
            raise TaskError(f"{refusal.status}: {refusal}", refusal.status) from None
        finally:
            call.cancel()
            self._calls -= 1
            if self._retired and not self._calls:
                await self._channel.close()


def _failing_quietly() -> contextlib.suppress:
    """Suppress a failed write, whose error says little. The reason comes from the read that follows."""
    return contextlib.suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError)


def _message(wire: bytes, kind: type[M]) -> M:
    """Parse a response, or raise `TaskError` if it is not a message of this kind."""
    with contextlib.suppress(Refusal):
        if not isinstance(message := parse(wire, kind), memoryview):
            return message
    raise TaskError(_NO_WORKER)


def _next_chunk(encoded: Iterator[Array]) -> tuple[bytes, int] | None:
    piece = next(encoded, None)
    return None if piece is None else (frame(piece.data), len(piece))


async def _receive(call: Any, work: Work, traffic: Traffic, link: LinkMeter) -> Array:
    """Read a task's result into the job's buffers, timing its chunks to measure the link's speed."""
    size, filled = work.result_bytes, 0
    wire = await call.read()
    result, spooled = await work.buffers.allocate(size)
    while isinstance(wire, bytes):
        chunk = parse(wire, pb.ComputeResponse)
        if not isinstance(chunk, memoryview) or not 0 < len(chunk) <= size - filled:
            raise TaskError("the result is malformed or too long")
        await copy_chunk(result, filled, chunk, may_block=spooled or len(chunk) > _FAULTING_BYTES)
        traffic.received_bytes += len(chunk)
        if (filled := filled + len(chunk)) == size:
            # The check vouches for the result, so there is no need to wait for the status.
            return result.view(work.dtype).reshape(work.shape)
        since = time.monotonic()
        if isinstance(wire := await call.read(), bytes):
            link.record(len(wire), since)
    raise TaskError(f"the result ended after {filled:,} of {size:,} bytes")
