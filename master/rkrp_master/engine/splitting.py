"""Running a task on a worker that has too little memory for it.

A plan fits the workers that were available when it was made. A smaller one may join or wake later, and may be
the only one left. Its task is then cut again, into smaller products that it computes one after another. The
race, the check and the tiles that the client already has are untouched, since the result is the same block.
"""

import itertools
from collections.abc import Awaitable, Callable
from dataclasses import replace

import numpy as np

from rkrp_codes.compressed import columns_of
from rkrp_codes.encoding import Coded
from rkrp_codes.errors import LimitError
from rkrp_codes.partition import Array, block_height, even_spans, length, spans
from rkrp_codes.rounding import RUN_DEPTH
from rkrp_codes.scaling import Unread
from rkrp_codes.sparse import SparseScaled, coded
from rkrp_codes.sparse_tiles import row_view
from rkrp_master.engine import planner
from rkrp_master.engine.formats import nonzeros
from rkrp_master.engine.offload import in_thread
from rkrp_master.engine.plan import Plan
from rkrp_master.engine.roster import Worker
from rkrp_master.engine.transport import Answer, TaskError, Transport
from rkrp_master.engine.work import Priority, Traffic, Work
from rkrp_runtime import defaults

_FRACTION_FOR_RESULT = 8
"""Halving the inner dimension is preferred if the result is at most the worker's memory divided by this.

Halving leaves the result as large as it was, so it helps only where the factors take most of the memory. The
value is a judgement.
"""

_ComputePart = Callable[[slice, slice, slice], Awaitable[Array]]
"""A function that multiplies some rows of a task's U by some of its V, over part of the inner dimension."""


async def compute(
    transport: Transport, worker: Worker, work: Work, traffic: Traffic, priority: Priority
) -> Answer:
    """Run a task whole if it fits, and otherwise in pieces. Raises `TaskError`, as a transport does."""
    oversized = work.plan.task_memory_bytes > worker.memory_bytes and not work.share_id
    if not (cut := _cut_to_fit(work, worker) if oversized else None):
        try:
            return await transport.compute(worker, work, traffic, priority)
        except TaskError as error:
            # Sparse parity, or a dense stretch of rows, can need more than the plan's estimate.
            if error.status != "RESOURCE_EXHAUSTED":
                raise
            if not (cut := _cut_to_fit(work, worker)) and not _may_halve(work):
                raise

    async def compute_part(u_rows: slice, v_rows: slice, inner: slice) -> Array:
        u, v = await in_thread(_part, work.u, u_rows, inner), await in_thread(_part, work.v, v_rows, inner)
        piece = replace(work, u=u, v=v, share_id="", layers=block_height(u.rows, work.u.rows // work.layers))
        return (
            await compute(transport, worker, replace(piece, plan=_alone(piece)), traffic, priority)
        ).values

    if not cut or (_may_halve(work) and work.result_bytes <= worker.memory_bytes / _FRACTION_FOR_RESULT):
        return Answer(await _compute_in_halves(compute_part, work))
    return Answer(await _compute_in_pieces(compute_part, work, cut))


def _may_halve(work: Work) -> bool:
    """Return whether a shorter inner dimension would save memory. Dense factors are in panels already."""
    return (work.u.sparse or work.v.sparse) and work.inner > RUN_DEPTH


def _alone(work: Work) -> Plan:
    """Describe a task as a job of its own, which the planner is free to cut."""
    problem = replace(
        work.plan.problem,
        rows=work.u.rows // work.layers,
        inner=work.inner,
        columns=work.shape[1],
        gram=False,
        densities=(_density(work.u), _density(work.v)),
        products=work.layers,
    )
    return Plan(problem, replace(work.plan.requested, m=None, n=None), 1, 1, 0)


def _density(factor: Coded) -> float | None:
    return None if (count := nonzeros(factor)) is None else count / (factor.rows * factor.factor.inner)


def _cut_to_fit(work: Work, worker: Worker) -> Plan | None:
    """Return a plan that cuts a task into pieces which fit its worker.

    Return None if the task should fit as it is, or if no reasonable number of pieces would.
    """
    try:
        cut = planner.fitted(_alone(work), worker.memory_bytes, defaults.MASTER_MAX_TASKS)
    except LimitError:
        return None
    return cut if cut.tasks > 1 and cut.task_memory_bytes <= worker.memory_bytes else None


async def _compute_in_pieces(compute_part: _ComputePart, work: Work, cut: Plan) -> Array:
    """Compute the pieces of `cut` one after another, and return them joined into the task's result."""
    result = await work.buffers.matrix(work.shape, work.dtype)
    height, width = cut.problem.rows, cut.problem.columns
    for layers, rows, columns in itertools.product(
        spans(work.layers, cut.layers),
        spans(height, block_height(height, cut.m)),
        spans(width, block_height(width, cut.n)),
    ):
        # A piece of a stack is either whole layers or part of one, so its rows are consecutive.
        u_rows, v_rows = (
            slice(layers.start * size + own.start, (layers.stop - 1) * size + own.stop)
            for size, own in ((height, rows), (width, columns))
        )
        values = await compute_part(u_rows, v_rows, slice(0, work.inner))
        await in_thread(np.copyto, result[u_rows, columns], values)
    return result


async def _compute_in_halves(compute_part: _ComputePart, work: Work) -> Array:
    """Add the products of two halves of the inner dimension. Each may be halved again, so sums stay short."""
    rows = slice(0, work.u.rows), slice(0, work.v.rows)
    halves = [await compute_part(*rows, half) for half in even_spans(work.inner, 2)]
    result = await work.buffers.matrix(work.shape, work.dtype)
    await in_thread(np.errstate(all="ignore")(np.add), *halves, result)  # unchecked, so they may overflow
    return result


def _part(factor: Coded, rows: slice, inner: slice) -> Coded:
    """Return part of a task's factor, as a plain block that is scaled no further."""
    if factor.sparse:
        matrix = row_view(factor.whole(), rows, length(rows))
        matrix = matrix if length(inner) == factor.factor.inner else columns_of(matrix, inner)
        return coded(_UnscaledSparse(matrix, factor.dtype), np.ones(1), as_is=True)
    if (view := factor.view) is not None and rows.stop <= len(view):
        return Coded.block(Unread(view[rows, inner], factor.dtype), 1, 0)
    return Coded.block(Unread(_EncodedPart(factor, rows, inner), factor.dtype), 1, 0)


class _UnscaledSparse(Unread, SparseScaled):
    """A sparse factor that is taken to need no scaling."""


class _EncodedPart:
    """Part of a dense coded factor, which is encoded as it is read."""

    def __init__(self, factor: Coded, rows: slice, inner: slice) -> None:
        self._factor, self._top, self._left = factor, rows.start, inner.start
        self.shape = (length(rows), length(inner))
        self.strides = (1, self.shape[0]) if factor.column_major else (self.shape[1], 1)

    def __getitem__(self, key: tuple[slice, slice]) -> Array:
        rows, inner = key
        return self._factor.part(
            slice(self._top + rows.start, self._top + rows.stop),
            slice(self._left + inner.start, self._left + inner.stop),
        )
