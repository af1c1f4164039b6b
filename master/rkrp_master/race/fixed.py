"""The rules for a fixed code: m·n + parity tasks planned in advance for each group, as in the RKRP paper.

1. A worker runs one task at a time. The fastest idle workers go first, and take the tasks that are needed
   before those that are parity.
2. A group with enough results is judged by the decoder. Once it passes, its other tasks are cancelled.
3. A group that cannot count on enough results, because tasks failed or are late, gets refills: extra tasks
   that are made up during the race.
4. A plain result past the tolerance is left to `doubts.py`. If no worker does better, the job fails.
"""

from collections import OrderedDict
from collections.abc import Mapping

from rkrp_master.race.job_workers import JobWorkers
from rkrp_master.race.messages import Cause, Decode, Decoded, Refused, Verdict
from rkrp_master.race.tally import Tally
from rkrp_master.race.tasks import Shape, Task


class FixedCode:
    """Hands out a fixed code's planned tasks and its refills. `machine.Rules` describes the public methods.

    Args:
        holders: For a stored matrix, the worker that holds each row's share. Only those rows are planned.

    Attributes:
        _undecoded: The state of each group that has not been decoded yet, by its number.
        _judged: How many groups are with the decoder, awaiting a verdict.
        _pinned: The planned tasks that have not started, and that only their share's holder can run.
        _queue: The other planned tasks that have not started, with parity last.
        _touched: An ordered set of the groups that have changed since the last call to `judge`.
    """

    def __init__(self, shape: Shape, workers: JobWorkers, holders: Mapping[int, str] | None) -> None:
        self._shape, self._workers = shape, workers
        self._undecoded = {number: Tally(number, shape) for number in range(shape.groups)}
        self._judged = 0
        self.cause: Cause | None = None
        self._pinned: list[Task] = []
        if holders is not None:
            tally = self._undecoded[0]
            self._pinned = [task for task in tally.pending if task.index in holders]
            tally.pending = dict.fromkeys(self._pinned)
            for task in self._pinned:
                task.holder = holders[task.index]
            self._give_up_if_hopeless(tally)
        planned = (task for tally in self._undecoded.values() for task in tally.pending if not task.holder)
        self._queue = OrderedDict.fromkeys(sorted(planned, key=lambda task: task.speculative))
        self._touched: dict[int, None] = {}

    @property
    def done(self) -> bool:
        return not self._undecoded

    @property
    def needs_workers(self) -> bool:
        return len(self._undecoded) > self._judged

    @property
    def results(self) -> tuple[int, int]:
        blocks, groups = self._shape.m * self._shape.n, self._shape.groups
        lacking = sum(max(blocks - len(tally.in_hand), 0) for tally in self._undecoded.values())
        return blocks * groups - lacking, blocks * groups

    def is_still_speculative(self, task: Task) -> bool:
        return task.speculative and not self._undecoded[task.group].leans_on_parity

    def awaits(self, task: Task) -> bool:
        return task.group in self._undecoded

    def on_end(self, task: Task) -> None:
        tally = self._undecoded[task.group]
        del tally.pending[task]
        if task.fate != "won":
            self._give_up_if_hopeless(tally)
        elif task.usable:
            tally.in_hand.setdefault(tally.row(task), task)
            self._touched[task.group] = None
        else:
            tally.withheld.append(task)

    def on_doubt_settled(self, doubted: Task, better: Task | None) -> None:
        if not (tally := self._undecoded.get(doubted.group)):
            return
        if better:
            tally.substitute(better)
        self._touched[doubted.group] = None

    def on_loss(self, worker: str) -> None:
        for task in [task for task in self._pinned if task.holder == worker]:
            self._pinned.remove(task)
            task.fate = "failed"
            self.on_end(task)

    def on_verdict(self, verdict: Verdict) -> None:
        self._judged -= 1
        match verdict:
            case Decoded(group):
                for task in self._undecoded.pop(group).pending:
                    self._workers.cancel(task)
                    self._queue.pop(task, None)
                self._pinned.clear()
            case Refused(group, weakest_block):
                tally = self._undecoded[group]
                tally.wanted, tally.judging = tally.judging + (not tally.improved), 0
                tally.refused, tally.weakest_block = True, weakest_block
                self._touched[group] = None
                self._give_up_if_hopeless(tally)

    def judge(self) -> None:
        for tally in filter(None, map(self._undecoded.get, self._touched)):
            if not tally.judging and len(tally.in_hand) >= tally.wanted:
                tally.judging, tally.improved = len(tally.in_hand), False
                self._judged += 1
                self._workers.orders.append(Decode(tally.number, tuple(tally.in_hand.values())))
            elif tally.refused or tally.withheld:
                self._give_up_if_hopeless(tally)
        self._touched.clear()

    def assign(self) -> None:
        workers = self._workers
        idle = dict.fromkeys(workers.ready_workers())
        for task in self._pinned[:] if self.needs_workers else ():
            assert task.holder
            if task.holder not in idle:
                holder = workers.members.get(task.holder)
                task.late = holder is None or not holder.usable or bool(holder.tasks)
            elif self._is_held_back(task):
                task.late = False
            else:
                self._pinned.remove(task)
                self._start(task, task.holder, idle)
        for worker, task in () if workers.tasks else self._first_assignment():
            if worker in idle:
                del self._queue[task]
                self._start(task, worker, idle)
        while idle and (queued := self._next_queued()):
            del self._queue[queued]
            self._start(queued, next(iter(idle)), idle)
        for tally in self._undecoded.values() if idle and self._shape.refill else ():
            for _ in range(0 if tally.judging or tally.hopeless else min(tally.shortfall, len(idle))):
                self._start(tally.add_refill(), next(iter(idle)), idle)

    def _first_assignment(self) -> list[tuple[str, Task]]:
        """Pair the plan's first workers with the needed tasks, in order."""
        needed = (task for task in self._queue if not task.speculative)
        return list(zip(self._shape.first_workers, needed, strict=False))

    def _next_queued(self) -> Task | None:
        """Return the queued task to start next, if any may start. Groups with the decoder are skipped."""
        task = next((task for task in self._queue if not self._undecoded[task.group].judging), None)
        return None if task and self._is_held_back(task) else task

    def _is_held_back(self, task: Task) -> bool:
        """Return whether a task is parity that should wait, since it would only slow the needed tasks."""
        shape, workers = self._shape, self._workers
        if not (shape.parity_delay_seconds and workers.tasks and self.is_still_speculative(task)):
            return False
        running = sum(other.out for other in self._undecoded[task.group].pending)
        return running >= shape.cores and not workers.waited(shape.parity_delay_seconds)

    def _start(self, task: Task, worker: str, idle: dict[str, None]) -> None:
        del idle[worker]
        self._workers.start(task, worker)

    def _give_up_if_hopeless(self, tally: Tally) -> None:
        if not tally.judging and tally.hopeless and not tally.in_doubt:
            self.cause = "accuracy" if tally.refused or tally.withheld else "tasks lost"
