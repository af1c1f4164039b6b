"""Stored matrices on either side and either way round, and products that stay."""

import asyncio
import gc
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.sparse.linalg import LinearOperator, lsmr, lsqr, svds

import rkrp
from rkrp_proto.v1 import master_pb2 as pb
from rkrp_proto.v1.matrix_pb2 import Matrix
from tests.rig import wire
from tests.rig.census import WatchedCluster
from tests.rig.clusters import wait_until
from tests.rig.promise import assert_product

VIEWS = [lambda x: x, lambda x: x.T, lambda x: x.conj(), lambda x: x.T.conj()]


def draw(rng, dtype, *shape):
    values = rng.standard_normal(shape) * 100
    return (values + 100j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else values).astype(
        dtype
    )


@pytest.mark.parametrize("other", ["f8", "c16"])
@pytest.mark.parametrize("dtype", ["f4", "c16", "i8"])
def test_every_view_on_either_side_of_an_array_or_of_another_view(client, rng, dtype, other):
    a, b = draw(rng, dtype, 40, 40), draw(rng, other, 40, 40)
    with client.store(a) as stored, client.store(np.asfortranarray(b)) as second:
        for view in VIEWS:
            np.testing.assert_array_equal(view(stored).fetch(), view(a))
            assert_product(view(stored) @ b[:, :3], view(a), b[:, :3])
            assert_product(b[:3] @ view(stored), b[:3], view(a))
            assert_product(b[0] @ view(stored), b[0], view(a))
        for left, right in itertools.product(VIEWS, repeat=2):
            assert_product(left(stored) @ right(second), left(a), right(b))
            assert_product(left(second) @ right(second), left(b), right(b))


