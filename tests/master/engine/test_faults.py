"""Real workers that die, freeze, lie or crawl."""

import itertools
import os
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

import rkrp
from tests.rig.clusters import FaultyCluster, once_in_flight, strike_in_mid_job, wait_until
from tests.rig.promise import assert_product

PAPER = rkrp.Code(m=2, n=3, parity=2, refill=False)


@pytest.fixture
def operands(rng):
    return rng.standard_normal((301, 600)), rng.standard_normal((600, 250))


def fates(report, workers):
    names = {worker.name for worker in workers}
    return [task.fate for task in report.tasks if task.worker in names]


def time_on_a_core(pid, thread):
    return int(Path(f"/proc/{pid}/task/{thread}/schedstat").read_text().split()[0])


def state(client, worker):
    return next(row for row in client.status().workers if row.name == worker.name)


def test_any_two_of_eight_may_freeze_in_mid_job(cluster, client, operands):
    for pair in itertools.combinations(range(8), 2):
        client.wait_for_workers(8)
        progress, victims = strike_in_mid_job(
            cluster, lambda run, p=pair: [run[i] for i in p], lambda w: w.freeze()
        )
        product, report = client.multiply(*operands, code=PAPER, progress=progress, deadline=60)
        assert_product(product, *operands)
        assert fates(report, victims) == ["cancelled", "cancelled"]
        assert report.recovered_blocks == sum(index < 6 for index in pair)
        for victim in victims:
            victim.thaw()


@pytest.mark.parametrize("scheme", ["systematic", "nonsystematic"])
def test_two_killed_in_mid_job_are_decoded_around(cluster, client, operands, scheme):
    progress, victims = strike_in_mid_job(cluster, lambda running: running[1:5:3], lambda w: w.kill())
    code = rkrp.Code(scheme, 2, 3, 2, refill=False)
    product, report = client.multiply(*operands, code=code, progress=progress)
    assert_product(product, *operands)
    assert report.failed_workers == sorted(victim.name for victim in victims)
    assert report.recovered_blocks == (2 if scheme == "systematic" else 6)
    assert report.condition_number > 1


def test_one_killed_and_one_frozen_before_a_default_job(cluster, client, rng):
    a = rng.standard_normal((1200, 1200))
    cluster.workers[0].kill()
    cluster.workers[1].freeze()
    product, report = client.multiply(a, a, deadline=60)
    assert_product(product, a, a)
    assert "won" not in fates(report, cluster.workers[:2])


def test_one_loss_too_many_without_refill_fails_without_waiting(cluster, client, operands):
    cluster.misbehave(cluster.workers, hold=True)
    progress = once_in_flight(lambda running: [cluster.named(task.worker).kill() for task in running[:3]], 8)
    with pytest.raises(rkrp.WorkersLostError, match="more tasks were lost than parity 2 covers") as caught:
        client.multiply(*operands, code=PAPER, progress=progress)
    assert len(caught.value.report.failed_workers) == 3
    assert all(name in str(caught.value) for name in caught.value.report.failed_workers)


def test_with_seven_of_eight_dead_the_last_one_finishes_and_the_rest_come_back(cluster, client, operands):
    progress, victims = strike_in_mid_job(cluster, lambda running: running[:7], lambda w: w.kill())
    code = rkrp.Code(m=2, n=3, parity=2)
    product, report = client.multiply(*operands, code=code, progress=progress)
    assert_product(product, *operands)
    # A dead worker may be given a second task before the master has noticed.
    assert [fates(report, [victim])[0] for victim in victims] == ["failed"] * 7
    assert "won" not in fates(report, victims)
    assert sum(task.refill for task in report.tasks) >= 5
    assert_product(client.matmul(*operands), *operands)

    cluster.heal()
    assert len({task.worker for task in client.multiply(*operands, code=code).report.tasks}) == 8


def test_with_all_frozen_the_deadline_names_them_and_a_thaw_mends_it(cluster, client, rng):
    a = rng.standard_normal((1500, 1500))  # enough to fill the sockets, so that writes hang
    for worker in cluster.workers:
        worker.freeze()
    for noticed in (False, True):
        if noticed:
            wait_until(lambda: client.status().live_workers == 0)
        with pytest.raises(rkrp.DeadlineError, match=r"deadline passed with 0 of the 6 results") as caught:
            client.multiply(a, a, code=rkrp.Code(m=2, n=3, parity=2), deadline=2)
        assert all(worker.name in str(caught.value) for worker in cluster.workers)
    for worker in cluster.workers:
        worker.thaw()
    assert_product(client.matmul(a, a[0]), a, a[0])


