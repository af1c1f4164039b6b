"""What may come in at a server's local socket."""

import fcntl
import os
import random
import sys

import numpy as np
import pytest

from rkrp_proto.v1 import master_pb2, worker_pb2
from rkrp_proto.v1.matrix_pb2 import Matrix
from rkrp_proto.v1.notes_pb2 import Borrow, Note
from rkrp_runtime.sharing import regions
from tests.rig import wire
from tests.rig.census import WatchedCluster
from tests.rig.clusters import wait_until
from tests.rig.local import Socket, regions_of

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux shares memory")

BORROW = Note(borrow=Borrow(size_bytes=4096))
ASK = {"master": BORROW, "worker": Note(task={"number": 1})}


@pytest.fixture(scope="module")
def own_cluster():
    with WatchedCluster(1, master="--stall-seconds 2") as cluster:
        yield cluster


@pytest.fixture
def cluster(own_cluster):
    yield own_cluster
    assert own_cluster.master.running and own_cluster.workers[0].running
    assert not own_cluster.events(level="error")
    wait_until(lambda: not regions_of(own_cluster.master.pid))


def invitation(cluster, server):
    if server == "master":
        process, method, request = cluster.master, "GetStatus", master_pb2.GetStatusRequest(invite=True)
    else:
        process, method, request = cluster.workers[0], "Heartbeat", worker_pb2.HeartbeatRequest(invite=True)
    with wire.Peer(process.address) as stranger, wire.Peer(process.address, cluster.token) as peer:
        assert stranger.call(method, request).finish().status() == "UNAUTHENTICATED"
        kind = master_pb2.GetStatusResponse if server == "master" else worker_pb2.HeartbeatResponse
        return kind.FromString(peer.call(method, request).finish().read()).invitation


@pytest.mark.parametrize("server", ASK)
def test_only_a_ticket_that_the_token_bought_lets_a_process_in_and_only_once(cluster, server):
    invited = invitation(cluster, server)
    for ticket, admitted in [(b"", False), (bytes(32), False), (None, True), (None, False)]:
        with Socket(invited, ticket) as connection:
            assert bool(connection.send(ASK[server]).receive()) == admitted


@pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="only root can become another user")
@pytest.mark.parametrize("server", ASK)
def test_another_user_is_turned_away_even_with_a_ticket(cluster, server):
    invited = invitation(cluster, server)
    os.seteuid(65534)
    try:
        connection = Socket(invited)
    finally:
        os.seteuid(0)
    with connection:
        assert not connection.send(ASK[server]).receive()


@pytest.mark.parametrize(
    ("kind", "status"),
    [("sound", ""), ("unsealed", "NOT_FOUND"), ("short", "NOT_FOUND"), ("a file", "NOT_FOUND")],
)
def test_a_worker_maps_only_what_cannot_shrink_under_it(cluster, tmp_path, kind, status):
    descriptor = (
        os.open(tmp_path / "file", os.O_CREAT | os.O_RDWR)
        if kind == "a file"
        else os.memfd_create("test", os.MFD_ALLOW_SEALING)
    )
    os.write(descriptor, np.full(512 if kind == "short" else 1024, 3.0).tobytes())
    if kind in ("sound", "short"):
        fcntl.fcntl(descriptor, fcntl.F_ADD_SEALS, fcntl.F_SEAL_SHRINK)
    term = {"rows": 1, "place": {"region": 5, "row_stride": 8, "column_stride": 8}}
    task = {"number": 1, "task": {"u": {"rows": 1, "terms": [term]}, "inner": 1024}}
    with Socket(invitation(cluster, "worker")) as connection:
        connection.send(Note(region={"id": 5, "size_bytes": 8192}), descriptor)
        os.close(descriptor)
        outcome = connection.send(Note(task=task)).receive().outcome
        assert (outcome.status, np.frombuffer(outcome.data).tolist()) == (status, [] if status else [9216])
        task["task"]["inner"] = 1025
        assert connection.send(Note(task=task)).receive().outcome.status == (status or "INVALID_ARGUMENT")


def test_a_region_that_is_shown_to_be_read_cannot_be_mapped_to_be_written():
    region = regions.Region(4096)
    descriptor = region.descriptor(writable=False)
    with pytest.raises(PermissionError):
        regions.mapped(descriptor, 4096, writable=True)
    os.close(descriptor)
    region.close(wipe=True)


def test_the_master_takes_no_descriptor(cluster):
    region = regions.Region(4096)
    descriptor = region.descriptor(writable=True)
    with Socket(invitation(cluster, "master")) as connection:
        assert not connection.send(Note(region={"id": 5, "size_bytes": 4096}), descriptor).receive()
    os.close(descriptor)
    region.close(wipe=True)


def request(a_offset=0, product_offset=64, **fields):
    a = Matrix(rows=1, cols=1, region_offset=a_offset)
    job = master_pb2.Job(a=a, b=Matrix(same_as_a=True), product_offset=product_offset, **fields)
    return Note(request=master_pb2.MultiplyRequest(job=job).SerializeToString())


def outcome_of(connection):
    while (note := connection.receive()) and note.HasField("response"):
        pass
    return note.outcome.status if note else "hung up"


@pytest.mark.parametrize(
    ("job", "status"),
    [
        (request(), ""),
        (request(a_offset=64), "INVALID_ARGUMENT"),
        (request(a_offset=8), "INVALID_ARGUMENT"),
        (request(a_offset=2**63), "INVALID_ARGUMENT"),
        (request(product_offset=4096), "INVALID_ARGUMENT"),
        (request(code={"scheme": "SCHEME_NONSYSTEMATIC"}), "INVALID_ARGUMENT"),
        (Note(request=b"\xff"), "INVALID_ARGUMENT"),
        (BORROW, "hung up"),
        (Note(returned=True), "hung up"),
    ],
)
def test_a_job_must_lie_within_its_loan(cluster, job, status):
    with Socket(invitation(cluster, "master")) as connection:
        lent = connection.send(BORROW).receive().lent
        entries = connection.reader.regions[lent].view(float)
        entries[0] = 3
        assert outcome_of(connection.send(job)) == status
        assert entries[8] == (0 if status else 9)


def test_no_job_over_grpc_can_name_a_region(cluster):
    with wire.Peer(cluster.address, cluster.token) as master:
        call = master.call("Multiply", request().request).finish()
        assert call.status() == "INVALID_ARGUMENT"
        assert "no region" in call.details


def test_a_loan_that_is_not_used_is_taken_back(cluster):
    with Socket(invitation(cluster, "master")) as connection:
        assert connection.send(BORROW).receive().lent
        assert not connection.receive()


@pytest.mark.parametrize("server", ASK)
def test_noise_harms_no_server(cluster, client, server):
    draw = random.Random(0)
    for _ in range(60):
        with Socket(invitation(cluster, server)) as connection:
            body = draw.choice([request(), *ASK.values()]).SerializeToString()
            at = draw.randrange(len(body))
            body = body[:at] + draw.randbytes(draw.randrange(3)) + body[at + 1 :]
            connection.raw.sendall(draw.choice([len(body), 2**31, 1]).to_bytes(4, "little") + body)
    assert client.matmul([2], [3]) == 6
