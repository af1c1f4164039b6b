"""Choosing a job's plan.

The product is tiled (`tiles.py`), unless the caller's settings call for a fixed code (`fixed_codes.py`).
Either way the cheapest candidate is taken, and is then cut finer if a task would not fit the smallest worker.
Tiles are sized for the pool's peak speed, and priced at its current one.
"""

from dataclasses import replace

from rkrp_codes.code import Code
from rkrp_codes.errors import InvalidArgumentError, LimitError
from rkrp_master.engine import fixed_codes
from rkrp_master.engine.plan import Plan, Problem, Resources
from rkrp_master.engine.tiles import Tiler
from rkrp_runtime import defaults


def check_size(code: Code, max_tasks: int, products: int = 1) -> None:
    """Refuse a code that no plan could keep within the limit on tasks."""
    m, n, parity = code.m or 1, code.n or 1, code.parity or 0
    if (tasks := (m * n + parity) * products) > max_tasks:
        batch = f" for {products:,} products" if products > 1 else ""
        raise InvalidArgumentError(
            f"the code {m} × {n} + {parity} has {tasks:,} tasks{batch}, "
            f"and a job may have {max_tasks:,} (--max-tasks)"
        )


def plan(
    problem: Problem, code: Code, resources: Resources, max_tasks: int = defaults.MASTER_MAX_TASKS
) -> Plan:
    """Return the plan for a product on a pool, choosing whatever `code` leaves open."""
    if not _is_tiled(code):
        best = fixed_codes.choose(problem, code, resources, max_tasks)
        check_size(best.code, max_tasks, problem.products)
        return fixed_codes.priced(fitted(best, resources.memory_bytes, max_tasks), resources)
    check_size(code, max_tasks, problem.products if (code.m or 1) * (code.n or 1) > 1 else 1)
    m, n, groups = Tiler(problem, code, resources.at_peak()).choose(max_tasks)
    best = fitted(Plan(problem, code, m, n, 0, groups), resources.memory_bytes, max_tasks)
    return Tiler(problem, code, resources).plan(best.m, best.n, best.groups)


def _is_tiled(code: Code) -> bool:
    if code.parity is not None or not code.refill:
        return False
    defaults_only = code.m is None and code.n is None and code.coefficients == "tuned"
    return code.scheme == "replicated" or (code.scheme == "systematic" and defaults_only)


def fitted(best: Plan, memory_bytes: float, max_tasks: int) -> Plan:
    """Return a plan cut finer, on the sides that the caller left open, until a task fits `memory_bytes`.

    If nothing is left to cut, the plan may still not fit. Raise `LimitError` if it would need too many tasks.
    """
    problem, code = best.problem, best.requested
    while best.task_memory_bytes > memory_bytes:
        (rows, _, columns), (u_bytes, v_bytes) = best.block, best.factor_bytes
        groups = problem.products
        may_cut_rows, may_cut_columns = code.m is None and rows > 1, code.n is None and columns > 1
        if best.layers > 1:
            best = replace(best, groups=min(best.groups + 1 + best.groups // 4, groups))
        elif may_cut_rows and (u_bytes >= v_bytes or not may_cut_columns):
            best = replace(best, m=min(best.m + 1 + best.m // 4, problem.rows), groups=groups)
        elif may_cut_columns:
            best = replace(best, n=min(best.n + 1 + best.n // 4, problem.columns), groups=groups)
        else:
            break  # the estimate is generous, so let the workers judge
        if best.tasks > max_tasks:
            raise LimitError(
                f"to fit workers with {memory_bytes:,.0f} bytes of memory, the job would need "
                f"over {max_tasks:,} tasks (--max-tasks)"
            )
    return best
