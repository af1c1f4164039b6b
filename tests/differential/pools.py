"""The clusters that cases run on. Each is started when a case first needs it, and healed after every case."""

import contextlib
import os
import signal
import tempfile
import threading
from dataclasses import dataclass
from unittest import mock

import distributed
import psutil

import rkrp
import rkrp.dask
from rkrp_worker import accumulator
from tests.rig.census import heap_bytes
from tests.rig.clusters import FaultyCluster, wait_until

WORKERS = 3
SMALL_MASTER_BYTES = 32 << 20
SMALL_WORKER_BYTES = 32 << 20


class Pools:
    def __init__(self):
        self._started = {}

    @contextlib.contextmanager
    def for_case(self, case):
        """Lend the case's pool. If the case fails the pool is stopped, to spare the later cases."""
        key = (case.transport.replace("grpc to the master", "shared memory"), case.memory)
        if key not in self._started:
            self._started[key] = DaskPool() if case.transport == "dask" else Pool(*key)
        pool = self._started[key]
        try:
            with mock.patch.dict(os.environ, RKRP_SHARED_MEMORY=str(case.transport == "shared memory")):
                yield pool
            pool.heal()
        except BaseException:
            self._started.pop(key).close()
            raise

    def close(self):
        for pool in self._started.values():
            pool.close()


class Pool(FaultyCluster):
    def __init__(self, transport, memory):
        self._data = tempfile.TemporaryDirectory()
        master = ["--data", self._data.name]
        master += ["--shared-memory" if transport == "shared memory" else "--no-shared-memory"]
        worker = ["--memory", str(SMALL_WORKER_BYTES) if memory == "small" else "1GiB"]
        master += ["--memory", str(SMALL_MASTER_BYTES) if memory == "small" else "2GiB"]
        super().__init__(WORKERS, master_options=master, worker_options=worker)

    def client(self):
        client = rkrp.Client(self.address)
        client.wait_for_workers(WORKERS)
        return client

    @contextlib.contextmanager
    def heap_samples(self):
        """Give a list that fills with the sizes of the master's heap. Mapped files are not part of it."""
        samples, done = [], threading.Event()

        def sample():
            while not done.wait(0.005):
                with contextlib.suppress(psutil.Error):
                    samples.append(heap_bytes(self.master.pid))

        (sampler := threading.Thread(target=sample)).start()
        try:
            yield samples
        finally:
            done.set()
            sampler.join()

    def close(self):
        super().close()
        self._data.cleanup()


class DaskPool:
    """Dask's own workers, behind as much of `Pool`'s interface as a case on Dask uses."""

    def __init__(self):
        self._cluster = distributed.LocalCluster(
            n_workers=WORKERS, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=60
        )
        self._client = distributed.Client(self._cluster, set_as_default=False)
        self.workers = [DaskWorker(nanny) for nanny in self._cluster.workers.values()]

    def client(self):
        return contextlib.nullcontext(self)

    def multiply(self, a, b, progress, **options):
        return rkrp.dask.multiply(self._client, a, b, **options)

    def heap_samples(self):
        return contextlib.nullcontext([])

    def named(self, name):
        return next(worker for worker in self.workers if worker.name == name)

    def misbehave(self, workers, **faults):
        self._client.run(_damage_results, workers=[w.nanny.worker_address for w in workers], **faults)

    def heal(self):
        for worker in self.workers:
            worker.thaw()
        wait_until(lambda: all(worker.is_back(self._cluster.scheduler) for worker in self.workers))
        self.misbehave(self.workers)

    def close(self):
        for worker in self.workers:
            worker.thaw()
        self._client.close()
        self._cluster.close()


@dataclass
class DaskWorker:
    nanny: distributed.Nanny
    frozen_pid: int | None = None
    dead_address: str | None = None

    @property
    def name(self):
        return str(self.nanny.name)

    def freeze(self):
        self.frozen_pid = self.nanny.pid
        os.kill(self.frozen_pid, signal.SIGSTOP)

    def thaw(self):
        if self.frozen_pid:
            os.kill(self.frozen_pid, signal.SIGCONT)
            self.frozen_pid = None

    def kill(self):
        """Its nanny starts another, at a new address."""
        self.dead_address = self.nanny.worker_address
        os.kill(self.nanny.pid, signal.SIGKILL)

    def is_back(self, scheduler):
        address = self.nanny.worker_address
        return address != self.dead_address and address in scheduler.workers


def _damage_results(add=0, scale=1, honest=accumulator.multiply):
    """Run on a Dask worker. It does what tests/rig/faults does to ours, and with no arguments undoes it."""

    def multiply(*factors, **options):
        result = honest(*factors, **options)
        result[len(result) // 2, -1] = result[len(result) // 2, -1] * scale + add
        return result

    accumulator.multiply = honest if (add, scale) == (0, 1) else multiply
