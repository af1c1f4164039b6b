"""The master's end of the local socket to a worker on its own host.

The messages on the socket are called notes. The master sends each task in a note with a fresh number, and the
worker answers with one outcome that bears that number. In between, the master may cancel the task, or promote
it. On the wire a speculative task is `spare`, and a promotion is `hurry`.
"""

import asyncio
import itertools
import socket
from collections.abc import Callable

from rkrp_master.engine.transport import TaskError
from rkrp_master.engine.work import Priority
from rkrp_proto.v1 import notes_pb2 as pb
from rkrp_proto.v1.sharing_pb2 import Place
from rkrp_proto.v1.worker_pb2 import Task
from rkrp_runtime.logs import printable
from rkrp_runtime.sharing.connections import LocalConnection

HUNG_UP = "HUNG_UP"
"""The status of a task whose socket closed. Only gRPC can tell whether the worker has gone too."""
_LONGEST_BACKLOG_BYTES = 2 << 20
"""How many bytes may wait to be written to the socket before tasks go by gRPC. The value is a judgement."""


class LocalWorker:
    """Runs tasks over the local socket. Their factors are in shared memory, or fit in the task's header.

    Attributes:
        _tell_owner: Called once the socket has closed.
        _awaited: The future outcome of each task that has neither ended nor been cancelled, by its number.
    """

    def __init__(self, connection: socket.socket, on_close: Callable[[], None]) -> None:
        self.connection = LocalConnection(connection, self._on_note, self._on_close)
        self._tell_owner = on_close
        self._numbers = itertools.count()
        self._awaited: dict[int, asyncio.Future[pb.Outcome]] = {}

    @property
    def usable(self) -> bool:
        """Whether the socket is open and has no long backlog. Notes must not pile up for a frozen worker."""
        return self.connection.open and self.connection.backlog_bytes < _LONGEST_BACKLOG_BYTES

    async def run(self, task: Task, priority: Priority, slot: Place | None) -> bytes:
        """Run a task, and return its result, or no bytes if the worker wrote that to `slot`.

        After an error or a cancellation, the worker may still write to the slot.
        """
        if not self.connection.open:
            raise TaskError("the local socket closed", HUNG_UP)
        number, task.spare = next(self._numbers), priority.speculative
        awaited = self._awaited[number] = asyncio.get_running_loop().create_future()
        self.connection.send(pb.Note(task=pb.LocalTask(number=number, task=task, slot=slot)))
        try:
            with priority.watch(lambda: self.connection.send(pb.Note(hurry=task.job_id))):
                outcome = await awaited
        finally:
            if self._awaited.pop(number, None):
                self.connection.send(pb.Note(cancel=number))
        if status := printable(outcome.status, 40):
            raise TaskError(f"{status}: {printable(outcome.details, 300)}", status)
        return bytes(outcome.data)

    def _on_note(self, note: pb.Note) -> None:
        if note.HasField("outcome"):
            self._end(note.outcome)

    def _on_close(self) -> None:
        for number in list(self._awaited):
            self._end(pb.Outcome(number=number, status=HUNG_UP))
        self._tell_owner()

    def _end(self, outcome: pb.Outcome) -> None:
        if (awaited := self._awaited.pop(outcome.number, None)) and not awaited.done():
            awaited.set_result(outcome)
