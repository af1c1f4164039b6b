"""One stored matrix: the master's copy, and a set of shares for each orientation in which it is used.

Shares serve only the left factor of a product, so the transpose has a set of its own. A set is made when it
is first needed, and made again for a higher precision or a pool that has doubled. The master's copy serves
wherever there are no shares.
"""

import asyncio
import contextlib
import logging
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from rkrp_codes.code import Code
from rkrp_codes.errors import LimitError
from rkrp_codes.hypersparse import is_hypersparse
from rkrp_codes.operands import DType, Factor, working_precision
from rkrp_codes.partition import is_sparse
from rkrp_master.engine import fixed_codes
from rkrp_master.engine.plan import Plan, Problem
from rkrp_master.pool.membership import Pool
from rkrp_master.race.pace import GRACE_SECONDS
from rkrp_master.store.share_sets import ShareSet, TableBudget
from rkrp_proto import dtypes, sparse
from rkrp_proto.v1.master_pb2 import StoredMatrix
from rkrp_runtime.code_messages import code_to_proto
from rkrp_runtime.logs import log

_LEAST_CHARGE_BYTES = 1 << 20
"""The least that a matrix counts against the budget, which bounds the number of tiny ones. A judgement."""
_STORING_GRACE_SECONDS = 5.0
"""The extra time that `settle` gives slow workers to receive their shares. The value is a judgement."""
_RETRY_SECONDS = 60.0
"""The wait before making shares again, after there was no room for a set. The value is a judgement."""


@dataclass(frozen=True)
class Entry:
    """A matrix's entries, with what it is stored under.

    Attributes:
        name: Empty if the matrix has none.
        code: The code that was asked for, in which m and parity may be left open.
        values: A NumPy array, or a SciPy sparse one.
    """

    id: str
    name: str
    code: Code
    values: Any


class Orientation:
    """A stored matrix, or its transpose, as the left factor of products, with its shares.

    Attributes:
        factor: The master's copy.
        code: The code that was asked for.
        shares: The current set. None until one is needed, and while there is no room for it.
        _hold: Keeps `shares` in use until they are replaced or closed.
        _placing: The asyncio task that is making a new set, if one is.
        _ready: Set when callers of `prepare` should stop waiting for that task.
        _next_try: The monotonic time before which no set is made. Infinite if none ever will be.
    """

    def __init__(self, entry: Entry, values: Any, pool: Pool, tables: TableBudget) -> None:
        self.factor, self.code = Factor(values), entry.code
        self.shares: ShareSet | None = None
        self._id, self._pool, self._tables = entry.id, pool, tables
        self._hold = contextlib.ExitStack()
        self._placing: asyncio.Task[None] | None = None
        self._ready = asyncio.Event()
        self._next_try = 0.0 if self.suits_shares else math.inf

    @property
    def suits_shares(self) -> bool:
        """Whether the matrix may have shares.

        A hypersparse one may not, since its checks would take far more memory than its entries do.
        """
        values = self.factor.values
        return not (self.factor.sparse and is_hypersparse(max(values.shape), values.nnz, min(values.shape)))

    @property
    def precision(self) -> DType:
        """The precision of the shares, or the matrix's own working precision if it has none."""
        return self.shares.precision if self.shares else working_precision(self.factor.values.dtype)

    @property
    def plan(self) -> Plan:
        """The plan of the current shares, or of those that would be made now if there are none."""
        return self.shares.plan if self.shares else self._fresh_plan()

    @property
    def holder_names(self) -> list[str]:
        """The names of the workers with a share."""
        return self.shares.keeper.holder_names() if self.shares else []

    async def prepare(self, precision: DType) -> None:
        """Have shares of at least this precision placed, which goes on even if the caller leaves.

        It waits for no straggler. Until there are shares, the master's copy has to serve.
        """
        if self._wants(precision):
            if not self._placing:
                self._ready.clear()
                self._placing = asyncio.create_task(self._place(precision))
            await self._ready.wait()

    async def settle(self) -> None:
        """Prepare shares in this matrix's own precision, and wait longer for slow workers than jobs do."""
        await self.prepare(self.precision)
        if self._placing:
            await asyncio.wait([self._placing])
        if self.shares:
            with contextlib.suppress(LimitError):
                await self.shares.keeper.placed(_STORING_GRACE_SECONDS)

    def close(self) -> None:
        """Drop the shares, and make no more."""
        self._next_try = math.inf
        if self._placing:
            self._placing.cancel()
        self._placing = None
        self._ready.set()
        self._adopt(None)

    async def _place(self, precision: DType) -> None:
        """Make a new set of shares, and adopt it once it is placed.

        If fewer than m shares found a holder and the pool now calls for another plan, start again.
        """
        try:
            while self._wants(precision):
                fresh = await ShareSet.make(
                    self._id, self.factor, self._fresh_plan(), precision, self._pool, self._tables
                )
                # The old shares serve until the new are in place, and go when their last job has ended.
                with fresh.in_use():
                    await fresh.keeper.placed(GRACE_SECONDS)
                    if len(fresh.keeper.holders()) < fresh.plan.m:
                        self._ready.set()
                        await fresh.keeper.placed()
                    if len(fresh.keeper.holders()) >= fresh.plan.m or self._fresh_plan() == fresh.plan:
                        self._adopt(fresh)
        except LimitError as error:
            log("shares not placed", level=logging.WARNING, stored=self._id, cause=error)
            self._next_try = time.monotonic() + _RETRY_SECONDS
        finally:
            self._placing = None
            self._ready.set()

    def _wants(self, precision: DType) -> bool:
        return time.monotonic() >= self._next_try and not self._has(precision)

    def _has(self, precision: DType) -> bool:
        """Return whether the current shares are precise enough, and still suit the size of the pool.

        Shares that were planned for half of the pool or less, as just after a restart, are made again.
        """
        if not self.shares or self.shares.precision.itemsize < precision.itemsize:
            return False
        planned = self.shares.plan.tasks
        return len(self._pool.roster.workers) < 2 * planned or self._fresh_plan().tasks < 2 * planned

    def _fresh_plan(self) -> Plan:
        """Plan shares for the workers that are available now.

        If the code asks for more workers than that, the other shares are placed when more workers come.
        """
        values, asked = self.factor.values, (self.code.m or 1) + (self.code.parity or 0)
        return plan_shares(
            values.shape,
            values.dtype,
            self.code,
            max(len(self._pool.roster.available()), asked),
            self.factor.density,
        )

    def _adopt(self, shares: ShareSet | None) -> None:
        """Make a set the current one. The old set is freed when its last job has ended."""
        self._hold.close()
        self.shares = shares
        if shares:
            self._hold.enter_context(shares.in_use())


