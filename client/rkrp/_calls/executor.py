"""Running blocking requests for asyncio, in order, on a bounded number of threads."""

import asyncio
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from rkrp._calls.cancellation import CURRENT, Cancellation
from rkrp_codes.errors import DeadlineError, Error

T = TypeVar("T")

WIDTH = 32
"""The most requests that one executor runs at once.

It is twice the jobs that a master runs by default, to keep the master busy, and a quarter of its queue.
"""


class RequestExecutor:
    """Runs up to `WIDTH` requests at a time, for any number of event loops. It has no thread while idle.

    The loop's default executor would not do, because long requests would starve its other users. Nor would a
    `ThreadPoolExecutor`, which holds up the program's exit until every request has run.

    Attributes:
        _lock: Guards the other two fields.
        _waiting: The requests that no thread has taken yet, oldest first, by the future for each one's
            result.
        _threads: How many threads are serving, at most `WIDTH`. A thread exits when nothing is waiting.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._waiting: OrderedDict[Future[Any], Callable[[], Any]] = OrderedDict()
        self._threads = 0

    async def run(self, request: Callable[[float], T], seconds: float) -> T:
        """Wait for a thread, call `request` in it with what is left of `seconds`, and return the result.

        Cancelling the awaiting task cancels the request, whether it is waiting or running.
        """
        cancellation, asked = Cancellation(), time.monotonic()

        def start() -> T:
            CURRENT.set(cancellation)
            return request(max(seconds - (time.monotonic() - asked), 1e-6) if queued else seconds)

        future: Future[T] = Future()
        with self._lock:
            queued = self._threads == WIDTH
            if not queued:
                self._add_thread()
            self._waiting[future] = start
        result = asyncio.wrap_future(future)
        try:
            await asyncio.wait([result], timeout=seconds)
            # A request that has started enforces its own deadline, and gives a more exact error.
            if queued and future.cancel():
                raise DeadlineError(
                    f"the deadline passed after {seconds:g} s, while the request waited behind others of "
                    f"this client, which runs {WIDTH} at a time"
                )
            return await result
        except asyncio.CancelledError as error:
            future.cancel()
            cancellation.cancel()
            if cancellation.caveat:
                error.add_note(cancellation.caveat)
            raise
        finally:
            result.cancel()
            with self._lock:
                self._waiting.pop(future, None)
            del future, result  # an error's traceback would hold the operands in a cycle

    def _add_thread(self) -> None:
        try:
            threading.Thread(target=self._serve, name="rkrp request", daemon=True).start()
        except RuntimeError as error:
            raise Error(f"cannot start a thread for the request: {error}") from None
        self._threads += 1

    def _serve(self) -> None:
        while self._serve_one():
            pass

    def _serve_one(self) -> bool:
        """Run the oldest waiting request. If there is none, count this thread out and return False."""
        with self._lock:
            if not self._waiting:
                self._threads -= 1
                return False
            future, start = self._waiting.popitem(last=False)
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(start())
            except BaseException as error:
                future.set_exception(error)
                del future
        return True
