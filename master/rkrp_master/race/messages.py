"""The events that a race is told of, and the orders that it gives."""

from dataclasses import dataclass
from typing import Literal

from rkrp_master.race.tasks import Task


@dataclass(frozen=True)
class WorkerJoined:
    """A worker can take tasks, for the first time or again. A task should take it `expected_seconds`."""

    worker: str
    expected_seconds: float


@dataclass(frozen=True)
class WorkerSilent:
    """A worker is not answering, or is draining. It gets no new task, and its tasks are not counted on."""

    worker: str


@dataclass(frozen=True)
class WorkerLost:
    """A worker is gone, and so are its tasks."""

    worker: str


@dataclass(frozen=True)
class TaskFinished:
    """A task's result came and passed the check. `Task` describes `noise` and `usable`."""

    task: Task
    noise: float = 0.0
    usable: bool = True


@dataclass(frozen=True)
class Doubted:
    """A result in hand has more error than rounding usually gives, and may be why a decoding was refused."""

    task: Task


@dataclass(frozen=True)
class TaskFailed:
    """A task ended with an error, or was `rejected` for a wrong result."""

    task: Task
    error: str
    rejected: bool = False


@dataclass(frozen=True)
class Decoded:
    """The results that `Decode` named meet the tolerance."""

    group: int


@dataclass(frozen=True)
class Refused:
    """The results that `Decode` named do not meet the tolerance.

    Attributes:
        weakest_block: The decoded block with the largest error, or None if no block had to be decoded.
    """

    group: int
    weakest_block: int | None


@dataclass(frozen=True)
class Recovered:
    """The answer to the `Recover` with this number: whether the recovered tiles are within the tolerance."""

    number: int
    accurate: bool


Verdict = Decoded | Refused | Recovered
"""An answer from the decoder."""
Event = WorkerJoined | WorkerSilent | WorkerLost | TaskFinished | TaskFailed | Doubted | Verdict


@dataclass(frozen=True)
class Start:
    """Send this task to its worker."""

    task: Task


@dataclass(frozen=True)
class Cancel:
    """Stop this task, without waiting for it."""

    task: Task


@dataclass(frozen=True)
class Overrule:
    """Count this task as rejected, though it had won: another worker did it clearly better."""

    task: Task


@dataclass(frozen=True)
class Decode:
    """Judge these results of a group, and answer with `Decoded` or `Refused`."""

    group: int
    tasks: tuple[Task, ...]


@dataclass(frozen=True)
class Recover:
    """Solve for missing tiles from parity, and answer with a `Recovered` that has the same number.

    Attributes:
        tasks: The plain results for the other tiles that the parity mixes, and then the parity results.
    """

    number: int
    group: int
    tasks: tuple[Task, ...]


@dataclass(frozen=True)
class Finish:
    """The job has succeeded: every group has been decoded."""


Cause = Literal["deadline", "tasks lost", "no workers", "workers barred", "accuracy"]


@dataclass(frozen=True)
class GiveUp:
    """The job cannot succeed."""

    cause: Cause


Order = Start | Cancel | Overrule | Decode | Recover | Finish | GiveUp
