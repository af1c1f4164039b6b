"""Simulated workers behind the master's one link.

A worker receives for one task at a time, and computes one at a time. If the plan keeps blocks, a task is sent
those that its worker lacks, and starts when they are there. If not, its operands stream out while it is
computed. Then its result streams back. Each direction of the link is shared equally by the transfers on it.
"""

import heapq
import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rkrp_master.engine.plan import DEFAULT_FLOPS_PER_SECOND, Plan
from rkrp_master.race import Task

_CALL_SECONDS = 1e-3
"""What starting a task takes of the link, beyond its bytes."""


@dataclass(frozen=True)
class Cluster:
    """Each worker takes its `slowdown` times as long as a sound one. No scheduler is told which."""

    slowdowns: Sequence[float]
    link_bytes_per_second: float = math.inf
    flops_per_second: float = DEFAULT_FLOPS_PER_SECOND


class Outcome(NamedTuple):
    """Of one job. Extra tasks are those that were started beyond the fewest that could do."""

    seconds: float
    extra_tasks: int


class Link:
    """One direction of the link. Sizes are in the seconds that a transfer would take alone."""

    def __init__(self) -> None:
        self._given = 0.0  # to any one transfer that had been here from the start
        self._ends: dict[Task, float] = {}

    def __contains__(self, task: Task) -> bool:
        return task in self._ends

    def add(self, task: Task, seconds: float) -> None:
        self._ends[task] = self._given + seconds

    def drop(self, task: Task) -> None:
        self._ends.pop(task, None)

    @property
    def seconds_to_next(self) -> float:
        return (min(self._ends.values()) - self._given) * len(self._ends) if self._ends else math.inf

    def advance(self, seconds: float) -> list[Task]:
        """Return the tasks whose transfers end."""
        self._given += seconds / max(len(self._ends), 1)
        ended = [task for task, end in self._ends.items() if end <= self._given + 1e-9]
        for task in ended:
            del self._ends[task]
        return ended


@dataclass
class _Run:
    sent: bool = False
    due: float | None = None
    blocks: Sequence[Hashable] = ()


class Pool:
    """Runs the tasks of one plan. A task's worker is named by its number."""

    def __init__(self, cluster: Cluster, plan: Plan) -> None:
        self.now = 0.0
        self._plan, self._link = plan, cluster.link_bytes_per_second
        seconds = plan.task_flops / cluster.flops_per_second
        self._compute_seconds = {str(i): seconds * slowdown for i, slowdown in enumerate(cluster.slowdowns)}
        self._queues: dict[str, dict[Task, _Run]] = {worker: {} for worker in self._compute_seconds}
        self._held: dict[str, set[Hashable]] = {worker: set() for worker in self._compute_seconds}
        self._out, self._back = Link(), Link()
        self._serials = itertools.count()
        self._computing: list[tuple[float, int, Task]] = []

    def start(self, task: Task) -> None:
        self._queues[task.worker][task] = _Run()
        self._go_on(task.worker)

    def cancel(self, task: Task) -> None:
        self._queues[task.worker].pop(task, None)
        self._out.drop(task)
        self._back.drop(task)
        self._go_on(task.worker)

    def wait(self, until: float = math.inf) -> list[Task]:
        """Pass the time until results arrive, and return their tasks: none if `until` comes first."""
        while self.now < until:
            computed = self._computing[0][0] if self._computing else math.inf
            alarm = min(max(computed, self.now), until)
            step = min(alarm - self.now, self._out.seconds_to_next, self._back.seconds_to_next)
            if step == math.inf:
                raise RuntimeError("the scheduler waits for a result that can never come")
            self.now = alarm if step == alarm - self.now else self.now + step
            finished = self._back.advance(step)
            for task in self._out.advance(step):
                run = self._queues[task.worker][task]
                run.sent = True
                self._held[task.worker].update(run.blocks)
                self._go_on(task.worker)
            while self._computing and self._computing[0][0] <= self.now:
                *_, task = heapq.heappop(self._computing)
                if self._queues[task.worker].pop(task, None):  # and not one that was cancelled
                    self._back.add(task, self._plan.task_bytes[1] / self._link)
                    self._go_on(task.worker)
            if finished:
                return finished
        return []

    def _go_on(self, worker: str) -> None:
        queue = self._queues[worker]
        unsent = next((task for task, run in queue.items() if not run.sent), None)
        if unsent and unsent not in self._out:
            size, queue[unsent].blocks = self._lacking(unsent)
            self._out.add(unsent, size / self._link + (_CALL_SECONDS if self._link < math.inf else 0.0))
        for task, run in itertools.islice(queue.items(), 1):
            if run.due is None and (run.sent or not self._plan.keeps_blocks):
                run.due = self.now + self._compute_seconds[worker]
            if run.due is not None and run.sent:
                heapq.heappush(self._computing, (run.due, next(self._serials), task))

    def _lacking(self, task: Task) -> tuple[int, list[Hashable]]:
        """The bytes to send, and the blocks that they are. A worker mixes parity if it lacks at most one."""
        plan = self._plan
        if not plan.keeps_blocks:
            return plan.task_bytes[0], []
        rows, depth, columns = plan.block
        size, blocks = 0, list[Hashable]()
        mixed = task.mixes or ((task.index // plan.n,), (task.index % plan.n,))
        for side, height in enumerate((rows, columns)):
            lacking = {(task.group, side, index) for index in mixed[side]} - self._held[task.worker]
            size += height * depth * plan.problem.entry_bytes if lacking else 0
            blocks += lacking if len(lacking) == 1 else ()
        return size, blocks
