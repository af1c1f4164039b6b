"""rkrp's race, codes and checks, on the workers of a Dask cluster. It needs `pip install "rkrp[dask]"`.

The master's engine runs in the caller's process, on the Dask client's event loop. For each task, large
factors are scattered to a worker, the product is submitted to the worker that the race chose, and the result
is fetched by itself. Where the plan reuses plain blocks, each is scattered once and Dask copies it among the
workers. If the worker that holds a block falls silent, a task that needs the block gets its own copy.
"""

import asyncio
import contextlib
import inspect
import math
import time
import weakref
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from rkrp import _embedded
from rkrp._embedded import POLL_SECONDS
from rkrp.report import Result
from rkrp_codes.code import Code
from rkrp_codes.encoding import Coded
from rkrp_codes.errors import InvalidArgumentError, UnavailableError
from rkrp_master.engine.formats import size_bytes
from rkrp_master.engine.roster import Roster, Worker
from rkrp_master.engine.transport import Answer, TaskError
from rkrp_master.engine.work import Priority, Traffic, Work
from rkrp_runtime import addresses, machine
from rkrp_worker import accumulator

try:
    import distributed
    from distributed.scheduler import heartbeat_interval
    from distributed.worker import get_data_from_worker
except ImportError as error:
    raise ImportError('rkrp.dask needs Dask: pip install "rkrp[dask]"', name=error.name) from error

__all__ = ["matmul", "multiply"]

