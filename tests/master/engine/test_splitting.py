"""Tasks that were planned for a large worker, and fall to a small one."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import sparse

import rkrp
from tests.rig.clusters import FaultyCluster, wait_until


def jobs_of_every_kind(rng):
    """Each is too large for a worker with 2 MiB, unless it is cut into many tasks."""
    a, b = rng.standard_normal((701, 300)), rng.standard_normal((300, 603))
    integers = rng.integers(-(2**25), 2**25, (401, 20))
    scattered = sparse.csr_array(a * (rng.random(a.shape) < 0.05))
    tall = sparse.random_array((200_000, 3), density=0.1, format="csr", rng=rng)
    return {
        "tiles": (a, b, None),
        "gram": (a, a.T, None),
        "fixed code": (a, np.asfortranarray(b), rkrp.Code(parity=0)),
        "coded blocks": (a, b, rkrp.Code("nonsystematic")),
        "limbs": (integers, integers[::-1].T, None),
        "sparse by dense": (scattered, b, None),
        "coded sparse": (scattered, scattered[1:].T, rkrp.Code("nonsystematic")),
        "long sparse rows": (tall.T, tall, None),
        "long sparse by dense": (tall.T, rng.standard_normal((200_000, 2)), rkrp.Code("nonsystematic")),
        "batch": (rng.standard_normal((40, 61, 70)), rng.standard_normal((40, 70, 63)), None),
    }


def test_jobs_planned_while_a_small_worker_was_frozen_finish_on_it_alone(data_path, rng):
    jobs, racing = jobs_of_every_kind(rng), set()
    with (
        FaultyCluster(2, master_options=[data_path, "--max-jobs", "16"]) as cluster,
        rkrp.Client(cluster.address) as client,
        ThreadPoolExecutor(len(jobs) + 1) as threads,
    ):
        large, small = cluster.workers
        client.wait_for_workers(2)
        small._arguments = [*small._arguments, "--memory", "2MiB"]
        before = {worker.id for worker in client.status().workers}
        small.restart()
        wait_until(lambda: any(w.state == "live" and w.id not in before for w in client.status().workers))
        small.freeze()
        wait_until(lambda: [w.name for w in client.status().workers if w.state == "live"] == [large.name])
        stored = client.store(jobs["tiles"][0])
        cluster.misbehave([large], hold=True)

        def multiply(name, a, b, code):
            return client.multiply(a, b, code=code, progress=lambda seen: seen.tasks and racing.add(name))

        running = {name: threads.submit(multiply, name, *job) for name, job in jobs.items()}
        jobs["stored"] = jobs["tiles"]
        running["stored"] = threads.submit(multiply, "stored", stored, *jobs["stored"][1:])
        try:
            wait_until(lambda: racing == jobs.keys())
        finally:
            small.thaw()
            large.kill()
        for name, (a, b, _) in jobs.items():
            product, report = running[name].result()
            expected = (a @ b).toarray() if sparse.issparse(b) else a @ b
            np.testing.assert_allclose(product - expected, 0, atol=1e-9, err_msg=name)
            assert small.name not in report.failed_workers + report.wrong_workers, name
            assert report.bytes_from_workers >= expected.nbytes / 2
