"""One job's blocks on its workers. Each stays while its call is open, and a worker ends that to make room."""

import asyncio
import contextlib
import hashlib
import logging
import secrets
import time
from collections import Counter
from collections.abc import AsyncIterator, Hashable, Iterator
from dataclasses import dataclass, field
from functools import partial

from rkrp_codes.encoding import Coded
from rkrp_codes.partition import Array, spans
from rkrp_master.engine.arrivals import Arrivals
from rkrp_master.engine.formats import panel_bytes, panel_depth, panel_pieces, pieces, size_bytes
from rkrp_master.engine.offload import in_thread
from rkrp_master.engine.record import JobRecord
from rkrp_master.engine.relays import Copy, Relays
from rkrp_master.engine.roster import REST_SECONDS, Worker
from rkrp_master.engine.transport import TaskError
from rkrp_master.pool import naming
from rkrp_master.pool.membership import Pool
from rkrp_proto.framing import CHUNK_BYTES, chunk_bytes, frame
from rkrp_proto.v1 import worker_pb2 as pb
from rkrp_runtime.logs import log, printable

AHEAD_AT_ONCE = 2
"""How many blocks a worker is sent ahead at once. More would take its link from those it needs first."""
_DAMAGED_TO_DISTRUST = 2


@dataclass(eq=False, kw_only=True)
class Cached(Copy):
    """A copy, and its call.

    Attributes:
        listed: Set once tasks and other workers may name it, or `refusal` says why they no longer may.
        feeders: The copies that some of it came from.
        damaged: Whether it, or one of those, has been found to differ from the block.
    """

    block: Coded
    holder: Worker
    place: pb.Source = field(default_factory=lambda: pb.Source(block_id=secrets.token_hex(8)))
    listed: asyncio.Event = field(default_factory=asyncio.Event)
    refusal: tuple[str, str] | None = None
    feeders: list["Cached"] = field(default_factory=list)
    damaged: bool = False


