"""Filling in a fixed code: m, n, parity and the slices of the inner dimension, for one task on each worker.

Finer blocks shorten each task and add traffic. Every candidate is priced by `costs.py`, and the cheapest
that fits the workers' memory is taken.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from rkrp_codes.code import Code
from rkrp_codes.errors import InvalidArgumentError
from rkrp_codes.rounding import RUN_DEPTH
from rkrp_master.engine import costs
from rkrp_master.engine.plan import (
    HEDGE_SECONDS,
    LONGEST_HEDGE_SECONDS,
    Plan,
    Problem,
    Resources,
)

TALL = 16
"""How many times the product's longer side an inner dimension must be, to be worth cutting."""
SHALLOWEST_SLICE = 4 * RUN_DEPTH
"""The least depth of a slice of the inner dimension.

Each slice returns a result of full size, so thin ones add traffic for little work. Like `TALL`, the value is
a judgement, not a measured optimum.
"""


def default_parity(workers: int) -> int:
    """Return the parity for a pool: 0 for up to two workers, 1 for up to seven, then 2 or one in eight."""
    return 0 if workers < 3 else 1 if workers < 8 else max(2, workers // 8)


def choose(problem: Problem, code: Code, resources: Resources, max_tasks: int) -> Plan:
    """Return the plan for the cheapest fixed code that keeps the fields which the caller has set."""
    workers = costs.useful_workers(resources)
    seconds = partial(costs.code_seconds, resources=resources, workers=workers, speed=resources.typical_speed)
    others = _candidates(problem, code, workers, max_tasks)
    coarsest = next(others)
    # If the master's cost for each task is most of the time, no finer code can be quicker.
    if seconds(coarsest) < 1.5 * resources.task_seconds * coarsest.tasks:
        hedged = code.parity is None and code.refill and coarsest.m == coarsest.n == 1
        return replace(coarsest, hedge_seconds=HEDGE_SECONDS if hedged else 0.0)
    return min(
        [coarsest, *(candidate for candidate in others if candidate.tasks <= max_tasks)],
        key=lambda candidate: (candidate.task_memory_bytes > resources.memory_bytes, seconds(candidate)),
    )


def priced(plan: Plan, resources: Resources, *, stored: bool = False) -> Plan:
    """Return the plan with its expected seconds and bytes filled in. If A is `stored`, it does not travel."""
    unsent_bytes = plan.factor_bytes[0] if stored else 0
    workers, speed = costs.useful_workers(resources), resources.typical_speed
    seconds = costs.code_seconds(plan, resources, workers, speed, unsent_bytes)
    sent = plan.groups * plan.m * plan.n if plan.hedge_seconds else plan.tasks
    plan = replace(
        plan, expected_seconds=seconds, expected_bytes=(sum(plan.task_bytes) - unsent_bytes) * sent
    )
    if not stored and costs.code_is_relayed(plan, resources):
        moved = plan.problem.operand_bytes + plan.task_bytes[1] * sent
        return replace(plan, keeps_blocks=True, expected_bytes=moved)
    if stored and costs.relaying_pays(plan, resources, plan.task_bytes[0] - unsent_bytes):
        plan = replace(plan, keeps_blocks=True)
    cores = len(resources.core_speeds)
    if stored and cores and plan.requested.parity is None:
        # Each share is read at the speed of memory, so parity slows the others even at low priority.
        crowded = seconds * plan.m / cores
        return replace(plan, hedge_seconds=min(HEDGE_SECONDS + crowded, LONGEST_HEDGE_SECONDS), cores=cores)
    return plan


def for_shares(problem: Problem, code: Code, workers: int) -> Plan:
    """Plan the code for a stored matrix: m + parity shares, with at most one on each worker."""
    if code.n not in (None, 1):
        raise InvalidArgumentError(f"a stored matrix has n = 1, not {code.n}")
    parity = code.parity
    if problem.sparse and code == Code(seed=code.seed):
        code = replace(code, scheme="replicated")  # parity would have the nonzeros of the whole matrix
    if parity is None and code.scheme == "replicated":
        copied = code.m or max(min(workers // 2, problem.rows), 1)
        parity = max(min(copied, workers - copied), 0)
        code = replace(code, m=copied)
    elif parity is None:
        parity = max(min(default_parity(workers), workers - (code.m or 1)), 0)
    m = code.m or max(min(workers - parity, problem.rows, _most_blocks(problem, code, stored=True)), 1)
    if m + parity > workers:
        raise InvalidArgumentError(
            f"{m} + {parity} shares need a worker each, and {workers} "
            f"{'is' if workers == 1 else 'are'} live; lower m or parity"
        )
    return Plan(problem, code, m, 1, parity)


def _with_parity(blocks: int) -> int:
    """Return about how many workers a code of this many blocks takes, with its default parity."""
    return blocks + default_parity(blocks + blocks // 7)


def _most_blocks(problem: Problem, code: Code, *, stored: bool = False) -> int:
    """Return the largest K = m·n that usually decodes within the default tolerance with no extra result."""
    if code.scheme == "replicated":
        return 64
    if code.scheme == "systematic" and (code.refill or stored):
        return 64 if stored or not problem.single else 12
    return 12 if code.scheme in ("systematic", "nonsystematic") and not problem.single else 6


def _candidates(problem: Problem, code: Code, workers: int, max_tasks: int) -> Iterator[Plan]:
    """Yield the plans that are worth pricing, starting with the coarsest."""
    most = _most_blocks(problem, code)
    largest_code = _with_parity(most)
    # With one block on a side, a nonsystematic task would show it to the worker as it is.
    fewest = 2 if code.scheme == "nonsystematic" else 1
    first_m, first_n = code.m or min(fewest, problem.rows), code.n or min(fewest, problem.columns)

    def coded(m: int, n: int, groups: int, workers_each: int) -> Plan:
        parity = code.parity
        if parity is None:
            # Copies of a single block are costly, and refill is there for a second loss.
            wanted = (
                min(default_parity(workers_each), 1)
                if m * n == 1 and code.refill
                else default_parity(workers_each)
            )
            parity = max(min(wanted, max_tasks - m * n), 0)
        return Plan(problem, code, m, n, parity, groups * problem.products)

    may_slice = code.m is None and code.n is None and code.has_plain_tasks and problem.products == 1
    most_slices = max(problem.inner // SHALLOWEST_SLICE, 1) if may_slice else 1
    yield coded(first_m, first_n, 1, min(workers, max(largest_code, first_m * first_n)))
    for groups in {
        1,
        *(min(max(g, 1), most_slices) for g in (workers // largest_code, -(-workers // largest_code))),
    }:
        workers_each = min(workers // groups, largest_code)
        blocks = min(
            workers_each - (default_parity(workers_each) if code.parity is None else code.parity), most
        )
        for m in [code.m] if code.m else range(first_m, min(blocks, problem.rows) + 1):
            for n in [code.n] if code.n else range(first_n, min(blocks // m, problem.columns) + 1):
                if m * n <= blocks:
                    yield coded(m, n, groups, min(workers_each, max(_with_parity(m * n), 8)))
    if may_slice and problem.inner >= TALL * max(problem.rows, problem.columns):
        for waves in (0.5, 1, 2, 4, 8):
            yield coded(1, 1, max(min(int(waves * workers), most_slices), 1), workers)
