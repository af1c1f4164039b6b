"""Shares hold a stored matrix of integers uncut, which must not make a product dearer or impossible."""

import numpy as np
import pytest

import rkrp


@pytest.fixture(scope="module")
def cluster():
    with rkrp.LocalCluster(2, master_options=["--max-job-bytes", "20MB"]) as cluster:
        yield cluster


@pytest.mark.parametrize("shape", [(2, 4, 50_000), (600, 600, 120)], ids=str)
def test_what_works_unstored_works_stored(client, rng, shape):
    rows, inner, columns = shape
    bits = 35 - (inner - 1).bit_length()  # which leaves limbs of one bit for the other operand
    a, b = rng.integers(1 - 2**bits, 2**bits, (rows, inner)), rng.integers(0, 2**27, (inner, columns))
    expected = client.matmul(a, b)
    with client.store(a) as stored:
        assert client.plan(stored, b).tiled
        np.testing.assert_array_equal(stored @ b, expected, strict=True)
        np.testing.assert_array_equal(b.T @ stored.T, expected.T, strict=True)
    np.testing.assert_array_equal(expected[:2], a[:2] @ b)


def test_a_vector_still_meets_the_shares(client, rng):
    a, x = rng.integers(0, 2**25, (600, 600)), rng.integers(0, 2**27, 600)
    with client.store(a) as stored:
        product, report = client.multiply(stored, x)
    np.testing.assert_array_equal(product, a @ x, strict=True)
    assert not report.plan.tiled
