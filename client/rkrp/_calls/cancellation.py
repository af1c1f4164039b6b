"""Ending, from outside, a request that blocks a thread."""

import threading
from contextvars import ContextVar
from typing import Protocol


class _Call(Protocol):
    def cancel(self) -> object: ...


class Cancellation:
    """Ends the request made in a context where this is `CURRENT`, whichever attempt it is on."""

    def __init__(self) -> None:
        self.requested = threading.Event()
        self.call: _Call | None = None

    def cancel(self) -> None:
        """End the request."""
        self.requested.set()
        if call := self.call:
            call.cancel()


CURRENT: ContextVar[Cancellation | None] = ContextVar("cancellation", default=None)


def attach(call: _Call) -> None:
    """Name the call that is now running."""
    if cancellation := CURRENT.get():
        cancellation.call = call
        if cancellation.requested.is_set():
            call.cancel()


def pause(seconds: float) -> bool:
    """Sleep, and return whether the request is still wanted."""
    return not (CURRENT.get() or Cancellation()).requested.wait(seconds)
