"""Calling a master on this host over its local socket, with the operands in shared memory that it lends.

The client gets an invitation over gRPC, and uses it to connect to the master's Unix socket. The messages
there are `Note`s (see notes.proto). For each job the client may borrow a region of shared memory. It then
sends the request, reads responses until an outcome comes, and returns the region. The socket is kept for the
next job, and hanging up cancels a running one.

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
"""How long to wait, after failing to connect to the local socket, before asking for another invitation.

The master may have been restarted with shared memory on. The value is a judgement: each try costs a status
call.
"""
_PATIENCE_SECONDS = 2.0
"""How long to wait for a region, beyond the time allowed for its size, before using gRPC. A judgement."""
_SWEEP_SECONDS = 1.0
"""How often idle sockets are checked for a master that has gone.

A judgement: how soon a dead master's memory is freed, against how often an idle client wakes.
"""
_SLOWEST_BYTES_PER_SECOND = 2e8
"""The slowest rate at which the master is expected to allocate a region's pages.

It sets the time allowed for a region's size. It is a judgement, about a fifth of the 1 GB/s at which fresh
shared memory was filled on a two-core machine.
"""
_OFF = ("0", "false", "f", "no", "n", "off")
"""The values of RKRP_SHARED_MEMORY that turn the local socket off."""


class ConnectionLostError(Exception):
    """The local socket closed, was too slow, or gave an unexpected answer. The job should go by gRPC."""


class MasterConnection:
    """A local socket to the master, which carries one job at a time.

    The socket is closed, and its regions are dropped, when the last reference to this object goes.

    Attributes:
        reusable: Whether no exchange with the master is half done, so that the socket can take another job.
        close: Closes the socket now. Calling it twice is harmless.
        _unread: Notes that have been read from the socket and not yet returned by `receive`.
    """

    def __init__(self, connected: socket.socket) -> None:
        self.reusable = True
        self._socket, self._reader = connected, Reader(connected, from_master=True)
        self._unread: deque[Note] = deque()
        self.close = weakref.finalize(self, self._reader.close)
        _CONNECTIONS.add(self)

    def borrow(self, wanted: Borrow, until: float) -> regions.Bytes | None:
        """Borrow a region of shared memory for the next job, or return None if the master has no room."""
        until = min(
            until, time.monotonic() + _PATIENCE_SECONDS + wanted.size_bytes / _SLOWEST_BYTES_PER_SECOND
        )
        self.send(Note(borrow=wanted), until)
        answer = self.receive(until)
        if answer and answer.HasField("lent") and not answer.lent:
            self.reusable = True
            return None
        region = self._reader.regions.get(answer.lent) if answer else None
        if region is None or not region.flags.writeable or len(region) < wanted.size_bytes:
            raise ConnectionLostError
        return region

    def finish(self, *, give_back: bool) -> None:
        """Make the socket ready for another job, once a job's outcome has come.

        With `give_back`, return the borrowed region. After a failed job the master takes it back by itself.
        """
        with contextlib.suppress(ConnectionLostError):
            if give_back:
                self.send(Note(returned=True), 0)
            self.reusable = True

    def send(self, note: Note, until: float) -> None:
        """Send a note, or raise `ConnectionLostError` if it has not all been written by `until`."""
        self.reusable, unsent = False, memoryview(framed(note))
        while unsent:
            try:
                unsent = unsent[self._socket.send(unsent, socket.MSG_NOSIGNAL) :]
            except OSError as error:
                if not (isinstance(error, BlockingIOError) and self._wait(select.POLLOUT, until)):
                    raise ConnectionLostError from None

    def receive(self, until: float) -> Note | None:
        """Return the next note, or None if none has come by `until`."""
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
        """Whether any of the master's regions is mapped through this socket."""
        return bool(self._reader.regions)

    def hang_up(self) -> None:
        """Shut the socket down, which cancels its job. Safe to call from any thread."""
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def _wait(self, event: int, until: float) -> bool:
        """Wait until the socket has a poll event or `until` has come, and return whether it has the event."""
        poller = select.poll()
        poller.register(self._socket, event)
        return bool(poller.poll(min(max(until - time.monotonic(), 0) * 1000, 2**31 - 1)))


class MasterConnections:
    """One process's pool of local sockets to one master. A job that finds none free opens another.

    Attributes:
        _free: The sockets that no job is using. Each is in step, though its master may have gone since.
        _all: Every socket that still exists, free or in use.
        _next_ask: The monotonic time before which no new socket is tried, after a failure to connect.
        _sweeper: The thread that calls `sweep`, once one has been needed.
    """

    def __init__(self) -> None:
        self._free: list[MasterConnection] = []
        self._all: weakref.WeakSet[MasterConnection] = weakref.WeakSet()
        self._next_ask = 0.0
        self._sweeper: threading.Thread | None = None

    @contextlib.contextmanager
    def hold(self, invite: Callable[[], Invitation]) -> Iterator[MasterConnection | None]:
        """Hold a socket for one job, or yield None if the master cannot be reached that way.

        `invite` asks the master for an invitation. Afterwards the socket goes back to the pool if it is in
        step, and is hung up if not.
        """
        if not (connection := self._take(invite)):
            yield None
            return
        try:
            yield connection
        finally:
            if connection.reusable:
                self._free.append(connection)
                if connection.has_regions:
                    self._keep_sweeping()
            else:
                connection.hang_up()

    def forget(self) -> None:
        """Forget any failure to connect, so that the next job tries again. The master may have restarted."""
        self._next_ask = 0.0

    def close(self) -> None:
        """Hang up every socket, which cancels the jobs and frees what the master kept for them."""
        self._free.clear()
        for connection in self._all.copy():
            connection.hang_up()

    def sweep(self) -> bool:
        """Drop the free sockets whose master has gone, and return whether any socket is left."""
        for connection in [connection for connection in self._free.copy() if not connection.open]:
            with contextlib.suppress(ValueError):  # a job has just taken it
                self._free.remove(connection)
        return bool(self._all)

    def _keep_sweeping(self) -> None:
        """Start the thread that sweeps the pool, unless it is running.

        A master that is killed cannot empty its regions, and an idle client's mappings would keep that memory
        in use.
        """
        if not (self._sweeper and self._sweeper.is_alive()):
            self._sweeper = threading.Thread(
                target=_sweep, args=(weakref.ref(self),), name="rkrp sweep", daemon=True
            )
            with contextlib.suppress(RuntimeError):  # no more threads
                self._sweeper.start()

    def _take(self, invite: Callable[[], Invitation]) -> MasterConnection | None:
        """Return a free socket or a new one. Return None if shared memory is off or none can be opened."""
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
    """Sweep a pool until it has no sockets or is garbage-collected. This thread does not keep it alive."""
    while (connections := reference()) and connections.sweep():
        del connections
        time.sleep(_SWEEP_SECONDS)


def _in_child() -> None:
    """Close the sockets that a forked child inherits. They would hide the parent's death from the master."""
    for connection in _CONNECTIONS:
        connection.close()


_CONNECTIONS: weakref.WeakSet[MasterConnection] = weakref.WeakSet()
"""Every local socket of this process, to any master, for `_in_child` to close."""
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_in_child)
