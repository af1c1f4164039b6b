"""What the Compose file promises, checked on the containers that it makes."""

import contextlib
import os
import shutil
import subprocess
from pathlib import Path
from unittest import mock

import pytest

import rkrp
from tests.chaos.compose import COMPOSE_V2, ROOT, Project, free_port
from tests.chaos.stack import PATIENCE_SECONDS, WORKERS, name_of
from tests.chaos.traffic import Traffic
from tests.rig.clusters import wait_until
from tests.rig.pages import get, pool_at
from tests.rig.promise import assert_product

pytestmark = [pytest.mark.chaos, pytest.mark.timeout(900)]


def wait_until_healthy(container):
    def healthy():
        container.reload()
        return container.attrs["State"]["Health"]["Status"] == "healthy"

    wait_until(healthy, PATIENCE_SECONDS)


def server_file(container, name):
    """A file of /proc about the container's server process."""
    return container.exec_run(["cat", f"/proc/1/{name}"]).output.decode()


@pytest.fixture(params=["v2", "1.29"])
def program(request):
    if request.param == "v2":
        return COMPOSE_V2
    path = [folder for folder in os.get_exec_path() if Path(folder) != Path(COMPOSE_V2).parent]
    if found := shutil.which("docker-compose", path=os.pathsep.join(path)):
        version = subprocess.run([found, "version", "--short"], capture_output=True, text=True).stdout
        if version.startswith("1.29"):
            return found
    return (pytest.fail if os.environ.get("CI") else pytest.skip)("docker-compose 1.29 is not installed")


def test_the_tls_override_admits_only_a_client_with_certificate_and_token(
    engine, image, program, tmp_path, rng
):
    tls = tmp_path / "tls"
    subprocess.run([ROOT / "scripts/make_certificates.sh", tls], check=True)
    overrides = ["deploy/docker-compose.tls.yml"]
    with Project(engine, tmp_path, program=program, overrides=overrides, RKRP_TLS_DIR=tls) as project:
        project.adopt(image)
        project.run("up", "--detach", "--scale", "worker=2")
        address = f"127.0.0.1:{project.port}"
        full = {
            "token": project.token,
            "tls_ca": tls / "ca.pem",
            "tls_cert": tls / "client.pem",
            "tls_key": tls / "client.key",
        }
        a, b = rng.standard_normal((2, 60, 60))
        with rkrp.Client(address, **full) as client:
            client.wait_for_workers(2, deadline=PATIENCE_SECONDS)
            assert_product(client.matmul(a, b), a, b)
        for lacking, error in [
            ({"token": "wrong"}, rkrp.AuthenticationError),
            ({"tls_cert": None, "tls_key": None}, rkrp.UnavailableError),
            ({"tls_ca": None, "tls_cert": None, "tls_key": None}, rkrp.UnavailableError),
        ]:
            with rkrp.Client(address, **full | lacking) as client, pytest.raises(error):
                client.matmul(a, b)
        for container in project.containers("master") + project.containers("worker"):
            wait_until_healthy(container)


def test_stacks_side_by_side_each_have_a_dashboard_and_its_port_can_be_set(engine, image, program, tmp_path):
    chosen, urls = free_port(), []
    with contextlib.ExitStack() as projects:
        for settings in ({}, {}, {"RKRP_DASHBOARD_PORT": chosen}):
            project = projects.enter_context(Project(engine, tmp_path, program=program, **settings))
            project.adopt(image)
            project.run("up", "--detach", "--no-deps", "master")
            urls.append(f"http://{project.run('port', 'master', '8787').split()[-1]}/")
        assert len(set(urls)) == 3 and urls[-1] == f"http://127.0.0.1:{chosen}/"
        wait_until(lambda: b"listening service" in project.containers("master")[0].logs(), PATIENCE_SECONDS)
        assert get(urls[-1], "main.js").status == 200
        assert get(urls[-1], "api/pool").status == 401
        assert pool_at(f"{urls[-1]}#token={project.token}")["workers"] == []


