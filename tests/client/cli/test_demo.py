import contextlib
import json
import re
import signal
import sys
from pathlib import Path

import psutil
import pytest

import rkrp
from rkrp.cli import sabotage, story
from tests.rig.clusters import wait_until
from tests.rig.pages import pool_at


@pytest.fixture
def borrowed(cluster, monkeypatch):
    """The demo runs on the shared cluster. tests/project/test_wheel.py has it start its own."""
    monkeypatch.setattr(story, "LocalCluster", lambda _workers: contextlib.nullcontext(cluster))


@pytest.mark.parametrize("size", [3, 1500])
def test_both_victims_lose_raw_tasks_that_are_then_decoded(run, cluster, borrowed, monkeypatch, size):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    told = run(f"demo --size {size} --report r.json --timeline t.svg").stdout
    report = json.loads(Path("r.json").read_text())
    victims = {harm: name for name, harm in re.findall(r"(worker-\d) was (killed|frozen)", told)}
    lost = {task["worker"] for task in report["tasks"] if task["raw"] and task["fate"] != "won"}
    assert lost == {victims["killed"], victims["frozen"]}
    assert [worker.name for worker in cluster.workers if not worker.running] == [victims["killed"]]
    assert report["recovered_blocks"] == 2
    assert "matches NumPy's" in told and "\x1b" not in told
    assert ">frozen<" in Path("t.svg").read_text()


def test_a_wrong_product_fails(run, borrowed, monkeypatch):
    multiply = rkrp.Client.multiply

    def spoil(*arguments, **options):
        result = multiply(*arguments, **options)
        result.product[0, 0] += 1e-9
        return result

    monkeypatch.setattr(rkrp.Client, "multiply", spoil)
    result = run("demo --size 10", status=1)
    assert "the product is wrong" in result.stderr
    assert "matches" not in result.stdout


def test_it_claims_nothing_if_no_worker_was_struck(run, borrowed, monkeypatch):
    monkeypatch.setattr(sabotage.Saboteur, "_strike", lambda *_: None)
    monkeypatch.setattr(sabotage, "_LONGEST_PAUSE_SECONDS", 0)
    assert "before two workers could be struck" in run("demo --size 10", status=1).stderr


def test_with_a_dashboard_jobs_and_faults_go_on_until_ctrl_c_and_nothing_is_left(start):
    demo = start(
        "demo --dashboard --size 300", preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    url = demo.stdout.readline().split()[-1]
    assert next(line for line in demo.stdout if re.match(r"worker-\d is (frozen|slowed|killed)", line))
    wait_until(
        lambda: any("stored" in job["traits"] and job["status"] == "OK" for job in pool_at(url)["jobs"])
    )
    servers = psutil.Process(demo.pid).children()
    demo.send_signal(signal.SIGINT)
    assert (demo.wait(), demo.stderr.read()) == (130, "rkrp: interrupted\n")
    assert len(servers) >= 8 and not any(server.is_running() for server in servers)


def test_with_a_dashboard_there_is_no_one_job_to_record(run, no_work):
    assert "--dashboard runs many" in run("demo --dashboard --report r.json", status=2).stderr
