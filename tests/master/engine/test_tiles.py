"""Tiles and their coded tail, through the real service."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import rkrp
from rkrp_proto.v1 import master_pb2
from tests.rig import wire
from tests.rig.clusters import FaultyCluster, strike_in_mid_job, wait_until
from tests.rig.promise import assert_product, worst_error

COPIES = rkrp.Code("replicated", 5, 6)


def draw(rng, shape, dtype):
    values = rng.standard_normal(shape) * 2.0 ** rng.integers(-12, 12, (shape[0], 1))
    return (values + 1j * values[::-1] if np.dtype(dtype).kind == "c" else values).astype(dtype)


def side_for(client, tiles, dtype=float):
    """The planner goes by the machine, so find a product that it cuts into so many tiles here."""
    for side in (round(200 * 1.1**step) | 1 for step in range(36)):
        blank = np.broadcast_to(np.zeros(1, dtype), (side, side))
        if client.plan(blank, blank.copy()).results_needed in tiles:
            return side
    raise AssertionError(f"no product has {tiles} tiles")


def won(report):
    return [task for task in report.tasks if task.fate == "won"]


def test_a_job_with_no_options_is_tiled_and_takes_the_road_that_is_open(client, data_path, rng):
    a, b = rng.standard_normal((2, *[side_for(client, range(2, 999))] * 2))
    product, report = client.multiply(a, b)
    assert_product(product, a, b)
    assert report.plan.tiled and product.base.flags.owndata
    assert not report.wrong_workers + report.failed_workers
    moved = (
        report.bytes_from_client + report.bytes_to_client,
        report.bytes_to_workers + report.bytes_from_workers,
    )
    shared = report.shared_bytes_with_client, report.shared_bytes_with_workers
    assert shared == (moved if data_path == "--shared-memory" else (0, 0))
    assert str(report).count("(shared memory)" if data_path == "--shared-memory" else "(gRPC)") == 2


@pytest.mark.parametrize("dtypes", ["dd", "ff", "DD", "Ff", "fd", "ee"])
@pytest.mark.parametrize("orders", ["CC", "FC", "CF"])
def test_ragged_tiles_of_every_type_and_layout(client, rng, dtypes, orders):
    a, b = draw(rng, (203, 530), dtypes[0]), draw(rng, (311, 530), dtypes[1]).T
    a, b = (
        np.asarray(x / 2**12 if "e" in dtypes else x, order=o) for x, o in zip((a, b), orders, strict=True)
    )
    a[7], b[:, 9] = 0, 0
    product = client.matmul(a, b, code=COPIES)
    assert product.dtype == np.result_type(a, b)
    if "e" in dtypes:
        np.testing.assert_allclose(product, a.astype(float) @ b, rtol=2e-3, atol=2e-3)
    else:
        assert_product(product, a, b, 1e-12 if np.finfo(product.dtype).bits == 64 else 1e-4)


def test_tiles_keep_huge_tiny_and_non_finite_rows_apart(client, rng):
    a, b = draw(rng, (200, 300), float), draw(rng, (300, 260), float)
    a[3] *= 1e250
    b[:, 4] *= 1e-250
    assert_product(client.matmul(a, b, code=COPIES), a, b)
    a[50, 1], b[2, 200] = np.inf, np.nan
    with np.errstate(invalid="ignore"):
        np.testing.assert_array_equal(np.isfinite(client.matmul(a, b, code=COPIES)), np.isfinite(a @ b))


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128"])
def test_parity_stands_in_for_tiles_that_never_come(cluster, client, rng, dtype):
    side = side_for(client, range(2, 6), dtype)
    a, b = (rng.integers(-99, 99, (side, side)).astype(dtype) / 8 for _ in range(2))
    a *= 2.0 ** rng.integers(-12, 12, (side, 1))

    def let_go_if_stuck(progress):
        if sum(task.raw and task.fate == "running" for task in progress.tasks) == len(cluster.workers):
            cluster.misbehave(cluster.workers)

    def recovered():
        cluster.misbehave(cluster.workers, hold_plain=True)
        product, report = client.multiply(a, b, progress=let_go_if_stuck, deadline=60)
        assert worst_error(product, a, b) <= report.error_estimate <= report.tolerance
        assert not report.wrong_workers + report.failed_workers
        return report.recovered_blocks

    wait_until(recovered, 120)


@pytest.mark.parametrize("code", [None, COPIES], ids=["parity", "copies"])
@pytest.mark.parametrize("harm", ["freeze", "kill"])
def test_a_fault_costs_the_tile_that_its_worker_ran(cluster, client, rng, code, harm):
    a, b = rng.standard_normal((2, *[side_for(client, range(2, 999))] * 2))
    progress, victims = strike_in_mid_job(
        cluster, lambda running: running[:1], lambda w: getattr(w, harm)(), 2
    )
    product, report = client.multiply(a, b, code=code, progress=progress, deadline=60)
    assert_product(product, a, b)
    lost = [task for task in report.tasks if task.worker == victims[0].name]
    assert 1 <= len(lost) <= 2 and not [task for task in lost if task.fate == "won"]
    assert (
        len({task.index for task in won(report) if task.raw}) + report.recovered_blocks
        == report.plan.results_needed
    )


@pytest.mark.parametrize("error", [1e-10, float("nan")])
@pytest.mark.parametrize("gram", [False, True])
def test_a_wrong_tile_is_caught_however_its_rows_are_scaled(cluster, client, rng, error, gram):
    a = draw(rng, (330, 400), float)
    b = a.T if gram else draw(rng, (330, 400), float).T
    cluster.misbehave(cluster.workers[:1], add=error)

    def caught():
        product, report = client.multiply(a, b, code=rkrp.Code("replicated", 5, 5))
        assert_product(product, a, b)
        return report.wrong_workers

    assert wait_until(caught) == ["worker-1"]


@pytest.mark.parametrize("dtype", ["float64", "complex64", "int8"])
def test_a_gram_product_computes_each_pair_once(client, rng, dtype):
    x = rng.integers(-128, 128, (700, 403), dtype) if dtype == "int8" else draw(rng, (700, 403), dtype)
    product, report = client.multiply(x.T, x, code=rkrp.Code("replicated", 4, 4))
    assert_product(product, x.T, x, 1e-4 if "complex" in dtype else 1e-12)
    assert sorted(task.index for task in won(report)) == [0, 1, 2, 3, 5, 6, 7, 10, 11, 15]
    np.testing.assert_array_equal(product, product.T)


def test_a_tall_gram_product_computes_each_slice_once(client, rng):
    x = rng.standard_normal((200_000, 100))
    product, report = client.multiply(x.T, x)
    assert_product(product, x.T, x)
    assert len(won(report)) == report.plan.slices > 1


def test_copies_keep_exact_zeros_and_the_same_bits_whoever_straggles(cluster, client, left, rng):
    chain = rng.random((400, 400)) * (rng.random((400, 400)) < 0.01) + np.eye(400)
    chain /= chain.sum(axis=1, keepdims=True)
    with left(client, chain, rkrp.Code("replicated", 2, 2)) as multiply:
        calm = multiply(chain).product
        for worker in cluster.workers[:3]:
            worker.freeze()
        product, report = multiply(chain, deadline=60)
        for worker in cluster.workers[:3]:
            worker.thaw()
    assert report.recovered_blocks == 0
    assert product.min() == 0
    np.testing.assert_array_equal(product == 0, chain @ chain == 0)
    np.testing.assert_array_equal(product, calm)


def test_a_block_reaches_each_worker_once(client, rng):
    a, b = rng.standard_normal((2, 1200, 1200))
    report = client.multiply(a, b, code=rkrp.Code("replicated", 12, 12)).report
    assert report.bytes_to_workers < 0.6 * 144 * 2 * a.nbytes / 12


@pytest.mark.parametrize(("memory", "shape"), [("6MB", (1500, 1500, 1500)), ("4MB", (520, 520, 301))])
def test_workers_far_smaller_than_the_operands_still_serve(data_path, rng, memory, shape):
    a, b = rng.standard_normal(shape[:2]), rng.standard_normal(shape[1:])
    with (
        FaultyCluster(2, master_options=[data_path], worker_options=["--memory", memory]) as cluster,
        rkrp.Client(cluster.address) as client,
    ):
        product, report = client.multiply(a, b)
    assert_product(product, a, b)
    assert not report.failed_workers


def test_progress_sends_only_changes_and_the_client_sees_every_task(cluster, client, rng):
    a, seen = rng.standard_normal((400, 400)), []
    report = client.multiply(a, a, code=rkrp.Code("replicated", 20, 20), progress=seen.append).report
    assert [(t.index, t.worker, t.fate) for t in seen[-1].tasks] == [
        (t.index, t.worker, t.fate) for t in report.tasks
    ]

    job = wire.job(
        400,
        400,
        400,
        code={"scheme": "SCHEME_REPLICATED", "m": 20, "n": 20},
        progress=True,
        progress_changes=True,
    )
    with wire.Peer(cluster.address, cluster.token) as master:
        call = master.call("Multiply", job, *wire.chunks(2 * a.nbytes)).finish()
        assert call.status() == "OK"
    told = [
        len(master_pb2.MultiplyResponse.FromString(response).progress.tasks) for response in call.responses
    ]
    tasks = len(master_pb2.MultiplyResponse.FromString(call.responses[-1]).report.tasks)
    assert tasks <= sum(told) <= tasks + len(cluster.workers) * len(told)


def test_a_small_job_does_not_wait_for_a_large_one(cluster, client, rng):
    large, small, seen = rng.standard_normal((1500, 1500)), rng.standard_normal((300, 300)), []
    cluster.misbehave(cluster.workers, slowdown=8)
    with ThreadPoolExecutor(1) as thread, rkrp.Client(cluster.address) as other:
        running = thread.submit(
            client.matmul, large, large, code=rkrp.Code("replicated", 24, 24), progress=seen.append
        )
        wait_until(lambda: seen and seen[-1].tasks)
        assert_product(other.matmul(small, small), small, small)
        assert not running.done()
        cluster.misbehave(cluster.workers)
        assert_product(running.result(), large, large)


@pytest.mark.parametrize("code", [None, COPIES, rkrp.Code(m=2, parity=1), rkrp.Code("nonsystematic", 2, 2)])
@pytest.mark.parametrize("dtype", ["float32", "int64"])
def test_a_job_gets_the_plan_that_was_foretold(client, rng, code, dtype):
    a, b = rng.integers(2**28, size=(2, 40, 40)).astype(dtype)
    plan = client.plan(a, b, code=code)
    assert plan == client.multiply(a, b, code=code).report.plan
    assert plan.expected_seconds > 0 and plan.expected_bytes >= 3 * a.nbytes


def test_a_plan_needs_no_entries_and_is_refused_as_its_job_would_be(cluster, client, rng):
    huge = np.broadcast_to(1.0, (20_000, 20_000))
    assert client.plan(huge, huge).expected_seconds > 2 * client.plan(huge[:2000], huge).expected_seconds
    assert client.plan(np.ones((3, 0)), np.ones((0, 2))) is None
    with pytest.raises(rkrp.InvalidArgumentError, match="--max-tasks"):
        client.plan(huge, huge, code=rkrp.Code(m=99, n=99))
    with client.store(a := rng.random((50, 40))) as stored:
        assert client.plan(stored, a[0]) == client.multiply(stored, a[0]).report.plan

    async def awaited():
        async with rkrp.AsyncClient(cluster.address) as other:
            return await other.plan(a, a.T)

    assert asyncio.run(awaited()).symmetric
