"""A job's arithmetic stops when the job ends, and until then it holds up no other job."""

import asyncio
import os
import threading
from pathlib import Path
from unittest import mock

import pytest

import rkrp
from rkrp_codes.caching import cached_property
from rkrp_codes.partition import spans
from rkrp_master.engine.offload import THREADS_FOR_EACH_JOB, in_thread, own_threads
from tests.rig import clusters
from tests.rig.clusters import wait_until
from tests.rig.promise import assert_product

PATIENCE_SECONDS = 60


class EndlessCluster(rkrp.LocalCluster):
    """Its master gets stuck in the stage that `stick` names. tests/rig/endless lists the stages."""

    def __init__(self, directory):
        self._directory = directory
        (directory / "busy").mkdir()
        self.stick("")
        rig = Path(clusters.__file__).with_name("endless")
        with mock.patch.dict(os.environ, {"PYTHONPATH": str(rig), "ENDLESS": str(directory)}):
            super().__init__(2)

    def stick(self, stage):
        (self._directory / "stage").write_text(stage)

    def stuck_calls(self):
        return len(list((self._directory / "busy").iterdir()))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with EndlessCluster(tmp_path_factory.mktemp("endless")) as cluster:
        yield cluster


@pytest.fixture(autouse=True)
def _unstick(request):
    yield
    if "cluster" in request.fixturenames:
        request.getfixturevalue("cluster").stick("")


def while_stuck(cluster, job, calls=1, jobs=1, meanwhile=lambda: None):
    """Start some jobs, wait until so many calls are stuck, cancel the jobs, and wait until none is."""

    async def run():
        async with rkrp.AsyncClient(cluster.address) as client:
            running = [asyncio.create_task(job(client)) for _ in range(jobs)]
            try:
                await asyncio.to_thread(wait_until, lambda: cluster.stuck_calls() >= calls)
                await asyncio.to_thread(meanwhile)
            finally:
                for task in running:
                    task.cancel()
                await asyncio.wait(running)
            await asyncio.to_thread(wait_until, lambda: not cluster.stuck_calls())

    asyncio.run(run())


@pytest.mark.parametrize(
    "stage", ["stacking", "scaling", "looking for fractions", "sketching", "encoding", "checking", "decoding"]
)
def test_every_stage_stops_when_its_job_is_cancelled(cluster, rng, stage):
    a = rng.integers(9, size=(2, 400, 400) if stage == "stacking" else (400, 400)).astype("f4")
    cluster.stick(stage)
    while_stuck(cluster, lambda client: client.matmul(a, a.astype(float)))


def test_the_preparation_of_shares_stops_when_the_matrix_is_dropped(cluster, rng):
    cluster.stick("sketching")
    while_stuck(cluster, lambda client: client.store(rng.random((300, 300))))


def test_work_stops_when_its_job_times_out(cluster, client, rng):
    cluster.stick("checking")
    with pytest.raises(rkrp.DeadlineError):
        client.matmul(rng.random((300, 300)), rng.random((300, 300)), deadline=0.5)
    wait_until(lambda: not cluster.stuck_calls())


@pytest.mark.parametrize("stage", ["scaling", "looking for fractions"])
def test_long_work_holds_up_no_other_job(cluster, client, rng, stage):
    a, b = rng.random((2, 300, 300))

    def small_job():
        cluster.stick("")
        assert_product(client.matmul(a, b, deadline=PATIENCE_SECONDS), a, b)

    cluster.stick(stage)
    while_stuck(cluster, lambda client: client.matmul(a, b), calls=6, jobs=6, meanwhile=small_job)


def test_a_cancelled_call_never_starts_if_it_is_still_queued():
    release, started = threading.Event(), []

    def work(number):
        started.append(number)
        release.wait(PATIENCE_SECONDS)

    async def run():
        with own_threads():
            running = [in_thread(work, number) for number in range(THREADS_FOR_EACH_JOB)]
            in_thread(work, "cancelled").cancel()
            running.append(in_thread(work, "last"))
        await asyncio.sleep(0)  # the cancellation reaches the queue in a callback
        release.set()
        await asyncio.gather(*running)

    asyncio.run(run())
    assert set(started) == {*range(THREADS_FOR_EACH_JOB), "last"}


def test_a_cached_property_is_taken_over_when_the_call_that_computes_it_is_cancelled():
    class Matrix:
        passes = 0

        @cached_property
        def value(self):
            self.passes += 1
            for _ in spans(PATIENCE_SECONDS * 1000 if self.passes == 1 else 0, 1):
                threading.Event().wait(0.001)
            return self.passes

    async def run(matrix):
        first = in_thread(lambda: matrix.value)
        await asyncio.to_thread(wait_until, lambda: matrix.passes)
        others = [in_thread(lambda: matrix.value) for _ in range(3)]
        first.cancel()
        return await asyncio.gather(*others)

    assert asyncio.run(run(Matrix())) == [2, 2, 2]
