"""What is remembered, for how long, and what is made of it."""

import json
import time
from dataclasses import replace
from unittest import mock

import pytest

from rkrp_codes.code import Code
from rkrp_master.race import Task
from rkrp_master.service.dashboard import causes, job_views, tiles, worker_views
from rkrp_master.service.dashboard.history import JOBS_OF_A_KIND, TASKS_OF_A_KIND
from rkrp_master.service.dashboard.ledger import STEP_SECONDS, WINDOW_SECONDS, Ledger
from tests.rig.crowd import Crowd, tiled


def verdicts(crowd, later=0):
    crowd.history.catch_up()
    rows = worker_views.rows(crowd.history, crowd.roster, time.monotonic() + later)
    return [row["verdict"] for row in rows]


def test_good_jobs_push_no_failure_out_and_old_ones_give_up_their_tasks():
    crowd = Crowd(4)
    crowd.end(crowd.begin(tiled(1, 1), ["failed"]), "ABORTED", "the cause")
    for _ in range(2 * JOBS_OF_A_KIND):
        crowd.end(crowd.begin(tiled(32, 32), ["won"] * 1024))
    *calm, failed = crowd.history.jobs()
    assert (len(calm), failed.cause) == (JOBS_OF_A_KIND, "the cause")
    assert sum(len(job.tasks or ()) for job in calm) == TASKS_OF_A_KIND
    oldest = job_views.detail(calm[-1], time.monotonic())
    assert (oldest["grid"], oldest["tasks"], oldest["sums"]["done"]) == (None, None, 1024)


def test_a_ledger_keeps_one_window():
    ledger = Ledger()
    for second in range(10 * WINDOW_SECONDS):
        ledger.at(second)["done"] += 1
    assert ledger.total(second)["done"] == WINDOW_SECONDS
    assert len(ledger.steps(0)) == WINDOW_SECONDS // STEP_SECONDS


def test_a_task_is_counted_once_however_often_its_job_is_looked_at():
    crowd = Crowd(2)
    record = crowd.begin(tiled(2, 2), ["won", "rejected", "running", "running"])
    for entry, late in zip(record.tasks[2:], (True, False), strict=True):
        crowd.history.catch_up()
        entry.task.fate, entry.task.late = "cancelled", late
    crowd.end(record)
    sums = json.loads(crowd.views.overview())["sums"]
    expected = {"done": 1, "wrong": 1, "late": 1, "spare": 1, "lost_seconds": 2, "spare_seconds": 1}
    assert {name: sums[name] for name in expected} == pytest.approx(expected)


def test_verdicts_and_how_they_fade():
    crowd = Crowd(8)
    record = crowd.begin(tiled(2, 2), ["won", "rejected", "failed", "running"])
    record.tasks[3].task.late = True
    crowd.workers[2].fates["failed"] += 1
    crowd.workers[4].flops_per_second /= 10
    crowd.set_state(crowd.workers[5], "silent")
    crowd.set_state(crowd.workers[6], "draining")
    for worker in crowd.workers[6:]:
        crowd.set_state(worker, "dead")
        crowd.roster.remove(worker, "it has gone")
    assert verdicts(crowd) == ["live", "wrong", "failing", "slow", "slow", "silent", "stopped", "dead"]
    record.tasks[3].task.fate = "won"
    assert verdicts(crowd, later=2 * WINDOW_SECONDS) == ["live"] * 4 + ["slow", "silent"]


def test_a_worker_that_keeps_restarting_is_one_bounded_story():
    crowd = Crowd(1)
    first = worker = crowd.workers[0]
    for _ in range(100):
        crowd.set_state(worker, "dead")
        crowd.roster.remove(worker, "another worker answers at its address")
        worker = crowd.join(worker.name)
    (story,) = crowd.history.workers.current(time.monotonic())
    assert [state for _, state in story.changes] == ["dead", "live"] * 32
    assert story.worker is worker and not crowd.history.workers.of(first.id)


def test_viewers_share_an_answer():
    crowd = Crowd(1)
    with mock.patch("time.monotonic", return_value=time.monotonic()):
        assert crowd.views.overview() is crowd.views.overview()


def test_the_grid():
    def tasks(*fates):
        return [Task(0, index, plain=True, fate=fate, late=late) for index, fate, late in fates]

    race = tasks(
        (0, "won", False),
        (1, "failed", False),
        (1, "won", False),
        (2, "rejected", False),
        (4, "running", True),
        (5, "running", False),
    )
    race.append(Task(0, 9, plain=False, fate="won"))
    assert tiles.grid(tiled(3, 3, symmetric=True), race, decoded=False) == "dax-lr--."
    assert tiles.grid(tiled(3, 3, symmetric=True), race, decoded=True) == "dap-pp--p"
    assert tiles.grid(tiled(1, 2, groups=2), [Task(1, 0, plain=True, fate="won")], decoded=False) == "..d."
    copies = replace(tiled(1, 2), grid=None, requested=Code("replicated"))
    assert tiles.grid(copies, tasks((0, "cancelled", False), (2, "won", False)), decoded=False) == "d."


@pytest.mark.parametrize(
    ("status", "cause"),
    [
        ("INTERNAL", "ValueError('1234.5')"),
        ("ABORTED", "every worker keeps failing; the last failure: INTERNAL: ValueError('1234.5')"),
    ],
)
def test_an_unforeseen_error_is_not_quoted(status, cause):
    assert "1234" not in causes.of_job(status, cause) and "log" in causes.of_job(status, cause)