def test_the_transpose_gets_shares_on_first_use_and_the_status_tells_their_cost(cluster, client, rng):
    a, y = rng.standard_normal((600, 480)), rng.standard_normal(600)
    with client.store(a) as stored:
        (before,) = client.status().stored
        assert (before.transposed_holders, before.share_bytes) == ((), a.nbytes // 6 * 8)
        assert_product(stored.T @ y, a.T, y)
        (after,) = client.status().stored
        assert (len(after.transposed_holders), after.share_bytes) == (8, 2 * before.share_bytes)
        cluster.misbehave([cluster.named(after.transposed_holders[0])], add=1e-9)
        product, report = client.multiply(y, stored)
    assert_product(product, y, a)
    assert report.wrong_workers == [after.transposed_holders[0]]


def test_a_transpose_keeps_its_matrix_alive_and_can_be_pickled(client):
    turned = client.store([[1, 2]]).T
    gc.collect()
    assert (pickle.loads(pickle.dumps(turned)) @ [3]).tolist() == [3, 6]
    del turned
    wait_until(lambda: not client.status().stored)


def test_labels_follow_the_matrix_to_either_side(client):
    frame = pd.DataFrame([[1, 2], [30, 40], [500, 600]], index=[*"pqr"], columns=[*"xy"])
    weights = pd.Series([3, 1, 2], index=[*"rpq"])
    with client.store(frame) as stored, client.store(frame.loc[[*"rpq"]]) as shuffled:
        assert (stored.T @ weights).tolist() == client.matmul(weights, stored).tolist() == [1561, 1882]
        with pytest.raises(rkrp.InvalidArgumentError, match="different orders"):
            stored.T @ shuffled


def singular_values(solver):
    return lambda a, _b: np.sort(svds(a, 2, solver=solver, rng=0, maxiter=200, return_singular_vectors=False))


@pytest.mark.parametrize(
    "solve",
    [
        lambda a, b: lsqr(a, b, atol=1e-12, btol=1e-12)[0],
        lambda a, b: lsmr(a, b, atol=1e-12, btol=1e-12)[0],
        *map(singular_values, ["arpack", "lobpcg", "propack"]),
    ],
    ids=["lsqr", "lsmr", "arpack", "lobpcg", "propack"],
)
def test_solvers_match_the_plain_matrix_while_workers_are_killed_and_frozen(cluster, client, rng, solve):
    a, b = rng.standard_normal((200, 30)) * np.r_[9, 6, np.ones(28)], rng.standard_normal(200)
    harms = iter([None, None, cluster.workers[0].kill, None, cluster.workers[1].freeze])

    def harmed(multiply):
        def product(x):
            (next(harms, None) or list)()
            return multiply(x)

        return product

    with client.store(a) as stored:
        np.testing.assert_allclose(solve(stored, b), solve(a, b), rtol=1e-7, atol=1e-9)
        own = stored.as_linear_operator()
        operator = LinearOperator(a.shape, harmed(own.matvec), harmed(own.rmatvec), dtype=float)
        np.testing.assert_allclose(solve(operator, b), solve(a, b), rtol=1e-7, atol=1e-9)
    assert next(harms, "all done") == "all done"


def test_a_chain_moves_nothing_to_or_from_the_client(cluster, client, rng):
    p = rng.random((300, 300))
    p /= p.sum(axis=1, keepdims=True)
    power, vector = client.store(p), client.matmul(np.eye(300)[0], p, keep=True)
    cluster.workers[2].kill()
    for _ in range(3):
        power, report = client.multiply(power, power, keep=True)
        assert report.bytes_from_client == report.bytes_to_client == 0
        vector = client.matmul(vector, power, keep=True)
    assert (power.shape, vector.shape, (power.T @ vector).shape) == ((300, 300), (300,), (300,))
    np.testing.assert_allclose(power.fetch(), np.linalg.matrix_power(p, 8), rtol=1e-11)
    np.testing.assert_allclose(vector.fetch(out=np.empty(300)), np.linalg.matrix_power(p, 15)[0], rtol=1e-11)
    wait_until(lambda: len(client.status().stored) == 2)


def test_a_kept_product_tells_of_progress_and_of_failure(cluster, client, rng):
    a, phases = rng.standard_normal((500, 500)), set()
    with client.matmul(a, a, keep=True, progress=lambda update: phases.add(update.phase)) as kept:
        assert_product(kept.fetch(), a, a)
    assert "download" in phases
    cluster.misbehave(cluster.workers, fail=True)
    with pytest.raises(rkrp.WorkersLostError) as error:
        client.matmul(a, a, keep=True)
    assert error.value.report.failed_workers
    wait_until(lambda: not client.status().stored)


def test_a_kept_product_does_not_keep_its_operands_alive(rng):
    with WatchedCluster(2) as cluster, rkrp.Client(cluster.address) as client:
        with client.store(rng.standard_normal((20, 20_000))) as stored:
            kept = client.matmul(stored, stored.T, keep=True)
            stored.T @ np.ones(20)
        cluster.assert_holds_nothing()
        assert kept.fetch().shape == (20, 20)


def test_all_of_it_with_asyncio(cluster):
    async def main():
        async with rkrp.AsyncClient(cluster.address) as client:
            await client.store([[1, 2], [3, 4]], name="async")
            stored = await client.stored("async")
            async with await client.matmul(stored.T, stored, keep=True) as gram:
                await client.delete("async")
                return await client.fetch(gram), (await client.status()).stored

    gram, left = asyncio.run(main())
    assert gram.tolist() == [[10, 14], [14, 20]]
    assert [each.name for each in left] == [None]


def test_all_of_it_from_a_stock_client(cluster, client):
    def ask(name, request, kind):
        call = peer.call(name, request).finish()
        assert call.status() == "OK", call.details
        return [kind.FromString(each) for each in call.responses]

    with wire.Peer(cluster.address, cluster.token) as peer:
        header = pb.StoreHeader(a=Matrix(rows=1, cols=2, values=[1, 2]), name="row")
        ask("Store", pb.StoreRequest(header=header), pb.StoreResponse)
        (row,) = ask("Open", pb.OpenRequest(name="row"), pb.OpenResponse)
        ask("Release", pb.ReleaseRequest(id=row.stored.id), pb.ReleaseResponse)
        a, b = Matrix(stored_id=row.stored.id, transposed=True), Matrix(stored_id=row.stored.id)
        job = pb.Job(a=a, b=b, keep=True, name="outer")
        kept, _report = ask("Multiply", pb.MultiplyRequest(job=job), pb.MultiplyResponse)
        header, chunk = ask("Read", pb.ReadRequest(id=kept.stored.id), pb.ReadResponse)
        for name in ("row", "outer"):
            ask("Delete", pb.DeleteRequest(name=name), pb.DeleteResponse)
    assert (header.matrix.rows, np.frombuffer(chunk.chunk).tolist()) == (2, [1, 2, 2, 4])
    assert not client.status().stored


@pytest.mark.parametrize("stuck", [1, 3, 8], ids=["within the parity", "past it", "all"])
def test_a_share_that_does_not_arrive_holds_up_no_product(cluster, client, rng, stuck):
    a, y = rng.standard_normal((600, 480)), rng.standard_normal(600)
    with client.store(a) as stored:
        cluster.misbehave(cluster.workers[:stuck], hold_share=True)
        assert_product(client.matmul(stored.T, y, deadline=10), a.T, y)
        cluster.misbehave(cluster.workers)
        wait_until(lambda: len(client.status().stored[0].transposed_holders) == len(cluster.workers))


def test_a_name_that_has_been_replaced_is_not_reported_as_a_failure(cluster, client):
    cluster.misbehave(cluster.workers, hold_share=True)
    stored = client.store(np.eye(9), name="late", deadline=3)
    cluster.misbehave(cluster.workers)
    assert (stored @ np.arange(9)).tolist() == list(range(9))
    stored.delete()


def test_a_nonsystematic_matrix_is_not_sent_plain_to_meet_a_larger_one(client, data_path, rng):
    a, b = rng.standard_normal((900, 400)), rng.standard_normal((400, 400))
    with client.store(a) as larger, client.store(b, code=rkrp.Code("nonsystematic")) as secret:
        product, report = client.multiply(larger, secret)
    assert_product(product, a, b)
    assert not any(task.raw for task in report.tasks if not task.refill)
    assert bool(report.shared_bytes_with_client) == (data_path == "--shared-memory")


def test_operands_too_long_for_the_shares_tables_work_as_they_do_unstored(rng):
    long, small = rng.standard_normal((2_500_000, 4), np.float32), rng.standard_normal((4, 3), np.float32)
    with (
        rkrp.LocalCluster(4, master_options=["--memory", "512MiB"]) as cluster,
        rkrp.Client(cluster.address) as client,
    ):
        for pair in [(long, client.store(small)), (client.store(long), small)]:
            np.testing.assert_allclose(client.matmul(*pair), long @ small, atol=1e-4)