class Copies:
    """Makes them, from the master or through other workers.

    Attributes:
        arrivals: A block's panel is sent once the client has uploaded it.
    """

    def __init__(self, pool: Pool, record: JobRecord) -> None:
        self.arrivals = Arrivals()
        self._relays = Relays(self._reaches)
        self._arriving = Counter[str]()  # by worker
        self._holders = Counter[Hashable]()  # by block
        self._waiting_for_room: dict[str, asyncio.Event] = {}
        self._pool, self._record = pool, record
        self._held: dict[tuple[str, Hashable], Cached] = {}
        self._calls: dict[Cached, asyncio.Task[None]] = {}
        self._all: list[Cached] = []
        self._damaged = Counter[str]()

    def has(self, worker: Worker, block: Coded) -> bool:
        """Whether the block is there, or on its way."""
        return (worker.id, block.name) in self._held

    def has_anywhere(self, block: Coded) -> bool:
        """Return whether any worker has the block, or is getting it."""
        return self._holders[block.name] > 0

    async def wait_for_room(self, worker: Worker) -> None:
        """Return when the worker's link can take one more block.

        That is so when it is getting few, and also when the upload holds a copy up, since links then idle.
        """
        if self._arriving[worker.id] >= AHEAD_AT_ONCE:
            await self._waiting_for_room.setdefault(worker.id, asyncio.Event()).wait()

    def get(self, worker: Worker, block: Coded) -> Cached:
        """The worker's copy, which is begun if it has none."""
        if not (copy := self._held.get((worker.id, block.name))):
            copy = Cached(block.name, worker.id, size_bytes(block), block=block, holder=worker)
            self._held[worker.id, block.name] = copy
            self._calls[copy] = asyncio.create_task(self._hold(copy))
            self._all.append(copy)
            self._arriving[worker.id] += 1
            self._holders[block.name] += 1
        return copy

    def drop(self, copy: Cached, cause: str = "the block was dropped", status: str = "NOT_FOUND") -> None:
        """Have its worker free it."""
        if call := self._calls.pop(copy, None):
            call.cancel()
            del self._held[copy.worker, copy.key]
            self._relays.drop(copy)
            self._holders[copy.key] -= 1
            if not copy.whole:
                self._end_arrival(copy)
            copy.refusal = cause, status
            copy.listed.set()

    def close(self) -> None:
        """Drop them all."""
        # Cycles would keep the operands alive.
        while self._all:
            self.drop(copy := self._all.pop())
            copy.source, copy.feeders = None, []
        self._relays = Relays(lambda *_: False)

    async def find_damage(self, copies: list[Cached]) -> bool:
        """After a wrong result: whether one of its blocks came damaged from another worker. It is dropped.

        Either end may have done it, so neither is named. The sender is not used as a source for a while.
        """
        for copy in copies:
            if copy.feeders and not copy.damaged and not await self._is_intact(copy):
                self._condemn(copy)
        return any(copy.damaged for copy in copies)

    def _end_arrival(self, copy: Cached) -> None:
        self._arriving[copy.worker] -= 1
        if self._arriving[copy.worker] < AHEAD_AT_ONCE and copy.worker in self._waiting_for_room:
            self._waiting_for_room.pop(copy.worker).set()

    def _reaches(self, fetcher_id: str, holder_id: str) -> bool:
        return self._damaged[fetcher_id] < _DAMAGED_TO_DISTRUST and self._pool.reaches(fetcher_id, holder_id)

    async def _hold(self, copy: Cached) -> None:
        worker, place = copy.holder, copy.place
        try:
            with self._pool.link_to(worker) as link:
                place.worker_id, place.address, place.server_name = worker.id, link.address, link.server_name
                header = naming.block_header(worker.id, place.block_id, copy.block)
                await link.connection.cache(header, partial(self._answer, copy), partial(self._chunks, copy))
        except TaskError as error:
            # Whatever else is wrong, a task that carries the block may work, or will tell.
            self.drop(copy, str(error), "UNAVAILABLE" if error.status == "UNAVAILABLE" else "NOT_FOUND")
        finally:
            self.drop(copy)

    def _answer(self, copy: Cached, report: pb.CacheResponse) -> pb.Source | None:
        if copy.whole or not copy.received_bytes <= report.received_bytes <= copy.size_bytes:
            raise TaskError("the worker miscounts a block")
        if copy.source:
            self._record.totals.bytes_between_workers += report.received_bytes - copy.received_bytes
        copy.received_bytes = report.received_bytes
        copy.listed.set()
        if copy.whole:
            self._end_arrival(copy)
            self._relays.finish(copy, time.monotonic())
            return None
        if report.trouble:
            self._note("relay failed", copy, cause=printable(report.trouble, 300))
        # A relay is not slow for the time that the client has taken over the upload.
        self._relays.usual_seconds = max(self._relays.usual_seconds, self.arrivals.seconds)
        source = self._relays.route(copy, time.monotonic(), failed=bool(report.trouble))
        if not isinstance(source, Cached):
            return pb.Source()
        copy.feeders += [] if source in copy.feeders else [source]
        return source.place

    async def _chunks(self, copy: Cached) -> AsyncIterator[bytes]:
        """The rest of a block."""
        block, skipped = copy.block, copy.received_bytes
        for panel in spans(block.factor.inner, panel_depth([block])):
            if skipped >= (size := panel_bytes(block, panel)):
                skipped -= size
                continue
            if block.view is not None and not self.arrivals.has(block.view[:, panel]):
                while self._waiting_for_room:
                    self._waiting_for_room.popitem()[1].set()
                await self.arrivals.wait_for(block.view[:, panel])
            encoded = _framed(panel_pieces(block, panel, chunk_bytes(copy.size_bytes)), skipped)
            while chunk := await asyncio.to_thread(next, encoded, None):
                self._record.totals.bytes_to_workers += chunk[1]
                yield chunk[0]
            skipped = 0

    async def _is_intact(self, copy: Cached) -> bool:
        """One that has gone since cannot show that it was."""
        with contextlib.suppress(TaskError), self._pool.link_to(copy.holder) as link:
            found = await link.connection.digest(copy.place.block_id)
            return found == await in_thread(_digest, copy.block)
        copy.feeders = []
        return False

    def _condemn(self, copy: Cached) -> None:
        """With every copy that was made from it."""
        if copy.damaged:
            return
        self._damaged[copy.worker] += 1
        if copy.feeders:
            self._note("block damaged", copy)
        for feeder in copy.feeders:
            feeder.holder.shunned_until = time.monotonic() + REST_SECONDS
        spoilt = [copy]
        while spoilt:
            (each := spoilt.pop()).damaged = True
            self.drop(each)
            spoilt += [other for other in self._calls if each in other.feeders]

    def _note(self, event: str, copy: Cached, **fields: object) -> None:
        source = copy.feeders[-1].holder.name if copy.feeders else "the master"
        job = self._record.job_id
        log(event, level=logging.WARNING, job=job, source=source, worker=copy.holder.name, **fields)


def _framed(encoded: Iterator[Array], skipped: int) -> Iterator[tuple[bytes, int]]:
    for piece in encoded:
        if len(rest := piece[skipped:]):
            yield frame(rest.data), len(rest)
        skipped = max(skipped - len(piece), 0)


def _digest(block: Coded) -> bytes:
    digest = hashlib.sha256()
    for piece in pieces([block], panel_depth([block]), CHUNK_BYTES):
        digest.update(piece.data)
    return digest.digest()
