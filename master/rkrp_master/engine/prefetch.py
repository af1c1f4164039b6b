"""Working out which blocks to send to each worker before the race begins.

A plan may say which workers start on which tiles, and the race then starts them so. The blocks of those
tiles can therefore be on their way while the client is still uploading the operands.
"""

from dataclasses import replace
from functools import cache

from rkrp_codes.encoding import Coded
from rkrp_codes.operands import Operands
from rkrp_codes.partition import even_spans
from rkrp_codes.scaling import Scaled
from rkrp_master.engine.formats import size_bytes
from rkrp_master.engine.plan import Plan, cache_bytes
from rkrp_master.engine.roster import Roster
from rkrp_master.race.patches import first_tiles

BlockPosition = tuple[int, int, int]
"""A block's place in a plan: its group, 0 for A or 1 for B, and its index in that operand."""


def assigned(plan: Plan, roster: Roster) -> Plan:
    """Return the plan with its first workers: all that are available, the soonest to finish a task first."""
    typical = roster.typical_speed()
    workers = sorted(roster.least_recently_used(), key=lambda w: (1 + w.running) / roster.speed(w, typical))
    return replace(plan, first_workers=tuple(worker.id for worker in workers if worker.available))


def positions(plan: Plan) -> dict[str, list[BlockPosition]]:
    """Return the blocks of each worker's first tiles, in the order in which it will need them."""
    return {
        worker: list(
            dict.fromkeys(
                place for group, at in own for place in ((group, 0, at // plan.n), (group, 1, at % plan.n))
            )
        )
        for worker, own in first_tiles(plan.shape).items()
    }


def blocks(operands: Operands, plan: Plan, roster: Roster) -> dict[str, list[Coded]]:
    """Return the blocks to send ahead to each worker: those that need no conversion and fit its cache.

    No entry is read, so the operands need not have arrived. A block that later turns out to need scaling gets
    another name, and its early copy is never used.
    """
    slices, factors = even_spans(operands.shape[1], plan.groups), (operands.a, operands.b)

    @cache
    def side(group: int, which: int) -> Scaled:
        return factors[which].unread(operands.precision, slices[group])

    @cache
    def block(group: int, which: int, index: int) -> Coded:
        return Coded.block(side(group, which), (plan.m, plan.n)[which], index)

    wanted: dict[str, list[Coded]] = {}
    for worker, own in positions(plan).items():
        room, wanted[worker] = cache_bytes(roster.workers[worker].memory_bytes) - plan.task_bytes[0], []
        for each in {each.name: each for each in (block(*place) for place in own)}.values():
            if each.view is not None and (room := room - size_bytes(each)) >= 0:
                wanted[worker].append(each)
    return wanted
