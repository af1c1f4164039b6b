"""The same race, codes and checks, on the workers of a Dask cluster. It needs `pip install "rkrp[dask]"`."""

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
_MEMORY_FRACTION = 4
"""A Dask worker holds a task's factors whole, and has other work."""
_CONNECT_SECONDS = 1.0
_FIRST_BUSY_PAUSE_SECONDS = 0.01
_DIRECT: weakref.WeakKeyDictionary[distributed.Client, bool] = weakref.WeakKeyDictionary()
"""Whether a client can reach the workers, and not only the scheduler."""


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
    (transport := _DaskTransport(client)).check_open()
    loop = client.loop.asyncio_loop  # type: ignore[union-attr,unused-ignore]
    return _embedded.multiply(transport, loop, a, b, code, deadline, tolerance)


@dataclass
class _Scattered:
    """A block on a worker, or on its way there. A scatter cannot be called off, so it is never cancelled."""

    holder: Worker
    future: asyncio.Task[Any]
    started: float = field(default_factory=time.monotonic)


class _DaskTransport:
    """Pins each task to the worker that the race chose. Dask moves the blocks that it names among workers."""

    scheduler = "the Dask scheduler"

    def __init__(self, client: distributed.Client) -> None:
        self.roster = Roster()
        self._client = client
        self._blocks: dict[Hashable, list[_Scattered]] = {}
        self._longest_scatter_seconds = 0.0
        self._busy = 0
        self._summons: object = None
        # Newer schedulers list only a few workers unless asked, and older ones do not know the question.
        asks = "n_workers" in inspect.signature(distributed.Scheduler.identity).parameters
        self._everyone = {"n_workers": -1} if asks else {}

    def check_open(self) -> None:
        if self._client.status in ("closing", "closed"):
            raise UnavailableError("the Dask client is closed") from None

    def close(self) -> None:
        self._blocks.clear()
        self._summons = None

    async def survey(self) -> None:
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
            worker.memory_bytes = (info["memory_limit"] or math.inf) / _MEMORY_FRACTION
            worker.reaches_peers = True  # Dask fetches the inputs of a task from whichever worker has them
            worker.shared_cores = cores if cores < len(listed) else 0
            answers = info["last_seen"] >= overdue and info.get("status", "running") == "running"
            self.roster.set_state(worker, "live" if answers else "silent")

    async def summon(self) -> None:
        """An adaptive cluster grows only for a task. Once it has asked for a worker, that may take long."""
        self._summons = self._client.submit(_embedded.nothing, pure=False)
        await self.roster.wait_for_any(_CONNECT_SECONDS * 5)
        while getattr(self._client.cluster, "plan", None) and not self.roster.workers:
            await self.roster.wait_for_any(POLL_SECONDS)

    async def compute(self, worker: Worker, work: Work, traffic: Traffic, priority: Priority) -> Answer:
        await self._wait_for_a_core(worker, priority)
        self._busy += 1
        try:
            # A task that stands in for another must not wait on the same holder.
            for alone in (True,) if work.redundant or not work.plan.keeps_blocks else (False, True):
                factors = await asyncio.gather(
                    *(self._place(f, worker, work, traffic, alone) for f in work.to_send)
                )
                traffic.expect(0)
                future = self._client.submit(
                    accumulator.multiply, *factors, layers=work.layers, workers=[worker.id], pure=False
                )
                try:
                    if await self._ends(future, [] if alone else factors, worker):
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

    async def _place(self, block: Coded, worker: Worker, work: Work, traffic: Traffic, alone: bool) -> object:
        """What a task should be given for this factor."""
        if size_bytes(block) <= _embedded.INLINE_BYTES:
            traffic.count_sent(size_bytes(block))
            return block.whole()
        copies = self._blocks.setdefault(block.name, []) if work.plan.keeps_blocks and block.plain else []
        while True:
            usable = (c for c in reversed(copies) if c.holder is worker or (not alone and self._is_sound(c)))
            if not (copy := next(usable, None)):
                copies.append(copy := _Scattered(worker, asyncio.create_task(self._scatter(block, worker))))
                copy.future.add_done_callback(lambda done: done.cancelled() or done.exception())
                traffic.count_sent(size_bytes(block))
            await asyncio.wait([copy.future], timeout=POLL_SECONDS)
            if copy.future.done() and (copy.holder is worker or not copy.future.exception()):
                return copy.future.result()

    def _is_sound(self, copy: _Scattered) -> bool:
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

    async def _ends(self, future: Any, factors: list[Any], worker: Worker) -> bool:
        """Wait for it. False if a block that the worker lacks is lost, or is on a silent worker."""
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
        """`Client.gather` batches its callers' keys, so one frozen worker would hold up all their results."""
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
        """Ask until the worker is not busy, as it is with too many transfers, or with one while paused."""
        pause = _FIRST_BUSY_PAUSE_SECONDS
        while (reply := await get_data_from_worker(self._client.rpc, [key], worker.id))["status"] == "busy":
            await asyncio.sleep(pause)
            pause = min(2 * pause, POLL_SECONDS)
        return reply

    async def _reaches_any(self, workers: list[str]) -> bool:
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
