"""rkrp.ray on a real local Ray. test_ray.py runs these where loopback is the only network."""

import asyncio
import os
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import ray
import scipy.sparse

import rkrp
from tests.rig.clusters import wait_until
from tests.rig.promise import assert_product

TILES = rkrp.Code("replicated", 3, 3)


def test_without_a_cluster_the_error_says_what_to_call():
    with pytest.raises(rkrp.UnavailableError, match=r"ray\.init"):
        rkrp.ray.matmul([1], [1])


@pytest.fixture(scope="module")
def cluster():
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "Ray probes for cloud services"
    ray.init(
        "local",
        num_cpus=3,
        include_dashboard=False,
        object_store_memory=200 << 20,
        _node_ip_address="127.0.0.1",
    )
    yield
    ray.shutdown()


@pytest.fixture
def operands(cluster, rng):
    """A test must leave no task running."""
    yield rng.standard_normal((301, 700)), rng.standard_normal((700, 200))
    wait_until(lambda: ray.available_resources().get("CPU") == 3)


@pytest.fixture
def first_task(cluster, monkeypatch, tmp_path):
    """Has the first task to run call this, and returns the file with its process id."""

    def install(misbehave):
        def product(*arguments):
            from rkrp.ray import _product

            try:
                (tmp_path / "first").symlink_to(str(os.getpid()))
            except FileExistsError:
                return _product(*arguments)
            return misbehave(_product(*arguments))

        monkeypatch.setattr(rkrp.ray, "_PRODUCT", ray.remote(max_retries=0)(product))
        return tmp_path / "first"

    return install


@pytest.mark.parametrize("scheme", ["systematic", "nonsystematic", "orthopoly", "polynomial", "replicated"])
def test_each_scheme_keeps_the_promise_on_badly_scaled_rows(operands, rng, scheme):
    a, b = operands
    a *= 10.0 ** rng.integers(-80, 80, (len(a), 1))
    product, report = rkrp.ray.multiply(a, b, code=rkrp.Code(scheme, 2, 2, 1))
    assert_product(product, a, b)
    assert report.plan.code.scheme == scheme


def test_operands_are_those_of_the_client_and_a_running_loop_is_no_matter(operands):
    async def notebook_cell():
        return rkrp.ray.matmul([[2**40 + 1, 1]], [2**20 + 1, 1]).tolist()

    assert asyncio.run(notebook_cell()) == [2**60 + 2**40 + 2**20 + 2]
    x = operands[0].astype(np.float32)
    assert_product(rkrp.ray.matmul(x.T, x), x.T, x, 1e-4)
    for code in (None, rkrp.Code(m=2, n=1, parity=1)):
        assert_product(rkrp.ray.matmul(x.T, scipy.sparse.csr_array(x), code=code), x.T, x, 1e-4)
    hashed = scipy.sparse.coo_array(([1, 2, 3], ([0, 1, 1], [5, 5, 2**39])), (2, 2**40))
    assert rkrp.ray.matmul(hashed, hashed.T).tolist() == [[1, 2], [2, 13]]
    stack = np.arange(800).reshape(50, 4, 4)
    np.testing.assert_array_equal(rkrp.ray.matmul(stack, stack), stack @ stack)
    with pytest.raises(rkrp.InvalidArgumentError, match="do not match"):
        rkrp.ray.matmul(x, x)


def test_a_plain_block_is_put_once(operands):
    product, report = rkrp.ray.multiply(*operands, code=rkrp.Code("replicated", 3, 2))
    assert_product(product, *operands)
    assert product.flags.writeable
    assert report.bytes_to_workers == sum(x.nbytes for x in operands)


@pytest.mark.parametrize("code", [None, TILES, rkrp.Code(m=2, n=1, parity=1, refill=False)])
def test_a_frozen_process_is_not_waited_for(operands, first_task, code):
    frozen = first_task(lambda _result: os.kill(os.getpid(), signal.SIGSTOP))
    try:
        assert_product(rkrp.ray.matmul(*operands, code=code, deadline=60), *operands)
        assert psutil.Process(int(frozen.readlink().name)).status() == psutil.STATUS_STOPPED
    finally:
        os.kill(int(frozen.readlink().name), signal.SIGCONT)


@pytest.mark.parametrize(
    ("misbehave", "listed"),
    [
        (lambda result: result + 1e-6, "wrong_workers"),
        (lambda result: result[1:], "failed_workers"),
        (lambda result: result["no such field"], "failed_workers"),
        (lambda _result: os.kill(os.getpid(), signal.SIGKILL), "failed_workers"),
    ],
    ids=["wrong", "malformed", "raises", "killed"],
)
def test_a_task_that_goes_wrong_is_worked_around(operands, first_task, misbehave, listed):
    first_task(misbehave)
    with pytest.raises(rkrp.WorkersLostError) as error:
        rkrp.ray.multiply(*operands, code=rkrp.Code(m=3, n=1, parity=0, refill=False))
    assert len(getattr(error.value.report, listed)) == 1
    first_task(misbehave).unlink()
    assert_product(rkrp.ray.matmul(*operands, code=TILES), *operands)


def test_a_job_past_its_deadline_takes_its_task_back(operands, first_task):
    first_task(lambda _result: [time.sleep(0.01) for _ in range(60_000)])
    with pytest.raises(rkrp.DeadlineError, match="0 of the 1 results"):
        rkrp.ray.matmul(*operands, code=rkrp.Code(m=1, n=1, parity=0, refill=False), deadline=3)


def test_threads_share_the_cluster(operands):
    with ThreadPoolExecutor(3) as threads:
        for product in threads.map(lambda _: rkrp.ray.matmul(*operands, code=TILES), range(3)):
            assert_product(product, *operands)
