"""Callers that stall or vanish lose their place, and what they held is freed."""

import gc
import subprocess
import sys
import weakref

import numpy as np
import pytest

import rkrp
from rkrp_proto.v1.master_pb2 import MultiplyRequest
from tests.rig import wire
from tests.rig.census import WatchedCluster
from tests.rig.clusters import wait_until

MIB = 1 << 20


@pytest.fixture(scope="module")
def impatient():
    with WatchedCluster(
        1, master="--stall-seconds 1.5 --max-jobs 1", worker="--stall-seconds 1.5"
    ) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def cluster(data_path):
    with WatchedCluster(1, master=data_path, worker="--max-tasks 1") as cluster:
        yield cluster


def stalls(cluster, purpose):
    return sum(purpose in event.get("cause", event.get("outcome", "")) for event in cluster.events())


@pytest.mark.parametrize(
    ("method", "messages", "purpose"),
    [
        ("Multiply", [], "send a job"),
        ("Multiply", [wire.job(900, 900, 900), *wire.chunks(8 * MIB)], "next chunk"),
        ("Multiply", [wire.job(256, 256, 256), *wire.chunks(MIB)], "close its side"),
        ("Store", [wire.store(900, 900), *wire.chunks(MIB)], "next chunk"),
        ("Compute", [wire.task(900, 900, 900), *wire.chunks(5 * MIB)], "next chunk"),
        ("Keep", [wire.share("stalls", 900, 900), *wire.chunks(MIB)], "next chunk"),
    ],
    ids=["no header", "job", "never closed", "store", "task", "share"],
)
def test_a_stalled_upload_is_ended_and_freed(impatient, method, messages, purpose):
    server = impatient.master if method in ("Multiply", "Store") else impatient.workers[0]
    with wire.Peer(server.address, impatient.token) as peer:
        call = peer.call(method, *messages)
        assert call.status() == "DEADLINE_EXCEEDED"
        assert purpose in call.details
        impatient.assert_holds_nothing([server])


def test_empty_chunks_do_not_keep_a_place(impatient):
    before = stalls(impatient, "next chunk")
    with wire.Peer(impatient.address, impatient.token) as peer:
        call = peer.call("Multiply", wire.job(9, 9, 9))
        wait_until(lambda: call.send(MultiplyRequest(chunk=b"")) and stalls(impatient, "next chunk") > before)


def test_a_client_that_stops_reading_gives_way_to_the_next(impatient):
    before = stalls(impatient, "read the response")
    with wire.Peer(impatient.address, impatient.token) as peer, rkrp.Client(impatient.address) as client:
        peer.call("Multiply", wire.job(2000, 1, 2000), *wire.chunks(32_000)).finish().read()
        assert client.matmul([2], [3]) == 6
        assert stalls(impatient, "read the response") == before + 1
        # gRPC keeps the chunk that it was sending for as long as the stream is open.
        wait_until(lambda: impatient.count(impatient.master)["matrix_bytes"] < 2 * MIB)
        assert impatient.metrics()["rkrp_reserved_bytes"] == 0
    impatient.assert_holds_nothing()


def test_a_master_that_stops_reading_loses_its_place_on_the_worker(impatient):
    before = stalls(impatient, "read the response")
    with wire.Peer(impatient.workers[0].address, impatient.token) as peer:
        peer.call("Compute", wire.task(2000, 1, 2000), *wire.chunks(32_000)).finish().read()
        wait_until(lambda: stalls(impatient, "read the response") > before)
        assert peer.heartbeat().tasks == 0
        count = impatient.count(impatient.workers[0])
        assert count["matrix_bytes"] + count["cycle_bytes"] < 2 * MIB


@pytest.mark.parametrize("phase", ["upload", "download"])
def test_a_client_that_hangs_up_frees_the_master(cluster, client, phase):
    with wire.Peer(cluster.address, cluster.token) as peer:
        if phase == "upload":
            peer.call("Multiply", wire.job(900, 900, 900, progress=True), *wire.chunks(8 * MIB))
        else:
            peer.call("Multiply", wire.job(2000, 1, 2000), *wire.chunks(32_000)).finish().read()
        wait_until(lambda: cluster.count(cluster.master)["matrix_bytes"] > 4 * MIB)
    wait_until(lambda: client.status().jobs_running == 0)
    cluster.assert_holds_nothing()


def test_a_killed_client_frees_its_tasks_and_stored_matrices(cluster, client):
    script = (
        "import sys, numpy, rkrp; client = rkrp.Client(sys.argv[1], token=input()); a = numpy.eye(600); "
        "stored = client.store(a); print(flush=True); input(); client.matmul(a, a + 1)"
    )
    command = [sys.executable, "-c", script, cluster.address]
    with (
        wire.Peer(cluster.workers[0].address, cluster.token) as worker,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as owner,
    ):
        print(cluster.token, file=owner.stdin, flush=True)
        assert owner.stdout.readline()
        worker.call("Compute", wire.task(1, 1, 1))  # takes the only place, so that the job's task stays
        wait_until(lambda: worker.heartbeat().tasks == 1)
        print(file=owner.stdin, flush=True)
        wait_until(lambda: worker.heartbeat().tasks >= 2)
        owner.kill()
        wait_until(lambda: (beat := worker.heartbeat()).tasks == 1 and not beat.share_bytes)
        wait_until(lambda: not ((status := client.status()).jobs_running or status.stored))
        cluster.assert_holds_nothing()


def test_jobs_that_end_in_any_way_leave_no_matrix_on_either_side(cluster, client, rng):
    def fails(error, a, **options):
        try:
            client.matmul(a, a, **options)
        except error:
            return True

    def overflows(a):
        return fails(rkrp.IntegerOverflowError, a.view(np.int64))

    def is_inaccurate(a):
        return fails(rkrp.AccuracyError, a, code=rkrp.Code("polynomial", 3, 3, 0), tolerance=1e-15)

    def is_late(a):
        with wire.Peer(cluster.workers[0].address, cluster.token) as worker:
            worker.call("Compute", wire.task(1, 1, 1))
            wait_until(lambda: worker.heartbeat().tasks == 1)
            return fails(rkrp.DeadlineError, a, deadline=0.5, progress=lambda _: None)

    def succeeds(a):
        with client.store(a) as stored:
            return (stored @ a).any() and client.matmul(a, a).any()

    gc.disable()
    try:
        for ending in (succeeds, overflows, is_inaccurate, is_late):
            operand = rng.standard_normal((400, 400))
            assert ending(operand)
            operand = weakref.ref(operand)
            wait_until(lambda operand=operand: operand() is None, 30)
            cluster.assert_holds_nothing()
    finally:
        gc.enable()
