"""The race: a state machine with no I/O, clock or randomness. Events go in and orders come out.

The service, the Dask driver, the tests and the simulator all drive this one object.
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
