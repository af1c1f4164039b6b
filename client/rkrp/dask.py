"""The same race, codes and checks, on the workers of a Dask cluster. It needs `pip install "rkrp[dask]"`."""

import asyncio
import concurrent.futures
import contextlib
import inspect
import math
import threading
import time
from typing import Any

import numpy as np

from rkrp._operands import inputs, labels
from rkrp.report import Report, Result
from rkrp_codes.assembly import Product
from rkrp_codes.code import Code
from rkrp_codes.errors import DeadlineError, Error, InvalidArgumentError, UnavailableError
from rkrp_codes.operands import Factor, Operands
from rkrp_codes.partition import Array
from rkrp_master.engine import jobs
from rkrp_master.engine.buffers import Buffers
from rkrp_master.engine.record import JobRecord
from rkrp_master.engine.roster import Roster, Worker
from rkrp_master.engine.transport import TaskError, Work
from rkrp_worker import accumulator

try:
    import dask
    import distributed
    from distributed.scheduler import heartbeat_interval
except ImportError as error:
    raise ImportError('rkrp.dask needs Dask: pip install "rkrp[dask]"', name=error.name) from error

__all__ = ["matmul", "multiply"]

_POLL_SECONDS = 0.25
_MISSED_HEARTBEATS = 4
_MEMORY_FRACTION = 4
"""A Dask worker holds a task's factors whole, and has other work."""
_SUBMITTING = threading.Lock()


def matmul(
    client: distributed.Client,
    a: Any,
    b: Any,
    *,
    code: Code | None = None,
    deadline: float | None = None,
    tolerance: float | None = None,
) -> Any:
    """Return `a @ b`. It takes the options of `multiply`."""
    return multiply(client, a, b, code=code, deadline=deadline, tolerance=tolerance).product


def multiply(
    client: distributed.Client,
    a: Any,
    b: Any,
    *,
    code: Code | None = None,
    deadline: float | None = None,
    tolerance: float | None = None,
) -> Result:
    """Return `a @ b` and a report, from the workers of a Dask client. They need rkrp installed.

    The operands, options and errors are those of `rkrp.Client.multiply`. This process is the master: it
    encodes, checks and decodes.
    """
    if not isinstance(client, distributed.Client):
        raise InvalidArgumentError(f"client must be a distributed.Client, not {type(client).__name__}")
    if client.asynchronous:
        raise InvalidArgumentError(
            "this would block the Dask client's own event loop; "
            "use await asyncio.to_thread(rkrp.dask.matmul, client, a, b)"
        )
    a, b = labels.computed(a), labels.computed(b)
    left, right = inputs.as_array("a", a), inputs.as_array("b", b)
    shapes = inputs.Shapes.of(left.shape, right.shape)
    left, right = labels.aligned(left, right, labels.row_order(labels.columns_of(a), labels.rows_of(b)))
    code, seconds = inputs.checked_code(code), inputs.checked_deadline(deadline)
    record = JobRecord()
    record.enter("race")
    operands = Operands(*_factors(left, right), inputs.checked_tolerance(tolerance))
    job = jobs.Job(operands, record.started + seconds, Buffers(math.inf), record)
    try:
        product = _run_on_loop_of(client, job, code)
        record.enter("download")
        matrix = np.empty(product.shape, product.dtype)
        product.write(matrix, product.strips())
    except Error as error:
        error.report = Report.from_proto(record.report()) if record.plan else None
        raise
    return Result(shapes.finish(matrix), Report.from_proto(record.report()))


def _factors(a: Array, b: Array) -> tuple[Factor, Factor]:
    a, b = (x.astype(x.dtype.newbyteorder("="), copy=False) for x in (inputs.as_left(a), inputs.as_right(b)))
    left = Factor(a)
    return left, left if inputs.same_entries(a, b.T) else Factor(b.T)


def _run_on_loop_of(client: distributed.Client, job: jobs.Job, code: Code) -> Product:
    """That loop has a thread of its own, so it does not matter whether the caller's thread runs one."""
    _check_open(client)
    loop = client.loop.asyncio_loop  # type: ignore[union-attr,unused-ignore]
    # In a list that is emptied, or its error would hold this frame, and so the operands, in a cycle.
    racing = [asyncio.run_coroutine_threadsafe(_race(client, job, code), loop)]
    try:
        # Closing the client stops its loop, and then nothing would ever end the wait.
        while not concurrent.futures.wait(racing, _POLL_SECONDS).done:
            _check_open(client)
        return racing[0].result()
    except Exception:
        _check_open(client)  # a closing client fails every task, and the workers are not to blame
        raise
    finally:
        with contextlib.suppress(RuntimeError):  # the loop is closed
            racing.pop().cancel()


