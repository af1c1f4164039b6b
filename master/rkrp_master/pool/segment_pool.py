"""The master's regions of shared memory: who may reuse which, what they cost, and when they are freed.

A segment is a region together with its owner and purpose. It is lent, then released to lie idle until it is
lent again, and in the end dropped. Filling a region again is ten times quicker than filling a new one. It is
reused only by the client that it was made for, and for the same purpose, so that no process ever finds in it
what it was not meant to see. Clients that call over gRPC map no regions, so they all count as one.

The limits below are judgements, not measured optima. Larger ones reuse more regions and hold more memory.
"""

import asyncio
import logging
import mmap
import resource
from collections.abc import Hashable
from dataclasses import dataclass, field

from rkrp_master.engine.offload import offload
from rkrp_proto.v1.notes_pb2 import Note
from rkrp_runtime.admission import Admission
from rkrp_runtime.logs import log
from rkrp_runtime.sharing.connections import LocalConnection
from rkrp_runtime.sharing.regions import Region

IDLE_SECONDS = 60.0
"""How long a released segment is kept for its owner's next job."""
_REMOTE_IDLE_FRACTION = 1 / 6
"""The part of `IDLE_SECONDS` that applies to gRPC clients, since the master is not told when one has gone."""
_BUDGET_FRACTION = 0.5
"""The part of the master's memory budget that all segments together may take."""
_DESCRIPTORS_FOR_EACH = 5
"""How much of the limit on open files is allowed for each region. It takes two, and connections the rest."""
_MOST_REGIONS = 4096
"""The most regions at once, however high the limit on open files is."""


@dataclass(eq=False)
class Owner:
    """The client for which segments are made: one that has a local socket, or all those that have none.

    Attributes:
        gone: Whether the client has disconnected, so that its segments are not worth keeping.
    """

    gone: bool = False


@dataclass(eq=False)
class Segment:
    """A region of shared memory, with what decides who may reuse it.

    Attributes:
        purpose: What the region is used for, such as one worker's result slot. It never changes.
        mapped_by: The connections of the peers that have been told to map the region.
    """

    region: Region
    owner: Owner
    purpose: Hashable
    mapped_by: set[LocalConnection] = field(default_factory=set)

    @property
    def size_bytes(self) -> int:
        """The size of the region, which may be more than was asked for."""
        return len(self.region.bytes)

    def share(self, connection: LocalConnection, *, writable: bool = False) -> None:
        """Have a peer map the region, unless it has already been told to."""
        if connection not in self.mapped_by:
            self.mapped_by.add(connection)
            connection.share(self.region, writable=writable)


class SegmentPool:
    """Lends segments from what jobs leave of the memory budget, and from no more than half of the budget.

    Attributes:
        held_bytes: The size of all segments, lent or idle. Admission's budget is always smaller by this much.
        remote_clients: The owner of the segments in which gRPC calls' blocks and results pass to workers.
        _regions_left: How many more regions may be made.
        _idle: The released segments, the longest idle first, each with the timer that will drop it.
    """

    def __init__(self, admission: Admission, budget_bytes: int) -> None:
        self.held_bytes = 0
        self.remote_clients = Owner()
        self._admission = admission
        self._most_bytes = budget_bytes * _BUDGET_FRACTION
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._regions_left = min(descriptors // _DESCRIPTORS_FOR_EACH, _MOST_REGIONS)
        self._idle: dict[Segment, asyncio.TimerHandle] = {}

    @property
    def lent_bytes(self) -> int:
        """The size of the segments that are in use, and so could not be freed at once."""
        return self.held_bytes - sum(segment.size_bytes for segment in self._idle)

    async def lend(self, owner: Owner, purpose: Hashable, size: int) -> Segment | None:
        """Reserve a segment of at least `size` bytes, or return None if there is no room.

        An idle segment with this owner and purpose is reused, unless it is over four times too large.
        Otherwise idle segments are dropped until a new one fits.
        """
        size = max(size + -size % mmap.PAGESIZE, mmap.PAGESIZE)
        suitable = [
            segment for segment in self._idle if segment.owner is owner and segment.purpose == purpose
        ]
        if fitting := [segment for segment in suitable if size <= segment.size_bytes <= 4 * size]:
            self._idle.pop(segment := min(fitting, key=lambda segment: segment.size_bytes)).cancel()
            return segment
        if size > self._most_bytes:
            return None
        while not (
            self._regions_left and size <= min(self._admission.free_bytes, self._most_bytes - self.held_bytes)
        ):
            if not self._idle:
                return None
            self.drop(next(iter(self._idle)))
        self._count(1, size)
        try:
            return Segment(await offload(size // 8, Region, size), owner, purpose)
        except BaseException as error:
            self._count(-1, -size)
            if not isinstance(error, OSError):
                raise
            log("no room for shared memory", level=logging.WARNING, bytes=size, cause=error)
            return None

    def release(self, segment: Segment) -> None:
        """Take back a segment that nobody will write to again, and keep it for reuse.

        It is dropped instead if its owner has gone, or if jobs are short of memory.
        """
        if segment.owner.gone or self._admission.free_bytes < 0:
            self.drop(segment)
        else:
            seconds = IDLE_SECONDS * (_REMOTE_IDLE_FRACTION if segment.owner is self.remote_clients else 1)
            self._idle[segment] = asyncio.get_running_loop().call_later(seconds, self.drop, segment)

    def drop(self, segment: Segment, *, wipe: bool = True) -> None:
        """Free a segment for good, and tell its viewers to unmap it.

        To `wipe` frees the pages even if a peer still maps them. Do not wipe a segment whose contents a peer
        may still be relying on.
        """
        if timer := self._idle.pop(segment, None):
            timer.cancel()
        while segment.mapped_by:
            segment.mapped_by.pop().send(Note(forget=segment.region.id))
        self._count(-1, -segment.size_bytes)
        asyncio.get_running_loop().run_in_executor(None, lambda: segment.region.close(wipe=wipe))

    def make_room(self, need_bytes: int) -> None:
        """Drop idle segments, the oldest first, until a job that needs this much would not wait for them."""
        while self._idle and self._admission.free_bytes < need_bytes:
            self.drop(next(iter(self._idle)))

    def drop_owner(self, owner: Owner) -> None:
        """Drop the idle segments of a client that has gone. Its others are dropped when they are released."""
        owner.gone = True
        for segment in [segment for segment in self._idle if segment.owner is owner]:
            self.drop(segment)

    def _count(self, regions: int, size: int) -> None:
        """Account for regions that are made, or with negative numbers for regions that are freed."""
        self._regions_left -= regions
        self.held_bytes += size
        self._admission.resize(-size)
