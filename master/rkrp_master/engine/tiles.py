"""Choosing the tiles of a product, and how much speculative work backs up the last of them.

Small tiles shorten the tail, in which workers idle or wait for the slowest. Against that, BLAS repacks both
factors for each tile, each costs the master a little, and more blocks have to reach each worker. Every
candidate grid is priced by `costs.py`, and the cheapest that fits the workers' memory is taken.

The constants here are judgements, not measured optima.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rkrp_codes.code import Code
from rkrp_codes.rounding import default_tolerance, modelled_noise
from rkrp_master.engine.costs import TilingCost, TilingPricer
from rkrp_master.engine.fixed_codes import SHALLOWEST_SLICE, TALL
from rkrp_master.engine.plan import (
    HEDGE_SECONDS,
    LONGEST_HEDGE_SECONDS,
    Plan,
    Problem,
    Resources,
)
from rkrp_master.race import Grid

_TILES_EACH = (1, 2, 3, 4, 6, 8, 9, 12, 16)
"""The numbers of tiles for each worker that are tried."""
_MOST_MIXED = 8
"""The most tiles in a parity group. With more, a task backs up more tiles, but recovery is less accurate."""
_MOST_SPARSE_MIXED = 2
"""The most tiles in a sparse product's parity group. A sum of sparse blocks has the nonzeros of them all."""
_LARGEST_LAYER = 1 << 16
"""The most entries that a batch's product may have and still count as small enough to stack with others."""
_WORKERS_FOR_EACH_PARITY = 8
"""Where parity takes cores or bandwidth from the tiles, one worker in this many may run it at a time."""


