"""Counts and durations of tasks by their outcome, over a sliding window of the last few minutes.

Time is cut into steps of `STEP_SECONDS`, and a task is added to the step in which it ended. Steps that have
left the window are dropped when a new one is made, so a ledger needs no timer and stays small.
"""

import math
from collections import defaultdict
from typing import Literal

from rkrp_master.race import Task

WINDOW_SECONDS = 300
STEP_SECONDS = 5
"""The resolution of the window. Both durations are judgements of what a viewer wants to see."""
_STEPS = WINDOW_SECONDS // STEP_SECONDS

Ending = Literal["running", "overdue", "done", "spare", "late", "failed", "wrong"]
"""How the page shows a task's state or outcome.

`overdue` is late and still running. `late` was late, and was cancelled because the job did without it.
`spare` was cancelled without being late, because it was not needed: the page's "spare work".
"""
Sums = defaultdict[str, float]
"""Totals by name: a count for each `Ending`, and the other figures that `book` and `History.end` add."""


def ending_of(task: Task) -> Ending:
    """Return the state or outcome of a task that has started."""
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
    """Add a task that has ended to `sums`: its outcome, whether it was a refill, and its duration."""
    ending, seconds = ending_of(task), task.ended - task.started
    sums[ending] += 1
    sums["redone"] += task.refill
    sums["seconds"] += seconds
    if ending != "done":
        sums["spare_seconds" if ending == "spare" else "lost_seconds"] += seconds


def step_of(moment: float) -> int:
    """Return the number of the step that a time on the monotonic clock falls in."""
    return math.floor(moment / STEP_SECONDS)


class Ledger:
    """Totals for each step of the window in which anything happened."""

    def __init__(self) -> None:
        self._steps: dict[int, Sums] = {}

    def at(self, moment: float) -> Sums:
        """Return the totals of the step that holds `moment`, for the caller to add to.

        Starting a new step drops those that have left the window.
        """
        if (step := step_of(moment)) not in self._steps:
            self._steps = self.steps(moment) | {step: defaultdict(float)}
        return self._steps[step]

    def steps(self, now: float, count: int = _STEPS) -> dict[int, Sums]:
        """Return the totals of each of the last `count` steps that has any, by step number."""
        oldest = step_of(now) - count
        return {step: sums for step, sums in self._steps.items() if step > oldest}

    def total(self, now: float, count: int = _STEPS) -> Sums:
        """Return the totals over the last `count` steps together."""
        total: Sums = defaultdict(float)
        for sums in self.steps(now, count).values():
            for name, value in sums.items():
                total[name] += value
        return total
