"""The master's regions of shared memory: who may reuse which, what they cost, and when they go.

Filling a region again is ten times quicker than filling a new one. It is reused only by the client that it
was made for, and for the same purpose, so that no process ever finds in it what it was not meant to see.
Clients that call over gRPC map no regions, so they all count as one.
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
_REMOTE_IDLE_FRACTION = 1 / 6
"""The master is not told when a gRPC client has gone, so it waits less long for such a client's next job."""
_BUDGET_FRACTION = 0.5
_DESCRIPTORS_FOR_EACH = 5
"""A region takes two, and connections need the rest."""
_MOST_REGIONS = 4096


@dataclass(eq=False)
class Owner:
    """A client that has a local socket, or all those that have none."""

    gone: bool = False


@dataclass(eq=False)
class Segment:
    """A region, and who has mapped it."""

    region: Region
    owner: Owner
    purpose: Hashable
    viewers: set[LocalConnection] = field(default_factory=set)

    @property
    def size_bytes(self) -> int:
        """Of the region."""
        return len(self.region.bytes)

    def show(self, connection: LocalConnection, *, writable: bool = False) -> None:
        """Have a peer map it, unless it has."""
        if connection not in self.viewers:
            self.viewers.add(connection)
            connection.show(self.region, writable=writable)


class SegmentPool:
    """Lends lots from what jobs leave of the memory budget, and from no more than half of it.

    Attributes:
        remote_clients: Owns the regions in which the blocks and results of gRPC calls pass to workers.
    """

    def __init__(self, admission: Admission, budget_bytes: int) -> None:
        self.held_bytes = 0
        self.remote_clients = Owner()
        self._admission = admission
        self._most_bytes = budget_bytes * _BUDGET_FRACTION
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._places = min(descriptors // _DESCRIPTORS_FOR_EACH, _MOST_REGIONS)
        self._idle: dict[Segment, asyncio.TimerHandle] = {}

    @property
    def lent_bytes(self) -> int:
        """What could not be freed at once."""
        return self.held_bytes - sum(segment.size_bytes for segment in self._idle)

    async def lend(self, owner: Owner, purpose: Hashable, size: int) -> Segment | None:
        """None if there is no room."""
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
            self._places and size <= min(self._admission.free_bytes, self._most_bytes - self.held_bytes)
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
        """For a lot that nobody will write to again."""
        if segment.owner.gone or self._admission.free_bytes < 0:
            self.drop(segment)
        else:
            seconds = IDLE_SECONDS * (_REMOTE_IDLE_FRACTION if segment.owner is self.remote_clients else 1)
            self._idle[segment] = asyncio.get_running_loop().call_later(seconds, self.drop, segment)

    def drop(self, segment: Segment, *, wipe: bool = True) -> None:
        """Never use it again. Do not `wipe` one whose contents a peer may yet trust."""
        if timer := self._idle.pop(segment, None):
            timer.cancel()
        while segment.viewers:
            segment.viewers.pop().send(Note(forget=segment.region.id))
        self._count(-1, -segment.size_bytes)
        asyncio.get_running_loop().run_in_executor(None, lambda: segment.region.close(wipe=wipe))

    def make_room(self, need_bytes: int) -> None:
        """Drop idle lots, the oldest first, until a job that needs this much would not wait for them."""
        while self._idle and self._admission.free_bytes < need_bytes:
            self.drop(next(iter(self._idle)))

    def dismiss(self, owner: Owner) -> None:
        """Keep nothing for it any more."""
        owner.gone = True
        for segment in [segment for segment in self._idle if segment.owner is owner]:
            self.drop(segment)

    def _count(self, regions: int, size: int) -> None:
        self._places -= regions
        self.held_bytes += size
        self._admission.resize(-size)
