"""The race: the scheduler of one job, as a state machine with no I/O, clock or randomness.

The caller passes the time and some events to `Race.handle`, and carries out the orders that it returns. The
service, Dask, Ray, the tests and the simulator all drive this one class.

- `machine.py` has `Race`, `messages.py` its events and orders, and `tasks.py` its tasks and kinds of plan.
- `tiling.py` has the rules for a tiled product, with `patches.py` and `parity_groups.py`.
- `fixed.py` has the rules for a fixed code, with `tally.py`.
- `job_workers.py`, `pace.py` and `doubts.py` serve both: they track who has which task, which tasks are late,
  and which results need a second opinion.
"""

from rkrp_master.race.machine import Race
from rkrp_master.race.messages import (
    Cancel,
    Decode,
    Decoded,
    Doubted,
    Event,
    Finish,
    GiveUp,
    Order,
    Overrule,
    Recover,
    Recovered,
    Refused,
    Start,
    TaskFailed,
    TaskFinished,
    WorkerJoined,
    WorkerLost,
    WorkerSilent,
)
from rkrp_master.race.tasks import Fate, Grid, Shape, Task

__all__ = [
    "Cancel",
    "Decode",
    "Decoded",
    "Doubted",
    "Event",
    "Fate",
    "Finish",
    "GiveUp",
    "Grid",
    "Order",
    "Overrule",
    "Race",
    "Recover",
    "Recovered",
    "Refused",
    "Shape",
    "Start",
    "Task",
    "TaskFailed",
    "TaskFinished",
    "WorkerJoined",
    "WorkerLost",
    "WorkerSilent",
]
