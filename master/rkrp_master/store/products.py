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
from rkrp_codes.rows import ArrayRows, Rows
from rkrp_master.engine import jobs
from rkrp_master.engine.buffers import Buffers
from rkrp_master.engine.offload import offload
from rkrp_master.engine.plan import Plan
from rkrp_master.engine.roster import Roster
from rkrp_master.engine.transport import Transport
from rkrp_master.store.stored import Orientation, Stored

_TERMS_FOR_EACH_ENTRY = 100
"""About how many multiplications take as long as moving and checking one entry. It is a rough estimate."""


@dataclass(frozen=True)
class StoredOperand:
    """A stored matrix as an operand."""

    stored: Stored
    transposed: bool
    conjugated: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """The operand's shape, after any transposition."""
        return tuple(self.orientation(on_right=False).factor.values.shape)

    @property
    def dtype(self) -> DType:
        dtype: DType = self.stored.values.dtype
        return dtype

    def orientation(self, *, on_right: bool) -> Orientation:
        """Return the orientation that is this operand's factor: A on the left, or Bᵀ on the right."""
        return self.stored.orientations[self.transposed != on_right]


class Arrangement:
    """Rearranges and runs a job that has a stored operand, so that the stored matrix is the left factor.

    That operand is called the lead. If both are stored, the larger leads.

    Attributes:
        orientation: The lead, as the left factor of the job as it is run.
        swapped: Whether the lead is the caller's b, so that the product must be transposed.
        _both: Whether both operands are stored.
        _conjugates: Whether the lead is complex and conjugated, so that the product must be conjugated.
        _conjugates_other: Whether the other operand's entries must be conjugated before the job runs.
        _uses_shares: Whether the job may run on the lead's shares. If not, it uses the master's copy.
        _open_code: The code for a job on the master's copy, with m, n and parity left to the planner.
    """

    def __init__(self, a: StoredOperand | None, b: StoredOperand | None) -> None:
        self.swapped = not a or bool(b and b.stored.charge_bytes > a.stored.charge_bytes)
        lead, other = (b, a) if self.swapped else (a, b)
        assert lead
        self.orientation, self._both = lead.orientation(on_right=self.swapped), bool(other)
        self._conjugates = lead.conjugated and lead.dtype.kind == "c"
        self._conjugates_other = self._conjugates != bool(other and other.conjugated)
        # Holders are sent the other factor uncoded, which a scheme with no plain tasks forbids.
        other_code = other.stored.orientations[0].code if other else Code()
        self._uses_shares = other_code.has_plain_tasks and self.orientation.suits_shares
        asked = self.orientation.code if other_code.has_plain_tasks else other_code
        self._open_code = replace(asked, m=None, n=None, parity=None)

    @property
    def code(self) -> Code:
        """The job's code, as far as it is known before planning: that of the shares, if they may be used."""
        return self.orientation.plan.code if self._uses_shares else self._open_code

    def forgo_shares(self) -> bool:
        """Make the job use the master's copy and not the shares. Return False if it was going to already."""
        used, self._uses_shares = self._uses_shares, False
        return used

    async def conjugated(self, other: Factor, buffers: Buffers) -> Factor:
        """Return the right factor of the job as it is run: `other`, or if need be a conjugated copy."""
        values = other.values
        if not (self._conjugates_other and values.dtype.kind == "c"):
            return other
        if other.sparse:
            return Factor(await offload(values.size, compressed.conjugated, values))
        copy = await buffers.matrix((values.shape[0], values.shape[1]), values.dtype)
        return Factor(await offload(values.size, np.conjugate, values, copy))

    def operands(self, a: Factor, b: Factor, tolerance: float | None) -> Operands:
        """Return the job's operands.

        Shares hold integers whole. So stored integers are not cut into limbs, unless cutting them is cheaper
        even though the stored matrix must then be sent.
        """
        uncut = Operands(a, b, tolerance, self.orientation.precision)
        cut = with_fewest_limbs(uncut)
        return uncut if _cost(uncut, sends_a=False) <= _cost(cut, sends_a=True) else cut

    def plan(self, operands: Operands, roster: Roster, max_tasks: int) -> Plan:
        """Return the plan that the job would get, without running it."""
        return self._on_shares(operands, roster) or jobs.plan_for(
            with_fewest_limbs(operands), self._open_code, roster, max_tasks
        )

    async def prepare(self, operands: Operands, roster: Roster, seconds: float) -> None:
        """Make the shares that the job would use, and wait at most `seconds` for them to be placed."""
        if roster.available() and self._on_shares(operands, roster):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self.orientation.prepare(operands.precision)

    async def multiply(self, transport: Transport, job: jobs.Job, max_tasks: int) -> Rows:
        """Run the job on the shares, or from the master's copy where they cannot serve."""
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
        """Return the caller's product, by transposing and conjugating the job's result as needed."""
        if not (self.swapped or self._conjugates):
            return product
        matrix = await jobs.decoded(product, buffers)
        if self._conjugates:
            await offload(matrix.size, np.conjugate, matrix, matrix)
        return ArrayRows(matrix.T if self.swapped else matrix)

    def _on_shares(self, operands: Operands, roster: Roster) -> Plan | None:
        """Return the plan for running the job on shares, or None if they do not suit it."""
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
