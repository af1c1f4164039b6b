"""A plan's coded groups, each prepared in a thread when the race first needs it."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, TypeVar

import numpy as np

from rkrp_codes import schemes
from rkrp_codes.checking import Sketch
from rkrp_codes.encoding import Coded
from rkrp_codes.group import Checked, Group, Solution
from rkrp_codes.operands import Operands
from rkrp_codes.partition import Array, even_spans
from rkrp_codes.scaling import Scaled
from rkrp_master.planner import Plan
from rkrp_master.race import Task

T = TypeVar("T")


class Groups:
    """The mathematics of one job, by task. Pass `sketch_of_a` to check results without reading A.

    Attributes:
        check_seconds: CPU time spent on preparing and making checks.
    """

    def __init__(self, operands: Operands, plan: Plan, sketch_of_a: Sketch | None = None) -> None:
        self.check_seconds = 0.0
        self._operands = operands
        self._code = plan.code
        self._sketch_of_a = sketch_of_a
        self._slices = even_spans(operands.shape[1], plan.slices)
        self._p, self._q = schemes.coefficients(self._code)
        self._scaling: dict[int, asyncio.Future[tuple[Scaled, Scaled]]] = {}
        self._checking: dict[int, asyncio.Future[Group]] = {}

    async def factors(self, task: Task) -> tuple[Coded, Coded]:
        """A task's U and V, which are one object if they are equal."""
        a, b = await asyncio.shield(self._prepare(task.group))
        p, q = self._coefficients(task)
        u = Coded(a, p)
        return u, u if a is b and np.array_equal(p, q) else Coded(b, q)

    async def check(self, task: Task, values: Array) -> Checked | None:
        """None if the result is wrong."""
        group = await asyncio.shield(self._checking[task.group])
        return await self._timed(group.check, *self._coefficients(task), values)

    async def solve(self, number: int, results: Sequence[Checked]) -> Solution:
        """Factor a group's results."""
        return await asyncio.to_thread(Solution, self._checking[number].result(), results)

    def close(self) -> None:
        """Drop the preparation that nobody waits for any more."""
        futures: list[asyncio.Future[Any]] = [*self._scaling.values(), *self._checking.values()]
        for future in futures:
            if not future.cancel() and not future.cancelled():
                future.exception()  # whoever awaited it has reported it
        self._scaling.clear()
        self._checking.clear()

    def _prepare(self, number: int) -> asyncio.Future[tuple[Scaled, Scaled]]:
        if number not in self._scaling:
            self._scaling[number] = asyncio.ensure_future(asyncio.to_thread(self._scale, number))
            self._checking[number] = asyncio.ensure_future(self._prepare_check(number))
        return self._scaling[number]

    def _scale(self, number: int) -> tuple[Scaled, Scaled]:
        return self._operands.scaled_a(self._slices[number]), self._operands.scaled_b(self._slices[number])

    async def _prepare_check(self, number: int) -> Group:
        a, b = await self._scaling[number]
        return await self._timed(Group, a, b, self._p.shape[1], self._q.shape[1], self._sketch_of_a)

    def _timed(self, function: Callable[..., T], *arguments: object) -> Coroutine[Any, Any, T]:
        def run() -> T:
            started = time.thread_time()
            result = function(*arguments)
            self.check_seconds += time.thread_time() - started
            return result

        return asyncio.to_thread(run)

    def _coefficients(self, task: Task) -> tuple[Array, Array]:
        if task.mixes:
            return schemes.refill_coefficients(self._code, task.index, *task.mixes)
        return self._p[task.index], self._q[task.index]
