"""Simulated workers behind the master's one link.

A task's operands stream out while its worker computes, so it is computed when the slower of the two ends.
Then its result streams back. Each direction of the link is shared equally by the transfers on it.
"""

import heapq
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from rkrp_master.engine.planner import DEFAULT_FLOPS_PER_SECOND, Plan

_CALL_SECONDS = 1e-3
"""What starting a task takes of the link, beyond its bytes."""


@dataclass(frozen=True)
class Cluster:
    """Each worker takes its `slowdown` times as long as a sound one. No scheduler is told which."""

    slowdowns: Sequence[float]
    link_bytes_per_second: float = math.inf
    flops_per_second: float = DEFAULT_FLOPS_PER_SECOND


class Link:
    """One direction of the link. Sizes are in the seconds that a transfer would take alone."""

    def __init__(self) -> None:
        self._given = 0.0  # to any one transfer that had been here from the start
        self._ends: dict[int, float] = {}

    def add(self, worker: int, seconds: float) -> None:
        self._ends[worker] = self._given + seconds

    def drop(self, worker: int) -> None:
        self._ends.pop(worker, None)

    @property
    def seconds_to_next(self) -> float:
        return (min(self._ends.values()) - self._given) * len(self._ends) if self._ends else math.inf

    def advance(self, seconds: float) -> list[int]:
        """Return the workers whose transfers end."""
        self._given += seconds / max(len(self._ends), 1)
        ended = [worker for worker, end in self._ends.items() if end <= self._given + 1e-9]
        for worker in ended:
            del self._ends[worker]
        return ended


class Pool:
    """Runs the tasks of one plan, at most one on each worker."""

    def __init__(self, cluster: Cluster, plan: Plan) -> None:
        self.now = 0.0
        link = cluster.link_bytes_per_second
        sent, returned = plan.task_bytes
        self._send_seconds = sent / link + (_CALL_SECONDS if link < math.inf else 0.0)
        self._return_seconds = returned / link
        self._compute_seconds = [plan.task_flops / cluster.flops_per_second * s for s in cluster.slowdowns]
        self._out, self._back = Link(), Link()
        self._serials = itertools.count()
        self._running: dict[int, tuple[float, int, int]] = {}
        self._computing: list[tuple[float, int, int]] = []

    def start(self, worker: int) -> None:
        assert worker not in self._running
        self._running[worker] = (self.now + self._compute_seconds[worker], next(self._serials), worker)
        self._out.add(worker, self._send_seconds)

    def cancel(self, worker: int) -> None:
        del self._running[worker]
        self._out.drop(worker)
        self._back.drop(worker)

    def wait(self, until: float = math.inf) -> list[int]:
        """Pass the time until results arrive, and return their workers: none if `until` comes first."""
        while self.now < until:
            computed = self._computing[0][0] if self._computing else math.inf
            alarm = min(max(computed, self.now), until)
            step = min(alarm - self.now, self._out.seconds_to_next, self._back.seconds_to_next)
            if step == math.inf:
                raise RuntimeError("the scheduler waits for a result that can never come")
            self.now = alarm if step == alarm - self.now else self.now + step
            finished = self._back.advance(step)
            for worker in self._out.advance(step):
                heapq.heappush(self._computing, self._running[worker])
            while self._computing and self._computing[0][0] <= self.now:
                *_, worker = run = heapq.heappop(self._computing)
                if self._running.get(worker) == run:  # and not one that was cancelled
                    self._back.add(worker, self._return_seconds)
            if finished:
                for worker in finished:
                    del self._running[worker]
                return finished
        return []
