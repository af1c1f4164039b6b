"""Choosing m, n, parity and the slices of the inner dimension.

Finer blocks shorten each task and add traffic, which all crosses the master's one link. The planner prices
every candidate as compute + traffic + a fixed cost for each task, and takes the cheapest that fits the
workers' memory.
"""

import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from rkrp_codes.code import Code
from rkrp_codes.errors import InvalidArgumentError, LimitError
from rkrp_codes.partition import block_height
from rkrp_codes.rounding import RUN_DEPTH
from rkrp_master.race import Shape
from rkrp_runtime import defaults

DEFAULT_FLOPS_PER_SECOND = 30e9
DEFAULT_LINK_BYTES_PER_SECOND = 1e9

_TASK_SECONDS = 1e-3
_HEDGE_SECONDS = 0.025
_THINNEST_BLOCK = 16
"""A thinner product waits on memory, and takes as long as one this thick."""
_TALL = 16
_SHALLOWEST_SLICE = 4 * RUN_DEPTH


@dataclass(frozen=True)
class Resources:
    """The pool: each available worker's flop/s, the least memory that any has, and the master's link."""

    speeds: Sequence[float]
    memory_bytes: float = math.inf
    link_bytes_per_second: float = DEFAULT_LINK_BYTES_PER_SECOND


@dataclass(frozen=True)
class Problem:
    """A floating-point product of rows × inner by inner × columns. In a `gram` product, B is Aᵀ."""

    rows: int
    inner: int
    columns: int
    single: bool = False
    complex: bool = False
    gram: bool = False

    @property
    def entry_bytes(self) -> int:
        """The size of one entry."""
        return (4 if self.single else 8) * (2 if self.complex else 1)


@dataclass(frozen=True)
class Plan:
    """`slices` groups, each coded m × n + parity with the caller's other choices.

    Attributes:
        hedged: Whether parity is held back for a moment. Sending it costs a tiny job more than computing.
    """

    problem: Problem
    requested: Code
    m: int
    n: int
    parity: int
    slices: int = 1
    hedged: bool = False

    @property
    def code(self) -> Code:
        """The code with every field set."""
        return replace(self.requested, m=self.m, n=self.n, parity=self.parity)

    @property
    def tasks(self) -> int:
        """How many are planned."""
        return self.slices * (self.m * self.n + self.parity)

    @property
    def shape(self) -> Shape:
        """The plan as the race sees it."""
        scheme = self.requested.scheme
        return Shape(
            self.m,
            self.n,
            self.parity,
            groups=self.slices,
            systematic=scheme == "systematic",
            rateless=scheme in ("systematic", "nonsystematic"),
            refill=self.requested.refill,
            parity_delay_seconds=_HEDGE_SECONDS if self.hedged else 0.0,
        )

    @property
    def block(self) -> tuple[int, int, int]:
        """The rows, inner dimension and columns of one task."""
        problem = self.problem
        depth = block_height(problem.inner, self.slices)
        return block_height(problem.rows, self.m), depth, block_height(problem.columns, self.n)

    @property
    def task_flops(self) -> float:
        """One task's work, in real double-precision operations or their equal."""
        rows, depth, columns = self.block
        work = 2.0 * max(rows, columns) * depth * max(min(rows, columns), _THINNEST_BLOCK)
        return work * (4 if self.problem.complex else 1) / (2 if self.problem.single else 1)

    @property
    def task_bytes(self) -> tuple[int, int]:
        """What one task is sent, and what it returns."""
        rows, depth, columns = self.block
        sent = rows if self.problem.gram and self.m == self.n == 1 else rows + columns
        return sent * depth * self.problem.entry_bytes, rows * columns * self.problem.entry_bytes

    @property
    def task_memory_bytes(self) -> int:
        """About what a worker holds: two result blocks, and two panels of each factor with room to widen."""
        rows, depth, columns = self.block
        return (2 * rows * columns + 3 * (rows + columns) * min(depth, RUN_DEPTH)) * self.problem.entry_bytes


def is_slow(speed: float, typical: float) -> bool:
    """Whether the others are better off planning without a worker."""
    return speed < typical / 2


