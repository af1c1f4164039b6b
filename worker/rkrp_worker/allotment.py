"""How much of its host a worker uses: what its flags say, or else what its masters allot to it.

A worker describes its host and its limits in each answer to a heartbeat. The master divides those limits
among the workers that share them, and sends each its part, an allotment, with the next heartbeat.
"""

import secrets
import time
from typing import NamedTuple

from rkrp_proto.v1 import worker_pb2 as pb
from rkrp_runtime import hosts, machine
from rkrp_worker.limits import Limits
from rkrp_worker.threads import MOST_THREADS

_MEMORY_FRACTION = 0.75
"""The part of the available memory that a worker budgets. The rest is headroom for what the budget does not
count, such as Python and gRPC's buffers. The value is a judgement."""
_REMEMBERED_SECONDS = 15.0
"""How long an allotment holds unless it is sent again. This is longer than a master takes between heartbeats,
even in a very large pool."""


class Usage(NamedTuple):
    """The part of its host that a worker may use for now.

    Attributes:
        threads: How many threads it multiplies on.
        memory_bytes: Its budget for tasks, shares and cached blocks together.
        shared_cores: Whether it has to take turns with other processes on its cores.
    """

    threads: int
    memory_bytes: int
    shared_cores: bool


class Allotments:
    """The allotments that masters have lately sent, and the usage that follows from them.

    Each master may know different workers on this host, so the smallest allotment holds.

    Attributes:
        alone: What the worker uses while it knows of no others on its host. It never uses more.
        host: The description of its host that the worker sends to masters.
        _by_master: By master, the monotonic time at which its latest allotment expires, and that allotment.
    """

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._by_master: dict[str, tuple[float, pb.Allotment]] = {}
        self.alone = Usage(
            min(limits.threads or limits.most_threads, MOST_THREADS),
            limits.memory_bytes or int(machine.memory_bytes() * _MEMORY_FRACTION),
            bool(limits.shared_cores),
        )
        self.host = hosts.describe()
        # These limits are this worker's alone, and tell the master to give others what it does not use.
        own = secrets.token_hex(8)
        self.host.core_limits.add(id=own, size=self.alone.threads)
        self.host.memory_limits.add(id=own, size=self.alone.memory_bytes / _MEMORY_FRACTION)
        self.host.own_cores = limits.shared_cores is False

    def update(self, master: str, allotment: pb.Allotment) -> Usage:
        """Note a master's allotment, which is empty if it has sent none, and return what to use now."""
        now, limits, alone = time.monotonic(), self._limits, self.alone
        if allotment.threads and allotment.memory_bytes:
            self._by_master[master] = now + _REMEMBERED_SECONDS, allotment
        self._by_master = {master: entry for master, entry in self._by_master.items() if entry[0] > now}
        if not (allotments := [allotment for _, allotment in self._by_master.values()]):
            return alone
        threads = min(each.threads for each in allotments)
        memory_bytes = int(min(each.memory_bytes for each in allotments) * _MEMORY_FRACTION)
        return Usage(
            alone.threads if limits.threads else min(threads, alone.threads),
            alone.memory_bytes if limits.memory_bytes else min(memory_bytes, alone.memory_bytes),
            any(each.shared_cores for each in allotments)
            if limits.shared_cores is None
            else alone.shared_cores,
        )
