"""The repository's Compose stack with its default settings, as a project of its own."""

import contextlib
import os
import shutil
import socket
import subprocess
from collections.abc import Iterator

import psutil

from bench import usage
from bench.host import HostError
from bench.release import ROOT

_PROJECT = "rkrp-bench"


def obstacle() -> str | None:
    """Why the stack cannot run here, if so."""
    if not shutil.which("docker") or subprocess.run(["docker", "version"], capture_output=True).returncode:
        return "there is no Docker engine"
    if subprocess.run(["docker", "compose", "version"], capture_output=True).returncode:
        return "Docker has no Compose plugin, which `make compose` installs"
    return None


class Stack:
    """It takes no settings from the shell or from .env, except the base image."""

    def __init__(self) -> None:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        self.address = f"127.0.0.1:{port}"
        self._environment = {k: v for k, v in os.environ.items() if not k.startswith(("RKRP_", "COMPOSE_"))}
        self._environment |= {"RKRP_PORT": str(port), "RKRP_BASE_IMAGE": _run("scripts/find_base_image.sh")}

    def compose(self, *arguments: str) -> str:
        """Run a Compose command on it, and return what that prints."""
        options = "--project-name", _PROJECT, "--env-file", os.devnull, "--file", "docker-compose.yml"
        return _run("docker", "compose", *options, *arguments, environment=self._environment)

    def processes(self, service: str) -> list[psutil.Process]:
        """Those in a service's containers, unless the engine runs them in a virtual machine."""
        containers = self.compose("ps", "--quiet", service).split()
        pids = _run("docker", "inspect", "--format", "{{.State.Pid}}", *containers).split()
        with contextlib.suppress(psutil.Error):
            return [process for pid in pids for process in usage.family(int(pid))]
        return []

    @contextlib.contextmanager
    def awake(self) -> Iterator[None]:
        """The containers are paused otherwise, like every system between its turns."""
        self.compose("unpause")
        try:
            yield
        finally:
            self.compose("pause")


@contextlib.contextmanager
def started() -> Iterator[Stack]:
    """Build the stack from this checkout, start it and pause it. Its images are kept for the next run."""
    stack = Stack()
    try:
        stack.compose("up", "--detach", "--build", "--wait", "--wait-timeout", "300")
        stack.compose("pause")
        yield stack
    finally:
        stack.compose("down", "--volumes", "--timeout", "0")


def _run(*command: str, environment: dict[str, str] | None = None) -> str:
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise HostError(f"{' '.join(command)} failed:\n{(done.stdout + done.stderr)[-3000:]}")
    return done.stdout.strip()
