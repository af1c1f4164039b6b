"""A plan's coded groups, each prepared when the race first needs it."""

import asyncio
import time
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from rkrp_codes import schemes
from rkrp_codes.encoding import Coded
from rkrp_codes.group import Checked, Group, Solution
from rkrp_codes.operands import Operands
from rkrp_codes.partition import Array, even_spans
from rkrp_codes.scaling import Scaled
from rkrp_codes.sketch import PROBES, Sketch
from rkrp_master.engine.offload import abandon, offload, start
from rkrp_master.engine.planner import Plan
from rkrp_master.race import Task

T = TypeVar("T")

_MOST_TASKS_REMEMBERED = 64
_remembered = lru_cache(64)(schemes.coefficients)


class Groups:
    """The mathematics of one job, by task. Pass `sketch_of_a` to check results without reading A.

    Attributes:
        check_seconds: CPU time spent on preparing and making checks.
    """

    def __init__(self, operands: Operands, plan: Plan, sketch_of_a: Sketch | None = None) -> None:
        self.check_seconds = 0.0
        self._operands = operands
        self._plan = plan
        self._code = plan.code
        self._sketch_of_a = sketch_of_a
        self._slices = even_spans(operands.shape[1], plan.slices)
        draw = _remembered if plan.tasks <= _MOST_TASKS_REMEMBERED else schemes.coefficients
        self._p, self._q = draw(self._code)
        self._scaling: dict[int, asyncio.Future[tuple[Scaled, Scaled]]] = {}
        self._checking: dict[int, asyncio.Future[Group]] = {}
        rows, _, columns = operands.shape
        self._entries_read = (columns if sketch_of_a else rows + columns) * plan.block[1]

    async def factors(self, task: Task) -> tuple[Coded, Coded]:
        """A task's U and V, which are one object if they are equal."""
        if task.group not in self._scaling:
            self._scaling[task.group] = start(self._entries_read, self._scale, task.group)
            self._checking[task.group] = asyncio.ensure_future(self._prepare_check(task.group))
        a, b = await asyncio.shield(self._scaling[task.group])
        p, q = self._coefficients(task)
        u = Coded(a, p)
        return u, u if a is b and np.array_equal(p, q) else Coded(b, q)

    async def check(self, task: Task, values: Array) -> Checked | None:
        """None if the result is wrong."""
        group = await asyncio.shield(self._checking[task.group])
        entries = values.size + len(values) * self._plan.m * self._plan.n + self._entries_read
        return await offload(entries, self._timed, group.check, *self._coefficients(task), values)

    async def solve(self, number: int, results: Sequence[Checked]) -> Solution:
        """Factor a group's results."""
        return await offload(
            len(results) ** 3 + self._entries_read, _solve, self._checking[number].result(), results
        )

    def close(self) -> None:
        """Drop the preparation that nobody waits for any more."""
        futures: list[asyncio.Future[Any]] = [*self._scaling.values(), *self._checking.values()]
        for future in futures:
            abandon(future)
        self._scaling.clear()
        self._checking.clear()

    def _scale(self, number: int) -> tuple[Scaled, Scaled]:
        return self._operands.scaled_a(self._slices[number]), self._operands.scaled_b(self._slices[number])

    async def _prepare_check(self, number: int) -> Group:
        a, b = await self._scaling[number]
        await asyncio.sleep(0)  # small tasks leave first, and this is done while they are away
        m, n, tolerance = self._plan.m, self._plan.n, self._operands.tolerance
        entries = self._entries_read + PROBES * (b.rows * m if self._sketch_of_a else (a.rows + a.inner) * n)
        return await offload(entries, self._timed, Group, a, b, m, n, self._sketch_of_a, None, tolerance)

    def _timed(self, function: Callable[..., T], *arguments: object) -> T:
        started = time.thread_time()
        result = function(*arguments)
        self.check_seconds += time.thread_time() - started
        return result

    def _coefficients(self, task: Task) -> tuple[Array, Array]:
        if task.mixes:
            return schemes.refill_coefficients(self._code, task.index, *task.mixes)
        return self._p[task.index], self._q[task.index]


def _solve(group: Group, results: Sequence[Checked]) -> Solution:
    solution = Solution(group, results)
    _ = solution.decoder.condition_number  # another factorisation, which must not fall to the event loop
    return solution
