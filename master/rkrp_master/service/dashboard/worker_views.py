"""The JSON that describes workers to the page.

Each worker gets a verdict, which is its state unless its recent tasks show it to be `wrong`, `failing` or
`slow`. docs/dashboard.md has the rules.
"""

import math
from collections import defaultdict

from rkrp_master.engine.plan import is_slow
from rkrp_master.engine.roster import Roster
from rkrp_master.service.dashboard import causes
from rkrp_master.service.dashboard.history import History
from rkrp_master.service.dashboard.job_views import Json
from rkrp_master.service.dashboard.ledger import WINDOW_SECONDS, Sums, step_of
from rkrp_master.service.dashboard.workers import WorkerHistory

_LATELY_STEPS = 3
"""How many of the ledger's steps decide whether a worker is failing or slow.

A judgement: with fewer the verdict would flicker, and with more it would outlast the trouble.
"""


def rows(history: History, roster: Roster, now: float) -> list[Json]:
    """Return a row for each worker that is in the pool or left it recently. Call `history.catch_up` first."""
    task_bytes, overdue = defaultdict[str, int](int), set()
    for job in history.running.values():
        need = job.record.plan.task_memory_bytes if job.record.plan else 0
        for entry in job.open:
            task_bytes[entry.task.worker] += need
            if entry.task.late:
                overdue.add(entry.task.worker)
    typical = roster.typical_speed()
    return [
        _row(story, now, typical, task_bytes[story.worker.id], overdue=story.worker.id in overdue)
        for story in history.workers.current(now)
    ]


def _row(story: WorkerHistory, now: float, typical: float, task_bytes: int, *, overdue: bool) -> Json:
    """Return one worker's row. The page knows its data path by the name `road`.

    Args:
        typical: The pool's typical speed, against which this worker's is judged.
        task_bytes: The planned memory of the tasks that it is running.
        overdue: Whether one of those tasks is late.
    """
    worker, (since, state) = story.worker, story.changes[-1]
    sums, strip = _recent(story, now)
    verdict = state
    if state == "resting" or (state == "live" and sums["wrong"]):
        verdict = "wrong"
    elif state == "live":
        lately = story.ledger.total(now, _LATELY_STEPS)
        crawls = bool(worker.flops_per_second) and is_slow(worker.flops_per_second, typical)
        if lately["failed"] > lately["done"] and worker.fates["failed"]:
            verdict = "failing"
        elif crawls or overdue or lately["late"] > lately["done"]:
            verdict = "slow"
    # The last change before the window says how the window began.
    first = max(sum(at < now - WINDOW_SECONDS for at, _ in story.changes) - 1, 0)
    return {
        "id": worker.id,
        "name": worker.name,
        "address": worker.address,
        "road": worker.data_path,
        "state": state,
        "verdict": verdict,
        "since": since,
        "running": worker.running,
        "flops_per_second": worker.flops_per_second,
        "memory_bytes": worker.memory_bytes + worker.share_bytes if worker.memory_bytes < math.inf else 0,
        "share_bytes": worker.share_bytes,
        "task_bytes": task_bytes,
        "error": causes.of_task(story.last_error) if verdict == "failing" else "",
        "sums": sums,
        "changes": [(round(at, 2), name) for at, name in story.changes][first:],
        "steps": strip,
    }


def _recent(story: WorkerHistory, now: float) -> tuple[Sums, list[tuple[int, int, str]]]:
    """Return a worker's totals over the window, and its activity in each step.

    A step is given as (how many steps ago it was, the tasks done, the worst fault or "").
    """
    sums: Sums = defaultdict(float, done=0, late=0, failed=0, wrong=0, lost_seconds=0)
    strip, latest = [], step_of(now)
    for step, each in story.ledger.steps(now).items():
        done, worst = int(each.get("done", 0)), ""
        sums["done"] += done
        if "lost_seconds" in each:
            sums["lost_seconds"] += each["lost_seconds"]
            for fault in filter(each.get, ("late", "failed", "wrong")):
                sums[fault] += each[fault]
                worst = fault
        strip.append((latest - step, done, worst))
    return sums, strip
