"""Every scheduler on the same seeded stragglers."""

import math
import statistics
from collections.abc import Sequence

import numpy as np

from bench.simulation import coded, uncoded
from bench.simulation.pool import Cluster
from bench.simulation.stragglers import Model
from rkrp_codes.code import Code
from rkrp_master.engine.planner import Problem

RKRP, SPECULATION = "rkrp", "speculation"

_RIVALS = {
    "uncoded": (uncoded.never, 1),
    SPECULATION: (uncoded.spark, 1),
    "speculation, 4 tasks a worker": (uncoded.spark, 4),
    "eager copies": (uncoded.eager, 1),
}
SCHEDULERS = (*_RIVALS, RKRP)


def problem_for(workers: int) -> Problem:
    """A square product that grows with the pool, so that each worker's share of the work stays the same."""
    side = round(8192 * workers ** (1 / 3))
    return Problem(side, side, side)


def draw(model: Model, workers: int, jobs: int, link_bytes_per_second: float = math.inf) -> list[Cluster]:
    rng = np.random.default_rng(workers)
    return [Cluster(model(rng, workers).tolist(), link_bytes_per_second) for _ in range(jobs)]


def compare(clusters: Sequence[Cluster]) -> dict[str, float]:
    """Each scheduler's mean time over that of perfect balance."""
    workers = len(clusters[0].slowdowns)
    problem = problem_for(workers)
    bounds = np.array([uncoded.balanced(cluster, problem) for cluster in clusters])

    def mean(seconds: list[float]) -> float:
        return statistics.fmean(seconds / bounds)

    means = {}
    # A slow link favours fewer blocks than workers, so a rival may have the planner's split if it is better.
    planned = coded.plan(problem, Code(parity=0), clusters[0])
    for name, (patience, tasks_each) in _RIVALS.items():
        plans = [uncoded.grid(problem, tasks_each * workers), *([planned] if tasks_each == 1 else [])]
        means[name] = min(mean([uncoded.schedule(c, plan, patience) for c in clusters]) for plan in plans)
    plan = coded.plan(problem, Code(), clusters[0])
    return means | {RKRP: mean([coded.race(cluster, plan) for cluster in clusters])}


def speedup(clusters: Sequence[Cluster], side: int) -> float:
    """How many times faster than one sound worker a square product is, from client to client."""
    problem, cluster = Problem(side, side, side), clusters[0]
    plan = coded.plan(problem, Code(), cluster)
    to_and_from_client = 3 * side**2 * problem.entry_bytes / cluster.link_bytes_per_second
    seconds = statistics.fmean(coded.race(cluster, plan) for cluster in clusters) + to_and_from_client
    return 2.0 * side**3 / cluster.flops_per_second / seconds
