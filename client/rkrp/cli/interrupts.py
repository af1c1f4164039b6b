"""Signals as an exception, so that temporary files and processes are cleaned up on the way out."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
"""The signals that stop a command. Windows has SIGBREAK in place of SIGHUP."""


class Interrupted(KeyboardInterrupt):
    """A signal asked the command to stop."""

    def __init__(self, number: int) -> None:
        self.number = number


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise `Interrupted` on Ctrl-C, SIGTERM and SIGHUP. The servers drain instead, and do not use this.

    Import what is heavy first: an exception inside an import may be printed, wrapped or lost.
    """
    received: list[int] = []

    def interrupt(number: int, _frame: object) -> None:
        received.append(number)
        if not isinstance(sys.exception(), KeyboardInterrupt):  # A second signal must not stop the cleanup.
            raise Interrupted(number)

    numbers = [getattr(signal, name) for name in _SIGNALS if hasattr(signal, name)]
    in_main = threading.current_thread() is threading.main_thread()
    # A signal that is already ignored, as SIGHUP is under nohup, stays ignored.
    heeded = [number for number in numbers if in_main and signal.getsignal(number) != signal.SIG_IGN]
    earlier = {number: signal.signal(number, interrupt) for number in heeded}
    try:
        yield
    except Exception:
        if received:  # An extension module that is interrupted as it loads raises ImportError instead.
            raise Interrupted(received[0]) from None
        raise
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
