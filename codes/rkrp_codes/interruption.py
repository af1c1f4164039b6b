"""Stopping arithmetic whose result is no longer wanted.

A thread cannot be stopped from outside, so long loops call `checkpoint` between steps. `partition.spans` and
`partition.tiles` do that for every loop that is written with them.
"""

import threading
from contextvars import ContextVar

stop_signal: ContextVar[threading.Event | None] = ContextVar("stop_signal", default=None)
"""The event that cancels the current work. Whoever runs the arithmetic puts one here, and sets it to stop."""


class Interrupted(BaseException):
    """The work was called off. Like a cancellation, it is not an error for `except Exception` to handle."""


def checkpoint() -> None:
    """Raise `Interrupted` if the running work has been called off."""
    if (signal := stop_signal.get()) and signal.is_set():
        raise Interrupted
