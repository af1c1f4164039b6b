"""Ending, from outside, a request that blocks a thread."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar


class Cancellation:
    """Ends the request made in a context where this is `CURRENT`, whichever attempt it is on.

    Attributes:
        caveat: What to tell the caller, once the request has begun a change that cancelling may not stop.
    """

    def __init__(self) -> None:
        self.requested = threading.Event()
        self.end_call: Callable[[], object] | None = None
        self.caveat = ""

    def cancel(self) -> None:
        """End the request."""
        self.requested.set()
        if end_call := self.end_call:
            end_call()


CURRENT: ContextVar[Cancellation | None] = ContextVar("cancellation", default=None)


def attach(end_call: Callable[[], object] | None) -> None:
    """Say how to end the call that is now running."""
    if cancellation := CURRENT.get():
        cancellation.end_call = end_call
        if end_call and cancellation.requested.is_set():
            end_call()


@contextlib.contextmanager
def attached(end_call: Callable[[], object]) -> Iterator[None]:
    """The same, for a way that would harm another request afterwards."""
    attach(end_call)
    try:
        yield
    finally:
        attach(None)


def pass_point_of_no_return(caveat: str) -> bool:
    """Return whether the request is still wanted. If it is cancelled later, its caller gets this caveat."""
    cancellation = CURRENT.get() or Cancellation()
    cancellation.caveat = caveat  # before looking, as the canceller looks after it has made its request
    return not cancellation.requested.is_set()


def wanted(until: float) -> bool:
    """Whether the request has been neither cancelled nor overtaken by this time."""
    return time.monotonic() < until and not (
        (cancellation := CURRENT.get()) and cancellation.requested.is_set()
    )


def pause(seconds: float) -> bool:
    """Sleep, and return whether the request is still wanted."""
    return not (CURRENT.get() or Cancellation()).requested.wait(seconds)
