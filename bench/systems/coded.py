"""rkrp, with every setting at its default."""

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
