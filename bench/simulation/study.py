"""Every scheduler on the same seeded stragglers."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bench.simulation import coded, uncoded
from bench.simulation.pool import Cluster, MasterCosts, Outcome
from bench.simulation.stragglers import Model
from rkrp_codes.code import Code
from rkrp_master.engine.plan import Plan, Problem

UNCODED, LARGE_TASKS = "uncoded", "speculation, one task each"
SPECULATION, EAGER, REPLICATED, RKRP = "speculation", "eager copies", "replicated", "rkrp"
SCHEDULERS = (UNCODED, LARGE_TASKS, SPECULATION, EAGER, REPLICATED, RKRP)
_FREE = MasterCosts()


class Mean(NamedTuple):
    """Over some jobs."""

    over_balance: float
    extra_tasks: float


def problem_for(workers: int) -> Problem:
    """A square product that grows with the pool, so that each worker's share of the work stays the same."""
    side = round(8192 * workers ** (1 / 3))
    return Problem(side, side, side)


def draw(
    model: Model,
    workers: int,
    jobs: int,
    link_bytes_per_second: float = math.inf,
    master: MasterCosts = _FREE,
) -> list[Cluster]:
    rng = np.random.default_rng(workers)
    return [Cluster(model(rng, workers).tolist(), link_bytes_per_second, master=master) for _ in range(jobs)]


def bound(cluster: Cluster, problem: Problem) -> float:
    """The larger of perfect balance and the time to move A, B and C over the master's link, one by one."""
    moved = problem.operand_bytes + problem.rows * problem.columns * problem.entry_bytes
    return max(uncoded.balanced(cluster, problem), moved / cluster.link_bytes_per_second)


def compare(clusters: Sequence[Cluster]) -> dict[str, Mean]:
    """Each scheduler's time over the bound. All but one have the planner's tiles."""
    workers = len(clusters[0].slowdowns)
    problem = problem_for(workers)
    bounds = np.array([bound(cluster, problem) for cluster in clusters])

    def mean(outcomes: list[Outcome]) -> Mean:
        seconds, extra_tasks = zip(*outcomes, strict=True)
        return Mean(statistics.fmean(seconds / bounds), statistics.fmean(extra_tasks))

    def rival(plan: Plan, patience: uncoded.Patience) -> Mean:
        return mean([uncoded.schedule(cluster, plan, patience) for cluster in clusters])

    tiles, copies, blocks = (
        coded.plan(problem, code, clusters[0]) for code in (Code(), Code("replicated"), Code(parity=0))
    )
    return {
        UNCODED: rival(tiles, uncoded.never),
        # A slow link favours fewer blocks than workers, so it may have the planner's split if that is better.
        LARGE_TASKS: min(rival(plan, uncoded.spark) for plan in (uncoded.grid(problem, workers), blocks)),
        SPECULATION: rival(tiles, uncoded.spark),
        EAGER: rival(tiles, uncoded.eager),
        REPLICATED: mean([coded.race(cluster, copies) for cluster in clusters]),
        RKRP: mean([coded.race(cluster, tiles) for cluster in clusters]),
    }


def speedup(clusters: Sequence[Cluster], side: int) -> float:
    """How many times faster than one sound worker a square product is, from client to client."""
    problem, cluster = Problem(side, side, side), clusters[0]
    plan = coded.plan(problem, Code(), cluster)
    to_and_from_client = 3 * side**2 * problem.entry_bytes / cluster.link_bytes_per_second
    seconds = statistics.fmean(coded.race(cluster, plan).seconds for cluster in clusters) + to_and_from_client
    return 2.0 * side**3 / cluster.flops_per_second / seconds
