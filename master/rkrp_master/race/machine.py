"""The rules of the race.

1. A worker runs one task of a job at a time. The fastest idle workers go first, and take the tasks that
   are needed before those that are parity.
2. A group with enough results is judged by the decoder. Once it passes, its other tasks are cancelled.
3. A group that cannot count on enough results, because tasks failed or are late, gets refills.
4. A worker that failed a task is a last resort, and after three it is barred from the job.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import assert_never

from rkrp_master.race.messages import (
    Cancel,
    Cause,
    Decode,
    Decoded,
    Event,
    Finish,
    GiveUp,
    Order,
    Refused,
    Start,
    TaskFailed,
    TaskFinished,
    WorkerJoined,
    WorkerLost,
    WorkerSilent,
)
from rkrp_master.race.pace import Pace
from rkrp_master.race.tasks import Fate, Shape, Tally, Task

NO_WORKERS_SECONDS = 30.0
_FAILURES_TO_BAR = 3


@dataclass
class _Member:
    expected_seconds: float
    silent: bool = False
    failures: int = 0
    task: Task | None = None

    @property
    def usable(self) -> bool:
        return not self.silent and self.failures < _FAILURES_TO_BAR


class Race:
    """Schedules one job. Call `handle` for every event, and also when `wake_at` comes.

    Args:
        start: The time from which a lack of workers counts.
        homes: For a stored matrix, the worker that holds each row's share. Other rows are not planned.
        grace_seconds: The least by which a task must trail its peers to be late.

    Attributes:
        tasks: Every task that was started, in order.
        outcome: The last order, once the race has ended.
    """

    def __init__(
        self,
        shape: Shape,
        start: float,
        deadline: float,
        homes: Mapping[int, str] | None = None,
        grace_seconds: float = 0.25,
    ) -> None:
        self.tasks: list[Task] = []
        self.outcome: Finish | GiveUp | None = None
        self.wake_at = deadline
        self.tallies = [Tally.planned(number, shape) for number in range(shape.groups)]
        self._shape = shape
        self._deadline = deadline
        self._members: dict[str, _Member] = {}
        self._alone_since: float | None = start
        self._pace = Pace(math.ceil(min(shape.m * shape.n * shape.groups, 16) / 2), grace_seconds)
        self._now = start
        self._orders: list[Order] = []
        if homes is not None:
            tally = self.tallies[0]
            tally.pending = [task for task in tally.pending if task.index in homes]
            for task in tally.pending:
                task.home = homes[task.index]
        planned = (task for tally in self.tallies for task in tally.pending)
        self._queue = sorted(planned, key=lambda task: task.index >= shape.m * shape.n)

    def handle(self, now: float, *events: Event) -> list[Order]:
        """Take in what has happened, if only the passing of time, and return what to do about it."""
        if self.outcome:
            return []
        self._now, self._orders = now, []
        for event in events:
            self._apply(event)
        self._advance()
        return self._orders

    def abandon(self, now: float) -> None:
        """Mark whatever runs as cancelled, for a job that ends from outside."""
        self._now = now
        for tally in self.tallies:
            self._cancel_pending(tally)

    def _apply(self, event: Event) -> None:
        match event:
            case WorkerJoined(worker, expected_seconds):
                member = self._members.setdefault(worker, _Member(expected_seconds))
                member.expected_seconds, member.silent = expected_seconds, False
            case WorkerSilent(worker):
                self._members.setdefault(worker, _Member(math.inf)).silent = True
            case WorkerLost(worker):
                self._lose(worker)
            case TaskFinished(task):
                if task.fate == "running":
                    task.late &= self._pace.known  # the first to finish trailed nobody
                    self._pace.record(self._now - task.started, self._members[task.worker].expected_seconds)
                    self._end(task, "won")
                    self.tallies[task.group].in_hand.setdefault(task.index, task)
            case TaskFailed(task, error, rejected):
                if task.fate == "running":
                    self._members[task.worker].failures += 1
                    self._end(task, "rejected" if rejected else "failed", error)
            case Decoded(group):
                self.tallies[group].decoded = True
                self._cancel_pending(self.tallies[group])
            case Refused(group, weakest_block):
                tally = self.tallies[group]
                tally.wanted, tally.judging = tally.judging + 1, 0
                tally.refused, tally.weakest_block = True, weakest_block
            case _:
                assert_never(event)

    def _lose(self, worker: str) -> None:
        if (member := self._members.get(worker)) and (task := member.task):
            self._end(task, "failed", "the worker was lost")
            self._orders.append(Cancel(task))
        self._members.pop(worker, None)
        for task in [task for task in self._queue if task.home == worker]:
            self._end(task, "failed")

    def _end(self, task: Task, fate: Fate, error: str = "") -> None:
        if task.fate == "running":
            self._members[task.worker].task = None
        else:
            self._queue.remove(task)
        self.tallies[task.group].pending.remove(task)
        task.fate, task.ended, task.error = fate, self._now, error

    def _cancel_pending(self, tally: Tally) -> None:
        for task in list(tally.pending):
            if task.fate == "running":
                self._orders.append(Cancel(task))
            self._end(task, "cancelled")

    def _advance(self) -> None:
        undecoded = [tally for tally in self.tallies if not tally.decoded]
        for tally in undecoded:
            if not tally.judging and len(tally.in_hand) >= tally.wanted:
                tally.judging = len(tally.in_hand)
                self._orders.append(Decode(tally.number, tuple(tally.in_hand.values())))
        racing = [tally for tally in undecoded if not tally.judging]
        if self._members or not racing:
            self._alone_since = None
        elif self._alone_since is None:
            self._alone_since = self._now
        patience = math.inf if self._alone_since is None else self._alone_since + NO_WORKERS_SECONDS
        self.wake_at = min(self._deadline, patience)

        self._mark_late()
        cause = self._cause_to_give_up(racing, patience)
        if cause or not undecoded:
            self.abandon(self._now)
            self.outcome = GiveUp(cause) if cause and undecoded else Finish()
            self._orders.append(self.outcome)
        else:
            self._assign(racing)

    def _cause_to_give_up(self, racing: list[Tally], patience: float) -> Cause | None:
        for tally in racing:
            if tally.hopeless:
                return "accuracy" if tally.refused else "tasks lost"
        if self._now >= self._deadline:
            return "deadline"
        if self._now >= patience:
            return "no workers"
        if racing and self._members and all(m.failures >= _FAILURES_TO_BAR for m in self._members.values()):
            return "workers barred"
        return None

    def _mark_late(self) -> None:
        for member in self._members.values():
            if task := member.task:
                self._watch(task, member)
        for task in self._queue:
            if task.home is not None:
                home = self._members.get(task.home)
                task.late = home is None or not home.usable or home.task is not None

    def _watch(self, task: Task, member: _Member) -> None:
        due = task.started + self._pace.allowance(member.expected_seconds)
        task.late = member.silent or self._now >= due
        if not task.late:
            self.wake_at = min(self.wake_at, due)

    def _assign(self, racing: list[Tally]) -> None:
        usable = [(worker, member) for worker, member in self._members.items() if member.usable]
        if any(not m.failures and not (m.task and m.task.late) for _, m in usable):
            usable = [(worker, member) for worker, member in usable if not member.failures]
        idle = dict(sorted((w for w in usable if not w[1].task), key=lambda w: w[1].expected_seconds))
        if not idle:
            return

        for task in [task for task in self._queue if not self.tallies[task.group].judging]:
            worker = task.home or next(iter(idle), None)
            if worker in idle and not self._held_back(task):
                self._start(task, worker, idle.pop(worker))
        if self._shape.refill:
            for tally in racing:
                for _ in range(min(tally.wanted - len(tally.hoped_for()), len(idle))):
                    self._queue.append(task := tally.add_refill())
                    worker = next(iter(idle))
                    self._start(task, worker, idle.pop(worker))

    def _held_back(self, task: Task) -> bool:
        if not self.tasks or task.index < self._shape.m * self._shape.n:
            return False
        first = self.tasks[0]
        due = first.started + self._shape.parity_delay_seconds
        if self._now >= due or first.fate != "running":
            return False
        self.wake_at = min(self.wake_at, due)
        return True

    def _start(self, task: Task, worker: str, member: _Member) -> None:
        self._queue.remove(task)
        task.worker, task.fate, task.started = worker, "running", self._now
        member.task = task
        self.tasks.append(task)
        self._orders.append(Start(task))
        self._watch(task, member)
