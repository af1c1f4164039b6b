"""0.1.0 and this checkout work together. One pool is upgraded by steps, and used at each."""

import numpy as np
import pytest
import scipy.sparse

import rkrp
from tests.release.installation import CURRENT
from tests.release.pool import Pool
from tests.rig.promise import assert_product

EYE, COPIES = np.eye(3), rkrp.Code("replicated")
LATER_FEATURES = [
    lambda client: client.plan(EYE, EYE),
    lambda client: client.multiply(EYE, EYE, code=COPIES),
    lambda client: client.store(EYE, code=COPIES),
    lambda client: client.store(EYE, name="a"),
    lambda client: client.multiply(EYE, EYE, keep=True),
    lambda client: client.multiply([EYE, EYE], [EYE, 2 * EYE]),
]


def test_a_pool_serves_both_clients_while_it_is_upgraded(first_release, rng, tmp_path):
    with Pool(first_release, [first_release] * 2) as pool, pool.client() as client:
        pool.play(CURRENT, "small_products")
        an_old_master_says_to_upgrade(pool, client, tmp_path)

        pool.master.replace_with(CURRENT)
        pool.wait_until_ready()
        old_workers_serve_sparse_matrices_but_no_batches(client, rng)

        pool.replace_worker("worker-1", CURRENT)
        pool.play(first_release, "small_products", "refusals")
        tiles_run_on_old_and_new_workers_at_once(pool, client, rng)
        assert all(feature(client) for feature in LATER_FEATURES)


def test_its_master_uses_new_workers(first_release):
    with Pool(first_release, [CURRENT] * 2) as pool:
        pool.play(first_release, "small_products")


def an_old_master_says_to_upgrade(pool, client, folder):
    assert_product(client.matmul(scipy.sparse.csr_array(EYE), EYE), EYE, EYE)
    for feature in LATER_FEATURES:
        with pytest.raises(rkrp.InvalidArgumentError, match=r"too old for .*: upgrade it"):
            feature(client)
    np.save(path := folder / "a.npy", EYE)
    assert "upgrade it" in pool.command(CURRENT, "multiply", path, path, "--plan").stderr


def old_workers_serve_sparse_matrices_but_no_batches(client, rng):
    a, b = rng.standard_normal((40, 30)), rng.standard_normal((30, 9))
    assert_product(client.matmul(scipy.sparse.csr_array(a), b), a, b)
    with client.store(scipy.sparse.csr_array(a)) as stored:
        assert_product(stored @ b, a, b)
    with pytest.raises(rkrp.Error, match="upgrade"):
        client.matmul(*rng.integers(9, size=(2, 20, 4, 4)))


def tiles_run_on_old_and_new_workers_at_once(pool, client, rng):
    a, b = rng.standard_normal((2, 900, 900))
    product, report = client.multiply(a, b, code=rkrp.Code("replicated", 5, 5))
    assert_product(product, a, b)
    assert {task.worker for task in report.tasks if task.fate == "won"} == set(pool.workers)
    assert report.shared_bytes_with_workers < report.bytes_to_workers + report.bytes_from_workers
    stack = rng.integers(9, size=(20, 4, 4))
    np.testing.assert_array_equal(client.matmul(stack, stack), stack @ stack)


def test_the_benchmarks_can_load_it_as_their_baseline(first_release):
    script = f"import sys; sys.path.append({str(CURRENT.root)!r}); import bench.systems.coded"
    done = first_release.python("-c", script)
    assert done.returncode == 0, done.stderr
