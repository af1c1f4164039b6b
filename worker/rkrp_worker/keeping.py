"""The Keep and Cache calls, which bring a block to this worker and last as long as it keeps the block.

A share (Keep) always comes from the master. For a cached block (Cache), the worker says how many bytes it
has, and the master answers with a source: another worker to fetch from, or an empty one if it will send the
rest itself. The worker asks again every second, and when a source fails, so the master can change the source
in the middle of a block.
"""

import contextlib
import time
from collections.abc import AsyncIterator, Iterator
from typing import Any

from rkrp_proto.refusal import Refusal
from rkrp_proto.v1 import worker_pb2 as pb
from rkrp_runtime.logs import log
from rkrp_runtime.streams import Stream
from rkrp_worker.blocks import Block
from rkrp_worker.panels import Panels
from rkrp_worker.relaying import Peers
from rkrp_worker.tasks import Tasks

_REPORT_SECONDS = 1.0
"""How often a fetch reports to the master, which may then replace a slow source. The value is a judgement."""


async def keep(stream: Stream[pb.KeepRequest], tasks: Tasks) -> None:
    """Serve a Keep call: receive a share, and hold it until it is dropped or the master hangs up."""
    header = (await stream.header("share")).share
    with _registered(header, tasks, evictable=False) as block:
        async with _admitted(block, tasks):
            await _receive(stream, block)
        log("share kept", share=header.id, bytes=block.received_bytes)
        try:
            await stream.write(pb.KeepResponse(task_memory_bytes=tasks.room_bytes))
            await block.dropped.wait()  # or, more often, until the master hangs up
        finally:
            log("share dropped", share=header.id)


async def cache(stream: Stream[pb.CacheRequest], tasks: Tasks, peers: Peers) -> None:
    """Serve a Cache call: get a block from the sources that the master names, and hold it until eviction.

    The block is also dropped when the master ends the call.
    """
    with _registered((await stream.header("block")).block, tasks, evictable=True) as block:
        async with _admitted(block, tasks):
            source = await _ask(stream, block)
            while source.address and not block.whole:
                source = await _follow(source, stream, block, peers)
            if not block.whole:
                await _receive(stream, block)
        await stream.write(pb.CacheResponse(received_bytes=block.received_bytes))
        await block.dropped.wait()


@contextlib.contextmanager
def _registered(header: pb.Share, tasks: Tasks, *, evictable: bool) -> Iterator[Block]:
    """Make the block that a header describes, and keep it registered for the length of the context."""
    tasks.check_accepting(header.worker_id)
    block = Block(Panels.parse(header.u, header.inner, header.panel_depth), evictable=evictable)
    with tasks.blocks.reserve(header.id, block):
        yield block


@contextlib.asynccontextmanager
async def _admitted(block: Block, tasks: Tasks) -> AsyncIterator[None]:
    """Wait for admission, allocate the block, and protect it from eviction for the length of the context.

    A share asks for no bytes, since its size has already been taken out of the budget. Its turn comes once
    the running tasks fit in what is left.
    """
    async with tasks.admission.turn(block.panels.total_bytes if block.evictable else 0):
        with tasks.blocks.using([block]):
            block.allocate()
            yield


async def _receive(stream: Stream[Any], block: Block) -> None:
    """Read the rest of a block from the master's own stream."""
    stream.expect(len(rest := block.data[block.received_bytes :]))
    await stream.fill(rest, on_filled=block.grow)
    await stream.finish()


async def _ask(stream: Stream[pb.CacheRequest], block: Block, trouble: str = "") -> pb.Source:
    """Report the bytes received, and any `trouble` with the last source. Return the source named next."""
    await stream.write(pb.CacheResponse(received_bytes=block.received_bytes, trouble=trouble))
    return (await stream.header("source", "next")).source


async def _follow(
    source: pb.Source, stream: Stream[pb.CacheRequest], block: Block, peers: Peers
) -> pb.Source:
    """Fetch from a peer until the block is whole, the peer fails, or the master names another source.

    Return the source that the master named last.
    """
    asked = time.monotonic()
    async with contextlib.aclosing(peers.fetch(source, block)) as fetching:
        while not block.whole:
            try:
                await anext(fetching, None)
            except Refusal as refusal:
                return await _ask(stream, block, f"{refusal.status}: {refusal}")
            if not block.whole and time.monotonic() > asked + _REPORT_SECONDS:
                if (named := await _ask(stream, block)) != source:
                    return named
                asked = time.monotonic()
    return source
