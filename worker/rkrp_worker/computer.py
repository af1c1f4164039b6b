"""The threads that multiply."""

import asyncio
import contextlib
import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from rkrp_worker.accumulator import Accumulator
from rkrp_worker.blas import Array
from rkrp_worker.speed import SpeedMeter

_NEEDED_NICENESS = 6
"""Moving bytes comes first, since every worker waits on the one master."""
_SPARE_NICENESS = 13
"""A fifth of a needed task's share: it costs little, and is under way if it is needed after all."""
_LIGHT_FLOPS = 1 << 20
"""Less than this is done sooner than a thread wakes."""
_WORK_FACTOR = {"f": 0.5, "d": 1, "F": 2, "D": 4}


class Computer:
    """One thread, taking a panel from each task in turn, so that no job starves and BLAS has the cores.

    With `shared_cores`, that thread yields to the master, and spare tasks get a second thread that yields
    to the other workers' needed tasks too. Only Linux sets priorities by thread.
    """

    def __init__(self, *, shared_cores: bool) -> None:
        self.speed = SpeedMeter()
        self._thread = self._spare_thread = ThreadPoolExecutor(1, "compute")
        if shared_cores and sys.platform == "linux":
            self._thread = ThreadPoolExecutor(1, "compute", _lower_priority, (_NEEDED_NICENESS,))
            self._spare_thread = ThreadPoolExecutor(1, "spare", _lower_priority, (_SPARE_NICENESS,))

    def add(
        self, total: Accumulator, u_runs: list[Array], v_runs: list[Array], *, spare: bool
    ) -> asyncio.Future[None] | None:
        """Start adding a panel, and return what to wait for, if anything."""
        depth = sum(run.shape[1] for run in v_runs)
        if 2 * total.result.size * depth <= _LIGHT_FLOPS:
            total.add(u_runs, v_runs)
            return None
        loop = asyncio.get_running_loop()
        if spare and self._spare_thread is not self._thread:
            return loop.run_in_executor(self._spare_thread, total.add, u_runs, v_runs)
        return loop.run_in_executor(self._thread, self._timed_add, total, u_runs, v_runs, depth)

    def _timed_add(self, total: Accumulator, u_runs: list[Array], v_runs: list[Array], depth: int) -> None:
        started = time.monotonic()
        total.add(u_runs, v_runs)
        rows, columns = total.result.shape
        work = int(depth * _WORK_FACTOR[total.result.dtype.char])
        self.speed.record(rows, work, columns, time.monotonic() - started)


def _lower_priority(niceness: int) -> None:
    thread = threading.get_native_id()
    with contextlib.suppress(OSError):  # a sandbox may forbid it, and it is only an economy
        os.setpriority(os.PRIO_PROCESS, thread, os.getpriority(os.PRIO_PROCESS, thread) + niceness)