_MISSED_HEARTBEATS = 4
"""How many heartbeat intervals a worker may lag before it counts as silent.

A judgement: finding a frozen worker sooner against suspecting one that is only busy.
"""
_MEMORY_DIVISOR = 4
"""A Dask worker's memory limit is divided by this to give the memory that the planner may use.

The worker holds a task's factors whole, and has other work. The value is a judgement.
"""
_CONNECT_SECONDS = 1.0
"""How long a worker has to answer a direct call before data is routed through the scheduler instead.

`request_worker` waits five times this for a first worker. The value is a judgement: a longer wait delays a
client's first job behind a firewall.
"""
_FIRST_BUSY_PAUSE_SECONDS = 0.01
"""The first pause before a busy worker is asked again for a result. It then doubles. A judgement."""
_DIRECT: weakref.WeakKeyDictionary[distributed.Client, bool] = weakref.WeakKeyDictionary()
"""For each Dask client, whether it can reach the workers directly, and not only the scheduler."""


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
    """Return `a @ b` and a report, computed on a Dask client's workers, which need rkrp installed.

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
    (transport := _DaskTransport(client)).check_open()
    loop = client.loop.asyncio_loop  # type: ignore[union-attr,unused-ignore]
    return _embedded.multiply(transport, loop, a, b, code, deadline, tolerance)


@dataclass
class _Scattered:
    """A copy of a block that is on a worker, or on its way there.

    Attributes:
        holder: The worker that the copy was sent to.
        future: The scatter, whose result is the block's Dask future. A scatter cannot be called off, so this
            task is never cancelled.
        started: When the scatter began, on the monotonic clock.
    """

    holder: Worker
    future: asyncio.Task[Any]
    started: float = field(default_factory=time.monotonic)


class _DaskTransport:
    """One job's `ExternalTransport` transport to a Dask cluster.

    It pins each task to the worker that the race chose. Dask moves the blocks that a task names from worker
    to worker.

    Attributes:
        roster: The cluster's workers. A worker's id is its Dask address.
        _blocks: The copies of each reusable block, oldest first, by the block's name. Holding their futures
            keeps them on the cluster.
        _longest_scatter_seconds: The longest that a finished scatter has taken, or 0 before the first.
        _busy: How many tasks are under way, from placing their blocks to fetching their results.
        _worker_request: The future of the empty task that asks for a worker, held so that Dask keeps the
            task.
        _everyone: The arguments that make the scheduler list all of its workers.
    """

    scheduler = "the Dask scheduler"

    def __init__(self, client: distributed.Client) -> None:
        self.roster = Roster()
        self._client = client
        self._blocks: dict[Hashable, list[_Scattered]] = {}
        self._longest_scatter_seconds = 0.0
        self._busy = 0
        self._worker_request: object = None
        # Newer schedulers list only a few workers unless asked, and older ones lack the parameter.
        asks = "n_workers" in inspect.signature(distributed.Scheduler.identity).parameters
        self._everyone = {"n_workers": -1} if asks else {}

    def check_open(self) -> None:
        if self._client.status in ("closing", "closed"):
            raise UnavailableError("the Dask client is closed") from None

    def close(self) -> None:
        self._blocks.clear()
        self._worker_request = None

    async def refresh_roster(self) -> None:
        listed = (await self._scheduler().identity(**self._everyone))["workers"]
        if listed and self._client not in _DIRECT:
            _DIRECT[self._client] = await self._reaches_any(list(listed)[:3])
        for address in self.roster.workers.keys() - listed.keys():
            self.roster.remove(self.roster.workers[address], "it left the Dask cluster")
        # The scheduler's clock is not ours, so a worker is judged against the one heard from last.
        latest = max((info["last_seen"] for info in listed.values()), default=0.0)
        overdue = latest - _MISSED_HEARTBEATS * heartbeat_interval(len(listed))
        cores = (
            machine.cores()
            if all(addresses.is_own(info["host"]) for info in listed.values())
            else len(listed)
        )
        for address, info in listed.items():
            worker = self.roster.workers.get(address) or Worker(address, str(info["name"]), address)
            worker.memory_bytes = (info["memory_limit"] or math.inf) / _MEMORY_DIVISOR
            worker.reaches_peers = True  # Dask fetches the inputs of a task from whichever worker has them
            worker.shared_cores = cores if cores < len(listed) else 0
            answers = info["last_seen"] >= overdue and info.get("status", "running") == "running"
            self.roster.set_state(worker, "live" if answers else "silent")

    async def request_worker(self) -> None:
        """Submit an empty task, since an adaptive cluster grows only for a task, and wait for a worker.

        The wait is short unless the cluster has asked for a worker, which may take long to start.
        """
        self._worker_request = self._client.submit(_embedded.nothing, pure=False)
        await self.roster.wait_for_any(_CONNECT_SECONDS * 5)
        while getattr(self._client.cluster, "plan", None) and not self.roster.workers:
            await self.roster.wait_for_any(POLL_SECONDS)

    async def compute(self, worker: Worker, work: Work, traffic: Traffic, priority: Priority) -> Answer:
        """Run one task on `worker`. If its blocks are lost elsewhere, try again with copies of its own."""
        await self._wait_for_a_core(worker, priority)
        self._busy += 1
        try:
            # `own_copies` means using only blocks sent to this worker. A task that backs up another starts
            # that way, so that it does not wait on the same holder.
            for own_copies in (True,) if work.redundant or not work.plan.keeps_blocks else (False, True):
                factors = await asyncio.gather(
                    *(self._place(f, worker, work, traffic, own_copies) for f in work.to_send)
                )
                traffic.expect(0)
                future = self._client.submit(
                    accumulator.multiply, *factors, layers=work.layers, workers=[worker.id], pure=False
                )
                try:
                    if await self._wait_for_task(future, [] if own_copies else factors, worker):
                        return _embedded.checked_result(await self._fetch(future, worker), work, traffic)
                finally:
                    future.release()
        except TaskError:
            raise
        except Exception as error:
            raise TaskError(f"{type(error).__name__}: {error}") from None
        finally:
            self._busy -= 1
        raise TaskError("its blocks were lost")

    async def _wait_for_a_core(self, worker: Worker, priority: Priority) -> None:
        """Hold a speculative task back while the cores are busy, since Dask could not demote or stop it."""
        with priority.watch((needed := asyncio.Event()).set):
            while priority.speculative and 0 < worker.shared_cores <= self._busy:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(needed.wait(), POLL_SECONDS)

    async def _place(
        self, block: Coded, worker: Worker, work: Work, traffic: Traffic, own_copies: bool
    ) -> object:
        """Return the argument that gives a task one factor: its entries if it is small, or a Dask future.

        An earlier copy of the block is reused if it is on `worker` or, unless `own_copies` is set, on another
        worker that can be relied on. Otherwise the block is scattered to `worker`.
        """
        if size_bytes(block) <= _embedded.INLINE_BYTES:
            traffic.count_sent(size_bytes(block))
            return block.whole()
        copies = self._blocks.setdefault(block.name, []) if work.plan.keeps_blocks and block.plain else []
        while True:
            usable = (
                c for c in reversed(copies) if c.holder is worker or (not own_copies and self._is_reliable(c))
            )
            if not (copy := next(usable, None)):
                copies.append(copy := _Scattered(worker, asyncio.create_task(self._scatter(block, worker))))
                copy.future.add_done_callback(lambda done: done.cancelled() or done.exception())
                traffic.count_sent(size_bytes(block))
            await asyncio.wait([copy.future], timeout=POLL_SECONDS)
            if copy.future.done() and (copy.holder is worker or not copy.future.exception()):
                return copy.future.result()

    def _is_reliable(self, copy: _Scattered) -> bool:
        """Return whether a copy is reliable: its holder is live, and it has arrived or is not overdue."""
        if copy.future.done():
            return copy.holder.state == "live" and not copy.future.exception()
        patience = 3 * (self._longest_scatter_seconds or math.inf) + POLL_SECONDS
        return copy.holder.state == "live" and time.monotonic() < copy.started + patience

    async def _scatter(self, block: Coded, worker: Worker) -> object:
        started, direct = time.monotonic(), _DIRECT.get(self._client, False)
        entries = await asyncio.to_thread(block.whole)
        (future,) = await self._client.scatter(
            [entries], [worker.id], direct=direct, hash=False, asynchronous=True
        )
        self._longest_scatter_seconds = max(self._longest_scatter_seconds, time.monotonic() - started)
        return future

    async def _wait_for_task(self, future: Any, factors: list[Any], worker: Worker) -> bool:
        """Wait for a task, and return True once it has a result or an error.

        Return False if Dask cancelled the task, as it does when a block is lost, or if one of `factors` that
        `worker` lacks is on a silent worker.
        """
        keys = [factor.key for factor in factors if isinstance(factor, distributed.Future)]
        # `distributed.wait` needs a default client, and making ours that would change the whole process.
        completion = distributed.as_completed([future], loop=self._client.loop)
        while not future.done():
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(POLL_SECONDS):
                    if await anext(completion, None) is None:  # It had ended, and then its result was lost.
                        await asyncio.sleep(POLL_SECONDS)
            silent = {other.id for other in self.roster.workers.values() if other.state != "live"}
            if keys and silent and not future.done():
                holders = (await self._scheduler().who_has(keys=keys)).values()
                if any(worker.id not in each and silent.intersection(each) for each in holders):
                    return False
        return not future.cancelled()

    async def _fetch(self, future: Any, worker: Worker) -> object:
        """Fetch a finished task's result, or raise its error.

        This avoids `Client.gather`, which batches its callers' keys, so that one frozen worker would hold up
        all of their results.
        """
        if future.status == "error":
            raise await future.exception()
        reply: Any
        if _DIRECT.get(self._client):
            reply = await self._fetch_directly(future.key, worker)
        else:
            reply = await self._scheduler().gather(keys=[future.key])
        if future.key not in reply.get("data", ()):
            raise ConnectionError("the worker was lost with its result")
        return reply["data"][future.key]

    async def _fetch_directly(self, key: Any, worker: Worker) -> Any:
        """Ask a worker for a result, and ask again with backoff while it answers that it is busy.

        A worker is busy when it has too many transfers, or has one while it is paused.
        """
        pause = _FIRST_BUSY_PAUSE_SECONDS
        while (reply := await get_data_from_worker(self._client.rpc, [key], worker.id))["status"] == "busy":
            await asyncio.sleep(pause)
            pause = min(2 * pause, POLL_SECONDS)
        return reply

    async def _reaches_any(self, workers: list[str]) -> bool:
        """Return whether this process can call any of these workers. The client's own setting overrides."""
        if self._client.direct_to_workers is not None:
            return bool(self._client.direct_to_workers)
        asking = [asyncio.create_task(self._client.rpc(address).identity()) for address in workers]
        answered, _ = await asyncio.wait(
            asking, timeout=_CONNECT_SECONDS, return_when=asyncio.FIRST_COMPLETED
        )
        for question in asking:
            question.cancel()
        return sum(not question.exception() for question in answered) > 0

    def _scheduler(self) -> Any:
        if self._client.scheduler is None:
            raise ConnectionError("the client is not connected")
        return self._client.scheduler
