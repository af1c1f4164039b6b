"""Blocks that real workers pass to each other, and relays that fail."""

import numpy as np
import pytest

import rkrp
from rkrp_master.engine.relays import Copy, Relays
from tests.rig.census import WatchedCluster
from tests.rig.certificates import Authority
from tests.rig.clusters import FaultyCluster
from tests.rig.promise import assert_product

STREAMS = ["--no-shared-memory"]
CODE = rkrp.Code(m=2, n=3, parity=0)


@pytest.fixture(scope="module")
def shared_cluster():
    with FaultyCluster(workers=6, master_options=STREAMS) as cluster:
        yield cluster


@pytest.fixture
def operands(rng):
    return rng.standard_normal((240, 3000)), rng.standard_normal((3000, 240))


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128, np.int64])
@pytest.mark.parametrize("order", "CF")
def test_a_plain_block_leaves_the_master_once(client, operands, dtype, order):
    a, b = (np.asarray(100 * x, dtype, order=order) for x in operands)
    product, report = client.multiply(a, b, code=CODE)
    assert_product(product, a, b, 1e-4 if dtype == np.float32 else 1e-12)
    assert report.bytes_to_workers == a.nbytes + b.nbytes
    assert report.bytes_between_workers >= 2 * a.nbytes + b.nbytes
    assert "among them" in str(report)


def test_parity_is_mixed_from_relayed_blocks_but_a_nonsystematic_job_relays_none(cluster, client, operands):
    a, b = operands
    cluster.misbehave(cluster.workers[:1], fail=True)
    product, report = client.multiply(a, b, code=rkrp.Code(m=2, n=2, parity=2, refill=False))
    assert_product(product, a, b)
    assert sum(not task.raw for task in report.tasks) == 2
    assert report.bytes_to_workers == a.nbytes + b.nbytes

    product, report = client.multiply(a, b, code=rkrp.Code("nonsystematic", 2, 2, 2))
    assert_product(product, a, b)
    assert not report.bytes_between_workers


def test_blocks_that_were_sent_ahead_and_turn_out_to_need_scaling_are_not_used(client, operands):
    a, b = operands
    a[7] *= 1e200
    b[5, 9] = np.nan
    product = client.matmul(a, b, code=CODE)
    assert np.isnan(product[:, 9]).all()
    assert_product(np.delete(product, 9, 1), a, np.delete(b, 9, 1))


@pytest.mark.parametrize("code", [CODE, rkrp.Code("replicated", 6, 6)], ids=["fixed", "tiles"])
@pytest.mark.parametrize("fault", ["freeze", "die", "crawl", "corrupt"])
def test_a_bad_relay_gets_no_innocent_worker_named(cluster, client, rng, fault, code):
    a, b = rng.standard_normal((480, 3000)), rng.standard_normal((3000, 480))
    cluster.master.restart()  # which forgets who is shunned
    client.wait_for_workers(6)
    cluster.misbehave(cluster.workers, relay=fault)
    product, report = client.multiply(a, b, code=code, deadline=60)
    assert_product(product, a, b)
    assert not report.wrong_workers
    assert set(report.failed_workers) <= {cluster.first_relay().name}


def test_wrong_arithmetic_on_relayed_blocks_is_still_named(cluster, client, operands):
    cluster.master.restart()
    client.wait_for_workers(6)
    cluster.misbehave(wrong := cluster.workers[3:], add=1e-6)
    product, report = client.multiply(*operands, code=CODE)
    assert_product(product, *operands)
    assert report.bytes_between_workers
    assert report.wrong_workers == [worker.name for worker in wrong]


def test_nothing_is_held_after_a_relayed_job(operands):
    with WatchedCluster(4, master=STREAMS[0]) as cluster, rkrp.Client(cluster.address) as client:
        client.wait_for_workers(4)
        assert client.multiply(*operands, code=rkrp.Code(m=2, n=2, parity=0)).report.bytes_between_workers
        cluster.assert_holds_nothing()
        assert cluster.metrics()["rkrp_bytes_total between_workers"]


@pytest.mark.parametrize("authority_given", [True, False])
def test_relays_use_the_pools_tls_or_are_not_tried(tmp_path, operands, authority_given):
    authority = Authority(tmp_path, "ca")
    cert, key = authority.issue("server")
    tls = [f"--tls-cert={cert}", f"--tls-key={key}", f"--tls-client-ca={authority.path}"]
    trust = [f"--tls-ca={authority.path}"]
    options = {"master_options": STREAMS + tls + trust, "worker_options": tls + trust * authority_given}
    with (
        rkrp.LocalCluster(4, **options) as cluster,
        rkrp.Client(
            cluster.address, token=cluster.token, tls_ca=authority.path, tls_cert=cert, tls_key=key
        ) as client,
    ):
        roads = {worker.road for worker in client.wait_for_workers(4).workers}
        product, report = client.multiply(*operands, code=rkrp.Code(m=2, n=2, parity=0))
    assert_product(product, *operands)
    assert roads == {"relayed" if authority_given else "kept"}
    assert bool(report.bytes_between_workers) == authority_given


class TestRules:
    @pytest.fixture
    def chain(self):
        relays, copies = Relays(lambda *_: True), [Copy("block", name, 100) for name in "abcd"]
        assert [relays.route(copy, 0) for copy in copies] == [None, *copies[:3]]
        return relays, copies

    def test_only_the_next_in_line_leaves_a_silent_source_and_never_for_its_own_follower(self, chain):
        relays, (a, b, c, d) = chain
        assert relays.route(b, 1, failed=True) is None
        assert [relays.route(copy, 1) for copy in (c, d)] == [b, c]
        assert relays.route(Copy("block", "e", 100), 1) is not a

    def test_a_late_head_is_left_by_its_follower_alone(self, chain):
        relays, (a, b, c, _) = chain
        assert relays.route(b, 100) is a
        relays.usual_seconds = 1
        assert (relays.route(c, 100), relays.route(b, 100), relays.route(c, 101)) == (b, None, b)

    def test_after_two_failures_a_worker_tries_no_more(self, chain):
        relays, (*_, d) = chain
        assert relays.route(d, 1, failed=True)
        assert relays.route(d, 2, failed=True) is None
