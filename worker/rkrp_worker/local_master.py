"""Serving a master on this host, over the local socket."""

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
    """Lives for as long as its socket is open. Its tasks end with it."""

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
        # Only once, or it would stop waiting for its thread, which may still be writing to the slot.
        if (running := self._running.get(number)) and not running.cancelling():
            running.cancel()

    async def _compute(self, local: pb.LocalTask) -> bytes:
        slot = local.slot if local.HasField("slot") else None
        async with self._tasks.computed(local.task, _Inline(), self._connection.regions, slot) as result:
            if not slot and result.nbytes > INLINE_BYTES:
                raise Refusal("INVALID_ARGUMENT", f"a result of {result.nbytes:,} bytes needs a slot")
            return b"" if slot else result.tobytes()

    def _answer(self, number: int, ended: asyncio.Task[bytes]) -> None:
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
    """The panels of a task that has them all in its header."""

    def expect(self, total_bytes: int, first: bytes = b"") -> None:
        if len(first) != total_bytes:
            raise Refusal(
                "INVALID_ARGUMENT", f"the task's data has {len(first):,} bytes, not {total_bytes:,}"
            )
        self._unread = np.frombuffer(first, np.uint8)

    async def fill(self, target: Bytes) -> None:
        target[:], self._unread = self._unread[: len(target)], self._unread[len(target) :]

    async def finish(self) -> None:
        """Nothing can follow."""
