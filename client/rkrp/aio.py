"""The client for asyncio."""

import asyncio
import concurrent.futures
import os
from collections.abc import Callable
from typing import Any, Self, TypeVar, Unpack

from rkrp._calls.executor import RequestExecutor
from rkrp._handle import Handle
from rkrp._operands.inputs import checked_deadline
from rkrp.client import Client, Options
from rkrp.report import Plan, Progress, Result
from rkrp.status import Status
from rkrp.stored import StoredMatrix
from rkrp_codes.code import Code
from rkrp_codes.errors import Error

T = TypeVar("T")

_LOOP_CHECK_SECONDS = 0.1
"""How often a thread that waits for a progress callback checks whether the loop has closed. A judgement."""


class AsyncClient(Handle):
    """A `Client` for asyncio, with the same arguments and with methods to await.

    Cancelling a task cancels its job. Requests run in threads, so that copying matrices never blocks the
    loop. Up to 32 jobs run at once, and the rest wait in order, within their deadlines. Progress callbacks
    run on the loop. With no address, making the client blocks while it starts its cluster.
    """

    def __init__(self, address: str | None = None, **settings: Any) -> None:
        self._client = Client(address, **settings)
        self.address = self._client.address
        # Keyed by process id and kind of request. A fork copies the executors but not their threads.
        self._executors: dict[tuple[int, str], RequestExecutor] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_executors": {}}

    async def matmul(self, a: Any, b: Any, **options: Unpack[Options]) -> Any:
        """Return `a @ b`. See `Client.matmul`."""
        return (await self.multiply(a, b, **options)).product

    async def multiply(self, a: Any, b: Any, **options: Unpack[Options]) -> Result:
        """Return `a @ b` and a report of how it went. See `Client.multiply`."""
        if callable(callback := options.get("progress")):
            options["progress"] = _on_this_loop(callback)

        def request(seconds: float) -> Result:
            options["deadline"] = seconds
            return self._client.multiply(a, b, **options)

        return await self._run("jobs", request, options.get("deadline"))

    async def plan(
        self,
        a: Any,
        b: Any,
        *,
        code: Code | None = None,
        deadline: float | None = None,
        tolerance: float | None = None,
    ) -> Plan | None:
        """Return the plan that `multiply` would get, without running the job. See `Client.plan`."""
        return await self._run(
            "plans",
            lambda left: self._client.plan(a, b, code=code, deadline=left, tolerance=tolerance),
            deadline,
        )

    async def store(
        self, a: Any, *, code: Code | None = None, deadline: float | None = None, name: str | None = None
    ) -> StoredMatrix:
        """Store a matrix on the cluster. See `Client.store`.

        The `StoredMatrix` also works in `async with`. Its own methods block.
        """
        return await self._run(
            "jobs", lambda left: self._client.store(a, code=code, deadline=left, name=name), deadline
        )

    async def stored(self, name: str, *, deadline: float | None = None) -> StoredMatrix:
        """Open a named matrix. See `Client.stored`."""
        return await self._run("names", lambda left: self._client.stored(name, deadline=left), deadline)

    async def fetch(self, stored: StoredMatrix, *, out: Any = None, deadline: float | None = None) -> Any:
        """Return a stored matrix's entries. See `Client.fetch`."""
        return await self._run(
            "jobs", lambda left: self._client.fetch(stored, out=out, deadline=left), deadline
        )

    async def delete(self, stored: StoredMatrix | str, *, deadline: float | None = None) -> None:
        """Drop a stored matrix for good. See `Client.delete`."""
        await self._run("names", lambda left: self._client.delete(stored, deadline=left), deadline)

    async def status(self) -> Status:
        """Ask the master about its workers, jobs and stored matrices. See `Client.status`."""
        return await self._run("status", lambda _left: self._client.status())

    async def wait_for_workers(self, count: int, *, deadline: float | None = 60.0) -> Status:
        """Return the status once `count` workers are live. See `Client.wait_for_workers`."""
        return await self._run(
            "waits", lambda left: self._client.wait_for_workers(count, deadline=left), deadline
        )

    async def close(self) -> None:
        """Cancel running jobs and free what the client holds. See `Client.close`."""
        await self._run("close", lambda _left: self._client.close())

    async def _run(self, kind: str, request: Callable[[float], T], deadline: float | None = None) -> T:
        """Run a blocking request in a thread, passing it the seconds that are left.

        Each `kind` of request has its own executor, so a status call, say, never waits behind jobs.
        """
        executor = self._executors.setdefault((os.getpid(), kind), RequestExecutor())
        return await executor.run(request, checked_deadline(deadline))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_exception: object) -> None:
        await self.close()

    def __repr__(self) -> str:
        return f"<rkrp.AsyncClient of {self.address}>"


def _on_this_loop(callback: Callable[[Progress], None]) -> Callable[[Progress], None]:
    """Wrap a progress callback so that a request's thread can have it run on the current event loop.

    The thread waits for the callback to return, and gets any exception that it raises.
    """
    loop = asyncio.get_running_loop()

    def run(progress: Progress, told: concurrent.futures.Future[None]) -> None:
        try:
            callback(progress)
            told.set_result(None)
        except BaseException as error:
            told.set_exception(error)

    def tell(progress: Progress) -> None:
        told: concurrent.futures.Future[None] = concurrent.futures.Future()
        loop.call_soon_threadsafe(run, progress, told)
        while not concurrent.futures.wait([told], _LOOP_CHECK_SECONDS).done:
            if loop.is_closed():  # the callback will never run, and the executor would lose this thread
                raise Error("the event loop was closed while the job ran")
        told.result()

    return tell
