"""The copies of one job's blocks in its workers' caches.

Each copy has a Cache call of its own, and stays on the worker while that call is open. The master ends the
call to drop the copy, and the worker ends it to make room.

On the call, the worker reports how many bytes it has. Until it has them all, the master answers each report
with a source, chosen by `engine/relays.py`: another worker's copy, or the master, which then sends the rest.

A relayed block may arrive damaged. So after a wrong result, the SHA-256 of each relayed block of the task is
compared with the master's. A copy that differs is dropped, along with every copy that was fed from it.
"""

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
"""How many blocks a worker is sent ahead at once. More would take bandwidth from those it needs first."""
_DAMAGED_TO_DISTRUST = 2
"""After this many damaged copies in one job, a worker gets its blocks only from the master.

One is not enough to tell, since the sender may have been at fault.
"""


@dataclass(eq=False, kw_only=True)
class Cached(Copy):
    """A `Copy` on one of the pool's workers, with the state of its Cache call.

    Attributes:
        holder: The worker that has the copy.
        place: The copy's id, and the address from which other workers can fetch it.
        announced: Set once tasks and other workers may name the copy, or once it has been dropped.
        refusal: Once the copy has been dropped, the message and status of the `TaskError` that says why.
        feeders: The copies from which some of its bytes were relayed.
        damaged: Whether this copy, or one that fed it, has been found to differ from the block.
    """

    block: Coded
    holder: Worker
    place: pb.Source = field(default_factory=lambda: pb.Source(block_id=secrets.token_hex(8)))
    announced: asyncio.Event = field(default_factory=asyncio.Event)
    refusal: tuple[str, str] | None = None
    feeders: list["Cached"] = field(default_factory=list)
    damaged: bool = False


