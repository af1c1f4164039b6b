import asyncio
import json
import socket
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import psutil
import pytest

import rkrp
from tests.rig.clusters import once_in_flight, wait_until
from tests.rig.promise import assert_product

CODE = rkrp.Code(m=2, n=3, parity=2)


@pytest.fixture
def a(rng):
    return rng.standard_normal((600, 600))


def idle(client):
    status = client.status()
    return not status.jobs_running and not any(worker.running for worker in status.workers)


def test_the_report_tells_the_plan_the_tasks_and_the_bytes(client, a):
    report = client.multiply(a, a.copy(), code=rkrp.Code(m=2, n=3, parity=0, refill=False)).report
    assert (report.plan.m, report.plan.n, report.plan.parity, report.plan.slices) == (2, 3, 0, 1)
    assert [(task.index, task.raw, task.fate) for task in report.tasks] == [
        (i, True, "won") for i in range(6)
    ]
    assert len({task.worker for task in report.tasks}) == 6
    for task in report.tasks:
        assert (
            report.upload_seconds
            <= task.started_seconds
            < task.ended_seconds
            <= report.decode_started_seconds
        )
    assert report.bytes_from_client == 2 * a.nbytes
    assert report.bytes_to_workers + report.bytes_between_workers == 5 * a.nbytes
    assert report.bytes_from_workers == report.bytes_to_client == a.nbytes
    assert (report.recovered_blocks, report.condition_number) == (0, 1)
    assert "2 × 3 + 0 systematic" in str(report)


def test_a_report_is_strict_json_and_its_html_keeps_names_as_text(client):
    report = client.multiply([[1.5]], [[2.0]], tolerance=np.inf).report
    assert json.loads(json.dumps(report.to_dict(), allow_nan=False))["tolerance"] == "inf"
    hostile = replace(report, tasks=(replace(report.tasks[0], worker="<script>", fate="failed"),))
    assert "<script>" not in hostile._repr_html_()
    assert "&lt;script&gt;" in hostile._repr_html_()


def test_progress_runs_through_the_phases_to_the_last_byte(cluster, client, a):
    seen = []
    cluster.misbehave(cluster.workers, hold=True)
    release = once_in_flight(lambda _running: cluster.misbehave(cluster.workers))
    client.matmul(a, a.copy(), progress=lambda progress: (seen.append(progress), release(progress)))
    phases = [("queue", "upload", "race", "download").index(progress.phase) for progress in seen]
    assert phases == sorted(phases)
    assert {2, 3} <= set(phases)
    assert (seen[-1].uploaded_bytes, seen[-1].downloaded_bytes) == (2 * a.nbytes, a.nbytes)


def test_a_callback_that_raises_cancels_the_job(cluster, client, a):
    cluster.misbehave(cluster.workers, hold=True)
    with pytest.raises(ZeroDivisionError):
        client.matmul(a, a, code=CODE, progress=once_in_flight(lambda _running: 1 / 0))
    wait_until(lambda: idle(client))


@pytest.mark.parametrize("size", [5, 700])
def test_out_takes_any_layout(client, rng, size):
    a = rng.standard_normal((size, size))
    for out in (
        np.empty_like(a),
        np.empty_like(a, order="F"),
        np.empty_like(a, ">f8"),
        np.empty_like(a)[::-1],
    ):
        assert client.matmul(a, a, out=out) is out
        assert_product(out, a, a)
    column = np.zeros((size, 2))[:, 1]
    client.matmul(a, a[0], out=column)
    assert_product(column, a, a[0])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"out": np.empty((2, 3))}, r"shape \(2, 2\)"),
        ({"out": np.empty((2, 2), np.float32)}, "product is float64"),
        ({"out": np.broadcast_to(0.0, (2, 2))}, "writable"),
        ({"deadline": 0}, "deadline must be a positive number"),
        ({"deadline": "soon"}, "deadline must be a positive number"),
        ({"tolerance": float("nan")}, "tolerance must be a positive number"),
        ({"code": "systematic"}, "rkrp.Code"),
        ({"code": rkrp.Code(m=1000, n=1000)}, "1,000,000 tasks"),
        ({"progress": True}, "must be a function"),
    ],
)
def test_a_bad_option_is_named_and_the_master_serves_on(client, options, cause):
    with pytest.raises(rkrp.InvalidArgumentError, match=cause):
        client.matmul(np.eye(2), np.eye(2), **options)
    assert client.matmul([2], [3]) == 6


def test_out_may_be_an_operand_or_any_part_of_its_array(client, rng):
    both, b = rng.standard_normal((50, 100)), rng.standard_normal((50, 50))
    for columns in slice(50, 100), slice(49, 99), slice(0, 50):
        a = both[:, :50].copy()
        client.matmul(both[:, :50], b, out=both[:, columns])
        assert_product(both[:, columns], a, b)


def test_a_frozen_master_is_named_when_the_deadline_passes(cluster, client):
    cluster.master.freeze()
    with pytest.raises(rkrp.DeadlineError, match=f"no word from the master at {cluster.address}"):
        client.matmul([2], [3], deadline=0.2)


