"""Cancelling a request that blocks one thread, from another thread.

A request is one use of a client's method, and may make several calls to the master. `RequestExecutor` puts a
`Cancellation` in `CURRENT` before it runs a request. Each call then attaches a function that ends it, and
waits between calls use `pause`, so `Cancellation.cancel` stops the request wherever it is. For a plain
`Client`, `CURRENT` is None and nothing is ever cancelled this way.
"""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar


class Cancellation:
    """The means to cancel one request, whichever attempt it is on.

    Attributes:
        requested: Set once the request has been cancelled.
        end_call: The function that ends the request's latest call, if one is attached.
        caveat: What to tell the caller, once the request has begun a change that cancelling may not stop.
    """

    def __init__(self) -> None:
        self.requested = threading.Event()
        self.end_call: Callable[[], object] | None = None
        self.caveat = ""

    def cancel(self) -> None:
        """Mark the request as cancelled, and end the call that it is making."""
        self.requested.set()
        if end_call := self.end_call:
            end_call()


CURRENT: ContextVar[Cancellation | None] = ContextVar("cancellation", default=None)
"""The cancellation of the request that this thread is running, if the request can be cancelled."""


def attach(end_call: Callable[[], object] | None) -> None:
    """Register the function that ends the running call. Call it at once if the request is cancelled."""
    if cancellation := CURRENT.get():
        cancellation.end_call = end_call
        if end_call and cancellation.requested.is_set():
            end_call()


@contextlib.contextmanager
def attached(end_call: Callable[[], object]) -> Iterator[None]:
    """Attach `end_call` only for the length of a `with` block.

    This is for a function that could harm another request if it were called later, such as one that hangs up
    a connection that is reused.
    """
    attach(end_call)
    try:
        yield
    finally:
        attach(None)


def pass_point_of_no_return(caveat: str) -> bool:
    """Note that the request is about to make a change that cancelling may not stop.

    Return whether the request is still wanted. If it is cancelled later, its caller is given `caveat`.
    """
    cancellation = CURRENT.get() or Cancellation()
    # Set the caveat before reading `requested`. The canceller sets `requested` before reading the caveat, so
    # at least one of the two sees the other's write.
    cancellation.caveat = caveat
    return not cancellation.requested.is_set()


def wanted(until: float) -> bool:
    """Return whether the request is not cancelled and the monotonic time `until` has not yet come."""
    return time.monotonic() < until and not (
        (cancellation := CURRENT.get()) and cancellation.requested.is_set()
    )


def pause(seconds: float) -> bool:
    """Sleep for `seconds`, or until the request is cancelled. Return whether it is still wanted."""
    return not (CURRENT.get() or Cancellation()).requested.wait(seconds)
