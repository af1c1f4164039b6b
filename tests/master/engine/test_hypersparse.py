"""Sparse operands with far more columns than entries. Anything done for each column would never finish."""

import numpy as np
import pytest
import scipy.sparse as sp

import rkrp
from rkrp_proto import dtypes, sparse
from rkrp_proto.v1 import master_pb2
from rkrp_proto.v1.matrix_pb2 import Matrix
from tests.rig import wire

H = np.array([[1.5, 0, 0, 0], [2, 0, -3, 0], [0, 0, 0, 7]])
G = np.array([[4.0, 5, 0, 0], [0, 0, 6, 0]])
WIDEST_ON_THE_WIRE = 2**32 - 1


def spread(dense, width, form="csr"):
    """Return the matrix with its columns far apart, among empty ones."""
    entries = sp.coo_array(dense)
    columns = np.linspace(3, width - 1, dense.shape[1]).astype(np.int64)[entries.col]
    return sp.coo_array((entries.data, (entries.row, columns)), (len(dense), width)).asformat(form)


@pytest.mark.parametrize(
    ("width", "form"),
    [(2**28, "csr"), (2**31, "csr"), (2**40, "csr"), (2**40, "coo"), (2**40, "dok"), (2**20, "csc")],
)
def test_only_the_entries_are_sent(client, width, form):
    h, g = spread(H, width, form), spread(G, width, form)
    for other, dense in [(h, H), (g, G)]:
        product, report = client.multiply(h, other.T)
        np.testing.assert_allclose(product, H @ dense.T, atol=1e-9)
        assert report.bytes_from_client < 200


def test_a_matrix_times_its_transpose_is_sent_once(client):
    h = spread(H, 2**40, "coo")
    assert client.multiply(h, h.T).report.bytes_from_client == sparse.size_bytes(3, h.nnz, h.dtype)


def test_sparse_vectors_and_matrices_with_no_entries(client):
    h, v = spread(H, 2**40), sp.coo_array(([2.0, 9.0], ([3, 4],)), (2**40,))
    np.testing.assert_allclose(client.matmul(h, v), 2 * H[:, 0], atol=1e-9)
    np.testing.assert_allclose(client.matmul(v, h.T), 2 * H[:, 0], atol=1e-9)
    assert client.matmul(v, v) == 85
    empty = sp.csr_array((2, 2**40))
    np.testing.assert_array_equal(client.matmul(empty, empty.T), np.zeros((2, 2)), strict=True)


def test_bad_operands_are_still_refused(client):
    h = spread(H, 2**40)
    with pytest.raises(rkrp.InvalidArgumentError, match="do not match"):
        client.matmul(spread(H, 2**31), spread(G, 2**30).T)
    with pytest.raises(rkrp.InvalidArgumentError, match=r"under 2\*\*32"):
        client.store(h)
    h.indices[0] = -1
    with pytest.raises(rkrp.InvalidArgumentError, match=r"b is a sparse matrix .* index outside"):
        client.matmul(spread(G, 2**40), h.T)


def test_integers_are_exact_and_nan_meets_implicit_zeros(client, left):
    tainted = H.copy()
    tainted[0, 0], tainted[2, 3] = np.inf, np.nan
    large = (2 * H).astype(np.int64) * (2**25 + 1)
    for a, b in [(large, large), (H != 0, G != 0), (tainted, G), (G, tainted)]:
        with left(client, spread(a, 2**31)) as times, np.errstate(invalid="ignore"):
            product, expected = times(spread(b, 2**31, "coo").T).product, a @ b.T
        np.testing.assert_array_equal(
            product.round(6) if a.dtype == float else product, expected, strict=True
        )


@pytest.mark.parametrize("form", ["csr", "coo"])
def test_a_stored_one_serves_on_either_side_without_shares(client, form):
    h, g = spread(H, WIDEST_ON_THE_WIRE, form), spread(G, WIDEST_ON_THE_WIRE, form)
    with client.store(h) as stored:
        np.testing.assert_allclose(stored @ stored.T, H @ H.T, atol=1e-9)
        np.testing.assert_allclose(client.matmul(g, stored.T), G @ H.T, atol=1e-9)
        assert (stored.fetch() != h.tocsr()).nnz == 0
    with client.store(spread(H, 2**20, form).T) as stored:
        np.testing.assert_allclose(stored.T @ stored, H @ H.T, atol=1e-9)
        assert not any(each.share_bytes for each in client.status().stored)


@pytest.mark.parametrize("dtype", ["float64", "int64"])
@pytest.mark.parametrize("mirrored", [True, False])
def test_the_master_drops_the_empty_columns_for_another_client(cluster, dtype, mirrored):
    def message(dense, **fields):
        x = spread(dense, WIDEST_ON_THE_WIRE)
        data = b"".join(part.tobytes() for part in sparse.parts(x.indptr, x.data, x.indices))
        shape = {"rows": x.shape[0], "cols": x.shape[1], "nonzeros": x.nnz}
        return Matrix(**shape, dtype=dtypes.to_proto(x.dtype), data=data, **fields)

    h, g = H.astype(dtype), (H if mirrored else G).astype(dtype)
    b = Matrix(same_as_a=True, transposed=True) if mirrored else message(g, transposed=True)
    with wire.Peer(cluster.address, cluster.token) as peer:
        call = peer.call("Multiply", master_pb2.MultiplyRequest(job=master_pb2.Job(a=message(h), b=b)))
        assert call.finish().status() == "OK", call.details
    data = b"".join(master_pb2.MultiplyResponse.FromString(each).product.data for each in call.responses)
    np.testing.assert_allclose(np.frombuffer(data, dtype), (h @ g.T).ravel(), atol=1e-9)
