"""Encoding, checking and decoding for a plan's groups, on behalf of the driver.

A group is a slice of the inner dimension, or some of a batch's products, and is coded by itself. It is
prepared when the race first starts one of its tasks. Both of its factors are scaled first, since tasks cannot
be sent before that. Its check is then prepared while the first tasks are away. The mathematics is in
`rkrp_codes`: this module decides when each step runs, and keeps the large ones off the event loop.
"""

import asyncio
import itertools
import math
import time
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, TypeVar

import numpy as np

from rkrp_codes import schemes, tiled_product
from rkrp_codes.assembly import Solved, Window, final_windows
from rkrp_codes.encoding import Coded, result_of
from rkrp_codes.group import Checked, Group, Solution
from rkrp_codes.operands import Operands
from rkrp_codes.partition import Array, even_spans
from rkrp_codes.rounding import modelled_noise
from rkrp_codes.scaling import Scaled
from rkrp_codes.sketch import PROBES, Sketch
from rkrp_codes.sparse import SparseCoded, coded
from rkrp_master.engine.offload import abandon, in_thread, offload, outcome, start
from rkrp_master.engine.plan import Plan
from rkrp_master.race import Task

T = TypeVar("T")

_SPREAD_OF_NORMS = 2
"""Scaled rows have norms between 1/√2 and √2, which raises an estimate by up to this factor."""
_MOST_TASKS_REMEMBERED = 64
"""The most tasks in a plan whose coefficients are cached between jobs, which keeps the cache small."""
_remembered = lru_cache(64)(schemes.coefficients)


