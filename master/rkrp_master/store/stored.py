"""Stored matrices: the master's copy, the shares on the workers, and the budget for them all."""

import asyncio
import contextlib
import secrets
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rkrp_codes import schemes
from rkrp_codes.assembly import Product
from rkrp_codes.encoding import Coded
from rkrp_codes.errors import LimitError, NotStoredError
from rkrp_codes.operands import DType, Factor, Operands, working_precision
from rkrp_codes.sketch import Sketch
from rkrp_master.engine import jobs
from rkrp_master.engine.buffers import Buffers
from rkrp_master.engine.plan import Plan
from rkrp_master.engine.spool import Spool
from rkrp_master.engine.transport import Transport
from rkrp_master.pool.membership import Pool
from rkrp_master.store.shares import ShareKeeper
from rkrp_proto import dtypes
from rkrp_proto.v1.master_pb2 import StoredMatrix
from rkrp_runtime.code_messages import code_to_proto

_LARGEST_IN_MEMORY_BYTES = 64 << 20
_IN_MEMORY_FRACTION = 8
_LEAST_CHARGE_BYTES = 1 << 20


@dataclass
class _Encoding:
    precision: DType
    sketch: Sketch
    keeper: ShareKeeper
    users: int = 0

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """The shares are dropped when their last user leaves."""
        self.users += 1
        try:
            yield
        finally:
            self.users -= 1
            if not self.users:
                self.keeper.close()


class Stored:
    """One stored matrix.

    Attributes:
        released: Set when a client asks for it to be dropped.
    """

    def __init__(self, stored_id: str, pool: Pool, factor: Factor, plan: Plan) -> None:
        self.id = stored_id
        self.factor = factor
        self.precision = working_precision(factor.values.dtype)
        self.released = asyncio.Event()
        self._pool = pool
        self.plan = plan
        self._encoding: _Encoding | None = None
        self._hold = contextlib.ExitStack()
        self._encoding_lock = asyncio.Lock()

    async def encode(self, precision: DType) -> None:
        """See that the shares are in place, in at least this precision."""
        async with self._encoding_lock:
            if self._encoding and precision.itemsize <= self._encoding.precision.itemsize:
                return
            sketch, shares = await asyncio.to_thread(self._prepare, precision)
            fresh = _Encoding(precision, sketch, ShareKeeper(self._pool, self.id, shares))
            # The old shares serve until the new are in place, and go when their last job has ended.
            with fresh.in_use():
                await fresh.keeper.placed(self.plan.m)
                if not self.released.is_set():
                    self._adopt(fresh)

    async def multiply(self, transport: Transport, job: jobs.Job, max_tasks: int) -> Product:
        """Multiply on the shares, or from the master's copy where they cannot serve."""
        if not (encoding := self._encoding) or not self.serves(job.operands):
            return await jobs.multiply(transport, job, self.plan.code, max_tasks)
        with encoding.in_use():
            return await jobs.multiply_stored(transport, job, self.plan, encoding.keeper, encoding.sketch)

    def serves(self, operands: Operands) -> bool:
        """Whether the shares are fit for this product."""
        return operands.limbs[0] == 1 and operands.precision == self.precision

    def describe(self) -> StoredMatrix:
        """For the client, and for the status."""
        values = self.factor.values
        return StoredMatrix(
            id=self.id,
            rows=values.shape[0],
            cols=values.shape[1],
            dtype=dtypes.to_proto(values.dtype),
            code=code_to_proto(self.plan.code),
            holders=self._encoding.keeper.holders() if self._encoding else [],
            size_bytes=charge_bytes(values.size, values.dtype),
        )

    def close(self) -> None:
        """Drop the shares."""
        self.released.set()
        self._adopt(None)

    def _adopt(self, encoding: _Encoding | None) -> None:
        self._hold.close()
        self._encoding = encoding
        if encoding:
            self.precision = encoding.precision
            self._hold.enter_context(encoding.in_use())

    def _prepare(self, precision: DType) -> tuple[Sketch, list[Coded]]:
        factor = self.factor
        # Learn now whatever a job would otherwise have to read A for.
        _ = factor.whole, factor.values.dtype.kind in "biu" and factor.bits
        scaled = factor.scaled(precision, slice(0, factor.values.shape[1]))
        p, _q = schemes.coefficients(self.plan.code)
        # BLAS multiplies a column-major panel by a vector at the speed of memory, and a row-major one not.
        shares = [Coded(scaled, weights, column_major=True) for weights in p]
        return Sketch(scaled, self.plan.m), shares


def charge_bytes(entries: int, dtype: DType) -> int:
    """What a matrix counts against the budget: its size in double precision, as its shares may be."""
    return max(entries * np.result_type(dtype, np.float64).itemsize, _LEAST_CHARGE_BYTES)


class Shelf:
    """The stored matrices. Their ids begin with this master's own, to tell a restart from a release."""

    def __init__(self, max_bytes: int, memory_bytes: int, spool: Spool) -> None:
        self.matrices: dict[str, Stored] = {}
        self.used_bytes = 0
        self._max_bytes, self._memory_bytes, self._spool = max_bytes, memory_bytes, spool
        self._master_id = secrets.token_hex(4)
        self._in_memory_bytes = 0

    @contextlib.contextmanager
    def reserve(self, entries: int, dtype: DType) -> Iterator[tuple[str, Buffers]]:
        """Hold room for a matrix, and give it an id and a place for the master's copy."""
        charge, limit = charge_bytes(entries, dtype), self._max_bytes
        if self.used_bytes + charge > limit:
            raise LimitError(
                f"the matrix counts as {charge:,} bytes, and {limit - self.used_bytes:,} of the {limit:,} "
                "for stored matrices are free (--max-stored-bytes); release another first"
            )
        size = entries * dtype.itemsize
        room = self._memory_bytes // _IN_MEMORY_FRACTION - self._in_memory_bytes
        in_memory = size if size <= min(room, _LARGEST_IN_MEMORY_BYTES) else 0
        stored_id = f"{self._master_id}-{secrets.token_hex(8)}"
        self.used_bytes += charge
        self._in_memory_bytes += in_memory
        try:
            yield stored_id, Buffers(in_memory, self._spool)
        finally:
            self.used_bytes -= charge
            self._in_memory_bytes -= in_memory
            if stored := self.matrices.pop(stored_id, None):
                stored.close()

    def find(self, stored_id: str) -> Stored:
        """Raises with the likely reason if there is no such matrix."""
        if (stored := self.matrices.get(stored_id)) and not stored.released.is_set():
            return stored
        if stored_id.startswith(f"{self._master_id}-"):
            raise NotStoredError(
                "the stored matrix was released, or expired when its client went away; store it again"
            )
        raise NotStoredError(
            "the master has restarted since the matrix was stored, or this is another master, "
            "and stored matrices do not outlive theirs; store it again"
        )
