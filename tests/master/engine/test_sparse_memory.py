"""Sparse operands that are larger than the master's memory."""

from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pytest
import scipy.sparse as sp

import rkrp
from tests.rig.census import heap_bytes

SIDE, IN_EACH_ROW = 20_000, 500
MOST_GROWTH_BYTES = 100 << 20
"""The matrix has 114 MiB, so one copy of it on the heap is too much. Passes over it take about 30 MiB."""


@pytest.fixture(scope="module")
def cluster():
    with rkrp.LocalCluster(2, master_options=["--memory", "64MiB"]) as cluster:
        with rkrp.Client(cluster.address) as client:  # what the master imports and buffers is not counted
            client.matmul(sp.csr_array(np.ones((1000, 1000))), np.ones(1000))
        yield cluster


@pytest.fixture(scope="module")
def within_the_limit(cluster):
    """Call a function, and hold the master's heap to the limit meanwhile. Mapped files are not heap."""

    def call(function, *arguments, **options):
        peak = 0
        with ThreadPoolExecutor(1) as thread:
            running = thread.submit(function, *arguments, **options)
            while wait([running], 0.01).not_done:
                peak = max(peak, heap_bytes(cluster.master.pid))
        assert peak - at_first < MOST_GROWTH_BYTES
        return running.result()

    at_first = heap_bytes(cluster.master.pid)
    return call


@pytest.fixture
def matrix(rng):
    step = SIDE // IN_EACH_ROW
    columns = np.arange(0, SIDE, step, np.int32) + rng.integers(0, step, (SIDE, 1), np.int32)
    starts = np.arange(SIDE + 1, dtype=np.int32) * IN_EACH_ROW
    return sp.csr_array((rng.random(columns.size), columns.ravel(), starts), (SIDE, SIDE))


def test_transposed_with_a_nan_and_coded_blocks(client, within_the_limit, matrix, rng):
    matrix.data[5], y = np.nan, rng.random(SIDE)
    product = within_the_limit(client.matmul, matrix.T, y, code=rkrp.Code("nonsystematic", 2, 1, 0))
    np.testing.assert_allclose(product, matrix.T @ y, rtol=1e-9)


def test_stored_integers_transposed_and_cut_into_limbs(client, within_the_limit, matrix, rng):
    matrix.data = (matrix.data * 2**22).astype(np.int64)
    y = rng.integers(0, 2**10, SIDE)
    with within_the_limit(client.store, matrix) as stored:
        np.testing.assert_array_equal(within_the_limit(client.matmul, stored.T, y), matrix.T @ y)