def default_parity(workers: int) -> int:
    """None for two workers, one for up to seven, and from then on two, or one for every eight."""
    return 0 if workers < 3 else 1 if workers < 8 else max(2, workers // 8)


def check_size(code: Code, max_tasks: int) -> None:
    """Refuse a code that no plan could keep within the limit on tasks."""
    m, n, parity = code.m or 1, code.n or 1, code.parity or 0
    if m * n + parity > max_tasks:
        raise InvalidArgumentError(
            f"the code {m} × {n} + {parity} has {m * n + parity:,} tasks, "
            f"and a job may have {max_tasks:,} (--max-tasks)"
        )


def plan(
    problem: Problem, code: Code, resources: Resources, max_tasks: int = defaults.MASTER_MAX_TASKS
) -> Plan:
    """Fill in whatever `code` leaves open."""
    speed = statistics.median(resources.speeds)
    workers = sum(not is_slow(own, speed) for own in resources.speeds)
    if len(resources.speeds) >= 3:
        workers = max(workers, 3)

    def seconds(candidate: Plan) -> float:
        waves, sent = 1, candidate.tasks
        if candidate.tasks > workers:
            # Parity waits behind the needed tasks, and only fills the last wave. A straggler adds a wave.
            needed = candidate.slices * candidate.m * candidate.n
            waves, sent = math.ceil(needed / workers) + 1, min(candidate.tasks, needed + workers // 2)
        transfer = sum(candidate.task_bytes) / resources.link_bytes_per_second
        return waves * candidate.task_flops / speed + sent * (transfer + _TASK_SECONDS)

    others = _candidates(problem, code, workers, max_tasks)
    coarsest = next(others)
    check_size(coarsest.code, max_tasks)
    if seconds(coarsest) < 1.5 * _TASK_SECONDS * coarsest.tasks:
        hedged = code.parity is None and code.refill and coarsest.m == coarsest.n == 1
        return _fitted(replace(coarsest, hedged=hedged), resources.memory_bytes, max_tasks)
    candidates = [coarsest, *(candidate for candidate in others if candidate.tasks <= max_tasks)]
    best = min(candidates, key=lambda c: (c.task_memory_bytes > resources.memory_bytes, seconds(c)))
    return _fitted(best, resources.memory_bytes, max_tasks)


def plan_stored(problem: Problem, code: Code, workers: int) -> Plan:
    """Plan one share for each worker."""
    if code.n not in (None, 1):
        raise InvalidArgumentError(f"a stored matrix has n = 1, not {code.n}")
    parity = code.parity
    if parity is None:
        parity = max(min(default_parity(workers), workers - (code.m or 1)), 0)
    m = code.m or max(min(workers - parity, problem.rows, _most_blocks(problem, code, stored=True)), 1)
    if m + parity > workers:
        raise InvalidArgumentError(
            f"{m} + {parity} shares need a worker each, and {workers} "
            f"{'is' if workers == 1 else 'are'} live; lower m or parity"
        )
    return Plan(problem, code, m, 1, parity)


def _with_parity(blocks: int) -> int:
    return blocks + default_parity(blocks + blocks // 7)


def _most_blocks(problem: Problem, code: Code, *, stored: bool = False) -> int:
    """The largest K that usually decodes within the default tolerance with no extra result."""
    if code.scheme == "systematic" and (code.refill or stored):
        return 64 if stored or not problem.single else 12
    return 12 if code.scheme in ("systematic", "nonsystematic") and not problem.single else 6


def _candidates(problem: Problem, code: Code, workers: int, max_tasks: int) -> Iterator[Plan]:
    most = _most_blocks(problem, code)
    crew = _with_parity(most)
    # With one block on a side, a nonsystematic task would show it to the worker as it is.
    fewest = 2 if code.scheme == "nonsystematic" else 1
    first_m, first_n = code.m or min(fewest, problem.rows), code.n or min(fewest, problem.columns)

    def coded(m: int, n: int, slices: int, hands: int) -> Plan:
        parity = code.parity
        if parity is None:
            # Copies of a single block are dear, and refill is there for a second loss.
            wanted = min(default_parity(hands), 1) if m * n == 1 and code.refill else default_parity(hands)
            parity = max(min(wanted, max_tasks - m * n), 0)
        return Plan(problem, code, m, n, parity, slices)

    may_slice = code.m is None and code.n is None and code.scheme == "systematic"
    most_slices = max(problem.inner // _SHALLOWEST_SLICE, 1) if may_slice else 1
    yield coded(first_m, first_n, 1, min(workers, max(crew, first_m * first_n)))
    for slices in {1, *(min(max(g, 1), most_slices) for g in (workers // crew, -(-workers // crew)))}:
        hands = min(workers // slices, crew)
        blocks = min(hands - (default_parity(hands) if code.parity is None else code.parity), most)
        for m in [code.m] if code.m else range(first_m, min(blocks, problem.rows) + 1):
            for n in [code.n] if code.n else range(first_n, min(blocks // m, problem.columns) + 1):
                if m * n <= blocks:
                    yield coded(m, n, slices, min(hands, max(_with_parity(m * n), 8)))
    if may_slice and problem.inner >= _TALL * max(problem.rows, problem.columns):
        for waves in (0.5, 1, 2, 4, 8):
            yield coded(1, 1, max(min(int(waves * workers), most_slices), 1), workers)


def _fitted(best: Plan, memory_bytes: float, max_tasks: int) -> Plan:
    """Cut finer, on the sides that the caller left open, until a task fits a worker."""
    problem, code = best.problem, best.requested
    while best.task_memory_bytes > memory_bytes:
        rows, _, columns = best.block
        may_cut_rows, may_cut_columns = code.m is None and rows > 1, code.n is None and columns > 1
        if may_cut_rows and (rows >= columns or not may_cut_columns):
            best = replace(best, m=min(best.m + 1 + best.m // 4, problem.rows), slices=1)
        elif may_cut_columns:
            best = replace(best, n=min(best.n + 1 + best.n // 4, problem.columns), slices=1)
        else:
            break  # the estimate is generous, so let the workers judge
        if best.tasks > max_tasks:
            raise LimitError(
                f"to fit workers with {memory_bytes:,.0f} bytes of memory, the job would need "
                f"over {max_tasks:,} tasks (--max-tasks)"
            )
    return best
