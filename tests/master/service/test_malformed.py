"""Seeded sequences of malformed messages, at the framing and at both services."""

import math
import random
from collections import Counter

import numpy as np
import pytest
from google.protobuf.message import DecodeError

from rkrp_proto import dtypes, framing
from rkrp_proto.refusal import Refusal
from rkrp_proto.v1 import master_pb2, worker_pb2
from rkrp_proto.v1.code_pb2 import Code
from rkrp_proto.v1.matrix_pb2 import Matrix
from tests.rig import wire
from tests.rig.census import WatchedCluster, resources
from tests.rig.clusters import wait_until

CLEAN = {
    *("OK", "INVALID_ARGUMENT", "RESOURCE_EXHAUSTED", "OUT_OF_RANGE", "NOT_FOUND"),
    *("DEADLINE_EXCEEDED", "FAILED_PRECONDITION", "UNAVAILABLE"),
}
EDGES = {
    "int": [0, 0, 1, 2, 5, 14, 15, 255, 257, 4097, 2**16, 2**24, 2**31 - 1, 2**32 - 1],
    "float": [0.0, -1.0, 5e-324, 1e-16, 1e-3, 1e308, math.inf, -math.inf, math.nan],
    "str": ["", "kept", "\n\x00", "é" * 5000],
    "bytes": [b"", b"\xff" * 7, b"\xff" * 8],
    "bool": [False, True],
}
SEQUENCES = 250


@pytest.fixture(scope="module")
def cluster():
    with WatchedCluster(2, master="--max-job-bytes 8MiB", worker="--memory 32MiB") as cluster:
        yield cluster


def garble(draw, data):
    at = draw.randrange(len(data) + 1)
    return draw.choice([data[:at], data[:at] + draw.randbytes(1) + data[at + 1 :], data + data[at:]])


def spoil(draw, message):
    """Give some field, at any depth, a value from the edge of its range, or none."""
    field = draw.choice(message.DESCRIPTOR.fields)
    value = getattr(message, field.name)
    if draw.random() < 0.1:
        message.ClearField(field.name)
    elif field.message_type:
        spoil(draw, value.add() if hasattr(value, "add") else value)
    elif hasattr(value, "append"):
        value.append(draw.choice(EDGES["float"]))
    else:
        edge = draw.choice(EDGES[type(value).__name__])
        setattr(message, field.name, min(edge, 2**31 - 1) if field.enum_type else edge)


def matrix(draw, rows, cols):
    """A sound operand of random bytes, and those that are to be streamed."""
    message = Matrix(dtype=draw.randrange(15), transposed=draw.random() < 0.5)
    message.rows, message.cols = (cols, rows) if message.transposed else (rows, cols)
    data = draw.randbytes(rows * cols * dtypes.to_numpy(message.dtype).itemsize)
    if draw.random() < 0.5:
        message.data = data
        return message, b""
    message.streamed = True
    return message, data


def side(draw):
    return draw.choice([0, 1, 1, 2, 3, 3, 7, 7, 40, 300])


def multiply(draw, stored_id):
    rows, inner, columns = side(draw), side(draw), side(draw)
    (a, a_bytes), (b, b_bytes) = matrix(draw, rows, inner), matrix(draw, inner, columns)
    code = Code(scheme=draw.randrange(6), m=draw.randrange(4), n=draw.randrange(4))
    kind = draw.random()
    if kind < 0.15:
        a, a_bytes, code, (b, b_bytes) = Matrix(stored_id=stored_id), b"", None, matrix(draw, 3, columns)
    elif kind < 0.3:
        b, b_bytes = Matrix(same_as_a=True, transposed=not a.transposed), b""
    job = master_pb2.Job(a=a, b=b, code=code, progress=draw.random() < 0.3)
    return master_pb2.MultiplyRequest(job=job), a_bytes + b_bytes


def plan(draw, stored_id):
    request, _ = multiply(draw, stored_id)
    return master_pb2.GetPlanRequest(job=request.job, a_bits=draw.choice([None, 0, 7, 64, 2**32 - 1])), b""


def store(draw, _stored_id):
    a, data = matrix(draw, side(draw), side(draw))
    header = master_pb2.StoreHeader(a=a, code=Code(scheme=draw.randrange(6)))
    return master_pb2.StoreRequest(header=header), data


def factor(draw, inner):
    message = worker_pb2.Factor(
        rows=side(draw), dtype=draw.choice([1, 2, 4, 5]), column_major=draw.random() < 0.5
    )
    return message, draw.randbytes(message.rows * inner * dtypes.to_numpy(message.dtype).itemsize)


def compute(draw, share_id):
    inner = side(draw)
    task = worker_pb2.Task(inner=inner, panel_depth=256)
    (u, u_bytes), (v, v_bytes) = factor(draw, inner), factor(draw, inner)
    if inner == 3:
        task.share_id, u_bytes = share_id, b""
    else:
        task.u.CopyFrom(u)
    task.v.CopyFrom(v)
    return worker_pb2.ComputeRequest(task=task), u_bytes + v_bytes


def keep(draw, _share_id):
    u, data = factor(draw, inner := side(draw))
    share = worker_pb2.Share(id=str(draw.random()), u=u, inner=inner, panel_depth=256)
    return worker_pb2.KeepRequest(share=share), data


