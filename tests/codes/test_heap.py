"""The master's arithmetic works in tiles, and puts what is larger in scratch arrays.

NumPy reports its allocations to tracemalloc, so these peaks do not depend on timing. Scratch arrays are
mapped here, as on a master whose budget is spent, and do not count.
"""

import contextlib
import mmap
import tracemalloc

import numpy as np
import pytest
from scipy.sparse import csr_array

from rkrp_codes import scratch
from rkrp_codes.code import Code
from rkrp_codes.group import Group, Solution
from rkrp_codes.nonfinite import NonFinite
from rkrp_codes.partition import TILE_ENTRIES, spans
from rkrp_codes.result import Result
from rkrp_codes.scaling import Scaled
from tests.codes.test_decoding import Tasks

MOST_BYTES = 16 << 20
ONE = np.ones(1)


@contextlib.contextmanager
def small_heap():
    scratch.use(lambda size: np.frombuffer(mmap.mmap(-1, size), np.uint8))
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()
        scratch.use(None)


def with_infinite_column(values):
    values[:, 0] = np.inf
    return values


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    "factors",
    [
        lambda: (with_infinite_column(np.ones((2000, 8))), np.ones((2000, 8))),
        lambda: (np.full((1, 3_000_000), np.inf), np.ones((1, 3_000_000))),
        lambda: (csr_array(with_infinite_column(np.ones((1500, 1500)))), np.ones((1, 1500))),
        lambda: (np.full((1, 1500), np.inf), csr_array(np.ones((1500, 1500)))),
    ],
    ids=["large product", "long row", "sparse with Inf", "sparse against Inf"],
)
def test_infinities_are_put_back_in_tiles(factors, turned):
    a, b = factors()[:: -1 if turned else 1]
    tainted = [np.isinf(factor.sum(axis=1)) for factor in (a, b)]
    with small_heap():
        non_finite = NonFinite(a, b, *tainted)
        for rows in spans(a.shape[0], TILE_ENTRIES // b.shape[0]):
            non_finite.restore(strip := np.zeros((rows.stop - rows.start, b.shape[0])), rows)
            assert (strip == np.inf).all()


@pytest.mark.parametrize(
    ("layers", "rows", "inner", "columns"),
    [(300, 1, 300, 64), (2, 1, 300, 10_000), (2, 10_000, 300, 1), (2, 2, 400_000, 8), (500, 100, 2, 100)],
)
def test_a_stack_is_checked_in_tiles(rng, layers, rows, inner, columns):
    a, b = (rng.random((layers, height, inner), np.float32) for height in (rows, columns))
    values = np.concatenate((a.astype(float) @ b.mT).astype(np.float32))
    left, right = (Scaled(np.concatenate(side), np.float32) for side in (a, b))
    result = Result(values, *(side.as_is(slice(0, side.rows))[1] for side in (left, right)), layers)
    with small_heap():
        group = Group(left, right, 1, 1, tolerance=1e-7, layers=layers)  # so low that it audits
        assert group.check(ONE, ONE, result)
        values[-1, -1] *= 2
        assert not group.check(ONE, ONE, result)


def test_a_thin_result_is_checked_in_tiles(rng):
    a, b = Scaled(rng.random((500_000, 2)), np.float64), Scaled(rng.random((1, 2)), np.float64)
    (left, down), (right, across) = (side.as_is(slice(0, side.rows)) for side in (a, b))
    result = Result(left @ right.T, down, across)
    with small_heap():
        assert Group(a, b, 1, 1).check(ONE, ONE, result)


def test_a_strip_of_a_code_with_many_block_rows_is_decoded_in_tiles(rng):
    code = Code(scheme="nonsystematic", m=24, n=1, parity=1)
    tasks = Tasks(rng.random((24 * 64, 2)), rng.random((2, 2048)), code)
    solution = Solution(tasks.group, tasks.results)
    with small_heap():
        solution.rows(slice(0, 64))
