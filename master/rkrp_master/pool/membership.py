"""Finding workers by name, and keeping a link to each.

The master is given targets, each a HOST:PORT. Every name is looked up again and again in the background, and
each address that turns up gets a `Link`, which sends it heartbeats. A link is closed only when no target
resolves to its address and its heartbeats fail, so a failed lookup drops no worker that still answers.
"""

import asyncio
import concurrent.futures
import contextlib
import math
import socket
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

from rkrp_codes.encoding import Coded
from rkrp_master.engine.roster import Roster, Worker
from rkrp_master.engine.transport import TaskError
from rkrp_master.pool.connection import Connection
from rkrp_master.pool.hosts import Hosts
from rkrp_master.pool.link import SILENT_SECONDS, Link
from rkrp_runtime import addresses
from rkrp_runtime.security import Security

LOOKUP_SECONDS = 1.0
"""The pause between lookups of a name.

It is a judgement: a shorter one finds new workers sooner, and costs more queries.
"""


class Pool:
    """The workers at a list of HOST:PORT, where a name stands for every address that it resolves to.

    Attributes:
        roster: What is known of each worker, which the links keep up to date.
        _links: The link to each numeric address.
        _found: The addresses that each target resolved to at its last lookup. Empty if that failed.
        _lookup_errors: The last failure of each target's lookup, if it has had one.
    """

    def __init__(
        self,
        targets: Sequence[str],
        security: Security,
        *,
        shared_memory: bool,
        socket_folder: Path | None = None,
        memory_bytes: float = math.inf,
    ) -> None:
        self.roster = Roster()
        self._hosts = Hosts()
        self._connect = partial(Connection, security=security, budget_bytes=memory_bytes)
        self._shared_memory, self._socket_folder = shared_memory, socket_folder
        self._links: dict[str, Link] = {}
        self._found: dict[str, set[str]] = {target: set() for target in targets}
        self._lookup_errors: dict[str, str] = {}

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Keep track of the workers. Those that answer promptly are listed on entry."""
        looked_up = {target: asyncio.Event() for target in self._found}
        tasks = [asyncio.create_task(self._follow(target, done)) for target, done in looked_up.items()]
        tasks.append(asyncio.create_task(self._prune()))
        try:
            with self.roster.watch(self._hosts.forget_if_dead):
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(SILENT_SECONDS):
                        for done in looked_up.values():
                            await done.wait()
                        for link in list(self._links.values()):
                            await link.tried.wait()
                yield
        finally:
            for task in tasks:
                task.cancel()
            for link in list(self._links.values()):
                await link.close()

    def unreachable(self) -> list[str]:
        """Return a line for each target at which no worker is listed, with the reason."""
        lines = []
        for target, found in self._found.items():
            links = [self._links[address] for address in sorted(found) if address in self._links]
            if not any(link.worker or not link.problem for link in links):
                reason = links[0].problem if links else self._lookup_errors.get(target, "no address yet")
                lines.append(f"{target}: {reason}")
        return lines

    async def keep(self, worker: Worker, share_id: str, share: Coded, on_kept: Callable[[], None]) -> None:
        """Keep a share on a worker until cancelled, or until `TaskError` says that it is gone."""
        with self.link_to(worker) as link:
            await link.connection.keep(worker, share_id, share, on_kept)

    def reaches(self, fetcher_id: str, holder_id: str) -> bool:
        """Return whether the fetcher may be told to get a block from the holder."""
        fetcher, holder = self.roster.workers.get(fetcher_id), self.roster.workers.get(holder_id)
        if not (
            fetcher and holder and fetcher.data_path == holder.data_path == "relayed" and holder.available
        ):
            return False
        if holder_id in fetcher.out_of_reach or holder.shunned_until > time.monotonic():
            return False
        # To a worker elsewhere, a loopback address would mean its own host.
        return fetcher.local or not holder.local

    @contextlib.contextmanager
    def link_to(self, worker: Worker) -> Iterator[Link]:
        """Yield the link on which to call a worker, or raise `TaskError` if the worker is no longer listed.

        If a call fails with UNAVAILABLE meanwhile, the worker is marked silent until it answers a heartbeat.
        """
        link = self._links.get(worker.address)
        if not link or link.worker is not worker:
            raise TaskError("the worker is no longer listed", "UNAVAILABLE")
        try:
            yield link
        except TaskError as error:
            if error.status == "UNAVAILABLE" and link.worker is worker:
                # Later, so that the task's own error is the one that is reported.
                asyncio.get_running_loop().call_soon(link.mark_silent)
            raise

    async def _follow(self, target: str, looked_up: asyncio.Event) -> None:
        """Keep looking a target up, and make a link to each new address. A numeric one is looked up once."""
        host, port = addresses.split(target)
        while True:
            try:
                self._found[target] = await _look_up(host, port)
            except (OSError, UnicodeError) as error:
                self._found[target] = set()
                self._lookup_errors[target] = f"the name does not resolve: {error}"
            for address in self._found[target] - self._links.keys():
                self._links[address] = Link(
                    address,
                    host,
                    self._connect,
                    self.roster,
                    self._hosts,
                    shared_memory=self._shared_memory,
                    socket_folder=self._socket_folder,
                )
            looked_up.set()
            if addresses.is_numeric(host):
                return
            await asyncio.sleep(LOOKUP_SECONDS)

    async def _prune(self) -> None:
        """Keep dropping the addresses that no target resolves to and that do not answer either."""
        while True:
            await asyncio.sleep(LOOKUP_SECONDS)
            for address in self._links.keys() - set().union(*self._found.values()):
                link = self._links[address]
                if link.problem and link.tried.is_set():
                    del self._links[address]
                    link.remove_worker("its address is no longer listed")
                    await link.close()


async def _look_up(host: str, port: int) -> set[str]:
    """Return the addresses of a name.

    It uses a daemon thread, since a lookup can block for long, and must not hold up a job or the exit.
    """
    future: concurrent.futures.Future[set[str]] = concurrent.futures.Future()
    future.set_running_or_notify_cancel()

    def resolve() -> None:
        try:
            found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
            future.set_result({addresses.join(str(entry[4][0]), port) for entry in found})
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=resolve, name="lookup", daemon=True).start()
    return await asyncio.wrap_future(future)
