"""The threads that multiply, and whose turn it is."""

import asyncio
import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

from rkrp_worker.accumulator import Accumulator
from rkrp_worker.blas import Array
from rkrp_worker.sparse_products import SparseAccumulator
from rkrp_worker.speed import Clocks, SpeedMeter
from rkrp_worker.threads import Threads

_NEEDED_NICENESS = 6
"""Moving bytes comes first, since every worker waits on the one master."""
_SPECULATIVE_NICENESS = 13
"""A fifth of a needed task's share: it costs little, and is under way if it is needed after all."""
_TURN_SECONDS = 0.01
_LIGHT_FLOPS = 1 << 20
"""Less than this is done sooner than a thread wakes."""
_WORK_FACTOR = {"f": 0.5, "d": 1, "F": 2, "D": 4}


@dataclass(eq=False)
class WorkItem:
    """Runs of U and V, `depth` columns in all, to add to a task's result.

    For a sparse product they are bands of rows, and `depth` counts those.

    Attributes:
        ended: Set once no thread will touch the result again.
    """

    total: Accumulator | SparseAccumulator
    runs: Iterator[tuple[Array, Array]]
    depth: int
    client: str
    job: str
    ended: asyncio.Event = field(default_factory=asyncio.Event)
    error: Exception | None = None
    in_hand: bool = False
    stopped: bool = False


class Computer:
    """Multiplies one run at a time, on all its threads. Clients take turns, and so do each one's jobs.

    With `shared_cores`, the threads yield to the master, and spare jobs get others that yield to the other
    workers' needed tasks too. Only Linux sets priorities by thread, and it lets none take its priority back.
    So each priority has threads of its own, and chores move between them.

    Attributes:
        speculative_jobs: Those whose task here is needed only if another falls behind.
    """

    def __init__(self, threads: int = 1, *, shared_cores: bool) -> None:
        self.speed = SpeedMeter()
        self.speculative_jobs: set[str] = set()
        self._loop = asyncio.get_running_loop()
        self._items: dict[str, dict[str, list[WorkItem]]] = {}
        self._lock = threading.Lock()
        self._work_ready: dict[int, threading.Condition] = {}
        self.use(threads, shared_cores=shared_cores)

    def use(self, threads: int, *, shared_cores: bool) -> None:
        """Change the number of threads and their priority, from each chore's next turn."""
        with self._lock:
            self._threads, yields = threads, shared_cores and sys.platform == "linux"
            starting = not self._work_ready
            for niceness in (_NEEDED_NICENESS, _SPECULATIVE_NICENESS) if yields else (0,):
                if niceness not in self._work_ready:
                    name = "spare" if niceness == _SPECULATIVE_NICENESS else "compute"
                    try:
                        threading.Thread(target=self._serve, args=(niceness,), name=name, daemon=True).start()
                    except RuntimeError:
                        if starting:
                            raise
                        return  # the system allows no more threads, so chores keep their priority
                    self._work_ready[niceness] = threading.Condition(self._lock)
                self._work_ready[niceness].notify()
            self._yields = yields

    def start(self, item: WorkItem) -> None:
        """Begin it, or queue it behind its job's other chores."""
        if isinstance(item.total, Accumulator) and 2 * item.total.result.size * item.depth <= _LIGHT_FLOPS:
            for u, v in item.runs:
                item.total.add(u, v)
            item.ended.set()
            return
        with self._lock:
            self._items.setdefault(item.client, {}).setdefault(item.job, []).append(item)
            self._work_ready[self._niceness(item.job)].notify()

    async def finish(self, item: WorkItem) -> None:
        """Wait for it."""
        await item.ended.wait()
        if item.error:
            raise item.error

    async def stop(self, item: WorkItem) -> None:
        """Call it off, which takes at most one run."""
        with self._lock:
            item.stopped = True
            if not (item.in_hand or item.ended.is_set()):
                self._remove(item)
                return
        await item.ended.wait()

    def set_speculative(self, job: str, *, speculative: bool) -> None:
        """Move a job's chores to the other thread, from their next turn."""
        if speculative != (job in self.speculative_jobs):
            with self._lock:
                self.speculative_jobs ^= {job}
                self._work_ready[self._niceness(job)].notify()

    def _niceness(self, job: str) -> int:
        if not self._yields:
            return 0
        return _SPECULATIVE_NICENESS if job in self.speculative_jobs else _NEEDED_NICENESS

    def _serve(self, niceness: int) -> None:
        if niceness:
            _lower_priority(niceness)
        threads = Threads()
        while True:
            threads = self._take_a_turn(niceness, threads)

    def _take_a_turn(self, niceness: int, threads: Threads) -> Threads:
        """Work on the next chore for a while, and return the threads, which are new if their number is."""
        with self._lock:
            while not (item := self._next(niceness)):
                self._work_ready[niceness].wait()
            item.in_hand = True
        if threads.count != self._threads:
            threads = Threads(self._threads)
        if isinstance(item.total, Accumulator):
            item.total.threads = threads
        try:
            more = self._add(item, timed=niceness != _SPECULATIVE_NICENESS)
        except Exception as error:
            more, item.error = False, error.with_traceback(None)
        with self._lock:
            if more and not item.stopped:
                item.in_hand = False
                jobs = self._items[item.client] = self._items.pop(item.client)
                jobs[item.job] = jobs.pop(item.job)
            else:
                self._remove(item)
                with contextlib.suppress(RuntimeError):  # the worker is exiting
                    self._loop.call_soon_threadsafe(item.ended.set)
            if (wanted_niceness := self._niceness(item.job)) != niceness:
                self._work_ready[wanted_niceness].notify()
        return threads

    def _next(self, niceness: int) -> WorkItem | None:
        for jobs in self._items.values():
            for job, items in jobs.items():
                if self._niceness(job) == niceness and not items[0].in_hand:
                    return items[0]
        return None

    def _remove(self, item: WorkItem) -> None:
        jobs = self._items.pop(item.client)
        if items := [other for other in jobs.pop(item.job) if other is not item]:
            jobs[item.job] = items
        if jobs:
            self._items[item.client] = jobs

    def _add(self, item: WorkItem, *, timed: bool) -> bool:
        """Add runs for one turn, and return whether there are more."""
        started, depth = Clocks.now(), 0
        for u, v in item.runs:
            depth += item.total.add(u, v)
            if item.stopped or time.monotonic() > started.seconds + _TURN_SECONDS:
                break
        if timed:
            rows, columns = item.total.result.shape
            work = int(depth * _WORK_FACTOR[item.total.result.dtype.char] * item.total.fraction_computed)
            self.speed.record(rows, work, columns, started)
        item.depth -= depth
        return item.depth > 0


def _lower_priority(niceness: int) -> None:
    thread = threading.get_native_id()
    with contextlib.suppress(OSError):  # a sandbox may forbid it, and it is only an economy
        os.setpriority(os.PRIO_PROCESS, thread, os.getpriority(os.PRIO_PROCESS, thread) + niceness)
