"""Keeping arithmetic off the event loop, unless handing it to a thread would take longer than doing it.

Cancelling the wait for a call cancels the call: if it is queued it never starts, and if it is running it
stops at its next `checkpoint`. Each job queues for threads of its own, so none waits behind another's work.
"""

import asyncio
import contextlib
import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

from rkrp_codes.interruption import Interrupted, stop_signal

T = TypeVar("T")

LIGHT_ENTRIES = 1 << 15
"""The most numbers that are worked on in the event loop itself.

A pass over this many takes tens of microseconds, which is less than waking a thread.
"""

THREADS_FOR_EACH_JOB = min((os.cpu_count() or 1) + 2, 32)
"""The most threads that one job uses at once: a few more than the cores, since some wait for the disk."""

_pool = ThreadPoolExecutor(THREADS_FOR_EACH_JOB, "arithmetic")
_idle_in_pool = threading.Semaphore(THREADS_FOR_EACH_JOB)


def _run_at_once(function: Callable[[], None]) -> None:
    """Start a function in a thread now: a pooled one if any is idle, which is quicker, or else a new one."""
    if _idle_in_pool.acquire(blocking=False):
        _pool.submit(function).add_done_callback(lambda _: _idle_in_pool.release())
    else:
        threading.Thread(target=function, name="arithmetic").start()


class _JobExecutor(Executor):
    """Starts one job's calls in order, on at most `THREADS_FOR_EACH_JOB` threads.

    Attributes:
        _queue: The calls that have not started, each with its future.
        _busy_threads: How many threads are draining the queue. A thread leaves once the queue is empty.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._queue: deque[tuple[Future[Any], Callable[[], Any]]] = deque()
        self._busy_threads = 0

    def submit(self, function: Callable[..., T], /, *arguments: Any, **keywords: Any) -> Future[T]:
        future: Future[T] = Future()
        with self._lock:
            self._queue.append((future, partial(function, *arguments, **keywords)))
            if self._busy_threads < THREADS_FOR_EACH_JOB:
                _run_at_once(self._run_all)
                self._busy_threads += 1
        return future

    def _run_all(self) -> None:
        while self._run_next():
            pass

    def _run_next(self) -> bool:
        with self._lock:
            if not self._queue:
                self._busy_threads -= 1
                return False
            future, call = self._queue.popleft()
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(call())
            except BaseException as error:
                future.set_exception(error)
                del future, call  # the error's traceback holds this frame
        return True


_executor: contextvars.ContextVar[Executor | None] = contextvars.ContextVar("executor", default=None)


@contextlib.contextmanager
def own_threads() -> Iterator[None]:
    """Give the current asyncio task, and the tasks that it starts, an executor of their own.

    Outside this context, calls go to the event loop's default executor.
    """
    token = _executor.set(_JobExecutor())
    try:
        yield
    finally:
        _executor.reset(token)


async def offload(entries: int, function: Callable[..., T], *arguments: object) -> T:
    """Call a function that makes a few passes over about `entries` numbers, in a thread if they are many."""
    if entries <= LIGHT_ENTRIES:
        return function(*arguments)
    return await in_thread(function, *arguments)


def start(entries: int, function: Callable[..., T], *arguments: object) -> asyncio.Future[T]:
    """Start a call as `offload` would, and return a future that several tasks can wait for.

    Wait for the future with `outcome`, and pass it to `abandon` when nobody needs it any more.
    """
    if entries > LIGHT_ENTRIES:
        return in_thread(function, *arguments)
    done = asyncio.get_running_loop().create_future()
    done.set_result(function(*arguments))
    return done


def in_thread(function: Callable[..., T], *arguments: object) -> asyncio.Future[T]:
    """Call a function in a thread, however small its work. Cancelling the future stops it."""
    stop, context = threading.Event(), contextvars.copy_context()
    context.run(stop_signal.set, stop)
    loop = asyncio.get_running_loop()
    future = loop.run_in_executor(_executor.get(), context.run, _until_stopped, function, arguments)
    future.add_done_callback(lambda _: stop.set())
    return future


def _until_stopped(function: Callable[..., Any], arguments: tuple[object, ...]) -> Any:
    with contextlib.suppress(Interrupted):  # only after its future was cancelled, so nobody sees the None
        return function(*arguments)
    return None


async def outcome(shared: asyncio.Future[T]) -> T:
    """Wait for a future that others wait for too. Cancelling this wait does not cancel the future."""
    return shared.result() if shared.done() else await asyncio.shield(shared)


def abandon(future: asyncio.Future[Any]) -> None:
    """Cancel a future or, if it has failed, keep asyncio from logging an error that nobody needs."""
    if not future.cancel() and not future.cancelled():
        future.exception()
