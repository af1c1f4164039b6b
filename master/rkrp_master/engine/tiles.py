"""Choosing the tiles of a product, and how its tail is insured.

Small tiles shorten the tail, in which workers idle or wait for the slowest. Against that, BLAS repacks both
factors for each tile, each costs the master a little, and more blocks have to reach each worker. Every grid
is priced by all four, and the cheapest that fits the workers' memory is taken.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rkrp_codes.code import Code
from rkrp_codes.rounding import default_tolerance, modelled_noise
from rkrp_master.engine.fixed_codes import SHALLOWEST_SLICE, TALL
from rkrp_master.engine.plan import (
    HEDGE_SECONDS,
    LONGEST_HEDGE_SECONDS,
    SMALLEST_RELAYED_BYTES,
    Plan,
    Problem,
    Resources,
)
from rkrp_master.race import Grid

_TILES_EACH = (1, 2, 3, 4, 6, 8, 9, 12, 16)
_PACKING = 30
"""BLAS takes as long to repack an entry as to multiply it by this many."""
_PASS_BYTES_PER_SECOND = 3e9
"""For the master to scale and check an operand or a result."""
_FAULTS_EXPECTED = 0.1
"""In a job. Each costs a tile's traffic again."""
_MOST_MIXED = 8
_MOST_SPARSE_MIXED = 2
"""A sum of sparse blocks has the nonzeros of them all."""
_LARGEST_LAYER = 1 << 16
_WORKERS_FOR_EACH_PARITY = 8
"""Where parity takes cores or bandwidth from the tiles that it insures."""


class _Price(NamedTuple):
    """`blocks_in_time` is how many tiles' blocks a worker can fetch, to mix them, in one tile's time."""

    seconds: float
    moved_bytes: float
    link_bound: bool
    band: int
    keeps_blocks: bool
    waiting_seconds: float = 0.0
    blocks_in_time: float = math.inf


