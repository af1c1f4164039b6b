"""Right or an error, on the inputs that are hardest on the check, through the real service.

The tall matrices are about the shortest in which one wrong entry could pass for the rounding of all the rows.
"""

import numpy as np
import pytest

import rkrp
from tests.rig.clusters import strike_in_mid_job
from tests.rig.promise import assert_product, swallowing_rows, worst_error

ONE_TASK = rkrp.Code(m=1, n=1, parity=0)
SIX_AND_TWO = rkrp.Code(m=6, n=1, parity=2)


def lie_first(cluster, error):
    """The first worker is off by `error` times an entry's norms. The rest wait until it is caught."""
    liars = []
    cluster.misbehave(cluster.workers, hold=True)

    def progress(seen):
        if seen.tasks and not liars:
            liars.append(seen.tasks[0].worker)
            cluster.misbehave([cluster.named(liars[0])], add=error)
        if any(task.fate == "rejected" for task in seen.tasks):
            cluster.misbehave(cluster.workers)

    return progress, liars


def test_a_tall_integer_product_that_is_off_by_one_is_caught(cluster, client, left, rng):
    a = rng.integers(28_000, 32_768, (270_000, 256), np.int16)
    x = rng.integers(7_000, 8_192, 256, np.int16)
    one = 1 / (np.linalg.norm(a[len(a) // 2]) * np.linalg.norm(x))
    with left(client, a, ONE_TASK) as multiply:
        progress, liars = lie_first(cluster, float(one))
        product, report = multiply(x, progress=progress, deadline=120)
    np.testing.assert_array_equal(product, np.einsum("ij,j", a, x, dtype=np.int64), strict=True)
    assert report.wrong_workers == liars


def test_a_tall_single_precision_product_that_is_off_by_50_tolerances_is_caught(cluster, client, left, rng):
    a, x = rng.standard_normal((150_000, 256), np.float32), rng.standard_normal(256, np.float32)
    with left(client, a, ONE_TASK) as multiply:
        progress, liars = lie_first(cluster, 50 * 1e-4)
        product, report = multiply(x, progress=progress, deadline=120)
    assert worst_error(product, a, x) <= report.error_estimate <= 1e-4
    assert report.wrong_workers == liars


@pytest.mark.parametrize("code", [ONE_TASK, SIX_AND_TWO], ids=["one task", "eight tasks"])
def test_swallowing_rows_meet_a_tight_tolerance_or_are_refused(client, left, rng, code):
    """Which of the two depends on the order in which the BLAS adds."""
    a, b = swallowing_rows(rng)
    with left(client, a, code) as multiply:
        try:
            product, report = multiply(b, tolerance=1e-5)
        except rkrp.AccuracyError as refusal:
            report = refusal.report
            assert report.error_estimate > 1e-5
        else:
            assert worst_error(product, a, b) <= report.error_estimate <= 1e-5
    assert not report.wrong_workers


@pytest.mark.parametrize("lost", [(0, 1), (2, 5), (3, 4)], ids=str)
def test_swallowing_rows_meet_the_default_tolerance_with_two_workers_frozen(cluster, client, left, rng, lost):
    a, b = swallowing_rows(rng)
    with left(client, a, SIX_AND_TWO) as multiply:
        progress, frozen = strike_in_mid_job(
            cluster, lambda running: [task for task in running if task.index in lost], lambda w: w.freeze()
        )
        product, report = multiply(b, progress=progress, deadline=60)
        for worker in frozen:
            worker.thaw()
    assert len(frozen) == 2
    assert worst_error(product, a, b) <= report.error_estimate <= 1e-4
    assert not report.wrong_workers


@pytest.mark.parametrize("turned", [False, True], ids=["wide", "tall"])
def test_an_exact_product_of_a_million_entries_meets_a_tight_tolerance(client, left, rng, turned):
    a, b = np.ones((1, 1)), rng.random((1, 1_000_000))
    a, b = (b.T, a) if turned else (a, b)
    with left(client, a, ONE_TASK) as multiply:
        product, report = multiply(b, tolerance=1e-14)
    np.testing.assert_array_equal(product, a @ b)
    assert report.error_estimate <= 1e-14


def test_a_nan_column_stays_in_its_place_and_hides_no_wrong_worker(cluster, client, left, rng):
    a, b = rng.standard_normal((200, 512)), rng.standard_normal((512, 400))
    b[:, 7] = np.nan
    with left(client, a, ONE_TASK) as multiply:
        progress, liars = lie_first(cluster, 1e-10)
        product, report = multiply(b, progress=progress, deadline=60)
    assert np.isnan(product[:, 7]).all()
    assert_product(np.delete(product, 7, axis=1), a, np.delete(b, 7, axis=1))
    assert report.wrong_workers == liars
