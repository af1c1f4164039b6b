"""What a fork does to gRPC, and whether the child may still use it.

A child shares its parent's sockets, so it must neither use nor finalise the parent's channels and calls. It
can open its own only if gRPC restarted itself there. Where gRPC did not, a call hangs past its deadline or
crashes the process, so the child is refused before it makes one.
"""

import contextlib
import ctypes
import os
import sys
import weakref
from collections.abc import Iterator
from typing import TypeVar

import grpc

from rkrp_codes.errors import Error

T = TypeVar("T")

_FIRST_SOUND_GRPC = (1, 83)
"""In a child, 1.71 and 1.76 never get an answer, and 1.80 crashes one time in three."""


class _Process:
    def __init__(self) -> None:
        self.started = False
        self.obstacle: str | None = None
        self.owned: weakref.WeakSet[object] = weakref.WeakSet()
        self.calls: set[object] = set()


_this = _Process()


def own(thing: T) -> T:
    """Note a channel or call as this process's, so that no child finalises it."""
    _this.started = True
    _this.owned.add(thing)
    return thing


def can_call() -> bool:
    """Whether gRPC works in this process."""
    return not _this.obstacle


@contextlib.contextmanager
def calling() -> Iterator[None]:
    """Wrap each use of gRPC. Raises if it does not work in this process."""
    if _this.obstacle:
        raise Error(
            f"gRPC cannot be used in this process, which was forked {_this.obstacle}. Start processes with "
            'multiprocessing.get_context("spawn") and pass them the client, or use threads, or fork before '
            "making any client"
        )
    calls, call = _this.calls, object()
    calls.add(call)
    try:
        yield
    finally:
        calls.remove(call)


def _obstacle(parent: _Process) -> str | None:
    if parent.calls:
        return "while its parent was calling a master"
    if parent.obstacle or not parent.started:
        return parent.obstacle
    if os.environ.get("GRPC_ENABLE_FORK_SUPPORT", "1").lower() not in ("1", "t", "true", "y", "yes"):
        return "after gRPC had started with GRPC_ENABLE_FORK_SUPPORT off"
    if sys.platform != "linux" or tuple(map(int, grpc.__version__.split(".")[:2])) < _FIRST_SOUND_GRPC:
        needed = ".".join(map(str, _FIRST_SOUND_GRPC))
        return f"after gRPC had started (that takes Linux and grpcio {needed} or later)"
    return None


def _in_child() -> None:
    global _this
    parent, _this = _this, _Process()
    _this.started, _this.obstacle = parent.started, _obstacle(parent)
    # A reference that is never dropped: any that Python knows of would be, when the child exits.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(list(parent.owned)))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_in_child)
