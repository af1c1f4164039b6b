"""Clients that keep a stack busy, and check every product."""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import rkrp
from tests.chaos.stack import PATIENCE_SECONDS
from tests.rig.clusters import wait_until
from tests.rig.promise import assert_product

_CODES = [
    None,
    rkrp.Code(m=2, n=3, parity=2),
    rkrp.Code(m=2, n=4, parity=0),
    rkrp.Code(m=3, n=4, parity=0),
    rkrp.Code(scheme="nonsystematic", m=2, n=2, parity=2),
]


class Traffic:
    """Seeded jobs, one after another from each client. A job that fails, hangs or is wrong fails the test."""

    def __init__(self, client, seed, clients=3):
        self.reports = []
        self._client = client
        self._sightings = Counter()
        self._stopping = threading.Event()
        self._threads = ThreadPoolExecutor(clients)
        self._clients = [
            self._threads.submit(self._submit_jobs, rng) for rng in np.random.default_rng(seed).spawn(clients)
        ]

    def wait_for_jobs(self, count):
        total = len(self.reports) + count
        self._wait(lambda: len(self.reports) >= total)

    def wait_for_task_on(self, name):
        """Return on the next progress event that shows a task running on this worker."""
        seen = self._sightings[name]
        self._wait(lambda: self._sightings[name] > seen)

    def _wait(self, condition):
        def checked():
            for client in self._clients:
                if client.done():
                    client.result()
            return condition()

        wait_until(checked, PATIENCE_SECONDS)

    def _submit_jobs(self, rng):
        while not self._stopping.is_set():
            rows, inner, columns = rng.integers(320, 700, 3)
            a, b = rng.standard_normal((rows, inner)), rng.standard_normal((inner, columns))
            code = _CODES[rng.integers(len(_CODES))]
            product, report = self._client.multiply(
                a, b, code=code, deadline=PATIENCE_SECONDS / 2, progress=self._note
            )
            assert_product(product, a, b)
            self.reports.append(report)

    def _note(self, progress):
        self._sightings.update(task.worker for task in progress.tasks if task.fate == "running")

    def __enter__(self):
        return self

    def __exit__(self, *_exception):
        self._stopping.set()
        self._threads.shutdown()
        for client in self._clients:
            client.result()
