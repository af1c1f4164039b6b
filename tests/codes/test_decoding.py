"""The mathematics with no service around it: chosen survivors, decoded and held against the promise."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rkrp_codes import schemes
from rkrp_codes.assembly import Product
from rkrp_codes.code import Code
from rkrp_codes.decoding import Decoder
from rkrp_codes.encoding import Coded, encode
from rkrp_codes.group import Group, Solution
from rkrp_codes.operands import Factor, Operands
from rkrp_codes.sketch import Sketch
from rkrp_worker.accumulator import multiply
from tests.rig.promise import swallowing_rows, worst_error

RKRP = ["systematic", "nonsystematic"]
both_ways = pytest.mark.parametrize("stored", [False, True], ids=["unstored", "stored"])


class Tasks:
    """Every task of a code, computed and checked once: from the left if A is `stored`."""

    def __init__(self, a, b, code, stored=False, tolerance=None):
        self.operands = Operands(Factor(a), Factor(b.T), tolerance)
        inner = slice(0, a.shape[1])
        left, right = self.operands.scaled_a(inner), self.operands.scaled_b(inner)
        rng = np.random.default_rng(1)
        sketch = Sketch(left, code.m, rng=rng) if stored else None
        self.group = Group(left, right, code.m, code.n, sketch, rng, tolerance)
        self.results = [
            self.group.check(p, q, multiply(encode(left, p, inner), encode(right, q, inner)))
            for p, q in zip(*schemes.coefficients(code), strict=True)
        ]
        assert None not in self.results, "an honest result was rejected"

    def decode(self, survivors):
        solution = Solution(self.group, [self.results[index] for index in survivors])
        product = Product(self.operands, [solution])
        return np.vstack([product.rows(rows) for rows in product.strips()]), solution


@pytest.mark.parametrize("scheme", RKRP)
@pytest.mark.parametrize("coefficients", ["tuned", "gaussian"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@both_ways
def test_all_210_survivor_sets_decode_to_condition_number_times_epsilon(
    rng, scheme, coefficients, dtype, stored
):
    a, b = rng.standard_normal((11, 40)).astype(dtype), rng.standard_normal((40, 13)).astype(dtype)
    tasks = Tasks(a, b, Code(scheme, 2, 3, 4, coefficients=coefficients), stored)
    sets = list(itertools.combinations(range(10), 6))
    assert len(sets) == 210
    for survivors in sets:
        product, solution = tasks.decode(survivors)
        error = worst_error(product, a, b)
        assert error <= 3 * solution.decoder.condition_number * np.finfo(dtype).eps
        assert error <= solution.estimate


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_any_shape_decodes_from_any_survivors_within_the_estimate(data):
    rows, inner, columns, m, n = (data.draw(st.integers(1, most)) for most in (12, 600, 12, 5, 4))
    code = Code(data.draw(st.sampled_from(RKRP)), m, n, data.draw(st.integers(0, 3)))
    order = data.draw(st.permutations(range(m * n + code.parity)))
    survivors = order[: data.draw(st.integers(m * n, len(order)))]
    dtype = data.draw(st.sampled_from(["float32", "float64", "complex128"]))
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))

    def factor(count):
        values = rng.standard_normal((count, inner)) + data.draw(st.sampled_from([0, 3, 1e6]))
        values = values * 10.0 ** rng.integers(-8, 8, (count, 1)) * (1 + 2j if dtype[0] == "c" else 1)
        return np.asarray(values, dtype, order=data.draw(st.sampled_from("CF")))

    a, b = factor(rows), factor(columns).T
    product, solution = Tasks(a, b, code, data.draw(st.booleans())).decode(survivors)
    assert product.dtype == dtype
    assert worst_error(product, a, b) <= solution.estimate


def samples(rng, shape):
    return {
        "gaussian": rng.standard_normal(shape),
        "positive": rng.random(shape),
        "constant": np.full(shape, 0.1),
        "offset": 1000 + rng.standard_normal(shape),
        "sparse": rng.standard_normal(shape) * (rng.random(shape) < 0.02),
    }


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(60, 50), (150, 1000), (8, 100_000)])
@both_ways
def test_the_estimate_is_above_the_error_and_not_absurdly_so(rng, dtype, shape, stored):
    for kind, x in samples(rng, shape).items():
        x = x.astype(dtype)
        product, solution = Tasks(x, x.T, Code(m=2, n=3, parity=2), stored).decode([1, 2, 3, 5, 6, 7])
        error = worst_error(product, x, x.T)
        # With some BLAS kernels the roundings of constant data cancel, and no estimate can count on that.
        least = np.finfo(dtype).eps * (20 if kind == "constant" else 1)
        assert error <= solution.estimate <= 100 * max(error, least), kind


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scheme", RKRP)
@pytest.mark.parametrize(("m", "n", "parity"), [(2, 2, 1), (2, 2, 2), (2, 3, 1), (2, 3, 2), (6, 1, 2)])
@both_ways
def test_small_tuned_codes_meet_the_default_tolerance_after_any_losses(
    rng, dtype, scheme, m, n, parity, stored
):
    for kind, x in samples(rng, (12, 2000)).items():
        tasks = Tasks(x.astype(dtype), x.T.astype(dtype), Code(scheme, m, n, parity), stored)
        for survivors in itertools.combinations(tasks.results, m * n):
            assert Solution(tasks.group, survivors).estimate <= tasks.operands.tolerance, kind


@pytest.mark.parametrize(("dtype", "peak"), [(np.float32, 4096), (np.float64, 95e6)])
@pytest.mark.parametrize("every", [1, 40, 240])
@both_ways
def test_a_term_that_swallows_the_rest_is_neither_blamed_nor_underestimated(rng, dtype, peak, every, stored):
    a = rng.standard_normal((240, 256)).astype(dtype)
    a[::every], a[::every, 0] = 1, peak
    for seed in range(3):
        tasks = Tasks(a, a.T, Code(m=2, n=3, parity=2, seed=seed), stored)
        exact = a[::40].astype(np.longdouble)
        for survivors in itertools.combinations(range(8), 6):
            product, solution = tasks.decode(survivors)
            assert worst_error(product[::40, ::40], exact, exact.T) <= solution.estimate


@both_ways
@pytest.mark.parametrize("tolerance", [1e-5, None])
def test_a_few_swallowing_rows_of_a_tall_matrix_are_not_underestimated(rng, tolerance, stored):
    a, b = swallowing_rows(rng)
    tasks = Tasks(a, b, Code(m=6, n=1, parity=2), stored, tolerance)
    for survivors in itertools.combinations(range(8), 6):
        product, solution = tasks.decode(survivors)
        assert worst_error(product[::100], a[::100], b) <= solution.estimate


@both_ways
@pytest.mark.parametrize("turned", [False, True])
def test_the_checks_own_rounding_is_not_charged_to_an_exact_result(rng, turned, stored):
    a, b = np.ones((1, 1)), rng.random((1, 1_000_000))
    a, b = (b.T, a) if turned else (a, b)
    product, solution = Tasks(a, b, Code(m=1, n=1, parity=0), stored, 1e-14).decode([0])
    np.testing.assert_array_equal(product, a @ b)
    assert solution.estimate <= 1e-14


@pytest.mark.parametrize(("dtype", "kept", "lost"), [(np.float32, 3e18, 1e25), (np.float64, 3e153, 1e200)])
def test_a_term_survives_down_to_the_types_smallest_number_times_the_norms(dtype, kept, lost):
    def product(size):
        a = np.array([[size, 1 / size]], dtype)
        return Tasks(a, a[:, ::-1].T, Code(m=1, n=1, parity=0)).decode([0])[0].item()

    assert product(kept) == pytest.approx(2, rel=4 * float(np.finfo(dtype).eps))
    assert product(lost) == 0


def test_a_systematic_decoder_solves_only_for_what_is_missing():
    generator = Code(m=2, n=3, parity=2).generator()
    assert Decoder.factor(generator[[0, 1, 3, 4, 5, 7]]).system.shape == (1, 1)
    assert Decoder.factor(generator[[0, 1, 3, 4, 6, 7]]).missing == (2, 5)
    blocks = [np.full((2, 2), float(block)) for block in range(6)]
    decoded = Decoder.factor(generator[:6]).decode(blocks, range(6))
    assert all(out is block for out, block in zip(decoded, blocks, strict=True))


def test_one_more_result_mends_the_worst_survivor_set(rng):
    code = Code(m=3, n=4, parity=4, coefficients="gaussian")
    generator = code.generator()
    worst = max(itertools.combinations(range(16), 12), key=lambda s: np.linalg.cond(generator[list(s)]))
    a, b = rng.standard_normal((12, 50)), rng.standard_normal((50, 12))
    tasks = Tasks(a, b, code)
    _, refused = tasks.decode(worst)
    product, mended = tasks.decode([*worst, refused.weakest_block])
    assert worst_error(product, a, b) <= mended.estimate < 1e-12 < refused.estimate


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("piece_bytes", [16, 100, 1000, 10**6])
def test_pieces_are_the_panel_in_memory_order(rng, order, piece_bytes):
    values = np.asarray(rng.standard_normal((11, 30)), order=order)
    scaled = Factor(values).scaled(np.dtype(float), slice(0, 30))
    padded = np.vstack([np.ldexp(values, -scaled.exponents[:, None]), np.zeros(30)])
    expected = (0.5 * padded[:4] - 2 * padded[8:])[:, 7:20]
    pieces = list(Coded(scaled, np.array([0.5, 0, -2])).pieces(slice(7, 20), piece_bytes))
    assert max(map(len, pieces)) <= piece_bytes
    assert np.concatenate(pieces).tobytes() == expected.tobytes(order)