class Tiler:
    """Chooses and builds the tiled plan for one product on one pool."""

    def __init__(self, problem: Problem, code: Code, resources: Resources) -> None:
        self._problem, self._code, self._resources = problem, code, resources
        self._workers = len(resources.speeds)
        self._pricer, self._aspect = TilingPricer(resources), problem.aspect
        self._may_mirror = problem.gram and code.m == code.n

    def choose(self, max_tasks: int) -> tuple[int, int, int]:
        """Return m, n and the number of groups of the cheapest tiling, preferring one that fits in memory."""
        fewest = self._fewest_groups(max_tasks)
        best, cheapest = (self._code.m or 1, self._code.n or 1, fewest), (True, math.inf)
        for count in (max(count, fewest) for count in self._counts()):
            if (False, count * self._resources.task_seconds) > cheapest:
                break
            for m, n, groups in self._cuts(count):
                if groups * m * n <= max_tasks:
                    plan = Plan(self._problem, self._code, m, n, 0, groups)
                    cost = (plan.task_memory_bytes > self._resources.memory_bytes, self._price(plan).seconds)
                    cheapest, best = min((cheapest, best), (cost, (m, n, groups)))
        return best

    def plan(self, m: int, n: int, groups: int) -> Plan:
        """Build the plan for an m × n grid, with its parity and expected cost."""
        price = self._price(Plan(self._problem, self._code, m, n, 0, groups))
        parity_is_costly = bool(self._resources.core_speeds) or price.link_bound
        others = self._workers - 1
        parity = (
            min(max(self._workers // _WORKERS_FOR_EACH_PARITY, 1), others) if parity_is_costly else others
        )
        delay = HEDGE_SECONDS + (min(2 * price.seconds, LONGEST_HEDGE_SECONDS) if parity_is_costly else 0)
        mixed = self._most_mixed(groups if self._problem.products == 1 else 1, price.blocks_in_time)
        return replace(
            Plan(self._problem, self._code, m, n, parity, groups),
            grid=Grid(m, n, parity, groups, self._mirrors(m, n), price.band, mixed, delay),
            keeps_blocks=price.keeps_blocks,
            waiting_seconds=price.waiting_seconds,
            expected_seconds=price.seconds,
            expected_bytes=price.moved_bytes,
        )

    def _price(self, plan: Plan) -> TilingCost:
        return self._pricer.price(plan, symmetric=self._mirrors(plan.m, plan.n))

    def _mirrors(self, m: int, n: int) -> bool:
        """Return whether an m × n grid needs only the tiles on and above its diagonal."""
        return self._may_mirror and m == n

    def _fewest_groups(self, max_tasks: int) -> int:
        """Return the fewest groups that the plan may have.

        A batch's products are stacked in one group only if they are small, or too many for a task each. A
        stack is never cut, so a code that cuts them needs a group for each.
        """
        problem, code = self._problem, self._code
        if (code.m or 1) * (code.n or 1) > 1:
            return problem.products
        return 1 if problem.rows * problem.columns <= _LARGEST_LAYER else min(problem.products, max_tasks)

    def _counts(self) -> Iterator[int]:
        """Yield the total numbers of tiles to try, in increasing order."""
        count = 1
        while count < self._workers:
            yield count
            count += max(count // 3, 1)
        yield from (each * self._workers for each in _TILES_EACH)

    def _cuts(self, count: int) -> set[tuple[int, int, int]]:
        """Return the choices of (m, n, groups) that give about `count` tiles, and no more.

        The tiles are nearly square. For a sparse product, strips of whole rows or columns are tried too.
        """
        problem, code, cuts = self._problem, self._code, set()
        tall = problem.inner >= TALL * max(problem.rows, problem.columns) and not (code.m or code.n)
        most_slices = max(problem.inner // SHALLOWEST_SLICE, 1) if tall else 1
        if count < problem.products:
            return {(1, 1, count)}
        choices = {1, *(min(max(count // each, 1), most_slices) for each in (1, 4, 16))}
        for groups in choices if problem.products == 1 else [problem.products]:
            tiles = count // groups
            if self._may_mirror:
                side = code.m or min((math.isqrt(8 * tiles + 1) - 1) // 2, problem.rows)
                cuts.add((side, side, groups))
                continue
            square = min(math.sqrt(tiles * self._aspect), tiles)
            for guess in [tiles // code.n] if code.n else range(int(square * 0.8), int(square) + 2):
                m = code.m or min(max(guess, 1), tiles, problem.rows)
                cuts.add((m, code.n or min(max(tiles // m, 1), problem.columns), groups))
                if guess > tiles:
                    break
        free = not (self._may_mirror or code.m or code.n) and problem.products == 1
        if free and problem.sparse:
            cuts.update([(min(count, problem.rows), 1, 1), (1, min(count, problem.columns), 1)])
        if free and self._resources.data_path == "relayed" and not count % self._workers:
            cuts.update(self._aligned_cuts(count // self._workers))
        return cuts

    def _aligned_cuts(self, each: int) -> Iterator[tuple[int, int, int]]:
        """Yield a grid with `each` tiles for every worker in which the patches line up, if one fits.

        The workers' first tiles then need few distinct blocks.
        """
        problem = self._problem
        down = _divisor_near(self._workers, math.sqrt(self._workers * self._aspect))
        across = self._workers // down
        band = _divisor_near(each, math.sqrt(each * self._aspect * across / down))
        m, n = down * band, across * each // band
        if m <= problem.rows and n <= problem.columns:
            yield m, n, 1

    def _most_mixed(self, groups: int, blocks_in_time: float) -> int:
        """Return the most tiles that one parity group may have.

        Recovering one of k tiles amplifies their rounding about k times, which the tolerance must allow. A
        worker must also be able to fetch the blocks of that many tiles in time.
        """
        if self._code.scheme == "replicated":
            return 1
        precision = np.float32 if self._problem.single else np.float64
        noise = modelled_noise(self._problem.inner // groups, 2, precision)
        room = (self._problem.tolerance or default_tolerance(precision)) / noise
        return int(
            max(min(room / 4, blocks_in_time, _MOST_SPARSE_MIXED if self._problem.sparse else _MOST_MIXED), 1)
        )


def _divisor_near(number: int, wanted: float) -> int:
    """Return the divisor of `number` that is nearest to `wanted`, by ratio."""
    return min((d for d in range(1, number + 1) if not number % d), key=lambda d: max(d / wanted, wanted / d))
