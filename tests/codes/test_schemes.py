import itertools

import numpy as np
import pytest
from numpy.polynomial import chebyshev
from scipy.optimize import approx_fprime

from rkrp_codes.code import COEFFICIENTS, SCHEMES, Code
from rkrp_codes.errors import InvalidArgumentError
from rkrp_codes.schemes import TABLE_PATH, coefficients, khatri_rao, refill_coefficients
from scripts import tune_codes

RKRP = ("systematic", "nonsystematic")
# In the table, its mirror, beyond it, a single block, and no parity.
COUNTS = [(2, 3, 2), (3, 2, 2), (1, 5, 1), (7, 7, 3), (2, 2, 9), (1, 1, 2), (2, 2, 0)]


def survivor_conditions(code):
    """The condition number of every set of K rows, scaled to unit length."""
    g = code.generator()
    g /= np.linalg.norm(g, axis=1, keepdims=True)
    return np.linalg.cond(g[list(itertools.combinations(range(len(g)), g.shape[1]))])


def recorded_conditions():
    fields = (line.split(" | ") for line in TABLE_PATH.read_text().splitlines() if line[0] != "#")
    return {name: float(worst) for name, worst, _, _ in fields}


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("kind", COEFFICIENTS)
@pytest.mark.parametrize(("m", "n", "parity"), COUNTS)
def test_coefficients_depend_only_on_the_code(scheme, kind, m, n, parity):
    code = Code(scheme, m, n, parity, seed=2**64 - 1, coefficients=kind)
    p, q = coefficients(code)
    assert (p.shape, q.shape) == ((m * n + parity, m), (m * n + parity, n))
    assert p.dtype == q.dtype == np.float64
    expected = np.array([np.kron(p_i, q_i) for p_i, q_i in zip(p, q, strict=True)])
    p[:], q[:] = np.nan, np.nan
    np.testing.assert_array_equal(khatri_rao(*coefficients(code)), expected)


@pytest.mark.parametrize("kind", COEFFICIENTS)
@pytest.mark.parametrize(("m", "n", "parity"), COUNTS)
def test_systematic_tasks_start_with_the_raw_blocks(kind, m, n, parity):
    g = Code(m=m, n=n, parity=parity, coefficients=kind).generator()
    np.testing.assert_array_equal(g[: m * n], np.eye(m * n))


@pytest.mark.parametrize("scheme", RKRP)
def test_gaussian_coefficients_are_standard_normal(scheme):
    entries = np.hstack(coefficients(Code(scheme, 5, 5, 4000, coefficients="gaussian")))[25:]
    moments = [np.mean(entries**power) for power in (1, 2, 4)]
    np.testing.assert_allclose(moments, [0, 1, 3], rtol=0.05, atol=0.02)


def test_baselines_evaluate_their_polynomials():
    degrees = [j + 2 * l for j in range(2) for l in range(3)]
    np.testing.assert_allclose(
        Code("polynomial", 2, 3, 2, seed=5).generator(), np.linspace(-1, 1, 8)[:, None] ** degrees
    )
    values = chebyshev.chebvander(chebyshev.chebpts1(8)[::-1], 4)
    p, q = coefficients(Code("orthopoly", 2, 3, 2, seed=5))
    np.testing.assert_allclose(np.hstack([p, q]), values[:, [0, 1, 0, 2, 4]], atol=1e-14)


@pytest.mark.parametrize("scheme", RKRP)
@pytest.mark.parametrize(("m", "n", "parity"), COUNTS)
def test_tuned_rows_have_unit_length(scheme, m, n, parity):
    for rows in coefficients(Code(scheme, m, n, parity)):
        np.testing.assert_allclose(np.linalg.norm(rows, axis=1), 1.0, rtol=1e-15)


@pytest.mark.parametrize("scheme", RKRP)
def test_one_block_is_plain_replication(scheme):
    assert Code(scheme, 1, 1, 3, seed=7).generator().tolist() == [[1.0]] * 4


@pytest.mark.parametrize("seed", [0, 1, 2**64 - 1])
@pytest.mark.parametrize(("m", "n", "parity", "limit"), [(2, 3, 2, 15), (3, 2, 2, 15), (4, 7, 3, 2500)])
def test_worst_survivors_are_well_conditioned(m, n, parity, limit, seed):
    assert survivor_conditions(Code(m=m, n=n, parity=parity, seed=seed)).max() <= limit


@pytest.mark.parametrize("scheme", RKRP)
def test_table_holds_the_planners_usual_codes(scheme):
    shapes = [(1, n) for n in range(2, 13)] + [(m, n) for m in (2, 3) for n in range(m, 5)]
    usual = [f"{m}x{n}+{parity}" for m, n in shapes for parity in range(1, 5)] + ["2x5+2", "4x7+3"]
    assert {f"{scheme} {name}" for name in usual} <= recorded_conditions().keys()


