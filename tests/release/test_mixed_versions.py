"""The release and this checkout work together in every place, with real processes."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numpy as np
import pytest
import scipy.sparse

import rkrp
from tests.release.installation import CURRENT
from tests.release.pool import Pool
from tests.rig.clusters import wait_until
from tests.rig.promise import assert_product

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
        assert pool.play(client, "explicit_codes") == list(pool.workers)
        pool.play(client, "planned_products")
        pool.play(client, "stored_matrices")
        pool.play(client, "refusals")
        victims = {name: pool.workers[name].process for name in ("worker-1", "worker-2")}
        pool.play(client, "killed_workers", {name: process.pid for name, process in victims.items()})
        assert [process.wait(60) for process in victims.values()] == [-9, -9]


def test_a_pool_is_upgraded_under_load_with_no_job_failing(release, rng):
    a, b = rng.integers(-1000, 1000, (2, 60, 60))
    right, upgraded = [], Event()

    def load(client):
        while not upgraded.wait(0.02):
            right.append(np.array_equal(client.matmul(a, b, deadline=120), a @ b))

    def wait_for_another_job():
        count = len(right)
        wait_until(lambda: len(right) > count or loading.done())

    with Pool(release, [release] * 2) as pool, pool.client() as client, ThreadPoolExecutor() as threads:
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


def test_a_new_feature_on_an_old_master_says_to_upgrade_and_works_once_that_is_done(release, tmp_path):
    a, copies = np.eye(3), rkrp.Code("replicated")
    np.save(path := tmp_path / "a.npy", a)
    with Pool(release, [release] * 2) as pool, pool.client() as client:
        features = [
            lambda: client.plan(a, a),
            lambda: client.multiply(a, a, code=copies),
            lambda: client.store(a, code=copies),
            lambda: client.store(a, name="a"),
            lambda: client.multiply(a, a, keep=True),
            lambda: client.multiply([a, a], [a, 2 * a]),
        ]
        assert_product(client.matmul(scipy.sparse.csr_array(a), a), a, a)
        for feature in features:
            with pytest.raises(rkrp.InvalidArgumentError, match=r"too old for .*: upgrade it"):
                feature()
        assert "upgrade it" in pool.command(CURRENT, "multiply", path, path, "--plan").stderr
        pool.master.replace_with(CURRENT)
        for name in pool.workers:
            pool.replace_worker(name, CURRENT)
        assert all(feature() for feature in features)


def test_tiles_run_on_old_and_new_workers_at_once(release, rng):
    a, b = rng.standard_normal((2, 900, 900))
    with Pool(CURRENT, [release, CURRENT]) as pool, pool.client() as client:
        product, report = client.multiply(a, b, code=rkrp.Code("replicated", 5, 5))
    assert_product(product, a, b)
    assert {task.worker for task in report.tasks if task.fate == "won"} == set(pool.workers)
    assert report.shared_bytes_with_workers < report.bytes_to_workers + report.bytes_from_workers


def test_old_workers_serve_sparse_matrices_and_batches_or_the_error_says_to_upgrade(release, rng):
    a, b, stack = (
        rng.standard_normal((40, 30)),
        rng.standard_normal((30, 9)),
        rng.integers(9, size=(20, 4, 4)),
    )
    with Pool(CURRENT, [release] * 2) as pool, pool.client() as client:
        assert_product(client.matmul(scipy.sparse.csr_array(a), b), a, b)
        assert_product(client.store(scipy.sparse.csr_array(a)) @ b, a, b)
        with pytest.raises(rkrp.Error, match="upgrade"):
            client.matmul(stack, stack)
        pool.replace_worker("worker-1", CURRENT)
        np.testing.assert_array_equal(client.matmul(stack, stack), stack @ stack)


def test_a_process_cannot_pass_for_the_other_version(release):
    with pytest.raises(AssertionError, match="not from"):
        release.assert_owns([rkrp.__file__])
    with pytest.raises(AssertionError, match="not from"):
        release.call("commands", "describe", PYTHONPATH=CURRENT.environment()["PYTHONPATH"])
