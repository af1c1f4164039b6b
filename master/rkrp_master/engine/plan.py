"""A plan, and what it is made from: the product's shape and the pool's resources.

The speeds and costs here feed the model in `costs.py`. They are rough figures that only have to rank plans.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from rkrp_codes.code import Code
from rkrp_codes.partition import block_height
from rkrp_codes.rounding import RUN_DEPTH
from rkrp_master.race import Grid, Shape
from rkrp_master.race.pace import GRACE_SECONDS
from rkrp_runtime import defaults

DEFAULT_FLOPS_PER_SECOND = 30e9
"""The speed that is assumed of a worker until some have been measured."""
DEFAULT_LINK_BYTES_PER_SECOND = 1e9
"""The speed that is assumed of the master's link at first. gRPC on loopback measured 0.5 to 1.1 GB/s."""
HEDGE_SECONDS = 0.025
"""How long parity is held back, so that a small job can finish without paying to send it.

A longer delay saves more tasks, and leaves a straggler without a backup for longer. The value is a judgement.
"""
LONGEST_HEDGE_SECONDS = 0.1
"""The cap on the longer delay that is used where parity would take cores or bandwidth from needed tasks."""

DataPath = Literal["shared", "relayed", "kept", "carried"]
"""How blocks reach workers: in shared memory, once for all of them, once for each, or with every task."""

_SHARED_BYTES_PER_SECOND = 8e9
"""The speed that is assumed for moving bytes through shared memory."""
_TASK_SECONDS = {"shared": 1.5e-3, "relayed": 2.5e-3, "kept": 2.5e-3, "carried": 2.5e-3}
"""The master's time for one task, however small, on each data path."""
_SPARSE_SLOWNESS = 12
"""How many times longer a multiplication takes than in BLAS, for each factor that is sparse."""
_NONZERO_TERMS = 48
"""The cost of finding the row that a nonzero multiplies, as a number of that nonzero's multiplications."""
_THINNEST_BLOCK = 16
"""The least thickness that a block is priced at, since a thinner product is limited by memory bandwidth."""


@dataclass(frozen=True)
class Resources:
    """What the planner knows of the pool.

    Attributes:
        speeds: Each available worker's flop/s.
        memory_bytes: The memory of the smallest worker.
        link_bytes_per_second: The speed of the master's network link.
        data_path: The data path that is assumed for all the workers.
        core_speeds: If the workers share a few cores with the master, the flop/s of each core. Otherwise
            empty.
        local: Whether the master calls all the workers on loopback.
        stream_seconds_per_byte: The time that the master's event loop spends to send or receive one byte.
        slowdown: How many times faster than now the workers have been at their best.
    """

    speeds: Sequence[float]
    memory_bytes: float = math.inf
    link_bytes_per_second: float = DEFAULT_LINK_BYTES_PER_SECOND
    data_path: DataPath = "carried"
    core_speeds: Sequence[float] = ()
    local: bool = False
    stream_seconds_per_byte: float = 0.8e-9
    slowdown: float = 1.0

    def at_peak(self) -> "Resources":
        """Return the same pool at its best speed."""
        speeds, core_speeds = ([self.slowdown * s for s in each] for each in (self.speeds, self.core_speeds))
        return replace(self, speeds=speeds, core_speeds=core_speeds, slowdown=1.0)

    @property
    def typical_speed(self) -> float:
        """The median of the workers' speeds, in flop/s."""
        return statistics.median(self.speeds)

    @property
    def bytes_per_second(self) -> float:
        """The speed at which bytes move between the master and the workers, on this data path."""
        return _SHARED_BYTES_PER_SECOND if self.data_path == "shared" else self.link_bytes_per_second

    @property
    def one_machine(self) -> bool:
        """Whether moving bytes takes the cores that would multiply them, so that nothing overlaps."""
        return self.data_path == "shared" or bool(self.core_speeds)

    @property
    def task_seconds(self) -> float:
        """The master's time for one task, however small the task is."""
        return _TASK_SECONDS[self.data_path]


