"""Draining on SIGTERM, and clients that outlast their master."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from grpc_health.v1.health_pb2 import HealthCheckResponse

import rkrp
from rkrp._calls.channel import Channel
from rkrp_runtime.security import Security
from tests.rig import wire
from tests.rig.census import WatchedCluster
from tests.rig.clusters import once_in_flight, wait_until
from tests.rig.promise import assert_product


@pytest.fixture(scope="module")
def patient_cluster(data_path):
    with WatchedCluster(
        1, master=f"--max-jobs 1 --drain-seconds 600 {data_path}", worker="--drain-seconds 600"
    ) as cluster:
        yield cluster


@pytest.fixture
def cluster(patient_cluster):
    for process in (*patient_cluster.workers, patient_cluster.master):
        if not process.running:
            process.restart()
    return patient_cluster


def health(peer):
    response = HealthCheckResponse.FromString(peer.call("Health", b"").finish().read())
    return HealthCheckResponse.ServingStatus.Name(response.status)


def test_a_draining_master_finishes_its_jobs_and_takes_no_more(cluster, client):
    with wire.Peer(cluster.address, cluster.token) as peer, client.store([[1.0]]):
        running = peer.call("Multiply", wire.job(900, 1, 900))
        wait_until(lambda: client.status().jobs_running)
        queued = peer.call("Multiply", wire.job(1, 1, 1), *wire.chunks(16)).finish()
        wait_until(lambda: client.status().jobs_queued)
        assert health(peer) == "SERVING"
        cluster.master.terminate()
        wait_until(lambda: health(peer) == "NOT_SERVING")
        with pytest.raises(rkrp.UnavailableError, match="stopping"):
            client.matmul([1], [1], retry=False)
        assert peer.call("Store", wire.store(1, 1)).status() == "UNAVAILABLE"
        assert running.send(*wire.chunks(2 * 900 * 8)).finish().status() == "OK"
        assert sum(map(len, running.responses)) > 900 * 900 * 8
        assert queued.status() == "OK"
        assert cluster.master.wait(60) == 0
    assert cluster.events("stopped")[-1]["drained"]


def test_a_draining_worker_finishes_its_tasks_and_takes_no_more(cluster, client):
    worker = cluster.workers[0]
    with wire.Peer(worker.address, cluster.token) as peer, client.store([[1.0]]):
        running = peer.call("Compute", wire.task(900, 1, 900))
        wait_until(lambda: peer.heartbeat().tasks)
        worker.terminate()
        wait_until(lambda: client.status().workers[0].state == "draining")
        assert peer.call("Compute", wire.task(1, 1, 1)).status() == "UNAVAILABLE"
        assert running.send(*wire.chunks(2 * 900 * 8)).finish().status() == "OK"
        assert sum(map(len, running.responses)) > 900 * 900 * 8
        assert worker.wait(60) == 0


def test_a_second_signal_cuts_the_drain_short(cluster, client):
    with wire.Peer(cluster.address, cluster.token) as peer:
        stuck = peer.call("Multiply", wire.job(1, 1, 1))
        wait_until(lambda: client.status().jobs_running)
        cluster.master.terminate()
        wait_until(lambda: health(peer) == "NOT_SERVING")
        cluster.master.terminate()
        assert cluster.master.wait(30) == 0
        assert stuck.status() == "UNAVAILABLE"


def test_a_drain_ends_when_its_time_is_up():
    with WatchedCluster(1, worker="--drain-seconds 0.2") as cluster:
        worker = cluster.workers[0]
        with wire.Peer(worker.address, cluster.token) as peer:
            stuck = peer.call("Compute", wire.task(1, 1, 1))
            wait_until(lambda: peer.heartbeat().tasks)
            worker.terminate()
            assert worker.wait(30) == 0
            assert stuck.status() == "UNAVAILABLE"
        assert not cluster.events("stopped")[-1]["drained"]


def test_a_restart_in_mid_job_costs_a_delay_and_the_stored_matrices(cluster, client, rng):
    a, b = rng.standard_normal((2, 400, 400))
    stored = client.store(a)

    def restart(_tasks):
        cluster.master.kill()
        cluster.workers[0].thaw()
        cluster.master.restart()

    seen, restart_once = set(), once_in_flight(restart)
    cluster.workers[0].freeze()
    product = client.matmul(a, b, progress=lambda now: (seen.add(now.job_id), restart_once(now)))
    assert_product(product, a, b)
    assert len(seen) == 2
    with pytest.raises(rkrp.NotStoredError, match="restarted"):
        client.matmul(stored, b)


def test_what_a_client_does_while_its_master_is_down(cluster, client):
    cluster.master.kill()
    with rkrp.Client(cluster.address) as stranger, pytest.raises(rkrp.UnavailableError, match="cannot reach"):
        stranger.matmul([1], [1])
    with pytest.raises(rkrp.UnavailableError, match="lost the master"):
        client.matmul([1], [1], retry=False)
    with pytest.raises(rkrp.UnavailableError, match="not back by the deadline"):
        client.matmul([1], [1], deadline=0.5)
    with ThreadPoolExecutor(2) as pool:
        product, stored = pool.submit(client.matmul, [2], [3]), pool.submit(client.store, [[4]])
        cluster.master.restart()
        assert (product.result(), stored.result() @ [5]) == (6, 20)


@pytest.mark.parametrize(
    ("status", "details", "error"),
    [
        ("UNKNOWN", "Stream removed (Socket closed)", rkrp.UnavailableError),
        ("ABORTED", "refill is off; the last failure: UNAVAILABLE: Stream removed", rkrp.WorkersLostError),
    ],
)
def test_a_lost_worker_is_not_taken_for_a_lost_master(cluster, status, details, error):
    channel = Channel(cluster.address, Security(), None)
    assert type(channel._translate(status, details)) is error
    channel.close()
