"""Relaying blocks between workers: sending one, fetching one, and tracking which peers are out of reach.

A worker passes a block on as fast as it arrives, so workers can form a chain. One that is itself waiting for
the block's bytes says so with empty chunks. Silence therefore means that the very next worker up the chain is
frozen or cut off, and only the workers that fetch directly from it look for another source.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator
from dataclasses import replace
from typing import Any

import grpc
import numpy as np

from rkrp_proto.framing import chunk_bytes, frame, parse
from rkrp_proto.refusal import Refusal
from rkrp_proto.v1 import worker_pb2 as pb
from rkrp_runtime import addresses
from rkrp_runtime.security import Security
from rkrp_runtime.streams import Stream, refusals
from rkrp_worker.blocks import Block

# These values are judgements, not measured optima.
_FIRST_CHUNK_BYTES = 1 << 16
"""The size of a relay's first chunk. Chunks double from here, so that on a slow link no gap between two is
much longer than the one before it."""
_KEEPALIVE_SECONDS = 0.125
"""How long a sender waits for more of a block before it sends an empty chunk."""
_GAPS_TO_WAIT = 4
"""A fetch fails after a silence this many times its longest gap so far, and at least this many keepalives."""
_CONNECTING_SECONDS = 1.0
"""How long a fetch waits for its first chunk, which includes connecting."""
_MOST_CHANNELS = 64
"""The most channels to peers that stay open. The least recently used is closed first."""
_MOST_OUT_OF_REACH = 8
"""The most unreachable peers that are redialled and reported. The oldest is forgotten first."""
_REMEMBER_SECONDS = 3600.0
"""How long an unreachable peer is redialled. The address of one that has gone must not be dialled
for ever."""


async def serve_fetch(stream: Stream[pb.FetchRequest], block: Block, start: int) -> None:
    """Serve a Fetch call: send a block from byte `start` on, as fast as it arrives here."""
    at, size = start, block.panels.total_bytes
    while at < size:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_KEEPALIVE_SECONDS):
                await block.holds(at + 1)
        block.check_held()
        most = min(max(at - start, _FIRST_CHUNK_BYTES), chunk_bytes(size))
        count = min(max(block.received_bytes - at, 0), most)
        await stream.write(frame(block.data[at : at + count].data))
        at += count


class Peers:
    """Channels to the other workers, for fetching blocks. They use TLS if this worker serves it.

    Attributes:
        can_call: Whether this worker can call others. With TLS, it must have been given their authority.
        _channels: The open channels by worker id, least recently used first.
        _retrying: For each peer that is out of reach, by worker id, the task that redials it. Oldest first.
    """

    def __init__(self, security: Security) -> None:
        self.can_call = bool(security.ca or not security.cert)
        self._security = security if security.cert else replace(security, ca=None)
        self._channels: dict[str, grpc.aio.Channel] = {}
        self._retrying: dict[str, asyncio.Task[None]] = {}

    @property
    def out_of_reach(self) -> list[str]:
        """The ids of the peers that were unavailable for a fetch, and have not been connected to since."""
        return list(self._retrying)

    @property
    def connected(self) -> bool:
        """Whether the channel to any peer is connected."""
        return any(each.get_state() == grpc.ChannelConnectivity.READY for each in self._channels.values())

    async def fetch(self, source: pb.Source, block: Block) -> AsyncGenerator[None, None]:
        """Fill the rest of a block from a peer, yielding after each chunk but the last.

        Raises `Refusal` if the peer refuses, falls silent, or sends too few or too many bytes.
        """
        channel = await self._channel(source)
        method: Any = channel.unary_stream("/rkrp.v1.WorkerService/Fetch")
        request = pb.FetchRequest(block_id=source.block_id, offset=block.received_bytes)
        call = method(request.SerializeToString(), metadata=self._security.metadata)
        patience, longest_gap = _CONNECTING_SECONDS, _KEEPALIVE_SECONDS
        try:
            while True:
                asked = time.monotonic()
                _place(await _read(call, patience), block)
                if block.whole:
                    return
                longest_gap = max(longest_gap, time.monotonic() - asked)
                patience = _GAPS_TO_WAIT * longest_gap
                yield
        except Refusal as refusal:
            if refusal.status == "UNAVAILABLE" and self._channels.get(source.worker_id) is channel:
                await self._give_up(source)
            raise
        finally:
            call.cancel()

    async def _channel(self, source: pb.Source) -> grpc.aio.Channel:
        if not self.can_call:
            raise Refusal("FAILED_PRECONDITION", "the worker has no authority to trust others by (--tls-ca)")
        channel = self._channels.pop(source.worker_id, None) or self._open(source)
        self._channels[source.worker_id] = channel
        if len(self._channels) > _MOST_CHANNELS:
            await self._channels.pop(next(iter(self._channels))).close()
        return channel

    def _open(self, source: pb.Source) -> grpc.aio.Channel:
        with contextlib.suppress(ValueError):
            if addresses.is_numeric(addresses.split(source.address)[0]):
                return self._security.aio_channel(source.address, source.server_name)
        raise Refusal("INVALID_ARGUMENT", "a source's address must be an IP address and a port")

    async def _give_up(self, source: pb.Source) -> None:
        """Close the channel to a peer, list the peer as out of reach, and redial it in the background.

        A stalled connection still counts as ready, so it takes a new one to tell when the peer is back.
        """
        stale = self._channels.pop(source.worker_id)
        if source.worker_id not in self._retrying:
            if len(self._retrying) == _MOST_OUT_OF_REACH:
                self._retrying.pop(next(iter(self._retrying))).cancel()
            self._retrying[source.worker_id] = asyncio.create_task(self._retry(source))
        await stale.close()

    async def _retry(self, source: pb.Source) -> None:
        """Take a peer off the out-of-reach list once it connects, or after `_REMEMBER_SECONDS`."""
        async with self._open(source) as channel:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(channel.channel_ready(), _REMEMBER_SECONDS)
        self._retrying.pop(source.worker_id, None)


async def _read(call: Any, seconds: float) -> object:
    try:
        async with asyncio.timeout(seconds):
            with refusals():
                return await call.read()
    except TimeoutError:
        raise Refusal("UNAVAILABLE", f"no word for {seconds:.2g} s") from None


def _place(wire: object, block: Block) -> None:
    """Append a Fetch response's chunk to the block. Raises `Refusal` if it is missing or too long."""
    if not isinstance(wire, bytes):
        raise Refusal("DATA_LOSS", "the block ended early")
    chunk, rest = parse(wire, pb.FetchResponse), block.data[block.received_bytes :]
    if not isinstance(chunk, memoryview) or len(chunk) > len(rest):
        raise Refusal("DATA_LOSS", "the block is malformed or too long")
    rest[: len(chunk)] = np.frombuffer(chunk, np.uint8)
    block.grow(len(chunk))
