"""The state machine of one race, which turns events into orders and says when the job is over.

Each call to `Race.handle` is one round. The events are applied first. Then late tasks are marked, doubts that
cannot be settled are dropped, and whatever has enough results goes to the decoder. Last, the race either ends
or gives tasks to the workers that have room. Which tasks to run is up to the plan's `Rules`.
"""

import math
from collections.abc import Mapping
from typing import Protocol, assert_never

from rkrp_master.race.doubts import Doubts
from rkrp_master.race.fixed import FixedCode
from rkrp_master.race.job_workers import TASKS_EACH, JobWorkers
from rkrp_master.race.messages import (
    Cause,
    Decoded,
    Doubted,
    Event,
    Finish,
    GiveUp,
    Order,
    Recovered,
    Refused,
    TaskFailed,
    TaskFinished,
    Verdict,
    WorkerJoined,
    WorkerLost,
    WorkerSilent,
)
from rkrp_master.race.pace import GRACE_SECONDS, Pace
from rkrp_master.race.tasks import Grid, Shape, Task
from rkrp_master.race.tiling import Tiling

NO_WORKERS_SECONDS = 30.0
"""How long a job waits with no workers at all before it gives up.

A longer wait outlasts more restarts, and is slower to report a pool that has gone. The value is a judgement.
"""


class Rules(Protocol):
    """Decides what to compute, for one kind of plan. It gives its orders through `JobWorkers`."""

    cause: Cause | None
    """Why the job cannot succeed, or None while it still can."""

    @property
    def done(self) -> bool:
        """Whether every group has been decoded."""

    @property
    def needs_workers(self) -> bool:
        """Whether the job still needs results from workers, and not only verdicts from the decoder."""

    @property
    def results(self) -> tuple[int, int]:
        """The number of results in hand, and the number that the job needs in all."""

    def is_still_speculative(self, task: Task) -> bool:
        """Return whether a task that a worker has is still needed only if another task falls behind."""

    def awaits(self, task: Task) -> bool:
        """Return whether the job still lacks the result that this task was to give."""

    def on_end(self, task: Task) -> None:
        """Note a task that won, failed or was lost with its worker. One that won may not be `usable`."""

    def on_doubt_settled(self, doubted: Task, better: Task | None) -> None:
        """Note that another worker has given a better result for the same row, or that none will."""

    def on_loss(self, worker: str) -> None:
        """Note that a worker is gone."""

    def on_verdict(self, verdict: Verdict) -> None:
        """Note the decoder's answer."""

    def judge(self) -> None:
        """Send to the decoder whatever has enough results."""

    def assign(self) -> None:
        """Give tasks to the workers that can take them."""


class Race:
    """Schedules one job. Call `handle` for every event, and also when `wake_at` comes.

    Args:
        shape: The plan: a `Grid` for a tiled product, or a `Shape` for a fixed code.
        start: The time from which a lack of workers counts.
        holders: For a stored matrix, the worker that holds each row's share.
        grace_seconds: The least by which a task must trail its peers to be late.

    Attributes:
        tasks: Every task that has begun, in order.
        outcome: The last order, once the race has ended. Events after that are ignored.
        wake_at: The time at which `handle` must next be called, even if nothing has happened.
        _repeat_deadline: The time, halfway to the deadline, after which a decoded job stops waiting for
            repeats.
        _no_workers_since: When the job began to need workers while it has none, or None if that is not so.
    """

    def __init__(
        self,
        shape: Shape | Grid,
        start: float,
        deadline: float,
        holders: Mapping[int, str] | None = None,
        grace_seconds: float = GRACE_SECONDS,
    ) -> None:
        many = None if isinstance(shape, Grid) else math.ceil(min(shape.m * shape.n * shape.groups, 16) / 2)
        self._workers = workers = JobWorkers(Pace(many, grace_seconds), start)
        self.rules: Rules = (
            Tiling(shape, workers) if isinstance(shape, Grid) else FixedCode(shape, workers, holders)
        )
        tasks_each = TASKS_EACH if isinstance(shape, Grid) else 1 if shape.refill else 0
        self._doubts = Doubts(workers, tasks_each, self.rules.awaits, self.rules.on_doubt_settled)
        self.tasks = workers.tasks
        self.outcome: Finish | GiveUp | None = None
        self.wake_at = deadline
        self._deadline = deadline
        self._repeat_deadline = (start + deadline) / 2  # a product in hand must have time to be sent
        self._no_workers_since: float | None = start

    def handle(self, now: float, *events: Event) -> list[Order]:
        """Apply some events, or none if only time has passed, and return the orders that follow."""
        if self.outcome:
            return []
        self._workers.set_time(now)
        for event in events:
            self._apply(event)
        self._advance()
        return self._workers.orders

    def abandon(self, now: float) -> None:
        """Mark every task that a worker has as cancelled, for a job that is ended from outside the race."""
        self._workers.set_time(now)
        self._workers.cancel_all()
        self._doubts.abandon()

    def _apply(self, event: Event) -> None:
        workers, rules = self._workers, self.rules
        match event:
            case TaskFinished(task, noise, usable):
                if task.out:
                    task.noise, task.usable = noise, usable
                    workers.finish(task)
                    self._doubts.on_result(task)
                    self._on_end(task)
            case Doubted(task):
                if task.fate == "won" and not task.doubted:
                    self._doubts.add(task)
            case TaskFailed(task, error, rejected):
                if task.out:
                    workers.fail(task, "rejected" if rejected else "failed", error)
                    self._on_end(task)
            case WorkerJoined(worker, expected_seconds):
                workers.update_worker(worker, expected_seconds)
            case WorkerSilent(worker):
                workers.update_worker(worker, None)
            case WorkerLost(worker):
                for task in workers.lose(worker):
                    self._on_end(task)
                rules.on_loss(worker)
            case Decoded() | Refused() | Recovered():
                rules.on_verdict(event)
            case _:
                assert_never(event)

    def _on_end(self, task: Task) -> None:
        if not task.repeat:
            self.rules.on_end(task)

    def _advance(self) -> None:
        """Act on the state that the events have left: end the race, or order decoding and start tasks."""
        workers, rules, doubts = self._workers, self.rules, self._doubts
        workers.mark_late()
        doubts.review()
        rules.judge()
        if workers.members or not rules.needs_workers:
            self._no_workers_since = None
        elif self._no_workers_since is None:
            self._no_workers_since = workers.now
        patience = math.inf if self._no_workers_since is None else self._no_workers_since + NO_WORKERS_SECONDS
        cause = None if rules.done else self._cause_to_give_up(patience)
        if cause or (rules.done and (not doubts.any_open or workers.now >= self._repeat_deadline)):
            workers.cancel_all()
            doubts.abandon()
            self.outcome = GiveUp(cause) if cause else Finish()
            workers.orders.append(self.outcome)
        else:
            doubts.assign()
            rules.assign()
        self.wake_at = min(self._repeat_deadline if rules.done else self._deadline, patience, workers.wake_at)

    def _cause_to_give_up(self, patience: float) -> Cause | None:
        if self.rules.cause:
            return self.rules.cause
        if self._workers.now >= self._deadline:
            return "deadline"
        if self._workers.now >= patience:
            return "no workers"
        return "workers barred" if self.rules.needs_workers and self._workers.all_barred else None
