"""Batches of products, through the real service."""

import numpy as np
import pytest
import scipy.sparse as sp

import rkrp
from tests.rig.clusters import without_first_tasks
from tests.rig.promise import worst_error

SHAPES = [
    ((7, 3, 4), (7, 4, 5)),
    ((7, 3, 4), (4, 5)),
    ((3, 4), (7, 4, 5)),
    ((7, 3, 4), (4,)),
    ((4,), (2, 7, 4, 5)),
    ((2, 1, 3, 4), (7, 4, 5)),
    ((2, 7, 1, 3, 4), (2, 1, 6, 4, 5)),
    ((1, 7, 3, 4), (2, 7, 4, 1)),
    ((1, 3, 4), (1, 4, 5)),
    ((0, 3, 4), (0, 4, 5)),
    ((0, 3, 4), (4, 5)),
    ((2, 3, 0), (2, 0, 5)),
    ((2, 0, 4), (2, 4, 5)),
]


def worst_of_batch(product, a, b):
    return max(worst_error(*layer) for layer in zip(product, a, b, strict=True))


@pytest.mark.parametrize("shapes", SHAPES, ids=str)
@pytest.mark.parametrize("dtype", ["float64", "complex64", "int16", "bool"])
def test_shapes_broadcast_as_in_numpy_and_each_entry_crosses_once(client, rng, shapes, dtype):
    a, b = (rng.integers(-2, 3, shape).astype(dtype) for shape in shapes)
    expected = (a @ b).astype(np.int64 if dtype == "int16" else dtype)
    product, report = client.multiply(a, b)
    np.testing.assert_array_equal(product, expected, strict=True)
    assert report.bytes_from_client <= a.nbytes + b.nbytes
    for out in (np.empty_like(expected), np.empty_like(expected, order="F")):
        assert client.matmul(a, b, out=out) is out
        np.testing.assert_array_equal(out, expected)


@pytest.mark.parametrize("dtype", "dfD")
@pytest.mark.parametrize("shape", [(3000, 9, 20, 7), (3, 150, 700, 110), (5, 2, 9000, 3)])
def test_the_promise_holds_for_each_product_whatever_its_scale(client, rng, dtype, shape):
    count, rows, inner, columns = shape
    a, b = (
        (rng.standard_normal((count, side, inner)) * 2.0 ** rng.integers(-40, 40, (count, side, 1))).astype(
            dtype
        )
        for side in (rows, columns)
    )
    a = a * (1 + 2j) if dtype == "D" else a
    for left, right in [(a, b.mT), (a.mT.copy().mT, b.mT.copy()), (a, a.mT)]:
        product, report = client.multiply(left, right)
        assert worst_of_batch(product, left, right) <= report.error_estimate <= report.tolerance
        assert report.plan.products == count


def test_a_lost_task_is_made_good(cluster, client, rng):
    a, b = rng.standard_normal((2, 600, 16, 16))
    product, report = client.multiply(a, b, progress=without_first_tasks(cluster, [0]), deadline=60)
    assert worst_of_batch(product, a, b) <= report.tolerance
    assert report.tasks[0].fate != "won"


@pytest.mark.parametrize("scheme", ["systematic", "nonsystematic", "orthopoly", "polynomial", "replicated"])
def test_a_code_applies_to_each_product(client, rng, scheme):
    a, b = rng.standard_normal((2, 3, 20, 20))
    product, report = client.multiply(a, b, code=rkrp.Code(scheme, 2, 2, 1))
    assert worst_of_batch(product, a, b) <= report.tolerance
    assert {task.group for task in report.tasks} == {0, 1, 2}


@pytest.mark.parametrize(
    ("shape", "dtype", "error"),
    [((2000, 8, 8), "float64", 1e-9), ((2000, 8, 8), "int32", 1e-3), ((2, 300, 300), "float32", 1e-2)],
)
def test_wrong_workers_never_give_a_product(cluster, client, rng, dtype, error, shape):
    a, b = (100 * rng.standard_normal((2, *shape))).astype(dtype)
    cluster.misbehave(cluster.workers[1:], add=error)
    product, report = client.multiply(a, b)
    assert worst_of_batch(product, a, b) <= report.tolerance
    assert {task.worker for task in report.tasks if task.fate == "won"} == {cluster.workers[0].name}


def test_large_integers_are_exact_or_refused(client, rng):
    a, b = rng.integers(-(2**29), 2**29, (2, 40, 6, 6))
    np.testing.assert_array_equal(client.matmul(a, b), a @ b)
    a[17, 2] = b[17, :, 3] = 2**31
    with pytest.raises(rkrp.IntegerOverflowError):
        client.matmul(a, b)


def test_nan_and_inf_stay_in_their_own_product(client, rng):
    a, b = rng.standard_normal((2, 50, 6, 6))
    a[3, 1, 2], b[4, 0, 5], b[49, 2, 2], a[49, 0, 2] = np.nan, np.inf, -np.inf, 0
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(client.matmul(a, b), a @ b, rtol=0, atol=1e-12)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_one_matrix_serves_a_whole_batch_stored_or_not(client, left, rng, form):
    a, b = rng.standard_normal((30, 20)), rng.standard_normal((2, 5, 20, 4))
    with left(client, form(a)) as times:
        np.testing.assert_allclose(times(b).product, a @ b, rtol=0, atol=1e-12)


def test_what_a_batch_cannot_do_is_refused_by_name(client):
    a, many = np.ones((2, 3, 3)), np.ones((9000, 3, 3))
    refusals = {
        "batch dimensions do not match": lambda: client.matmul(a, np.ones((5, 3, 3))),
        "tasks for 9,000 products": lambda: client.matmul(many, many, code=rkrp.Code(m=2, n=2, parity=1)),
        "keep|kept": lambda: client.matmul(a, np.eye(3), keep=True),
        "3-D|shape": lambda: client.store(a),
    }
    for cause, call in refusals.items():
        with pytest.raises(rkrp.InvalidArgumentError, match=cause):
            call()
