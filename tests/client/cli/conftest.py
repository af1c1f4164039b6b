import os
import subprocess
import sys

import pytest
from click.testing import CliRunner

import rkrp
from rkrp.cli import main


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    """Each test starts in an empty folder, with no settings, and must leave no temporary file there."""
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("RKRP_") and name != "RKRP_TEST_DATA"]:
        monkeypatch.delenv(name)
    yield
    assert not list(tmp_path.glob(".rkrp-*"))


@pytest.fixture
def master(cluster, monkeypatch):
    """The shared cluster, named as a user's shell would name it."""
    monkeypatch.setenv("RKRP_MASTER", cluster.address)
    monkeypatch.setenv("RKRP_TOKEN", cluster.token)
    return cluster


@pytest.fixture
def no_work(monkeypatch):
    """Fail the test if the command starts a cluster."""
    monkeypatch.setattr(rkrp.LocalCluster, "__init__", lambda *_: pytest.fail("a cluster was started"))


@pytest.fixture
def run():
    """Run the command in this process, and check its exit status."""

    def run(arguments, status=0):
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == status, result.stderr
        return result

    return run


@pytest.fixture
def start():
    """Start the command as a process, with pipes unless told otherwise."""
    started = []

    def start(arguments, **options):
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command = [sys.executable, "-m", "rkrp", *arguments.split()]
        started.append(subprocess.Popen(command, **streams | options))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()
