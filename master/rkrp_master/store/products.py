"""Products with a stored operand.

Shares serve only the left factor, so a job is first arranged to have the stored matrix there:
x S = (Sᵀ xᵀ)ᵀ, and conj(S) x = conj(S conj(x)).
"""

import asyncio
import contextlib
from dataclasses import dataclass, replace

import numpy as np

from rkrp_codes import compressed
from rkrp_codes.code import Code
from rkrp_codes.errors import WorkersLostError
from rkrp_codes.operands import DType, Factor, Operands
from rkrp_codes.rounding import RUN_DEPTH
from rkrp_codes.rows import AtHand, Rows
from rkrp_master.engine import jobs
from rkrp_master.engine.buffers import Buffers
from rkrp_master.engine.offload import offload
from rkrp_master.engine.plan import Plan
from rkrp_master.engine.roster import Roster
from rkrp_master.engine.transport import Transport
from rkrp_master.store.stored import Orientation, Stored

_TERMS_FOR_EACH_ENTRY = 100
"""Moving and checking an entry takes about as long as this many multiplications."""


@dataclass(frozen=True)
class StoredOperand:
    """A stored matrix as an operand."""

    stored: Stored
    transposed: bool
    conjugated: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """As it is multiplied."""
        return tuple(self.orientation(on_right=False).factor.values.shape)

    @property
    def dtype(self) -> DType:
        """Of its entries."""
        dtype: DType = self.stored.values.dtype
        return dtype

    def orientation(self, *, on_right: bool) -> Orientation:
        """As A, or as Bᵀ."""
        return self.stored.orientations[self.transposed != on_right]


class Arrangement:
    """For a job with a stored operand. If both are, the larger leads.

    Attributes:
        orientation: The left factor of the job as it is run.
        swapped: Whether that is the caller's b.
    """

    def __init__(self, a: StoredOperand | None, b: StoredOperand | None) -> None:
        self.swapped = not a or bool(b and b.stored.charge_bytes > a.stored.charge_bytes)
        lead, other = (b, a) if self.swapped else (a, b)
        assert lead
        self.orientation, self._both = lead.orientation(on_right=self.swapped), bool(other)
        self._conjugates = lead.conjugated and lead.dtype.kind == "c"
        self._conjugates_other = self._conjugates != bool(other and other.conjugated)
        # Shares take the other factor as it is, which its own scheme may forbid.
        other_code = other.stored.orientations[0].code if other else Code()
        self._uses_shares = other_code.has_plain_tasks and self.orientation.suits_shares
        asked = self.orientation.code if other_code.has_plain_tasks else other_code
        self._open_code = replace(asked, m=None, n=None, parity=None)

    @property
    def code(self) -> Code:
        """The job's, as far as that is known."""
        return self.orientation.plan.code if self._uses_shares else self._open_code

    def forgo_shares(self) -> bool:
        """Have the master's copy serve. False if it was going to."""
        used, self._uses_shares = self._uses_shares, False
        return used

    async def conjugated(self, other: Factor, buffers: Buffers) -> Factor:
        """The right factor of the job as it is run."""
        values = other.values
        if not (self._conjugates_other and values.dtype.kind == "c"):
            return other
        if other.sparse:
            return Factor(await offload(values.size, compressed.conjugated, values))
        copy = await buffers.matrix((values.shape[0], values.shape[1]), values.dtype)
        return Factor(await offload(values.size, np.conjugate, values, copy))

    def operands(self, a: Factor, b: Factor, tolerance: float | None) -> Operands:
        """Return the job's operands. Stored integers stay uncut, as their shares are, if that is cheaper."""
        uncut = Operands(a, b, tolerance, self.orientation.precision)
        cut = with_fewest_limbs(uncut)
        return uncut if _cost(uncut, sends_a=False) <= _cost(cut, sends_a=True) else cut

    def plan(self, operands: Operands, roster: Roster, max_tasks: int) -> Plan:
        """What the job would get."""
        return self._on_shares(operands, roster) or jobs.plan_for(
            with_fewest_limbs(operands), self._open_code, roster, max_tasks
        )

    async def prepare(self, operands: Operands, roster: Roster, seconds: float) -> None:
        """Make the shares that the job would use, waiting no longer than this."""
        if roster.available() and self._on_shares(operands, roster):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self.orientation.prepare(operands.precision)

    async def multiply(self, transport: Transport, job: jobs.Job, max_tasks: int) -> Rows:
        """On the shares, or from the master's copy where they cannot serve."""
        shares, operands = self.orientation.shares, job.operands
        if shares and shares.precision == operands.precision and self._on_shares(operands, transport.roster):
            enough = shares.plan.code.refill or len(shares.keeper.holders()) >= shares.plan.m
            try:
                with shares.in_use():
                    if enough:
                        return await jobs.multiply_stored(
                            transport, job, shares.plan, shares.keeper, shares.sketch
                        )
            except WorkersLostError:
                # A refill carries a whole share, which may be too much for any worker. Tiles can be smaller.
                if not any(entry.task.error.startswith("RESOURCE_EXHAUSTED") for entry in job.record.tasks):
                    raise
        job = replace(job, operands=with_fewest_limbs(operands))
        return await jobs.multiply(transport, job, self._open_code, max_tasks)

    async def restored(self, product: Rows, buffers: Buffers) -> Rows:
        """The caller's product, given that of the job as it was run."""
        if not (self.swapped or self._conjugates):
            return product
        matrix = await jobs.decoded(product, buffers)
        if self._conjugates:
            await offload(matrix.size, np.conjugate, matrix, matrix)
        return AtHand(matrix.T if self.swapped else matrix)

    def _on_shares(self, operands: Operands, roster: Roster) -> Plan | None:
        if not self._uses_shares or operands.limbs[0] > 1 or 0 in operands.shape:
            return None
        plan = jobs.plan_for_stored(operands, self.orientation.plan, roster)
        rows, depth, columns = plan.block
        # Every holder needs all of the other factor, so a wide one is better cut into tiles.
        if (columns >= rows and self._both) or (columns > rows and not self.orientation.shares):
            return None
        panels = 3 * min(depth, RUN_DEPTH) * columns * plan.problem.entry_bytes
        need = 2 * plan.task_bytes[1] + (2 * plan.factor_bytes[1] if plan.problem.sparse else panels)
        return plan if need <= min((w.memory_bytes for w in roster.available()), default=need) else None


def with_fewest_limbs(operands: Operands) -> Operands:
    """Return the same product, with its integers cut as they would be if neither operand were stored."""
    return operands if operands.limbs == (1, 1) else Operands(operands.a, operands.b, None)


def _cost(operands: Operands, *, sends_a: bool) -> float:
    """Estimate a product's time, in entries moved."""
    rows, inner, columns = operands.shape
    left, right = (1.0 if side.density is None else side.density for side in (operands.a, operands.b))
    moved = sends_a * left * rows * inner + right * inner * columns + rows * columns
    return moved + left * right * rows * inner * columns / _TERMS_FOR_EACH_ENTRY
