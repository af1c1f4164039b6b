"""rkrp.dask on a real `distributed` cluster."""

import asyncio
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse

import rkrp
from tests.rig.clusters import wait_until
from tests.rig.promise import assert_product

distributed = pytest.importorskip("distributed")

ONE_TO_SPARE = rkrp.Code(m=2, n=1, parity=1, refill=False)
NONE_TO_SPARE = rkrp.Code(m=3, n=1, parity=0)


@pytest.fixture(scope="module")
def dask_cluster():
    with distributed.LocalCluster(
        n_workers=3, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        yield cluster


@pytest.fixture
def client(dask_cluster):
    """A test must leave no task or result on the cluster, nor a block that a thawed worker took late."""

    async def scattering():
        return any("_scatter" in repr(task.get_coro()) for task in asyncio.all_tasks())

    with distributed.Client(dask_cluster, set_as_default=False) as client:
        client.wait_for_workers(3)
        yield client
        wait_until(lambda: not client.sync(scattering))
        wait_until(lambda: not client.futures and not dask_cluster.scheduler.tasks)
        wait_until(lambda: not any(client.run(lambda dask_worker: len(dask_worker.data)).values()))


def nanny_of(dask_cluster, address):
    return next(nanny for nanny in dask_cluster.workers.values() if nanny.worker_address == address)


@pytest.fixture
def frozen(dask_cluster, client):
    """The nanny of a stopped worker, which is the first in line for a task."""
    nanny = nanny_of(dask_cluster, next(iter(dask_cluster.scheduler.workers)))
    os.kill(nanny.pid, signal.SIGSTOP)
    yield nanny
    os.kill(nanny.pid, signal.SIGCONT)


@pytest.fixture
def gate(client):
    """Every worker is busy with other work until this is set."""
    gate = distributed.Event(client=client)
    busy = [client.submit(gate.wait, workers=[address], pure=False) for address in client.nthreads()]
    wait_until(lambda: all(client.run(lambda dask_worker: len(dask_worker.state.executing)).values()))
    yield gate
    gate.set()
    client.cancel(busy)


@pytest.mark.parametrize("scheme", ["systematic", "nonsystematic", "orthopoly", "polynomial"])
def test_each_scheme_keeps_the_promise_on_badly_scaled_rows(client, rng, scheme):
    a = rng.standard_normal((50, 300)) * 10.0 ** rng.integers(-80, 80, (50, 1))
    b = np.asfortranarray(rng.standard_normal((300, 41)))
    product, report = rkrp.dask.multiply(client, a, b, code=rkrp.Code(scheme, 2, 2, 1))
    assert_product(product, a, b)
    assert (report.plan.code.scheme, report.plan.results_needed) == (scheme, 4)


def test_operands_are_those_of_the_client(client, rng):
    assert rkrp.dask.matmul(client, [[2**40 + 1, 1]], [2**20 + 1, 1]).tolist() == [2**60 + 2**40 + 2**20 + 2]
    assert rkrp.dask.matmul(client, [1j, 2], [3, 4]) == 8 + 3j
    assert rkrp.dask.matmul(client, np.ones((2, 0)), np.ones((0, 3))).tolist() == [[0] * 3] * 2
    x = rng.standard_normal((90, 7)).astype(">f4")
    gram = rkrp.dask.matmul(client, x.T, x)
    assert gram.dtype == np.float32
    assert_product(gram, x.T, x, 1e-4)
    for code in (None, ONE_TO_SPARE):
        assert_product(
            rkrp.dask.matmul(client, scipy.sparse.csr_array(x.astype("f4")), x.T, code=code), x, x.T, 1e-4
        )
    stack = rng.integers(-9, 9, (50, 4, 4))
    np.testing.assert_array_equal(rkrp.dask.matmul(client, stack, stack), stack @ stack)
    with pytest.raises(rkrp.InvalidArgumentError, match="do not match"):
        rkrp.dask.matmul(client, x, x)


@pytest.mark.filterwarnings("error:Sending large graph")
def test_a_large_task_draws_no_advice_from_dask(client, rng):
    a, b = rng.standard_normal((1500, 1000)), rng.standard_normal(1000)
    assert_product(rkrp.dask.matmul(client, a, b, code=rkrp.Code(m=1, n=1, parity=0)), a, b)


@pytest.mark.parametrize("direct", [None, False], ids=["direct", "through the scheduler"])
def test_each_block_is_scattered_once(dask_cluster, client, rng, direct):
    a, b = rng.standard_normal((2, 600, 600))
    with distributed.Client(dask_cluster, set_as_default=False, direct_to_workers=direct) as own:
        product, report = rkrp.dask.multiply(own, a, b, code=rkrp.Code(m=3, n=1, parity=0, refill=False))
    assert_product(product, a, b)
    assert report.bytes_to_workers == a.nbytes + b.nbytes


def test_an_adaptive_cluster_with_no_worker_starts_one():
    with (
        distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=1)
        assert rkrp.dask.matmul(client, [2], [3], deadline=120) == 6


def test_it_works_where_an_event_loop_is_running(client):
    async def notebook_cell():
        return rkrp.dask.matmul(client, [2], [3])

    assert asyncio.run(notebook_cell()) == 6


def test_an_asynchronous_client_is_used_from_a_thread(dask_cluster):
    async def main():
        address = dask_cluster.scheduler_address
        async with distributed.Client(address, asynchronous=True, set_as_default=False) as client:
            with pytest.raises(rkrp.InvalidArgumentError, match="to_thread"):
                rkrp.dask.matmul(client, [2], [3])
            return await asyncio.to_thread(rkrp.dask.matmul, client, [2], [3])

    assert asyncio.run(main()) == 6


@pytest.mark.parametrize("code", [ONE_TO_SPARE, NONE_TO_SPARE], ids=["parity", "refill"])
def test_a_frozen_worker_hangs_plain_dask_but_not_the_race(client, frozen, rng, code):
    a, b = rng.standard_normal((600, 600)), rng.standard_normal((600, 50))
    product, report = rkrp.dask.multiply(client, a, b, code=code, deadline=60)
    assert_product(product, a, b)
    assert str(frozen.name) not in {task.worker for task in report.tasks if task.fate == "won"}

    plain = [client.submit(np.matmul, rows, b, pure=False) for rows in np.split(a, 12)]
    wait_until(lambda: client.processing()[frozen.worker_address])
    wait_until(lambda: any(future.done() for future in plain))
    with client.as_current(), pytest.raises(TimeoutError):
        distributed.wait(plain, timeout=2)
    client.cancel(plain)


def test_a_worker_killed_during_its_tasks(dask_cluster, client, gate, rng):
    def victims():
        processing = client.processing().items()
        return [address for address, keys in processing if sum("multiply" in key for key in keys) == 2]

    a = rng.standard_normal((60, 60))
    with ThreadPoolExecutor(2) as pool:
        try:
            refilled, doomed = (
                pool.submit(rkrp.dask.matmul, client, a, a, code=replace(NONE_TO_SPARE, refill=refill))
                for refill in (True, False)
            )
            victim = nanny_of(dask_cluster, wait_until(victims)[0])
            os.kill(victim.pid, signal.SIGKILL)
            with pytest.raises(rkrp.WorkersLostError) as error:
                doomed.result(60)
        finally:
            gate.set()
        assert_product(refilled.result(), a, a)
    assert error.value.report.failed_workers == [str(victim.name)]


@pytest.mark.parametrize(("error", "listed"), [(1e-6, "wrong_workers"), ("no number", "failed_workers")])
def test_a_worker_that_is_wrong_or_raises_is_worked_around(client, rng, error, listed):
    def spoil(error):
        from rkrp_worker import accumulator

        honest = vars(accumulator).setdefault("honest", accumulator.multiply)
        accumulator.multiply = (lambda *a, **k: honest(*a, **k) + 60 * error) if error else honest

    def blamed():
        product, report = rkrp.dask.multiply(client, a, a, code=NONE_TO_SPARE)
        assert_product(product, a, a)
        return getattr(report, listed)

    a = rng.standard_normal((60, 60))
    address, info = next(iter(client.scheduler_info()["workers"].items()))
    client.run(spoil, error, workers=[address])
    try:
        assert wait_until(blamed) == [str(info["name"])]
    finally:
        client.run(spoil, 0, workers=[address])


@pytest.mark.parametrize("direct", [None, False], ids=["direct", "through the scheduler"])
def test_workers_that_answer_busy_are_asked_again(dask_cluster, client, rng, direct):
    def be_busy(dask_worker, times):
        """Dask's own handler answers "busy" while the limit on transfers is 0."""
        limit = dask_worker.transfer_outgoing_count_limit

        async def get_data(comm, **request):
            dask_worker.refusals_left -= 1
            dask_worker.transfer_outgoing_count_limit = 0 if dask_worker.refusals_left >= 0 else limit
            return await dask_worker.get_data(comm, **request)

        dask_worker.refusals_left = times
        dask_worker.handlers["get_data"] = get_data if times else dask_worker.get_data

    a = rng.standard_normal((60, 60))
    client.run(be_busy, times=4)
    try:
        with distributed.Client(dask_cluster, set_as_default=False, direct_to_workers=direct) as own:
            product, report = rkrp.dask.multiply(own, a, a, code=replace(NONE_TO_SPARE, refill=False))
        assert min(client.run(lambda dask_worker: dask_worker.refusals_left).values()) < 0
    finally:
        client.run(be_busy, times=0)
    assert_product(product, a, a)
    assert not report.failed_workers


def test_a_job_leaves_the_default_scheduler_alone(client, rng):
    import dask

    before, a = dask.config.get("scheduler", None), rng.standard_normal((300, 300))
    for _ in range(3):
        rkrp.dask.matmul(client, a, a, code=rkrp.Code(m=3, n=3, parity=0))
        assert dask.config.get("scheduler", None) == before


def test_a_job_past_its_deadline_takes_its_tasks_back(dask_cluster, client, gate):
    with pytest.raises(rkrp.DeadlineError, match="0 of the 3 results"):
        rkrp.dask.matmul(client, [1], [1], code=NONE_TO_SPARE, deadline=2)
    wait_until(lambda: not tasks_of_ours(dask_cluster))


def test_closing_the_client_ends_a_job_and_refuses_the_next(dask_cluster, gate):
    with ThreadPoolExecutor(1) as pool:
        with distributed.Client(dask_cluster.scheduler_address, set_as_default=False) as other:
            job = pool.submit(rkrp.dask.matmul, other, [1], [1], deadline=120)
            wait_until(lambda: tasks_of_ours(dask_cluster))
        with pytest.raises(rkrp.UnavailableError, match="closed"):
            job.result(60)
    with pytest.raises(rkrp.UnavailableError, match="closed"):
        rkrp.dask.matmul(other, [1], [1])


def tasks_of_ours(dask_cluster):
    return [key for key in list(dask_cluster.scheduler.tasks) if "multiply" in key]


def test_without_the_extra_the_error_names_it_and_no_grpc_is_loaded():
    script = "import sys; sys.modules['distributed'] = sys.modules['grpc'] = None; import rkrp; rkrp.dask"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stderr.splitlines()[-1] == 'ImportError: rkrp.dask needs Dask: pip install "rkrp[dask]"'
