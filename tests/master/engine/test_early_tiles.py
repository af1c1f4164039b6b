"""A tile may go to the client during the race only if nothing remains to be done to it."""

import math

import numpy as np
import pytest
from scipy import sparse

import rkrp
from rkrp_proto.framing import INLINE_BYTES


@pytest.mark.parametrize("entry", [np.int64(3), np.uint8(200), np.True_, np.int64(2**30 + 1)], ids=repr)
def test_sparse_integers_are_rounded_and_joined_whatever_the_tolerance(client, entry):
    square = np.True_ if entry.dtype == bool else np.int64(entry) ** 2
    side = math.isqrt(INLINE_BYTES // square.itemsize) + 1  # a smaller product goes in one message
    a = sparse.csr_array((np.full(side, entry), np.arange(side), np.arange(side + 1)))
    for b, code in [(a.copy(), rkrp.Code(m=2, n=1, parity=0)), (a.T, None)]:
        product = client.matmul(a, b, code=code, tolerance=np.inf)
        np.testing.assert_array_equal(product, np.diag(np.full(side, square)), strict=True)
