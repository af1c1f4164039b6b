"""Separate hosts on one machine: network namespaces on a switch, each behind a link of limited speed.

A namespace has no name. It lasts as long as a process that waits on a pipe from this one, so none is left
behind. Nothing in it has a route out of the machine.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path

_HOLDER = ("unshare", "--net", "sh", "-c", "echo && exec cat")
_MASTER_PORT, _WORKER_PORT = 50051, 50052


@cache
def obstacle() -> str | None:
    """Why this machine cannot have them, if so."""
    if sys.platform != "linux" or os.geteuid():
        return "network namespaces take root on Linux"
    try:
        Network(1, mbits=1).close()
    except (OSError, subprocess.CalledProcessError) as error:
        return f"this machine cannot shape links between network namespaces: {error}"
    return None


def inside(pid: int, *command: str, script: Iterable[str] = ()) -> str:
    """Run a command in the namespace of a process, and return what it prints."""
    entered = ["nsenter", "--net", "--target", str(pid), *command]
    return subprocess.run(
        entered, input="\n".join(script), text=True, check=True, stdout=subprocess.PIPE
    ).stdout


def set_link(pid: int, *, up: bool) -> None:
    """Cut off the host that a process is on, or connect it again."""
    inside(pid, "ip", "link", "set", "eth0", "up" if up else "down")


class Network(contextlib.ExitStack):
    """Host 0 is the master's. With `here` it is this process's own namespace, which must hold only loopback.

    Attributes:
        pids: Of a process on each host.
    """

    def __init__(self, hosts: int, mbits: float, *, here: bool = False) -> None:
        super().__init__()
        self._switch = self._namespace()
        self.pids = [os.getpid() if here and not host else self._namespace() for host in range(hosts)]
        wiring = ["link add name switch type bridge", "link set switch up"]
        for host, pid in enumerate(self.pids):
            wiring.append(f"link add name port{host} type veth peer name eth0 netns {pid}")
            wiring.append(f"link set port{host} master switch up")
        inside(self._switch, "ip", "-batch", "-", script=wiring)
        for host, pid in enumerate(self.pids):
            script = ["link set lo up", f"address add {self.address(host)}/24 dev eth0", "link set eth0 up"]
            inside(pid, "ip", "-batch", "-", script=script)
            self.shape(host, mbits)

    def address(self, host: int) -> str:
        return f"10.77.0.{host + 1}"

    def shape(self, host: int, mbits: float) -> None:
        """Set the speed of a host's link, each way."""
        bucket = f"root tbf rate {mbits}mbit burst 256k latency 100ms".split()
        inside(self.pids[host], "tc", "qdisc", "replace", "dev", "eth0", *bucket)
        inside(self._switch, "tc", "qdisc", "replace", "dev", f"port{host}", *bucket)

    def isolate(self, hosts: Iterable[int], *, on: bool = True) -> None:
        """Silently drop whatever one of these hosts sends to another of them."""
        script = [f"link set dev port{host} isolated {'on' if on else 'off'}" for host in hosts]
        inside(self._switch, "bridge", "-batch", "-", script=script)

    def lose(self, percent: int) -> None:
        """Drop so many of the packets that reach each host. It takes nft."""
        rules = [
            "flush ruleset",
            "add table ip loss",
            "add chain ip loss input { type filter hook input priority 0; }",
            *([f"add rule ip loss input iif eth0 numgen random mod 100 < {percent} drop"] if percent else []),
        ]
        for pid in self.pids:
            inside(pid, "nft", "-f", "-", script=[*rules, ""])

    def sent_bytes(self, host: int) -> int:
        """All that has left a host, headers included."""
        lines = Path(f"/proc/{self.pids[host]}/net/dev").read_text().splitlines()
        return next(int(line.split(":")[1].split()[8]) for line in lines if line.strip().startswith("eth0:"))

    def start(self, host: int, command: Sequence[str], **variables: str) -> subprocess.Popen[bytes]:
        """Run a program on a host until the network is closed."""
        return self._run(["nsenter", "--net", "--target", str(self.pids[host]), *command], variables)

    def start_pool(self, *options: str, **variables: str) -> list[subprocess.Popen[bytes]]:
        """A worker on each host but the first, and then a master there. Returns them by host."""
        hosts = range(1, len(self.pids))
        listed = [f"{self.address(host)}:{_WORKER_PORT}" for host in hosts]
        serve = [sys.executable, "-P", "-m", "rkrp"]
        variables = {"RKRP_LOG_LEVEL": "error"} | variables
        workers = [
            self.start(
                host,
                [
                    *serve,
                    "worker",
                    "--owned",
                    "--name",
                    f"host-{host}",
                    "--threads",
                    "1",
                    "--no-shared-cores",  # these hosts stand for separate machines
                    "--listen",
                    address,
                ],
                **variables,
            )
            for host, address in zip(hosts, listed, strict=True)
        ]
        for worker in workers:
            _await_word(worker)
        master = [*serve, "master", "--owned", "--listen", f"0.0.0.0:{_MASTER_PORT}", *options]
        return [_await_word(self.start(0, [*master, "--workers", ",".join(listed)], **variables)), *workers]

    @property
    def master_address(self) -> str:
        """From host 0."""
        return f"127.0.0.1:{_MASTER_PORT}"

    def _namespace(self) -> int:
        return _await_word(self._run(_HOLDER, {})).pid

    def _run(self, command: Sequence[str], variables: dict[str, str]) -> subprocess.Popen[bytes]:
        pipe = subprocess.PIPE
        process = self.enter_context(
            subprocess.Popen(command, stdin=pipe, stdout=pipe, env=os.environ | variables)
        )
        self.callback(process.kill)
        return process


def _await_word(process: subprocess.Popen[bytes]) -> subprocess.Popen[bytes]:
    if not (process.stdout and process.stdout.readline()):
        raise OSError(f"{process.args!r} ended")
    return process
