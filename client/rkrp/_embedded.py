"""The master's engine, run in the caller's own process on the workers of Dask or Ray.

The race runs on an event loop in another thread, and reaches the workers through an `ExternalTransport`.
Meanwhile the caller's thread pastes each finished tile into the product. When the race ends, it
writes the rows that the tiles left incomplete, such as those that are decoded from parity.
"""

import asyncio
import concurrent.futures
import contextlib
import math
import queue
import time
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from rkrp._operands import inputs
from rkrp._operands.pair import Pair, in_memory, turned
from rkrp.report import Report, Result
from rkrp_codes.assembly import Window
from rkrp_codes.code import Code
from rkrp_codes.errors import DeadlineError, Error, UnavailableError
from rkrp_codes.operands import Factor, Operands
from rkrp_codes.partition import Array, is_sparse
from rkrp_codes.rows import Rows
from rkrp_master.engine import jobs
from rkrp_master.engine.buffers import Buffers
from rkrp_master.engine.record import JobRecord
from rkrp_master.engine.transport import Answer, TaskError, Transport
from rkrp_master.engine.work import Traffic, Work

POLL_SECONDS = 0.25
"""How often to check on what sends no event, such as the scheduler's list of workers.

A judgement: noticing a change sooner against more calls to the scheduler.
"""
INLINE_BYTES = 1 << 16
"""The largest factor that travels inside its task, and is not first put on the cluster as an object.

A judgement: a separate transfer costs a round trip, and a large task burdens the scheduler.
"""


class ExternalTransport(Transport, Protocol):
    """One job's transport to workers that belong to another scheduler."""

    scheduler: str
    """The scheduler's name in error messages."""

    async def refresh_roster(self) -> None:
        """Update the roster from the scheduler. Raise OSError if the scheduler is out of reach."""

    async def request_worker(self) -> None:
        """Prompt an autoscaling cluster to start a worker. This is called when none is available."""

    def check_open(self) -> None:
        """Raise if the caller's connection to the scheduler is closed. Safe to call from any thread."""

    def close(self) -> None:
        """Free the job's blocks."""


def multiply(
    transport: ExternalTransport,
    loop: asyncio.AbstractEventLoop,
    a: Any,
    b: Any,
    code: Code | None,
    deadline: float | None,
    tolerance: float | None,
) -> Result:
    """Run one job on the transport's workers, and return its product and report.

    `loop` must be running in another thread. This call blocks, and works whether or not the caller's thread
    has an event loop of its own.
    """
    shapes = (pair := Pair(a, b)).shapes
    code, seconds = inputs.checked_code(code), inputs.checked_deadline(deadline)
    record = JobRecord()
    record.enter("race")
    operands = Operands(*_factors(pair), inputs.checked_tolerance(tolerance))
    matrix, tiles = np.empty(shapes.matrix, operands.dtype), queue.SimpleQueue[Window | None]()
    job = jobs.Job(operands, record.started + seconds, Buffers(math.inf), record, tiles.put)
    try:
        racing = [asyncio.run_coroutine_threadsafe(_race(transport, job, code), loop)]
        product, filled = _paste_meanwhile(racing, tiles, matrix, transport.check_open)
        record.enter("download")
        product.write(matrix, (rows for rows in product.strips() if not filled[rows].all()))
    except Error as error:
        error.report = Report.from_proto(record.report()) if record.plan else None
        raise
    return Result(shapes.finish(matrix), Report.from_proto(record.report()))


def checked_result(result: object, work: Work, traffic: Traffic) -> Answer:
    """Count a task's result and return it as an `Answer`. Raise `TaskError` for a wrong shape or type."""
    if not (isinstance(result, np.ndarray) and (result.shape, result.dtype) == (work.shape, work.dtype)):
        raise TaskError("the result is malformed")
    traffic.received_bytes += result.nbytes
    return Answer(np.ascontiguousarray(result))


def nothing() -> None:
    """Do nothing. Submitting this as a task makes an autoscaling cluster start a worker."""


def _factors(pair: Pair) -> tuple[Factor, Factor]:
    """Return A and the transpose of B as the engine's factors, in memory. `x.T @ x` gets one factor twice."""

    def factor(operand: Any) -> Factor:
        if is_sparse(values := in_memory(operand)):
            (values := values.copy()).sum_duplicates()
            return Factor(values)
        return Factor(values.astype(values.dtype.newbyteorder("="), copy=False))

    left = factor(pair.left)
    return left, left if pair.mirrored else factor(turned(pair.right))


def _paste_meanwhile(
    racing: list[concurrent.futures.Future[Rows]],
    tiles: queue.SimpleQueue[Window | None],
    matrix: Array,
    check_open: Callable[[], None],
) -> tuple[Rows, Array]:
    """Paste finished tiles into `matrix` until the race ends.

    Return the race's product, and a mask of the rows that the tiles have filled completely.

    `racing` holds the race's future and nothing else. It is emptied on the way out, or an error would hold
    this frame, and so the operands, in a reference cycle.
    """
    racing[0].add_done_callback(lambda _: tiles.put(None))
    pasted, columns = set(), np.zeros(len(matrix), int)
    try:
        while True:
            try:
                tile = tiles.get(timeout=POLL_SECONDS)
            except queue.Empty:
                check_open()  # closing a client may stop its loop, and then nothing would ever end the wait
                continue
            if not tile:
                return racing[0].result(), columns == matrix.shape[1]
            if (corner := (tile.rows.start, tile.columns.start)) not in pasted:
                pasted.add(corner)
                matrix[tile.rows, tile.columns] = tile.values
                columns[tile.rows] += tile.values.shape[1]
    except Exception:
        check_open()  # a closing client fails every task, and the workers are not to blame
        raise
    finally:
        with contextlib.suppress(RuntimeError):  # the loop is closed
            racing.pop().cancel()


async def _race(transport: ExternalTransport, job: jobs.Job, code: Code) -> Rows:
    """Find the workers, run the job while keeping the roster up to date, and close the transport."""

    async def follow() -> None:
        while True:
            await asyncio.sleep(POLL_SECONDS)
            with contextlib.suppress(OSError):
                await transport.refresh_roster()

    awaited, following = f"word from {transport.scheduler}", asyncio.create_task(follow())
    try:
        try:
            async with asyncio.timeout(job.deadline - time.monotonic()):
                await transport.refresh_roster()
                if not transport.roster.available() and 0 not in job.operands.shape:
                    awaited = "worker"
                    await transport.request_worker()
        except TimeoutError:
            raise DeadlineError(f"the deadline passed with no {awaited}") from None
        except OSError as error:
            raise UnavailableError(f"cannot reach {transport.scheduler}: {error}") from None
        return await jobs.multiply(transport, job, code)
    finally:
        following.cancel()
        transport.close()
