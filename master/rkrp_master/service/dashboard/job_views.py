"""The JSON that describes a job to the page."""

from typing import Any

from rkrp_master.engine.plan import Plan
from rkrp_master.service.dashboard import causes, tiles
from rkrp_master.service.dashboard.history import Job
from rkrp_master.service.dashboard.ledger import ending_of

Json = dict[str, Any]

_PHASES = ("queue", "upload", "race", "download")


def summary(job: Job, now: float) -> Json:
    """Return a job's row in the list of jobs, with its grid of tiles."""
    record, plan = job.record, job.record.plan
    grid = None
    if plan and job.tasks is not None:
        grid = tiles.grid(plan, (entry.task for entry in job.tasks), decoded=record.phase == "download")
    return {
        "id": record.job_id,
        "client": job.client,
        "shape": job.shape,
        "traits": job.traits,
        "phase": record.phase,
        "kind": job.kind,
        "status": job.status,
        "cause": job.cause,
        "seconds": (job.ended or now) - record.started,
        "ended": job.ended,
        "plan": plan and _plan(plan),
        "grid": grid,
        "recovered": record.totals.recovered_blocks,
        "sums": dict(job.sums),
    }


def detail(job: Job, now: float) -> Json:
    """Return a job's summary, with its timeline and the duration of each phase.

    The timeline has a lane for each worker. Each task is [lane, start, end, ending, group, index or None for
    parity, error], with times in seconds since the job began.
    """
    record, lanes, tasks = job.record, dict[str, tuple[int, str]](), []
    for entry in job.tasks or ():
        task = entry.task
        lane, _ = lanes.setdefault(task.worker, (len(lanes), entry.worker_name))
        span = (round(at - record.started, 5) for at in (task.started, now if task.out else task.ended))
        error = task.error and causes.of_task(task.error)
        tasks.append([lane, *span, ending_of(task), task.group, task.index if task.plain else None, error])
    return summary(job, now) | {
        "lanes": [name for _, name in lanes.values()],
        "tasks": None if job.tasks is None else tasks,
        "phases": {phase: getattr(record.totals, f"{phase}_seconds") for phase in _PHASES},
    }


def _plan(plan: Plan) -> Json:
    return {
        "m": plan.m,
        "n": plan.n,
        "groups": plan.groups,
        "parity": plan.parity,
        "tiled": bool(plan.grid),
        "scheme": plan.requested.scheme,
    }
