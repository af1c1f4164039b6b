"""Sparse operands through the real service, stored and not."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

import rkrp
from rkrp_proto import sparse as wire_form
from rkrp_proto.v1 import master_pb2
from rkrp_proto.v1.matrix_pb2 import Matrix
from tests.rig import wire
from tests.rig.clusters import without_first_tasks
from tests.rig.promise import assert_product, worst_error

CODE = rkrp.Code(m=3, n=2, parity=2, refill=False)


def scattered(rng, shape, nonzeros, dtype=float):
    """In coordinates, with repeats and in no order."""
    values = 10 * rng.standard_normal(nonzeros)
    kind = np.dtype(dtype).kind
    values = values + 1j * values[::-1] if kind == "c" else abs(values) if kind == "u" else values
    return sp.coo_array((values.astype(dtype), [rng.integers(0, side, nonzeros) for side in shape]), shape)


def size_of(matrix):
    return wire_form.size_bytes(matrix.shape[0], matrix.nnz, matrix.dtype)


@pytest.fixture
def decoded(cluster, client, left):
    """`multiply`, with the first block lost and decoded."""

    def multiply(a, b):
        with left(client, a, CODE) as times:
            product, report = times(b, progress=without_first_tasks(cluster, [0]), deadline=60)
        assert report.recovered_blocks and not report.wrong_workers + report.failed_workers
        assert type(product) is np.ndarray
        return product, report

    return multiply


@pytest.mark.parametrize("dtypes", ["dd", "ff", "DD", "Ff", "fd", "dF", "hd"])
def test_the_promise_holds_with_either_side_or_both_sparse(decoded, rng, dtypes):
    a, b = scattered(rng, (203, 700), 3000, dtypes[0]), scattered(rng, (700, 91), 3000, dtypes[1])
    dense_a, dense_b = a.toarray(), b.toarray()
    for pair in [(a, dense_b), (dense_a, b), (a.tocsc(), b.tocsr())]:
        product, report = decoded(*pair)
        assert product.dtype == np.result_type(a.dtype, b.dtype)
        assert worst_error(product, dense_a, dense_b) <= report.error_estimate <= report.tolerance


@pytest.mark.parametrize(("dtype", "bits"), [("int8", 5), ("uint16", 15), ("int64", 28), ("bool", 1)])
def test_integers_are_exact(client, left, rng, dtype, bits):
    a, b = (sp.csr_array(scattered(rng, shape, 900)) for shape in [(60, 70), (70, 50)])
    for x in (a, b):
        x.data = rng.integers(1, 2**bits, x.nnz).astype(dtype)
    wide = bool if dtype == "bool" else np.int64
    expected = a.toarray().astype(wide) @ b.toarray().astype(wide)
    for pair in [(a, b), (a, b.toarray()), (a.toarray(), b)]:
        with left(client, pair[0]) as times:
            np.testing.assert_array_equal(times(pair[1]).product, expected, strict=True)


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia", "lil", "dok"])
def test_every_format(client, rng, form, kind):
    dense, b = scattered(rng, (24, 30), 80).toarray(), rng.standard_normal((30, 24))
    a = getattr(sp, f"{form}_{kind}")(dense)
    assert_product(client.matmul(a, b), dense, b)
    assert_product(client.matmul(b, a), b, dense)
    assert_product(client.matmul(a.T, a), dense.T, dense)
    assert_product(client.matmul(a, b[:, 0]), dense, b[:, 0])
    assert_product(client.matmul(b[0], a), b[0], dense)


@pytest.mark.parametrize("dtype", ["float64", "float32", "int8", "uint8", "bool"])
def test_repeats_and_unsorted_indices_mean_what_they_mean_to_scipy(client, left, dtype):
    """Two entries that cancel must not count towards their row's norm, and narrow integers wrap."""
    values = [1e15, 1, -1e15, 1] if "float" in dtype else [100, 1, 100, 100]
    a = sp.csr_array((np.array(values).astype(dtype), [2, 0, 2, 2], [0, 4, 4]), (2, 3))
    before, b = a.copy(), np.array([[0.1], [0.2], [0.3]])
    with left(client, a) as times:
        assert_product(times(b).product, before.toarray(), b)
    assert (a.indices.tolist(), a.data.tolist()) == (before.indices.tolist(), before.data.tolist())


