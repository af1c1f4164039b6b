"""The driver, which carries out a race's orders and tells the race what came of them.

The race decides, and the driver does the I/O and keeps the clock. Each `Start` order becomes an asyncio task
that makes the two factors, runs them on a worker and checks the result. Each `Decode` or `Recover` becomes
one that calls the decoder. Their outcomes, changes in the roster and a timer all lead to `Driver._tell`,
which runs one round of the race and obeys its orders without awaiting anything, so rounds never interleave.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, assert_never

from rkrp_codes.assembly import Solved, Window, summing_error
from rkrp_codes.group import Checked
from rkrp_codes.operands import Operands
from rkrp_master import race as r
from rkrp_master.engine import splitting
from rkrp_master.engine.buffers import Buffers
from rkrp_master.engine.explain import explain
from rkrp_master.engine.groups import Groups
from rkrp_master.engine.plan import Plan
from rkrp_master.engine.record import JobRecord, TaskRecord
from rkrp_master.engine.roster import Worker
from rkrp_master.engine.transport import TaskError, Transport
from rkrp_master.engine.work import Priority, Traffic, Work
from rkrp_runtime.logs import log

_QUEUEING_SECONDS = 1e-3
"""A rough allowance for overhead in each task's expected time, so that a tiny task's is not nearly zero."""
_STORED_GRACE_SECONDS = 0.5
"""The race's grace period for a product on a stored matrix.

A refill there streams a whole share, so a late task is worth a longer wait than usual. The value is a
judgement, not a measured optimum.
"""


class Shares(Protocol):
    """The shares of a stored matrix: the coded blocks that workers hold, one for each generator row."""

    def holders(self) -> dict[int, str]:
        """Return the id of the worker that holds each row's share."""

    def share_id(self, index: int) -> str:
        """Return the id by which a row's share is known to its holder."""

    def discard(self, index: int, worker_id: str) -> None:
        """Replace a share that is missing or gave a wrong result."""


@dataclass(frozen=True)
class Job:
    """One product to compute, with its deadline and the places where its results go.

    Attributes:
        deadline: When to give up, on the monotonic clock.
        buffers: Where results are allocated.
        on_final: Called with a window of the product as soon as its entries are final. It may be given the
            same entries twice.
    """

    operands: Operands
    deadline: float
    buffers: Buffers
    record: JobRecord
    on_final: Callable[[Window], None] | None = None


