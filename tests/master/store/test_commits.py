"""An error means that a name is unchanged, unless it says that nobody can tell."""

import asyncio
import contextlib
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

import rkrp
from rkrp._calls import commits
from rkrp_master.store.folder import key_of
from rkrp_proto.v1 import master_pb2 as pb
from rkrp_proto.v1.master_pb2_grpc import MasterServiceStub
from rkrp_proto.v1.matrix_pb2 import Matrix
from tests.rig.clusters import wait_until
from tests.rig.disks import DiskCluster

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the faulty disk takes /proc")

STEPS = {
    "keep": lambda client, x, **options: client.matmul(x, [[2]], keep=True, name="state", **options),
    "store": lambda client, _x, **options: client.store([[2]], name="state", **options),
}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with DiskCluster(tmp_path_factory.mktemp("commits")) as cluster:
        yield cluster


@pytest.fixture
def state(client):
    return client.store([[1]], name="state")


@pytest.fixture(params=STEPS)
def step(request):
    """Replaces the state, which is 1, with 2."""
    return STEPS[request.param]


@pytest.fixture
def background():
    with ThreadPoolExecutor(1) as pool:
        yield pool.submit


def value(client):
    return client.stored("state").fetch().item()


def assert_unchanged(cluster, client, state):
    wait_until(lambda: not cluster.leftovers())
    assert client.stored("state").id == state.id
    assert [path.name for path in cluster.data.glob(f"{key_of('state')}/*.npy")] == [f"{state.id}.values.npy"]


def test_a_deadline_during_the_write_leaves_the_name(cluster, client, state, step):
    with cluster.fault("write"), pytest.raises(rkrp.DeadlineError):
        step(client, state, deadline=0.5)
    assert_unchanged(cluster, client, state)
    step(client, state)
    assert value(client) == 2


def test_so_it_does_for_a_caller_that_does_not_use_commit(cluster, client, state):
    two = Matrix(rows=1, cols=1, values=[2])
    job = pb.Job(a=Matrix(stored_id=state.id), b=two, keep=True, name="state", deadline_seconds=0.5)
    token = [("authorization", f"Bearer {cluster.token}")]
    with grpc.insecure_channel(cluster.address, [("grpc.enable_http_proxy", 0)]) as channel:
        multiply = MasterServiceStub(channel).Multiply
        with cluster.fault("write"), pytest.raises(grpc.RpcError) as raised:
            list(multiply(iter([pb.MultiplyRequest(job=job)]), metadata=token))
        assert raised.value.code() == grpc.StatusCode.DEADLINE_EXCEEDED
        assert_unchanged(cluster, client, state)
        job.deadline_seconds = 60
        first, _report = multiply(iter([pb.MultiplyRequest(job=job)]), metadata=token)
    assert (first.stored.pending, value(client)) == (False, 2)


@pytest.mark.parametrize("moment", ["write", "renamed"])
def test_cancelling_leaves_the_name_or_warns_that_it_is_too_late(cluster, client, state, step, moment):
    async def cancel():
        async with rkrp.AsyncClient(cluster.address) as other:
            with cluster.fault(moment) as reached:
                task = asyncio.ensure_future(step(other, state))
                await asyncio.to_thread(reached)
                task.cancel()
                with pytest.raises(asyncio.CancelledError) as raised:
                    await task
        return getattr(raised.value, "__notes__", [])

    notes = asyncio.run(cancel())
    if moment == "write":
        assert not notes
        assert_unchanged(cluster, client, state)
    else:
        assert notes == ["The name 'state' may or may not have been replaced."]
        wait_until(lambda: client.stored("state").id != state.id)


@pytest.mark.parametrize("moment", ["rename", "renamed"])
def test_a_step_is_taken_once_though_the_master_dies_at_its_commit(
    cluster, client, state, background, moment
):
    with cluster.fault(moment) as reached:
        running = background(STEPS["keep"], client, state)
        reached()
        cluster.master.kill()
    cluster.master.restart()
    assert (running.result().fetch().item(), value(client)) == (2, 2)


def test_a_client_that_cannot_learn_the_outcome_says_so(cluster, client, state, background):
    with cluster.fault("renamed") as reached:
        running = background(STEPS["keep"], client, state, retry=False)
        reached()
        cluster.master.kill()
    with pytest.raises(rkrp.OutcomeUnknownError, match="'state' may or may not have been replaced") as raised:
        running.result()
    cluster.master.restart()
    assert not isinstance(raised.value, TimeoutError | ConnectionError)
    assert value(client) == 2


def test_a_deletion_whose_answer_is_lost_is_no_error(cluster, client, state, background):
    with cluster.fault("renamed") as reached:
        running = background(client.delete, state.name)
        reached()
        cluster.master.kill()
    cluster.master.restart()
    running.result()
    assert not client.status().stored


def test_a_disk_that_fails_after_the_rename_does_not_claim_that_nothing_changed(cluster, client, state, step):
    with cluster.fault("eio"), pytest.raises(rkrp.OutcomeUnknownError, match="Input/output error"):
        step(client, state)
    assert value(client) == 2


def test_the_command_warns_if_it_is_stopped_too_late(cluster, state):
    command = [sys.executable, "-m", "rkrp", "delete", state.name, "--master", cluster.address]
    environment = os.environ | {"RKRP_TOKEN": cluster.token}
    with (
        cluster.fault("renamed") as reached,
        subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process,
    ):
        reached()
        process.send_signal(signal.SIGTERM)
        assert "interrupted. The name 'state' may or may not have been deleted." in process.stderr.read()


class ScriptedChannel:
    """Gives these answers to Commit in turn, where None stands for a lost connection."""

    address = "the script"

    def __init__(self, revision, *answers):
        self.revision, self._answers = lambda _seconds: revision, list(answers)

    def unary(self, *_):
        if (answer := self._answers.pop(0)) is None:
            raise rkrp.UnavailableError("lost")
        return pb.CommitResponse(current_id=answer).SerializeToString()

    def with_retries(self, attempt, seconds, retry):
        while True:
            with contextlib.suppress(rkrp.UnavailableError):
                return attempt(seconds)

    def cancel(self):
        pass


@pytest.mark.parametrize(
    ("answers", "error"),
    [
        (["another's"], rkrp.UnavailableError),
        ([None, "old"], rkrp.UnavailableError),
        ([None, "another's"], rkrp.OutcomeUnknownError),
    ],
)
def test_a_step_is_repeated_only_if_it_is_known_not_to_have_happened(answers, error):
    channel = ScriptedChannel(4, *answers)
    pending = pb.StoredMatrix(id="new", name="state", pending=True, replaces_id="old")
    with pytest.raises(error):
        commits.store(channel, "state", lambda: (pending, channel), 60, retry=True)


@pytest.mark.parametrize(
    ("failure", "error"),
    [
        (rkrp.UnavailableError("lost the master: the master is stopping"), rkrp.UnavailableError),
        (rkrp.UnavailableError("lost the master: Socket closed"), rkrp.OutcomeUnknownError),
        (rkrp.DeadlineError("the product was being downloaded"), rkrp.OutcomeUnknownError),
    ],
)
def test_a_master_too_old_for_commit_leaves_the_outcome_unknown(failure, error):
    def prepare():
        raise failure

    with pytest.raises(error):
        commits.store(ScriptedChannel(3), "state", prepare, 60, retry=True)
