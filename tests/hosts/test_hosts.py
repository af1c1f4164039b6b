"""A pool in network namespaces with shaped links: partitions, loss, and links that are very slow."""

import shutil
from contextlib import contextmanager

import pytest

import rkrp
from bench import network
from tests.rig.clusters import once_in_flight, wait_until
from tests.rig.forwarder import Forwarder
from tests.rig.promise import assert_product

WORKERS = range(1, 5)
CODE = rkrp.Code(m=2, n=2, parity=0)


@pytest.fixture(scope="module")
def shared_hosts():
    if obstacle := network.obstacle():
        pytest.skip(obstacle)
    with network.Network(1 + len(WORKERS), mbits=200) as hosts:
        hosts.start_pool()
        with Forwarder(hosts.master_address, hosts.pids[0]) as way, rkrp.Client(way.address) as hosts.client:
            yield hosts


@pytest.fixture
def hosts(shared_hosts):
    """Once every worker is live and reaches the others."""
    shared_hosts.client.wait_for_workers(len(WORKERS))
    wait_until(lambda: roads(shared_hosts) == {"relayed"})
    return shared_hosts


def roads(hosts):
    return {worker.road for worker in hosts.client.status().workers}


@contextmanager
def counting(hosts):
    """Gives a function for the bytes that have left the master's host since."""
    before = hosts.sent_bytes(0)
    yield lambda: hosts.sent_bytes(0) - before


@pytest.fixture
def operands(rng):
    return rng.standard_normal((400, 2500)), rng.standard_normal((2500, 400))


@pytest.mark.parametrize("code", [None, CODE], ids=["tiles", "fixed"])
def test_the_operands_cross_the_masters_link_about_once(hosts, operands, code):
    hosts.client.matmul(*operands, code=CODE)  # which measures the link
    with counting(hosts) as sent:
        assert_product(hosts.client.matmul(*operands, code=code), *operands)
        assert sent() < 1.3 * sum(x.nbytes for x in operands)


def test_a_host_that_is_cut_off_in_mid_job_is_worked_around_and_comes_back(hosts, operands):
    cut = once_in_flight(lambda _running: network.set_link(hosts.pids[1], up=False), 4)
    try:
        product, report = hosts.client.multiply(*operands, code=CODE, progress=cut, deadline=60)
    finally:
        network.set_link(hosts.pids[1], up=True)
    assert_product(product, *operands)
    assert "host-1" in report.stragglers
    assert not report.wrong_workers
    assert set(report.failed_workers) <= {"host-1"}
    hosts.client.wait_for_workers(len(WORKERS))


def test_workers_that_cannot_reach_each_other_find_that_out_once_and_find_the_repair(hosts, operands):
    def job():
        product, report = hosts.client.multiply(*operands, code=rkrp.Code(m=4, n=1, parity=0))
        assert_product(product, *operands)
        assert not report.failed_workers
        return report

    hosts.isolate(WORKERS)
    try:
        wait_until(lambda: not job().bytes_between_workers and "kept" in roads(hosts))
        assert not job().bytes_between_workers
    finally:
        hosts.isolate(WORKERS, on=False)
    wait_until(lambda: roads(hosts) == {"relayed"} and job().bytes_between_workers)


@pytest.mark.skipif(not shutil.which("nft"), reason="dropping packets takes nft")
def test_lost_packets_cost_only_time(hosts, operands):
    hosts.lose(percent=2)
    try:
        product, report = hosts.client.multiply(*operands, deadline=120)
    finally:
        hosts.lose(percent=0)
    assert_product(product, *operands)
    assert not report.wrong_workers + report.failed_workers


def test_heartbeats_do_not_queue_behind_blocks(hosts, rng):
    a, b = rng.standard_normal((200, 3000)), rng.standard_normal((3000, 200))
    states = set()
    for host in WORKERS:
        hosts.shape(host, mbits=16)
    try:
        product = hosts.client.matmul(
            a,
            b,
            code=rkrp.Code(m=1, n=1, parity=0, refill=False),
            progress=lambda _: states.update(worker.state for worker in hosts.client.status().workers),
        )
    finally:
        for host in WORKERS:
            hosts.shape(host, mbits=200)
    assert_product(product, a, b)
    assert states == {"live"}
