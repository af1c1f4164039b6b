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
"""For each row: its scale and its secret."""
_SKETCH_BYTES = 32
"""For each column, and each block or segment."""


class TableRoom:
    """The memory for stored matrices' scales and checks, which cannot be spooled as their entries can."""

    def __init__(self, size_bytes: int) -> None:
        self._free_bytes = size_bytes

    @contextlib.contextmanager
    def hold(self, shape: tuple[int, ...], dtype: DType, m: int) -> Iterator[None]:
        """Take what a set of shares needs, meanwhile. Raises if there is no room."""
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
    """It goes when its last user leaves."""

    plan: Plan
    precision: DType
    sketch: Sketch
    keeper: ShareKeeper
    share_bytes: int
    _held: contextlib.ExitStack
    _users: int = 0

    @classmethod
    async def make(
        cls, stored_id: str, factor: Factor, plan: Plan, precision: DType, pool: Pool, tables: TableRoom
    ) -> "ShareSet":
        """Begin to place the shares. Use the result at once."""
        with contextlib.ExitStack() as held:
            held.enter_context(tables.hold(factor.values.shape, factor.values.dtype, plan.m))
            with own_threads():
                sketch, shares, share_bytes = await in_thread(_prepare, factor, plan, precision)
            held.callback((keeper := ShareKeeper(pool, stored_id, shares)).close)
            return cls(plan, precision, sketch, keeper, share_bytes, held.pop_all())

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Keep it meanwhile."""
        self._users += 1
        try:
            yield
        finally:
            self._users -= 1
            if not self._users:
                self._held.close()


def _prepare(factor: Factor, plan: Plan, precision: DType) -> tuple[Sketch, list[Coded], int]:
    # Learn now whatever a job would otherwise have to read A for.
    _ = factor.whole, factor.values.dtype.kind in "biu" and factor.bits
    scaled = factor.scaled(precision, slice(0, factor.values.shape[1]))
    p, _q = schemes.coefficients(plan.code)
    # BLAS multiplies a column-major panel by a vector at the speed of memory, and a row-major one not.
    shares = [coded(scaled, weights, column_major=True) for weights in p]
    return Sketch(scaled, plan.m), shares, size_bytes(*shares) // len(shares)