class Stored:
    """One stored matrix that is open for jobs.

    Attributes:
        values: The master's copy of the entries.
        orientations: The matrix as it was stored, and then its transpose.
        released: Set once the matrix is no longer wanted.
        memory_bytes: What its entries take of the master's memory.
        charge_bytes: What it counts against the budget for stored matrices.
        _durable: Whether it is in the data folder, and so outlives the master.
    """

    def __init__(
        self, entry: Entry, pool: Pool, tables: TableBudget, *, memory_bytes: int = 0, durable: bool = False
    ) -> None:
        self.id, self.name, self.values = entry.id, entry.name, entry.values
        self.orientations = [
            Orientation(entry, values, pool, tables) for values in (entry.values, entry.values.T)
        ]
        self.released = asyncio.Event()
        self._nonzeros = self.values.nnz if is_sparse(self.values) else None
        self.memory_bytes, self._durable = memory_bytes, durable
        self.charge_bytes = charge_bytes(self.values.shape, self._nonzeros, self.values.dtype)

    def describe(self) -> StoredMatrix:
        """Describe the matrix and its holders, for a client or for the status."""
        return StoredMatrix(
            id=self.id,
            rows=self.values.shape[0],
            cols=self.values.shape[1],
            dtype=dtypes.to_proto(self.values.dtype),
            code=code_to_proto(self.orientations[0].plan.code),
            holders=self.orientations[0].holder_names,
            size_bytes=self.charge_bytes,
            name=self.name,
            nonzeros=self._nonzeros,
            durable=self._durable,
            transposed_holders=self.orientations[1].holder_names,
            share_bytes=sum(
                len(orientation.holder_names) * orientation.shares.share_bytes
                for orientation in self.orientations
                if orientation.shares
            ),
        )

    def close(self) -> None:
        """Drop the shares. A job that is running may still use the master's copy."""
        self.released.set()
        for orientation in self.orientations:
            orientation.close()


def plan_shares(
    shape: tuple[int, ...], dtype: DType, code: Code, workers: int, density: float | None
) -> Plan:
    """Plan a matrix's shares, or raise `InvalidArgumentError` if the code does not suit so many workers."""
    problem = Problem(
        shape[0], shape[1], 1, single=working_precision(dtype).itemsize == 4, densities=(density, None)
    )
    return fixed_codes.for_shares(problem, code, workers)


def held_bytes(shape: tuple[int, ...], nonzeros: int | None, dtype: DType) -> int:
    """Return the size of a matrix, which is dense if `nonzeros` is None and otherwise compressed by rows."""
    return (
        shape[0] * shape[1] * dtype.itemsize
        if nonzeros is None
        else sparse.size_bytes(shape[0], nonzeros, dtype)
    )


def charge_bytes(shape: tuple[int, ...], nonzeros: int | None, dtype: DType) -> int:
    """Return what a matrix counts against the budget: its size in double precision, as its shares may be."""
    return max(held_bytes(shape, nonzeros, np.result_type(dtype, np.float64)), _LEAST_CHARGE_BYTES)
