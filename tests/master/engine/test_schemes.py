"""The four schemes and the accuracy guard, through the real service."""

import itertools

import numpy as np
import pytest

import rkrp
from rkrp_codes.code import SCHEMES
from tests.rig.promise import assert_product, worst_error


@pytest.fixture
def operands(rng):
    return rng.standard_normal((50, 40)), rng.standard_normal((40, 60))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_survives_two_failing_workers(cluster, client, left, operands, scheme):
    code = rkrp.Code(scheme, 2, 3, 2)
    with left(client, operands[0], code) as multiply:
        cluster.misbehave(cluster.workers[:2], fail=True)
        product, report = multiply(operands[1])
    assert worst_error(product, *operands) <= report.error_estimate <= 1e-12
    assert report.plan.code == left.code(code)


def test_a_baseline_that_cannot_meet_the_tolerance_says_so_and_inf_shows_its_result(client, operands):
    code = rkrp.Code("polynomial", 5, 5, 2)
    with pytest.raises(
        rkrp.AccuracyError, match=r"estimate is .* tolerance is 1e-12.*tolerance=inf"
    ) as caught:
        client.multiply(*operands, code=code)
    assert caught.value.report.error_estimate > 1e-12
    product, report = client.multiply(*operands, code=code, tolerance=np.inf)
    assert 1e-12 < worst_error(product, *operands) <= report.error_estimate
    assert report.condition_number > 1e8


def test_integers_are_exact_or_refused_whatever_the_tolerance(client, rng):
    a = rng.integers(0, 10**6, (30, 30))
    with pytest.raises(rkrp.AccuracyError, match="exact integers"):
        client.multiply(a, a, code=rkrp.Code("polynomial", 6, 6, 0), tolerance=np.inf)


def test_a_baseline_of_eight_tasks_is_held_to_the_tolerance_too(client, left, operands):
    """A stored matrix has a worker for each task, so it cannot have a code as bad as those above."""
    with left(client, operands[0], rkrp.Code("polynomial", 8, 1, 0)) as multiply:
        with pytest.raises(rkrp.AccuracyError, match=r"estimate is .* tolerance is 1e-14.*tolerance=inf"):
            multiply(operands[1], tolerance=1e-14)
        product, report = multiply(operands[1], tolerance=np.inf)
    assert worst_error(product, *operands) <= report.error_estimate


@pytest.mark.parametrize("tolerance", [1e-20, 3e-16])
def test_a_tolerance_that_no_arithmetic_meets_is_an_error(client, left, operands, tolerance):
    with left(client, operands[0]) as multiply, pytest.raises(rkrp.AccuracyError, match="estimate"):
        multiply(operands[1], tolerance=tolerance)


def test_unlucky_survivors_make_the_race_go_on_for_another_result(cluster, client, left, operands):
    def code(seed, **options):
        return left.code(rkrp.Code(m=2, n=3, parity=2, seed=seed, coefficients="gaussian", **options))

    def unluckiest(seed):
        generator = code(seed).generator()
        return max((np.linalg.cond(generator[list(s)]), seed, s) for s in itertools.combinations(range(8), 6))

    condition, seed, survivors = max(map(unluckiest, range(300)))
    assert condition > 1e5

    def release_survivors(progress):
        cluster.misbehave([cluster.named(t.worker) for t in progress.tasks if t.index in survivors])

    cluster.misbehave(cluster.workers, hold=True)
    with (
        left(client, operands[0], code(seed, refill=False)) as multiply,
        pytest.raises(rkrp.DeadlineError, match=r"6 of the 6 results needed \(the error estimate"),
    ):
        multiply(operands[1], progress=release_survivors, deadline=3)
    cluster.misbehave(cluster.workers, hold=True)
    with left(client, operands[0], code(seed)) as multiply:
        product, report = multiply(operands[1], progress=release_survivors)
    assert_product(product, *operands)
    assert sum(task.fate == "won" for task in report.tasks) >= 7


def test_more_blocks_than_rows_and_more_tasks_than_workers(client, rng):
    a, b = rng.standard_normal((3, 5)), rng.standard_normal((5, 2))
    product, report = client.multiply(a, b, code=rkrp.Code(m=7, n=5, parity=3))
    assert_product(product, a, b)
    assert len({task.worker for task in report.tasks[:8]}) == 8
