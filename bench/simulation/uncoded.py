"""Schedulers that need every block. They differ only in when an idle worker copies a running task."""

import bisect
import math
from collections import deque
from collections.abc import Callable, Sequence

from bench.simulation.pool import Cluster, Pool
from rkrp_codes.code import Code
from rkrp_master.engine.planner import Plan, Problem

Patience = Callable[[Sequence[float], int], float]
"""From the sorted durations of finished tasks and the number of all: the age at which a task is copied."""


def never(_durations: Sequence[float], _tasks: int) -> float:
    return math.inf


def spark(durations: Sequence[float], tasks: int) -> float:
    """The defaults before Spark 4, which are the keener ones."""
    return 1.5 * durations[len(durations) // 2] if len(durations) >= max(int(0.75 * tasks), 1) else math.inf


def eager(_durations: Sequence[float], _tasks: int) -> float:
    return 0.0


def grid(problem: Problem, blocks: int) -> Plan:
    """The squarest split into exactly so many blocks."""
    m = max(m for m in range(1, math.isqrt(blocks) + 1) if blocks % m == 0)
    return Plan(problem, Code(), m, blocks // m, parity=0)


def schedule(cluster: Cluster, plan: Plan, patience: Patience) -> float:
    """Seconds until every block is in. A block is copied at most once, by the worker that was idle first."""
    pool = Pool(cluster, plan)
    idle, queued = deque(range(len(cluster.slowdowns))), deque(range(plan.tasks))
    running: dict[int, tuple[int, float]] = {}
    holders: dict[int, list[int]] = {}
    uncopied: dict[int, float] = {}
    durations: list[float] = []

    def start(block: int) -> None:
        pool.start(worker := idle.popleft())
        running[worker] = block, pool.now
        holders.setdefault(block, []).append(worker)

    while len(durations) < plan.tasks:
        while idle and queued:
            start(block := queued.popleft())
            uncopied[block] = pool.now
        due = math.inf
        while idle and uncopied:
            oldest = next(iter(uncopied))
            if (due := uncopied[oldest] + patience(durations, plan.tasks)) > pool.now:
                break
            del uncopied[oldest]
            start(oldest)
            due = math.inf
        finished = pool.wait(due)
        idle.extend(finished)
        for worker in finished:
            block, started = running[worker]
            if block in holders:
                bisect.insort(durations, pool.now - started)
                uncopied.pop(block, None)
                for loser in set(holders.pop(block)).difference(finished):
                    pool.cancel(loser)
                    idle.append(loser)
    return pool.now


def balanced(cluster: Cluster, problem: Problem) -> float:
    """The bound: work shared out in proportion to each worker's true speed, and nothing to move."""
    speed = sum(cluster.flops_per_second / slowdown for slowdown in cluster.slowdowns)
    return 2.0 * problem.rows * problem.inner * problem.columns / speed
