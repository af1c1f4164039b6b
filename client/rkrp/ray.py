"""rkrp's race, codes and checks, on a Ray cluster. It needs `pip install "rkrp[ray]"`.

The master's engine runs in the caller's process, on an event loop in a thread of its own. The race treats
each CPU of each node as a worker. Large factors go into Ray's object store, and each task is pinned to its
worker's node. Ray's own retries are off, since the race decides what is run again.
"""

import asyncio
import contextlib
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from rkrp import _embedded
from rkrp.report import Result
from rkrp_codes.code import Code
from rkrp_codes.encoding import Coded
from rkrp_codes.errors import UnavailableError
from rkrp_codes.partition import Array
from rkrp_master.engine.formats import size_bytes
from rkrp_master.engine.offload import abandon, outcome
from rkrp_master.engine.roster import Roster, Worker
from rkrp_master.engine.transport import Answer, TaskError
from rkrp_master.engine.work import Priority, Traffic, Work
from rkrp_runtime import addresses, machine
from rkrp_worker import accumulator

try:
    import ray
    from ray.exceptions import RayError
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy
except ImportError as error:
    raise ImportError('rkrp.ray needs Ray: pip install "rkrp[ray]"', name=error.name) from error

__all__ = ["matmul", "multiply"]


def matmul(
    a: Any, b: Any, *, code: Code | None = None, deadline: float | None = None, tolerance: float | None = None
) -> Any:
    """Return `a @ b`. It takes the options of `multiply`."""
    return multiply(a, b, code=code, deadline=deadline, tolerance=tolerance).product


def multiply(
    a: Any, b: Any, *, code: Code | None = None, deadline: float | None = None, tolerance: float | None = None
) -> Result:
    """Return `a @ b` and a report, from the cluster that `ray.init` joined. Its nodes need rkrp installed.

    The operands, options and errors are those of `rkrp.Client.multiply`. This process is the master: it
    encodes, checks and decodes.
    """
    (transport := _RayTransport()).check_open()
    with _loop_in_a_thread() as loop:
        return _embedded.multiply(transport, loop, a, b, code, deadline, tolerance)


@contextlib.contextmanager
def _loop_in_a_thread() -> Iterator[asyncio.AbstractEventLoop]:
    """Run a new event loop in a daemon thread for the length of a `with` block."""
    loop, ended = asyncio.new_event_loop(), asyncio.Event()

    def run() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(ended.wait())

    threading.Thread(target=run, name="rkrp race", daemon=True).start()
    try:
        yield loop
    finally:
        loop.call_soon_threadsafe(ended.set)


def _product(layers: int, spans: Sequence[slice], *stored: Array) -> Array:
    """Compute one task, in a Ray worker process.

    Each factor is the rows `spans[i]` of the array `stored[i]`. Rows past the end of the array count as zero.
    """
    factors = []
    for rows, entries in zip(spans, stored, strict=True):
        lacking = rows.stop - entries.shape[0]
        factors.append(np.pad(entries[rows], ((0, lacking), (0, 0))) if lacking > 0 else entries[rows])
    return accumulator.multiply(*factors, layers=layers)


# Ray must not retry a task, since the race decides what is run again.
_PRODUCT: Any = ray.remote(max_retries=0)(_product)
_NOTHING: Any = ray.remote(_embedded.nothing)


