"""A master and workers on this machine."""

import numbers
import os
import secrets
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn, Self

from rkrp._calls.credentials import LOCAL_TOKENS, PathLike
from rkrp._handle import Handle
from rkrp._posix import require_posix
from rkrp._processes import Process
from rkrp_codes.errors import InvalidArgumentError
from rkrp_runtime import machine

DEFAULT_WORKERS = 4
_MOST_WORKERS = 1024
"""A guard against a mistaken count, since each worker is a process. A judgement, not a measured limit."""
_INHERITED = ("RKRP_SPOOL", "RKRP_SHARED_MEMORY")
"""The only RKRP_ environment variables that the cluster's processes inherit."""


class LocalCluster(Handle):
    """A master and workers as real processes on loopback, ready for jobs once this returns.

    The processes end when the cluster is closed, or when the process that made it ends in any way. They
    answer only to a random token, which a `Client` in this process finds by itself.

    Args:
        workers: How many workers to start. They share the machine's cores and memory evenly.
        master_options: More arguments for `rkrp master`, such as `["--memory", "2GiB"]`.
        worker_options: More arguments for each `rkrp worker`.
        log: A file that every process appends its log to.
        dashboard: Whether the master serves its web page, on a free port.

    Attributes:
        address: The master's HOST:PORT, to give to a `Client`.
        token: The cluster's token, which a client in another process needs as RKRP_TOKEN.
        dashboard_url: The dashboard's URL, which includes the token, or None if there is no dashboard.
        workers: The workers' processes, which can be killed, frozen, thawed and restarted.
        master: The master's process, which can be controlled in the same ways.
    """

    def __init__(
        self,
        workers: int = DEFAULT_WORKERS,
        *,
        master_options: Sequence[str] = (),
        worker_options: Sequence[str] = (),
        log: PathLike | None = None,
        dashboard: bool = False,
    ) -> None:
        if isinstance(workers, bool) or not isinstance(workers, numbers.Integral | int) or workers < 1:
            raise InvalidArgumentError(f"workers must be a whole number, at least 1, not {workers!r}")
        if workers > _MOST_WORKERS:
            raise InvalidArgumentError(f"a local cluster has at most {_MOST_WORKERS} workers, not {workers}")
        if not isinstance(dashboard, bool):
            raise InvalidArgumentError(
                f"dashboard must be True or False, not {dashboard!r}; "
                "to choose its address, pass master_options=['--dashboard', 'HOST:PORT']"
            )
        require_posix("a local cluster")
        self.token = secrets.token_urlsafe(32)
        # Settings meant for other servers, such as their certificates, must not reach these.
        environment = {k: v for k, v in os.environ.items() if not k.startswith("RKRP_") or k in _INHERITED}
        environment |= {"RKRP_TOKEN": self.token, "RKRP_LOG_LEVEL": "info" if log else "error"}
        started: list[Process] = []
        self._stop = weakref.finalize(self, _stop, started, os.getpid())

        def start(name: str, *arguments: str) -> Process:
            started.append(Process(name, arguments, environment, Path(log) if log else None))
            return started[-1]

        threads, memory = (
            machine.threads(max(machine.cores() // workers, 1)),
            machine.memory_bytes() * 3 // 4 // workers,
        )
        share = ["--threads", str(threads), "--memory", str(memory)]
        share += ["--shared-cores"] if workers > machine.cores() else []
        share += worker_options  # last, so that they override the defaults
        try:
            names = [f"worker-{number + 1}" for number in range(workers)]
            self.workers = [start(name, "worker", "--name", name, *share) for name in names]
            for worker in self.workers:
                worker.wait_until_listening()
            listed = ",".join(worker.address for worker in self.workers)
            page = ["--dashboard", "127.0.0.1:0"] if dashboard else []
            self.master = start("master", "master", "--workers", listed, *page, *master_options)
            self.master.wait_until_listening()
        except BaseException:
            self.close()
            raise
        self.address = self.master.address
        # The token goes in the URL's fragment, which a browser never sends to a server.
        self.dashboard_url = f"{self.master.url}#token={self.token}" if self.master.url else None
        LOCAL_TOKENS[self.address] = self.token

    def close(self) -> None:
        """Stop every process. Doing so twice is harmless, and in a forked child it does nothing."""
        self._stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        raise InvalidArgumentError(
            "a LocalCluster cannot be pickled, since its processes belong to the one that started them. "
            "Send rkrp.Client(cluster.address) instead, or cluster.address and cluster.token"
        )

    def __repr__(self) -> str:
        return f"<rkrp.LocalCluster of {len(self.workers)} workers at {self.address}>"


def _stop(processes: list[Process], owner: int) -> None:
    """Kill a cluster's processes, newest first, if this process is the `owner` that started them."""
    if os.getpid() == owner:  # and not a fork of it that is exiting
        for process in reversed(processes):
            LOCAL_TOKENS.pop(process.address, None)
            process.kill()
