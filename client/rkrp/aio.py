"""The client for asyncio."""

import asyncio
import concurrent.futures
import threading
from collections.abc import Callable
from typing import Any, Self, TypeVar, Unpack

from rkrp._calls.cancellation import CURRENT, Cancellation
from rkrp.client import Client, Options
from rkrp.report import Progress, Result
from rkrp.status import Status
from rkrp.stored import StoredMatrix
from rkrp_codes.code import Code

T = TypeVar("T")


class AsyncClient:
    """`Client`, with the same arguments and with methods to await. Cancelling a task cancels its job.

    Each request runs in a thread, so that copying matrices never blocks the loop. Progress callbacks run on
    the loop. With no address, making the client blocks while it starts its cluster.
    """

    def __init__(self, address: str | None = None, **settings: Any) -> None:
        self._client = Client(address, **settings)
        self.address = self._client.address

    async def matmul(self, a: Any, b: Any, **options: Unpack[Options]) -> Any:
        """See `Client.matmul`."""
        return (await self.multiply(a, b, **options)).product

    async def multiply(self, a: Any, b: Any, **options: Unpack[Options]) -> Result:
        """See `Client.multiply`."""
        if callable(callback := options.get("progress")):
            loop = asyncio.get_running_loop()

            async def tell(progress: Progress) -> None:
                callback(progress)

            options["progress"] = lambda progress: asyncio.run_coroutine_threadsafe(
                tell(progress), loop
            ).result()
        return await _in_thread(lambda: self._client.multiply(a, b, **options))

    async def store(self, a: Any, *, code: Code | None = None, deadline: float | None = None) -> StoredMatrix:
        """See `Client.store`. The result also works in `async with`."""
        return await _in_thread(lambda: self._client.store(a, code=code, deadline=deadline))

    async def status(self) -> Status:
        """See `Client.status`."""
        return await _in_thread(self._client.status)

    async def wait_for_workers(self, count: int, *, deadline: float | None = 60.0) -> Status:
        """See `Client.wait_for_workers`."""
        return await _in_thread(lambda: self._client.wait_for_workers(count, deadline=deadline))

    async def close(self) -> None:
        """See `Client.close`."""
        await _in_thread(self._client.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_exception: object) -> None:
        await self.close()

    def __repr__(self) -> str:
        return f"<rkrp.AsyncClient of {self.address}>"


async def _in_thread(request: Callable[[], T]) -> T:
    """Not the loop's executor: its few threads would cap the jobs at once, and starve its other users."""
    cancellation = Cancellation()
    future: concurrent.futures.Future[T] = concurrent.futures.Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        CURRENT.set(cancellation)
        try:
            future.set_result(request())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="rkrp request", daemon=True).start()
    try:
        return await asyncio.wrap_future(future)
    except asyncio.CancelledError:
        cancellation.cancel()
        raise
