"""Shared memory between real processes: who sees what, what it costs, and what is left of it."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rkrp
from tests.rig.census import WatchedCluster
from tests.rig.clusters import FaultyCluster, once_in_flight, strike_in_mid_job, wait_until
from tests.rig.local import regions_of
from tests.rig.promise import assert_product

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux shares memory")

TILES = rkrp.Code("replicated", 3, 2)


@pytest.fixture(scope="module")
def own_cluster():
    with FaultyCluster(3) as cluster:
        yield cluster


@pytest.fixture
def cluster(own_cluster):
    """Once a test's clients have gone, no server may hold a region."""
    yield own_cluster
    own_cluster.heal()
    wait_until(lambda: not any(regions_of(p.pid) for p in (own_cluster.master, *own_cluster.workers)), 40)


@pytest.fixture
def operands(rng):
    return rng.standard_normal((2, 600, 600))


def roads(report):
    return bool(report.shared_bytes_with_client), bool(report.shared_bytes_with_workers)


def test_the_client_heeds_the_variable_and_the_master_still_shares_with_its_workers(operands, monkeypatch):
    with rkrp.LocalCluster(2) as cluster:
        monkeypatch.setenv("RKRP_SHARED_MEMORY", "false")
        held = []

        def reuses_regions():
            a, b = operands * (1 + len(held))
            with rkrp.Client(cluster.address) as client:
                product, report = client.multiply(a, b, code=TILES)
            assert_product(product, a, b)
            assert roads(report) == (False, True)
            held.append(set(regions_of(cluster.master.pid)))
            return len(held) > 2 and set.intersection(*held[-3:])

        wait_until(reuses_regions)


def test_workers_may_refuse_it(operands):
    with (
        rkrp.LocalCluster(2, worker_options=["--no-shared-memory"]) as cluster,
        rkrp.Client(cluster.address) as client,
    ):
        product, report = client.multiply(*operands, code=TILES)
        assert not any(regions_of(worker.pid) for worker in cluster.workers)
    assert_product(product, *operands)
    assert roads(report) == (True, False)


@pytest.mark.parametrize(("memory", "with_client"), [("12MB", False), ("19MB", True)])
def test_it_counts_against_the_memory_and_streams_carry_what_does_not_fit(operands, memory, with_client):
    with WatchedCluster(2, master=f"--memory {memory}") as cluster, rkrp.Client(cluster.address) as client:
        held = []

        def watch(_progress):
            metrics = cluster.metrics()
            held.append(metrics["rkrp_shared_bytes"] + metrics["rkrp_reserved_bytes"])

        product, report = client.multiply(*operands, code=rkrp.Code("replicated", 2, 1), progress=watch)
        assert_product(product, *operands)
        assert roads(report)[0] == with_client
        assert 0 < max(held) <= int(memory[:-2]) * 10**6
        wait_until(lambda: not cluster.metrics()["rkrp_shared_bytes"] and not regions_of(cluster.master.pid))


def test_regions_are_reused_by_their_client_and_by_no_other(cluster, client, operands):
    first = client.matmul(*operands, code=TILES)
    kept, own = first.copy(), regions_of(os.getpid())
    assert_product(client.matmul(*operands[::-1], code=TILES), *operands[::-1])
    assert regions_of(os.getpid()) == own
    np.testing.assert_array_equal(first, kept)
    with rkrp.Client(cluster.address) as other:
        other.matmul(*operands, code=TILES)
        assert len(regions_of(os.getpid())) == len(own) + 1


def test_workers_only_read_the_operands_and_no_two_share_a_slot(cluster, client, operands):
    before = regions_of(os.getpid())
    client.matmul(*operands, code=TILES)
    (lent,) = regions_of(os.getpid()).keys() - before

    def once_all_have_slots():  # a worker that is overtaken loses its slot
        client.matmul(*operands, code=TILES)
        seen = [regions_of(worker.pid) for worker in cluster.workers]
        return all(lent in regions and "rw" in regions.values() for regions in seen) and seen

    seen = wait_until(once_all_have_slots)
    assert {regions[lent] for regions in seen} == {"r-"}
    slots = [inode for regions in seen for inode, access in regions.items() if access == "rw"]
    assert len(slots) == len(set(slots)) >= 3


