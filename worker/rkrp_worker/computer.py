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
_SPARE_NICENESS = 13
"""A fifth of a needed task's share: it costs little, and is under way if it is needed after all."""
_TURN_SECONDS = 0.01
_LIGHT_FLOPS = 1 << 20
"""Less than this is done sooner than a thread wakes."""
_WORK_FACTOR = {"f": 0.5, "d": 1, "F": 2, "D": 4}


@dataclass(eq=False)
class Chore:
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
        spare_jobs: Those whose task here is needed only if another falls behind.
    """

    def __init__(self, threads: int = 1, *, shared_cores: bool) -> None:
        self.speed = SpeedMeter()
        self.spare_jobs: set[str] = set()
        self._loop = asyncio.get_running_loop()
        self._chores: dict[str, dict[str, list[Chore]]] = {}
        self._lock = threading.Lock()
        self._lanes: dict[int, threading.Condition] = {}
        self.use(threads, shared_cores=shared_cores)

    def use(self, threads: int, *, shared_cores: bool) -> None:
        """Change the number of threads and their priority, from each chore's next turn."""
        with self._lock:
            self._threads, yields = threads, shared_cores and sys.platform == "linux"
            starting = not self._lanes
            for niceness in (_NEEDED_NICENESS, _SPARE_NICENESS) if yields else (0,):
                if niceness not in self._lanes:
                    name = "spare" if niceness == _SPARE_NICENESS else "compute"
                    try:
                        threading.Thread(target=self._serve, args=(niceness,), name=name, daemon=True).start()
                    except RuntimeError:
                        if starting:
                            raise
                        return  # the system allows no more threads, so chores keep their priority
                    self._lanes[niceness] = threading.Condition(self._lock)
                self._lanes[niceness].notify()
            self._yields = yields

    def start(self, chore: Chore) -> None:
        """Begin it, or queue it behind its job's other chores."""
        if isinstance(chore.total, Accumulator) and 2 * chore.total.result.size * chore.depth <= _LIGHT_FLOPS:
            for u, v in chore.runs:
                chore.total.add(u, v)
            chore.ended.set()
            return
        with self._lock:
            self._chores.setdefault(chore.client, {}).setdefault(chore.job, []).append(chore)
            self._lanes[self._niceness(chore.job)].notify()

    async def finish(self, chore: Chore) -> None:
        """Wait for it."""
        await chore.ended.wait()
        if chore.error:
            raise chore.error

    async def stop(self, chore: Chore) -> None:
        """Call it off, which takes at most one run."""
        with self._lock:
            chore.stopped = True
            if not (chore.in_hand or chore.ended.is_set()):
                self._remove(chore)
                return
        await chore.ended.wait()

    def set_spare(self, job: str, *, spare: bool) -> None:
        """Move a job's chores to the other thread, from their next turn."""
        if spare != (job in self.spare_jobs):
            with self._lock:
                self.spare_jobs ^= {job}
                self._lanes[self._niceness(job)].notify()

    def _niceness(self, job: str) -> int:
        if not self._yields:
            return 0
        return _SPARE_NICENESS if job in self.spare_jobs else _NEEDED_NICENESS

    def _serve(self, niceness: int) -> None:
        if niceness:
            _lower_priority(niceness)
        threads = Threads()
        while True:
            threads = self._take_a_turn(niceness, threads)

    def _take_a_turn(self, niceness: int, threads: Threads) -> Threads:
        """Work on the next chore for a while, and return the threads, which are new if their number is."""
        with self._lock:
            while not (chore := self._next(niceness)):
                self._lanes[niceness].wait()
            chore.in_hand = True
        if threads.count != self._threads:
            threads = Threads(self._threads)
        if isinstance(chore.total, Accumulator):
            chore.total.threads = threads
        try:
            more = self._add(chore, timed=niceness != _SPARE_NICENESS)
        except Exception as error:
            more, chore.error = False, error.with_traceback(None)
        with self._lock:
            if more and not chore.stopped:
                chore.in_hand = False
                jobs = self._chores[chore.client] = self._chores.pop(chore.client)
                jobs[chore.job] = jobs.pop(chore.job)
            else:
                self._remove(chore)
                with contextlib.suppress(RuntimeError):  # the worker is exiting
                    self._loop.call_soon_threadsafe(chore.ended.set)
            if (lane := self._niceness(chore.job)) != niceness:
                self._lanes[lane].notify()
        return threads

    def _next(self, niceness: int) -> Chore | None:
        for jobs in self._chores.values():
            for job, chores in jobs.items():
                if self._niceness(job) == niceness and not chores[0].in_hand:
                    return chores[0]
        return None

    def _remove(self, chore: Chore) -> None:
        jobs = self._chores.pop(chore.client)
        if chores := [other for other in jobs.pop(chore.job) if other is not chore]:
            jobs[chore.job] = chores
        if jobs:
            self._chores[chore.client] = jobs

    def _add(self, chore: Chore, *, timed: bool) -> bool:
        """Add runs for one turn, and return whether there are more."""
        started, depth = Clocks.now(), 0
        for u, v in chore.runs:
            depth += chore.total.add(u, v)
            if chore.stopped or time.monotonic() > started.seconds + _TURN_SECONDS:
                break
        if timed:
            rows, columns = chore.total.result.shape
            work = int(depth * _WORK_FACTOR[chore.total.result.dtype.char] * chore.total.fraction_computed)
            self.speed.record(rows, work, columns, started)
        chore.depth -= depth
        return chore.depth > 0


def _lower_priority(niceness: int) -> None:
    thread = threading.get_native_id()
    with contextlib.suppress(OSError):  # a sandbox may forbid it, and it is only an economy
        os.setpriority(os.PRIO_PROCESS, thread, os.getpriority(os.PRIO_PROCESS, thread) + niceness)
