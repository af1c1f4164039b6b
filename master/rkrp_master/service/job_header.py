"""A job as its first message describes it."""

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from rkrp_codes.code import Code
from rkrp_codes.errors import InvalidArgumentError, LimitError
from rkrp_codes.operands import Factor, Operands, product_dtype, resolve_tolerance
from rkrp_codes.partition import Array
from rkrp_master.engine import jobs, planner
from rkrp_master.engine.offload import in_thread
from rkrp_master.engine.plan import Plan
from rkrp_master.engine.roster import Roster
from rkrp_master.service.headers import Footprint, Operand, check_shapes
from rkrp_master.service.limits import Limits
from rkrp_master.store.products import Arrangement, StoredOperand, with_fewest_limbs
from rkrp_master.store.registry import Registry
from rkrp_proto.v1 import master_pb2 as pb
from rkrp_proto.v1.matrix_pb2 import Matrix
from rkrp_runtime.code_messages import code_from_proto
from rkrp_runtime.sharing.regions import ALIGNMENT_BYTES


class JobHeader:
    """A job's header, parsed. Making one applies every check that needs no data, and raises if one fails.

    Attributes:
        code: The code that was asked for, or the one that a stored operand imposes.
        sent: The operands that come from the client, in order. If b is a again, it is not listed twice.
        arrangement: How the job is rearranged around a stored operand. None if neither is stored.
        shape: The rows, the inner dimension and the columns of one product.
        products: How many products of that shape there are, which is 1 unless the job is a batch.
        product_shape: The shape of the result, in which a batch's products lie one below another.
        dtype: The type of the product's entries.
        most_limbs: The usual most limbs into which integers of these types are cut, for reserving memory.
            Only the data can say how many they need.
        footprint: The memory that the job is expected to hold.
    """

    def __init__(self, job: pb.Job, limits: Limits, registry: Registry, *, with_entries: bool = True) -> None:
        self.job, self._limits = job, limits
        for name in ("a", "b"):
            if not job.HasField(name):
                raise InvalidArgumentError(f"the job has no operand {name}")
        self.code = code_from_proto(job.code)
        planner.check_size(self.code, limits.max_tasks)
        if job.name and not job.keep:
            raise InvalidArgumentError("the job names its product, but does not keep it")

        def side(name: str, message: Matrix) -> Operand | StoredOperand:
            if message.HasField("stored_id"):
                return StoredOperand(registry.find(message.stored_id), message.transposed, message.conjugated)
            self.sent.append(Operand.parse(name, message, with_entries=with_entries))
            return self.sent[-1]

        self.sent: list[Operand] = []
        self._a = a = side("a", job.a)
        twice = job.b.same_as_a and not job.b.conjugated and isinstance(a, Operand)
        self._b = b = replace(a, transposed=job.b.transposed) if twice else side("b", job.b)
        held = [each if isinstance(each, StoredOperand) else None for each in (a, b)]
        self.arrangement = Arrangement(*held) if any(held) else None
        if self.arrangement:
            if self.code != Code():
                raise InvalidArgumentError(
                    "a stored matrix keeps the code that it was stored with; leave code out"
                )
            self.code = self.arrangement.code

        self._tolerance = job.tolerance if job.HasField("tolerance") else None
        self.dtype = product_dtype(a.dtype, b.dtype)
        resolve_tolerance(self._tolerance, self.dtype)
        self.most_limbs = (
            max(a.dtype.itemsize // 2, b.dtype.itemsize // 2, 1) if self.dtype.kind == "i" else 1
        )
        self.shape = check_shapes(a.shape, b.shape)
        self.products, others = (each.layers if isinstance(each, Operand) else 1 for each in (a, b))
        if self.products != others or (self.products > 1 and job.keep):
            raise InvalidArgumentError("a batch needs as many layers in a as in b, and cannot be kept")
        self.product_shape = self.products * self.shape[0], self.shape[2]
        if self.product_shape[0] >= 2**32:
            raise InvalidArgumentError("a batch's products must have under 2**32 rows in all")
        self.footprint = self._footprint(self.shape[::-1] if self._swapped else self.shape)

    def product_in(self, region: Array | None) -> Array | None:
        """Check the job's offsets into its region of shared memory, and return the product's bytes there.

        Return None if the job has no region.
        """
        shared = [operand for operand in self.sent if operand.message.HasField("region_offset")]
        if region is None:
            if shared:
                raise InvalidArgumentError("an operand has a region_offset, and the job has no region")
            return None
        start, size = self.job.product_offset, math.prod(self.product_shape) * self.dtype.itemsize
        spans = [(operand.message.region_offset, operand.size_bytes) for operand in shared]
        if start + size > len(region) or any(offset + length > start for offset, length in spans):
            raise InvalidArgumentError(
                f"the operands and then the product must fit in the region's {len(region):,} bytes"
            )
        if any(offset % ALIGNMENT_BYTES for offset, _ in [*spans, (start, size)]):
            raise InvalidArgumentError(f"offsets in a region must be multiples of {ALIGNMENT_BYTES}")
        return region[start : start + size]

    def factors(self, arrays: list[Any]) -> tuple[Factor, Factor]:
        """Return the factors of the job as it is run, usually A and Bᵀ, given the arrays of `sent`."""

        def factor(side: Operand | StoredOperand, *, on_right: bool) -> Factor:
            if isinstance(side, StoredOperand):
                return side.orientation(on_right=on_right).factor
            sent = arrays[-1 if on_right else 0]
            return Factor(_turned(sent) if side.transposed != on_right else sent, "B" if on_right else "A")

        b = factor(self._b, on_right=True)
        if self.job.b.same_as_a and self._a.transposed != self._b.transposed:
            return b, b
        a = factor(self._a, on_right=False)
        return (b, a) if self._swapped else (a, b)

    def operands(self, a: Factor, b: Factor) -> Operands:
        """Build the job's `Operands`, or raise `LimitError` if their limbs take the job past a limit.

        For integers this reads the entries, to size their limbs.
        """
        if not self.arrangement:
            return self._within_limits(Operands(a, b, self._tolerance))
        operands = self.arrangement.operands(a, b, self._tolerance)
        with contextlib.suppress(LimitError):
            return self._within_limits(operands)
        return self._within_limits(with_fewest_limbs(operands))

    async def plan(self, roster: Roster, a_bits: int | None, b_bits: int | None) -> Plan | None:
        """Return the plan that the job would get, or None if the job is empty and needs no workers.

        `a_bits` and `b_bits` say how many bits each operand's integers have. None means their type's width.
        """
        if 0 in self.shape:
            return None
        factors = self.factors([_stand_in(operand) for operand in self.sent])
        sides = zip((self._a, self._b), factors[:: -1 if self._swapped else 1], (a_bits, b_bits), strict=True)
        for side, factor, bits in sides:
            if isinstance(side, Operand):
                factor.bits = min(64 if bits is None else bits, 8 * factor.values.dtype.itemsize)
                if side.nonzeros is not None:
                    factor.density = min(side.nonzeros / math.prod(side.shape), 1)
        if not self.arrangement:
            return jobs.plan_for(self.operands(*factors), self.code, roster, self._limits.max_tasks)
        operands = await in_thread(self.operands, *factors)
        return self.arrangement.plan(operands, roster, self._limits.max_tasks)

    @property
    def _swapped(self) -> bool:
        return bool(self.arrangement and self.arrangement.swapped)

    def _within_limits(self, operands: Operands) -> Operands:
        """Return the operands, unless their limbs take the job past a limit."""
        if operands.limbs != (1, 1):
            try:
                self._footprint(operands.shape)
            except LimitError as error:
                limbs = "{} × {}".format(*operands.limbs)
                raise LimitError(f"with its large integers cut into {limbs} limbs, {error}") from None
        return operands

    def _footprint(self, shape: tuple[int, int, int]) -> Footprint:
        """Return the footprint for a shape, giving up a stored operand's shares if they pass a limit."""
        sent_bytes = sum(operand.size_bytes for operand in self.sent)
        try:
            return Footprint.checked(shape, self.dtype, self.code, sent_bytes, self._limits, self.products)
        except LimitError:
            # A job's tables grow with the number of shares, so it may fit without them.
            if not (self.arrangement and self.arrangement.forgo_shares()):
                raise
        self.code = self.arrangement.code
        return self._footprint(shape)


def _turned(matrix: Any) -> Any:
    """Transpose a matrix, or each matrix of a batch."""
    return matrix.T if matrix.ndim == 2 else matrix.mT


def _stand_in(operand: Operand) -> Array:
    """Return zeros with an operand's shape and type, which take no memory, to plan with in its place."""
    shape = (operand.layers, *operand.sent_shape)[operand.layers == 1 :]
    return np.broadcast_to(np.zeros(1, operand.dtype), shape)
