import io
import json
import socket
import sys

import numpy as np
import pytest

import rkrp
from rkrp.cli.status_tables import print_status


def test_it_lists_workers_and_stored_matrices(run, master, client):
    with client.store(np.ones((40, 30))) as stored:
        table = run("status --wait-for 8").stdout
        found = json.loads(run("status --json").stdout)
    for worker in master.workers:
        assert any(row.startswith(worker.name) and row.endswith(worker.address) for row in table.splitlines())
    assert stored.id in table and "40 × 30" in table
    assert [worker["name"] for worker in found["workers"]] == [worker.name for worker in master.workers]
    assert found["live_workers"] == sum(worker["state"] == "live" for worker in found["workers"])
    assert [40, 30] in [matrix["shape"] for matrix in found["stored"]]


def test_waiting_for_too_many_workers_fails(run, master):
    assert "of 9 workers are live" in run("status --wait-for 9 --timeout 0.1", status=1).stderr


@pytest.mark.parametrize("command", ["status", "multiply a.npy a.npy -o c.npy"])
def test_an_unreachable_master_is_named(run, command):
    np.save("a.npy", np.eye(2))
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        result = run(f"{command} --master {address}", status=1)
    assert result.stderr.startswith(f"rkrp: cannot reach a master at {address}")


def status_of(name):
    worker = rkrp.WorkerStatus(name, "id", "10.0.0.1:50052", "silent", 12.5e9, 1, 20000, 3, 4, 5)
    return rkrp.Status((worker,), ("[b]node9:50052: refused",), 1, 2, (), 1e9)


def test_the_table_is_plain_and_names_stay_text(capsys):
    print_status("node1:50051", status_of("[/red]:smile:"))
    assert capsys.readouterr().out.splitlines() == [
        "node1:50051: 0 of 1 worker live, 1 job running, 2 queued",
        "",
        "worker         state   GFLOP/s  running    won  lost  failed  wrong  address",
        "[/red]:smile:  silent     12.5        1  20000     3       4      5  10.0.0.1:50052",
        "",
        "unreachable [b]node9:50052: refused",
    ]


def test_a_narrow_terminal_keeps_every_number(monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setattr(sys, "stdout", screen)
    monkeypatch.setenv("COLUMNS", "60")
    monkeypatch.setenv("TERM", "xterm")
    print_status("node1:50051", status_of("rkrp-worker-7d9c5b6f4-x2k8p:50052"))
    assert all(word in screen.getvalue() for word in ("silent", "12.5", "20000", "wrong"))
    assert "…" not in screen.getvalue()