class Driver:
    """Runs one race over a transport. A lack of workers counts from `start`.

    A task is in `_running` from its `Start` order until it ends, and is counted in its worker's `running` for
    just that long.

    Attributes:
        sent_estimate: The largest error estimate of the entries that were passed to `Job.on_final`.
        _tolerance: The error that one group may have: the job's, less what adding up the groups will cost.
        _earlier_tasks: How many tasks the job's record held before this race.
        _faults: Exceptions raised by spawned coroutines. Any one ends the race, and `run` raises it.
        _alarm: The timer for the race's `wake_at`.
        _workers: Every worker that has been introduced to the race, by id.
        _running: The asyncio task that carries out each task that a worker has.
        _not_begun: The records of tasks that were sent and have not begun. They join the job's record if they
            do.
        _speculating: The priorities of the tasks that are still speculative, kept in order to promote them.
        _spawned: Every unfinished asyncio task, including those that decode.
        _results: The results that passed the check and may be decoded.
        _doubted: The tasks that have already been blamed for a refusal.
        _solutions: The solution of each group that has been decoded, by its number.
    """

    def __init__(
        self, transport: Transport, job: Job, plan: Plan, groups: Groups, start: float, shares: Shares | None
    ) -> None:
        self.sent_estimate = 0.0
        self._transport, self._roster = transport, transport.roster
        self._job, self._plan, self._groups, self._shares = job, plan, groups, shares
        if shares:
            self._race = r.Race(plan.shape, start, job.deadline, shares.holders(), _STORED_GRACE_SECONDS)
        else:
            self._race = r.Race(plan.shape, start, job.deadline, None, plan.grace_seconds)
        self._tolerance = job.operands.tolerance - summing_error(plan.inner_slices)
        self._core_speed = self._roster.core_speed()
        self._earlier_tasks = len(job.record.tasks)
        self._loop = asyncio.get_running_loop()
        self._ended = asyncio.Event()
        self._faults: list[BaseException] = []
        self._alarm: asyncio.TimerHandle | None = None
        self._workers: dict[str, Worker] = {}
        self._running: dict[r.Task, asyncio.Task[None]] = {}
        self._not_begun: dict[r.Task, TaskRecord] = {}
        self._speculating: dict[r.Task, Priority] = {}
        self._spawned: set[asyncio.Task[None]] = set()
        self._results: dict[r.Task, Checked] = {}
        self._doubted: set[r.Task] = set()
        self._solutions: dict[int, Solved] = {}

    async def run(self) -> list[Solved]:
        """Return each group's solution, or raise the reason why there is none."""
        try:
            with self._roster.watch(self._on_change):
                typical = self._roster.typical_speed()
                least_recently_used = self._roster.least_recently_used()
                self._tell(
                    *(
                        event
                        for worker in least_recently_used
                        if (event := self._worker_event(worker, typical))
                    )
                )
                await self._ended.wait()
            if self._faults:
                raise self._faults.pop()
            if isinstance(outcome := self._race.outcome, r.GiveUp):
                raise explain(outcome, self._race, self._job.record, self._roster, self._job.operands)
            return [self._solutions[number] for number in range(self._plan.groups)]
        finally:
            self._close()

    def _close(self) -> None:
        self._race.abandon(time.monotonic())
        self._ended.set()
        if self._alarm:
            self._alarm.cancel()
        self._faults.clear()
        for task in list(self._running):
            self._release(task)
        for spawned in self._spawned:
            spawned.cancel()
        self._not_begun.clear()
        self._results.clear()
        self._solutions.clear()
        self._groups.close()
        self._job.record.totals.check_seconds = self._groups.check_seconds

    def _on_change(self, worker: Worker) -> None:
        if event := self._worker_event(worker, self._roster.typical_speed()):
            self._tell(event)

    def _worker_event(self, worker: Worker, typical_speed: float) -> r.Event | None:
        """Return the event that tells the race of a worker's state, or None if the race need not know."""
        if worker.state == "dead":
            return r.WorkerLost(worker.id)
        if worker.resting and worker.id not in self._workers:
            return None
        self._workers[worker.id] = worker
        if worker.state != "live":
            return r.WorkerSilent(worker.id)
        plan, workers = self._plan, len(self._roster.workers)
        at_once = min(plan.tasks, workers)
        speed = self._roster.speed(worker, typical_speed)
        if worker.shared_cores:
            speed *= min(self._core_speed * worker.shared_cores / at_once / typical_speed, 1)
        size = plan.task_bytes[1] if self._shares else sum(plan.task_bytes)
        transfer = min(at_once * size, plan.expected_bytes or math.inf) / self._roster.link.bytes_per_second
        seconds = plan.task_flops / speed + transfer + _QUEUEING_SECONDS
        return r.WorkerJoined(worker.id, seconds * (1 + worker.running))

    def _tell(self, *events: r.Event) -> None:
        """Run one round of the race: pass it these events, obey its orders, and reset the timer."""
        if self._ended.is_set():
            return
        orders = self._race.handle(time.monotonic(), *events)
        for event in events:
            if isinstance(event, r.TaskFinished | r.TaskFailed):
                self._release(event.task)
        for order in orders:
            self._obey(order)
        for task in [task for task in self._speculating if not self._race.rules.is_still_speculative(task)]:
            self._speculating.pop(task).promote()
        record = self._job.record
        record.tasks += map(self._not_begun.pop, self._race.tasks[len(record.tasks) - self._earlier_tasks :])
        record.changed.set()
        if self._alarm:
            self._alarm.cancel()
        self._alarm = self._loop.call_later(self._race.wake_at - time.monotonic(), self._tell)

    def _obey(self, order: r.Order) -> None:
        match order:
            case r.Start(task):
                worker = self._workers[task.worker]
                worker.running += 1
                worker.last_used = time.monotonic()
                entry = self._not_begun[task] = TaskRecord(task, worker.name)
                self._job.record.traffic.append(entry.traffic)
                self._running[task] = self._spawn(self._compute(task, worker, entry.traffic))
            case r.Cancel(task):
                self._running[task].cancel()
                self._release(task)
            case r.Overrule(task):
                self._workers[task.worker].fates["won"] -= 1
                self._count(task)
                self._discard_share(task)
                self._job.record.amend(task)
            case r.Decode(number, tasks):
                self._spawn(self._decode(number, tasks))
            case r.Recover(number, group, tasks):
                self._spawn(self._recover(number, group, tasks))
            case r.Finish() | r.GiveUp():
                self._ended.set()
            case _:
                assert_never(order)

    def _release(self, task: r.Task) -> None:
        """Take an ended task off its worker's load, and count its fate. A second call does nothing."""
        self._speculating.pop(task, None)
        if self._running.pop(task, None):
            self._workers[task.worker].running -= 1
            self._count(task)

    def _count(self, task: r.Task) -> None:
        worker, job_id = self._workers[task.worker], self._job.record.job_id
        self._roster.count(worker, task.fate)
        if task.error and task.fate != "withdrawn":
            log(f"task {task.fate}", level=logging.WARNING, job=job_id, worker=worker.name, cause=task.error)

    def _discard_share(self, task: r.Task) -> None:
        if self._shares and task.holder:
            self._shares.discard(task.index, task.worker)

    async def _compute(self, task: r.Task, worker: Worker, traffic: Traffic) -> None:
        """Carry out one task, and tell the race how it ended."""
        work = await self._describe(task, worker)
        priority = Priority(speculative=self._race.rules.is_still_speculative(task))
        if priority.speculative:
            self._speculating[task] = priority
        try:
            checked = await self._checked(task, worker, work, traffic, priority)
        except TaskError as error:
            failure, bad_share = r.TaskFailed(task, str(error)), error.status == "NOT_FOUND"
        else:
            if checked:
                self._take(task, checked)
                return
            failure, bad_share = r.TaskFailed(task, "its result failed the check", rejected=True), True
        if bad_share:
            self._discard_share(task)
        self._tell(failure)

    async def _describe(self, task: r.Task, worker: Worker) -> Work:
        job, share_id = self._job, self._shares.share_id(task.index) if self._shares and task.holder else ""
        u, v = await self._groups.factors(task)
        details = share_id, self._groups.layers(task), task.refill or task.speculative
        return Work(job.record.job_id, self._plan, u, v, job.buffers, worker.memory_bytes, *details)

    def _take(self, task: r.Task, checked: Checked) -> None:
        """Tell the race of a result that passed the check. Keep it, unless it is plain and too inaccurate."""
        if usable := not task.plain or checked.noise <= self._tolerance:
            self._results[task] = checked
            if on_final := self._job.on_final:
                for window in self._groups.final_windows(task, checked):
                    self.sent_estimate = max(self.sent_estimate, checked.noise)
                    on_final(window)
        else:
            self._note_refusal(1, checked.noise)
        self._tell(r.TaskFinished(task, checked.noise, usable))

    async def _checked(
        self, task: r.Task, worker: Worker, work: Work, traffic: Traffic, priority: Priority
    ) -> Checked | None:
        """Run a task and check its result. Return None if the result is wrong and the worker is to blame.

        The task is run again if a bad result is traced to a block that was damaged on its way to the worker.
        """
        while True:
            values, diagnose = await splitting.compute(self._transport, worker, work, traffic, priority)
            checked = await self._groups.check(task, work.u, work.v, values)
            # Slight damage on the way passes the check, and a repeat elsewhere would name this worker.
            accurate = checked and checked.noise <= self._tolerance
            if accurate or not (diagnose and await diagnose()):
                return checked

    async def _recover(self, number: int, group: int, tasks: Sequence[r.Task]) -> None:
        estimate = await self._groups.recover(group, [self._results[t] for t in tasks], self._tolerance)
        if estimate <= self._tolerance:
            self._tell(r.Recovered(number, accurate=True))
        else:
            self._note_refusal(len(tasks), estimate)
            self._tell(*self._doubt_noisiest(tasks), r.Recovered(number, accurate=False))

    async def _decode(self, number: int, tasks: Sequence[r.Task]) -> None:
        solution = await self._groups.solve(number, [self._results[t] for t in tasks], self._tolerance)
        if solution.estimate <= self._tolerance or self._tolerance == math.inf:  # which takes even NaN
            self._solutions[number] = solution
            self._tell(r.Decoded(number))
        else:
            self._job.record.totals.condition_number = solution.condition_number
            self._note_refusal(len(tasks), solution.estimate)
            self._tell(*self._doubt_noisiest(tasks), r.Refused(number, solution.weakest_block))

    def _doubt_noisiest(self, tasks: Sequence[r.Task]) -> list[r.Doubted]:
        """Return an event that doubts the likeliest cause of a refusal, or no event if there is none.

        That is the result whose error most exceeds the model of rounding. No result is picked twice.
        """
        excess = {t: self._groups.excess_noise(self._results[t]) for t in tasks if t not in self._doubted}
        if not excess or excess[noisiest := max(excess, key=excess.__getitem__)] <= 1:
            return []
        self._doubted.add(noisiest)
        return [r.Doubted(noisiest)]

    def _note_refusal(self, results: int, estimate: float) -> None:
        record = self._job.record
        record.totals.error_estimate = estimate + summing_error(self._plan.inner_slices)
        log("results refused", job=record.job_id, results=results, estimate=record.totals.error_estimate)

    def _spawn(self, coroutine: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        spawned = self._loop.create_task(coroutine)
        self._spawned.add(spawned)
        spawned.add_done_callback(self._reap)
        return spawned

    def _reap(self, spawned: asyncio.Task[None]) -> None:
        """Forget a finished asyncio task, and end the race if it raised an exception."""
        self._spawned.discard(spawned)
        if not spawned.cancelled() and (error := spawned.exception()) and not self._ended.is_set():
            self._faults.append(error)
            self._ended.set()
