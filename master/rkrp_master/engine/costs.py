"""The planner's model of how long a plan takes on a calm pool, which is one with no stragglers or faults.

A job spends time in three places: the workers' arithmetic, the master's processor and the master's link.
Tilings and fixed codes are priced from those same pieces, in seconds and bytes. docs/architecture.md states
the model in words.

The constants were fitted to `make bench` on two-core x86 machines. They only have to rank plans, and plans
that are close in price are close in time.
"""

import math
from typing import NamedTuple

import numpy as np

from rkrp_master.engine.plan import Plan, Resources, cache_bytes, is_slow

SMALLEST_RELAYED_BYTES = 1 << 20
"""The smallest task whose blocks are relayed. A smaller one is sent sooner than a relay is set up."""
_PACKING_TERMS = 30
"""The cost for BLAS to repack one entry of a factor, as a number of multiplications."""
_PASS_BYTES_PER_SECOND = 3e9
"""How fast the master scales and checks an operand or a result."""
_FAULTS_EXPECTED = 0.1
"""A guess at the faults in one job, each of which costs a tile's traffic again. It favours smaller tiles."""


class Patch(NamedTuple):
    """The rectangle of tiles that one worker starts with.

    Attributes:
        tiles: How many tiles it has, on average.
        band: How many block rows it spans.
        width: How many block columns it spans.
        size_bytes: The size of those blocks together.
    """

    tiles: float
    band: int
    width: int
    size_bytes: int


class TilingCost(NamedTuple):
    """The price of a tiling, and the choices that the price assumes.

    Attributes:
        seconds: The time that the race takes.
        moved_bytes: What crosses the master's link, in both directions together.
        link_bound: Whether moving those bytes takes over half as long as the arithmetic.
        band: How many block rows a worker's patch spans.
        keeps_blocks: Whether workers cache the blocks that they are sent.
        waiting_seconds: How long the first tiles wait for their blocks.
        blocks_in_time: How many tiles' blocks a worker can fetch, to mix them as parity, in one tile's time.
    """

    seconds: float
    moved_bytes: float
    link_bound: bool
    band: int
    keeps_blocks: bool
    waiting_seconds: float = 0.0
    blocks_in_time: float = math.inf


def relaying_pays(plan: Plan, resources: Resources, task_bytes: int) -> bool:
    """Return whether workers should pass each other the blocks of a task that needs this many bytes."""
    fits = SMALLEST_RELAYED_BYTES <= task_bytes <= cache_bytes(resources.memory_bytes)
    return fits and resources.data_path == "relayed" and plan.requested.has_plain_tasks


def useful_workers(resources: Resources) -> int:
    """Count the workers that are not much slower than the rest. Three are kept, so that there is parity."""
    typical = resources.typical_speed
    workers = sum(not is_slow(own, typical) for own in resources.speeds)
    return max(workers, 3) if len(resources.speeds) >= 3 else workers


def code_is_relayed(plan: Plan, resources: Resources) -> bool:
    """Return whether the blocks of a fixed code go from worker to worker. A single task needs no relay."""
    return plan.m * plan.n + plan.parity > 1 and relaying_pays(plan, resources, plan.task_bytes[0])


