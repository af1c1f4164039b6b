"""Second opinions on results that passed the check with too large an error.

The check rejects only what no honest rounding could give. Below that line, one result cannot show whether its
error is the worker's or the data's. So the same task is repeated on another worker:

- If the repeat is accurate, it takes the first result's place. The first worker is named as wrong if the
  repeat is also clearly better, since honest workers may differ a little.
- If several workers do no better, the error is the data's, and nobody is named.

A doubt does not outlast the job's need for the result, except to wait for one repeat that is on time.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from rkrp_master.race.job_workers import JobWorkers, Member
from rkrp_master.race.tasks import Task

_CLEARLY_BETTER = 2.0
"""How many times smaller a repeat's error must be for the first result to count as wrong.

The margin is for honest differences in rounding. Its size is a judgement, not a measured optimum.
"""
_MOST_OPINIONS = 3
"""How many workers must give too large an error before the data is blamed.

Three are enough to outvote two workers with the same fault, and few enough that a hopeless job ends soon.
"""
_SILENCE_SECONDS = 5.0
"""How long a doubt waits when every other worker is silent.

A longer wait outlasts more pauses, and delays the failure of a job. The value is a judgement.
"""


@dataclass
class _Doubt:
    """An open question about the result for one generator row of one group.

    Attributes:
        raised: The time at which the first result was doubted.
        results: The tasks that computed the row with too large an error, starting with the first one doubted.
        repeats: The tasks that were started to settle the doubt.
    """

    raised: float
    results: list[Task]
    repeats: list[Task] = field(default_factory=list)


class Doubts:
    """The open doubts of one race, and the repeats that are to settle them.

    The plan's rules know nothing of a repeat until its doubt is settled. A task's `doubted` flag is set for
    as long as it is among the results of an open doubt.

    Args:
        tasks_each: How many tasks a worker may have at once. Zero forbids repeats.
        awaits: Returns whether the job still lacks the result that a task was to give.
        on_settled: Called with a doubt's first result and the task that replaces it, or None if none does.

    Attributes:
        _open: The unsettled doubts, by group and row.
    """

    def __init__(
        self,
        workers: JobWorkers,
        tasks_each: int,
        awaits: Callable[[Task], bool],
        on_settled: Callable[[Task, Task | None], None],
    ) -> None:
        self._workers, self._tasks_each = workers, tasks_each
        self._awaits, self._on_settled = awaits, on_settled
        self._open: dict[tuple[int, int], _Doubt] = {}

    @property
    def any_open(self) -> bool:
        """Whether any doubt is still to be settled."""
        return bool(self._open)

    def add(self, task: Task) -> None:
        """Open a doubt about a task's result, or add the result to the doubt that is open for its row."""
        task.doubted = True
        self._open.setdefault((task.group, task.index), _Doubt(self._workers.now, [])).results.append(task)

    def on_result(self, task: Task) -> None:
        """Compare a result that passed the check with any doubted ones for the same row.

        A result that is good enough settles the doubt. Otherwise it joins the doubt, or opens one if it is
        itself past the tolerance.
        """
        doubt = self._open.get((task.group, task.index))
        if doubt and task.usable and (not doubt.results[0].usable or _outdoes(task, doubt.results[0])):
            self._settle(doubt, task)
        elif doubt or not task.usable:
            self.add(task)

    def review(self) -> None:
        """Give up the doubts that no worker is going to settle."""
        for doubt in [doubt for doubt in self._open.values() if not self._is_worth_waiting_for(doubt)]:
            self._settle(doubt, None)

    def assign(self) -> None:
        """Start a repeat for each doubt that has none on time, if a suitable worker has room."""
        for doubt in self._open.values():
            if self._has_repeat_on_time(doubt):
                continue
            prompt = {worker: m for worker, m in self._untried(doubt).items() if m.usable and not m.late}
            trusted = {worker: m for worker, m in prompt.items() if not m.suspect} or prompt
            free = [(len(m.tasks), m.expected_seconds, worker) for worker, m in trusted.items()]
            if free and min(free)[0] < self._tasks_each:
                first = doubt.results[0]
                repeat = Task(first.group, first.index, first.plain, True, mixes=first.mixes, repeat=True)
                doubt.repeats.append(repeat)
                self._workers.start(repeat, min(free)[-1])

    def abandon(self) -> None:
        """Drop every doubt without settling it, because the race has ended."""
        while self._open:
            for task in self._open.popitem()[1].results:
                task.doubted = False

    def _is_worth_waiting_for(self, doubt: _Doubt) -> bool:
        workers, untried = self._workers, self._untried(doubt).values()
        opinions, needed = len({task.worker for task in doubt.results}), self._awaits(doubt.results[0])
        if not self._tasks_each or opinions >= (_MOST_OPINIONS if needed else 2):
            return False
        if self._has_repeat_on_time(doubt):
            return True
        if any(member.usable and not member.late for member in untried):
            return needed or not doubt.repeats
        if not needed or opinions > 1:
            return False
        # The job would fail on one worker's word, so a straggler is waited for, and briefly a silent worker.
        if not workers.members or any(member.usable for member in untried):
            return True
        return bool(untried) and not workers.reached(doubt.raised + _SILENCE_SECONDS)

    def _has_repeat_on_time(self, doubt: _Doubt) -> bool:
        return any(task.out and not self._workers.members[task.worker].late for task in doubt.repeats)

    def _untried(self, doubt: _Doubt) -> dict[str, Member]:
        """Return the workers, by id, that could give a new opinion, including any that are silent or late."""
        tried = {task.worker for task in doubt.results}
        members = self._workers.members.items()
        return {worker: member for worker, member in members if worker not in tried and not member.barred}

    def _settle(self, doubt: _Doubt, better: Task | None) -> None:
        """Close a doubt, cancel its repeats, and overrule each result that `better` clearly beats."""
        first = doubt.results[0]
        del self._open[first.group, first.index]
        for task in doubt.repeats:
            self._workers.cancel(task)
        for task in doubt.results:
            task.doubted = False
            if better and _outdoes(better, task):
                error = f"its error estimate was {task.noise:.2g}, and a repeat's was {better.noise:.2g}"
                self._workers.overrule(task, error)
        self._on_settled(first, better)


def _outdoes(task: Task, other: Task) -> bool:
    """Return whether a task's result is clearly more accurate than another's."""
    return _CLEARLY_BETTER * task.noise < other.noise
