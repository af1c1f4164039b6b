"""Sending notes and file descriptors on a local socket.

A note is a protobuf `Note`, sent after its length in four little-endian bytes. A master shares a region of
memory by sending a `region` note with the descriptor attached, and withdraws it with a `forget` note. The
reader handles those two kinds itself, and hands every other note to its owner.
"""

import array
import asyncio
import logging
import os
import socket
from collections import deque
from collections.abc import Callable, Iterator

from google.protobuf.message import DecodeError

from rkrp_proto.v1 import notes_pb2 as pb
from rkrp_runtime.logs import log
from rkrp_runtime.sharing import regions
from rkrp_runtime.sharing.regions import Bytes, Region

# These sizes are judgements, not measured optima.
INLINE_BYTES = 1 << 18
"""The most bytes of a matrix that go in a note itself, rather than through a region."""
_LONGEST_NOTE_BYTES = 4 << 20
"""The longest note that is accepted, which bounds what a peer can make the reader buffer."""
_READ_BYTES = 1 << 18
"""The most bytes that one read takes from the socket."""
_LENGTH_BYTES = 4
_MOST_DESCRIPTORS = 8
"""The most descriptors that may be held while their notes have yet to be read."""


def framed(note: pb.Note) -> bytes:
    """Return a note's bytes on the wire: its length, and then the message."""
    wire = note.SerializeToString()
    return len(wire).to_bytes(_LENGTH_BYTES, "little") + wire


class Reader:
    """The receiving side of a local socket. It accepts descriptors only if the peer is a master.

    Attributes:
        regions: The regions that the master has shared and not withdrawn, mapped, by id. One that was unsafe
            to map is absent.
        _unread: The received bytes that have not been parsed yet. They start at a note's length.
        _descriptors: The received descriptors whose `region` notes have not been parsed yet, oldest first.
    """

    def __init__(self, connection: socket.socket, *, from_master: bool) -> None:
        self.regions: dict[int, Bytes] = {}
        self._connection = connection
        self._ancillary_bytes = socket.CMSG_SPACE(4) if from_master else 0
        self._unread = bytearray()
        self._descriptors: deque[int] = deque()

    def receive(self) -> Iterator[pb.Note]:
        """Read from the socket once, and yield the notes that are now complete.

        Raises `ConnectionError` if the peer has closed the socket or broken the protocol.
        """
        size = _READ_BYTES
        data, ancillary, flags, _ = self._connection.recvmsg(
            size, self._ancillary_bytes, socket.MSG_CMSG_CLOEXEC
        )
        for _level, _kind, numbers in ancillary:
            self._descriptors.extend(array.array("i", numbers))
        if not data or flags & socket.MSG_CTRUNC or len(self._descriptors) > _MOST_DESCRIPTORS:
            raise ConnectionError("the peer has gone, or a descriptor was lost")
        self._unread += data
        while len(self._unread) >= _LENGTH_BYTES:
            end = _LENGTH_BYTES + int.from_bytes(self._unread[:_LENGTH_BYTES], "little")
            if end > _LONGEST_NOTE_BYTES:
                raise ConnectionError("a note is too long")
            if end > len(self._unread):
                return
            try:
                note = pb.Note.FromString(bytes(memoryview(self._unread)[_LENGTH_BYTES:end]))
            except DecodeError:
                raise ConnectionError("a note is malformed") from None
            del self._unread[:end]
            if note.HasField("region"):
                self._map(note.region)
            elif note.HasField("forget"):
                self.regions.pop(note.forget, None)
            else:
                yield note

    def close(self) -> None:
        """Close the socket. Each region is unmapped when its last user is done."""
        self._connection.close()
        self.regions.clear()
        while self._descriptors:
            os.close(self._descriptors.pop())

    def _map(self, region: pb.Region) -> None:
        if not self._descriptors:
            raise ConnectionError("a region came with no descriptor")
        descriptor = self._descriptors.popleft()
        try:
            self.regions[region.id] = regions.mapped(descriptor, region.size_bytes, writable=region.writable)
        except OSError as error:
            log("region refused", level=logging.WARNING, cause=error)
        finally:
            os.close(descriptor)


