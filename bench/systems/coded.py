"""rkrp, with every setting at its default."""

import os

import rkrp
from bench.cases import Matrix
from bench.settings import WORKERS
from bench.systems.system import System


class Rkrp(System):
    scheme: str | None = None

    def __init__(self) -> None:
        self._cluster = rkrp.LocalCluster(workers=WORKERS)
        self._master_pid = self._cluster.master.pid
        self._client = rkrp.Client(self._cluster.address)
        self._client.wait_for_workers(WORKERS)

    def multiply(self, a: Matrix, b: Matrix) -> Matrix:
        product: Matrix
        code = rkrp.Code(self.scheme) if self.scheme else None
        product, self._report = self._client.multiply(a, b, code=code)
        return product

    def stored(self, a: Matrix) -> object:
        return self._client.store(a)

    def worker_pids(self) -> list[int]:
        return [worker.pid for worker in self._cluster.workers]

    def heal(self) -> None:
        for worker in self._cluster.workers:
            if not worker.running:
                worker.restart()
        self._client.wait_for_workers(WORKERS)

    def details(self) -> dict[str, object]:
        plan = self._report.plan
        assert plan
        return {
            "plan": str(plan),
            "check_seconds": self._report.check_seconds,
            "master_pid": self._master_pid,
        }


class Replicated(Rkrp):
    scheme = "replicated"


class Connected(Rkrp):
    """A client of a master that is running already, by default the one that RKRP_MASTER names."""

    def __init__(self, address: str | None = None) -> None:
        self._client = rkrp.Client(address or os.environ["RKRP_MASTER"])

    def heal(self) -> None:
        self._client.wait_for_workers(WORKERS)

    def details(self) -> dict[str, object]:
        return {"plan": str(self._report.plan)}


class ByHand(Connected):
    """`rkrp worker` and `rkrp master`, told nothing but their addresses."""

    def __init__(self) -> None:
        from rkrp._processes import Process  # here, since release 0.1.0 also runs this module

        bare = {name: value for name, value in os.environ.items() if not name.startswith("RKRP_")}
        self._workers = [Process("worker", ["worker"], bare, None) for _ in range(WORKERS)]
        for worker in self._workers:
            worker.wait_until_listening()
        listed = ",".join(worker.address for worker in self._workers)
        self._master = Process("master", ["master", "--workers", listed], bare, None)
        self._master.wait_until_listening()
        super().__init__(self._master.address)
