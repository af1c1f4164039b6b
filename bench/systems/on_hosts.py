"""rkrp and Dask with each worker on a host of its own. The client is on the master's, or the scheduler's."""

import os
import sys

import dask
from distributed import Client, LocalCluster

import rkrp
from bench.cases import Matrix
from bench.network import Network
from bench.settings import HOST_MBITS
from bench.systems.coded import Rkrp
from bench.systems.on_dask import DaskFutures
from bench.systems.system import System


class _OnHosts(System):
    def __init__(self) -> None:
        self._workers = int(os.environ["BENCH_HOSTS"])
        self._network = Network(self._workers + 1, HOST_MBITS, here=True)
        self._pids: list[int] = []

    def multiply(self, a: Matrix, b: Matrix) -> Matrix:
        before = self._network.sent_bytes(0)
        product = super().multiply(a, b)  # type: ignore[safe-super]
        self._sent_bytes = self._network.sent_bytes(0) - before
        return product

    def worker_pids(self) -> list[int]:
        return self._pids

    def heal(self) -> None:
        self._client.wait_for_workers(self._workers)

    def details(self) -> dict[str, object]:
        return super().details() | {"sent_bytes": self._sent_bytes}


class RkrpOnHosts(_OnHosts, Rkrp):
    def __init__(self) -> None:
        super().__init__()
        self._master_pid, *self._pids = (process.pid for process in self._network.start_pool())
        self._client = rkrp.Client(self._network.master_address)
        self.heal()


class DaskOnHosts(_OnHosts, DaskFutures):
    def __init__(self) -> None:
        super().__init__()
        network = self._network
        dask.config.set({"distributed.worker.profile.enabled": False})
        self._cluster = LocalCluster(n_workers=0, host=network.address(0), dashboard_address=None)
        self._client = Client(self._cluster)
        command = [sys.executable, "-m", "distributed.cli.dask_worker", self._cluster.scheduler_address]
        command += ["--no-nanny", "--no-dashboard", "--nthreads", "1", "--memory-limit", "0", "--host"]
        quiet = {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False"}
        self._pids = [
            network.start(host, [*command, network.address(host)], **quiet).pid
            for host in range(1, self._workers + 1)
        ]
        self.heal()
