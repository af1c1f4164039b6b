"""One task, from its header to its result, by whichever data path it came.

The header is checked, and the memory that the task needs is worked out from it. The task then waits for
admission. Each factor is either sent with the task (`Panels`) or named by it (`Sum`). A dense product is
handed to the `Computer` a panel at a time, while the next panel arrives. A sparse one waits for both factors
to be whole.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rkrp_proto.refusal import Refusal
from rkrp_proto.v1 import worker_pb2 as pb
from rkrp_proto.v1.sharing_pb2 import Place
from rkrp_runtime.admission import Admission
from rkrp_runtime.logs import log
from rkrp_worker import accumulator
from rkrp_worker.accumulator import Accumulator
from rkrp_worker.allotment import Usage
from rkrp_worker.blas import RUN_DEPTH, Array
from rkrp_worker.blocks import Blocks
from rkrp_worker.computer import Computer, WorkItem
from rkrp_worker.limits import Limits
from rkrp_worker.panels import Panels, Supply
from rkrp_worker.sparse_products import BAND_BYTES, SparseAccumulator
from rkrp_worker.sums import Regions, Sum, matrix_at

Factor = Panels | Sum


class Tasks:
    """Computes tasks, within the worker's limits.

    Attributes:
        draining: Whether the worker is stopping, and so refuses new tasks and blocks.
        admission: The queue in which tasks and uploads of blocks wait for a place and for memory.
        _most_bytes: The memory budget that the worker started with, which no allotment exceeds.
        _usage: The part of the host that the worker uses now.
    """

    def __init__(self, worker_id: str, limits: Limits, usage: Usage) -> None:
        self.draining = False
        self.admission = Admission(limits.max_tasks, usage.memory_bytes, limits.max_queue)
        self.blocks = Blocks(usage.memory_bytes, self.admission)
        self.computer = Computer(usage.threads, shared_cores=usage.shared_cores)
        self._worker_id, self._most_bytes, self._usage = worker_id, usage.memory_bytes, usage

    @property
    def room_bytes(self) -> int:
        """The most memory that a master should plan for one task to need."""
        return self.blocks.room_bytes

    def use(self, usage: Usage) -> None:
        """Adopt a new memory budget, thread count and priority. Running tasks go on, and shares stay."""
        if usage != self._usage:
            self._usage = usage
            self.blocks.resize(usage.memory_bytes)
            self.computer.use(usage.threads, shared_cores=usage.shared_cores)
            log("host shared", **usage._asdict())

    def check_accepting(self, worker_id: str) -> None:
        """Raise `Refusal` if the worker is stopping, or if `worker_id` is set and is another worker's."""
        if self.draining:
            raise Refusal("UNAVAILABLE", "the worker is stopping")
        if worker_id and worker_id != self._worker_id:
            raise Refusal("UNAVAILABLE", "another worker has taken over this address")

    @contextlib.asynccontextmanager
    async def computed(
        self, task: pb.Task, supply: Supply, regions: Regions, slot: Place | None = None
    ) -> AsyncIterator[Array]:
        """Compute a task and yield its result, which counts against the memory budget until the context ends.

        Send the result inside the context. With a `slot`, the result is written to that place in shared
        memory. Raises `Refusal` if the task is invalid or cannot be taken.
        """
        with self._logged(task):
            self.check_accepting(task.worker_id)
            u, v = self._factors(task, regions)
            factors = [u] if v is u else [u, v]
            layers, sparse = max(task.layers, 1), any(f.nonzeros is not None for f in factors)
            if u.rows % layers or v.rows % layers or (sparse and layers > 1):
                raise Refusal("INVALID_ARGUMENT", f"the factors do not make {layers} dense layers")
            shape, dtype = (u.rows, v.rows // layers), np.result_type(u.dtype, v.dtype)
            need = sum(f.need_bytes for f in factors) + (
                _sparse_need(factors, shape, task.inner, dtype)
                if sparse
                else _dense_need(factors, shape, task, dtype)
            )
            # A task that was planned before the budget shrank is not refused. It waits to run alone.
            if need > (room := self._most_bytes - self.blocks.share_bytes):
                raise Refusal(
                    "RESOURCE_EXHAUSTED",
                    f"the task needs {need:,} bytes and the worker has {room:,} (--memory); use more blocks",
                )
            supply.expect(sum(f.total_bytes for f in factors if isinstance(f, Panels)), task.data)
            async with self.admission.turn(need):
                with self.blocks.using([b for f in factors if isinstance(f, Sum) for b in f.blocks]):
                    result = _slot(slot, shape, dtype, regions) if slot else np.empty(shape, dtype)
                    if sparse:
                        await self._accumulate_sparse(supply, SparseAccumulator(result), factors, task)
                    else:
                        total = Accumulator(result, task.inner, symmetric=v is u, layers=layers)
                        await self._accumulate(supply, total, factors, task)
                    yield result

    @contextlib.contextmanager
    def _logged(self, task: pb.Task) -> Iterator[None]:
        """Set the job's priority by whether the task is speculative (`spare`), and log how the task ends."""
        started, outcome = time.monotonic(), "cancelled"
        self.computer.set_speculative(task.job_id, speculative=task.spare)
        try:
            yield
            outcome = "done"
        except Refusal as refusal:
            outcome = "cancelled" if refusal.status == "CANCELLED" else str(refusal)
            raise
        finally:
            if task.spare:
                self.computer.set_speculative(task.job_id, speculative=False)
            log("task ended", job=task.job_id[:64], outcome=outcome, seconds=time.monotonic() - started)

    def _factors(self, task: pb.Task, regions: Regions) -> tuple[Factor, Factor]:
        """Return a task's U and V, which are the same object if the product is U Uᵀ."""

        def parse(factor: pb.Factor) -> Factor:
            shape = Panels.parse(factor, task.inner, task.inner if factor.terms else task.panel_depth)
            return Sum(shape, factor.terms, self.blocks, regions) if factor.terms else shape

        if task.share_id:
            kept = self.blocks.find(task.share_id).panels
            term = pb.Term(block_id=task.share_id, rows=kept.rows)
            return Sum(replace(kept, inner=task.inner), [term], self.blocks, regions), parse(task.v)
        u = parse(task.u)
        return u, parse(task.v) if task.HasField("v") else u

    async def _accumulate(
        self, supply: Supply, total: Accumulator, factors: list[Factor], task: pb.Task
    ) -> None:
        """Compute a dense product, multiplying each panel while the next arrives.

        A factor that is sent alternates between two buffers. A named block that is still arriving is waited
        for, one panel at a time.
        """
        sent = [factor for factor in factors if isinstance(factor, Panels)]
        arriving = [b for f in factors if isinstance(f, Sum) for b in f.blocks if not b.whole]
        paces = sent or [block.panels for block in arriving]
        starts = range(0, task.inner, min((panels.depth for panels in paces), default=task.inner))
        buffers = [[np.empty(factor.panel_bytes, np.uint8) for factor in sent] for _ in starts[:2]]
        item = None
        try:
            for turn, start in enumerate(starts):
                pairs = zip(sent, buffers[turn % 2], strict=True)
                arrived = iter([await factor.read(supply, start, buffer) for factor, buffer in pairs])
                depth = min(starts.step, task.inner - start)
                for block in arriving:
                    await block.holds(block.panels.bytes_before(start + depth))
                numbers = range(start // RUN_DEPTH, -(-(start + depth) // RUN_DEPTH))
                sides = [f.runs(numbers) if isinstance(f, Sum) else next(arrived) for f in factors]
                if item:
                    await self.computer.finish(item)
                runs = ((each[0], each[-1]) for each in zip(*sides, strict=True))
                self.computer.start(item := WorkItem(total, runs, depth, task.client, task.job_id))
            await supply.finish()
            assert item
            await self.computer.finish(item)
        except BaseException:
            if item:
                await asyncio.shield(self.computer.stop(item))
            raise

    async def _accumulate_sparse(
        self, supply: Supply, total: SparseAccumulator, factors: list[Factor], task: pb.Task
    ) -> None:
        """Compute a product with a sparse factor, once both factors are whole."""
        makers: list[Callable[[], object]] = []
        for factor in factors:
            if isinstance(factor, Panels):
                await supply.fill(data := np.empty(factor.total_bytes, np.uint8))
                makers.append(partial(factor.whole, data))
            else:
                makers.append(factor.whole)
                for block in factor.blocks:
                    await block.holds(block.panels.total_bytes)
        await supply.finish()

        def bands() -> Iterator[tuple[Array, Array]]:
            whole = [make() for make in makers]
            yield from total.bands(whole[0], whole[-1])

        rows = next(factor.rows for factor in factors if factor.nonzeros is not None)
        self.computer.start(item := WorkItem(total, bands(), rows, task.client, task.job_id))
        try:
            await self.computer.finish(item)
        except BaseException:
            await asyncio.shield(self.computer.stop(item))
            raise


def _dense_need(factors: list[Factor], shape: tuple[int, int], task: pb.Task, dtype: np.dtype[Any]) -> int:
    """Return the memory for a dense product's accumulator, and for a run converted to the result's dtype."""
    widened = sum(f.rows for f in factors if f.dtype != dtype) * min(RUN_DEPTH, task.inner) * dtype.itemsize
    return accumulator.need_bytes(shape, task.inner, dtype, task.layers) + widened


def _sparse_need(factors: list[Factor], shape: tuple[int, int], inner: int, dtype: np.dtype[Any]) -> int:
    """Return the memory for a sparse product's result, one band, and the copies made of its factors."""
    result = shape[0] * shape[1] * dtype.itemsize
    copies = sum(f.total_bytes if isinstance(f, Panels) else f.copy_bytes for f in factors)
    widened = sum(f.rows for f in factors if f.dtype != dtype and f.nonzeros is None) * inner * dtype.itemsize
    turned = 8 * inner if all(f.nonzeros is not None for f in factors) else 0
    return result + min(result, BAND_BYTES) + copies + widened + turned


def _slot(place: Place, shape: tuple[int, int], dtype: np.dtype[np.generic], regions: Regions) -> Array:
    """Return a slot in shared memory as a row-major array. Raises `Refusal` if it is invalid or read-only."""
    result = matrix_at(place, shape, (shape[1] * dtype.itemsize, dtype.itemsize), dtype, regions)
    if not result.flags.writeable:
        raise Refusal("INVALID_ARGUMENT", "the slot is in a region that is read-only")
    return result
