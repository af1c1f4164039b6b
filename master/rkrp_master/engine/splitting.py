"""Running a task on a worker that has too little memory for it.

A plan fits the workers that were available when it was made. A smaller one may join or wake later, and may be
the only one left. Its task is then cut again, into smaller products that it computes one after another. The
race, the check and the tiles that the client already has are untouched, since the result is the same block.
"""

import itertools
from dataclasses import replace

import numpy as np

from rkrp_codes.encoding import Coded
from rkrp_codes.errors import LimitError
from rkrp_codes.partition import Array, block_height, length, spans
from rkrp_codes.scaling import Unread
from rkrp_codes.sparse import SparseScaled, coded
from rkrp_master.engine import planner
from rkrp_master.engine.offload import in_thread
from rkrp_master.engine.plan import Plan
from rkrp_master.engine.roster import Worker
from rkrp_master.engine.transport import TaskError, Transport, Work, nonzeros
from rkrp_runtime import defaults


async def compute(transport: Transport, worker: Worker, work: Work) -> Array:
    """Run a task whole if it fits, and otherwise in pieces. Raises `TaskError`, as a transport does."""
    oversized = work.plan.task_memory_bytes > worker.memory_bytes and not work.share_id
    if not (cut := _cut_to_fit(work, worker) if oversized else None):
        try:
            return await transport.compute(worker, work)
        except TaskError as error:
            # Sparse parity, or a dense stretch of rows, can need more than the plan's estimate.
            if error.status != "RESOURCE_EXHAUSTED" or not (cut := _cut_to_fit(work, worker)):
                raise
    return await _compute_in_pieces(transport, worker, work, cut)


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
    """Return None if the task should fit as it is, or if no reasonable number of pieces would."""
    try:
        cut = planner.fitted(_alone(work), worker.memory_bytes, defaults.MASTER_MAX_TASKS)
    except LimitError:
        return None
    return cut if cut.tasks > 1 and cut.task_memory_bytes <= worker.memory_bytes else None


async def _compute_in_pieces(transport: Transport, worker: Worker, work: Work, cut: Plan) -> Array:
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
        u, v = await in_thread(_some_rows, work.u, u_rows), await in_thread(_some_rows, work.v, v_rows)
        piece = Work(work.job_id, work.plan, u, v, work.buffers, worker.memory_bytes, layers=length(layers))
        piece.plan, piece.spare, piece.again = _alone(piece), work.spare, work.again
        work.on_needed = piece.hurry
        try:
            values = await compute(transport, worker, piece)
        finally:
            work.on_needed = None
            work.sent_bytes += piece.sent_bytes
            work.received_bytes += piece.received_bytes
            work.shared_bytes += piece.shared_bytes
        await in_thread(np.copyto, result[u_rows, columns], values)
    work.copies, work.excuse = (), None
    work.expect(0)
    return result


def _some_rows(factor: Coded, rows: slice) -> Coded:
    """Return some rows of a task's factor, as a plain block that is scaled no further."""
    if factor.sparse:
        return coded(_UnscaledSparse(factor.whole()[rows], factor.dtype), np.ones(1), as_is=True)
    view = factor.view
    source = view[rows] if view is not None and rows.stop <= len(view) else _EncodedRows(factor, rows)
    return Coded.block(Unread(source, factor.dtype), 1, 0)


class _UnscaledSparse(Unread, SparseScaled):
    """A sparse factor that is taken to need no scaling."""


class _EncodedRows:
    """Some rows of a dense coded factor, which are encoded as they are read."""

    def __init__(self, factor: Coded, rows: slice) -> None:
        self._factor, self._top = factor, rows.start
        self.shape = (length(rows), factor.factor.inner)
        self.strides = (1, self.shape[0]) if factor.column_major else (self.shape[1], 1)

    def __getitem__(self, key: tuple[slice, slice]) -> Array:
        rows, inner = key
        return self._factor.part(slice(self._top + rows.start, self._top + rows.stop), inner)