def test_a_master_never_reached_is_an_error_at_once():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{reserved.getsockname()[1]}"
        with (
            rkrp.Client(address) as client,
            pytest.raises(rkrp.UnavailableError, match=f"reach.*{address}.*`rkrp master`"),
        ):
            client.matmul([1], [1])


def test_a_workers_address_is_no_master(cluster):
    client = rkrp.Client(cluster.workers[0].address, token=cluster.token)
    with client, pytest.raises(rkrp.UnavailableError, match="not an rkrp master"):
        client.matmul([1], [1])


def test_a_closed_client_says_so(client):
    client.close()
    with pytest.raises(rkrp.Error, match="closed"):
        client.matmul([1], [1])


def test_many_threads_share_a_client(client):
    def job(seed):
        x = np.random.default_rng(seed).standard_normal((20 + 15 * seed, 300))
        assert_product(client.matmul(x, x.T, code=CODE if seed % 2 else None), x, x.T)

    with ThreadPoolExecutor(12) as threads:
        list(threads.map(job, range(36)))


def test_a_small_job_is_not_starved_by_a_long_one_on_the_same_workers(cluster, client, rng):
    big = rng.standard_normal((800, 8192))
    cluster.misbehave(cluster.workers, slowdown=30)

    class Overtaken(Exception):
        pass

    def overtake(progress):
        if progress.tasks and all(task.fate == "running" and task.sent_fraction for task in progress.tasks):
            assert client.matmul([2.0], [3.0]) == 6
            assert client.status().jobs_running == 1
            raise Overtaken

    with pytest.raises(Overtaken):
        client.matmul(big, big.T, code=CODE, progress=overtake)


def test_the_async_client_runs_jobs_together_and_cancels_them(cluster, client, a):
    async def main():
        assert client.matmul([2], [3]) == 6  # the blocking client works beside a running loop
        async with rkrp.AsyncClient(cluster.address) as remote:
            for product in await asyncio.gather(*(remote.matmul(a, a) for _ in range(3))):
                assert_product(product, a, a)
            async with await remote.store(a) as stored:
                assert_product(await remote.matmul(stored, a[0]), a, a[0])

            cluster.misbehave(cluster.workers, hold=True)
            racing = asyncio.Event()
            job = asyncio.create_task(remote.multiply(a, a, progress=once_in_flight(lambda _: racing.set())))
            await racing.wait()
            job.cancel()
            with pytest.raises(asyncio.CancelledError):
                await job
            await asyncio.to_thread(wait_until, lambda: idle(client))

    asyncio.run(main())


def test_a_gather_of_thousands_keeps_to_a_few_threads(cluster, client, data_path):
    count = 5000 if data_path == "--shared-memory" else 1000

    async def main():
        async with rkrp.AsyncClient(cluster.address) as remote:

            async def square(x):
                return await remote.matmul([x], [x]), threading.active_count()

            return await asyncio.gather(*map(square, range(count)))

    squares, threads = zip(*asyncio.run(main()), strict=True)
    assert list(squares) == [x * x for x in range(count)]
    assert max(threads) < 100


def test_a_local_cluster_needs_no_temporary_directory(monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    with rkrp.LocalCluster(1) as cluster, rkrp.Client(cluster.address) as client:
        assert client.matmul([2], [3]) == 6


def test_a_plain_script_needs_no_guard_and_prints_nothing_of_grpcs(tmp_path):
    script = tmp_path / "script.py"
    script.write_text("import os, rkrp\nprint(rkrp.Client().matmul([1, 2], [3, 4]))\nos.system('true')\n")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("11\n", "")


def test_no_process_outlives_a_killed_owner_not_even_a_frozen_one():
    script = """
        import concurrent.futures, rkrp
        with concurrent.futures.ThreadPoolExecutor() as thread:
            cluster = thread.submit(rkrp.LocalCluster, 2).result()
        print(rkrp.Client(cluster.address).matmul([2], [3]), flush=True)
        cluster.workers[0].freeze()
        print("frozen", flush=True)
        input()
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as owner:
        assert [owner.stdout.readline(), owner.stdout.readline()] == ["6\n", "frozen\n"]
        children = psutil.Process(owner.pid).children()
        assert len(children) == 3
        owner.kill()

    def ended(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(ended, children)))


def test_a_cluster_that_cannot_start_says_why_and_leaves_nothing():
    before = set(psutil.Process().children())
    with pytest.raises(rkrp.Error, match=r"master .* did not start.*'much' is not a size"):
        rkrp.LocalCluster(1, master_options=["--memory", "much"])
    assert set(psutil.Process().children()) <= before


@pytest.mark.parametrize("server", [["worker"], ["master", "--workers", "WORKER"]])
def test_a_port_in_use_is_named(cluster, client, server):
    server = [word.replace("WORKER", cluster.workers[0].address) for word in server]
    command = [sys.executable, "-m", "rkrp", *server, "--listen", cluster.address]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr) == (
        1,
        f"rkrp: cannot listen on {cluster.address}: Address already in use\n",
    )
    assert client.matmul([2], [3]) == 6
