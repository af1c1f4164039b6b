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
_WRONG_RESULTS_TO_REST = 2
_BUSY_FRACTION = 0.65
_WAITING_FRACTION = 0.5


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
        share_bytes: What stored matrices take of its memory, beside `memory_bytes`.
        flops_per_second: Zero if not known.
        shared_cores: How many it shares with the others. Zero if its cores are its own.
        core_flops_per_second: Its speed while it has a core. Zero if not known.
        waiting_fraction: The part of its tasks' time in which it waited for a core. Zero if not known.
        capabilities: What its version can do.
        shares_memory: Whether it can read blocks where the master has put them.
        reaches_peers: Whether it can fetch blocks from other workers, as far as is known.
        out_of_reach: The ids of workers that it cannot fetch from.
        shunned_until: Before then nobody fetches from it, since a block from there came damaged.
        fates: How many of its tasks ended in each way.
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
        """Whether it should get tasks."""
        return self.state == "live" and not self.resting

    @property
    def data_path(self) -> DataPath:
        """The cheapest way for blocks to get to it, given what it can do and whom it can reach."""
        if self.shares_memory:
            return "shared"
        if not self.capabilities.caches_blocks:
            return "carried"
        return "relayed" if self.reaches_peers else "kept"

    @property
    def caches_sent_blocks(self) -> bool:
        """Whether blocks are sent to it over the network, and it can keep them for later tasks."""
        return self.capabilities.caches_blocks and not self.shares_memory


class LinkMeter:
    """The rate at which results arrive while any is arriving, which is the speed of the master's link."""

    _PRIOR_BYTES = 8 << 20
    _MEMORY_BYTES = 256 << 20
    _LONGEST_GAP_SECONDS = 1.0

    def __init__(self) -> None:
        self._bytes = float(self._PRIOR_BYTES)
        self._seconds = self._bytes / DEFAULT_LINK_BYTES_PER_SECOND
        self._last_arrival = 0.0

    def record(self, size: int, awaited_since: float) -> None:
        """Count a chunk that has just come, and that followed another of the same result."""
        now = time.monotonic()
        kept = math.exp(-size / self._MEMORY_BYTES)
        gap = min(now - max(awaited_since, self._last_arrival), self._LONGEST_GAP_SECONDS)
        self._bytes, self._seconds = self._bytes * kept + size, self._seconds * kept + gap
        self._last_arrival = now

    @property
    def bytes_per_second(self) -> float:
        """Over the last few hundred megabytes."""
        return self._bytes / self._seconds


class Roster:
    """The workers by id. A transport keeps it up to date, and jobs watch it."""

    def __init__(self) -> None:
        self.workers: dict[str, Worker] = {}
        self.link = LinkMeter()
        self.peaks = PeakSpeeds()
        self._watchers: list[Callable[[Worker], None]] = []

    def available(self) -> list[Worker]:
        """The workers that should get tasks."""
        return [worker for worker in self.workers.values() if worker.available]

    def rested_first(self) -> list[Worker]:
        """Every worker, in the order that spreads small jobs over them."""
        return sorted(self.workers.values(), key=lambda worker: worker.last_used)

    def set_state(self, worker: Worker, state: State, reason: str = "") -> None:
        """List a worker, in this state."""
        self.workers[worker.id] = worker
        if worker.state != state:
            worker.state = state
            fields = {"reason": reason} if reason else {}
            level = logging.INFO if state in ("live", "draining") else logging.WARNING
            log(f"worker {state}", level=level, worker=worker.name, address=worker.address, **fields)
            self._announce(worker)

    def remove(self, worker: Worker, reason: str) -> None:
        """Forget a worker."""
        self.set_state(worker, "dead", reason)
        del self.workers[worker.id]

    def count(self, worker: Worker, fate: str) -> None:
        """Note how a task ended, and rest a worker that has been wrong before."""
        worker.fates[fate] += 1
        if fate == "rejected" and worker.fates[fate] >= _WRONG_RESULTS_TO_REST and not worker.resting:
            worker.resting = True
            log("worker resting", level=logging.WARNING, worker=worker.name, seconds=REST_SECONDS)
            loop = asyncio.get_running_loop()
            loop.call_soon(self._announce, worker)
            loop.call_later(REST_SECONDS, self._end_rest, worker)

    @contextmanager
    def watch(self, on_change: Callable[[Worker], None]) -> Iterator[None]:
        """Be told of each worker whose state changes."""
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
        """The median of the speeds that are known."""
        return _median_speed(worker.flops_per_second for worker in self.available())

    def core_speed(self) -> float:
        """The same, of a worker while it has a core."""
        return _median_speed(worker.core_flops_per_second for worker in self.available())

    def speed(self, worker: Worker, typical: float) -> float:
        """The speed to plan with. Small differences are noise, and would send all work to a lucky few."""
        own = worker.flops_per_second
        return own if own and is_slow(own, typical) else typical

    def resources(self) -> Resources:
        """What there is to plan for. With nobody available, the silent are the best guess."""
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
    data_paths = Counter(worker.data_path for worker in workers)
    if data_paths["carried"] or not workers:
        return "carried"
    if data_paths["shared"] == len(workers):
        return "shared"
    # Each that must be sent its own blocks costs the master's link far more than one that fetches them.
    return "relayed" if data_paths["relayed"] > max(3 * data_paths["kept"], 1) else "kept"