@dataclass(frozen=True)
class Problem:
    """The shape and type of a floating-point product of rows × inner by inner × columns.

    Attributes:
        single: Whether it is computed in single precision.
        gram: Whether B is Aᵀ.
        tolerance: The error that is allowed, or None for the default for its precision.
        densities: For A and for B, the fraction of entries that are stored if it is sparse, or else None.
        products: How many products of this shape there are, which is more than one in a batch.
    """

    rows: int
    inner: int
    columns: int
    single: bool = False
    complex: bool = False
    gram: bool = False
    tolerance: float | None = None
    densities: tuple[float | None, float | None] = (None, None)
    products: int = 1

    @property
    def entry_bytes(self) -> int:
        """The size of one entry."""
        return (4 if self.single else 8) * (2 if self.complex else 1)

    @property
    def operand_bytes(self) -> int:
        """The size of A and B together, over the whole batch. A Gram product counts only A."""
        right = 0 if self.gram else self.block_bytes(1, self.columns, self.inner)
        return (self.block_bytes(0, self.rows, self.inner) + right) * self.products

    @property
    def aspect(self) -> float:
        """The size of A over the size of B."""
        return self.block_bytes(0, self.rows, self.inner) / self.block_bytes(1, self.columns, self.inner)

    @property
    def sparse(self) -> bool:
        """Whether either operand is sparse."""
        return self.densities != (None, None)

    def block_bytes(self, side: int, rows: int, depth: int) -> int:
        """Return the size of a rows × depth block: of A if `side` is 0, and of Bᵀ if it is 1."""
        if (density := self.densities[side]) is None:
            return rows * depth * self.entry_bytes
        return 8 * rows + math.ceil(density * rows * depth) * (self.entry_bytes + 4)

    def terms(self, rows: int, depth: int, columns: int) -> float:
        """Return the work in a product of two blocks, as an equivalent number of dense multiplications."""
        if not self.sparse:
            return rows * depth * columns
        slowness = math.prod(_SPARSE_SLOWNESS * each for each in self.densities if each is not None)
        left, right = (each is not None for each in self.densities)
        pairs = (rows + right * _NONZERO_TERMS) * (columns + left * _NONZERO_TERMS)
        return pairs * depth * slowness + rows * columns * _SPARSE_SLOWNESS

    @property
    def work_factor(self) -> float:
        """The cost of one operation, as a multiple of its cost in real double precision."""
        return (4 if self.complex else 1) / (2 if self.single else 1)