class LocalConnection:
    """A local socket on an event loop. Sending never waits, even for a frozen peer.

    `on_note` is called with each note that arrives, and `on_close` once, whichever end closes.

    Attributes:
        open: Whether the connection has not been closed.
        regions: The mapped regions, as in `Reader.regions`.
        backlog_bytes: How many bytes have been sent and not yet taken by the kernel.
        _backlog: Those bytes in order, each piece with the descriptors to attach. The connection owns the
            descriptors, and closes each once it is sent.
    """

    def __init__(
        self,
        connection: socket.socket,
        on_note: Callable[[pb.Note], None],
        on_close: Callable[[], None],
        *,
        from_master: bool = False,
    ) -> None:
        self.open = True
        self.backlog_bytes = 0
        self._connection = connection
        self._reader = Reader(connection, from_master=from_master)
        self.regions = self._reader.regions
        self._on_note, self._on_close = on_note, on_close
        self._backlog: deque[tuple[memoryview, list[int]]] = deque()
        self._flushed = asyncio.Event()
        self._loop = asyncio.get_running_loop()
        connection.setblocking(False)
        self._loop.add_reader(connection, self._receive)

    def send(self, *notes: pb.Note) -> None:
        """Send notes, queueing what the kernel does not take at once. Once closed, do nothing."""
        if self.open and notes:
            self._queue(b"".join(map(framed, notes)), [])

    async def flushed(self) -> None:
        """Wait until the kernel has taken all that was sent, or the connection is closed."""
        while self._backlog:
            self._flushed.clear()
            await self._flushed.wait()

    def share(self, region: Region, *, writable: bool) -> None:
        """Send a region's descriptor to the peer, which maps it.

        A failure is only logged. The peer will then not find the region when a note refers to it.
        """
        if self.open:
            described = pb.Region(id=region.id, size_bytes=len(region.bytes), writable=writable)
            try:
                self._queue(framed(pb.Note(region=described)), [region.descriptor(writable=writable)])
            except OSError as error:
                log("region not shown", level=logging.WARNING, cause=error)

    def close(self) -> None:
        """Close the socket, discard the backlog, and call `on_close`. A second call does nothing."""
        if self.open:
            self.open = False
            self._loop.remove_reader(self._connection)
            self._loop.remove_writer(self._connection)
            self._reader.close()
            while self._backlog:
                _close_all(self._backlog.pop()[1])
            self._flushed.set()
            self._on_close()

    def _queue(self, wire: bytes, descriptors: list[int]) -> None:
        self._backlog.append((memoryview(wire), descriptors))
        self.backlog_bytes += len(wire)
        if len(self._backlog) == 1 and not self._flush():
            self._loop.add_writer(self._connection, self._resume)

    def _resume(self) -> None:
        if self._flush():
            self._loop.remove_writer(self._connection)
            self._flushed.set()

    def _flush(self) -> bool:
        """Send as much of the backlog as the kernel takes. Return False if the rest must wait for room."""
        while self._backlog:
            wire, descriptors = self._backlog[0]
            rights = [(socket.SOL_SOCKET, socket.SCM_RIGHTS, array.array("i", [d])) for d in descriptors]
            try:
                sent = self._connection.sendmsg([wire], rights, socket.MSG_NOSIGNAL)
            except BlockingIOError:
                return False
            except OSError:
                self._loop.call_soon(self.close)  # later, so that `on_close` does not run inside a send
                return True
            _close_all(descriptors)
            self.backlog_bytes -= sent
            if sent < len(wire):
                self._backlog[0] = (wire[sent:], [])
            else:
                self._backlog.popleft()
        return True

    def _receive(self) -> None:
        try:
            for note in self._reader.receive():
                if self.open:
                    self._on_note(note)
        except BlockingIOError:
            pass
        except OSError:
            self.close()


def _close_all(descriptors: list[int]) -> None:
    for descriptor in descriptors:
        os.close(descriptor)
