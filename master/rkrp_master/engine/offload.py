"""Keeping arithmetic off the event loop, unless handing it to a thread would take longer than doing it."""

import asyncio
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

LIGHT_ENTRIES = 1 << 15
"""A pass over this many numbers takes tens of microseconds, which is less than waking a thread."""


async def offload(entries: int, function: Callable[..., T], *arguments: object) -> T:
    """Call a function that makes a few passes over about this many numbers."""
    if entries <= LIGHT_ENTRIES:
        return function(*arguments)
    return await asyncio.to_thread(function, *arguments)


def start(entries: int, function: Callable[..., T], *arguments: object) -> asyncio.Future[T]:
    """Like `offload`, for a result that several will wait for."""
    loop = asyncio.get_running_loop()
    if entries > LIGHT_ENTRIES:
        return loop.run_in_executor(None, function, *arguments)
    done = loop.create_future()
    done.set_result(function(*arguments))
    return done


async def outcome(shared: asyncio.Future[T]) -> T:
    """Wait for what others wait for too, so that being cancelled must not cancel it."""
    return shared.result() if shared.done() else await asyncio.shield(shared)


def abandon(future: asyncio.Future[Any]) -> None:
    """Cancel work, or if it has failed, keep asyncio from logging an error that nobody needs any more."""
    if not future.cancel() and not future.cancelled():
        future.exception()