def _check_open(client: distributed.Client) -> None:
    if client.status in ("closing", "closed"):
        raise UnavailableError("the Dask client is closed") from None


async def _race(client: distributed.Client, job: jobs.Job, code: Code) -> Product:
    transport = _DaskTransport(client)
    try:
        await asyncio.wait_for(transport.survey(), job.deadline - time.monotonic())
    except TimeoutError:
        raise DeadlineError("the deadline passed with no word from the Dask scheduler") from None
    except OSError as error:
        raise UnavailableError(f"cannot reach the Dask scheduler: {error}") from None
    following = asyncio.create_task(transport.follow())
    try:
        return await jobs.multiply(transport, job, code)
    finally:
        following.cancel()


class _DaskTransport:
    """Pins each task to the worker that the race chose."""

    def __init__(self, client: distributed.Client) -> None:
        self.roster = Roster()
        self._client = client
        # Newer schedulers list only a few workers unless asked, and older ones do not know the question.
        asks = "n_workers" in inspect.signature(distributed.Scheduler.identity).parameters
        self._everyone = {"n_workers": -1} if asks else {}

    async def survey(self) -> None:
        """Bring the roster up to date with the scheduler's."""
        listed = (await self._scheduler().identity(**self._everyone))["workers"]
        for address in self.roster.workers.keys() - listed.keys():
            self.roster.remove(self.roster.workers[address], "it left the Dask cluster")
        # The scheduler's clock is not ours, so a worker is judged against the one heard from last.
        latest = max((info["last_seen"] for info in listed.values()), default=0.0)
        overdue = latest - _MISSED_HEARTBEATS * heartbeat_interval(len(listed))
        for address, info in listed.items():
            worker = self.roster.workers.get(address) or Worker(address, str(info["name"]), address)
            worker.memory_bytes = (info["memory_limit"] or math.inf) / _MEMORY_FRACTION
            answers = info["last_seen"] >= overdue and info.get("status", "running") == "running"
            self.roster.set_state(worker, "live" if answers else "silent")

    async def follow(self) -> None:
        """Survey until cancelled."""
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            with contextlib.suppress(OSError):
                await self.survey()

    async def compute(self, worker: Worker, work: Work) -> Array:
        """Run one task."""
        future = await asyncio.to_thread(self._submit, worker, work)
        try:
            result = await self._fetch(future)
        except Exception as error:
            raise TaskError(f"{type(error).__name__}: {error}") from None
        finally:
            future.release()
        if not (isinstance(result, np.ndarray) and (result.shape, result.dtype) == (work.shape, work.dtype)):
            raise TaskError("the result is malformed")
        work.received_bytes = result.nbytes
        return result if result.flags.writeable and result.flags.c_contiguous else result.copy()

    def _submit(self, worker: Worker, work: Work) -> "distributed.Future[Array]":
        """The factors travel inside the task, since a scatter to a frozen worker cannot be called off."""
        factors = [coded.whole() for coded in work.to_send]
        work.expect(size := sum(factor.nbytes for factor in factors))
        work.count_sent(size)
        # Dask would advise a scatter. Its settings are global, hence the lock.
        with _SUBMITTING, dask.config.set({"distributed.admin.large-graph-warning-threshold": 2**62}):
            return self._client.submit(accumulator.multiply, *factors, workers=[worker.address], pure=False)

    async def _fetch(self, future: "distributed.Future[Array]") -> object:
        with self._client.as_current():
            await distributed.wait(future)
        if future.status == "error":
            raise await future.exception()
        # `Client.gather` batches its callers' keys, so one frozen worker would hold up all their results.
        reply = await self._scheduler().gather(keys=[future.key])
        if reply["status"] != "OK":
            raise ConnectionError("the worker was lost with its result")
        return reply["data"][future.key]

    def _scheduler(self) -> Any:
        if self._client.scheduler is None:
            raise ConnectionError("the client is not connected")
        return self._client.scheduler
