"""The heartbeats to one address, which tell which worker answers there and whether it still does.

An address is not an identity: a worker is known by the id in its answers. Each answer updates that worker's
entry in the roster, and an answer with another id removes the worker that was there before.

A worker is live, or draining, while it answers. It is silent once a heartbeat has gone unanswered for
`SILENT_SECONDS`, or a call has found it unavailable. It is dead if a heartbeat fails sooner than that, as
when the connection is refused, or after `DEAD_SECONDS` without an answer. Any answer revives it.

The times below are judgements, not measured optima. Shorter ones find a fault sooner, but mistake more busy
workers for faulty ones.
"""

import asyncio
import contextlib
import functools
import logging
import math
import time
from collections.abc import Callable
from pathlib import Path

from rkrp_master.engine.roster import Capabilities, Roster, Worker
from rkrp_master.engine.transport import TaskError
from rkrp_master.pool.connection import Connection
from rkrp_master.pool.hosts import Hosts
from rkrp_master.pool.local_worker import LocalWorker
from rkrp_proto.v1.worker_pb2 import HeartbeatRequest, HeartbeatResponse
from rkrp_runtime import addresses
from rkrp_runtime.logs import log, printable
from rkrp_runtime.sharing import listeners

HEARTBEAT_SECONDS = 0.5
"""The pause between heartbeats, unless the pool is large."""
SILENT_SECONDS = 2.0
"""How long a heartbeat may go unanswered before its worker is given no more tasks."""
DEAD_SECONDS = 30.0
"""How long after its last answer a silent worker is taken to be dead."""
_RECONNECT_SECONDS = 5.0
"""The deadline of one heartbeat. After it, both connections to the address are replaced."""
_START_SECONDS = 15.0
"""How long an address may go without a first answer before that is logged. Its worker may be starting."""
_FAILURES_TO_CUT_OFF = 2
"""A worker that reaches no other, and has tried this many live ones, is taken to be behind a firewall."""
_HEARTBEATS_PER_SECOND = 200
"""The most heartbeats over the whole pool, to bound the master's load. A large pool is asked less often."""
_FIRST_RELEASE = Capabilities(caches_blocks=False, reads_sparse=False, reads_stacks=False)
"""The capabilities of a worker whose heartbeats lack `takes_blocks`."""


