"""Schedulers that need every block. They differ only in when an idle worker copies a running task."""

import bisect
import math
from collections import deque
from collections.abc import Callable, Sequence

from bench.simulation.pool import Cluster, Outcome, Pool
from rkrp_codes.code import Code
from rkrp_master.engine.plan import Plan, Problem
from rkrp_master.race import Grid, Task
from rkrp_master.race.patches import Patches, Tile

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


def schedule(cluster: Cluster, plan: Plan, patience: Patience) -> Outcome:
    """Until every block is in. A block is copied at most once, by the worker that was idle first.

    Blocks are handed out in the race's own patches, so that a worker's cache serves it as well.
    """
    pool, patches = Pool(cluster, plan), Patches(plan.grid or Grid(plan.m, plan.n, 0, plan.groups))
    idle, blocks, copies = deque(map(str, range(len(cluster.slowdowns)))), patches.left, 0
    patches.deal(idle)
    holders: dict[Tile, list[Task]] = {}
    uncopied: dict[Tile, float] = {}
    durations: list[float] = []

    def start(block: Tile) -> None:
        pool.start(task := Task(*block, plain=True, worker=idle.popleft(), started=pool.now))
        holders.setdefault(block, []).append(task)

    while len(durations) < blocks:
        while idle and patches.left:
            start(block := patches.take(idle[0]))
            uncopied[block] = pool.now
        due = math.inf
        while idle and uncopied:
            oldest = next(iter(uncopied))
            if (due := uncopied[oldest] + patience(durations, blocks)) > pool.now:
                break
            del uncopied[oldest]
            start(oldest)
            copies, due = copies + 1, math.inf
        finished = pool.wait(due)
        idle.extend(task.worker for task in finished)
        for task in finished:
            if (block := (task.group, task.index)) in holders:
                bisect.insort(durations, pool.now - task.started)
                uncopied.pop(block, None)
                for loser in [other for other in holders.pop(block) if other not in finished]:
                    pool.cancel(loser)
                    idle.append(loser.worker)
    return Outcome(pool.now, copies)


def balanced(cluster: Cluster, problem: Problem) -> float:
    """The bound: work shared out in proportion to each worker's true speed, and nothing to move."""
    speed = sum(cluster.flops_per_second / slowdown for slowdown in cluster.slowdowns)
    return 2.0 * problem.rows * problem.inner * problem.columns / speed
