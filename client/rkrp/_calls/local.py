"""Calling a master on this host over its local socket, with the operands in memory that it lends.

Whatever goes wrong with the socket, the job can still go by gRPC, which also finds out what the matter is.
"""

import contextlib
import os
import select
import socket
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterator

from rkrp_proto.v1.notes_pb2 import Borrow, Note
from rkrp_proto.v1.sharing_pb2 import Invitation
from rkrp_runtime.sharing import listeners, regions
from rkrp_runtime.sharing.connections import Reader, framed

_ASK_AGAIN_SECONDS = 60.0
"""A master that was out of reach may have been restarted with shared memory on."""
_PATIENCE_SECONDS = 2.0
_SWEEP_SECONDS = 1.0
_SLOWEST_BYTES_PER_SECOND = 2e8
"""For the master to claim a region's pages."""
_OFF = ("0", "false", "f", "no", "n", "off")


class ConnectionLostError(Exception):
    """The socket has closed, or was too slow."""


class MasterConnection:
    """A socket that carries one job at a time. It closes, and its regions go, when its last user is done.

    Attributes:
        in_step: Whether the master expects nothing more, so that it is fit for another job.
    """

    def __init__(self, connected: socket.socket) -> None:
        self.in_step = True
        self._socket, self._reader = connected, Reader(connected, from_master=True)
        self._unread: deque[Note] = deque()
        self.close = weakref.finalize(self, self._reader.close)
        _CONNECTIONS.add(self)

    def borrow(self, wanted: Borrow, until: float) -> regions.Bytes | None:
        """A region for the next job. None if the master has no room."""
        until = min(
            until, time.monotonic() + _PATIENCE_SECONDS + wanted.size_bytes / _SLOWEST_BYTES_PER_SECOND
        )
        self.send(Note(borrow=wanted), until)
        answer = self.receive(until)
        if answer and answer.HasField("lent") and not answer.lent:
            self.in_step = True
            return None
        region = self._reader.regions.get(answer.lent) if answer else None
        if region is None or not region.flags.writeable or len(region) < wanted.size_bytes:
            raise ConnectionLostError
        return region

    def finish(self, *, give_back: bool) -> None:
        """For after a job's outcome. The master takes back the region of one that failed by itself."""
        with contextlib.suppress(ConnectionLostError):
            if give_back:
                self.send(Note(returned=True), 0)
            self.in_step = True

    def send(self, note: Note, until: float) -> None:
        """Raises unless all of it has gone by then."""
        self.in_step, unsent = False, memoryview(framed(note))
        while unsent:
            try:
                unsent = unsent[self._socket.send(unsent, socket.MSG_NOSIGNAL) :]
            except OSError as error:
                if not (isinstance(error, BlockingIOError) and self._wait(select.POLLOUT, until)):
                    raise ConnectionLostError from None

    def receive(self, until: float) -> Note | None:
        """None if no note has come by then."""
        while not self._unread and self._wait(select.POLLIN, until):
            try:
                self._unread.extend(self._reader.receive())
            except OSError:
                raise ConnectionLostError from None
        return self._unread.popleft() if self._unread else None

    @property
    def open(self) -> bool:
        """Whether neither side has hung up."""
        return self.close.alive and not self._wait(select.POLLRDHUP, 0)

    @property
    def has_regions(self) -> bool:
        """Whether any is mapped."""
        return bool(self._reader.regions)

    def hang_up(self) -> None:
        """Any thread may."""
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def _wait(self, event: int, until: float) -> bool:
        poller = select.poll()
        poller.register(self._socket, event)
        return bool(poller.poll(min(max(until - time.monotonic(), 0) * 1000, 2**31 - 1)))


class MasterConnections:
    """One process's sockets to one master, each opened when a job finds no other free."""

    def __init__(self) -> None:
        self._free: list[MasterConnection] = []
        self._all: weakref.WeakSet[MasterConnection] = weakref.WeakSet()
        self._next_ask = 0.0
        self._sweeper: threading.Thread | None = None

    @contextlib.contextmanager
    def hold(self, invite: Callable[[], Invitation]) -> Iterator[MasterConnection | None]:
        """One for a job, if the master is to be reached that way."""
        if not (connection := self._take(invite)):
            yield None
            return
        try:
            yield connection
        finally:
            if connection.in_step:
                self._free.append(connection)
                if connection.has_regions:
                    self._keep_sweeping()
            else:
                connection.hang_up()

    def forget(self) -> None:
        """Ask afresh next time, for the master may be another by then."""
        self._next_ask = 0.0

    def close(self) -> None:
        """Hang up, which cancels the jobs and frees what the master kept for them."""
        self._free.clear()
        for connection in self._all.copy():
            connection.hang_up()

    def sweep(self) -> bool:
        """Drop the free lines whose master has gone, and return whether any line is left."""
        for connection in [connection for connection in self._free.copy() if not connection.open]:
            with contextlib.suppress(ValueError):  # a job has just taken it
                self._free.remove(connection)
        return bool(self._all)

    def _keep_sweeping(self) -> None:
        """A master that is killed cannot empty its regions, which an idle client would then keep alive."""
        if not (self._sweeper and self._sweeper.is_alive()):
            self._sweeper = threading.Thread(
                target=_sweep, args=(weakref.ref(self),), name="rkrp sweep", daemon=True
            )
            with contextlib.suppress(RuntimeError):  # no more threads
                self._sweeper.start()

    def _take(self, invite: Callable[[], Invitation]) -> MasterConnection | None:
        if os.environ.get("RKRP_SHARED_MEMORY", "").strip().lower() in _OFF or not regions.supported():
            return None
        with contextlib.suppress(IndexError):
            while not (connection := self._free.pop()).open:
                pass
            return connection
        if time.monotonic() < self._next_ask:
            return None
        if not (connected := listeners.connect(invite())):
            self._next_ask = time.monotonic() + _ASK_AGAIN_SECONDS
            return None
        self._all.add(connection := MasterConnection(connected))
        return connection


def _sweep(reference: weakref.ref[MasterConnections]) -> None:
    while (connections := reference()) and connections.sweep():
        del connections
        time.sleep(_SWEEP_SECONDS)


def _in_child() -> None:
    """A child that kept its parent's socket would hide the parent's death from the master."""
    for connection in _CONNECTIONS:
        connection.close()


_CONNECTIONS: weakref.WeakSet[MasterConnection] = weakref.WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_in_child)
