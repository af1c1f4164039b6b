"""A real worker's cache of blocks, and tasks that name them."""

import numpy as np
import pytest

import rkrp
from rkrp_proto import framing
from rkrp_proto.v1 import worker_pb2 as pb
from tests.rig import wire

ROWS, INNER = 500, 256
"""A block is just over 1 MB."""


@pytest.fixture
def worker():
    with (
        rkrp.LocalCluster(1, worker_options=["--memory", "8MB"]) as cluster,
        wire.Peer(cluster.workers[0].address, cluster.token) as peer,
    ):
        yield peer


def keep(worker, block_id, values):
    call = begin(worker, block_id, values.shape).send(pb.CacheRequest(source=pb.Source()))
    assert report(call.send(framing.frame(values.tobytes())).finish()).received_bytes == values.nbytes
    return call


def begin(worker, block_id, shape):
    call = worker.call("Cache", pb.CacheRequest(block=wire.share(block_id, *shape).share))
    assert report(call).received_bytes == 0
    return call


def report(call):
    return pb.CacheResponse.FromString(call.read())


def compute(worker, *terms, rows=ROWS):
    task = pb.Task(u=pb.Factor(rows=rows, terms=terms), inner=INNER)
    call = worker.call("Compute", pb.ComputeRequest(task=task)).finish()
    status = call.status()
    return status, np.frombuffer(b"".join(pb.ComputeResponse.FromString(r).chunk for r in call.responses))


def test_a_factor_is_a_weighted_sum_of_blocks_and_a_short_one_is_padded(worker, rng):
    blocks, weights = (
        [rng.random((rows, INNER)) for rows in (30, 20)],
        [rng.random(rows) for rows in (30, 20)],
    )
    for name, block in zip("xy", blocks, strict=True):
        keep(worker, name, block)
    terms = [
        pb.Term(block_id=n, rows=len(w), weights=w.tobytes()) for n, w in zip("xy", weights, strict=True)
    ]
    status, result = compute(worker, *terms, rows=30)
    u = blocks[0] * weights[0][:, None]
    u[:20] += blocks[1] * weights[1][:, None]
    assert status == "OK"
    np.testing.assert_allclose(result, (u @ u.T).ravel(), rtol=1e-13)


def test_the_least_lately_used_block_makes_room_and_its_call_ends(worker):
    calls = {name: keep(worker, name, np.ones((ROWS, INNER))) for name in "abc"}
    assert compute(worker, pb.Term(block_id="a", rows=ROWS))[0] == "OK"
    keep(worker, "d", np.ones((ROWS, INNER)))
    assert calls["b"].status() == "OK"
    statuses = [compute(worker, pb.Term(block_id=name, rows=ROWS))[0] for name in "abcd"]
    assert statuses == ["OK", "NOT_FOUND", "OK", "OK"]


def test_a_block_is_passed_on_while_it_arrives_and_a_wait_is_not_silence(worker, rng):
    data = rng.random((ROWS, INNER)).tobytes()
    call = begin(worker, "x", (ROWS, INNER)).send(
        pb.CacheRequest(source=pb.Source()), framing.frame(data[:900])
    )
    fetch = worker.call("Fetch", pb.FetchRequest(block_id="x", offset=100)).finish()
    chunks = iter(lambda: pb.FetchResponse.FromString(fetch.read()).chunk, None)
    assert next(filter(None, chunks)) == data[100:900]
    assert next(chunks) == b""
    call.send(framing.frame(data[900:])).finish()
    assert fetch.status() == "OK"
    assert b"".join(pb.FetchResponse.FromString(each).chunk for each in fetch.responses) == data[900:]


@pytest.mark.parametrize("address", ["unix:/tmp/socket", "localhost:1", "dns:///127.0.0.1:1"])
def test_a_source_must_be_an_ip_address(worker, address):
    call = begin(worker, "x", (ROWS, INNER)).send(pb.CacheRequest(source=pb.Source(address=address)))
    assert "must be an IP address" in report(call).trouble


def test_the_cache_yields_to_a_task_that_needs_the_memory(worker):
    calls = [keep(worker, name, np.ones((ROWS, INNER))) for name in "abc"]
    assert worker.call("Compute", wire.task(980, 1, 980), *wire.chunks(2 * 980 * 8)).finish().status() == "OK"
    assert [call.status() for call in calls] == ["OK"] * 3
    assert worker.heartbeat().share_bytes == 0
