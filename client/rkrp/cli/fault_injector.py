"""Random faults in a local cluster, one after another, each undone before the next."""

import contextlib
import random
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from rkrp._processes import Process
from rkrp.cluster import LocalCluster

_FAULT_SECONDS = (5.0, 9.0)
"""The shortest and the longest fault. The values are a judgement of what a viewer has time to notice."""
_CALM_SECONDS = 2.0
_STOPPED_SECONDS, _AWAKE_SECONDS = 0.2, 0.02
"""A slow worker is stopped and woken in turn for these times, so it still answers its heartbeats in time."""


class FaultInjector:
    """A background thread that freezes, slows and kills a cluster's workers, one at a time.

    Args:
        tell: Called with a description of each fault as it begins.

    Attributes:
        _over: Set when `running` ends. That cuts the current fault short, but a killed worker stays dead.
    """

    def __init__(self, cluster: LocalCluster, tell: Callable[[str], None]) -> None:
        self._workers, self._tell = cluster.workers, tell
        self._over = threading.Event()

    @contextlib.contextmanager
    def running(self) -> Iterator[Future[None]]:
        """Inject faults during the `with` block. The future that is yielded ends early only with an error."""
        with ThreadPoolExecutor(1, "fault-injector") as thread:
            try:
                yield thread.submit(self._run)
            finally:
                self._over.set()

    def _run(self) -> None:
        faults = [("frozen", self._freeze), ("slowed", self._slow), ("killed", self._kill)]
        while True:
            for name, harm in random.sample(faults, len(faults)):
                if self._over.wait(_CALM_SECONDS):
                    return
                worker, seconds = random.choice(self._workers), random.uniform(*_FAULT_SECONDS)
                self._tell(f"{worker.name} is {name} for {seconds:.0f} s")
                harm(worker, seconds)

    def _freeze(self, worker: Process, seconds: float) -> None:
        worker.freeze()
        self._over.wait(seconds)
        worker.thaw()

    def _slow(self, worker: Process, seconds: float) -> None:
        end = time.monotonic() + seconds
        while time.monotonic() < end and not self._over.wait(_AWAKE_SECONDS):
            self._freeze(worker, _STOPPED_SECONDS)

    def _kill(self, worker: Process, seconds: float) -> None:
        worker.kill()
        if not self._over.wait(seconds):
            worker.restart()
