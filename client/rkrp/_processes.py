"""Server processes that end when their owner, the process that started them, ends.

Two mechanisms see to that. Each child holds a pipe from its owner and exits when the pipe closes. A frozen
child cannot, so on Linux it also asks the kernel to kill it when the thread that started it ends. That is why
children are started from a thread that lives as long as the process.

A child says that it is ready by printing one line: its address, and its dashboard's URL if it has one.
"""

import contextlib
import ctypes
import os
import queue
import selectors
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from functools import cache
from pathlib import Path
from typing import IO, NoReturn
from urllib.parse import urlsplit

from rkrp._handle import Handle
from rkrp_codes.errors import Error, InvalidArgumentError
from rkrp_runtime.sharing import memfd

_START_SECONDS = 120.0
"""How long a child may take to start listening. A judgement, generous for the sake of busy machines."""
_PR_SET_PDEATHSIG = 1
"""The option of Linux's `prctl` that names a signal to get when the parent thread ends."""

_Child = subprocess.Popen[bytes]


class Process(Handle):
    """A worker or master of a `LocalCluster`, with the means to make it fail.

    Only the process that started the cluster can watch or control it.

    Attributes:
        name: What messages call the process, such as "worker-1".
        address: The HOST:PORT on which the process listens. It stays the same over a restart.
        url: The URL of its dashboard, or empty if it has none. It also stays the same over a restart.
    """

    def __init__(
        self, name: str, arguments: Sequence[str], environment: Mapping[str, str], log: Path | None
    ) -> None:
        self.name = name
        self.address = "127.0.0.1:0"
        self.url = ""
        self._arguments = arguments
        self._environment = environment
        self._log = log
        self._owner = os.getpid()
        self._launch()

    @property
    def pid(self) -> int:
        """The process id, which changes at a restart."""
        return self._started.pid

    @property
    def running(self) -> bool:
        """Whether the process has not ended. A frozen process counts as running."""
        return self._child.poll() is None

    def kill(self) -> None:
        """End the process with SIGKILL, and wait until it has gone."""
        self._child.kill()
        self.wait()

    def terminate(self) -> None:
        """Send SIGTERM, on which the process drains and stops. This does not wait for it."""
        self._child.terminate()

    def freeze(self) -> None:
        """Suspend the process with SIGSTOP."""
        self._child.send_signal(signal.SIGSTOP)

    def thaw(self) -> None:
        """Resume a frozen process with SIGCONT."""
        self._child.send_signal(signal.SIGCONT)

    def restart(self) -> None:
        """Kill the process if it is running, start it again, and wait until it listens."""
        self.kill()
        self._launch()
        self.wait_until_listening()

    def wait(self, seconds: float | None = None) -> int:
        """Wait for the process to end, and return its exit status.

        Raise `subprocess.TimeoutExpired` if it is still running after `seconds`.
        """
        status = self._child.wait(seconds)
        for file in (self._child.stdin, self._child.stdout, self._errors):
            if file:
                file.close()
        return status

    def wait_until_listening(self) -> None:
        """Wait for the process to print its address, and record that.

        If the process ends instead, or takes too long, raise an error with the last line of its standard
        error.
        """
        assert self._child.stdout
        with selectors.DefaultSelector() as selector:
            selector.register(self._child.stdout, selectors.EVENT_READ)
            address = (
                self._child.stdout.readline().decode().strip() if selector.select(_START_SECONDS) else ""
            )
        if not address:
            words = self._last_error_line() or "it gave no reason"
            raise Error(f"{self.name} of the local cluster did not start: {words}")
        self.address, _, self.url = address.partition(" ")

    def how_it_ended(self, seconds: float = 0.0) -> str | None:
        """Say how the process ended, such as "exited with status 1", or None if it runs on past `seconds`."""
        try:
            status = self._child.wait(seconds)
        except subprocess.TimeoutExpired:
            return None
        if status == -signal.SIGKILL:
            return "was killed by SIGKILL, which the system sends when it runs out of memory"
        if status < 0:
            return f"was killed by signal {-status} ({signal.strsignal(-status)})"
        words = self._last_error_line()
        return f"exited with status {status}" + (f" ({words})" if status and words else "")

    def _last_error_line(self) -> str:
        """Return the last line of the process's standard error."""
        with contextlib.suppress(ValueError):  # `wait` has closed the file.
            self._errors.seek(0)
            return self._errors.read().decode(errors="replace").strip().rpartition("\n")[2]
        return ""

    @property
    def _child(self) -> _Child:
        """The running or ended child. Reading this raises in any process but the owner."""
        # A fork of the owner cannot wait for the child, and so would take it for ended.
        if os.getpid() != self._owner:
            raise self._not_ours()
        return self._started

    def _not_ours(self) -> Error:
        return InvalidArgumentError(
            f"{self.name} can be watched and controlled only by the process that started its cluster. "
            f"Do it there, or signal its process id, {self.pid}"
        )

    def __reduce__(self) -> NoReturn:
        raise self._not_ours()

    def _launch(self) -> None:
        """Start the child from the launcher thread, without waiting for it to listen."""
        self._errors = _error_file(self._log)
        command = [sys.executable, "-P", "-m", "rkrp", *self._arguments, "--owned", "--listen", self.address]
        command += ["--dashboard", urlsplit(self.url).netloc] if self.url else []
        started: Future[_Child] = Future()
        _launcher(os.getpid()).put(
            (
                started,
                # Its own process group shields the child from the owner's Ctrl-C. Its own session would make
                # Linux schedule it apart from the others, whatever its threads' priorities.
                lambda: subprocess.Popen(
                    command,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=self._errors,
                    env=self._environment,
                    process_group=0,
                ),
            )
        )
        self._started = started.result()

    def __repr__(self) -> str:
        return f"<{self.name} at {self.address}, pid {self.pid}>"


def _error_file(log: Path | None) -> IO[bytes]:
    """Open the file for a child's standard error.

    That is `log` if there is one. Otherwise it is in memory where possible, since a container may have
    nowhere to write.
    """
    try:
        if log:
            return log.open("a+b")
        with contextlib.suppress(OSError):
            return os.fdopen(memfd.create("rkrp errors"), "a+b")
        return tempfile.TemporaryFile()
    except OSError as error:
        if log:
            raise InvalidArgumentError(f"cannot write the log {log}: {error.strerror}") from None
        raise Error(
            f"cannot make a file for the local cluster's errors: {error.strerror}. Name one with log="
        ) from None


@cache
def _launcher(_pid: int) -> queue.SimpleQueue[tuple[Future[_Child], Callable[[], _Child]]]:
    """Start the thread that launches children, once in each process, and return its queue of requests.

    A request is a future for the child and a function that starts it. The cache is keyed by process id
    because a fork copies the queue but not its thread.
    """
    requests: queue.SimpleQueue[tuple[Future[_Child], Callable[[], _Child]]] = queue.SimpleQueue()

    def launch(started: Future[_Child], start: Callable[[], _Child]) -> None:
        try:
            started.set_result(start())
        except OSError as error:
            started.set_exception(Error(f"cannot start a process for the local cluster: {error}"))

    def serve() -> None:
        while True:
            launch(*requests.get())

    threading.Thread(target=serve, name="rkrp launcher", daemon=True).start()
    return requests


def end_with_owner() -> None:
    """Make this process exit when its owner ends. A server calls this when it is started with `--owned`."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    def watch() -> None:
        with contextlib.suppress(OSError):
            os.read(sys.stdin.fileno(), 1)
        os._exit(0)

    threading.Thread(target=watch, name="owner", daemon=True).start()
