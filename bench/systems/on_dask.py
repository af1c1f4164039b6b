"""Dask's distributed scheduler, with a process for each worker."""

import logging
import os
import time
from abc import abstractmethod
from concurrent.futures import CancelledError
from importlib import import_module
from typing import Any

import dask
import dask.array as da
import numpy as np
import psutil
from distributed import Client, LocalCluster

import rkrp
from bench.cases import Matrix
from bench.settings import WORKERS
from bench.systems import blocks
from bench.systems.system import System


def _alive(pid: int | None) -> bool:
    try:
        return pid is not None and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class _Dask(System):
    _workers_need = "dask.array"

    def __init__(self) -> None:
        dask.config.set({"distributed.worker.profile.enabled": False})  # it samples 100 times a second
        self._cluster = LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            memory_limit=0,  # or a worker might pause or spill to disk with the machine's memory half free
            silence_logs=logging.ERROR,
        )
        self._client = Client(self._cluster)
        self._client.wait_for_workers(WORKERS)

    def multiply(self, a: Matrix, b: Matrix) -> Matrix:
        try:
            return self._attempt(a, b)
        except (CancelledError, OSError):
            # Dask cannot rebuild scattered data that died with its worker, so its user starts again.
            return self._attempt(a, b)

    @abstractmethod
    def _attempt(self, a: Matrix, b: Matrix) -> Matrix: ...

    def stored(self, a: Matrix) -> object:
        """One block of rows on each worker, which makes the fewest tasks."""
        from scipy.sparse.linalg import LinearOperator

        parts = np.array_split(a, len(self._client.nthreads()))
        pairs = zip(self._scatter(parts), parts, strict=True)
        kept = da.concatenate(
            [da.from_delayed(future, part.shape, a.dtype) for future, part in pairs]
        ).persist()
        return LinearOperator(
            a.shape, lambda x: (kept @ x).compute(), lambda y: (y @ kept).compute(), dtype=float
        )

    def worker_pids(self) -> list[int]:
        return list(self._client.run(os.getpid).values())

    def heal(self) -> None:
        nannies = self._cluster.workers.values()
        while not all(_alive(nanny.pid) for nanny in nannies):
            time.sleep(0.1)
        self._client.wait_for_workers(WORKERS)
        # This takes seconds, and a warm-up job may miss a worker.
        self._client.run(lambda module: bool(import_module(module)), self._workers_need)

    def _scatter(self, arrays: list[Matrix]) -> list[Any]:
        # Hashing would cost a pass over the data, and let one round reuse the results of the last.
        futures: list[Any] = self._client.scatter(arrays, direct=True, hash=False)
        return futures


class DaskFutures(_Dask):
    _workers_need = "numpy"

    def _attempt(self, a: Matrix, b: Matrix) -> Matrix:
        client = self._client
        if blocks.is_gram(a, b):
            return np.sum(client.gather(client.map(blocks.gram, self._scatter(self.split.slices(b)))), axis=0)
        scattered = self._scatter(self.split.row_blocks(a) + self.split.column_blocks(b))
        rows, columns = scattered[: self.split.rows], scattered[self.split.rows :]
        products = [client.submit(np.matmul, row, column) for row in rows for column in columns]
        return self.split.joined(client.gather(products, direct=True))


class DaskArray(_Dask):
    """Its chunks are scattered first, as Dask advises for data that is too large to put in a graph."""

    def _attempt(self, a: Matrix, b: Matrix) -> Matrix:
        if blocks.is_gram(a, b):
            x = da.concatenate(self._chunks(self.split.slices(b)))
            return np.asarray((x.T @ x).compute())
        chunks = self._chunks(self.split.row_blocks(a) + self.split.column_blocks(b))
        left = da.concatenate(chunks[: self.split.rows])
        right = da.concatenate(chunks[self.split.rows :], axis=1)
        return np.asarray((left @ right).compute())

    def _chunks(self, arrays: list[Matrix]) -> list[Any]:
        pairs = zip(self._scatter(arrays), arrays, strict=True)
        return [da.from_delayed(future, array.shape, array.dtype) for future, array in pairs]


class DaskFromArray(_Dask):
    """What most programs do: the data travels inside the graph, through the scheduler."""

    def _attempt(self, a: Matrix, b: Matrix) -> Matrix:
        if blocks.is_gram(a, b):
            x = da.from_array(b, chunks=(-(-len(b) // self.split.tasks), -1), name=False)
            return np.asarray((x.T @ x).compute())
        left = da.from_array(a, chunks=(-(-len(a) // self.split.rows), -1), name=False)
        right = da.from_array(b, chunks=(-1, -(-b.shape[1] // self.split.columns)), name=False)
        return np.asarray((left @ right).compute())


class RkrpOnDask(_Dask):
    _workers_need = "rkrp_worker.accumulator"

    def _attempt(self, a: Matrix, b: Matrix) -> Matrix:
        product: Matrix
        product, self._report = rkrp.dask.multiply(self._client, a, b)
        return product

    def details(self) -> dict[str, object]:
        return {"plan": str(self._report.plan)}