@dataclass(frozen=True)
class Plan:
    """How a job is cut into tasks: `groups` groups of m × n blocks, and what they are expected to cost.

    A group is a slice of the inner dimension or, in a batch, some of its products.

    Attributes:
        requested: The code as the caller gave it, perhaps with fields left open.
        parity: For a fixed code, the extra tasks in each group. For tiles, the most speculative tasks at
            once.
        hedge_seconds: How long a fixed code's parity is held back.
        cores: How many cores the workers share, if that is why parity is held back.
        grid: The tiling, if the blocks are tiles. If it is None, each group is a fixed code.
        keeps_blocks: Whether a worker should cache the blocks that it is sent, for its next tiles or to
            relay.
        waiting_seconds: How long a tile may wait for its blocks when there are no stragglers or faults.
        expected_seconds: How long the race should take when there are no stragglers or faults.
        expected_bytes: How many bytes the master should send to the workers and receive from them.
        first_workers: The ids of the workers that the race starts with, in the order in which they are given
            the tiles. It is set when blocks are sent ahead. If it is empty, the race takes whoever is idle.
    """

    problem: Problem
    requested: Code
    m: int
    n: int
    parity: int
    groups: int = 1
    hedge_seconds: float = 0.0
    cores: int = 1
    grid: Grid | None = None
    keeps_blocks: bool = False
    waiting_seconds: float = 0.0
    expected_seconds: float = 0.0
    expected_bytes: float = 0.0
    first_workers: tuple[str, ...] = ()

    @property
    def code(self) -> Code:
        """The code with every field set."""
        return replace(self.requested, m=self.m, n=self.n, parity=self.parity)

    @property
    def symmetric(self) -> bool:
        """Whether only the tiles on and above the diagonal are computed."""
        return bool(self.grid and self.grid.symmetric)

    @property
    def grace_seconds(self) -> float:
        """The least by which a task must trail its peers to be late."""
        return GRACE_SECONDS + self.waiting_seconds

    @property
    def tasks(self) -> int:
        """The number of planned tasks. A tiling's parity is not counted, since it is made during the race."""
        blocks = self.m * (self.m + 1) // 2 if self.symmetric else self.m * self.n
        return self.groups * (blocks + (0 if self.grid else self.parity))

    @property
    def shape(self) -> Shape | Grid:
        """The plan as the race sees it."""
        if self.grid:
            return replace(self.grid, first_workers=self.first_workers)
        scheme = self.requested.scheme
        return Shape(
            self.m,
            self.n,
            self.parity,
            groups=self.groups,
            systematic=self.requested.has_plain_tasks,
            copies=scheme == "replicated",
            rateless=scheme in ("systematic", "nonsystematic"),
            refill=self.requested.refill,
            parity_delay_seconds=self.hedge_seconds,
            cores=self.cores,
            first_workers=self.first_workers,
        )

    @property
    def inner_slices(self) -> int:
        """The number of slices that the inner dimension is cut into, whose products are added up."""
        return self.groups if self.problem.products == 1 else 1

    @property
    def layers(self) -> int:
        """The most products of a batch that are stacked in one task."""
        return block_height(self.problem.products, self.groups)

    @property
    def block(self) -> tuple[int, int, int]:
        """The rows, inner dimension and columns of one task, or of each of its layers."""
        problem = self.problem
        depth = block_height(problem.inner, self.inner_slices)
        return block_height(problem.rows, self.m), depth, block_height(problem.columns, self.n)

    @property
    def task_flops(self) -> float:
        """One task's work, as an equivalent number of real double-precision operations."""
        rows, depth, columns = self.block
        if not self.problem.sparse:
            rows, columns = max(rows, columns), max(min(rows, columns), _THINNEST_BLOCK)
        return 2.0 * self.layers * self.problem.terms(rows, depth, columns) * self.problem.work_factor

    @cached_property
    def factor_bytes(self) -> tuple[int, int]:
        """The sizes of one task's two factors, U and V."""
        (rows, depth, columns), size = self.block, self.problem.block_bytes
        return size(0, rows, depth) * self.layers, size(1, columns, depth) * self.layers

    @cached_property
    def task_bytes(self) -> tuple[int, int]:
        """The bytes that one task reads, and the bytes that it returns."""
        rows, _, columns = self.block
        sent = self.factor_bytes[0] if self.problem.gram and self.m == self.n == 1 else sum(self.factor_bytes)
        return sent, self.layers * rows * columns * self.problem.entry_bytes

    @property
    def task_memory_bytes(self) -> int:
        """An estimate of the memory that one task takes on its worker.

        That is two result blocks, and two panels of each factor with room to widen. In place of panels, a
        sparse product holds its factors whole, and a copy of each.
        """
        rows, depth, columns = self.block
        panels = 3 * self.layers * (rows + columns) * min(depth, RUN_DEPTH) * self.problem.entry_bytes
        return 2 * self.task_bytes[1] + (2 * sum(self.factor_bytes) if self.problem.sparse else panels)


def cache_bytes(memory_bytes: float) -> float:
    """Return how much a worker with this memory budget may keep in its cache of blocks."""
    return memory_bytes * defaults.WORKER_CACHE_FRACTION


def is_slow(speed: float, typical: float) -> bool:
    """Return whether a worker of this speed is so slow that a plan is better off not counting on it."""
    return speed < typical / 2
