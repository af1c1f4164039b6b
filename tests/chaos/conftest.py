import os
import subprocess
from datetime import UTC, datetime

import docker
import pytest

import rkrp
from tests.chaos.compose import ROOT, Project
from tests.chaos.stack import Stack


def _cannot_run(reason):
    if os.environ.get("CI") or os.environ.get("RKRP_TEST_REQUIRE_DOCKER"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def engine():
    try:
        client = docker.from_env(timeout=300, max_pool_size=32)
    except docker.errors.DockerException as error:
        _cannot_run(f"no Docker engine answers: {error}")
    yield client
    client.close()


@pytest.fixture(scope="session")
def image(engine, tmp_path_factory):
    """The image as Compose builds it, or the one that RKRP_TEST_IMAGE names."""
    if named := os.environ.get("RKRP_TEST_IMAGE"):
        yield engine.images.get(named)
        return
    base = subprocess.run([ROOT / "scripts/find_base_image.sh"], capture_output=True, text=True)
    if base.returncode:
        _cannot_run(f"no base image can be had: {base.stderr.strip()[-500:]}")
    with Project(engine, tmp_path_factory.mktemp("build"), RKRP_BASE_IMAGE=base.stdout.strip()) as project:
        project.run("build")
        yield engine.images.get(f"{project.name}-master")


@pytest.fixture(scope="module")
def running_stack(engine, image, tmp_path_factory):
    """Its blocks go over the network, as between machines, where the tests' faults can reach them."""
    with Project(engine, tmp_path_factory.mktemp("stack"), RKRP_SHARED_MEMORY="false") as project:
        project.adopt(image)
        project.run("up", "--detach")
        with rkrp.Client(f"127.0.0.1:{project.port}", token=project.token, retry=False) as client:
            yield Stack(project, client)


@pytest.fixture
def stack(running_stack):
    """A master and eight workers in containers, all well, whatever the last test did to them."""
    running_stack.heal()
    started = datetime.now(UTC)
    yield running_stack
    # pytest shows this if the test failed.
    print(running_stack.master.logs(since=started, tail=200).decode())
