"""The deployment files and the health check, as far as they can be tested with no Docker engine."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import rkrp
from rkrp.cli import servers
from rkrp_proto import probe
from tests.rig.clusters import wait_until

ROOT = Path(__file__).parents[2]
KUBERNETES = ROOT / "deploy/kubernetes"
KUSTOMIZATION = yaml.safe_load((KUBERNETES / "kustomization.yaml").read_text())
MANIFESTS = [KUBERNETES / name for name in KUSTOMIZATION["resources"]]
MASTER_SERVICE = "rkrp.v1.MasterService"


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, **options)


def tool(name):
    return Path(sys.executable).with_name(name)


def resource(kind, name):
    documents = (document for path in MANIFESTS for document in yaml.safe_load_all(path.read_text()))
    return next(d for d in documents if (d["kind"], d["metadata"]["name"]) == (kind, name))


def pod(role):
    return resource("Deployment", role)["spec"]["template"]


def environment_of(role):
    return {entry["name"]: entry.get("value") for entry in pod(role)["spec"]["containers"][0]["env"]}


def test_hadolint_finds_nothing():
    done = run(tool("hadolint"), "Dockerfile", cwd=ROOT)
    assert done.returncode == 0, done.stdout


def test_every_manifest_is_kustomized_and_fits_the_kubernetes_schemas():
    assert {*KUBERNETES.glob("*.yaml")} == {*MANIFESTS, KUBERNETES / "kustomization.yaml"}
    done = run(tool("kubernetes-validate"), "--strict", *MANIFESTS)
    assert done.returncode == 0, done.stdout
    # A kind that it has no schema for is only a warning.
    assert all(" passed " in line for line in done.stdout.splitlines()), done.stdout


@pytest.mark.parametrize("role", ["master", "worker"])
def test_the_manifests_of_a_role_agree_with_each_other(role):
    labels, spec = pod(role)["metadata"]["labels"], pod(role)["spec"]
    service, policy = resource("Service", role)["spec"], resource("NetworkPolicy", role)["spec"]
    assert service["selector"] == policy["podSelector"]["matchLabels"] == labels

    (container,), environment = spec["containers"], environment_of(role)
    port = int(environment["RKRP_LISTEN"].rpartition(":")[2])
    assert container["ports"][0] == {"name": service["ports"][0]["targetPort"], "containerPort": port}
    assert policy["ingress"][0]["ports"] == [{"port": port}]
    assert float(environment["RKRP_DRAIN_SECONDS"]) < spec["terminationGracePeriodSeconds"]

    (secret,) = KUSTOMIZATION["secretGenerator"]
    volume = next(v["name"] for v in spec["volumes"] if v.get("secret") == {"secretName": secret["name"]})
    mount = next(m["mountPath"] for m in container["volumeMounts"] if m["name"] == volume)
    assert environment["RKRP_TOKEN_FILE"] == f"{mount}/{secret['files'][0]}"


def test_the_master_dials_the_headless_service_and_the_policies_let_it():
    service = resource("Service", "worker")["spec"]
    port = service["ports"][0]["port"]
    assert service["clusterIP"] == "None"
    assert environment_of("master")["RKRP_WORKERS"] == f"worker:{port}"
    master, worker = (
        [{"podSelector": {"matchLabels": pod(r)["metadata"]["labels"]}}] for r in ("master", "worker")
    )
    policy = resource("NetworkPolicy", "worker")["spec"]
    assert policy["ingress"] == [{"from": master + worker, "ports": [{"port": port}]}]
    assert policy["egress"] == [{"to": worker, "ports": [{"port": port}]}]
    assert {"to": worker, "ports": [{"port": port}]} in resource("NetworkPolicy", "master")["spec"]["egress"]


def test_the_spool_is_refused_before_its_volume_is_full_and_the_storage_is_requested():
    spec = pod("master")["spec"]
    volume = next(v["emptyDir"]["sizeLimit"] for v in spec["volumes"] if v["name"] == "spool")
    requested = spec["containers"][0]["resources"]["requests"]["ephemeral-storage"]
    sizes = (environment_of("master")["RKRP_MAX_SPOOL_BYTES"], volume, requested)
    spool, volume, requested = (int(re.fullmatch(r"(\d+)GiB?", size)[1]) for size in sizes)
    assert spool < volume < requested


def test_a_rollout_keeps_old_workers_for_longer_than_dns_is_cached():
    spec = resource("Deployment", "worker")["spec"]
    assert spec["minReadySeconds"] > 30
    assert spec["strategy"]["rollingUpdate"]["maxUnavailable"] == 0


@pytest.mark.parametrize("role", ["master", "worker"])
def test_every_variable_that_is_set_is_one_that_the_server_reads(role):
    given = set(environment_of(role))
    for file in ("docker-compose.yml", "deploy/docker-compose.tls.yml"):
        given |= set(yaml.safe_load((ROOT / file).read_text())["services"][role]["environment"])
    assert given <= {"RKRP_TOKEN", *(option.envvar for option in getattr(servers, role).params)}


@pytest.mark.parametrize(
    ("command", "address"),
    [
        ("worker", "0.0.0.0:50052"),
        ("worker --name master", "0.0.0.0:50052"),
        ("master --workers worker:50052", "0.0.0.0:50051"),
        ("master --workers worker:50052 --listen 0.0.0.0:7", "0.0.0.0:7"),
        ("worker --listen=127.0.0.1:7", "127.0.0.1:7"),
    ],
)
def test_in_the_image_a_server_listens_where_the_probe_looks(monkeypatch, command, address):
    monkeypatch.delenv("RKRP_LISTEN", raising=False)
    for name, value in re.findall(r"(RKRP_LISTEN\w*)=(\S+)", (ROOT / "Dockerfile").read_text()):
        monkeypatch.setenv(name, value)
    role, *arguments = command.split()

    def listen():
        return getattr(servers, role).make_context(role, [*arguments]).params["listen"]

    first_process = "\0".join(["python", "/opt/rkrp/bin/rkrp", role, *arguments, ""])
    assert listen() == probe.address_of("", os.environ["RKRP_LISTEN_HOST"], first_process) == address
    monkeypatch.setenv("RKRP_LISTEN", "127.0.0.1:9")
    assert listen() == (address if "--listen" in command else "127.0.0.1:9")


class TestProbe:
    def test_a_master_serves_only_while_it_has_a_worker(self):
        with rkrp.LocalCluster(workers=1) as cluster:
            master = {"RKRP_LISTEN": cluster.address}
            wait_until(lambda: probe.is_serving(MASTER_SERVICE, master))
            assert not probe.is_serving("rkrp.v1.NoSuchService", master)
            cluster.workers[0].kill()
            wait_until(lambda: not probe.is_serving(MASTER_SERVICE, master))
            assert probe.is_serving("", master)

            def command(*service):
                return run(sys.executable, "-m", "rkrp_proto.probe", *service, env=os.environ | master)

            assert command().returncode == 0
            assert command(MASTER_SERVICE).stderr == f"{MASTER_SERVICE} is not serving\n"
            cluster.master.freeze()
            assert command().stderr == f"no answer from {cluster.address}: timed out\n"

    def test_it_passes_mutual_tls_with_a_certificate_that_the_server_trusts(self, tmp_path):
        own, callers = tmp_path / "own", tmp_path / "callers"
        for directory in (own, callers):
            subprocess.run([ROOT / "scripts/make_certificates.sh", directory], check=True)
        cert, key = str(own / "master.pem"), str(own / "master.key")
        options = ["--tls-cert", cert, "--tls-key", key, "--tls-client-ca", str(callers / "ca.pem")]
        with rkrp.LocalCluster(workers=1, master_options=options) as cluster:
            untrusted = {"RKRP_LISTEN": cluster.address, "RKRP_TLS_CERT": cert, "RKRP_TLS_KEY": key}
            trusted = untrusted | {
                "RKRP_PROBE_TLS_CERT": str(callers / "client.pem"),
                "RKRP_PROBE_TLS_KEY": str(callers / "client.key"),
            }
            assert probe.is_serving("", trusted)
            with pytest.raises(OSError):
                probe.is_serving("", untrusted)

    def test_it_imports_nothing_heavy(self):
        loaded = run(sys.executable, "-c", "import sys, rkrp_proto.probe; print(*sys.modules)").stdout.split()
        assert {"rkrp_proto.probe", "grpc", "numpy", "ssl", "asyncio"} & {*loaded} == {"rkrp_proto.probe"}


class TestFindingABaseImage:
    """The scripts, in a copy, with stand-ins for docker and mmdebstrap that do nothing."""

    @pytest.fixture
    def find(self, tmp_path):
        shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
        stand_ins = {
            "docker": 'case $1 in image) exit 1;; pull) exit "$PULL";; import) echo "${!#}" >tag;; esac',
            "mmdebstrap": 'exit "$BOOTSTRAP"',
        }
        for name, body in stand_ins.items():
            (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
            (tmp_path / name).chmod(0o755)
        defaults = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "PULL": "1", "BOOTSTRAP": "0"}
        return lambda **variables: run(tmp_path / "scripts/find_base_image.sh", env=defaults | variables)

    def test_with_a_registry_it_is_the_official_one(self, find, tmp_path):
        assert find(PULL="0").stdout == "python:3.13-slim\n"
        assert not (tmp_path / ".env").exists()

    def test_with_none_it_is_built_under_its_own_name_and_recorded(self, find, tmp_path):
        (tmp_path / ".env").write_text("RKRP_TOKEN=kept\nRKRP_PORT=1")
        for _ in range(2):
            assert find().stdout == "rkrp-base\n"
            assert (
                tmp_path / ".env"
            ).read_text() == "RKRP_TOKEN=kept\nRKRP_PORT=1\nRKRP_BASE_IMAGE=rkrp-base\n"
        assert (tmp_path / "tag").read_text() == "rkrp-base\n"

    @pytest.mark.parametrize("variables", [{"RKRP_BASE_IMAGE": "mine"}, {"BOOTSTRAP": "1"}])
    def test_a_missing_named_image_or_a_failed_build_leaves_nothing(self, find, tmp_path, variables):
        assert find(**variables).returncode
        assert not (tmp_path / "tag").exists()
        assert not (tmp_path / ".env").exists()