def code_seconds(
    plan: Plan, resources: Resources, workers: int, speed: float, unsent_bytes: int = 0
) -> float:
    """Price a fixed code: its waves of tasks, and then the master's time for each task that is sent.

    Args:
        speed: Each worker's flop/s.
        unsent_bytes: What each worker already holds of its task, as a share of a stored matrix.
    """
    waves, sent = 1, plan.tasks
    if plan.tasks > workers:
        # Parity waits behind the needed tasks, and only fills the last wave. A straggler adds a wave.
        needed = plan.groups * plan.m * plan.n
        waves, sent = math.ceil(needed / workers) + 1, min(plan.tasks, needed + workers // 2)
    moved_bytes = sum(plan.task_bytes) - unsent_bytes
    if not (unsent_bytes or resources.one_machine) and code_is_relayed(plan, resources):
        moved_bytes = plan.problem.operand_bytes // sent + plan.task_bytes[1]
    transfer_seconds = moved_bytes / resources.bytes_per_second
    return waves * plan.task_flops / speed + sent * (transfer_seconds + resources.task_seconds)


class TilingPricer:
    """Prices tilings on one pool. A `symmetric` tiling has only the tiles on and above its diagonal.

    Attributes:
        _flops_per_second: The speed of a typical worker, or of one core if the workers share cores.
        _tiles_at_once: The speed of the whole pool, as a multiple of that.
    """

    def __init__(self, resources: Resources) -> None:
        self._resources, self._workers = resources, len(resources.speeds)
        speeds = resources.core_speeds or resources.speeds
        self._flops_per_second = speeds[0] if resources.core_speeds else resources.typical_speed
        self._tiles_at_once = sum(speeds) / self._flops_per_second

    def price(self, plan: Plan, *, symmetric: bool) -> TilingCost:
        """Price a plan as a tiling, with an m × n grid in each of its groups."""
        resources, (task_bytes, result_bytes) = self._resources, plan.task_bytes
        in_group = plan.m * (plan.m + 1) // 2 if symmetric else plan.m * plan.n
        tiles, patch = plan.groups * in_group, self._patch(plan, in_group)
        tile_seconds = self._tile_seconds(plan, symmetric)
        compute_seconds = self._waves(tiles) * tile_seconds

        # A lone tile's blocks are wanted twice as well, since an idle worker backs it up. But on the master's
        # own cores, a relay takes as much processor time as it saves the master.
        reused = in_group > 1 or tiles < self._workers
        on_own_cores = resources.local and resources.one_machine
        relayed = reused and not on_own_cores and relaying_pays(plan, resources, task_bytes)
        fits = patch.size_bytes + task_bytes <= cache_bytes(resources.memory_bytes)
        keeps = (patch.tiles > 1 or relayed) and fits
        if keeps and resources.data_path != "carried":
            # Each worker is sent its patch, and then takes about half a tile's blocks from another's.
            sent_bytes = tiles / patch.tiles * patch.size_bytes + self._workers * task_bytes / 2 * (
                patch.tiles > 1
            )
        else:
            sent_bytes, relayed = float(tiles * task_bytes), False
            patch = patch._replace(width=math.ceil(tiles / self._workers))

        returned_bytes, link = tiles * result_bytes, resources.bytes_per_second
        master_seconds = self._master_seconds(plan, tiles)
        if resources.one_machine:  # nothing overlaps, so the three times add up
            link_seconds = (returned_bytes + (0 if resources.data_path == "shared" else sent_bytes)) / link
            seconds, bound = (
                compute_seconds + link_seconds + master_seconds,
                link_seconds > compute_seconds / 2,
            )
            return TilingCost(seconds, sent_bytes + returned_bytes, bound, patch.band, keeps)

        first_bytes = float(min(tiles, self._workers) * task_bytes)
        if relayed:
            # Each block leaves the master once, and arranging a copy costs it half of what a task does.
            sent_bytes = plan.problem.operand_bytes
            first_bytes = sent_bytes * self._first_fraction(plan, patch.band, symmetric)
            master_seconds += tiles / patch.tiles * (patch.band + patch.width) * resources.task_seconds / 2
        moved_bytes = sent_bytes + returned_bytes
        pipeline = _Pipeline(
            first_bytes / link, sent_bytes / link, tile_seconds, compute_seconds, returned_bytes / link
        )
        seconds = max(
            pipeline.seconds(tiles / self._workers, patch.width),
            moved_bytes * resources.stream_seconds_per_byte,
        )
        seconds += _FAULTS_EXPECTED * (task_bytes + result_bytes) / link
        return TilingCost(
            seconds + master_seconds,
            moved_bytes,
            link_bound=pipeline.sending + pipeline.returning > compute_seconds / 2,
            band=patch.band,
            keeps_blocks=keeps,
            waiting_seconds=pipeline.first_blocks,
            blocks_in_time=tile_seconds * link / task_bytes if relayed else math.inf,
        )

    def _tile_seconds(self, plan: Plan, symmetric: bool) -> float:
        """Return one tile's arithmetic, with the repacking of its factors. A diagonal tile takes half."""
        problem = plan.problem
        # SciPy reads a dense factor where it lies, unless that is only some of the operand's columns.
        packed_bytes = sum(
            size
            for size, density, cut in zip(plan.factor_bytes, problem.densities, (plan.m, plan.n), strict=True)
            if not (problem.sparse and density is None and cut == 1)
        )
        terms = plan.layers * problem.terms(*plan.block) + _PACKING_TERMS * packed_bytes / problem.entry_bytes
        seconds = 2 * terms * problem.work_factor / self._flops_per_second
        return seconds * (plan.m / (plan.m + 1) if symmetric else 1)

    def _waves(self, tiles: int) -> float:
        """Return how many tiles' time the arithmetic takes, with the tail in which workers fall idle.

        The tail is one tile on a calm pool, and more on an uneven one. Workers that share cores have a
        shorter one, since those that are left get more of the cores.
        """
        tail = 0.5 if self._resources.core_speeds else 1.5
        return max(tiles / self._tiles_at_once, 1) + tail * (tiles > 1)

    def _master_seconds(self, plan: Plan, tiles: int) -> float:
        """Return the master's processor time: a fixed cost for each task, and a pass over all the data."""
        passed_bytes = plan.problem.operand_bytes + tiles * plan.task_bytes[1]
        return tiles * self._resources.task_seconds + passed_bytes / _PASS_BYTES_PER_SECOND

    def _patch(self, plan: Plan, in_group: int) -> Patch:
        """Shape a worker's patch. It needs the fewest bytes when it needs as many of A as of B."""
        tiles = min(max(plan.groups * in_group / self._workers, 1), in_group)
        a_bytes, b_bytes = plan.factor_bytes
        balanced = round(math.sqrt(tiles * b_bytes / a_bytes))
        band = min(max(balanced, math.ceil(tiles / plan.n)), plan.m, math.ceil(tiles))
        width = math.ceil(tiles / band)
        return Patch(tiles, band, width, band * a_bytes + width * b_bytes)

    def _first_fraction(self, plan: Plan, band: int, symmetric: bool) -> float:
        """Return the part of the operands that the workers' first tiles need."""
        m, n, aspect = plan.m, plan.n, plan.problem.aspect
        if plan.groups > 1 or symmetric:
            return min(self._workers / (plan.groups * m), 1)
        each, over = divmod(m * n, self._workers)
        workers = np.arange(min(self._workers, m * n))
        top, place = np.divmod(each * workers + np.minimum(workers, over), band * n)
        column, row = np.divmod(place, np.minimum(band, m - top * band))
        return (len(set(top * band + row)) / m * aspect + len(set(column)) / n) / (aspect + 1)


class _Pipeline(NamedTuple):
    """The seconds that each stage of a job between machines would take by itself. The stages overlap."""

    first_blocks: float
    sending: float
    one_tile: float
    computing: float
    returning: float

    def seconds(self, tiles_each: float, patch_width: int) -> float:
        """Return the time of the slower of two critical paths. The link carries both directions at once."""
        # A worker multiplies its first blocks as they come, and only its last result returns afterwards.
        start = max(self.first_blocks - self.one_tile, 0)
        by_workers = start + max(self.computing + self.returning / max(tiles_each, 1), self.returning)
        # When the last block has been sent, one column of each patch is left to compute and return.
        by_sending = self.sending + max(self.computing - self.one_tile, self.returning) / patch_width
        return max(by_workers, by_sending)
