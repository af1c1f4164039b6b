"""However a client reaches another process, it works there or says at once what to do."""

import copy
import os
import pickle
import subprocess
import sys
import textwrap

import grpc
import pytest

import rkrp

FORKS_WORK = sys.platform == "linux" and tuple(map(int, grpc.__version__.split(".")[:2])) >= (1, 83)
AFTER_A_FORK = "right" if FORKS_WORK else "told"

PRELUDE = """
import asyncio, multiprocessing, os, sys, numpy as np, rkrp

def use(client, stored):
    ones = np.ones((400, 400))
    try:
        awaited = asyncio.run(rkrp.AsyncClient(client.address).matmul([2], [3], deadline=20))
        right = client.matmul(ones, ones, deadline=20).min() == 400 and stored @ [5, 6] == 17 and awaited == 6
        print("right" if right else "wrong", flush=True)
    except rkrp.Error as error:
        print("told" if "spawn" in str(error) else error, flush=True)
    stored.release()
    client.close()

def child(method, client, stored):
    process = multiprocessing.get_context(method).Process(target=use, args=(client, stored))
    process.start()
    process.join()
    assert process.exitcode == 0

if __name__ == "__main__":
    client = rkrp.Client()
    stored = client.store([[1, 2]])
    client.matmul(np.ones((400, 400)), np.ones((400, 400)))
"""


@pytest.fixture
def run(cluster, client, tmp_path):
    def run(body, **settings):
        script = tmp_path / "script.py"
        script.write_text(
            PRELUDE + textwrap.indent(textwrap.dedent(body) + "\nuse(client, stored)\n", "    ")
        )
        environment = os.environ | {"RKRP_MASTER": cluster.address, "RKRP_TOKEN": cluster.token} | settings
        done = subprocess.run(
            [sys.executable, script], capture_output=True, text=True, env=environment, timeout=120
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()

    return run


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_a_pickled_client_and_stored_matrix_work_and_stay_the_parents(run, method):
    assert run(f"child({method!r}, client, stored)") == ["right", "right"]


@pytest.mark.parametrize("settings", [{}, {"GRPC_ENABLE_FORK_SUPPORT": "1"}], ids=["default", "fork support"])
def test_a_forked_child_works_or_is_told_by_the_version_of_grpc(run, settings):
    assert run("child('fork', client, stored)", **settings) == [AFTER_A_FORK, "right"]


def test_a_child_forked_in_mid_call_is_told(run):
    body = """
        once = [lambda: child('fork', client, stored)]
        assert client.matmul([2], [3], progress=lambda _: once and once.pop()()) == 6
    """
    assert run(body) == ["told", "right"]


def test_a_child_is_told_when_grpcs_fork_support_is_off(run):
    assert run("child('fork', client, stored)", GRPC_ENABLE_FORK_SUPPORT="0") == ["told", "right"]


def test_a_cluster_and_its_processes_refuse_to_be_pickled(cluster):
    for thing, advice in (cluster, "Send rkrp.Client"), (cluster.workers[0], "process that started"):
        with pytest.raises(rkrp.InvalidArgumentError, match=advice):
            pickle.dumps(thing)


def test_a_deep_copy_does_not_release_what_it_copies(client):
    with client.store([[1, 2]]) as stored:
        assert copy.deepcopy([client, stored]) == [client, stored]
        assert stored @ [5, 6] == 17


def test_children_forked_while_a_stored_matrix_holds_a_call_open_do_not_abort(run):
    """A child would abort if it polled on the stack that its parent was polling on.

    Idle threads take up the other stacks. With the polling thread not paused, about half the children abort.
    """
    body = """
        import contextlib, threading
        def idle():
            threading.Thread(target=threading.Event().wait, daemon=True).start()
        for _ in range(12):
            idle()
        for _ in range(10):
            assert stored @ [5, 6] == 17
            if not (pid := os.fork()):
                with contextlib.suppress(rkrp.Error):
                    for _ in range(16):
                        client.status()
                        idle()
                os._exit(0)
            assert os.waitpid(pid, 0)[1] == 0
        child("fork", client, stored)
    """
    assert run(body) == [AFTER_A_FORK, "right"]


def test_threads_may_fork_at_once_with_several_clients_holding_calls_open(run):
    body = """
        from concurrent.futures import ThreadPoolExecutor
        held = [rkrp.Client().store([[1]]) for _ in range(2)]
        def fork(_):
            if not (pid := os.fork()):
                try:
                    os._exit(int((held[0] @ [3])[0] != 3))
                except rkrp.Error as error:
                    os._exit(2 if "spawn" in str(error) else 1)
                finally:
                    os._exit(1)
            return {0: "right", 2: "told"}[os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])]
        with ThreadPoolExecutor(2) as threads:
            print(*set(threads.map(fork, range(4))))
    """
    assert run(body) == [AFTER_A_FORK, "right"]


@pytest.mark.skipif(not FORKS_WORK, reason="gRPC is kept running only where a child may use it")
def test_grpc_keeps_running_when_the_last_client_has_gone():
    """A fork that meets gRPC's shutdown can make a later fork hang in the parent."""
    script = """
        import gc, os
        from rkrp import Client
        threads = set(os.listdir("/proc/self/task"))
        Client("127.0.0.1:0").close()
        gc.collect()
        assert set(os.listdir("/proc/self/task")) - threads
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(script)], check=True, timeout=120)