def test_by_default_containers_share_memory_and_find_that_they_share_a_host(engine, image, tmp_path, rng):
    # Each may take all the host's memory, so that they have to divide it.
    with Project(engine, tmp_path, RKRP_WORKER_MEMORY=engine.info()["MemTotal"]) as project:
        project.adopt(image)
        project.run("up", "--detach", "--scale", "worker=2")
        with rkrp.Client(f"127.0.0.1:{project.port}", token=project.token) as client:
            status = client.wait_for_workers(2, deadline=PATIENCE_SECONDS)
            assert [worker.road for worker in status.workers] == ["shared"] * 2
            a, b = rng.standard_normal((2, 1000, 1000))
            assert_product(client.matmul(a, b), a, b)
        workers = project.containers("worker")
        wait_until(lambda: all(b"host shared" in worker.logs() for worker in workers), PATIENCE_SECONDS)


def test_a_master_and_eight_workers_become_healthy(stack):
    assert len(stack.workers) == WORKERS
    for container in (stack.master, *stack.workers):
        wait_until_healthy(container)


@pytest.mark.parametrize(
    ("command", "port"), [(None, 50052), (["master", "--workers", "127.0.0.1:50052"], 50051)]
)
def test_the_bare_image_serves_each_role_on_its_own_port(engine, image, command, port):
    container = engine.containers.run(image.id, command, detach=True, network_mode="none")
    try:
        wait_until_healthy(container)
        assert f"0.0.0.0:{port}" in container.logs().decode()
    finally:
        container.remove(force=True)


def test_only_the_master_can_be_reached_and_only_on_loopback(stack):
    stack.master.reload()
    assert stack.master.ports == {
        "50051/tcp": [{"HostIp": "127.0.0.1", "HostPort": str(stack.project.port)}],
        "8787/tcp": [{"HostIp": "127.0.0.1", "HostPort": mock.ANY}],
    }
    assert stack.network.attrs["Internal"]
    for worker in stack.workers:
        assert not worker.attrs["HostConfig"]["PortBindings"]
        assert list(worker.attrs["NetworkSettings"]["Networks"]) == [stack.network.name]


def test_servers_run_without_privileges(stack):
    for container in (stack.master, stack.workers[0]):
        status = dict(line.split(":", 1) for line in server_file(container, "status").splitlines())
        assert status["Uid"].split() == ["10001"] * 4
        assert int(status["CapBnd"], 16) == 0
        assert int(status["NoNewPrivs"]) == 1
        mounts = {
            fields[1]: fields[3] for fields in map(str.split, server_file(container, "mounts").splitlines())
        }
        assert "ro" in mounts["/"].split(",")
        assert container.attrs["HostConfig"]["RestartPolicy"]["Name"] == "unless-stopped"


def test_a_worker_sees_its_limits_and_the_master_can_spool(stack):
    limits = "from rkrp_runtime import machine; print(machine.cores(), machine.memory_bytes())"
    assert stack.workers[0].exec_run(["python", "-c", limits]).output.split() == [b"1", b"%d" % (2 << 30)]
    spool = "import os, tempfile; tempfile.TemporaryFile(dir=os.environ['RKRP_SPOOL'])"
    assert stack.master.exec_run(["python", "-c", spool]) == (0, b"")


def test_servers_stop_by_themselves_on_sigterm(stack):
    for container in (stack.workers[0], stack.master):
        assert container.attrs["Config"]["StopTimeout"] == 2
        container.stop(timeout=PATIENCE_SECONDS)
        assert container.wait()["StatusCode"] == 0


def test_scaling_up_and_down_loses_no_job_and_spares_the_master(stack):
    stack.master.reload()
    started = stack.master.attrs["State"]["StartedAt"]
    with Traffic(stack.client, seed=1, clients=2) as traffic:
        for count in (12, 3):
            traffic.wait_for_jobs(2)
            stack.project.run("up", "--detach", "--scale", f"worker={count}")
            stack.workers = stack.project.containers("worker")
            assert len(stack.workers) == count
            for worker in stack.workers:
                traffic.wait_for_task_on(name_of(worker))
            wait_until(lambda: len(stack.client.status().workers) == len(stack.workers))
        traffic.wait_for_jobs(2)
    (master,) = stack.project.containers("master")
    assert (master.id, master.attrs["State"]["StartedAt"]) == (stack.master.id, started)
