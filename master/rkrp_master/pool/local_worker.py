"""The master's end of the local socket to a worker on its own host."""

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
"""In place of a status. Only gRPC can tell whether the worker has gone, or just its socket."""
_LONGEST_BACKLOG_BYTES = 2 << 20


class LocalWorker:
    """Runs tasks that need no stream."""

    def __init__(self, connection: socket.socket, on_close: Callable[[], None]) -> None:
        self.connection = LocalConnection(connection, self._on_note, self._on_close)
        self._tell_owner = on_close
        self._numbers = itertools.count()
        self._awaited: dict[int, asyncio.Future[pb.Outcome]] = {}

    @property
    def usable(self) -> bool:
        """Notes must not pile up for a worker that is frozen."""
        return self.connection.open and self.connection.backlog_bytes < _LONGEST_BACKLOG_BYTES

    async def run(self, task: Task, priority: Priority, slot: Place | None) -> bytes:
        """Return a result that has no slot. After an error or a cancellation, a slot may yet be written."""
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
