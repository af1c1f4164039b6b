"""Real workers that share a host, and what each takes of it."""

import contextlib
import json
import os

import numpy as np
import pytest

import rkrp
from rkrp._processes import Process
from rkrp_proto import framing
from rkrp_proto.v1 import worker_pb2 as pb
from rkrp_runtime import machine
from rkrp_worker import allotment
from rkrp_worker.allotment import Allotments
from rkrp_worker.limits import Limits
from tests.rig import wire
from tests.rig.clusters import wait_until
from tests.rig.promise import assert_product

MIB = 1 << 20
JOB = {"SLURM_JOB_ID": "7", "SLURM_CPUS_ON_NODE": "2", "SLURM_MEM_PER_NODE": "480"}
BUDGET = 360 * MIB


@pytest.fixture
def start(tmp_path):
    """Starts a server in a Slurm job."""
    with contextlib.ExitStack() as stack:

        def start(name, *arguments, **variables):
            inherited = {key: value for key, value in os.environ.items() if not key.endswith("_THREADS")}
            environment = inherited | JOB | {"RKRP_LOG_JSON": "true"} | variables
            server = Process(name, arguments, environment, tmp_path / name)
            stack.callback(server.kill)
            return server

        yield start


def heartbeat(peer, **allotted):
    call = peer.call("Heartbeat", pb.HeartbeatRequest(allotment=allotted))
    return pb.HeartbeatResponse.FromString(call.finish().read())


def test_shares_follow_workers_that_leave_and_join(start, tmp_path, rng):
    workers = [start(f"worker-{number}", "worker") for number in range(3)]
    for worker in workers:
        worker.wait_until_listening()
    master = start("master", "master", "--workers", ",".join(worker.address for worker in workers))
    master.wait_until_listening()

    def last_usage():
        lines = (tmp_path / "worker-0").read_text().split("\n")[:-1]
        told = [json.loads(line) for line in lines if "host shared" in line]
        return told and (told[-1]["threads"], told[-1]["memory_bytes"], told[-1]["shared_cores"])

    a = rng.standard_normal((600, 600))
    with rkrp.Client(master.address) as client:
        wait_until(lambda: last_usage() == (1, BUDGET // 3, True))
        client.wait_for_workers(3)
        with client.store(a) as stored:
            for worker in workers[1:]:
                worker.kill()
            wait_until(lambda: last_usage() == (min(machine.cores(), 2), BUDGET, False))
            assert_product(client.matmul(a, a), a, a)
            workers[1].restart()
            wait_until(lambda: last_usage()[:2] == (1, BUDGET // 2))
            assert_product(stored @ a, a, a)


def test_a_smaller_budget_keeps_shares_and_takes_tasks_that_were_planned_before(start):
    worker = start("worker", "worker", OPENBLAS_NUM_THREADS="1")
    worker.wait_until_listening()
    with wire.Peer(worker.address) as peer:
        alone = heartbeat(peer)
        assert (alone.task_memory_bytes, alone.host.core_limits[-1].size) == (BUDGET, 1)
        ones = framing.frame(np.ones((512, 256)).tobytes())
        assert peer.call("Keep", wire.share("kept", 512, 256), ones).finish().read()

        crowded = heartbeat(peer, threads=1, memory_bytes=MIB, shared_cores=1)
        assert (crowded.share_bytes, crowded.task_memory_bytes) == (MIB, 3 * MIB // 16)
        task = pb.Task(u=pb.Factor(rows=512, terms=[pb.Term(block_id="kept", rows=512)]), inner=256)
        call = peer.call("Compute", pb.ComputeRequest(task=task)).finish()
        call.status()
        result = b"".join(pb.ComputeResponse.FromString(each).chunk for each in call.responses)
        assert result == np.full((512, 512), 256.0).tobytes()
        assert "RESOURCE_EXHAUSTED" in str(peer.call("Keep", wire.share("new", 512, 256)).finish().status())


CROWDED = pb.Allotment(threads=1, memory_bytes=400, shared_cores=2)


def test_flags_win():
    limits = Limits(memory_bytes=1000, threads=6, shared_cores=False, most_threads=4)
    assert Allotments(limits).update("master", CROWDED) == (6, 1000, False)
    roomy = pb.Allotment(threads=64, memory_bytes=400)
    assert Allotments(Limits(shared_cores=True, most_threads=4)).update("master", roomy) == (4, 300, True)


def test_flags_win_in_a_local_cluster_too(monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 1)
    with (
        rkrp.LocalCluster(2, worker_options=["--no-shared-cores"]) as cluster,
        wire.Peer(cluster.workers[0].address, token=cluster.token) as peer,
    ):
        assert heartbeat(peer).shared_cores == 0


def test_of_two_masters_the_one_that_allots_less_holds_until_it_has_gone(monkeypatch):
    allotments, roomy = Allotments(Limits(most_threads=4)), pb.Allotment(threads=2, memory_bytes=800)
    with monkeypatch.context() as patch:
        patch.setattr(allotment.time, "monotonic", lambda: 0)
        allotments.update("first", CROWDED)
        assert allotments.update("second", roomy) == (1, 300, True)
        patch.setattr(allotment.time, "monotonic", lambda: 100)
        assert allotments.update("second", roomy) == (2, 600, False)
        patch.setattr(allotment.time, "monotonic", lambda: 200)
        assert allotments.update("an old master", pb.Allotment()) == allotments.alone
