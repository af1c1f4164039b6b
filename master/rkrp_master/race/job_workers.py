"""The workers of one race: who has which task, who is late, and who may take another.

A worker that failed a task, or was overtaken, is a last resort. Three failures bar it from the job.
"""

import math
from dataclasses import dataclass, field

from rkrp_master.race.messages import Cancel, Order, Overrule, Start
from rkrp_master.race.pace import Pace
from rkrp_master.race.tasks import Fate, Task

_FAILURES_TO_BAR = 3
"""How many failures bar a worker from a job. It is a judgement, which forgives a passing fault or two."""
TASKS_EACH = 2
"""The most tasks that a worker has at once: one that runs, and one whose blocks are on their way."""
_FINISHES_BETWEEN_LOOKS = 16
"""How many tasks finish between two scans for late ones. Until this many have, each finish causes a scan.

A scan visits every worker, so this trades the cost of an event against how soon a new median takes effect. It
is a judgement, not a measured optimum.
"""


@dataclass
class Member:
    """What one race knows of one worker.

    Attributes:
        expected_seconds: How long a task should take on this worker, as the driver last estimated.
        failures: How many of its tasks in this job failed or gave a wrong result.
        tasks: The task that it is running, followed by any that waits behind it.
        last_seconds: How long its last timed task took, or zero if it has had none.
        overtaken: Whether its last task was late, and the job got that result some other way.
    """

    expected_seconds: float
    silent: bool = False
    failures: int = 0
    tasks: list[Task] = field(default_factory=list)
    last_seconds: float = 0.0
    overtaken: bool = False

    @property
    def suspect(self) -> bool:
        """Whether the worker is a last resort, because it has failed a task or been overtaken."""
        return self.overtaken or self.failures > 0

    @property
    def barred(self) -> bool:
        """Whether the worker has failed too often to get another task of this job."""
        return self.failures >= _FAILURES_TO_BAR

    @property
    def usable(self) -> bool:
        """Whether the worker may be given a task."""
        return not (self.silent or self.barred)

    @property
    def late(self) -> bool:
        """Whether the task that the worker is running is late."""
        return bool(self.tasks) and self.tasks[0].late


