"""Clients on the master's own host, which send their jobs over the local socket.

Each socket has one job at a time. Its messages are called notes, and a job goes like this:

1. For a large job, the client sends `borrow`. The master answers `lent`, with a region of shared memory, the
   loan, in which the client writes its operands.
2. The client sends the `request`. The master answers with each `response`, and then the `outcome`.
3. After a success, the client reads the product from its loan, and sends `returned`.

The region is reused only after that last step. If the job fails or the client hangs up, it is dropped.
"""

import asyncio
import socket
from collections.abc import Awaitable, Callable, Coroutine
from typing import NamedTuple

from rkrp_master.pool.segment_pool import Owner, Segment, SegmentPool
from rkrp_proto.v1 import notes_pb2 as pb
from rkrp_runtime.serving import status_of
from rkrp_runtime.sharing.connections import INLINE_BYTES, LocalConnection
from rkrp_runtime.sharing.listeners import LocalListener
from rkrp_runtime.streams import Call

_MOST_LOCAL_CLIENTS = 256
"""The most local sockets at once, to bound the descriptors that they take. The value is a judgement."""


class Caller(NamedTuple):
    """The client that a job came from.

    Attributes:
        name: The client's name, which is the same for all of its jobs.
        owner: The owner of the segments that are made for this client. None for a gRPC call.
        loan: The segment that holds the job's operands, if the client has borrowed one.
        hidden: Whether workers must not see that segment.
    """

    name: str
    owner: Owner | None = None
    loan: Segment | None = None
    hidden: bool = False


Multiply = Callable[[Call, Caller], Awaitable[None]]


def listener(segment_pool: SegmentPool, multiply: Multiply, stall_seconds: float) -> LocalListener:
    """Make the listener that accepts local clients, and runs their jobs with `multiply`."""
    local_clients: set[_LocalClient] = set()

    def admit(connection: socket.socket, name: str) -> None:
        if len(local_clients) == _MOST_LOCAL_CLIENTS:
            connection.close()
        else:
            local_clients.add(
                _LocalClient(connection, name, segment_pool, multiply, stall_seconds, local_clients.discard)
            )

    return LocalListener(admit)


class _LocalClient:
    """The master's end of one client's local socket.

    The socket is closed if the client sends a note out of turn, leaves its responses unread, or holds a loan
    for `stall_seconds` with no job running.

    Attributes:
        _caller: The client, with its current loan if it has one.
        _succeeded: Whether a job has succeeded since the client last asked for a loan.
        _work: The asyncio task that is lending a region or running a job. There is at most one.
        _timer: Closes the socket. It runs only while the client has a loan and nothing is being done for it.
    """

    def __init__(
        self,
        connection: socket.socket,
        name: str,
        segment_pool: SegmentPool,
        multiply: Multiply,
        stall_seconds: float,
        on_close: Callable[["_LocalClient"], None],
    ) -> None:
        self._segment_pool, self._multiply, self._stall_seconds = segment_pool, multiply, stall_seconds
        self._on_close = on_close
        self._owner = Owner()
        self._caller = Caller(name, self._owner)
        self._succeeded = False
        self._work: asyncio.Task[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._connection = LocalConnection(connection, self._on_note, self._after_close)

    def _on_note(self, note: pb.Note) -> None:
        kind, loan = note.WhichOneof("kind"), self._caller.loan
        if self._busy or self._connection.backlog_bytes > INLINE_BYTES:
            self._connection.close()
        elif kind == "borrow" and not loan:
            self._start(self._lend(note.borrow))
        elif kind == "request" and not (loan and self._succeeded):
            self._start(self._run(note.request))
        elif kind == "returned" and loan and self._succeeded:
            self._segment_pool.release(loan)
            self._caller = self._caller._replace(loan=None)
            self._reset_stall_timer()
        elif kind:
            self._connection.close()

    async def _lend(self, borrow: pb.Borrow) -> None:
        segment = await self._segment_pool.lend(
            self._owner, "hidden" if borrow.hidden else "operands", borrow.size_bytes
        )
        self._caller, self._succeeded = self._caller._replace(loan=segment, hidden=borrow.hidden), False
        if segment:
            segment.share(self._connection, writable=True)
        self._connection.send(pb.Note(lent=segment.region.id if segment else 0))

    async def _run(self, request: bytes) -> None:
        call, outcome = _LocalCall(self._connection, request), pb.Outcome()
        try:
            await self._multiply(call, self._caller)
            self._succeeded = True
        except Exception as error:
            self._drop_loan()
            outcome.status, outcome.details = status_of(error)
        call.flush(pb.Note(outcome=outcome))

    def _start(self, work: Coroutine[None, None, None]) -> None:
        self._work = asyncio.create_task(work)
        self._work.add_done_callback(self._after_work)
        self._reset_stall_timer()

    def _after_work(self, ended: asyncio.Task[None]) -> None:
        self._work = None if self._work is ended else self._work
        if not (self._connection.open or self._busy):
            self._drop_loan()
        self._reset_stall_timer()

    @property
    def _busy(self) -> bool:
        return bool(self._work and not self._work.done())

    def _reset_stall_timer(self) -> None:
        """Restart the stall timer if the client is idle with a loan, and otherwise stop it."""
        if self._timer:
            self._timer.cancel()
        idle = self._caller.loan and self._connection.open and not self._busy
        self._timer = (
            asyncio.get_running_loop().call_later(self._stall_seconds, self._connection.close)
            if idle
            else None
        )

    def _after_close(self) -> None:
        self._reset_stall_timer()
        self._segment_pool.drop_owner(self._owner)
        self._on_close(self)
        if not (self._work and self._work.cancel()):
            self._drop_loan()

    def _drop_loan(self) -> None:
        """Drop the client's loan. After a success it is not wiped, as the client may be reading it."""
        if loan := self._caller.loan:
            self._segment_pool.drop(loan, wipe=not self._succeeded)
            self._caller = self._caller._replace(loan=None)


class _LocalCall:
    """A job on the local socket, with the interface of a gRPC call that has one request.

    Responses that are written in one turn of the event loop are sent together, so the client is woken once.
    """

    def __init__(self, connection: LocalConnection, request: bytes) -> None:
        self._connection, self._unread = connection, [request]
        self._unsent: list[pb.Note] = []

    async def read(self) -> bytes | None:
        return self._unread.pop() if self._unread else None

    async def write(self, message: bytes) -> None:
        if not self._unsent:
            asyncio.get_running_loop().call_soon(self.flush)
        self._unsent.append(pb.Note(response=message))
        if len(message) > INLINE_BYTES:
            self.flush()
        await self._connection.flushed()

    def flush(self, *last: pb.Note) -> None:
        """Send the responses that are waiting, followed by these notes."""
        unsent, self._unsent = self._unsent, []
        self._connection.send(*unsent, *last)
