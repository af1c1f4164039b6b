"""What the servers tell their operator: metrics and logs."""

import json
import socket
import subprocess
import sys
from collections import Counter

import pytest

import rkrp
from tests.rig import wire
from tests.rig.census import WatchedCluster, scrape
from tests.rig.clusters import FaultyCluster, wait_until

HOSTILE = 'x\n2026-01-01 error forged\r\x1b[2J\u2028\x85\x7f" status=OK'


@pytest.fixture(scope="module")
def cluster():
    with WatchedCluster(1) as cluster:
        yield cluster


def test_metrics_agree_with_the_reports(tmp_path, rng):
    a, log = rng.standard_normal((40, 40)), tmp_path / "log"
    options = ["--metrics", "127.0.0.1:0"]
    with FaultyCluster(3, master_options=options, log=log) as cluster, rkrp.Client(cluster.address) as client:
        address = log.read_text().partition("serving metrics address=")[2].split()[0]
        client.wait_for_workers(3)
        at_first = scrape(address)
        cluster.misbehave(cluster.workers[:1], hold=True)
        reports = [client.multiply(a, a, code=rkrp.Code("nonsystematic", 2, 1, 1)).report]
        cluster.misbehave(cluster.workers[:1], add=1.0)
        with pytest.raises(rkrp.WorkersLostError) as error:
            client.matmul(a, a, code=rkrp.Code(m=3, n=1, parity=0, refill=False))
        reports.append(error.value.report)
        cluster.workers[0].kill()
        wait_until(lambda: client.status().live_workers == 2)
        with client.store(a):
            metrics = scrape(address)
            stored_bytes = client.status().stored[0].size_bytes

    tasks = [task for report in reports for task in report.tasks]
    hops = ("from_client", "to_workers", "from_workers", "to_client")
    expected = {
        "rkrp_jobs_total OK": 1,
        "rkrp_jobs_total ABORTED": 1,
        "rkrp_job_seconds_count": 1,
        "rkrp_queue_seconds_count": 2,
        "rkrp_jobs_running": 0,
        "rkrp_jobs_queued": 0,
        "rkrp_recovered_blocks_total": 2,
        "rkrp_rejected_results_total": 1,
        "rkrp_stragglers_total": sum(task.late or task.fate == "cancelled" for task in tasks),
        "rkrp_stored_bytes": stored_bytes,
        "rkrp_workers dead": 1,
        **{f"rkrp_tasks_total {fate}": count for fate, count in Counter(t.fate for t in tasks).items()},
        **{f"rkrp_bytes_total {hop}": sum(getattr(r, f"bytes_{hop}") for r in reports) for hop in hops},
    }
    assert {name: metrics.get(name) for name in expected} == expected
    assert metrics["rkrp_stragglers_total"] >= 1
    statuses = {kind.status for kind in rkrp.Error.__subclasses__()} - {"UNAUTHENTICATED"}
    counters = [f"rkrp_jobs_total {status}" for status in statuses] + ["rkrp_tasks_total failed"]
    counters += [name for name in expected if "_total" in name]
    assert {name: at_first.get(name) for name in counters} == dict.fromkeys(counters, 0)
    assert f"warning task rejected job={reports[1].job_id} worker=worker-1 " in log.read_text()


def test_a_scraper_that_hangs_up_leaves_the_log_clean(cluster):
    host, port = cluster.events("serving metrics")[0]["address"].split(":")
    for request in (
        b"GET /metrics HTTP/1.1\r\n\r\n",
        b"\xff\x00 nonsense\r\n\r\n",
        b"GET http://[ HTTP/1.0\n\n",
    ):
        with socket.create_connection((host, port)) as connection:
            connection.sendall(request)
    assert cluster.metrics()["rkrp_workers live"] == 1
    assert not cluster.events(level="error")


def test_a_job_can_be_followed_through_both_logs_by_its_id(cluster, client):
    job_id = client.multiply([[1.0]], [[2.0]]).report.job_id
    wait_until(lambda: cluster.events("task ended", job=job_id))
    events = {event["event"] for event in cluster.events(job=job_id)}
    assert events >= {"job accepted", "job planned", "task ended", "job done"}
    with pytest.raises(rkrp.InvalidArgumentError):
        client.matmul([1], [1], code=rkrp.Code(parity=10**6))
    assert "--max-tasks" in cluster.events("job failed", status="INVALID_ARGUMENT")[0]["cause"]


def test_a_callers_text_stays_inside_its_field(cluster):
    with wire.Peer(cluster.workers[0].address, cluster.token) as peer:
        peer.call("Compute", wire.task(1, 1, 1, job_id=HOSTILE), *wire.chunks(16)).finish().status()
    assert len(wait_until(lambda: cluster.events("task ended", job=HOSTILE))) == 1


@pytest.mark.parametrize("as_json", [False, True])
def test_every_event_is_one_printable_line(as_json):
    script = f"""
import logging, threading, warnings
from rkrp_runtime import logs
logs.configure("info", as_json={as_json})
logs.log("first", job={HOSTILE!r}, seconds=float("nan"))
logs.log("too quiet", level=logging.DEBUG)
logging.getLogger("library").error({HOSTILE!r})
warnings.warn({HOSTILE!r})
threading.Thread(target=int, args=[{HOSTILE!r}]).start()
"""
    lines = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr.splitlines()
    assert len(lines) == 4
    assert all(line.isprintable() for line in lines)
    if as_json:
        events = [json.loads(line, parse_constant=pytest.fail) for line in lines]
        assert [event["level"] for event in events] == ["info", "error", "warning", "error"]
        assert events[0]["job"] == HOSTILE
    else:
        assert lines[0].endswith(f" info first job={json.dumps(HOSTILE)} seconds=nan")
