"""Ray on one node, where its workers read their operands from shared memory."""

import contextlib
import logging
import socket
import time
from importlib import import_module

import numpy as np
import psutil
import ray

import rkrp
from bench.cases import Matrix
from bench.settings import WORKERS
from bench.systems import blocks
from bench.systems.system import System


@ray.remote
def _product(a: Matrix, b: Matrix, column: int, columns: int) -> Matrix:
    return a @ np.array_split(b, columns, axis=1)[column]


@ray.remote
def _occupy(module: str) -> None:
    import_module(module)
    time.sleep(1.0)


_gram = ray.remote(blocks.gram)


class Ray(System):
    _workers_need = "numpy"

    def __init__(self) -> None:
        if [name for _, name in socket.if_nameindex()] != ["lo"]:
            raise RuntimeError(
                "Ray probes for cloud services, so it runs only where loopback is all there is"
            )
        ray.init(
            address="local",
            num_cpus=WORKERS,
            include_dashboard=False,
            log_to_driver=False,
            logging_level=logging.ERROR,
            _node_ip_address="127.0.0.1",
        )
        self.heal()

    def multiply(self, a: Matrix, b: Matrix) -> Matrix:
        if blocks.is_gram(a, b):
            return np.sum(ray.get([_gram.remote(ray.put(part)) for part in self.split.slices(b)]), axis=0)
        # B goes whole, which saves a copy: a task reads its columns where they lie.
        rows, whole, count = map(ray.put, self.split.row_blocks(a)), ray.put(b), self.split.columns
        products = [_product.remote(row, whole, column, count) for row in rows for column in range(count)]
        return self.split.joined(ray.get(products))

    def worker_pids(self) -> list[int]:
        pids = []
        for child in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.Error):
                if "".join(child.cmdline()).startswith("ray::IDLE"):
                    pids.append(child.pid)
        return pids

    def heal(self) -> None:
        # Ray starts a worker only when tasks wait for one.
        while len(self.worker_pids()) < WORKERS:
            ray.get([_occupy.remote(self._workers_need) for _ in range(WORKERS)])


class RkrpOnRay(Ray):
    _workers_need = "rkrp_worker.accumulator"

    def multiply(self, a: Matrix, b: Matrix) -> Matrix:
        product: Matrix
        product, self._report = rkrp.ray.multiply(a, b)
        return product

    def details(self) -> dict[str, object]:
        return {"plan": str(self._report.plan)}
