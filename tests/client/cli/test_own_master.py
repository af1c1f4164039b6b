"""Nobody restarts the master of a cluster that a command or a client started, so nobody waits for it."""

import contextlib
import pickle
import signal

import numpy as np
import psutil
import pytest

import rkrp
from tests.rig.clusters import wait_until

KILLED = "the master of the local cluster was killed by SIGKILL"


def with_argument(parent, argument):
    found = []
    for child in psutil.Process(parent).children():
        with contextlib.suppress(psutil.Error):
            found += [child] if argument in child.cmdline() else []
    return found


def test_the_command_ends_when_its_master_dies_in_mid_job(run, monkeypatch):
    multiply = rkrp.Client.multiply

    def killing_the_master(client, a, b, **options):
        (master,) = set(with_argument(None, "master")) - others
        for worker in set(with_argument(None, "worker")) - others:
            worker.suspend()
        once = [master.kill]
        return multiply(client, a, b, **options | {"progress": lambda _: once and once.pop()()})

    others = set(psutil.Process().children())
    monkeypatch.setattr(rkrp.Client, "multiply", killing_the_master)
    np.save("a.npy", np.ones((20, 20)))
    assert KILLED in run("multiply a.npy a.npy -o c.npy --workers 1 --deadline 60", 1).stderr


def test_the_demo_ends_when_its_master_dies(start):
    demo = start("demo --dashboard --size 50")
    assert "The dashboard is at" in demo.stdout.readline()
    wait_until(lambda: with_argument(demo.pid, "master"))[0].kill()
    assert KILLED in demo.communicate(timeout=120)[1]


def test_every_call_of_a_client_and_of_its_copy_says_that_its_own_master_has_ended():
    with rkrp.Client() as client, pickle.loads(pickle.dumps(client)) as copy:
        assert client.matmul([2], [3]) == copy.matmul([2], [3]) == 6
        psutil.Process(client._cluster.master.pid).send_signal(signal.SIGUSR1)
        wait_until(lambda: not client._cluster.master.running)
        for each, ending in (client, "was killed by signal"), (copy, "has ended"):
            for call in (
                lambda c: c.matmul([2], [3], deadline=60),
                lambda c: c.store([[1]], deadline=60),
                lambda c: c.status(),
                lambda c: c.wait_for_workers(1),
            ):
                with pytest.raises(rkrp.UnavailableError, match=f"the master of the local cluster {ending}"):
                    call(each)
