"""Serving a master on this host, over the local socket.

The master sends numbered tasks as notes, and each gets exactly one outcome, even if it is cancelled. A task
names its factors or carries all their bytes. Its result is written to a slot, which is a place in shared
memory that the master chose, or if it is small may come back in the outcome. A `hurry` note promotes a job's
speculative task to a needed one.
"""

import asyncio
import functools
import socket

import numpy as np

from rkrp_proto.refusal import Refusal
from rkrp_proto.v1 import notes_pb2 as pb
from rkrp_runtime.serving import status_of
from rkrp_runtime.sharing.connections import INLINE_BYTES, LocalConnection
from rkrp_runtime.sharing.regions import Bytes
from rkrp_worker.tasks import Tasks


class LocalMaster:
    """The worker's end of one local master's connection. Closing the connection cancels its tasks.

    Attributes:
        _running: The tasks that have not been answered yet, by the master's number for each.
    """

    def __init__(self, connection: socket.socket, tasks: Tasks) -> None:
        self._tasks = tasks
        self._running: dict[int, asyncio.Task[bytes]] = {}
        self._connection = LocalConnection(connection, self._on_note, self._on_close, from_master=True)

    def _on_note(self, note: pb.Note) -> None:
        match note.WhichOneof("kind"):
            case "task" if (number := note.task.number) not in self._running:
                running = self._running[number] = asyncio.create_task(self._compute(note.task))
                running.add_done_callback(functools.partial(self._answer, number))
            case "cancel":
                self._cancel(note.cancel)
            case "hurry":
                self._tasks.computer.set_speculative(note.hurry, speculative=False)

    def _on_close(self) -> None:
        for number in self._running:
            self._cancel(number)

    def _cancel(self, number: int) -> None:
        # A second cancellation would stop the task waiting for its thread, which may still write to the slot.
        if (running := self._running.get(number)) and not running.cancelling():
            running.cancel()

    async def _compute(self, local: pb.LocalTask) -> bytes:
        """Compute a task, and return the bytes of its result, or none if the result went to a slot."""
        slot = local.slot if local.HasField("slot") else None
        async with self._tasks.computed(local.task, _Inline(), self._connection.regions, slot) as result:
            if not slot and result.nbytes > INLINE_BYTES:
                raise Refusal("INVALID_ARGUMENT", f"a result of {result.nbytes:,} bytes needs a slot")
            return b"" if slot else result.tobytes()

    def _answer(self, number: int, ended: asyncio.Task[bytes]) -> None:
        """Send the master the outcome of a task that has ended."""
        del self._running[number]
        outcome = pb.Outcome(number=number)
        if ended.cancelled():
            outcome.status = "CANCELLED"
        elif error := ended.exception():
            outcome.status, outcome.details = status_of(error)
        else:
            outcome.data = ended.result()
        self._connection.send(pb.Note(outcome=outcome))


class _Inline:
    """The `Supply` for a task that carries all its panels in its header."""

    def expect(self, total_bytes: int, first: bytes = b"") -> None:
        if len(first) != total_bytes:
            raise Refusal(
                "INVALID_ARGUMENT", f"the task's data has {len(first):,} bytes, not {total_bytes:,}"
            )
        self._unread = np.frombuffer(first, np.uint8)

    async def fill(self, target: Bytes) -> None:
        target[:], self._unread = self._unread[: len(target)], self._unread[len(target) :]

    async def finish(self) -> None:
        """Do nothing, since `expect` has already checked that no bytes are left over."""
