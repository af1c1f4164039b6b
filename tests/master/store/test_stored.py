import gc
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.sparse.linalg import cg, eigsh

import rkrp
from tests.rig.clusters import FaultyCluster, wait_until
from tests.rig.promise import assert_product


@pytest.fixture
def a(rng):
    return rng.standard_normal((500, 700)) * 10.0 ** rng.integers(-30, 30, (500, 1))


def holders(client):
    (stored,) = client.status().stored
    return stored.holders


def assert_from_shares(client, stored, a, x, tolerance=1e-12):
    product, report = client.multiply(stored, x)
    assert_product(product, a, x, tolerance)
    sent_to_holders = sum(not task.refill for task in report.tasks) * x.size * 16
    assert report.bytes_from_client == x.nbytes
    assert report.bytes_to_workers <= sent_to_holders or any(task.refill for task in report.tasks)
    assert not all(task.refill for task in report.tasks)
    return report


@pytest.mark.parametrize("scheme", ["systematic", "nonsystematic"])
def test_only_x_moves_and_any_two_holders_may_vanish(cluster, client, rng, a, scheme):
    with client.store(a, code=rkrp.Code(scheme, parity=2, refill=False)) as stored:
        assert (stored.code.m, stored.code.n, stored.code.parity, stored.shape) == (6, 1, 2, a.shape)
        names = holders(client)
        assert len(set(names)) == 8
        assert_from_shares(client, stored, a, rng.standard_normal(700))
        cluster.named(names[0]).kill()
        cluster.named(names[3]).freeze()
        for x in (rng.standard_normal(700), rng.standard_normal((700, 300)), rng.standard_normal((3, 700)).T):
            assert assert_from_shares(client, stored, a, x).recovered_blocks >= 2


def test_lost_shares_are_rebuilt_and_meanwhile_the_masters_copy_serves(cluster, client, rng, a):
    x = rng.standard_normal(700)
    with client.store(np.asfortranarray(a), code=rkrp.Code(parity=2)) as stored:
        victims = [cluster.named(name) for name in holders(client)[:3]]
        for victim in victims:
            victim.kill()
        product, report = client.multiply(stored, x)
        assert_product(product, a, x)
        assert any(task.refill for task in report.tasks)
        wait_until(lambda: len(holders(client)) == 5)

        for victim in victims:
            victim.restart()
        wait_until(lambda: len(holders(client)) == 8)
        for name in set(holders(client)) - {victim.name for victim in victims}:
            if len(victims) < 5:
                victims.append(cluster.named(name))
                victims[-1].freeze()
        report = assert_from_shares(client, stored, a, x)
        assert {task.worker for task in report.tasks if task.fate == "won"} >= {v.name for v in victims[:3]}


def test_a_wrong_holder_is_caught(cluster, client, rng, a):
    x = rng.standard_normal(700)
    with client.store(a, code=rkrp.Code(parity=0)) as stored:
        cluster.misbehave(cluster.workers[:1], add=1e-10)
        product, report = client.multiply(stored, x)
    assert_product(product, a, x)
    assert report.wrong_workers == ["worker-1"]


def test_types_mix_as_they_do_unstored(client, rng):
    single = rng.standard_normal((60, 300), np.float32)
    with client.store(single) as stored:
        for dtype, tolerance in [("f4", 1e-4), ("f8", 1e-12), ("f4", 1e-4), ("c16", 1e-12), ("i4", 1e-12)]:
            x = (rng.standard_normal(300) * 9).astype(dtype)
            assert (stored @ x).dtype == (single @ x).dtype
            assert_from_shares(client, stored, single, x, tolerance)
        assert (stored @ np.ones((300, 0))).shape == (60, 0)
    for bits in (3, 40):
        integers, x = rng.integers(-(2**bits), 2**bits, (20, 30)), rng.integers(0, 2 ** (56 - bits), 30)
        with client.store(integers) as stored:
            assert (stored @ x).tolist() == (integers.astype(object) @ x.astype(object)).tolist()
            assert_product(stored @ (x / 7), integers, x / 7)


def test_jobs_go_on_while_the_shares_are_widened(client, rng):
    a, x = rng.standard_normal((2000, 1500), np.float32), rng.standard_normal(1500)
    with client.store(a, code=rkrp.Code(parity=2, refill=False)) as stored, ThreadPoolExecutor(1) as thread:
        widening = thread.submit(client.matmul, stored, x)
        products = [stored @ x.astype(np.float32)]
        while not widening.done():
            products.append(stored @ x.astype(np.float32))
    assert_product(widening.result(), a, x)
    np.testing.assert_allclose(products, np.broadcast_to(a @ x, np.shape(products)), atol=1e-2)


def test_nan_and_inf_stay_in_their_rows(client, rng):
    a, x = rng.standard_normal((30, 20)), rng.standard_normal(20)
    a[3, 4], a[20, 0] = np.nan, np.inf
    with client.store(a, code=rkrp.Code("nonsystematic")) as stored:
        np.testing.assert_allclose(stored @ x, a @ x, atol=1e-10)


