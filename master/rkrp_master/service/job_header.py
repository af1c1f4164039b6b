"""A job as its first message describes it."""

from dataclasses import replace

import numpy as np

from rkrp_codes.code import Code
from rkrp_codes.errors import InvalidArgumentError, LimitError
from rkrp_codes.operands import Factor, Operands, product_dtype, resolve_tolerance
from rkrp_codes.partition import Array
from rkrp_master.engine import jobs, planner
from rkrp_master.engine.plan import Plan
from rkrp_master.engine.roster import Roster
from rkrp_master.service.headers import Footprint, Operand, check_shapes
from rkrp_master.service.limits import Limits
from rkrp_master.store.stored import Shelf
from rkrp_proto.v1 import master_pb2 as pb
from rkrp_runtime.code_messages import code_from_proto
from rkrp_runtime.sharing.regions import ALIGNMENT_BYTES


class JobHeader:
    """Making one applies every check that needs no data.

    Attributes:
        sent: The operands that come from the client, in order.
        shape: The rows, the inner dimension and the columns.
        dtype: The product's.
        most_limbs: Only the data can say how many integers need, so this is the usual most.
    """

    def __init__(self, job: pb.Job, limits: Limits, shelf: Shelf, *, with_entries: bool = True) -> None:
        self.job, self._limits = job, limits
        for name in ("a", "b"):
            if not job.HasField(name):
                raise InvalidArgumentError(f"the job has no operand {name}")
        self.code = code_from_proto(job.code)
        planner.check_size(self.code, limits.max_tasks)

        self.stored = shelf.find(job.a.stored_id) if job.a.HasField("stored_id") else None
        self.sent: list[Operand] = []
        if self.stored:
            _check_stored(job, self.code)
            self.code = self.stored.plan.code
            shape, dtype = self.stored.factor.values.shape, self.stored.factor.values.dtype
        else:
            self.sent.append(a := Operand.parse("a", job.a, with_entries=with_entries))
            shape, dtype = a.shape, a.dtype
        if job.b.same_as_a and self.sent:
            self._b = replace(self.sent[0], transposed=job.b.transposed)
        else:
            self._b = Operand.parse("b", job.b, with_entries=with_entries)
            self.sent.append(self._b)

        self._tolerance = job.tolerance if job.HasField("tolerance") else None
        self.dtype = product_dtype(dtype, self._b.dtype)
        resolve_tolerance(self._tolerance, self.dtype)
        self.most_limbs = (
            max(dtype.itemsize // 2, self._b.dtype.itemsize // 2, 1) if self.dtype.kind == "i" else 1
        )
        self.shape = check_shapes(shape, self._b.shape)
        self.footprint = self._footprint(self.shape)

    def product_in(self, region: Array | None) -> Array | None:
        """Check what the job says of its region, and return the bytes for its product there."""
        shared = [operand for operand in self.sent if operand.message.HasField("region_offset")]
        if region is None:
            if shared:
                raise InvalidArgumentError("an operand has a region_offset, and the job has no region")
            return None
        start, size = self.job.product_offset, self.shape[0] * self.shape[2] * self.dtype.itemsize
        spans = [(operand.message.region_offset, operand.size_bytes) for operand in shared]
        if start + size > len(region) or any(offset + length > start for offset, length in spans):
            raise InvalidArgumentError(
                f"the operands and then the product must fit in the region's {len(region):,} bytes"
            )
        if any(offset % ALIGNMENT_BYTES for offset, _ in [*spans, (start, size)]):
            raise InvalidArgumentError(f"offsets in a region must be multiples of {ALIGNMENT_BYTES}")
        return region[start : start + size]

    def factors(self, arrays: list[Array]) -> tuple[Factor, Factor]:
        """A and Bᵀ, given the operands as they were sent."""
        b = Factor(arrays[-1] if self._b.transposed else arrays[-1].T)
        if self.stored:
            return self.stored.factor, b
        if self.job.b.same_as_a and self.sent[0].transposed != self._b.transposed:
            return b, b
        return Factor(arrays[0].T if self.sent[0].transposed else arrays[0]), b

    def operands(self, a: Factor, b: Factor) -> Operands:
        """For integers this reads them, to size their limbs."""
        operands = Operands(a, b, self._tolerance, self.stored.precision if self.stored else None)
        if operands.limbs != (1, 1):
            try:
                self._footprint(operands.shape)
            except LimitError as error:
                limbs = "{} × {}".format(*operands.limbs)
                raise LimitError(f"with its large integers cut into {limbs} limbs, {error}") from None
        return operands

    def plan(self, roster: Roster, a_bits: int | None, b_bits: int | None) -> Plan | None:
        """What the job would get, if its integers had so many bits. None if it needs no workers."""
        if 0 in self.shape:
            return None
        a, b = self.factors([np.broadcast_to(np.zeros(1, x.dtype), x.sent_shape) for x in self.sent])
        for factor, bits in [(b, b_bits)] if self.stored else [(b, b_bits), (a, a_bits)]:
            factor.bits = min(64 if bits is None else bits, 8 * factor.values.itemsize)
        operands = self.operands(a, b)
        if self.stored and operands.limbs[0] == 1:
            return jobs.plan_for_stored(operands, self.stored.plan, roster)
        return jobs.plan_for(operands, self.code, roster, self._limits.max_tasks)

    def _footprint(self, shape: tuple[int, int, int]) -> Footprint:
        sent_bytes = sum(operand.size_bytes for operand in self.sent)
        return Footprint.checked(shape, self.dtype, self.code, sent_bytes, self._limits)


def _check_stored(job: pb.Job, code: Code) -> None:
    if job.a.transposed:
        raise InvalidArgumentError("a stored matrix cannot be transposed; store its transpose too")
    if code != Code():
        raise InvalidArgumentError("a stored matrix keeps the code that it was stored with; leave code out")
