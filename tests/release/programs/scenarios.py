"""What users do, in the API of 0.1.0 unless a scenario says otherwise. RKRP_MASTER names a pool of four."""

import asyncio
import os
import signal

import numpy as np
import pytest
import scipy.sparse

import rkrp

WORKERS = 4
rng = np.random.default_rng(0)


def play(*scenarios):
    """Run each of these names, or lists of a name and its arguments. One process does, to save starts."""
    calls = [[scenario] if isinstance(scenario, str) else scenario for scenario in scenarios]
    return {name: globals()[name](*arguments) for name, *arguments in calls}


def assert_right(product, a, b):
    assert product.dtype == (a @ b).dtype
    assert product.shape == (a @ b).shape
    if product.dtype.kind == "i":
        np.testing.assert_array_equal(product, a @ b)
        return
    tolerance = 1e-4 if product.dtype == np.float32 else 1e-12
    a, b = (x.astype(np.promote_types(x.dtype, np.float64)) for x in (a, b))
    norms = np.multiply.outer(np.linalg.norm(a, axis=-1), np.linalg.norm(b, axis=0))
    worst = np.max(np.abs(product - a @ b) / norms)
    assert worst <= tolerance, f"the product is off by {worst:.1e}"


def multiply(client, a, b, **options):
    product, report = client.multiply(a, b, **options)
    assert_right(product, a, b)
    assert not report.wrong_workers + report.failed_workers, report
    return report


def planned_products():
    a, b = rng.standard_normal((30, 20)), rng.standard_normal((20, 10))
    wide, tall = rng.standard_normal((900, 700)), rng.standard_normal((40_000, 24))
    with rkrp.Client() as client:
        assert client.matmul([[1, 2], [3, 4]], [5, 6]).tolist() == [17, 39]
        multiply(client, a, b)
        multiply(client, a.astype("f4"), b.astype("f4"))
        multiply(client, a + 1j * a[::-1], b)
        multiply(client, rng.integers(-(2**28), 2**28, (30, 20)), rng.integers(-(2**28), 2**28, (20, 10)))
        multiply(client, wide, rng.standard_normal((800, 700)).T)
        multiply(client, wide.T, wide)
        assert multiply(client, tall.T, tall).bytes_from_client < 1.5 * tall.nbytes
        a[3, 4] = np.nan
        np.testing.assert_allclose(client.matmul(a, b), a @ b, rtol=0, atol=1e-10)

    async def awaited():
        async with rkrp.AsyncClient() as client:
            return await client.matmul(b.T, b)

    assert_right(asyncio.run(awaited()), b.T, b)


def explicit_codes():
    """Return the workers that won a task."""
    a, b = rng.standard_normal((700, 600)), rng.standard_normal((600, 650))
    with rkrp.Client() as client:
        for scheme in ("systematic", "nonsystematic", "orthopoly", "polynomial"):
            code = rkrp.Code(scheme, 1, 3, 1, seed=5, coefficients="gaussian")
            assert multiply(client, a[:50], b, code=code).plan.code == code
        seen = []
        report = multiply(
            client, a, b, code=rkrp.Code(m=2, n=2, parity=0, refill=False), progress=seen.append
        )
    assert {progress.job_id for progress in seen if progress.tasks} == {report.job_id}
    assert {task.worker for progress in seen for task in progress.tasks} <= {t.worker for t in report.tasks}
    assert {progress.phase for progress in seen} <= {"queue", "upload", "race", "download"}
    return sorted({task.worker for task in report.tasks if task.fate == "won"})


