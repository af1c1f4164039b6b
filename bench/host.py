"""A system in processes of its own, which are stopped except during its turn.

An idle Dask or Ray cluster takes a fair part of a core, and would slow whatever else is being timed.
"""

import contextlib
import json
import os
import select
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from bench import isolation, release, usage
from bench.cases import Case
from bench.settings import WORKERS
from bench.systems import SYSTEMS, Entry
from rkrp_runtime import machine

GAP_SECONDS = 0.3
"""Before each turn, for overdue timers to fire and for BLAS threads to stop spinning."""
_REPLY_SECONDS = 600.0


class HostError(Exception):
    """A system failed, or gave a wrong product."""


@dataclass(frozen=True)
class Sample:
    """One checked job. The CPU seconds are those of all the system's processes that survived it."""

    seconds: float
    cpu_seconds: float
    details: dict[str, Any]


class Host:
    def __init__(self, name: str, entry: Entry, *, one_thread: bool = False) -> None:
        self.name, self.title, self.peer, self.failed = name, entry.title, entry.peer, False
        self._scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self._log = Path(self._scratch.name) / "log"
        threads = 1 if one_thread else max(machine.cores() // (1 if name == "numpy" else WORKERS), 1)
        environment = os.environ | {
            **entry.environment,
            "RAY_USAGE_STATS_ENABLED": "0",
            "TMPDIR": self._scratch.name,
            **{f"{library}_NUM_THREADS": str(threads) for library in ("OPENBLAS", "MKL", "OMP")},
        }
        if entry.released:
            environment["PYTHONPATH"] = release.python_path(
                release.unpack(Path(self._scratch.name, "release"))
            )
        # Dask's nannies would otherwise set these to one, however many cores each worker has.
        for library in ("OPENBLAS", "MKL", "OMP"):
            environment[f"DASK_DISTRIBUTED__NANNY__PRE_SPAWN_ENVIRON__{library}_NUM_THREADS"] = str(threads)
        if not entry.sets_threads:
            environment = {name: value for name, value in environment.items() if "_THREADS" not in name}
        prefix = isolation.prefix() if entry.isolated else ()
        with self._log.open("w") as log:
            self._guest = subprocess.Popen(
                [*prefix, sys.executable, "-m", "bench.guest", entry.location],
                cwd=Path(__file__).parent.parent,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                process_group=0,  # the kernel hangs up on a stopped group whose parent has died
            )
        self._known: set[psutil.Process] = set()

    @contextlib.contextmanager
    def awake(self) -> Iterator[None]:
        self._signal(signal.SIGCONT)
        try:
            yield
        finally:
            self._signal(signal.SIGSTOP)

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        with self.awake():
            time.sleep(GAP_SECONDS)
            self.ask("heal")  # a scheduler that has just woken may take its workers for lost
            yield

    @contextlib.contextmanager
    def may_drop_out(self) -> Iterator[None]:
        """A peer that fails is marked, so that the other systems' rounds are not lost with it."""
        try:
            yield
        except HostError as error:
            if not self.peer:
                raise
            print(error, file=sys.stderr)
            self.failed = True
            self._signal(signal.SIGKILL)  # for its memory

    def load(self, case: Case) -> None:
        self.ask("load", case.side, case.tall_rows)

    def multiply(self, meanwhile: Callable[[], None] = lambda: None) -> Sample:
        before = {process: usage.cpu_seconds([process]) for process in self._family()}
        self._send("multiply")
        meanwhile()
        seconds = self.receive()
        cpu_seconds = sum(usage.cpu_seconds([each]) - before.get(each, 0.0) for each in self._family())
        return Sample(seconds, cpu_seconds, self.ask("check"))

    def ask(self, *request: object) -> Any:
        self._send(*request)
        return self.receive()

    def answers_within(self, seconds: float) -> bool:
        return bool(select.select([self._guest.stdout], [], [], seconds)[0])

    def receive(self) -> Any:
        assert self._guest.stdout
        if not self.answers_within(_REPLY_SECONDS):
            raise HostError(f"{self.title} gave no answer in {_REPLY_SECONDS:g} s")
        if not (line := self._guest.stdout.readline()):
            raise HostError(f"{self.title} ended:\n{self._log.read_text(errors='replace')[-3000:]}")
        if isinstance(reply := json.loads(line), dict) and "error" in reply:
            raise HostError(f"{self.title} failed:\n{reply['error']}")
        return reply

    def close(self) -> None:
        self._signal(signal.SIGSTOP)  # so that nothing replaces a worker as it is killed
        self._signal(signal.SIGKILL)
        self._guest.communicate()
        self._scratch.cleanup()

    def _send(self, *request: object) -> None:
        print(json.dumps(request), file=self._guest.stdin, flush=True)

    def _family(self) -> list[psutil.Process]:
        return usage.family(self._guest.pid)

    def _signal(self, number: signal.Signals) -> None:
        self._known.update(self._family())  # remembered, since a guest that dies leaves orphans
        for process in self._known:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.send_signal(number)


@contextlib.contextmanager
def started(name: str, entry: Entry, *, one_thread: bool) -> Iterator[Host]:
    with contextlib.closing(Host(name, entry, one_thread=one_thread)) as host:
        with host.awake():
            host.receive()
        yield host


@contextlib.contextmanager
def all_started(
    names: Sequence[str], entries: Mapping[str, Entry] = SYSTEMS, *, one_thread: bool = False
) -> Iterator[list[Host]]:
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(started(name, entries[name], one_thread=one_thread)) for name in names]


def dropouts(hosts: Sequence[Host]) -> list[str]:
    return [f"**{host.title} failed**, and took no further part." for host in hosts if host.failed]