class _RayTransport:
    """One job's `ExternalTransport` transport to a Ray cluster.

    Each CPU of a node is a worker to the race. Ray picks the process on that node that runs a task.

    Attributes:
        roster: The workers. A worker's address is its node's id.
        _blocks: For each reusable block or whole factor, the future of its reference in the object store.
        _cpus: A lock for each worker, by id, so that a worker runs one task at a time.
        _worker_request: The reference of the empty task that asks for a node, if one was submitted.
    """

    scheduler = "Ray"

    def __init__(self) -> None:
        self.roster = Roster()
        self._blocks: dict[Hashable, asyncio.Future[Any]] = {}
        self._cpus: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._worker_request: Any = None

    def check_open(self) -> None:
        if not ray.is_initialized():
            raise UnavailableError("there is no connection to Ray: call ray.init() first") from None

    def close(self) -> None:
        while self._blocks:
            abandon(self._blocks.popitem()[1])
        if self._worker_request:
            _cancel(self._worker_request)

    async def refresh_roster(self) -> None:
        try:
            nodes = [node for node in await asyncio.to_thread(ray.nodes) if node["Alive"]]
        except RayError as error:
            raise ConnectionError(error) from None
        cpus = {
            f"{node['NodeID']}/{number}": (node, number)
            for node in nodes
            for number in range(int(node["Resources"].get("CPU", 0)))
        }
        for gone in self.roster.workers.keys() - cpus.keys():
            self.roster.remove(self.roster.workers[gone], "its node left the Ray cluster")
        here = all(addresses.is_own(node["NodeManagerAddress"]) for node in nodes)
        for worker_id in [worker_id for worker_id in cpus if worker_id not in self.roster.workers]:
            node, number = cpus[worker_id]
            worker = Worker(worker_id, f"{node['NodeManagerHostname']}/{number + 1}", node["NodeID"])
            worker.memory_bytes = (
                node["Resources"].get("memory", worker.memory_bytes) / node["Resources"]["CPU"]
            )
            # Ray's object store is shared memory within a node, and copies objects from node to node.
            worker.shares_memory, worker.reaches_peers = len(nodes) == 1, True
            worker.shared_cores = machine.cores() if here and machine.cores() < len(cpus) else 0
            self.roster.set_state(worker, "live")

    async def request_worker(self) -> None:
        """Submit an empty task, since Ray's autoscaler adds a node only for a task."""
        self._worker_request = _NOTHING.remote()

    async def compute(self, worker: Worker, work: Work, traffic: Traffic, priority: Priority) -> Answer:
        try:
            factors = await asyncio.gather(
                *(self._place(factor, worker, work, traffic) for factor in work.to_send)
            )
            spans, objects = zip(*factors, strict=True)
            traffic.expect(0)
            async with self._cpus[worker.id]:  # or the next task would take another worker's CPU
                node = NodeAffinitySchedulingStrategy(worker.address, soft=False)
                result = _PRODUCT.options(scheduling_strategy=node).remote(work.layers, spans, *objects)
                try:
                    return _embedded.checked_result(await result, work, traffic)
                except asyncio.CancelledError:
                    _cancel(result)
                    raise
        except RayError as error:
            cause = getattr(error, "cause", error)
            raise TaskError(f"{type(cause).__name__}: {str(cause).strip()[:300]}") from None

    async def _place(
        self, block: Coded, worker: Worker, work: Work, traffic: Traffic
    ) -> tuple[slice, object]:
        """Return what gives a task one factor: a span of rows, and the array or object reference with them.

        A small factor is passed by value. A plain block that tasks share goes into the object store only
        once.
        """
        rows, source = slice(0, block.rows), block.factor.source
        if size_bytes(block) <= _embedded.INLINE_BYTES:
            traffic.count_sent(size_bytes(block))
            return rows, block.whole()
        if worker.shares_memory and block.view is not None and isinstance(source, np.ndarray):
            # On one node a task reads its rows where they lie, which saves copying them together.
            rows = slice(block.first_row, block.first_row + block.rows)
            return rows, await self._put(block.factor, lambda: source, source.nbytes, traffic)
        key = block.name if block.plain and work.plan.m * work.plan.n > 1 else None
        return rows, await self._put(key, block.whole, size_bytes(block), traffic)

    async def _put(self, key: Hashable, entries: Callable[[], Array], size: int, traffic: Traffic) -> object:
        """Put `entries()` in the object store, once for each key, and return the reference.

        With a key of None, the object is not remembered for other tasks.
        """
        if not (putting := self._blocks.get(key)):
            traffic.count_sent(size)
            putting = asyncio.ensure_future(asyncio.to_thread(lambda: ray.put(entries())))
            if key is None:
                return await putting
            self._blocks[key] = putting
        return await outcome(putting)


def _cancel(task: Any) -> None:
    if ray.is_initialized():
        with contextlib.suppress(RayError):
            ray.cancel(task)
