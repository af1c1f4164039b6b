"""The last release and this checkout work together in every place, with real processes."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numpy as np
import pytest

import rkrp
from tests.release.installation import CURRENT
from tests.release.pool import Pool
from tests.rig.clusters import wait_until

MIXTURES = {
    "old client on a new master": ("old", "new", ["new"] * 4),
    "new client on an old master": ("new", "old", ["old"] * 4),
    "old master on new workers": ("old", "old", ["new"] * 4),
    "new master on old and new workers": ("new", "new", ["old", "new"] * 2),
}


@pytest.mark.parametrize(("client", "master", "workers"), MIXTURES.values(), ids=MIXTURES)
def test_versions_work_together(versions, client, master, workers):
    client = versions[client]
    with Pool(versions[master], [versions[worker] for worker in workers]) as pool:
        victims = {name: pool.workers[name].process for name in ("worker-1", "worker-2")}
        results = pool.play(
            client,
            "explicit_codes",
            "planned_products",
            "stored_matrices",
            "features_of_0_2",
            "refusals",
            ["killed_workers", {name: process.pid for name, process in victims.items()}],
        )
        assert results["explicit_codes"] == list(pool.workers)
        assert [process.wait(60) for process in victims.values()] == [-9, -9]


def test_a_pool_is_upgraded_under_load_with_no_job_failing(last_release, rng):
    a, b = rng.integers(-1000, 1000, (2, 60, 60))
    right, upgraded = [], Event()

    def load(client):
        while not upgraded.wait(0.02):
            right.append(np.array_equal(client.matmul(a, b, deadline=120), a @ b))

    def wait_for_another_job():
        count = len(right)
        wait_until(lambda: len(right) > count or loading.done())

    with (
        Pool(last_release, [last_release] * 2) as pool,
        pool.client() as client,
        ThreadPoolExecutor() as threads,
    ):
        stored = client.store(a)
        loading = threads.submit(load, client)
        try:
            for name in pool.workers:
                wait_for_another_job()
                pool.replace_worker(name, CURRENT)
            np.testing.assert_array_equal(stored @ b, a @ b)
            pool.master.replace_with(CURRENT)
            pool.wait_until_ready()
            wait_for_another_job()
        finally:
            upgraded.set()
        loading.result()
        assert all(right)
        with pytest.raises(rkrp.NotStoredError):
            stored @ b


def test_a_process_cannot_pass_for_the_other_version(last_release):
    with pytest.raises(AssertionError, match="not from"):
        last_release.assert_owns([rkrp.__file__])
    with pytest.raises(AssertionError, match="not from"):
        last_release.call("commands", "describe", PYTHONPATH=CURRENT.environment()["PYTHONPATH"])