@pytest.mark.parametrize("form", ["coo", "csr"])
def test_repeats_round_as_they_do_in_toarray(client, rng, form):
    a = scattered(rng, (3, 5), 3000, np.float32)
    a = a if form == "coo" else sp.csr_array((a.data, a.col, [0, 1000, 2000, 3000]), a.shape)
    np.testing.assert_array_equal(client.matmul(a, np.eye(5), code=rkrp.Code("replicated")), a.toarray())


def test_vectors_and_matrices_with_no_entries(client, left, rng):
    b = rng.standard_normal((5, 4))
    with left(client, sp.csr_array((3, 5))) as times:
        for other in (b, sp.csc_array((5, 4))):
            np.testing.assert_array_equal(times(other).product, np.zeros((3, 4)), strict=True)
    assert client.matmul(sp.csr_array((0, 5)), b).shape == (0, 4)
    assert_product(client.matmul(sp.coo_array(b[:, 0]), b), b[:, 0], b)


def test_traffic_goes_by_the_nonzeros(client, left, rng):
    a, b = scattered(rng, (200_000, 200_000), 300_000).tocsr(), rng.standard_normal(200_000)
    with left(client, a) as times:
        product, report = times(b)
        assert sum(x.size_bytes + x.share_bytes for x in client.status().stored) < 6 * size_of(a)
    np.testing.assert_allclose(product, a @ b, rtol=0, atol=1e-9)
    assert report.bytes_from_client == b.nbytes + (0 if left.stored else size_of(a))
    assert report.bytes_to_workers < len(report.tasks) * (2 * size_of(a) + b.nbytes)


def test_a_few_heavy_rows_are_spread_over_the_blocks(decoded, rng):
    a = sp.vstack([scattered(rng, (40, 5000), 150_000), scattered(rng, (2000, 5000), 4000)]).tocsr()
    b = rng.standard_normal((5000, 6))
    assert_product(decoded(a, b)[0], a.toarray(), b)
    assert_product(decoded(b.T, a.T)[0], b.T, a.toarray().T)


def test_a_long_row_is_not_added_in_one_chain(client, left):
    row = np.full(300_000, 0.1, np.float32)
    a = sp.csr_array(np.stack([row, row * (np.arange(len(row)) < 5)]))
    with left(client, a) as times:
        product, report = times(row)
    assert worst_error(a @ row, a.toarray(), row) > report.tolerance
    assert worst_error(product, a.toarray(), row) <= report.error_estimate <= report.tolerance


@pytest.mark.parametrize("seed", range(3))
def test_implicit_zeros_meet_nan_and_inf_as_written_ones_do(decoded, seed):
    rng = np.random.default_rng(seed)
    a, b = scattered(rng, (30, 12), 100).tocsr(), scattered(rng, (12, 20), 100).tocsr()
    for x in (a, b):
        x.data[rng.choice(x.nnz, 3)] = np.nan, np.inf, -np.inf
    with np.errstate(invalid="ignore"):
        expected = a.toarray() @ b.toarray()
    for pair in [(a, b), (a, b.toarray()), (a.toarray(), b)]:
        np.testing.assert_allclose(decoded(*pair)[0], expected, rtol=0, atol=1e-8)


def test_rows_of_any_scale(decoded, rng):
    scales = np.resize([1e300, 1, 1e-310], 30)[:, None]
    a, b = scattered(rng, (30, 40), 300).toarray() * scales, rng.standard_normal((40, 8)) * 1e3
    assert_product(decoded(sp.csr_array(a), b)[0], a, b)


@pytest.mark.parametrize(
    ("sparse_sides", "dtype", "error"),
    [("left", "int32", 1e-3), ("right", "float32", 1e-2), ("both", "float64", 1e-9)],
)
def test_a_wrong_worker_is_caught(cluster, client, left, rng, sparse_sides, dtype, error):
    def release_the_others(progress):
        if any(task.fate == "rejected" for task in progress.tasks):
            cluster.misbehave(cluster.workers)

    a, b = scattered(rng, (400, 300), 20_000, dtype), scattered(rng, (300, 40), 5000, dtype)
    pair = a.toarray() if sparse_sides == "right" else a, b.toarray() if sparse_sides == "left" else b
    with left(client, pair[0], rkrp.Code(m=8, n=1, parity=0)) as times:
        cluster.misbehave(cluster.workers, hold=True)
        cluster.misbehave(cluster.workers[:1], add=error)
        product, report = times(pair[1], progress=release_the_others, deadline=60)
    assert_product(product, a.toarray(), b.toarray(), report.tolerance)
    assert report.wrong_workers == [cluster.workers[0].name]