def test_a_hung_task_on_a_worker_that_still_answers_is_refilled(cluster, client, operands):
    cluster.misbehave(cluster.workers[:1], hold=True)
    product, report = client.multiply(*operands, code=rkrp.Code(m=2, n=4, parity=0))
    assert_product(product, *operands)
    assert [(task.fate, task.late) for task in report.tasks if task.worker == "worker-1"] == [
        ("cancelled", True)
    ]
    assert any(task.refill and task.raw and task.fate == "won" for task in report.tasks)


@pytest.mark.parametrize("error", [1e-10, float("nan")])
def test_a_wrong_worker_is_named_refilled_and_rested_if_it_repeats(cluster, client, left, operands, error):
    liar = cluster.workers[2]
    with left(client, operands[0], rkrp.Code(m=2, n=4, parity=0)) as multiply:
        cluster.misbehave([liar], add=error)
        for count, expected in [(1, "live"), (2, "resting")]:
            # A share that gave a wrong result is placed anew.
            wait_until(lambda: all(liar.name in stored.holders for stored in client.status().stored))
            product, report = multiply(operands[1], tolerance=np.inf)
            assert_product(product, *operands)
            assert report.wrong_workers == [liar.name]
            assert any(task.refill for task in report.tasks)
            assert (state(client, liar).rejected, state(client, liar).state) == (count, expected)
        assert not fates(multiply(operands[1]).report, [liar])


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux sets priorities by thread")
def test_on_shared_cores_parity_that_is_needed_stops_yielding(rng):
    a = rng.standard_normal((300, 2000))
    code = rkrp.Code(m=1, n=1, parity=1, refill=False)
    with (
        FaultyCluster(2, worker_options=["--shared-cores"]) as cluster,
        rkrp.Client(cluster.address) as client,
    ):
        spares = []

        def lose_the_raw_task(running):
            raw, parity = (cluster.named(task.worker) for task in running)
            cluster.misbehave([parity], hold_spare=True)
            raw.kill()
            spares.append(parity)

        cluster.misbehave(cluster.workers, hold=True)
        product = client.matmul(a, a.T, code=code, progress=once_in_flight(lose_the_raw_task, 2), deadline=30)
        assert_product(product, a, a.T)
        pid, base = spares[0].pid, os.nice(0)
        nanoseconds = {
            os.getpriority(os.PRIO_PROCESS, thread.id): time_on_a_core(pid, thread.id)
            for thread in psutil.Process(pid).threads()
        }
        needed, spare = min(base + 6, 19), min(base + 13, 19)
        assert nanoseconds.keys() == {base, needed, spare}
        assert nanoseconds[needed] >= nanoseconds[spare]


def test_when_every_worker_is_wrong_there_is_no_product(left, operands):
    with FaultyCluster(2) as cluster, rkrp.Client(cluster.address) as client:
        cluster.misbehave(cluster.workers, add=1e-6)
        client.wait_for_workers(2)
        with (
            left(client, operands[0]) as multiply,
            pytest.raises(rkrp.WorkersLostError, match="wrong: worker-1, worker-2"),
        ):
            multiply(operands[1])


def test_a_worker_that_is_always_slow_gets_less_work(rng):
    a = rng.standard_normal((640, 4096))  # so that even a turn of one run is large enough to be timed
    with FaultyCluster(4) as cluster, rkrp.Client(cluster.address) as client:
        slow = cluster.workers[0]
        cluster.misbehave([slow], slowdown=20)

        def known_to_be_slow():
            client.matmul(a, a.T.copy(), code=rkrp.Code(m=1, n=4, parity=0, refill=False))
            own, *others = (row.flops_per_second for row in client.status().workers)
            return 0 < own < min(others) / 8  # far past the planner's line, so that noise cannot undo it

        wait_until(known_to_be_slow)
        for _ in range(3):
            product, report = client.multiply(a, a.T.copy(), code=rkrp.Code(parity=1))
            assert_product(product, a, a.T)
            assert not [task for task in report.tasks if task.worker == slow.name and not task.refill]