def test_scipy_solvers(client, rng):
    root = rng.standard_normal((80, 80))
    a, b = root @ root.T + 80 * np.eye(80), rng.standard_normal(80)
    with client.store(a) as stored:
        operator = stored.as_linear_operator()
        np.testing.assert_allclose(eigsh(operator, 2, v0=b)[0], np.linalg.eigvalsh(a)[-2:], rtol=1e-10)
        solution, failed = cg(operator, b, rtol=1e-10)
    assert not failed
    np.testing.assert_allclose(a @ solution, b, atol=1e-8)


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda client, _: client.store(np.eye(9), code=rkrp.Code(m=7, parity=2)), "8 are live"),
        (lambda client, _: client.store(np.eye(9), code=rkrp.Code(n=2)), "n = 1"),
        (lambda client, _: client.store(np.ones(3)), "2-D"),
        (lambda client, _: client.store(np.ones((0, 3))), "no entries"),
        (lambda client, stored: client.matmul(stored, np.ones(4)), "do not match"),
        (lambda client, stored: client.store(stored), "stored already"),
        (lambda client, _: client.store(np.eye(2), name=""), "not empty"),
        (lambda client, _: client.store(np.eye(2), name="a\nb"), "printable"),
        (lambda client, _: client.store(np.eye(2), name="a" * 256), "at most 255"),
        (lambda client, stored: client.matmul(stored, stored, name="c"), "needs keep=True"),
        (lambda client, stored: client.matmul(stored, stored, keep=True, out=np.eye(3)), "no out="),
        (lambda client, stored: client.matmul(stored, np.ones((3, 0)), keep=True), "no entries"),
        (lambda client, stored: client.matmul(stored, np.ones(3), code=rkrp.Code(m=2)), "keeps the code"),
    ],
)
def test_misuse_is_named(client, misuse, cause):
    with client.store(np.eye(3)) as stored, pytest.raises(rkrp.InvalidArgumentError, match=cause):
        misuse(client, stored)


def test_release_and_garbage_collection_free_it(client):
    with client.store(np.eye(3)) as stored:
        assert [entry.id for entry in client.status().stored] == [stored.id]
    with pytest.raises(rkrp.NotStoredError, match="released"):
        stored @ np.ones(3)
    stored.release()
    client.store(np.eye(3))
    gc.collect()
    wait_until(lambda: not client.status().stored)


def test_it_expires_when_its_client_is_killed(cluster, client):
    script = "import rkrp, sys; s = rkrp.Client(sys.argv[1], token=input()).store([[1.0]]); input()"
    with subprocess.Popen([sys.executable, "-c", script, cluster.address], stdin=subprocess.PIPE) as owner:
        owner.stdin.write(f"{cluster.token}\n".encode())
        owner.stdin.flush()
        wait_until(lambda: client.status().stored)
        owner.kill()
    wait_until(lambda: not client.status().stored)


def test_after_a_master_restart_the_error_says_so(cluster, client):
    stored = client.store(np.eye(3))
    cluster.master.restart()
    with pytest.raises(rkrp.NotStoredError, match="master has restarted"):
        stored @ np.ones(3)


@pytest.mark.parametrize("refill", [True, False])
def test_widening_the_shares_needs_no_holder_to_be_left(cluster, client, rng, refill):
    a, x = rng.standard_normal((60, 300), np.float32), rng.standard_normal(300)
    with client.store(a, code=rkrp.Code(m=6, parity=2, refill=refill)) as stored:
        for worker in cluster.workers[:5]:
            worker.kill()
        wait_until(lambda: client.status().live_workers == 3)
        assert_product(stored @ x, a, x)
        assert_product(stored.T @ x[:60], a.T, x[:60])


def test_a_wide_product_is_cut_to_fit_the_workers(data_path, rng):
    a, b = rng.standard_normal((1500, 16)), rng.standard_normal((16, 1500))
    with (
        FaultyCluster(3, master_options=[data_path], worker_options=["--memory", "6MB"]) as cluster,
        rkrp.Client(cluster.address) as client,
        client.store(a) as stored,
    ):
        assert client.plan(stored, b).tiled
        assert_product(stored @ b, a, b)
        assert_product(b.T @ stored.T, b.T, a.T)


def test_the_masters_copy_serves_where_a_second_set_or_a_refill_has_no_room(data_path, rng):
    a, x = rng.standard_normal((4000, 250)), rng.standard_normal(250)
    with (
        FaultyCluster(2, master_options=[data_path], worker_options=["--memory", "6MB"]) as cluster,
        rkrp.Client(cluster.address) as client,
        client.store(a) as stored,
    ):
        assert_product(stored.T @ a[:, 0], a.T, a[:, 0])
        assert not client.status().stored[0].transposed_holders
        cluster.workers[0].kill()
        assert_product(stored @ x, a, x)


def test_store_plans_again_for_the_workers_that_answer_and_again_when_they_double(data_path, rng, a):
    x = rng.standard_normal(700)
    with FaultyCluster(2, master_options=[data_path]) as cluster, rkrp.Client(cluster.address) as client:
        client.wait_for_workers(2)
        cluster.workers[0].freeze()
        with client.store(a) as stored:
            assert (stored.code.m, holders(client)) == (1, ("worker-2",))
            assert_from_shares(client, stored, a, x)
            cluster.heal()
            assert_from_shares(client, stored, a, x)
            assert len(holders(client)) == 2


def test_with_no_room_for_shares_the_masters_copy_serves_and_budgets_are_given_back(rng):
    options = {"master_options": ["--max-stored-bytes", "10MB"], "worker_options": ["--memory", "6MB"]}
    a = rng.standard_normal((750, 1000))
    with FaultyCluster(2, **options) as cluster, rkrp.Client(cluster.address) as client:
        with client.store(a, code=rkrp.Code(m=1, parity=1)) as stored:
            assert not holders(client)
            assert_product(stored @ a[0], a, a[0])
        for _ in range(3):
            with client.store(a) as stored:
                with pytest.raises(rkrp.LimitError, match="max-stored-bytes"):
                    client.store(a)
                assert len(holders(client)) == 2
                assert_product(stored @ a[0], a, a[0])
