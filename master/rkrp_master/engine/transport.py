"""What the engine asks of whatever carries tasks to workers: the master's own pool, Dask or Ray."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple, Protocol

from rkrp_codes.partition import Array
from rkrp_master.engine.roster import Roster, Worker
from rkrp_master.engine.work import Priority, Traffic, Work


class TaskError(Exception):
    """A worker did not do what it was asked. `status` names the kind of failure as gRPC would."""

    def __init__(self, message: str, status: str = "UNKNOWN") -> None:
        super().__init__(message)
        self.status = status


class Answer(NamedTuple):
    """What a worker returned for a task.

    Attributes:
        values: The result, not yet checked, in memory that no worker can write to.
        diagnose: Given if some of the task's blocks came from other workers. Call it when the result is
            wrong. It returns True if a block was damaged on its way, so that the task should run again.
    """

    values: Array
    diagnose: Callable[[], Awaitable[bool]] | None = None


class Transport(Protocol):
    """Runs tasks on the workers of its roster."""

    @property
    def roster(self) -> Roster: ...

    async def compute(self, worker: Worker, work: Work, traffic: Traffic, priority: Priority) -> Answer:
        """Run one task, counting its bytes in `traffic`. Raise `TaskError` if the worker fails it.

        Cancelling the call must return at once, even if the worker is frozen.
        """
