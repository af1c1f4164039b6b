"""What a fork does to gRPC, and whether the child may still use it.

A child shares its parent's sockets, so it must neither use nor finalise the parent's channels and calls. It
can open its own only if gRPC restarted itself there. Where gRPC did not, a call hangs past its deadline or
crashes the process, so the child is refused before it makes one.

While a channel has a call open, as it does for as long as a stored matrix has no name, a thread of gRPC's
polls for that call's events. gRPC does not stop this thread for a fork. The child inherits a pointer into its
stack, and aborts if a new thread happens to get the same stack. The thread also runs the calls' callbacks, so
we pause it for the length of the fork by giving it a callback that waits.

gRPC shuts its core down when its last channel has gone, perhaps in a thread of its own. A fork at that moment
can leave one of its threads behind, which a later fork then waits for forever. So we keep an idle channel.
"""

import contextlib
import ctypes
import os
import sys
import threading
import time
import weakref
from collections.abc import Iterator
from typing import Any, TypeVar

import grpc

from rkrp_codes.errors import Error

T = TypeVar("T")

_FIRST_SOUND_GRPC = (1, 83)
"""The first grpcio version that is trusted to work in a forked child.

In a child, 1.71 and 1.76 never get an answer, and 1.80 crashes one time in three.
"""
_PAUSE_TIMEOUT_SECONDS = 10.0
"""How long a fork waits for a polling thread to pause. After that, the child is refused the use of gRPC.

A judgement: a stalled fork against a needless refusal on a busy machine.
"""
_ENDLESS_METHOD = "/grpc.health.v1.Health/Watch"
"""A method whose call has no effect and lasts until it is cancelled, even while the master is away."""


class _Process:
    """This process's use of gRPC.

    Attributes:
        started: Whether this process or an ancestor has made a channel.
        obstacle: Why gRPC cannot be used here, in words that follow "forked". None if it can be.
        owned: The channels and calls that this process has made.
        anchor: A channel that never connects and is never closed, so that gRPC never shuts down.
        calls: A token for each use of gRPC that a thread is in the middle of.
        polled: The channel of each call that has not ended, by a token for the call.
        forking: Held by the thread that is forking, so that no other is pausing a channel meanwhile.
        paused: The channels whose polling threads are paused for that fork, each with an event to resume it.
    """

    def __init__(self) -> None:
        self.started = False
        self.obstacle: str | None = None
        self.owned: weakref.WeakSet[object] = weakref.WeakSet()
        self.anchor: grpc.Channel | None = None
        self.calls: set[object] = set()
        self.polled: dict[object, grpc.Channel] = {}
        self.forking = threading.RLock()
        self.paused: dict[grpc.Channel, threading.Event] = {}


_this = _Process()


def own(thing: T) -> T:
    """Record a channel or call as this process's, so that no forked child finalises it, and return it."""
    _this.started = True
    _this.owned.add(thing)
    if not _this.anchor and not _lasting_obstacle():
        _this.anchor = grpc.insecure_channel("127.0.0.1:0")
        _this.owned.add(_this.anchor)
    return thing


def own_call(call: Any, channel: grpc.Channel) -> None:
    """Record a call as this process's, and record that a thread polls its channel until the call ends."""
    polled, token = _this.polled, object()
    polled[token] = channel
    if not own(call).add_callback(lambda: polled.pop(token)):
        del polled[token]


def can_call() -> bool:
    """Return whether gRPC works in this process."""
    return not _this.obstacle


@contextlib.contextmanager
def calling() -> Iterator[None]:
    """Mark a `with` block as a use of gRPC, or raise if gRPC does not work in this process.

    Every use must be marked, because a child that is forked during one cannot use gRPC.
    """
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


def _lasting_obstacle() -> str | None:
    """Return why no child of this process can use gRPC, whenever it is forked. Return None if one may."""
    if _this.obstacle or not _this.started:
        return _this.obstacle
    if _fork_support() is False:
        return "after gRPC had started with GRPC_ENABLE_FORK_SUPPORT off"
    if sys.platform != "linux" or tuple(map(int, grpc.__version__.split(".")[:2])) < _FIRST_SOUND_GRPC:
        needed = ".".join(map(str, _FIRST_SOUND_GRPC))
        return f"after gRPC had started (that takes Linux and grpcio {needed} or later)"
    return None


def _fork_support() -> bool | None:
    """Return whether GRPC_ENABLE_FORK_SUPPORT is on, or None if it is unset.

    When it is unset, gRPC restarts its core in a child but pauses no thread.
    """
    setting = os.environ.get("GRPC_ENABLE_FORK_SUPPORT")
    return None if setting is None else setting.lower() in ("1", "t", "true", "y", "yes")


def _pause_polling(channel: grpc.Channel) -> None:
    """Have the channel's polling thread wait in a callback. Give up if it does not get there in time."""
    arrived, resume = threading.Event(), threading.Event()
    until = time.monotonic() + _PAUSE_TIMEOUT_SECONDS

    def wait() -> None:
        arrived.set()
        resume.wait()

    try:
        method: Any = channel.unary_stream(_ENDLESS_METHOD)
        while not (call := own(method(b"", wait_for_ready=True))).add_callback(wait):
            if time.monotonic() > until:
                return
        call.cancel()
        if arrived.wait(_PAUSE_TIMEOUT_SECONDS):
            _this.paused[channel] = resume
    except ValueError:
        pass  # The channel has been closed, which ends its calls and its thread.
    finally:
        if channel not in _this.paused:
            resume.set()


def _channels_to_pause() -> set[grpc.Channel]:
    """Return the channels that are polled and not yet paused. With fork support on, gRPC pauses them."""
    return set() if _fork_support() else set(_this.polled.copy().values()) - _this.paused.keys()


def _before() -> None:
    """Pause the polling threads just before a fork, unless the child could not use gRPC anyway."""
    _this.forking.acquire()
    if not _lasting_obstacle():
        for channel in _channels_to_pause():
            _pause_polling(channel)


def _in_parent() -> None:
    """Resume the polling threads after a fork."""
    while _this.paused:
        _this.paused.popitem()[1].set()
    _this.forking.release()


def _in_child() -> None:
    """Start a forked child's own record, and decide whether the child may use gRPC."""
    global _this
    obstacle = _lasting_obstacle()
    if _this.calls or (not obstacle and _channels_to_pause()):
        obstacle = "while its parent was calling a master"
    parent, _this = _this, _Process()
    _this.started, _this.obstacle = parent.started, obstacle
    # Leak a reference to the parent's channels and calls, so that they are never finalised here. An ordinary
    # reference would be dropped when the child exits.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(list(parent.owned)))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_parent=_in_parent, after_in_child=_in_child)
