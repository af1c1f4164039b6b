"""What tasks came to, added up over the last few minutes."""

import math
from collections import defaultdict
from typing import Literal

from rkrp_master.race import Task

WINDOW_SECONDS = 300
STEP_SECONDS = 5
_STEPS = WINDOW_SECONDS // STEP_SECONDS

Ending = Literal["running", "overdue", "done", "spare", "late", "failed", "wrong"]
"""`spare` was called off because it was not needed, and `late` because the job did without it."""
Sums = defaultdict[str, float]


def ending_of(task: Task) -> Ending:
    """How a task that has begun stands."""
    match task.fate:
        case "running":
            return "overdue" if task.late else "running"
        case "won":
            return "done"
        case "failed":
            return "failed"
        case "rejected":
            return "wrong"
    return "late" if task.late else "spare"


def book(sums: Sums, task: Task) -> None:
    """Count a task that has ended, and its time."""
    ending, seconds = ending_of(task), task.ended - task.started
    sums[ending] += 1
    sums["redone"] += task.refill
    sums["seconds"] += seconds
    if ending != "done":
        sums["spare_seconds" if ending == "spare" else "lost_seconds"] += seconds


def step_of(moment: float) -> int:
    """The number of the step that a time on the monotonic clock falls in."""
    return math.floor(moment / STEP_SECONDS)


class Ledger:
    """Sums for each step of the window in which anything happened."""

    def __init__(self) -> None:
        self._steps: dict[int, Sums] = {}

    def at(self, moment: float) -> Sums:
        """Those to add to."""
        if (step := step_of(moment)) not in self._steps:
            self._steps = self.steps(moment) | {step: defaultdict(float)}
        return self._steps[step]

    def steps(self, now: float, count: int = _STEPS) -> dict[int, Sums]:
        """The latest, by number."""
        oldest = step_of(now) - count
        return {step: sums for step, sums in self._steps.items() if step > oldest}

    def total(self, now: float, count: int = _STEPS) -> Sums:
        """Over the latest steps."""
        total: Sums = defaultdict(float)
        for sums in self.steps(now, count).values():
            for name, value in sums.items():
                total[name] += value
        return total
