"""What scripts, dashboards and deployments of a release rely on: variables, metrics, JSON and statuses."""

import json
import re
from contextlib import closing
from http.client import HTTPConnection

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

import rkrp
from tests.release.installation import CURRENT
from tests.release.pool import TOKEN, Pool, Server
from tests.rig.certificates import Authority
from tests.rig.clusters import wait_until


def series(pool):
    """Each series that the master exports, with its type and labels."""
    with closing(HTTPConnection(pool.metrics, timeout=60)) as connection:
        connection.request("GET", "/metrics")
        families = text_string_to_metric_families(connection.getresponse().read().decode())
    return {
        (family.type, sample.name, *sorted(sample.labels.items()))
        for family in families
        for sample in family.samples
    }


def keys(value, path=""):
    """Each path into some JSON, with the kind of value there."""
    if isinstance(value, dict):
        return {key for name, item in value.items() for key in keys(item, f"{path}.{name}")}
    if isinstance(value, list):
        return {(path, "list"), *(key for item in value for key in keys(item, f"{path}[]"))}
    return {(path, "float" if type(value) is int else type(value).__name__)}


def observe(version, folder):
    """What one version shows of a job that succeeds, a job that is refused and a file that is missing."""
    small, large, report = folder / "small.npy", folder / "large.npy", folder / "report.json"
    np.save(small, [[1, 2], [3, 4]])
    np.save(large, np.ones((600, 600)))
    with Pool(version, [version], ["--max-job-bytes", "4MiB"]) as pool, pool.client() as client:
        one_task = ["-m", 1, "-n", 1, "--parity", 0, "--no-refill"]
        done = pool.command(version, "multiply", small, small, "--report", report, *one_task)
        seen = {"report": keys(json.loads(report.read_text()))}
        refused = pool.command(version, "multiply", large, large, "-o", folder / "c.npy", "--report", report)
        seen["failure"] = keys(json.loads(report.read_text())["error"])
        missing = pool.command(version, "multiply", small, folder / "missing.npy")
        seen["endings"] = {(i, one.returncode, one.stdout) for i, one in enumerate([done, refused, missing])}
        wait_until(lambda: any(("status", "RESOURCE_EXHAUSTED") in one for one in series(pool)))
        seen["metrics"] = series(pool)
        with client.store([[1.0]], code=rkrp.Code(m=1, parity=0)):
            seen["status"] = keys(json.loads(pool.command(version, "status", "--json").stdout))
    return seen


@pytest.fixture(scope="module")
def observed(releases, tmp_path_factory):
    versions = [*releases.values(), CURRENT]
    return {version: observe(version, tmp_path_factory.mktemp("observed")) for version in versions}


@pytest.mark.parametrize(
    ("what", "example"),
    [
        ("metrics", ("counter", "rkrp_tasks_total", ("fate", "won"))),
        ("report", (".tasks[].fate", "str")),
        ("failure", (".status", "str")),
        ("status", (".stored[].holders[]", "str")),
        ("endings", (0, 0, "7,10\n15,22\n")),
    ],
)
def test_what_a_release_shows_is_still_shown(observed, release, what, example):
    old, new = observed[release], observed[CURRENT]
    assert example in old[what]
    assert old[what] - new[what] == set()


def test_variables_alone_set_up_servers_clients_and_the_probe(last_release, tmp_path):
    """Mutual TLS with a token fails if any one of these variables is not read."""
    servers, callers = Authority(tmp_path, "servers"), Authority(tmp_path, "callers")
    (tmp_path / "token").write_text(TOKEN)
    identity = dict(zip(["RKRP_TLS_CERT", "RKRP_TLS_KEY"], servers.issue("master", "head"), strict=True))
    cert, key = callers.issue("client")
    settings = identity | {"RKRP_TLS_CLIENT_CA": callers.path, "RKRP_TOKEN_FILE": tmp_path / "token"}
    with (
        closing(Server(CURRENT, "worker", RKRP_TOKEN=TOKEN, RKRP_NAME="named")) as worker,
        closing(Server(CURRENT, "master", RKRP_WORKERS=worker.address, **settings)) as master,
    ):
        worker.wait_until_listening()
        master.wait_until_listening()
        client = {
            "RKRP_MASTER": master.address,
            "RKRP_TOKEN_FILE": tmp_path / "token",
            "RKRP_TLS_CA": servers.path,
            "RKRP_TLS_CERT": cert,
            "RKRP_TLS_KEY": key,
            "RKRP_TLS_SERVER_NAME": "head",
        }
        probe = identity | {"RKRP_LISTEN": master.address}
        admitted = probe | {"RKRP_PROBE_TLS_CERT": cert, "RKRP_PROBE_TLS_KEY": key}
        script = "import rkrp; print(rkrp.Client().wait_for_workers(1).workers[0].name)"
        for version in (last_release, CURRENT):
            done = version.python("-c", script, **client)
            assert done.stdout == "named\n", done.stderr
            statuses = [
                version.python("-m", "rkrp_proto.probe", *service, **variables).returncode
                for service, variables in [
                    ([], admitted),
                    (["rkrp.v1.MasterService"], admitted),
                    (["rkrp.v1.Nothing"], admitted),
                    ([], probe),
                ]
            ]
            assert statuses == [0, 0, 1, 1]


@pytest.mark.parametrize("name", ["docker-compose.yml", "deploy/docker-compose.tls.yml"])
def test_compose_reads_the_same_variables(release, name):
    old, new = (
        set(re.findall(r"\$\{(RKRP_\w+)", (one.root / name).read_text())) for one in (release, CURRENT)
    )
    assert old
    assert old - new == set()