class Copies:
    """Makes and drops the copies of one job's blocks, which come from the master or through other workers.

    Attributes:
        arrivals: How far the client's upload has got. A block's panel is sent once it has been uploaded.
        _arriving: How many copies are still on their way to each worker, by its id.
        _copy_counts: How many workers have each block or are getting it, by the block's name.
        _waiting_for_room: The event that ends `wait_for_room`, by the worker's id.
        _held: Every copy that has not been dropped, by its worker's id and its block's name.
        _calls: The asyncio task that holds the call open, for exactly the copies in `_held`.
        _all: Every copy that was begun, dropped or not.
        _damaged: How many damaged copies each worker has had, by its id.
    """

    def __init__(self, pool: Pool, record: JobRecord) -> None:
        self.arrivals = Arrivals()
        self._relays = Relays(self._reaches)
        self._arriving = Counter[str]()
        self._copy_counts = Counter[Hashable]()
        self._waiting_for_room: dict[str, asyncio.Event] = {}
        self._pool, self._record = pool, record
        self._held: dict[tuple[str, Hashable], Cached] = {}
        self._calls: dict[Cached, asyncio.Task[None]] = {}
        self._all: list[Cached] = []
        self._damaged = Counter[str]()

    def has(self, worker: Worker, block: Coded) -> bool:
        """Return whether the worker has the block, or is getting it."""
        return (worker.id, block.name) in self._held

    def has_anywhere(self, block: Coded) -> bool:
        """Return whether any worker has the block, or is getting it."""
        return self._copy_counts[block.name] > 0

    async def wait_for_room(self, worker: Worker) -> None:
        """Wait until the worker's link can take one more block.

        That is so when fewer than `AHEAD_AT_ONCE` are on their way to it. The wait also ends when any copy
        has to wait for the client's upload, since links then idle.
        """
        if self._arriving[worker.id] >= AHEAD_AT_ONCE:
            await self._waiting_for_room.setdefault(worker.id, asyncio.Event()).wait()

    def get(self, worker: Worker, block: Coded) -> Cached:
        """Return the worker's copy of a block, and begin to make one if it has none."""
        if not (copy := self._held.get((worker.id, block.name))):
            copy = Cached(block.name, worker.id, size_bytes(block), block=block, holder=worker)
            self._held[worker.id, block.name] = copy
            self._calls[copy] = asyncio.create_task(self._hold(copy))
            self._all.append(copy)
            self._arriving[worker.id] += 1
            self._copy_counts[block.name] += 1
        return copy

    def drop(self, copy: Cached, cause: str = "the block was dropped", status: str = "NOT_FOUND") -> None:
        """End a copy's call, so that its worker frees it. A task that awaits it fails with this cause."""
        if call := self._calls.pop(copy, None):
            call.cancel()
            del self._held[copy.worker, copy.key]
            self._relays.drop(copy)
            self._copy_counts[copy.key] -= 1
            if not copy.whole:
                self._end_arrival(copy)
            copy.refusal = cause, status
            copy.announced.set()

    def close(self) -> None:
        """Drop every copy."""
        # Cycles would keep the operands alive.
        while self._all:
            self.drop(copy := self._all.pop())
            copy.source, copy.feeders = None, []
        self._relays = Relays(lambda *_: False)

    async def find_damage(self, copies: list[Cached]) -> bool:
        """Return whether any of a wrong task's copies was relayed with damage, and drop those that were.

        Either end may have done the damage, so neither is named as wrong. The sender is not used as a source
        for a while.
        """
        for copy in copies:
            if copy.feeders and not copy.damaged and not await self._is_intact(copy):
                self._mark_damaged(copy)
        return any(copy.damaged for copy in copies)

    def _end_arrival(self, copy: Cached) -> None:
        """Note that a copy is no longer on its way, because it is whole or has been dropped."""
        self._arriving[copy.worker] -= 1
        if self._arriving[copy.worker] < AHEAD_AT_ONCE and copy.worker in self._waiting_for_room:
            self._waiting_for_room.pop(copy.worker).set()

    def _reaches(self, fetcher_id: str, holder_id: str) -> bool:
        return self._damaged[fetcher_id] < _DAMAGED_TO_DISTRUST and self._pool.reaches(fetcher_id, holder_id)

    async def _hold(self, copy: Cached) -> None:
        """Run a copy's Cache call, and drop the copy when the call ends."""
        worker, place = copy.holder, copy.place
        try:
            with self._pool.link_to(worker) as link:
                place.worker_id, place.address, place.server_name = worker.id, link.address, link.server_name
                header = naming.block_header(worker.id, place.block_id, copy.block)
                await link.connection.cache(header, partial(self._answer, copy), partial(self._chunks, copy))
        except TaskError as error:
            # NOT_FOUND makes a task fall back to carrying the block, which works or shows the real fault.
            self.drop(copy, str(error), "UNAVAILABLE" if error.status == "UNAVAILABLE" else "NOT_FOUND")
        finally:
            self.drop(copy)

    def _answer(self, copy: Cached, report: pb.CacheResponse) -> pb.Source | None:
        """Record a worker's report on a copy, and return the source of the rest, or None if it is whole.

        An empty source means the master.
        """
        if copy.whole or not copy.received_bytes <= report.received_bytes <= copy.size_bytes:
            raise TaskError("the worker miscounts a block")
        if copy.source:
            self._record.totals.bytes_between_workers += report.received_bytes - copy.received_bytes
        copy.received_bytes = report.received_bytes
        copy.announced.set()
        if copy.whole:
            self._end_arrival(copy)
            self._relays.finish(copy, time.monotonic())
            return None
        if report.trouble:
            self._note("relay failed", copy, cause=printable(report.trouble, 300))
        # A slow upload holds up every copy, and must not make a relay look slow.
        self._relays.usual_seconds = max(self._relays.usual_seconds, self.arrivals.seconds)
        source = self._relays.route(copy, time.monotonic(), failed=bool(report.trouble))
        if not isinstance(source, Cached):
            return pb.Source()
        copy.feeders += [] if source in copy.feeders else [source]
        return source.place

    async def _chunks(self, copy: Cached) -> AsyncIterator[bytes]:
        """Yield the bytes that a copy still lacks as framed chunks, waiting for each panel to be uploaded."""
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
        """Return whether the worker's copy has the block's SHA-256.

        If the worker cannot give a digest, the copy counts as damaged, but its feeders are cleared of blame.
        """
        with contextlib.suppress(TaskError), self._pool.link_to(copy.holder) as link:
            found = await link.connection.digest(copy.place.block_id)
            return found == await in_thread(_digest, copy.block)
        copy.feeders = []
        return False

    def _mark_damaged(self, copy: Cached) -> None:
        """Mark as damaged and drop a copy and all that were fed from it, and shun the workers that fed it."""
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
        """Log a warning about a copy, naming its worker and its latest feeder."""
        source = copy.feeders[-1].holder.name if copy.feeders else "the master"
        job = self._record.job_id
        log(event, level=logging.WARNING, job=job, source=source, worker=copy.holder.name, **fields)


def _framed(encoded: Iterator[Array], skipped: int) -> Iterator[tuple[bytes, int]]:
    """Frame the pieces, less their first `skipped` bytes. Yield each chunk with the size of its data."""
    for piece in encoded:
        if len(rest := piece[skipped:]):
            yield frame(rest.data), len(rest)
        skipped = max(skipped - len(piece), 0)


def _digest(block: Coded) -> bytes:
    digest = hashlib.sha256()
    for piece in pieces([block], panel_depth([block]), CHUNK_BYTES):
        digest.update(piece.data)
    return digest.digest()
