import numpy as np
import pytest

from rkrp_worker.accumulator import multiply
from tests.rig.promise import worst_error


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
@pytest.mark.parametrize("orders", ["CC", "CF", "FC", "FF"])
def test_blas_in_place_agrees_with_numpy_in_every_layout(rng, dtype, orders):
    def factor(rows, order):
        values = rng.standard_normal((rows, 300)) + 1j * rng.standard_normal((rows, 300))
        return np.asarray(values if dtype.startswith("c") else values.real, dtype, order=order)

    u, v = factor(700, orders[0]), factor(401, orders[1])
    product = multiply(u, v)
    assert product.dtype == dtype
    assert worst_error(product, u, v.T) < 10 * np.finfo(dtype).eps


def test_a_long_constant_sum_stays_accurate():
    u = np.full((2, 4_000_000), 0.1, np.float32)
    assert worst_error(multiply(u, u), u, u.T) < 1e-5
