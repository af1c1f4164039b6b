"""The threads that multiply, and the order in which they serve clients and jobs.

The event loop queues work items, each of which is some runs of one task. A compute thread takes the item at
the front, works on it for a turn of about 10 ms, and moves its client and its job to the back. So time is
shared round-robin among clients, and then among each one's jobs. One job's items are done in order.
"""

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
"""The niceness added to the threads of needed tasks on shared cores. Moving bytes comes before arithmetic,
since every worker waits on the one master. The value is a judgement."""
_SPECULATIVE_NICENESS = 13
"""The niceness added to the threads of speculative tasks. Seven steps more give a fifth of a needed task's
share of a core: the task costs little, and is under way if it is needed after all."""
_TURN_SECONDS = 0.01
"""How long a work item runs before the next has a turn. It is a judgement between fairness and switching."""
_LIGHT_FLOPS = 1 << 20
"""The most arithmetic done on the event loop itself: roughly what is quicker than waking a thread."""
_WORK_FACTOR = {"f": 0.5, "d": 1, "F": 2, "D": 4}
"""The cost of a multiplication relative to one in float64, by NumPy's character for the dtype."""


@dataclass(eq=False)
class WorkItem:
    """Some runs of U and V, whose products are to be added to one task's result.

    Attributes:
        total: The accumulator of the task's result.
        runs: The pairs that are still to be added. For a sparse product they are bands of rows.
        depth: How many columns are still to be added, or for a sparse product, how many rows.
        ended: Set when the item is done, has failed, or is stopped during a turn. No thread touches the
            result after that.
        error: The exception that the arithmetic raised, if any.
        running: Whether a thread is working on the item now.
        stopped: Whether the item has been cancelled.
    """

    total: Accumulator | SparseAccumulator
    runs: Iterator[tuple[Array, Array]]
    depth: int
    client: str
    job: str
    ended: asyncio.Event = field(default_factory=asyncio.Event)
    error: Exception | None = None
    running: bool = False
    stopped: bool = False


class Computer:
    """Multiplies one run at a time, on all its threads. Clients take turns, and so do each one's jobs.

    With `shared_cores`, the threads run at a lower priority than the master. Speculative tasks (`spare` on
    the wire) run lower still, so that they also yield to other workers' needed tasks. Only Linux sets
    priorities by thread, and it does not let a thread raise its priority again. So each priority has threads
    of its own, and work items move between them.

    Attributes:
        speed: The meter of recent turns. Those at the speculative priority are not counted.
        speculative_jobs: The ids of the jobs whose task here is needed only if another falls behind.
        _items: The unfinished work items, by client and then by job. Both levels are in order of turn, and
            neither has an empty entry. Only the first item of a job is worked on.
        _lock: Guards `_items`, and each item's `running` and `stopped`.
        _work_ready: For each niceness that has a compute thread, the condition on which that thread waits.
        _threads: How many threads each run is spread over.
        _yields: Whether work runs at the lowered priorities.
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
        """Change the number of threads and their priority, from each work item's next turn."""
        with self._lock:
            self._threads, yields = threads, shared_cores and sys.platform == "linux"
            starting = not self._work_ready
            for niceness in (_NEEDED_NICENESS, _SPECULATIVE_NICENESS) if yields else (0,):
                if niceness not in self._work_ready:
                    name = "speculative" if niceness == _SPECULATIVE_NICENESS else "compute"
                    try:
                        threading.Thread(target=self._serve, args=(niceness,), name=name, daemon=True).start()
                    except RuntimeError:
                        if starting:
                            raise
                        return  # the system allows no more threads, so work items keep their priority
                    self._work_ready[niceness] = threading.Condition(self._lock)
                self._work_ready[niceness].notify()
            self._yields = yields

    def start(self, item: WorkItem) -> None:
        """Queue a work item behind its job's others, or compute it at once if it is dense and tiny."""
        if isinstance(item.total, Accumulator) and 2 * item.total.result.size * item.depth <= _LIGHT_FLOPS:
            for u, v in item.runs:
                item.total.add(u, v)
            item.ended.set()
            return
        with self._lock:
            self._items.setdefault(item.client, {}).setdefault(item.job, []).append(item)
            self._work_ready[self._niceness(item.job)].notify()

    async def finish(self, item: WorkItem) -> None:
        """Wait for a work item to end, and raise its error if it failed."""
        await item.ended.wait()
        if item.error:
            raise item.error

    async def stop(self, item: WorkItem) -> None:
        """Cancel a work item, and wait until no thread is working on it. That takes at most one run."""
        with self._lock:
            item.stopped = True
            if not (item.running or item.ended.is_set()):
                self._remove(item)
                return
        await item.ended.wait()

    def set_speculative(self, job: str, *, speculative: bool) -> None:
        """Mark a job as speculative or as needed. Its work items change priority from their next turn."""
        if speculative != (job in self.speculative_jobs):
            with self._lock:
                self.speculative_jobs ^= {job}
                self._work_ready[self._niceness(job)].notify()

    def _niceness(self, job: str) -> int:
        if not self._yields:
            return 0
        return _SPECULATIVE_NICENESS if job in self.speculative_jobs else _NEEDED_NICENESS

    def _serve(self, niceness: int) -> None:
        """Be the compute thread for one niceness, for as long as the process lives."""
        if niceness:
            _lower_priority(niceness)
        threads = Threads()
        while True:
            threads = self._take_a_turn(niceness, threads)

    def _take_a_turn(self, niceness: int, threads: Threads) -> Threads:
        """Wait for a work item of this niceness, and work on it for one turn.

        Return the threads for the next turn, which replace `threads` if their number has been changed.
        """
        with self._lock:
            while not (item := self._next(niceness)):
                self._work_ready[niceness].wait()
            item.running = True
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
                item.running = False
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
        """Return the work item of this niceness whose turn it is, or None if there is none."""
        for jobs in self._items.values():
            for job, items in jobs.items():
                if self._niceness(job) == niceness and not items[0].running:
                    return items[0]
        return None

    def _remove(self, item: WorkItem) -> None:
        """Take a work item out of the queue, and move its client and its job to the back."""
        jobs = self._items.pop(item.client)
        if items := [other for other in jobs.pop(item.job) if other is not item]:
            jobs[item.job] = items
        if jobs:
            self._items[item.client] = jobs

    def _add(self, item: WorkItem, *, timed: bool) -> bool:
        """Add a work item's runs for one turn, and return whether it has more."""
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
