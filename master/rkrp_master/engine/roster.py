"""What the master knows of its workers, whatever carries the tasks to them."""

import asyncio
import logging
import math
import statistics
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal, NamedTuple

from rkrp_master.engine.peak_speeds import PeakSpeeds
from rkrp_master.engine.plan import (
    DEFAULT_FLOPS_PER_SECOND,
    DEFAULT_LINK_BYTES_PER_SECOND,
    DataPath,
    Resources,
    is_slow,
)
from rkrp_runtime.logs import log

State = Literal["live", "silent", "draining", "dead"]

REST_SECONDS = 60.0
"""How long a worker that keeps giving wrong results is rested, which means kept out of new jobs.

A longer rest wastes fewer tasks on a faulty worker, and idles a recovered one. The value is a judgement.
"""
_WRONG_RESULTS_TO_REST = 2
"""How many wrong results a worker gives before it is first rested. Each later one rests it again."""
_BUSY_FRACTION = 0.65
"""Shared cores count as the workers' limit if the workers reach this fraction of those cores' speed."""
_WAITING_FRACTION = 0.5
"""Below that speed, other programs are blamed if workers wait for a core over this fraction of their time.

Both fractions are judgements, not measured optima.
"""


class Capabilities(NamedTuple):
    """What a worker's version can do, beyond multiplying the dense factors that come with a task."""

    caches_blocks: bool = True
    reads_sparse: bool = True
    reads_stacks: bool = True


@dataclass(eq=False)
class Worker:
    """One run of a worker process. A restart makes a new one, and an address is no part of its identity.

    Attributes:
        local: Whether the master calls it on loopback.
        memory_bytes: The memory that it has for tasks.
        flops_per_second: Its measured speed, or zero if that is not known.
        shared_cores: How many cores it shares with other workers, or zero if its cores are its own.
        core_flops_per_second: Its speed while it has a core, or zero if that is not known.
        waiting_fraction: The fraction of its tasks' time that it spent waiting for a core, or zero if not
            known.
        capabilities: What its version can do.
        shares_memory: Whether it can read blocks where the master has put them.
        reaches_peers: Whether it can fetch blocks from other workers, as far as is known.
        out_of_reach: The ids of workers that it cannot fetch from.
        shunned_until: The time until which nobody fetches from it, because a block from it came damaged.
        running: How many tasks it has now, over all jobs.
        last_used: When it was last sent a task.
        resting: Whether it is kept out of new jobs for now, because it gave wrong results.
        fates: How many of its tasks ended in each way.
        share_bytes: The memory that stored matrices take on it, which is not part of `memory_bytes`.
    """

    id: str
    name: str
    address: str = ""
    _: KW_ONLY
    state: State = "dead"
    local: bool = False
    memory_bytes: float = math.inf
    flops_per_second: float = 0.0
    shared_cores: int = 0
    core_flops_per_second: float = 0.0
    waiting_fraction: float = 0.0
    capabilities: Capabilities = field(default_factory=Capabilities)
    shares_memory: bool = False
    reaches_peers: bool = False
    out_of_reach: frozenset[str] = frozenset()
    shunned_until: float = 0.0
    running: int = 0
    last_used: float = 0.0
    resting: bool = False
    fates: Counter[str] = field(default_factory=Counter)
    share_bytes: int = 0

    @property
    def available(self) -> bool:
        """Whether the worker should get tasks."""
        return self.state == "live" and not self.resting

    @property
    def data_path(self) -> DataPath:
        """The cheapest way for blocks to reach the worker, given what it can do and whom it can reach."""
        if self.shares_memory:
            return "shared"
        if not self.capabilities.caches_blocks:
            return "carried"
        return "relayed" if self.reaches_peers else "kept"

    @property
    def caches_sent_blocks(self) -> bool:
        """Whether the worker is sent blocks over the network, and can keep them for later tasks."""
        return self.capabilities.caches_blocks and not self.shares_memory


class LinkMeter:
    """Measures the speed of the master's link, as the rate at which results arrive while any is arriving.

    The speed is a sum of bytes over a sum of seconds, and both sums decay as more bytes arrive. The constants
    trade a steady figure against a prompt one, and are judgements.
    """

    _PRIOR_BYTES = 8 << 20
    """The weight of the default speed: the meter starts as if this much had arrived at that speed."""
    _MEMORY_BYTES = 256 << 20
    """How many bytes it takes for the weight of earlier chunks to fall by a factor of e."""
    _LONGEST_GAP_SECONDS = 1.0
    """The most time that one chunk counts for, so that a frozen worker does not pass for a slow link."""

    def __init__(self) -> None:
        self._bytes = float(self._PRIOR_BYTES)
        self._seconds = self._bytes / DEFAULT_LINK_BYTES_PER_SECOND
        self._last_arrival = 0.0

    def record(self, size: int, awaited_since: float) -> None:
        """Count a chunk that has just arrived, and has been awaited since the one before it in its result."""
        now = time.monotonic()
        kept = math.exp(-size / self._MEMORY_BYTES)
        gap = min(now - max(awaited_since, self._last_arrival), self._LONGEST_GAP_SECONDS)
        self._bytes, self._seconds = self._bytes * kept + size, self._seconds * kept + gap
        self._last_arrival = now

    @property
    def bytes_per_second(self) -> float:
        """The link's speed over the last few hundred megabytes."""
        return self._bytes / self._seconds


