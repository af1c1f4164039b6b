"""A job's grid, as one letter for each tile: group by group, and row by row."""

from collections.abc import Iterable

from rkrp_master.engine.plan import Plan
from rkrp_master.race import Task
from rkrp_master.service.dashboard.ledger import ending_of

WAITING, MIRRORED, RUNNING, LATE, LOST, DONE, REDONE, RECOVERED = ".-rlxdap"


def grid(plan: Plan, tasks: Iterable[Task], *, decoded: bool) -> str:
    """Return the state of each of a job's tiles as a letter.

    `LOST` is a tile whose task failed, was wrong or was given up as late, and `REDONE` is such a tile that
    another plain task then gave. `MIRRORED` is the transpose of another tile. `decoded` says that the race
    has been won, and then each tile that no plain task gave was `RECOVERED` from parity.
    """
    blocks = plan.m * plan.n
    mirrored = (plan.symmetric and index // plan.n > index % plan.n for index in range(blocks))
    cells = [MIRRORED if each else WAITING for each in mirrored] * plan.groups
    harmed, won = set(), set()
    for task in tasks:
        # A job that falls back from shares to tiles also has the tasks of its first plan.
        if not task.plain or task.group >= plan.groups or (task.holder and plan.grid):
            continue
        # A replicated code's copies are numbered after its blocks.
        at, ending = task.group * blocks + task.index % blocks, ending_of(task)
        if ending == "done":
            won.add(at)
        elif ending in ("running", "overdue"):
            cells[at] = RUNNING if ending == "running" else LATE
        elif ending != "spare":
            harmed.add(at)
            cells[at] = LOST if cells[at] == WAITING else cells[at]
    if decoded:
        cells = [cell if cell == MIRRORED else RECOVERED for cell in cells]
    for at in won:
        cells[at] = REDONE if at in harmed else DONE
    return "".join(cells)
