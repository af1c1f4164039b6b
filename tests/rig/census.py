"""A cluster whose servers tell what they hold, log to a file, and serve metrics."""

import json
import os
import signal
import tempfile
import urllib.request
from pathlib import Path
from unittest import mock

import psutil
from prometheus_client.parser import text_string_to_metric_families

import rkrp
from tests.rig.clusters import wait_until


def resources(pid):
    process = psutil.Process(pid)
    return {"rss": process.memory_info().rss, "threads": process.num_threads(), "fds": process.num_fds()}


def heap_bytes(pid):
    """Return a process's anonymous memory. Mapped files and shared memory are not part of it."""
    memory = psutil.Process(pid).memory_info()
    return memory.rss - memory.shared


def scrape(address):
    """The metrics by name, with any labels' values after it: "rkrp_jobs_total OK"."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{address}/metrics", timeout=60) as page:
        families = text_string_to_metric_families(page.read().decode())
    return {" ".join([s.name, *s.labels.values()]): s.value for f in families for s in f.samples}


class WatchedCluster(rkrp.LocalCluster):
    """Its servers collect garbage only when counted, so a cycle that holds a matrix cannot go unseen."""

    def __init__(self, workers, master="", worker=""):
        self._directory = tempfile.TemporaryDirectory()
        self.log = Path(self._directory.name, "log")
        environment = {"PYTHONPATH": str(Path(__file__).with_name("watched")), "CENSUS": self._directory.name}
        with mock.patch.dict(os.environ, environment):
            super().__init__(
                workers,
                master_options=["--log-json", "--metrics", "127.0.0.1:0", *master.split()],
                worker_options=["--log-json", *worker.split()],
                log=self.log,
            )

    def count(self, process):
        answer = Path(self._directory.name, str(process.pid))
        answer.unlink(missing_ok=True)
        os.kill(process.pid, signal.SIGUSR1)
        wait_until(answer.exists)
        return json.loads(answer.read_text()) | resources(process.pid)

    def assert_holds_nothing(self, processes=None):
        """Wait until the matrices are gone, and fail if it took the garbage collector to free any."""

        def is_empty(process):
            count = self.count(process)
            assert count["cycle_bytes"] < 1 << 18, f"{process.name} held matrices in a cycle: {count}"
            return count["matrix_bytes"] < 1 << 19

        for process in processes or [self.master, *self.workers]:
            wait_until(lambda process=process: is_empty(process), 30)

    def events(self, name=None, **fields):
        whole_lines = self.log.read_text().split("\n")[:-1]
        wanted = fields | ({"event": name} if name else {})
        return [event for event in map(json.loads, whole_lines) if wanted.items() <= event.items()]

    def metrics(self):
        return scrape(self.events("serving metrics")[-1]["address"])

    def close(self):
        super().close()
        self._directory.cleanup()
