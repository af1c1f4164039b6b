"""Stopping arithmetic whose result is no longer wanted.

A thread cannot be stopped from outside, so long loops call `checkpoint` between steps. `partition.spans` and
`partition.tiles` do that for every loop that is written with them.
"""

import threading
from contextvars import ContextVar

stop_signal: ContextVar[threading.Event | None] = ContextVar("stop_signal", default=None)
"""Whoever runs the arithmetic puts an event here, and sets the event to stop it."""


class Interrupted(BaseException):
    """The work was called off. Like a cancellation, it is not an error for `except Exception` to handle."""


def checkpoint() -> None:
    """Raise `Interrupted` if the running work has been called off."""
    if (signal := stop_signal.get()) and signal.is_set():
        raise Interrupted
