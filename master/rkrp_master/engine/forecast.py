"""Which blocks each worker will want if the race goes to plan, so that they can be sent ahead."""

from collections.abc import Sequence
from functools import cache

from rkrp_codes.encoding import Coded
from rkrp_codes.operands import Operands
from rkrp_codes.partition import even_spans
from rkrp_codes.scaling import Scaled
from rkrp_master.engine.formats import size_bytes
from rkrp_master.engine.plan import Plan
from rkrp_master.engine.roster import Roster
from rkrp_master.race import Grid
from rkrp_master.race.patches import Patches

BlockPosition = tuple[int, int, int]
"""A group, 0 for A or 1 for B, and the block's index."""


def names(plan: Plan, workers: Sequence[str]) -> dict[str, list[BlockPosition]]:
    """In the order of need, for workers in the order that the race will take them."""
    patches = Patches(plan.grid or Grid(plan.m, plan.n, 0, plan.slices))
    if plan.grid:
        patches.deal(workers)
        tiles = {worker: patches.stretch(worker) for worker in workers}
    else:
        patches.deal([""])
        tiles = {worker: [tile] for worker, tile in zip(workers, patches.stretch(""), strict=False)}
    return {
        worker: list(
            dict.fromkeys(
                name for group, at in own for name in ((group, 0, at // plan.n), (group, 1, at % plan.n))
            )
        )
        for worker, own in tiles.items()
    }


def blocks(operands: Operands, plan: Plan, roster: Roster) -> dict[str, list[Coded]]:
    """Those that may well go as they are, and fit. No entry is read, so the operands need not have come."""
    slices, factors = even_spans(operands.shape[1], plan.slices), (operands.a, operands.b)

    @cache
    def side(group: int, which: int) -> Scaled:
        return factors[which].unread(operands.precision, slices[group])

    @cache
    def block(group: int, which: int, index: int) -> Coded:
        return Coded.block(side(group, which), (plan.m, plan.n)[which], index)

    typical = roster.typical_speed()
    workers = sorted(roster.rested_first(), key=lambda w: (1 + w.running) / roster.speed(w, typical))
    wanted: dict[str, list[Coded]] = {}
    for worker, own in names(plan, [worker.id for worker in workers if worker.available]).items():
        room, wanted[worker] = roster.workers[worker].memory_bytes / 2 - plan.task_bytes[0], []
        for each in {each.name: each for each in (block(*name) for name in own)}.values():
            if each.view is not None and (room := room - size_bytes(each)) >= 0:
                wanted[worker].append(each)
    return wanted