class Roster:
    """The pool's workers and measured speeds. A transport keeps it up to date, and jobs watch it.

    Attributes:
        workers: The workers by id. A dead one stays until the transport removes it.
    """

    def __init__(self) -> None:
        self.workers: dict[str, Worker] = {}
        self.link = LinkMeter()
        self.peaks = PeakSpeeds()
        self._watchers: list[Callable[[Worker], None]] = []

    def available(self) -> list[Worker]:
        """Return the workers that should get tasks."""
        return [worker for worker in self.workers.values() if worker.available]

    def least_recently_used(self) -> list[Worker]:
        """Return every worker, the least recently used first, which spreads small jobs over the pool."""
        return sorted(self.workers.values(), key=lambda worker: worker.last_used)

    def set_state(self, worker: Worker, state: State, reason: str = "") -> None:
        """Add a worker if it is new, and set its state. Log any change, and tell the watchers of it."""
        self.workers[worker.id] = worker
        if worker.state != state:
            worker.state = state
            fields = {"reason": reason} if reason else {}
            level = logging.INFO if state in ("live", "draining") else logging.WARNING
            log(f"worker {state}", level=level, worker=worker.name, address=worker.address, **fields)
            self._announce(worker)

    def remove(self, worker: Worker, reason: str) -> None:
        """Mark a worker as dead, and then forget it."""
        self.set_state(worker, "dead", reason)
        del self.workers[worker.id]

    def count(self, worker: Worker, fate: str) -> None:
        """Count how a task ended. Rest its worker if the result was wrong, and not for the first time."""
        worker.fates[fate] += 1
        if fate == "rejected" and worker.fates[fate] >= _WRONG_RESULTS_TO_REST and not worker.resting:
            worker.resting = True
            log("worker resting", level=logging.WARNING, worker=worker.name, seconds=REST_SECONDS)
            loop = asyncio.get_running_loop()
            loop.call_soon(self._announce, worker)
            loop.call_later(REST_SECONDS, self._end_rest, worker)

    @contextmanager
    def watch(self, on_change: Callable[[Worker], None]) -> Iterator[None]:
        """Within the context, call `on_change` with each worker whose `state` or `resting` changes."""
        self._watchers.append(on_change)
        try:
            yield
        finally:
            self._watchers.remove(on_change)

    async def wait_for_any(self, seconds: float) -> None:
        """Return when a worker is available, or the time is up."""
        changed = asyncio.Event()
        with self.watch(lambda _worker: changed.set()):
            try:
                async with asyncio.timeout(seconds):
                    while not self.available():
                        await changed.wait()
                        changed.clear()
            except TimeoutError:
                return

    def typical_speed(self) -> float:
        """Return the median flop/s of the available workers that have been measured, or else the default."""
        return _median_speed(worker.flops_per_second for worker in self.available())

    def core_speed(self) -> float:
        """Return the available workers' median flop/s while they have a core, or else the default."""
        return _median_speed(worker.core_flops_per_second for worker in self.available())

    def speed(self, worker: Worker, typical: float) -> float:
        """Return the speed to plan with for a worker: its own if it is slow, and otherwise `typical`.

        Small differences are noise, and would send all the work to a lucky few.
        """
        own = worker.flops_per_second
        return own if own and is_slow(own, typical) else typical

    def resources(self) -> Resources:
        """Describe the available workers for the planner. If there are none, describe the silent ones."""
        workers = self.available() or [worker for worker in self.workers.values() if worker.state == "silent"]
        typical = self.typical_speed()
        cores = min((worker.shared_cores for worker in workers), default=0)
        core_speed = self.core_speed()
        link_speed = self.link.bytes_per_second
        measured = [worker for worker in workers if worker.flops_per_second]
        total = (
            statistics.fmean(w.flops_per_second for w in measured) * len(workers) if measured else math.inf
        )
        if total < _BUSY_FRACTION * cores * core_speed:
            if statistics.median(worker.waiting_fraction for worker in measured) > _WAITING_FRACTION:
                # Other programs have the cores, and slow the link as much. The best plan is the usual one.
                link_speed = max(link_speed, DEFAULT_LINK_BYTES_PER_SECOND)
            else:  # something other than their shared cores holds the workers back
                cores = 0
        return Resources(
            speeds=[self.speed(worker, typical) for worker in workers] or [typical],
            memory_bytes=min((worker.memory_bytes for worker in workers), default=math.inf),
            link_bytes_per_second=link_speed,
            data_path=_usual_data_path(workers),
            core_speeds=[core_speed] * min(cores, len(workers)),
            local=all(worker.local for worker in workers),
        )

    def _end_rest(self, worker: Worker) -> None:
        worker.resting = False
        self._announce(worker)

    def _announce(self, worker: Worker) -> None:
        for watcher in list(self._watchers):
            watcher(worker)


def _median_speed(speeds: Iterable[float]) -> float:
    return statistics.median([speed for speed in speeds if speed] or [DEFAULT_FLOPS_PER_SECOND])


def _usual_data_path(workers: list[Worker]) -> DataPath:
    """Return the one data path that the planner should assume for all of these workers."""
    data_paths = Counter(worker.data_path for worker in workers)
    if data_paths["carried"] or not workers:
        return "carried"
    if data_paths["shared"] == len(workers):
        return "shared"
    # A worker that must be sent its own blocks costs the master's link far more than one that fetches them.
    return "relayed" if data_paths["relayed"] > max(3 * data_paths["kept"], 1) else "kept"
