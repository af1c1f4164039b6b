"""The engine's entry points, which plan a job, run its race over any transport, and return its product."""

import time
from dataclasses import replace

from rkrp_codes.assembly import Product, Solved
from rkrp_codes.code import Code
from rkrp_codes.operands import Operands
from rkrp_codes.partition import Array
from rkrp_codes.rows import ArrayRows, Rows, Stacked
from rkrp_codes.sketch import Sketch
from rkrp_master.engine import fixed_codes, planner
from rkrp_master.engine.buffers import Buffers
from rkrp_master.engine.driver import Driver, Job, Shares
from rkrp_master.engine.groups import Groups
from rkrp_master.engine.offload import offload
from rkrp_master.engine.plan import Plan, Problem
from rkrp_master.engine.roster import Roster
from rkrp_master.engine.transport import Transport
from rkrp_master.race.machine import NO_WORKERS_SECONDS
from rkrp_runtime import defaults
from rkrp_runtime.logs import log

__all__ = ["Job", "decoded", "multiply", "multiply_stored", "plan_for", "plan_for_stored"]


async def multiply(
    transport: Transport,
    job: Job,
    code: Code,
    max_tasks: int = defaults.MASTER_MAX_TASKS,
    plan: Plan | None = None,
) -> Rows:
    """Compute a job's product, making a plan for it unless one is given.

    The product is normally decoded later, as its rows are read.
    """
    start = time.monotonic()
    if 0 in job.operands.shape:
        return _product(job, [job.operands], [])
    if not transport.roster.available():
        await transport.roster.wait_for_any(min(NO_WORKERS_SECONDS, job.deadline - start))
    plan = plan or plan_for(job.operands, code, transport.roster, max_tasks)
    return await _race(transport, job, plan, start)


async def multiply_stored(
    transport: Transport, job: Job, stored_plan: Plan, shares: Shares, sketch_of_a: Sketch
) -> Rows:
    """Compute the product of a stored matrix A, on the workers that hold its shares."""
    if 0 in job.operands.shape:
        return _product(job, [job.operands], [])
    plan = plan_for_stored(job.operands, stored_plan, transport.roster)
    return await _race(transport, job, plan, time.monotonic(), shares, sketch_of_a)


def plan_for(operands: Operands, code: Code, roster: Roster, max_tasks: int) -> Plan:
    """Plan a product for the pool as it is now."""
    measured = any(worker.flops_per_second for worker in roster.available())
    worker_ids = [worker.id for worker in roster.workers.values() if worker.state != "dead"]
    resources = roster.peaks.applied(roster.resources(), worker_ids, measured=measured)
    return planner.plan(_problem(operands), code, resources, max_tasks)


def plan_for_stored(operands: Operands, stored_plan: Plan, roster: Roster) -> Plan:
    """Plan a product on a stored matrix's shares: the code is the stored one, priced for these operands."""
    return fixed_codes.priced(
        replace(stored_plan, problem=_problem(operands)), roster.resources(), stored=True
    )


async def _race(
    transport: Transport,
    job: Job,
    plan: Plan,
    start: float,
    shares: Shares | None = None,
    sketch_of_a: Sketch | None = None,
) -> Rows:
    """Run a plan's race and build the product, undoing any shuffle of a sparse operand's rows."""
    job.record.plan = plan
    job.record.totals.tolerance = 0.0 if job.operands.exact else job.operands.tolerance
    log("job planned", job=job.record.job_id, m=plan.m, n=plan.n, parity=plan.parity, slices=plan.groups)
    solving = plan.tasks if plan.grid else plan.tasks**3
    groups = await offload(solving, Groups, job.operands, plan, sketch_of_a)
    solutions = await (driver := Driver(transport, job, plan, groups, start, shares)).run()
    rows, inner, columns = job.operands.shape
    entries = (rows + columns * inner + (0 if shares else rows * inner)) * job.operands.products + solving
    parts = [groups.parts[number] for number in sorted(groups.parts)] or [job.operands]
    product = await offload(entries, _product, job, parts, solutions)
    job.record.totals.error_estimate = max(job.record.totals.error_estimate, driver.sent_estimate)
    orders = [side.arranged[1] for side in (job.operands.a, job.operands.b)]
    if all(order is None for order in orders):
        return product
    return await offload(entries, ArrayRows, await decoded(product, job.buffers), *orders)


async def decoded(product: Rows, buffers: Buffers) -> Array:
    """Decode a whole product into one matrix, which is allocated from `buffers`."""
    matrix = await buffers.matrix(product.shape, product.dtype)
    await offload(product.entries_read, product.write, matrix, product.strips())
    return matrix


def _problem(operands: Operands) -> Problem:
    return Problem(
        *operands.shape,
        single=operands.precision.itemsize == 4,
        complex=operands.working_dtype.kind == "c",
        gram=operands.symmetric,
        tolerance=operands.tolerance,
        densities=(operands.a.density, operands.b.density),
        products=operands.products,
    )


def _product(job: Job, parts: list[Operands], solutions: list[Solved]) -> Rows:
    """Build the product from the groups' solutions, and note its accuracy in the job's record."""
    own = [solutions] if len(parts) == 1 else [[solution] for solution in solutions]
    products = list(map(Product, parts, own))
    totals = job.record.totals
    totals.error_estimate = max(product.estimate for product in products)
    totals.recovered_blocks = sum(solution.recovered for solution in solutions)
    totals.condition_number = max((solution.condition_number for solution in solutions), default=1.0)
    return products[0] if len(products) == 1 else Stacked(products)
