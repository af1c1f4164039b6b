"""Describing this process's host, so that a master can tell which workers share its cores and memory."""

import hashlib
import math
import socket
from collections.abc import Iterable
from pathlib import Path

from rkrp_proto.v1.worker_pb2 import Host, HostLimit
from rkrp_runtime import machine

_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


def describe() -> Host:
    """Return the host's id, and the CPUs and limits that this process has there."""
    return Host(
        id=_hashed(_identity()),
        cpus=machine.cpus(),
        core_limits=_listed(machine.core_limits()),
        memory_limits=_listed(machine.memory_limits()),
    )


def _identity() -> str:
    """Return a string that is the same for every process on this host, falling back on the host's name.

    Containers have host names of their own, but all see the id that Linux drew when it booted.
    """
    try:
        return _BOOT_ID.read_text().strip() or socket.gethostname()
    except OSError:
        return socket.gethostname()


def _listed(limits: Iterable[tuple[str, float]]) -> list[HostLimit]:
    """Return a message for the tightest limit under each name."""
    tightest: dict[str, float] = {}
    for name, size in limits:
        tightest[name] = min(size, tightest.get(name, math.inf))
    return [HostLimit(id=_hashed(name), size=size) for name, size in tightest.items()]


def _hashed(name: str) -> str:
    return hashlib.sha256(name.encode(errors="replace")).hexdigest()[:16]