class Groups:
    """The mathematics of one job, by task. Pass `sketch_of_a` to check results without reading A.

    Attributes:
        check_seconds: The CPU time spent on preparing and making checks.
        parts: For a batch, the operands of each group that has been begun.
        _spans: Each group's range of the inner dimension or, in a batch, of the products.
        _generator: The coefficients p and q of a fixed code's planned rows, or None for a tiled product.
        _recovered: For each group, the tiles that have been recovered from parity within the tolerance.
        _stacking: The futures that make the `parts` of a batch.
        _scaling: For each group that has been begun, the futures of its scaled A and B.
        _checking: For the same groups, the future of the `Group` that checks their results.
        _entries_read: About how many operand entries a pass over one group reads. It tells `offload` whether
            a step is worth a thread.
    """

    def __init__(self, operands: Operands, plan: Plan, sketch_of_a: Sketch | None = None) -> None:
        self.check_seconds = 0.0
        self._operands = operands
        self._plan = plan
        self._code = plan.code
        self._sketch_of_a = sketch_of_a
        self._spans = even_spans(
            operands.shape[1] if operands.products == 1 else operands.products, plan.groups
        )
        self.parts: dict[int, Operands] = {}
        draw = _remembered if plan.tasks <= _MOST_TASKS_REMEMBERED else schemes.coefficients
        self._generator = None if plan.grid else draw(self._code)
        self._recovered: dict[int, dict[tiled_product.Cell, tiled_product.Tile]] = {}
        self._stacking: list[asyncio.Future[Operands]] = []
        self._scaling: dict[int, list[asyncio.Future[Scaled]]] = {}
        self._checking: dict[int, asyncio.Future[Group]] = {}
        rows, _, columns = operands.shape
        self._entries_read = (columns if sketch_of_a else rows + columns) * plan.block[1] * plan.layers

    async def factors(self, task: Task) -> tuple[Coded, Coded]:
        """Return a task's U and V, preparing its group if need be. They are one object if they are equal."""
        if task.group not in self._scaling:
            self._scaling[task.group] = self._scale(task.group)
            self._checking[task.group] = asyncio.ensure_future(self._prepare_check(task.group))
        a, b = [await outcome(side) for side in self._scaling[task.group]]
        p, q = self._coefficients(task)
        # A stored matrix's shares are scaled, and a task must be the same with or without its share.
        u = coded(a, p, as_is=self._code.has_plain_tasks and not self._sketch_of_a)
        v = u if a is b and np.array_equal(p, q) else coded(b, q, as_is=self._code.has_plain_tasks)
        for side in [v] if task.holder else [u, v]:
            if isinstance(side, SparseCoded) and side.mixed > 1:
                await in_thread(side.whole)  # its size is needed on the event loop
        return u, v

    def layers(self, task: Task) -> int:
        """Return how many products are stacked in a task whose factors have been made."""
        return self.parts.get(task.group, self._operands).layers

    async def check(self, task: Task, u: Coded, v: Coded, values: Array) -> Checked | None:
        """Check a worker's result for U Vᵀ, and return None if it is wrong. This takes over `values`."""
        group = await outcome(self._checking[task.group])
        mixed = 1 if task.plain else self._plan.m * self._plan.n
        entries, result = values.size + len(values) * mixed + self._entries_read, result_of(u, v, values)
        return await offload(entries, self._timed, group.check, *self._coefficients(task), result)

    def final_windows(self, task: Task, checked: Checked) -> list[Window]:
        """Return the windows of the product that this result makes final by itself, if there are any."""
        if not task.plain or self._plan.inner_slices > 1:
            return []
        group, (j, l) = (
            self._checking[task.group].result(),
            (int(checked.p.argmax()), int(checked.q.argmax())),
        )
        windows = final_windows(self.parts.get(task.group, self._operands), group, j, l, checked.result)
        if self.parts and windows:
            top, (rows, columns, values) = self._spans[task.group].start * self._operands.shape[0], windows[0]
            return [Window(slice(top + rows.start, top + rows.stop), columns, values)]
        if self._plan.symmetric and j != l:
            windows += [Window(columns, rows, values.T) for rows, columns, values in windows]
        return windows

    async def recover(self, number: int, results: Sequence[Checked], tolerance: float) -> float:
        """Solve for the tiles that only parity holds, and return their largest error estimate.

        The tiles are kept for `solve` if that estimate is within the tolerance.
        """
        group, symmetric = self._checking[number].result(), self._plan.symmetric
        tiles = await offload(
            self._entries_read, partial(tiled_product.recover, group, results, symmetric=symmetric)
        )
        if (estimate := max(tile.noise for tile in tiles.values())) <= tolerance:
            self._recovered.setdefault(number, {}).update(tiles)
        return estimate

    async def solve(self, number: int, results: Sequence[Checked], tolerance: float) -> Solved:
        """Return a group's solution: a factorisation for a fixed code, or else its tiles pieced together."""
        group = self._checking[number].result()
        if not self._plan.grid:
            return await offload(
                len(results) ** 3 + self._entries_read, self._solve, group, results, tolerance
            )
        recovered, symmetric = self._recovered.pop(number, {}), self._plan.symmetric
        audited = self._entries_read if any(result.noise > group.tolerance / 2 for result in results) else 0
        return await offload(
            audited, partial(tiled_product.TiledProduct, group, results, recovered, symmetric=symmetric)
        )

    def excess_noise(self, result: Checked) -> float:
        """Return a result's error estimate, as a multiple of the most that rounding is modelled to give."""
        mixed = np.count_nonzero(result.p) + np.count_nonzero(result.q)
        modelled = modelled_noise(self._plan.block[1], int(mixed), self._operands.precision)
        return result.noise / (_SPREAD_OF_NORMS * modelled * math.hypot(*result.p) * math.hypot(*result.q))

    def close(self) -> None:
        """Cancel any preparation that is still running, and drop what has been prepared."""
        futures: list[asyncio.Future[Any]] = [
            *self._stacking,
            *itertools.chain(*self._scaling.values()),
            *self._checking.values(),
        ]
        for future in futures:
            abandon(future)
        self._stacking.clear()
        self._scaling.clear()
        self._checking.clear()
        self._recovered.clear()

    def _scale(self, number: int) -> list[asyncio.Future[Scaled]]:
        """Start scaling both of a group's factors at once, since no task can be sent until both are done."""
        operands, inner = self._operands, self._spans[number]
        if operands.products > 1:
            self._stacking.append(part := start(self._entries_read, operands.part, inner))
            return [asyncio.ensure_future(self._scale_part(number, part, side)) for side in (0, 1)]
        b = start(self._entries_read, operands.scaled_b, inner)
        unread = 0 if self._sketch_of_a else self._entries_read
        return [b if operands.symmetric else start(unread, operands.scaled_a, inner), b]

    async def _scale_part(self, number: int, making: asyncio.Future[Operands], side: int) -> Scaled:
        part = self.parts[number] = await outcome(making)
        return await offload(
            self._entries_read, (part.scaled_a, part.scaled_b)[side], slice(0, part.shape[1])
        )

    async def _prepare_check(self, number: int) -> Group:
        a, b = [await side for side in self._scaling[number]]
        await asyncio.sleep(0)  # small tasks leave first, and this is done while they are away
        m, n, operands = self._plan.m, self._plan.n, self.parts.get(number, self._operands)
        entries = self._entries_read + PROBES * (b.rows * m if self._sketch_of_a else (a.rows + a.inner) * n)
        if self._plan.inner_slices == 1:
            await offload(entries, lambda: operands.whole)  # so that `final_windows` need not read them
        settings = self._sketch_of_a, None, operands.tolerance, operands.layers
        return await offload(entries, self._timed, Group, a, b, m, n, *settings)

    def _solve(self, group: Group, results: Sequence[Checked], tolerance: float) -> Solution:
        """Solve a fixed code. If that misses the tolerance, retry without the noisy surplus results."""
        solution = Solution(group, results)
        if not solution.estimate <= tolerance:
            ranked = sorted(results, key=self.excess_noise)
            kept = max(sum(self.excess_noise(result) <= 1 for result in ranked), group.m * group.n)
            if kept < len(ranked) and (fewer := Solution(group, ranked[:kept])).estimate <= tolerance:
                solution = fewer
        _ = solution.condition_number  # another factorisation, done here to keep it off the event loop
        return solution

    def _timed(self, function: Callable[..., T], *arguments: object) -> T:
        started = time.thread_time()
        result = function(*arguments)
        self.check_seconds += time.thread_time() - started
        return result

    def _coefficients(self, task: Task) -> tuple[Array, Array]:
        if not self._generator:
            return schemes.tile_coefficients(self._code, task.index, task.mixes)
        if task.mixes:
            return schemes.refill_coefficients(self._code, task.index, *task.mixes)
        return self._generator[0][task.index], self._generator[1][task.index]