class JobWorkers:
    """Tracks a job's workers and their tasks. The rules of both kinds of plan start and cancel tasks here.

    A task is `out` exactly while it is in its worker's `Member.tasks`. The first task in that list is
    running, and a second is waiting.

    Attributes:
        now: The time of the current round of events.
        members: The workers that have not been lost, by id.
        orders: The orders given in the current round.
        tasks: Every task that has begun, in order.
        _with_room: The members that have fewer than `TASKS_EACH` tasks.
        _alarm: The earliest future time that was asked about in this round, through `reached` or `waited`.
        _next_look: When the running tasks must next be scanned for late ones.
    """

    def __init__(self, pace: Pace, now: float) -> None:
        self.pace = pace
        self.now = now
        self.members: dict[str, Member] = {}
        self.orders: list[Order] = []
        self.tasks: list[Task] = []
        self._with_room: dict[str, Member] = {}
        self._alarm = self._next_look = math.inf

    @property
    def wake_at(self) -> float:
        """The next time at which something could change without any event."""
        return min(self._alarm, self._next_look)

    @property
    def all_barred(self) -> bool:
        """Whether there are workers, and each has failed too often."""
        return bool(self.members) and all(member.barred for member in self.members.values())

    def set_time(self, now: float) -> None:
        """Begin a round of events and orders."""
        self.now, self.orders, self._alarm = now, [], math.inf

    def waited(self, seconds: float) -> bool:
        """Return whether this long has passed since the first task began. If not, wake the race then."""
        return self.reached(self.tasks[0].started + seconds)

    def reached(self, due: float) -> bool:
        """Return whether the time `due` has come. If not, wake the race then."""
        if self.now < due:
            self._alarm = min(self._alarm, due)
        return self.now >= due

    def update_worker(self, worker: str, expected_seconds: float | None) -> None:
        """Note that a worker can take tasks or, with no expected time, that it is silent."""
        if not (member := self.members.get(worker)):
            member = self.members[worker] = self._with_room[worker] = Member(math.inf)
        member.silent = expected_seconds is None
        if expected_seconds is not None:
            member.expected_seconds = expected_seconds
        self._next_look = self.now

    def lose(self, worker: str) -> list[Task]:
        """Forget a worker, and return the tasks that went with it."""
        tasks = self.members[worker].tasks[::-1] if worker in self.members else []
        for task in tasks:
            self.cancel(task, "failed", "the worker was lost")
        self.members.pop(worker, None)
        self._with_room.pop(worker, None)
        self._next_look = self.now
        return tasks

    def ready_workers(self, busy_with: int = 0) -> list[str]:
        """Return the workers that have exactly `busy_with` tasks and should get another, the fastest first.

        Suspect workers are left out for as long as any other is usable and on time, even a busy one.
        """
        found = [
            (worker, member)
            for worker, member in self._with_room.items()
            if len(member.tasks) == busy_with and member.usable and not member.late
        ]
        if any(m.suspect for _, m in found) and any(
            m.usable and not m.suspect and not m.late for m in self.members.values()
        ):
            found = [(worker, member) for worker, member in found if not member.suspect]
        return [worker for worker, _ in sorted(found, key=lambda entry: entry[1].expected_seconds)]

    def start(self, task: Task, worker: str) -> None:
        """Send a task to a worker."""
        member = self.members[worker]
        task.worker, task.fate = worker, "waiting"
        member.tasks.append(task)
        if len(member.tasks) == TASKS_EACH:
            del self._with_room[worker]
        self.orders.append(Start(task))
        self._begin(member.tasks[0])

    def finish(self, task: Task) -> None:
        """End a task whose result passed the check, and add its time to the pace if that is a fair sample."""
        member = self.members[task.worker]
        member.overtaken = False
        task.late &= self.pace.known  # the first task to finish has no peer to be late against
        if task.fate == "running" and not (task.speculative and self.pace.known):
            member.last_seconds = self.now - task.started
            self.pace.record(member.last_seconds, member.expected_seconds)
            if self.pace.count < _FINISHES_BETWEEN_LOOKS or not self.pace.count % _FINISHES_BETWEEN_LOOKS:
                self._next_look = self.now
        self._end(task, "won")

    def fail(self, task: Task, fate: Fate, error: str) -> None:
        """End a task that gave an error or a wrong result, and count the failure against its worker."""
        self.members[task.worker].failures += 1
        self._end(task, fate, error)

    def overrule(self, task: Task, error: str) -> None:
        """Mark a task that had won as wrong after all, and count the failure against its worker."""
        task.fate, task.error = "rejected", error
        if member := self.members.get(task.worker):
            member.failures += 1
        self.orders.append(Overrule(task))

    def cancel(self, task: Task, fate: Fate = "cancelled", error: str = "") -> None:
        """Take a task from its worker, if one has it. A task that has not begun ends as withdrawn."""
        if task.out:
            self.orders.append(Cancel(task))
            self._end(task, fate if task.fate == "running" else "withdrawn", error)

    def mark_overtaken(self, worker: str) -> list[Task]:
        """Mark a worker as overtaken, cancel all of its tasks, and return those tasks."""
        member = self.members[worker]
        member.overtaken, tasks = True, member.tasks[::-1]
        for task in tasks:
            self.cancel(task)
        return tasks

    def cancel_all(self) -> None:
        """Take every task from its worker."""
        for member in self.members.values():
            for task in member.tasks[::-1]:
                self.cancel(task)

    def mark_late(self) -> None:
        """Update `late` on every running task, if one may be overdue or the pace or a worker has changed."""
        if self.now >= self._next_look:
            self._next_look = math.inf
            for member in self.members.values():
                if member.tasks:
                    self._watch(member.tasks[0])

    def _begin(self, task: Task) -> None:
        if task.fate == "waiting":
            task.fate, task.started = "running", self.now
            self.tasks.append(task)
            self._watch(task)

    def _end(self, task: Task, fate: Fate, error: str = "") -> None:
        if fate != "withdrawn":
            self._begin(task)  # its answer may overtake that of the task before it
        task.fate, task.ended, task.error = fate, self.now, error
        member = self._with_room[task.worker] = self.members[task.worker]
        member.tasks.remove(task)
        if member.tasks:
            self._begin(member.tasks[0])

    def _watch(self, task: Task) -> None:
        """Set whether a running task is late. If it is not, schedule a scan for when it will be."""
        member = self.members[task.worker]
        due = task.started + self.pace.allowance(member.expected_seconds)
        task.late = member.silent or self.now >= due
        if not task.late:
            self._next_look = min(self._next_look, due)