def sequence(draw, header, data):
    """The messages of a call, with faults in its header, its bytes, their order, or none of these."""
    for _ in range(draw.choice([0, 0, 1, 1, 3])):
        spoil(draw, header.ListFields()[0][1])
    cuts = sorted(draw.randrange(len(data) + 1) for _ in range(draw.randrange(4)))
    pieces = [data[start:stop] for start, stop in zip([0, *cuts], [*cuts, len(data)], strict=True)]
    messages = [header.SerializeToString(), *map(framing.frame, pieces)]
    at = draw.randrange(len(messages))
    match draw.randrange(12):
        case 0:
            messages[at] = garble(draw, messages[at])
        case 1:
            del messages[at]
        case 2:
            messages.insert(at, draw.choice(messages))
        case 3:
            draw.shuffle(messages)
        case 4:
            messages.insert(at, draw.randbytes(draw.randrange(20)))
    return messages


@pytest.mark.parametrize(
    ("method", "make"),
    [("Multiply", multiply), ("GetPlan", plan), ("Store", store), ("Compute", compute), ("Keep", keep)],
)
def test_any_sequence_ends_cleanly_and_leaves_nothing(cluster, client, method, make):
    on_master = method in ("Multiply", "GetPlan", "Store")
    server = cluster.master if on_master else cluster.workers[0]
    before, statuses = resources(server.pid), Counter()
    with wire.Peer(server.address, cluster.token) as peer, client.store(np.eye(3)) as stored:
        if not on_master:
            peer.call("Keep", wire.share("kept", 2, 3), *wire.chunks(48)).finish().read()
        for seed in range(SEQUENCES):
            draw = random.Random(seed)
            header, data = make(draw, stored.id if on_master else "kept")
            call = peer.call(method, *sequence(draw, header, data))
            if draw.random() < 0.1:
                call.cancel()
                continue
            kept = method == "Multiply" and header.job.keep
            status = call.finish().status(lasting=kept or method in ("Store", "Keep"))
            assert status in CLEAN, f"seed {seed}: {status}: {call.details}"
            statuses[status] += 1
    for name in filter(None, (each.name for each in client.status().stored)):
        client.delete(name)
    assert min(statuses["OK"], statuses["INVALID_ARGUMENT"]) > SEQUENCES / 10
    assert_as_new(cluster, client)
    assert resources(server.pid)["fds"] <= before["fds"] + 4


@pytest.mark.parametrize(
    "method", ["Release", "GetStatus", "GetPlan", "Heartbeat", "Hurry", "Multiply", "Compute"]
)
def test_noise_silence_and_oversized_messages_end_cleanly(cluster, client, method):
    server = cluster.workers[0] if method in ("Heartbeat", "Hurry", "Compute") else cluster.master
    draw = random.Random(0)
    noise = [[draw.randbytes(draw.randrange(12)) for _ in range(draw.randrange(3))] for _ in range(60)]
    with wire.Peer(server.address, cluster.token) as peer:
        for messages in noise:
            assert peer.call(method, *messages).finish().status() in ("OK", "INVALID_ARGUMENT"), messages
        oversized = peer.call(method, framing.frame(bytes(5 << 20))).finish().status()
        assert oversized in ("RESOURCE_EXHAUSTED", "INVALID_ARGUMENT")
    assert_as_new(cluster, client)


def test_empty_products_with_huge_sides_take_no_work(cluster):
    most = 2**32 - 1
    with wire.Peer(cluster.address, cluster.token) as peer:
        for shape in [(most, 0, 0), (0, most, 0), (0, 0, most)]:
            for dtype in ("float64", "int64", "bool"):
                assert peer.call("Multiply", wire.job(*shape, dtype)).finish().status() == "OK"


def assert_as_new(cluster, client):
    assert not cluster.events(level="error")
    gauges = ("rkrp_jobs_running", "rkrp_jobs_queued", "rkrp_reserved_bytes", "rkrp_stored_bytes")
    wait_until(lambda: not any(map(cluster.metrics().get, gauges)))
    with wire.Peer(cluster.workers[0].address, cluster.token) as worker:
        wait_until(lambda: not ((beat := worker.heartbeat()).tasks or beat.share_bytes))
    cluster.assert_holds_nothing()
    assert client.matmul([2], [3]) == 6


def test_frames_are_protobuf_and_join_up_again():
    draw = random.Random(0)
    for size in [0, 1, 127, 128, 16383, 16384, 2**21 - 1, 2**21, *draw.sample(range(5 << 20), 10)]:
        data = draw.randbytes(size)
        messages = list(framing.frames(memoryview(data)))
        assert b"".join(master_pb2.MultiplyRequest.FromString(m).chunk for m in messages) == data
        assert framing.parse(framing.frame(data), master_pb2.MultiplyRequest) == data
        assert all(len(message) < 2 * framing.CHUNK_BYTES for message in messages)


def test_the_framing_reads_damaged_messages_as_protobuf_does():
    for seed in range(20_000):
        draw = random.Random(seed)
        chunk, header = framing.frame(draw.randbytes(draw.choice([0, 1, 5, 130]))), wire.job(1, 2, 3)
        parts = draw.choices([chunk, chunk, header.SerializeToString(), b"\x7a\x81\x80\x00x"], k=1 + seed % 2)
        data = garble(draw, b"".join(parts))
        try:
            expected = master_pb2.MultiplyRequest.FromString(data)
        except DecodeError:
            with pytest.raises(Refusal):
                framing.parse(data, master_pb2.MultiplyRequest)
        else:
            parsed = framing.parse(data, master_pb2.MultiplyRequest)
            assert parsed == (expected.chunk if expected.HasField("chunk") else expected), seed