@pytest.mark.parametrize("scheme", ["systematic", "nonsystematic", "orthopoly", "polynomial", "replicated"])
def test_every_scheme(client, left, rng, scheme):
    a, b = scattered(rng, (90, 80), 700), scattered(rng, (80, 30), 300)
    with left(client, a, rkrp.Code(scheme, 2, 2, 1)) as times:
        assert_product(times(b).product, a.toarray(), b.toarray())


def test_a_stored_one_serves_on_either_side_and_comes_back_sparse(client, rng):
    a = sp.vstack([scattered(rng, (20, 4000), 90_000, "D"), scattered(rng, (500, 4000), 900, "D")]).tocsr()
    dense, y = a.toarray(), rng.standard_normal((520, 3))
    with client.store(a) as stored:
        assert_product(stored.H @ y, dense.conj().T, y)
        assert_product(y.T @ stored, y.T, dense)
        assert_product(stored @ stored.T, dense, dense.T)
        assert (stored.fetch() != a).nnz == (stored.H.fetch() != a.conj().T).nnz == 0
        assert client.status().stored[0].nonzeros == a.nnz


def test_eigsh_goes_on_while_a_worker_is_frozen(cluster, client, rng):
    x = scattered(rng, (20_000, 20_000), 60_000).tocsr()
    a, start = x + x.T + sp.diags_array(2000 / np.arange(1, 20_001)), np.ones(20_000)
    with client.store(a) as stored:
        cluster.named(client.status().stored[0].holders[0]).freeze()
        found = eigsh(stored.as_linear_operator(), k=2, v0=start)[0]
    np.testing.assert_allclose(found, eigsh(a, k=2, v0=start)[0], rtol=1e-10)


@pytest.mark.parametrize("name", ["ash219", "lund_a", "west0479", "young1c"])
def test_public_matrices(decoded, data_dir, name):
    x = rkrp.load(data_dir / "matrices" / f"{name}.mtx", sparse=True)
    assert_product(decoded(x.T, x)[0], x.T.toarray(), x.toarray())


@pytest.mark.parametrize(
    ("form", "part", "value", "cause"),
    [
        ("csr", "indices", 9, "outside 0 to 3"),
        ("csr", "indices", -1, "outside 0 to 3"),
        ("csc", "indptr", 99, "offsets decrease"),
        ("bsr", "indices", 2**30, "outside 0 to"),
        ("coo", "row", 4, "outside 0 to 3"),
    ],
)
def test_the_client_refuses_bad_indices(client, form, part, value, cause):
    a = sp.eye_array(4).asformat(form)
    getattr(a, part)[1] = value
    for use in [
        lambda: client.matmul(a, np.eye(4)),
        lambda: client.store(a),
        lambda: client.plan([1] * 4, a),
    ]:
        with pytest.raises(rkrp.InvalidArgumentError, match=cause):
            use()


@pytest.mark.parametrize(
    ("starts", "columns", "outcome"),
    [
        ([0, 3, 3], [1, 0, 1], [5, 0]),
        ([0, 3, 3], [1, 2, 1], "outside 0 to 1"),
        ([0, 3, 3], [1, 2**32 - 1, 1], "outside 0 to 1"),
        ([0, 4, 3], [1, 0, 1], "offsets decrease"),
        ([-1, 3, 3], [1, 0, 1], "offsets do not run"),
        ([0, 1, 2], [1, 0, 1], "offsets do not run"),
    ],
)
def test_so_does_the_master_and_it_adds_up_repeats(cluster, starts, columns, outcome):
    data = b"".join(x.tobytes() for x in (np.int64(starts), np.ones(3), np.uint32(columns)))
    job = master_pb2.Job(
        a=Matrix(rows=2, cols=2, nonzeros=3, data=data), b=Matrix(rows=2, cols=1, values=[1, 2])
    )
    with wire.Peer(cluster.address, cluster.token) as peer:
        call = peer.call("Multiply", master_pb2.MultiplyRequest(job=job)).finish()
        status = call.status()
    if isinstance(outcome, str):
        assert status == "INVALID_ARGUMENT" and outcome in call.details
    else:
        (product,) = (
            r.product for r in map(master_pb2.MultiplyResponse.FromString, call.responses) if r.product.rows
        )
        assert (list(product.values) or np.frombuffer(product.data).tolist()) == outcome