class Link:
    """Sends heartbeats to an address until it is closed, and keeps the roster up to date.

    Attributes:
        worker: The worker that answered here last. None if none has, or if it is reached at another address.
        local_worker: The local socket to that worker, if it is on this host.
        problem: Why the last heartbeat failed. Empty if it did not.
        tried: Set once the first heartbeat has been answered, has failed, or is overdue.
        server_name: The name that the worker's TLS certificate must bear.
        connection: The channel for every call but heartbeats. It is replaced after a failed heartbeat.
        _answered: When the last answer came, or before any when the link was made.
        _should_log_unreachable: True until the address has answered, or has been logged as unreachable.
        _remote_worker_id: The id of a worker whose local socket could not be reached, so that it is not asked
            for another invitation. It is cleared when a heartbeat fails or another worker answers.
        _wake: Set to send the next heartbeat at once.
    """

    def __init__(
        self,
        address: str,
        server_name: str,
        connect: Callable[[str, str], Connection],
        roster: Roster,
        hosts: Hosts,
        *,
        shared_memory: bool,
        socket_folder: Path | None,
    ) -> None:
        self.address = address
        self.worker: Worker | None = None
        self.local_worker: LocalWorker | None = None
        self.problem = "no answer yet"
        self.tried = asyncio.Event()
        self._connect = functools.partial(connect, address, server_name)
        self.server_name = server_name
        # Heartbeats have a connection of their own, or on a slow link they would queue behind blocks.
        self.connection, self._heartbeat_connection = self._connect(), self._connect()
        self._roster, self._hosts = roster, hosts
        self._answered = time.monotonic()
        self._should_log_unreachable = True
        self._shared_memory, self._socket_folder = shared_memory, socket_folder
        self._remote_worker_id: str | None = None
        self._wake = asyncio.Event()
        self._watcher = asyncio.create_task(self._watch())

    def mark_silent(self) -> None:
        """Mark the worker silent after a failed call. It gets no tasks until it answers a heartbeat."""
        if self.worker and self.worker.state == "live":
            self._roster.set_state(self.worker, "silent", "a call failed")
        self._wake.set()

    async def close(self) -> None:
        """Stop sending heartbeats, close the local socket, and retire both channels."""
        self._watcher.cancel()
        self._hang_up()
        await self.connection.retire()
        await self._heartbeat_connection.retire()

    async def _watch(self) -> None:
        """Send heartbeats, one at a time, until cancelled."""
        while True:
            self._wake.clear()
            asked = time.monotonic()
            overdue = asyncio.get_running_loop().call_later(SILENT_SECONDS, self._on_silence)
            try:
                invite = self._shared_memory and not (self.local_worker or self._remote_worker_id)
                request = HeartbeatRequest(invite=invite, allotment=self._hosts.allotment(self.worker))
                reply = await self._heartbeat_connection.heartbeat(request, _RECONNECT_SECONDS)
                if self.worker and self.worker.id != reply.id:
                    await self._reconnect()
                self._on_answer(reply, invited=invite)
                self.connection.warm()
            except TaskError as error:
                self._on_failure(error, asked)
                stale, self._heartbeat_connection = self._heartbeat_connection, self._connect()
                await stale.retire()
                await self._reconnect()
            finally:
                overdue.cancel()
            self.tried.set()
            pause = max(HEARTBEAT_SECONDS, len(self._roster.workers) / _HEARTBEATS_PER_SECOND)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self._wake.wait()

    async def _reconnect(self) -> None:
        """Replace the channel for tasks. After a network cut, an old one is slow to notice the repair."""
        stale, self.connection = self.connection, self._connect()
        await stale.retire()

    def _on_answer(self, reply: HeartbeatResponse, *, invited: bool) -> None:
        """Copy an answer into the roster, and connect to the worker's local socket if that was asked for."""
        self._answered, self.problem, self._should_log_unreachable = time.monotonic(), "", False
        if (previous := self._current_worker()) and previous.id != reply.id:
            self.remove_worker("another worker answers at its address")
        known = self._roster.workers.get(reply.id)
        if known and known is not self.worker and known.state in ("live", "draining"):
            return  # a second address of the same worker
        self.worker = worker = known or Worker(reply.id, printable(reply.name, 80))
        worker.address, worker.local = self.address, addresses.is_loopback(addresses.split(self.address)[0])
        worker.memory_bytes, worker.share_bytes = reply.task_memory_bytes, reply.share_bytes
        worker.flops_per_second = _speed(reply.flops_per_second)
        worker.core_flops_per_second = _speed(reply.core_flops_per_second)
        worker.waiting_fraction = reply.waiting_fraction
        self._hosts.add(worker, reply, on_change=self._wake.set)
        if invited and (connection := listeners.connect(reply.invitation, self._socket_folder)):
            self.local_worker = LocalWorker(connection, self._on_hang_up)
        elif invited:
            self._remote_worker_id = reply.id
        elif self._remote_worker_id != reply.id:
            self._remote_worker_id = None
        worker.out_of_reach = frozenset(reply.out_of_reach)
        worker.capabilities = Capabilities() if reply.takes_blocks else _FIRST_RELEASE
        worker.shares_memory, worker.reaches_peers = bool(self.local_worker), self._reaches_peers(reply)
        self._roster.set_state(worker, "draining" if reply.draining else "live")

    def _reaches_peers(self, reply: HeartbeatResponse) -> bool:
        """Return whether the worker can fetch blocks from other workers, as far as is known."""
        others = filter(None, map(self._roster.workers.get, reply.out_of_reach))
        failures = sum(other.state == "live" for other in others)
        return reply.calls_peers and (reply.has_peers or failures < _FAILURES_TO_CUT_OFF)

    def _hang_up(self) -> None:
        if self.local_worker:
            self.local_worker.connection.close()

    def _on_hang_up(self) -> None:
        self.local_worker = None

    def _on_silence(self) -> None:
        self.problem = self.problem or "no answer"
        self.tried.set()
        if (worker := self._current_worker()) and worker.state != "dead":
            self._roster.set_state(worker, "silent", f"no answer for {SILENT_SECONDS:g} s")

    def _on_failure(self, error: TaskError, asked: float) -> None:
        if self._should_log_unreachable and (
            error.status == "UNAUTHENTICATED" or asked > self._answered + _START_SECONDS
        ):
            self._should_log_unreachable = False
            log("worker unreachable", level=logging.WARNING, address=self.address, reason=error)
        self.problem, self._remote_worker_id = str(error), None
        if worker := self._current_worker():
            # A dead process refuses at once. A frozen one accepts the connection and then says nothing.
            now = time.monotonic()
            if now - asked < SILENT_SECONDS or now - self._answered > DEAD_SECONDS:
                self._roster.set_state(worker, "dead", self.problem)
                self._hang_up()

    def _current_worker(self) -> Worker | None:
        """Return this link's worker, after forgetting it if another address has taken it over."""
        if self.worker and self.worker.address != self.address:
            self.worker = None
        return self.worker

    def remove_worker(self, reason: str) -> None:
        """Take this link's worker, if it has one, off the roster, and close its local socket."""
        if worker := self._current_worker():
            self._roster.remove(worker, reason)
        self.worker = None
        self._hang_up()


def _speed(claimed: float) -> float:
    """Return the speed that a worker reported, or zero for unknown unless it is positive and finite."""
    return claimed if 0 < claimed < math.inf else 0.0