@pytest.mark.parametrize("scheme", ["nonsystematic", "orthopoly", "polynomial"])
def test_no_worker_maps_the_operands_of_a_scheme_with_no_plain_tasks(cluster, client, left, operands, scheme):
    client.matmul(*operands, code=TILES)
    before = regions_of(os.getpid())
    with left(client, operands[0], rkrp.Code(scheme, 2, 1, 1)) as multiply:
        product, report = multiply(operands[1])
    assert_product(product, *operands)
    assert roads(report) == (True, True)
    (lent,) = regions_of(os.getpid()).keys() - before
    assert not any(lent in regions_of(worker.pid) for worker in cluster.workers)


def test_a_worker_that_changes_its_results_after_reporting_them_spoils_no_product(
    cluster, client, left, operands
):
    with left(client, operands[0], rkrp.Code(m=3, n=1, parity=0)) as multiply:
        cluster.misbehave(cluster.workers[:1], scribble=True)
        products = [multiply(operands[1]).product for _ in range(4)]
        products.append(client.matmul(*operands, code=TILES))
    for product in products:
        assert_product(product, *operands)


def test_a_worker_that_wakes_after_its_job_writes_where_nobody_looks(cluster, client, operands):
    progress, victims = strike_in_mid_job(cluster, lambda running: running[:1], lambda w: w.freeze(), 3)
    first = client.matmul(*operands, code=TILES, progress=progress)
    kept, (sleeper,) = first.copy(), victims
    slots = {inode for inode, access in regions_of(sleeper.pid).items() if access == "rw"}
    wait_until(lambda: not slots & regions_of(cluster.master.pid).keys())
    cluster.misbehave([sleeper], scribble=True)
    sleeper.thaw()
    for _ in range(3):
        assert_product(client.matmul(*operands[::-1], code=TILES), *operands[::-1])
    np.testing.assert_array_equal(first, kept)
    assert_product(first, *operands)


def test_a_killed_worker_leaves_nothing(cluster, client, operands):
    progress, _ = strike_in_mid_job(cluster, lambda running: running[:1], lambda w: w.kill(), 3)
    assert_product(client.matmul(*operands, code=TILES, progress=progress), *operands)


def test_a_killed_master_leaves_nothing_and_the_job_goes_to_the_next(cluster, client, operands):
    before, named, old = regions_of(os.getpid()), set(Path("/dev/shm").iterdir()), set()

    def replace_the_master(_running):
        old.update(regions_of(cluster.master.pid))
        cluster.master.restart()
        cluster.misbehave(cluster.workers)

    cluster.misbehave(cluster.workers, hold=True)
    product = client.matmul(*operands, code=TILES, progress=once_in_flight(replace_the_master, 3))
    assert_product(product, *operands)
    assert old - before.keys()
    wait_until(
        lambda: not any(old & regions_of(p).keys() for p in (os.getpid(), *(w.pid for w in cluster.workers)))
    )
    assert set(Path("/dev/shm").iterdir()) <= named
    assert roads(client.multiply(*operands).report)[0]


def test_an_idle_client_lets_go_of_a_killed_masters_region(cluster, client, operands):
    client.matmul(*operands)
    lent = regions_of(cluster.master.pid).keys() & regions_of(os.getpid()).keys()
    assert lent
    cluster.master.kill()
    wait_until(lambda: not lent & regions_of(os.getpid()).keys())


@pytest.mark.parametrize("forks", [False, True])
def test_a_killed_client_leaves_nothing_even_if_its_child_lives(cluster, client, forks):
    program = f"""
import os, sys, numpy as np, rkrp
a, client = np.ones((600, 600)), rkrp.Client({cluster.address!r}, token={cluster.token!r})
client.matmul(a, a)
if {forks} and not os.fork():
    os.read(0, 1)
    os._exit(0)
print(flush=True)
os.read(0, 1)
client.matmul(a, a)
"""
    with subprocess.Popen(
        [sys.executable, "-c", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        if not forks:
            cluster.misbehave(cluster.workers, hold=True)
            os.write(other.stdin.fileno(), b".")
            wait_until(lambda: client.status().jobs_running)
        assert regions_of(cluster.master.pid)
        other.kill()
        wait_until(lambda: not regions_of(cluster.master.pid) and not client.status().jobs_running, 30)
