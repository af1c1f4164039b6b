"""One set of shares: of a stored matrix or of its transpose, in one precision."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

from rkrp_codes import schemes
from rkrp_codes.encoding import Coded
from rkrp_codes.errors import LimitError
from rkrp_codes.operands import DType, Factor
from rkrp_codes.sketch import Sketch, most_segments
from rkrp_codes.sparse import coded
from rkrp_master.engine.formats import size_bytes
from rkrp_master.engine.offload import in_thread, own_threads
from rkrp_master.engine.plan import Plan
from rkrp_master.pool.membership import Pool
from rkrp_master.store.shares import ShareKeeper

_SCALE_BYTES = 96
"""The memory allowed for each row's scale and its entries of the check's secret. It is an estimate."""
_SKETCH_BYTES = 32
"""The memory allowed for the sketch, for each column in each block or segment of rows. It is an estimate."""


class TableBudget:
    """The memory budget for stored matrices' tables: their scales, and the sketches that check results.

    Unlike a matrix's entries, these cannot be spooled to disk.
    """

    def __init__(self, size_bytes: int) -> None:
        self._free_bytes = size_bytes

    @contextlib.contextmanager
    def hold(self, shape: tuple[int, ...], dtype: DType, m: int) -> Iterator[None]:
        """Reserve the tables of a set of shares with m blocks, or raise `LimitError` if there is no room."""
        segments = m + most_segments(shape[0], shape[1])
        size = shape[0] * _SCALE_BYTES + shape[1] * segments * _SKETCH_BYTES * (2 if dtype.kind == "c" else 1)
        if size > self._free_bytes:
            raise LimitError(
                f"the matrix needs {size:,} bytes of the master's memory to be checked, and "
                f"{self._free_bytes:,} are free for that (--memory)"
            )
        self._free_bytes -= size
        try:
            yield
        finally:
            self._free_bytes += size


@dataclass
class ShareSet:
    """The shares of one matrix, with what a job needs to use them. It is freed when its last user leaves.

    Attributes:
        plan: The code of the shares.
        sketch: The matrix's part of the check on results, computed once for all jobs.
        keeper: Keeps the shares on the workers.
        share_bytes: The mean size of one share.
        _held: Closes the keeper and gives back the tables' memory.
        _users: How many `in_use` blocks are open.
    """

    plan: Plan
    precision: DType
    sketch: Sketch
    keeper: ShareKeeper
    share_bytes: int
    _held: contextlib.ExitStack
    _users: int = 0

    @classmethod
    async def make(
        cls, stored_id: str, factor: Factor, plan: Plan, precision: DType, pool: Pool, tables: TableBudget
    ) -> "ShareSet":
        """Make a set of shares, and begin to place them on workers.

        Enter `in_use` on the result at once, since only leaving that block frees it.
        """
        with contextlib.ExitStack() as held:
            held.enter_context(tables.hold(factor.values.shape, factor.values.dtype, plan.m))
            with own_threads():
                sketch, shares, share_bytes = await in_thread(_prepare, factor, plan, precision)
            held.callback((keeper := ShareKeeper(pool, stored_id, shares)).close)
            return cls(plan, precision, sketch, keeper, share_bytes, held.pop_all())

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Keep the shares on their workers while the block runs, and free them if no other user is left."""
        self._users += 1
        try:
            yield
        finally:
            self._users -= 1
            if not self._users:
                self._held.close()


def _prepare(factor: Factor, plan: Plan, precision: DType) -> tuple[Sketch, list[Coded], int]:
    """Scale a matrix, and return its sketch, its shares and their mean size in bytes."""
    # Fill the factor's cached properties now, so that no job has to read the matrix for them.
    _ = factor.whole, factor.values.dtype.kind in "biu" and factor.bits
    scaled = factor.scaled(precision, slice(0, factor.values.shape[1]))
    p, _q = schemes.coefficients(plan.code)
    # BLAS multiplies a column-major panel by a vector at the speed of memory, and a row-major one not.
    shares = [coded(scaled, weights, column_major=True) for weights in p]
    return Sketch(scaled, plan.m), shares, size_bytes(*shares) // len(shares)