def stored_matrices():
    a, whole = rng.standard_normal((1200, 500)), rng.integers(-1000, 1000, (300, 40))
    with rkrp.Client() as client:
        with client.store(a, code=rkrp.Code(m=3, parity=1)) as stored:
            (described,) = client.status().stored
            assert (described.id, described.shape, len(described.holders)) == (stored.id, a.shape, WORKERS)
            vector, matrix = rng.standard_normal(500), rng.standard_normal((500, 700))
            product, report = client.multiply(stored, vector)
            assert_right(product, a, vector)
            assert not report.wrong_workers + report.failed_workers, report
            assert_right(stored @ matrix, a, matrix)
        with pytest.raises(rkrp.NotStoredError):
            stored @ vector
        with client.store(whole) as stored:
            assert_right(stored @ whole[0], whole, whole[0])
        with client.store(single := a.astype("f4")) as stored:
            assert_right(stored @ vector.astype("f4"), single, vector.astype("f4"))
            assert_right(stored @ vector, single, vector)


def small_products():
    """A little of everything, in little time."""
    a, whole = rng.standard_normal((300, 200)), rng.integers(-(2**28), 2**28, (20, 20))
    with rkrp.Client() as client:
        multiply(client, a, a.T)
        multiply(client, whole, whole)
        multiply(client, a.T, a, code=rkrp.Code(m=2, n=2, parity=0, refill=False))
        with client.store(a) as stored:
            assert_right(stored @ a[0], a, a[0])


def features_of_0_2():
    a, b = rng.standard_normal((400, 300)), rng.standard_normal((300, 200))
    thin, stack = a * (a > 1), rng.integers(-9, 9, (20, 4, 4))
    sparse = scipy.sparse.csr_array(thin)
    with rkrp.Client() as client:
        assert client.plan(a, b).m >= 1
        multiply(client, a, b, code=rkrp.Code("replicated", 3, 3))
        assert_right(client.matmul(sparse, b), thin, b)
        assert_right(client.matmul(sparse.T, sparse), thin.T, thin)
        assert_right(client.matmul(stack, stack), stack, stack)
        with client.store(sparse) as stored:
            assert_right(stored @ b, thin, b)
            assert_right(stored.T @ a[:, 0], thin.T, a[:, 0])
        client.store(a, name="a")
        kept = client.matmul(client.stored("a"), b, keep=True, name="kept")
        assert_right(product := kept.fetch(), a, b)
        assert_right(a[:, 0] @ kept, a[:, 0], product)
        assert {"a", "kept"} <= {stored.name for stored in client.status().stored}
        kept.delete()
        client.delete("a")
        with pytest.raises(rkrp.NotStoredError):
            client.stored("kept")


def refusals():
    with rkrp.Client() as client:
        with pytest.raises(rkrp.IntegerOverflowError):
            client.matmul([[2**62, 2**62]], [[2], [2]])
        with pytest.raises(rkrp.InvalidArgumentError):
            client.matmul(np.ones((200, 2)), np.ones((2, 200)), code=rkrp.Code(m=100, n=100, parity=0))
        with pytest.raises(rkrp.AccuracyError):
            client.matmul(*rng.standard_normal((2, 50, 50)), tolerance=1e-30)
    with rkrp.Client(token="another") as client, pytest.raises(rkrp.AuthenticationError):
        client.status()


def killed_workers(pids):
    """Kill these workers, by name, while each has a task."""
    a, b = rng.standard_normal((700, 600)), rng.standard_normal((600, 650))
    alive = dict(pids)

    def kill(progress):
        for task in progress.tasks:
            if task.fate == "running" and task.worker in alive:
                os.kill(alive.pop(task.worker), signal.SIGKILL)

    def send(number):
        for pid in alive.values():
            os.kill(pid, number)

    with rkrp.Client() as client, client.store(a, code=rkrp.Code(m=2, parity=2)) as stored:
        # Frozen, they cannot finish first. On a busy machine they may fall silent before they get a task.
        for _attempt in range(5):
            client.wait_for_workers(WORKERS - len(pids) + len(alive))
            send(signal.SIGSTOP)
            product, report = client.multiply(a, b, code=rkrp.Code(m=2, n=2, parity=0), progress=kill)
            send(signal.SIGCONT)
            assert_right(product, a, b)
            assert not [task for task in report.tasks if task.worker in pids and task.fate == "won"]
            if not alive:
                break
        assert not alive, report
        assert_right(stored @ b, a, b)
        assert_right(client.matmul(a, b), a, b)
