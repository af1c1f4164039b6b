"""Which workers are on which host, and what each has been allotted there."""

from collections.abc import Callable
from dataclasses import dataclass, field

from rkrp_master.engine.roster import Worker
from rkrp_master.pool import allotments
from rkrp_proto.v1.worker_pb2 import Allotment, HeartbeatResponse, Host
from rkrp_runtime import hosts


@dataclass
class _HostedWorker:
    """One worker on a host.

    Attributes:
        host: The host and its limits, as this worker described them.
        flagged_cores: The cores that the worker's --shared-cores stands for, or zero without that flag.
        on_change: Called when the allotment changes, to send the worker a heartbeat at once.
        allotment: The worker's part of the host's cores and memory.
    """

    host: Host
    flagged_cores: int
    on_change: Callable[[], None]
    allotment: Allotment = field(default_factory=Allotment)


class Hosts:
    """Keeps each worker's allotment, dividing a host again whenever a worker there joins or dies.

    A silent worker keeps its allotment, since it still holds its memory.

    Attributes:
        _own: The description of the master's own host.
    """

    def __init__(self) -> None:
        self._own = hosts.describe()
        self._hosted: dict[Worker, _HostedWorker] = {}

    def allotment(self, worker: Worker | None) -> Allotment | None:
        """Return the allotment for a worker's next heartbeat, or None if it has not described its host."""
        return self._hosted[worker].allotment if worker in self._hosted else None

    def add(self, worker: Worker, reply: HeartbeatResponse, on_change: Callable[[], None]) -> None:
        """Note a worker's answer to a heartbeat. Releases up to 0.2.0 say nothing of their host."""
        if not reply.host.id:
            worker.shared_cores = reply.shared_cores
        elif worker in self._hosted:
            self._hosted[worker].on_change = on_change
        else:
            self._hosted[worker] = _HostedWorker(reply.host, reply.shared_cores, on_change)
            self._divide(reply.host.id)

    def forget_if_dead(self, worker: Worker) -> None:
        """Give a dead worker's part of its host to the others there."""
        if worker.state == "dead" and (hosted := self._hosted.pop(worker, None)):
            self._divide(hosted.host.id)

    def _divide(self, host_id: str) -> None:
        """Recompute the allotments on one host, and tell each worker whose allotment has changed."""
        here = {worker: each for worker, each in self._hosted.items() if each.host.id == host_id}
        divided = allotments.divide([hosted.host for hosted in here.values()])
        for (worker, hosted), allotment in zip(here.items(), divided, strict=True):
            # The planner's shared cores are those on which moving blocks competes with multiplying them.
            with_master = not hosted.host.own_cores and allotments.overlap(hosted.host, self._own)
            worker.shared_cores = hosted.flagged_cores or (allotment.shared_cores if with_master else 0)
            if allotment != hosted.allotment:
                hosted.allotment = allotment
                hosted.on_change()