class Tiler:
    """For one product on one pool."""

    def __init__(self, problem: Problem, code: Code, resources: Resources) -> None:
        self._problem, self._code, self._resources = problem, code, resources
        self._workers = len(resources.speeds)
        speeds = resources.core_speeds or resources.speeds
        self._speed = speeds[0] if resources.core_speeds else resources.typical_speed
        self._lanes = sum(speeds) / self._speed
        self._aspect = problem.block_bytes(0, problem.rows, problem.inner) / problem.block_bytes(
            1, problem.columns, problem.inner
        )
        self._may_mirror = problem.gram and code.m == code.n

    def choose(self, max_tasks: int) -> tuple[int, int, int]:
        """Return the block rows, block columns and slices of the cheapest tiling."""
        fewest = self._fewest_groups(max_tasks)
        best, cheapest = (self._code.m or 1, self._code.n or 1, fewest), (True, math.inf)
        for count in (max(count, fewest) for count in self._counts()):
            if (False, count * self._task_seconds) > cheapest:
                break
            for m, n, slices in self._cuts(count):
                if slices * m * n <= max_tasks:
                    needs = Plan(self._problem, self._code, m, n, 0, slices).task_memory_bytes
                    cost = (needs > self._resources.memory_bytes, self._price(m, n, slices).seconds)
                    cheapest, best = min((cheapest, best), (cost, (m, n, slices)))
        return best

    def plan(self, m: int, n: int, slices: int) -> Plan:
        """Build the plan for an m × n grid, with its parity and expected cost."""
        price = self._price(m, n, slices)
        dear = bool(self._resources.core_speeds) or price.link_bound
        others = self._workers - 1
        parity = min(max(self._workers // _WORKERS_FOR_EACH_PARITY, 1), others) if dear else others
        delay = HEDGE_SECONDS + (min(2 * price.seconds, LONGEST_HEDGE_SECONDS) if dear else 0)
        mixed = self._most_mixed(slices if self._problem.products == 1 else 1, price.blocks_in_time)
        return replace(
            Plan(self._problem, self._code, m, n, parity, slices),
            grid=Grid(m, n, parity, slices, self._mirrors(m, n), price.band, mixed, delay),
            keeps_blocks=price.keeps_blocks,
            waiting_seconds=price.waiting_seconds,
            expected_seconds=price.seconds,
            expected_bytes=price.moved_bytes,
        )

    @property
    def _task_seconds(self) -> float:
        return self._resources.task_seconds

    def _mirrors(self, m: int, n: int) -> bool:
        return self._may_mirror and m == n

    def _fewest_groups(self, max_tasks: int) -> int:
        """A batch's products are stacked only if they are small, or too many. A stack is never cut."""
        problem, code = self._problem, self._code
        if (code.m or 1) * (code.n or 1) > 1:
            return problem.products
        return 1 if problem.rows * problem.columns <= _LARGEST_LAYER else min(problem.products, max_tasks)

    def _counts(self) -> Iterator[int]:
        count = 1
        while count < self._workers:
            yield count
            count += max(count // 3, 1)
        yield from (each * self._workers for each in _TILES_EACH)

    def _cuts(self, count: int) -> set[tuple[int, int, int]]:
        """Ways to have about this many tiles, and no more, that are nearly square or sparse strips."""
        problem, code, cuts = self._problem, self._code, set()
        tall = problem.inner >= TALL * max(problem.rows, problem.columns) and not (code.m or code.n)
        most_slices = max(problem.inner // SHALLOWEST_SLICE, 1) if tall else 1
        if count < problem.products:
            return {(1, 1, count)}
        choices = {1, *(min(max(count // each, 1), most_slices) for each in (1, 4, 16))}
        for slices in choices if problem.products == 1 else [problem.products]:
            tiles = count // slices
            if self._may_mirror:
                side = code.m or min((math.isqrt(8 * tiles + 1) - 1) // 2, problem.rows)
                cuts.add((side, side, slices))
                continue
            square = min(math.sqrt(tiles * self._aspect), tiles)
            for guess in [tiles // code.n] if code.n else range(int(square * 0.8), int(square) + 2):
                m = code.m or min(max(guess, 1), tiles, problem.rows)
                cuts.add((m, code.n or min(max(tiles // m, 1), problem.columns), slices))
                if guess > tiles:
                    break
        free = not (self._may_mirror or code.m or code.n) and problem.products == 1
        if free and problem.sparse:
            cuts.update([(min(count, problem.rows), 1, 1), (1, min(count, problem.columns), 1)])
        if free and self._resources.road == "relayed" and not count % self._workers:
            cuts.update(self._aligned_cuts(count // self._workers))
        return cuts

    def _aligned_cuts(self, each: int) -> Iterator[tuple[int, int, int]]:
        """Those in which the workers' patches line up, so that their first tiles need few blocks."""
        problem = self._problem
        down = _divisor_near(self._workers, math.sqrt(self._workers * self._aspect))
        across = self._workers // down
        band = _divisor_near(each, math.sqrt(each * self._aspect * across / down))
        m, n = down * band, across * each // band
        if m <= problem.rows and n <= problem.columns:
            yield m, n, 1

    def _price(self, m: int, n: int, slices: int) -> _Price:
        problem, resources = self._problem, self._resources
        plan = Plan(problem, self._code, m, n, 0, slices)
        (rows, columns), (one_task, one_result) = plan.factor_bytes, plan.task_bytes
        mirrors = self._mirrors(m, n)
        in_group = m * (m + 1) // 2 if mirrors else m * n
        tiles = slices * in_group

        # SciPy reads a dense factor where it lies, unless that is only some of the operand's columns.
        in_place = [
            problem.sparse and d is None and cut == 1
            for d, cut in zip(problem.densities, (m, n), strict=True)
        ]
        packed = _PACKING * (rows * (not in_place[0]) + columns * (not in_place[1])) / problem.entry_bytes
        flops = 2 * (plan.layers * problem.terms(*plan.block) + packed) * problem.work_factor
        tile_seconds = flops / self._speed * (m / (m + 1) if mirrors else 1)
        # The tail is one tile's time on a calm pool, and more on an uneven one. Workers that share cores have
        # a shorter one, since those that are left get more of them.
        waves = max(tiles / self._lanes, 1) + (0.5 if resources.core_speeds else 1.5) * (tiles > 1)
        compute = waves * tile_seconds

        # A worker's patch is `band` block rows by as many block columns as it takes.
        patch = min(max(tiles / self._workers, 1), in_group)
        band = min(max(round(math.sqrt(patch * columns / rows)), math.ceil(patch / n)), m, math.ceil(patch))
        width = math.ceil(patch / band)
        one_patch = band * rows + width * columns
        # A lone tile's blocks are wanted twice as well, since an idle worker insures it.
        reused = in_group > 1 or tiles < self._workers
        relayed = resources.relays_pay and reused and one_task >= SMALLEST_RELAYED_BYTES
        keeps = (patch > 1 or relayed) and one_patch + one_task <= resources.memory_bytes / 2
        if resources.road == "carried" or not keeps:
            sent, relayed, width = tiles * one_task * 1.0, False, math.ceil(tiles / self._workers)
        else:  # and then it takes a tile or so from another's
            sent = tiles / patch * one_patch + self._workers * one_task / 2 * (patch > 1)
        returned, link = tiles * one_result, resources.bytes_per_second
        master = tiles * self._task_seconds + (problem.operand_bytes + returned) / _PASS_BYTES_PER_SECOND
        if resources.one_machine:
            transfer = (returned + (0 if resources.road == "shared" else sent)) / link
            return _Price(compute + transfer + master, sent + returned, transfer > compute / 2, band, keeps)

        first = min(tiles, self._workers) * one_task * 1.0
        if relayed:
            sent, first = problem.operand_bytes, problem.operand_bytes * self._first_share(m, n, band, slices)
            master += tiles / patch * (band + width) * self._task_seconds / 2
        # Each way of the link is a pipe of its own. A worker multiplies its first blocks as they come, and
        # the last that are sent leave one column of each patch to do.
        out, back = sent / link, returned / link
        flow = max(
            max(first / link - tile_seconds, 0) + max(compute + back / max(tiles / self._workers, 1), back),
            out + max(compute - tile_seconds, back) / width,
            (sent + returned) * resources.stream_seconds_per_byte,
        )
        flow += _FAULTS_EXPECTED * (one_task + one_result) / link
        blocks_in_time = tile_seconds * link / one_task if relayed else math.inf
        bound = out + back > compute / 2
        return _Price(flow + master, sent + returned, bound, band, keeps, first / link, blocks_in_time)

    def _first_share(self, m: int, n: int, band: int, slices: int) -> float:
        """How much of the operands the workers' first tiles need."""
        if slices > 1 or self._mirrors(m, n):
            return min(self._workers / (slices * m), 1)
        each, over = divmod(m * n, self._workers)
        workers = np.arange(min(self._workers, m * n))
        top, place = np.divmod(each * workers + np.minimum(workers, over), band * n)
        column, row = np.divmod(place, np.minimum(band, m - top * band))
        return (len(set(top * band + row)) / m * self._aspect + len(set(column)) / n) / (self._aspect + 1)

    def _most_mixed(self, slices: int, blocks_in_time: float) -> int:
        """Recovering one of k tiles amplifies their rounding about k times, as the tolerance must allow."""
        if self._code.scheme == "replicated":
            return 1
        precision = np.float32 if self._problem.single else np.float64
        noise = modelled_noise(self._problem.inner // slices, 2, precision)
        room = (self._problem.tolerance or default_tolerance(precision)) / noise
        return int(
            max(min(room / 4, blocks_in_time, _MOST_SPARSE_MIXED if self._problem.sparse else _MOST_MIXED), 1)
        )


def _divisor_near(number: int, wanted: float) -> int:
    return min((d for d in range(1, number + 1) if not number % d), key=lambda d: max(d / wanted, wanted / d))
