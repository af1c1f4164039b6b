"""Simulated workers and their master, each behind a link of its own that carries its full speed each way.

If the plan keeps blocks, a task is sent those that its worker lacks, by the service's own rules for relays,
and the rest of a worker's patch is sent ahead. If not, its factors stream from the master. A worker computes
one task at a time, while the blocks arrive, and then its result streams back. Whatever the master sends or
receives also takes its CPU.
"""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from bench.simulation.links import Clock, Flow, Link
from rkrp_master.engine import prefetch
from rkrp_master.engine.plan import DEFAULT_FLOPS_PER_SECOND, Plan
from rkrp_master.engine.relays import Copy, Relays
from rkrp_master.pool.copies import AHEAD_AT_ONCE
from rkrp_master.race import Task
from rkrp_proto.framing import chunk_bytes


class MasterCosts(NamedTuple):
    """Seconds of its whole CPU. A block that it arranges for counts as a task."""

    byte_seconds: float = 0.0
    task_seconds: float = 0.0


@dataclass(frozen=True)
class Cluster:
    """Each worker takes its `slowdown` times as long as a sound one. No scheduler is told which."""

    slowdowns: Sequence[float]
    link_bytes_per_second: float = math.inf
    flops_per_second: float = DEFAULT_FLOPS_PER_SECOND
    master: MasterCosts = field(default_factory=MasterCosts)


class Outcome(NamedTuple):
    """Of one job. Extra tasks are those that were started beyond the fewest that could do."""

    seconds: float
    extra_tasks: int


class _Host:
    def __init__(self, clock: Clock, rate: float) -> None:
        self.out, self.into, self.cpu = Link(clock, rate), Link(clock, rate), Link(clock, 1.0)
        self.computing: dict[Task, Flow | None] = {}


class Pool:
    """Runs the tasks of one plan. A task's worker is named by its number.

    Attributes:
        sent_bytes: From the master.
    """

    def __init__(self, cluster: Cluster, plan: Plan) -> None:
        self.sent_bytes = 0
        self._clock, self._plan, self._cluster = Clock(), plan, cluster
        seconds = plan.task_flops / cluster.flops_per_second
        self._compute_seconds = {str(i): seconds * slowdown for i, slowdown in enumerate(cluster.slowdowns)}
        self._master = _Host(self._clock, cluster.link_bytes_per_second)
        self._hosts = {
            name: _Host(self._clock, cluster.link_bytes_per_second) for name in self._compute_seconds
        }
        self._relays = Relays(lambda *_: True)
        self._blocks: dict[tuple[str, Hashable], Flow] = {}
        self._arriving = Counter[str]()
        self._flows: dict[Task, list[Flow]] = {}
        self._finished: list[Task] = []
        self._ahead = (
            prefetch.positions(replace(plan, first_workers=tuple(self._hosts))) if plan.keeps_blocks else {}
        )
        for worker in self._ahead:
            self._send_ahead(worker)

    @property
    def now(self) -> float:
        return self._clock.now

    def start(self, task: Task) -> None:
        plan, host = self._plan, self._hosts[task.worker]
        blocks, carried = [], 0
        for side, mixed in enumerate(task.mixes or ((task.index // plan.n,), (task.index % plan.n,))):
            if plan.keeps_blocks:
                blocks += [self._block(task.worker, (task.group, side, index)) for index in mixed]
            else:
                carried += self._block_bytes(side)
        sizes = self._from_master(host, carried, self._cluster.master.task_seconds)
        self._flows[task] = [Flow(self._clock, sizes, partial(self._go_on, task), blocks)]
        host.computing[task] = None
        self._compute(host)

    def cancel(self, task: Task) -> None:
        for flow in self._flows.pop(task, ()):
            flow.cancel()
        self._hosts[task.worker].computing.pop(task, None)
        self._compute(self._hosts[task.worker])

    def wait(self, until: float = math.inf) -> list[Task]:
        """Pass the time until results arrive, and return their tasks: none if `until` comes first."""
        while self.now < until and not self._finished:
            if min(self._clock.next_due, until) == math.inf:
                raise RuntimeError("the scheduler waits for a result that can never come")
            self._clock.advance(until)
        finished, self._finished = self._finished, []
        return finished

    def _compute(self, host: _Host) -> None:
        task, flow = next(iter(host.computing.items()), (None, None))
        if task and not flow:
            seconds = self._compute_seconds[task.worker]
            flow = host.computing[task] = Flow(self._clock, (), partial(self._computed, task), (), seconds)
            self._flows[task].append(flow)

    def _computed(self, task: Task) -> None:
        del (host := self._hosts[task.worker]).computing[task]
        self._compute(host)
        self._go_on(task)

    def _go_on(self, task: Task) -> None:
        flows, size, master = self._flows[task], self._plan.task_bytes[1], self._master
        if len(flows) == 2 and all(flow.ended for flow in flows):
            cpu_seconds = size * self._cluster.master.byte_seconds
            sizes = [(self._hosts[task.worker].out, size), (master.into, size), (master.cpu, cpu_seconds)]
            flows.append(Flow(self._clock, sizes, partial(self._finished_with, task)))

    def _finished_with(self, task: Task) -> None:
        del self._flows[task]
        self._finished.append(task)

    def _block(self, worker: str, name: prefetch.BlockPosition) -> Flow:
        if (worker, name) not in self._blocks:
            copy, host = Copy(name, worker, self._block_bytes(name[1])), self._hosts[worker]
            size, call_seconds = copy.size_bytes, self._cluster.master.task_seconds
            following, lag = [], 0.0
            if source := self._relays.route(copy, self.now):
                sizes = [
                    (self._hosts[source.worker].out, size),
                    (host.into, size),
                    (self._master.cpu, call_seconds),
                ]
                following = [self._blocks[source.worker, name]]
                lag = min(chunk_bytes(size), size) / self._cluster.link_bytes_per_second
            else:
                sizes = self._from_master(host, size, call_seconds)
            self._blocks[worker, name] = Flow(
                self._clock, sizes, partial(self._arrived, copy), following, lag
            )
            self._arriving[worker] += 1
        return self._blocks[worker, name]

    def _arrived(self, copy: Copy) -> None:
        copy.received_bytes = copy.size_bytes
        self._relays.finish(copy, self.now)
        self._arriving[copy.worker] -= 1
        self._send_ahead(copy.worker)

    def _send_ahead(self, worker: str) -> None:
        while self._ahead.get(worker) and self._arriving[worker] < AHEAD_AT_ONCE:
            self._block(worker, self._ahead[worker].pop(0))

    def _from_master(self, host: _Host, size: int, call_seconds: float) -> list[tuple[Link, float]]:
        self.sent_bytes += size
        cpu_seconds = call_seconds + size * self._cluster.master.byte_seconds
        return [(self._master.out, size), (host.into, size), (self._master.cpu, cpu_seconds)]

    def _block_bytes(self, side: int) -> int:
        rows, depth, columns = self._plan.block
        return (columns if side else rows) * depth * self._plan.problem.entry_bytes
