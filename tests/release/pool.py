"""A master and workers on loopback, each of a version of its own, started as an operator would.

with Pool(master=CURRENT, workers=[release, CURRENT]) as pool, pool.client() as client:
    client.matmul(a, b)
"""

import contextlib
import json
import socket
import subprocess
import sys
import tempfile

import rkrp
from tests.release.installation import PROGRAMS
from tests.rig.clusters import wait_until

TOKEN = "token-for-tests"


class Port:
    """A port that stays ours while servers come and go: it is held bound, and they may listen on it."""

    def __init__(self):
        self._socket = socket.socket()
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._socket.bind(("127.0.0.1", 0))
        self.address = "{}:{}".format(*self._socket.getsockname())

    def answers(self):
        with socket.socket() as caller:
            return caller.connect_ex(self._socket.getsockname()) == 0

    def close(self):
        self._socket.close()


class Server:
    """`rkrp ARGUMENTS` with these environment variables. It ends with the process that started it."""

    def __init__(self, installation, *arguments, **variables):
        self._port = Port()
        self.address = self._port.address
        self._arguments, self._variables = arguments, variables | {"RKRP_LISTEN": self.address}
        self._log = tempfile.TemporaryFile("a+")  # noqa: SIM115
        self._start(installation)

    def _start(self, installation):
        self.installation = installation
        self.process = subprocess.Popen(
            [sys.executable, "-P", PROGRAMS / "launch.py", "--serve", *self._arguments],
            env=installation.environment(**self._variables),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            bufsize=0,
        )

    def log(self):
        self._log.seek(0)
        return self._log.read()

    def wait_until_listening(self):
        wait_until(lambda: self.process.poll() is not None or self._port.answers(), 120)
        assert self.process.poll() is None, self.log()

    def sources(self):
        """The files that the running process has loaded rkrp from, as it tells them itself."""
        self.process.stdin.write(b"?")
        return json.loads(self.process.stdout.readline())

    def replace_with(self, installation):
        """Drain it with SIGTERM, and start another version at its address."""
        self.process.terminate()
        assert self.process.wait(60) == 0, self.log()
        self.process.communicate()
        self._start(installation)
        self.wait_until_listening()

    def close(self):
        self.process.kill()
        self.process.communicate()
        self._log.close()
        self._port.close()


class Pool(contextlib.ExitStack):
    """Ready once made: every worker is live, and every process has shown that it runs its own version.

    Attributes:
        address: The master's.
        metrics: The address of its metrics.
        workers: The servers by name: worker-1, worker-2 and so on.
    """

    def __init__(self, master, workers, master_options=(), worker_options=()):
        super().__init__()
        try:
            self.workers = {}
            for number, installation in enumerate(workers, 1):
                name = f"worker-{number}"
                options = ["--name", name, "--threads", "1", "--memory", "1GiB", *worker_options]
                self.workers[name] = self._start(installation, "worker", *options)
            self.metrics = self.enter_context(contextlib.closing(Port())).address
            listed = ",".join(worker.address for worker in self.workers.values())
            options = ["--workers", listed, "--metrics", self.metrics, *master_options]
            self.master = self._start(master, "master", *options)
            self.address = self.master.address
            self.wait_until_ready()
        except BaseException:
            self.close()
            raise

    def _start(self, installation, *arguments):
        return self.enter_context(contextlib.closing(Server(installation, *arguments, RKRP_TOKEN=TOKEN)))

    def wait_until_ready(self):
        for server in (*self.workers.values(), self.master):
            server.wait_until_listening()
            server.installation.assert_owns(server.sources())
        with self.client() as client:
            client.wait_for_workers(len(self.workers))

    def replace_worker(self, name, installation):
        """Return once the master knows of the new one: a restart can fit between two heartbeats."""
        with self.client() as client:
            known = {worker.id for worker in client.wait_for_workers(len(self.workers)).workers}
            self.workers[name].replace_with(installation)
            wait_until(lambda: {worker.id for worker in client.status().workers} - known)
        self.wait_until_ready()

    def client(self):
        """This checkout's client, in this process."""
        return rkrp.Client(self.address, token=TOKEN)

    def play(self, installation, *scenarios):
        """Run functions of programs/scenarios.py with that version's client, and return results by name."""
        return installation.call("scenarios", "play", *scenarios, RKRP_MASTER=self.address, RKRP_TOKEN=TOKEN)

    def command(self, installation, *arguments):
        """Run that version's command."""
        return installation.python("-m", "rkrp", *arguments, RKRP_MASTER=self.address, RKRP_TOKEN=TOKEN)