@pytest.mark.parametrize("scheme", RKRP)
def test_seeds_and_mirrors_differ_but_share_their_conditioning(scheme):
    codes = [Code(scheme, m, n, 3, seed) for m, n in [(2, 4), (4, 2)] for seed in range(5)]
    assert len({code.generator().tobytes() for code in codes}) == len(codes)
    for code in codes:
        np.testing.assert_allclose(np.sort(survivor_conditions(code)), np.sort(survivor_conditions(codes[0])))


def test_table_holds_every_covered_code_with_its_true_worst_case():
    recorded = recorded_conditions()
    entries = {
        f"{s} {m}x{n}+{parity}": Code(s, m, n, parity, seed=1) for s, m, n, parity in tune_codes.covered()
    }
    assert recorded.keys() == entries.keys()
    for name, code in entries.items():
        # A K × K decomposition for every set of every code would take a minute. Instead rank the sets by
        # the S × S minors of the null space, whose smallest singular value fixes the set's within cond(G).
        g = code.generator()
        tasks, blocks = g.shape
        lost = np.array(list(itertools.combinations(range(tasks), code.parity)), dtype=int)
        if code.parity:
            minors = np.linalg.svd(g).U[:, blocks:][lost]
            smallest = np.sqrt(np.linalg.eigvalsh(minors @ minors.mT)[:, 0])
            assert np.linalg.cond(g) / smallest.min() <= 3 * recorded[name], name
            lost = lost[np.argsort(smallest)[:40]]
        worst = max(np.linalg.cond(np.delete(g, tasks_lost, axis=0)) for tasks_lost in lost)
        assert 0.8 * recorded[name] <= worst <= recorded[name] + 0.06, name


@pytest.mark.parametrize("scheme", RKRP)
def test_tuner_has_the_right_gradient(scheme):
    problem = tune_codes.Problem(scheme, 2, 3, 2)
    point = np.random.default_rng(0).standard_normal(problem.coded * 5)
    numerical = approx_fprime(point, lambda x: problem.loss(x, 1e-2, 2.0)[0])
    np.testing.assert_allclose(problem.loss(point, 1e-2, 2.0)[1], numerical, rtol=1e-3, atol=1e-3)


def test_tuner_is_repeatable_and_meets_the_limit():
    line = tune_codes.tune("systematic", 2, 3, 2)
    assert line == tune_codes.tune("systematic", 2, 3, 2)
    assert float(line.split(" | ")[1]) <= 15


@pytest.mark.parametrize("parity", [1, 2, 5])
def test_cheap_draw_has_a_lighter_tail_than_gaussian(parity):
    def tail(kind):
        rng = np.random.default_rng(0)
        generators = np.array(
            [Code(m=7, n=7, parity=parity, seed=s, coefficients=kind).generator() for s in range(400)]
        )
        rows = generators[:, 49:] / np.linalg.norm(generators[:, 49:], axis=2, keepdims=True)
        minors = np.concatenate([rows[:, :, rng.permutation(49)[:parity]] for _ in range(20)])
        return np.quantile(np.linalg.norm(np.linalg.inv(minors), axis=(1, 2)), 0.95)

    assert tail("tuned") < 0.85 * tail("gaussian")


@pytest.mark.parametrize("scheme", RKRP)
def test_many_parities_of_a_small_code_stay_apart(scheme):
    for seed in range(20):
        for rows in coefficients(Code(scheme, 2, 2, 12, seed)):
            cosines = np.abs(np.triu(rows[-12:] @ rows[-12:].T, 1))
            assert np.degrees(np.arccos(cosines.max())) > 2


def test_refill_mixes_only_the_blocks_named():
    code = Code(m=4, n=5, parity=2)
    seen = set()
    for index in range(22, 72):
        p, q = refill_coefficients(code, index, [3, 0], [1, 2, 4])
        assert (np.flatnonzero(p).tolist(), np.flatnonzero(q).tolist()) == ([0, 3], [1, 2, 4])
        for vector in p, q:
            assert np.linalg.norm(vector) == pytest.approx(1.0)
            assert np.abs(vector[vector != 0]).min() >= 0.2 * np.abs(vector).max()
        again = refill_coefficients(code, index, (0, 3), (4, 2, 1))
        assert np.array_equal(np.hstack(again), np.hstack([p, q]))
        seen.add(q.tobytes())
    assert len(seen) == 50


def test_refill_over_one_block_is_a_plain_copy():
    for index in range(8, 30):
        p, q = refill_coefficients(Code("nonsystematic", 2, 3, 2), index, [1], [0])
        assert (p.tolist(), q.tolist()) == ([0, 1], [1, 0, 0])


@pytest.mark.parametrize(
    ("scheme", "index", "rows", "cols", "message"),
    [
        ("orthopoly", 8, [0], [0], "no tasks beyond"),
        ("systematic", 7, [0], [0], "numbered from 8"),
        ("systematic", 8, [], [0], "rows must name"),
        ("systematic", 8, [-1], [0], "rows must name"),
        ("systematic", 8, [0], [3], "cols must name"),
    ],
)
def test_refill_refuses_bad_arguments(scheme, index, rows, cols, message):
    with pytest.raises(InvalidArgumentError, match=message):
        refill_coefficients(Code(scheme, 2, 3, 2), index, rows, cols)
