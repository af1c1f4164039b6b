"""Limits, judged from the header alone, and waiting for a turn."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import rkrp
from rkrp_master.engine.buffers import Buffers
from rkrp_master.engine.spool import Spool
from rkrp_proto.v1.code_pb2 import Code
from tests.rig import wire
from tests.rig.census import WatchedCluster
from tests.rig.clusters import wait_until
from tests.rig.promise import assert_product

MIB = 1 << 20


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, data_path):
    with WatchedCluster(
        2,
        master="--memory 64MiB --max-job-bytes 1GiB --max-jobs 3 --max-queue 2 --max-stored-bytes 256MiB "
        f"--spool {tmp_path_factory.mktemp('rkrp-spool')} {data_path}",
        worker="--memory 64MiB --max-tasks 2 --max-queue 1",
    ) as cluster:
        yield cluster


@pytest.fixture
def master(cluster, client):
    with wire.Peer(cluster.address, cluster.token) as peer:
        yield peer
    wait_for_jobs(client, 0, 0)
    wait_until(lambda: cluster.metrics()["rkrp_stored_bytes"] == 0)


@pytest.fixture
def worker(cluster):
    with wire.Peer(cluster.workers[0].address, cluster.token) as peer:
        yield peer
    with wire.Peer(cluster.workers[0].address, cluster.token) as peer:
        wait_until(lambda: not ((beat := peer.heartbeat()).tasks or beat.share_bytes))


def wait_for_jobs(client, running, queued):
    wait_until(lambda: ((status := client.status()).jobs_running, status.jobs_queued) == (running, queued))


@pytest.mark.parametrize(
    ("header", "status", "setting"),
    [
        pytest.param(wire.job(1, 2**27, 1), "RESOURCE_EXHAUSTED", "--max-job-bytes", id="large operands"),
        pytest.param(wire.job(2**14, 1, 2**14), "RESOURCE_EXHAUSTED", "--max-job-bytes", id="large product"),
        pytest.param(wire.job(2**14, 0, 2**14), "RESOURCE_EXHAUSTED", "--max-job-bytes", id="zeros"),
        pytest.param(wire.job(*[2**32 - 1] * 3), "RESOURCE_EXHAUSTED", "--max-job-bytes", id="the largest"),
        pytest.param(
            wire.job(10**5, 1, 1, code=Code(n=4096)), "RESOURCE_EXHAUSTED", "--max-job-bytes", id="padding"
        ),
        pytest.param(wire.job(10**8, 1, 1, "int8"), "RESOURCE_EXHAUSTED", "--memory", id="thin"),
        pytest.param(wire.job(1, 0, 10**8), "RESOURCE_EXHAUSTED", "--memory", id="one row of zeros"),
        pytest.param(
            wire.job(10**4, 1, 1, code=Code(n=4096)), "RESOURCE_EXHAUSTED", "--memory", id="empty columns"
        ),
        pytest.param(
            wire.job(1, 1, 10**4, code=Code(m=4096)), "RESOURCE_EXHAUSTED", "--memory", id="empty rows"
        ),
        pytest.param(
            wire.job(2, 2, 2, code=Code(m=65, n=64)), "INVALID_ARGUMENT", "--max-tasks", id="blocks"
        ),
        pytest.param(
            wire.job(2, 2, 2, code=Code(parity=4096)), "INVALID_ARGUMENT", "--max-tasks", id="parity"
        ),
    ],
)
def test_a_job_past_a_limit_is_refused_from_its_header(cluster, master, header, status, setting):
    before = psutil.Process(cluster.master.pid).memory_info().rss
    call = master.call("Multiply", header)
    assert call.status() == status
    assert setting in call.details
    assert psutil.Process(cluster.master.pid).memory_info().rss < before + 16 * MIB


def test_limbs_count_against_the_limit_once_the_integers_show_them(client):
    column = np.full((5000, 1), 2**62)
    with pytest.raises(rkrp.LimitError, match=r"limbs.*--max-job-bytes"):
        client.matmul(column, column.T)


def test_the_client_hears_of_a_limit_in_mid_upload(client):
    huge = np.broadcast_to(1.0, (20_000, 20_000))
    with pytest.raises(rkrp.LimitError, match="--max-job-bytes"):
        client.matmul(huge, huge[0])


def test_stored_bytes_are_limited_together(client, master):
    first = master.call("Store", wire.store(5000, 5000))
    wait_for_jobs(client, 1, 0)
    second = master.call("Store", wire.store(5000, 5000))
    assert second.status() == "RESOURCE_EXHAUSTED"
    assert "--max-stored-bytes" in second.details
    first.cancel()
    wait_for_jobs(client, 0, 0)
    master.call("Store", wire.store(5000, 5000))
    wait_for_jobs(client, 1, 0)


def test_a_stored_matrix_too_thin_for_its_tables_gets_no_shares(client):
    row = np.ones((1, 2**24), np.int8)
    with client.store(row) as stored:
        assert not client.status().stored[0].holders
        assert stored.fetch().sum() == 2**24


def test_jobs_wait_for_a_place_until_the_queue_is_full(client, master):
    running = [master.call("Multiply", wire.job(1, 1, 1)) for _ in range(3)]
    wait_for_jobs(client, 3, 0)
    with pytest.raises(rkrp.DeadlineError, match="waited in the queue"):
        client.matmul([1], [1], deadline=0.3)
    with ThreadPoolExecutor(2) as pool:
        waiting = [pool.submit(client.multiply, [2], [n]) for n in (3, 4)]
        wait_for_jobs(client, 3, 2)
        with pytest.raises(rkrp.LimitError, match="--max-queue"):
            client.matmul([1], [1])
        assert running[0].send(*wire.chunks(16)).finish().status() == "OK"
        assert [future.result().product for future in waiting] == [6, 8]


def test_jobs_wait_in_order_within_the_memory_budget(cluster, client, master):
    first = master.call("Multiply", wire.job(600, 600, 600))
    wait_for_jobs(client, 1, 0)
    second = master.call("Multiply", wire.job(600, 600, 600))
    wait_for_jobs(client, 1, 1)
    small = master.call("Multiply", wire.job(1, 1, 1), *wire.chunks(16)).finish()
    wait_for_jobs(client, 1, 2)
    assert 32 * MIB < cluster.metrics()["rkrp_reserved_bytes"] <= 64 * MIB
    first.cancel()
    assert small.status() == "OK"
    assert second.send(*wire.chunks(2 * 600 * 600 * 8)).finish().status() == "OK"


def test_a_job_larger_than_the_budget_spools_and_leaves_nothing(cluster, client, master, rng):
    def spool_files():
        return [m for m in psutil.Process(cluster.master.pid).memory_maps() if "/rkrp-spool" in m.path]

    stalled = master.call("Multiply", wire.job(3000, 3000, 1))
    wait_until(spool_files)
    assert cluster.metrics()["rkrp_reserved_bytes"] < 52 * MIB
    stalled.cancel()
    a, b = rng.standard_normal((1500, 3000)), rng.standard_normal((3000, 8))
    assert_product(client.matmul(a, b), a, b)
    cluster.assert_holds_nothing()
    assert not spool_files()


def test_many_results_past_the_allowance_are_spooled_in_few_files(tmp_path):
    async def allocate():
        buffers = Buffers(MIB, Spool(tmp_path))
        return [await buffers.allocate(10_001) for _ in range(2000)]

    before = psutil.Process().num_fds()
    arrays, on_disk = zip(*asyncio.run(allocate()), strict=True)
    assert psutil.Process().num_fds() < before + 50
    assert on_disk.count(False) * 10_001 < 2 * MIB
    for number, array in enumerate(arrays):
        array[:] = number % 251
    assert all(len(array) == 10_001 and (array == n % 251).all() for n, array in enumerate(arrays))


def test_a_limited_spool_has_files_that_can_be_counted_and_a_crash_leaves_none_for_long(tmp_path, rng):
    options = ["--memory", "8MiB", "--spool", str(tmp_path), "--max-spool-bytes", "30MiB"]
    with rkrp.LocalCluster(1, master_options=options) as cluster, rkrp.Client(cluster.address) as client:
        a = rng.standard_normal((1600, 1600))
        with client.store(a) as stored:
            assert [path.stat().st_size for path in tmp_path.iterdir()] == [a.nbytes]
            with pytest.raises(rkrp.LimitError, match="--max-spool-bytes"):
                client.matmul(a, a[0])
            Spool(tmp_path).sweep()
            assert len(list(tmp_path.iterdir())) == 1
            assert_product(stored @ a[0], a, a[0])
        wait_until(lambda: not list(tmp_path.iterdir()))
        with client.store(a):
            cluster.master.restart()
            assert not list(tmp_path.iterdir())
        assert_product(client.matmul(a, a[0]), a, a[0])


def test_a_spool_that_cannot_be_written_is_a_limit(tmp_path):
    with pytest.raises(rkrp.LimitError, match="--spool"):
        asyncio.run(Buffers(0, Spool(tmp_path / "gone")).allocate(MIB))


@pytest.mark.parametrize(
    ("method", "header"),
    [
        ("Compute", wire.task(3000, 1, 3000)),
        ("Compute", wire.task(10**5, 256, 1)),
        ("Compute", wire.task(1_000_000, 1, 8)),
        ("Keep", wire.share("large", 2600, 2600)),
    ],
    ids=["result", "panels", "thin result", "share"],
)
def test_a_worker_refuses_what_is_past_its_memory(worker, method, header):
    call = worker.call(method, header)
    assert call.status() == "RESOURCE_EXHAUSTED"
    assert "--memory" in call.details


def test_a_workers_tasks_wait_for_a_place_until_its_queue_is_full(worker):
    calls = []
    for count in (1, 2, 3):
        calls.append(worker.call("Compute", wire.task(1, 1, 1)))
        wait_until(lambda count=count: worker.heartbeat().tasks == count)
    assert worker.call("Compute", wire.task(1, 1, 1)).status() == "RESOURCE_EXHAUSTED"
    calls[0].cancel()
    assert calls[2].send(*wire.chunks(16)).finish().status() == "OK"


def test_a_share_waits_for_the_memory_that_a_task_holds(worker):
    task = worker.call("Compute", wire.task(2600, 1, 2600))
    wait_until(lambda: worker.heartbeat().tasks == 1)
    keep = worker.call("Keep", wire.share("waits", 8000, 256), *wire.chunks(8000 * 256 * 8)).finish()
    wait_until(lambda: worker.heartbeat().tasks == 2)
    assert worker.call("Compute", wire.task(1, 1, 1)).status() == "RESOURCE_EXHAUSTED", "it is in the queue"
    task.cancel()
    keep.read()
    assert worker.call("Compute", wire.task(2600, 1, 2600)).status() == "RESOURCE_EXHAUSTED"
