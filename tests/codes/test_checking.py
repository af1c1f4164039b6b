import numpy as np
import pytest

from rkrp_codes import schemes, sketch
from rkrp_codes.code import Code
from rkrp_codes.encoding import encode
from rkrp_codes.group import Group
from rkrp_codes.rounding import default_tolerance
from rkrp_codes.scaling import Scaled
from rkrp_codes.sketch import Sketch
from rkrp_worker.accumulator import multiply

P, Q = schemes.coefficients(Code(m=2, n=3, parity=2))


def honest(a, b, task, from_left=False, seed=0):
    """The group, and a task's result."""
    left, right = Scaled(a, a.dtype), Scaled(b.T, a.dtype)
    inner = slice(0, a.shape[1])
    rng = np.random.default_rng(seed)
    group = Group(left, right, 2, 3, Sketch(left, 2, rng=rng) if from_left else None, rng)
    return group, multiply(encode(left, P[task], inner), encode(right, Q[task], inner))


@pytest.mark.parametrize(("dtype", "tolerance", "task"), [(np.float64, 1e-12, 7), (np.float32, 1e-4, 6)])
@pytest.mark.parametrize("from_left", [False, True])
def test_at_4096_one_entry_wrong_by_5_or_100_tolerances_is_caught(rng, dtype, tolerance, task, from_left):
    a = rng.standard_normal((4096, 4096), dtype)
    group, result = honest(a, a, task, from_left)
    assert group.check(P[task], Q[task], result)
    for times in (5, 100):
        damaged = result.copy()
        damaged[1234, 567] += times * tolerance * group.a.least_norm * group.b.least_norm
        assert group.check(P[task], Q[task], damaged) is None


@pytest.mark.parametrize("from_left", [False, True])
@pytest.mark.parametrize(
    "damage",
    [
        lambda y: y * 0,
        lambda y: y.T.copy(),
        lambda y: y[::-1],
        lambda y: y[:, ::-1],
        lambda y: y.astype(np.float32).astype(np.float64),
        lambda y: y + np.eye(len(y)) * 1e-9 - np.eye(len(y))[::-1] * 1e-9,
        lambda y: np.where(np.eye(len(y)), np.nan, y),
        lambda y: np.where(np.eye(len(y)), np.inf, y),
    ],
)
def test_each_kind_of_damage_is_caught(rng, damage, from_left):
    group, result = honest(rng.standard_normal((40, 300)), rng.standard_normal((300, 60)), 6, from_left)
    assert group.check(P[6], Q[6], result)
    assert group.check(P[6], Q[6], damage(result)) is None


@pytest.mark.parametrize(("dtype", "peak"), [(np.float32, 4096), (np.float64, 95e6), (np.complex64, 4096)])
@pytest.mark.parametrize("from_left", [False, True])
def test_the_worst_honest_rounding_is_not_blamed(dtype, peak, from_left):
    x = np.ones((120, 256), dtype)
    x[:, 0] = peak
    for seed, task in enumerate([0, 6, 7] * 10):
        group, result = honest(x, x.T, task, from_left, seed)
        assert group.check(P[task], Q[task], result)


DATA = {
    "gaussian": lambda rng, shape: rng.standard_normal(shape),
    "positive": lambda rng, shape: rng.random(shape),
    "constant": lambda _rng, shape: np.full(shape, 0.1),
}


@pytest.mark.parametrize("from_left", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
@pytest.mark.parametrize("kind", DATA)
@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (60_000, 256, 1), (1, 256, 60_000), (9000, 200, 40), (40, 200, 9000), (9, 20_000, 9)]
)
def test_one_wrong_entry_is_caught_or_counted_in_any_shape(rng, shape, kind, dtype, from_left):
    rows, inner, columns = shape
    a, b = (DATA[kind](rng, size).astype(dtype) for size in [(rows, inner), (inner, columns)])
    for task in (0, 7):
        group, result = honest(a, b, task, from_left)
        assert group.check(P[task], Q[task], result)
        tolerance = default_tolerance(dtype)
        for times in (1, 2.5, 50):
            damaged = result.copy()
            damaged.flat[rng.integers(result.size)] += (
                times * tolerance * 2
            )  # scaled norms multiply to under 2
            checked = group.check(P[task], Q[task], damaged)
            assert checked is None or checked.noise >= times * tolerance
            assert checked is None or times < (2 if task == 0 else 50)


def off_by(times, group, result, rng):
    """Task 0's result with one entry off by so many default tolerances of its own norms, and that error."""
    row, column = (rng.integers(size) for size in result.shape)
    error, damaged = times * default_tolerance(result.dtype), result.copy()
    damaged[row, column] += rng.choice([-error, error]) * group.a.norms[row] * group.b.norms[column]
    return damaged, error


@pytest.mark.parametrize("from_left", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", DATA)
@pytest.mark.parametrize("shape", [(4, 1_000_000, 6), (3000, 256, 12), (12, 256, 3000)])
def test_the_lines_hold_with_uneven_norms_long_sums_and_long_cells(
    rng, monkeypatch, shape, kind, dtype, from_left
):
    monkeypatch.setattr(sketch, "_MOST_CELLS", 1)  # as in a very large product
    rows, inner, columns = shape
    a = (DATA[kind](rng, (rows, inner)) * 2 ** rng.random((rows, 1))).astype(dtype)
    b = (DATA[kind](rng, (inner, columns)) * 2 ** rng.random(columns)).astype(dtype)
    group, result = honest(a, b, 0, from_left)
    for _ in range(3):
        assert group.check(P[0], Q[0], off_by(5, group, result, rng)[0]) is None
        damaged, error = off_by(1, group, result, rng)
        checked = group.check(P[0], Q[0], damaged)
        assert checked is None or group.audited(checked).noise >= error


@pytest.mark.parametrize("from_left", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("times", [0.5, 0.1, 0.01])
def test_damage_under_the_tolerance_is_counted_on_gaussian_data(rng, times, dtype, from_left):
    a = rng.standard_normal((1200, 256), dtype)
    group, result = honest(a, a.T, 0, from_left)
    for _ in range(10):
        damaged, error = off_by(times, group, result, rng)
        checked = group.check(P[0], Q[0], damaged)
        assert checked is None or min(checked.noise, group.audited(checked).noise) >= error


@pytest.mark.parametrize("from_left", [False, True])
def test_the_result_of_another_task_is_caught(rng, from_left):
    group, result = honest(rng.standard_normal((40, 30)), rng.standard_normal((30, 60)), 0, from_left)
    assert group.check(P[1], Q[1], result) is None


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("from_left", [False, True])
@pytest.mark.parametrize("shape", [(1, 1), (3, 257), (600, 700), (2000, 3), (6, 1_000_000)])
@pytest.mark.parametrize("value", [0.1, 1 / 3, None])
def test_no_honest_worker_is_accused_on_constant_or_positive_data(rng, dtype, from_left, shape, value):
    x = (rng.random(shape) if value is None else np.full(shape, value)).astype(dtype)
    for task in (0, 7):
        group, result = honest(x, x.T, task, from_left)
        assert group.check(P[task], Q[task], result)
