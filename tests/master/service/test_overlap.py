"""Blocks go out during the upload, and tiles come back during the race."""

import numpy as np
import pytest

import rkrp
from rkrp_proto import framing
from rkrp_proto.v1 import master_pb2 as pb
from rkrp_runtime.code_messages import code_to_proto
from tests.rig import wire
from tests.rig.clusters import wait_until
from tests.rig.promise import assert_product

CODE = rkrp.Code(m=2, n=2, parity=0, refill=False)


@pytest.fixture
def operands(rng):
    return rng.standard_normal((801, 600)), rng.standard_normal((600, 803))


def test_workers_get_blocks_before_the_upload_has_ended(operands):
    a, b = operands
    with (
        rkrp.LocalCluster(4, master_options=["--no-shared-memory"]) as cluster,
        rkrp.Client(cluster.address) as client,
        wire.Peer(cluster.address, cluster.token) as master,
        wire.Peer(cluster.workers[0].address, cluster.token) as worker,
    ):
        client.wait_for_workers(4)
        *most, last = framing.frames(memoryview(a.tobytes() + b.tobytes()))
        call = master.call("Multiply", wire.job(801, 600, 803, code=code_to_proto(CODE)), *most)
        wait_until(lambda: worker.heartbeat().tasks)  # a block of B, which cannot be whole yet
        assert call.send(last).finish().status() == "OK"
    header, *chunks, report = map(pb.MultiplyResponse.FromString, call.responses)
    assert header.product.streamed
    assert_product(np.frombuffer(b"".join(each.chunk for each in chunks)).reshape(801, 803), a, b)
    assert all(each.WhichOneof("part") == "chunk" for each in chunks)
    assert report.report.bytes_to_workers == (802 + 804) * 600 * 8


@pytest.mark.parametrize("order", "CF")
def test_tiles_reach_the_client_while_another_is_held(cluster, client, operands, order):
    cluster.misbehave(cluster.workers[:1], hold=True)
    early = []

    def progress(update):
        if update.phase == "race" and update.downloaded_bytes:
            early.append(update.downloaded_bytes)
            cluster.misbehave(cluster.workers)

    out = np.empty((801, 803), order=order)
    code = rkrp.Code(m=4, n=2, parity=0, refill=False)
    report = client.multiply(*operands, code=code, out=out, progress=progress, deadline=60).report
    assert_product(out, *operands)
    assert 0 < early[0] < out.nbytes == report.bytes_to_client


def test_early_tiles_and_recovered_ones_make_one_product(cluster, client, operands):
    a, b = operands
    a[3], b[:, -1], a[500, 7] = 0, 0, np.inf
    cluster.misbehave(cluster.workers[:2], fail=True)
    product = client.matmul(a, b, code=rkrp.Code(m=3, n=2, parity=2, refill=False))
    assert not np.isfinite(product[500]).any()
    assert_product(np.delete(product, 500, 0), np.delete(a, 500, 0), b)


def test_a_symmetric_product_gets_both_halves_of_each_tile(client, operands):
    x = operands[1]
    product = client.matmul(x.T, x, code=rkrp.Code("replicated", 4, 4))
    assert_product(product, x.T, x)
    assert (product == product.T).all()


def test_a_job_that_fails_after_some_tiles_have_gone_is_an_error(cluster, client, operands):
    cluster.misbehave(cluster.workers[:1], hold=True)

    def progress(update):
        if update.downloaded_bytes:
            cluster.misbehave(cluster.workers[:1], fail=True)

    with pytest.raises(rkrp.WorkersLostError) as error:
        client.matmul(*operands, code=rkrp.Code(m=4, n=2, parity=0, refill=False), progress=progress)
    assert error.value.report.failed_workers == ["worker-1"]
