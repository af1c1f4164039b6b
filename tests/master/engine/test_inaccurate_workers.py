"""A worker whose results pass the check, but with more error than the product may have."""

import numpy as np
import pytest

import rkrp
from tests.rig.clusters import FaultyCluster, wait_until
from tests.rig.promise import worst_error

TOLERANCE = 2e-5
SLIGHT_ERROR = 2e-5
"""It is estimated at about twice this. In single precision the check rejects nothing under 4.5e-5."""


@pytest.fixture(scope="module")
def shared_cluster():
    with FaultyCluster(workers=3) as cluster:
        yield cluster


@pytest.fixture
def operands(rng):
    """Rows and columns of norm one. The product is large enough for its tiles to be sent back early."""
    a, b = rng.standard_normal((2, 900, 256))
    a, b = ((x / np.linalg.norm(x, axis=1, keepdims=True)).astype(np.float32) for x in (a, b))
    return a, b.T


def first_worker_is_off(cluster, error):
    """Return a progress callback, and a list that gets the name of the worker with the first task."""
    culprits = []
    cluster.misbehave(cluster.workers, hold=True)

    def progress(seen):
        if seen.tasks and not culprits:
            culprits.append(seen.tasks[0].worker)
            cluster.misbehave([cluster.named(culprits[0])], add=error)
        if any(task.fate == "won" for task in seen.tasks):
            cluster.misbehave([worker for worker in cluster.workers if worker.name not in culprits])
        progress.last = seen

    return progress, culprits


@pytest.mark.parametrize(
    ("stored", "code"),
    [
        (False, rkrp.Code("replicated", 1, 1)),
        (False, rkrp.Code(m=3, n=1, parity=0)),
        (True, rkrp.Code(m=3, parity=0)),
    ],
    ids=["tiles", "fixed code", "stored"],
)
def test_its_block_is_computed_again_and_it_is_named(cluster, client, operands, stored, code):
    a, b = operands
    left = client.store(a, code=code) if stored else a
    progress, culprits = first_worker_is_off(cluster, SLIGHT_ERROR)
    options = {"code": None if stored else code, "tolerance": TOLERANCE, "progress": progress}
    product, report = client.multiply(left, b, **options)
    assert worst_error(product, a, b) <= report.error_estimate <= TOLERANCE
    assert worst_error(product, a, b) < SLIGHT_ERROR / 10, "the first result reached the client"
    assert report.wrong_workers == culprits
    assert any("a repeat's was" in task.error for task in report.tasks)
    assert [task.fate for task in progress.last.tasks] == [task.fate for task in report.tasks]
    wait_until(lambda: [worker.name for worker in client.status().workers if worker.rejected] == culprits)


def test_an_error_that_only_decoding_makes_too_large_is_traced_to_it(cluster, client, rng):
    a, b = rng.standard_normal((60, 256)) / 16, rng.standard_normal((256, 60)) / 16
    code = rkrp.Code("polynomial", 3, 1, 0)
    honest = client.multiply(a, b, code=code).report.error_estimate
    progress, culprits = first_worker_is_off(cluster, 1e-13)
    product, report = client.multiply(a, b, code=code, tolerance=1e-13, progress=progress)
    assert honest < 1e-13 and worst_error(product, a, b) <= 1e-13
    assert report.wrong_workers == culprits


def test_without_refill_its_coded_result_is_left_out_of_the_decoding(cluster, client, rng):
    a, b = rng.standard_normal((60, 256)) / 16, rng.standard_normal((256, 60)) / 16
    code = rkrp.Code("nonsystematic", 2, 1, 1, refill=False)
    progress, _ = first_worker_is_off(cluster, 1e-13)
    product, report = client.multiply(a, b, code=code, tolerance=1e-13, progress=progress)
    assert worst_error(product, a, b) <= report.error_estimate <= 1e-13
    assert len(report.tasks) == 3


@pytest.mark.parametrize("code", [None, rkrp.Code(m=2, n=2, parity=0)], ids=["tiles", "fixed code"])
def test_nobody_is_named_if_no_worker_does_better(client, operands, code):
    with pytest.raises(rkrp.AccuracyError, match=r"workers computed one block and none met it") as caught:
        client.multiply(*operands, code=code, tolerance=1.5e-7)
    assert caught.value.report.wrong_workers == caught.value.report.failed_workers == []
