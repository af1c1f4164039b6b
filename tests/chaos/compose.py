"""The repository's Compose file, run as a project of its own."""

import os
import secrets
import socket
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
COMPOSE_V2 = str(Path(sys.executable).with_name("docker-compose"))


class Project:
    """Has its own name, port and token, and takes no settings from the developer's shell or .env."""

    def __init__(self, engine, directory, *, program=COMPOSE_V2, overrides=(), **settings):
        self.engine = engine
        self.name = f"rkrpchaos{secrets.token_hex(4)}"
        self.port = free_port()
        self.token = secrets.token_hex(16)
        settings |= {"RKRP_PORT": self.port, "RKRP_TOKEN": self.token}
        variables = directory / f"{self.name}.env"
        variables.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
        self._command = [program, "--project-name", self.name, "--env-file", str(variables)]
        for file in ("docker-compose.yml", *overrides):
            self._command += ["--file", file]

    def run(self, *arguments):
        environment = {k: v for k, v in os.environ.items() if not k.startswith(("RKRP_", "COMPOSE_"))}
        done = subprocess.run(
            [*self._command, *arguments],
            cwd=ROOT,
            env=environment | {"COMPOSE_HTTP_TIMEOUT": "300"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        assert done.returncode == 0, done.stdout
        return done.stdout

    def adopt(self, image):
        """Give an image the names that either Compose would build, so that neither builds."""
        for separator in "-_":
            for service in ("master", "worker"):
                image.tag(f"{self.name}{separator}{service}")

    def containers(self, service):
        labels = [f"com.docker.compose.project={self.name}", f"com.docker.compose.service={service}"]
        found = self.engine.containers.list(all=True, filters={"label": labels}, ignore_removed=True)
        return sorted(found, key=lambda container: container.name)

    def __enter__(self):
        return self

    def __exit__(self, *_exception):
        self.run("down", "--volumes", "--timeout", "0")
        for image in self.engine.images.list(f"{self.name}*"):
            for tag in image.tags:
                if tag.startswith(self.name):
                    self.engine.images.remove(tag)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
