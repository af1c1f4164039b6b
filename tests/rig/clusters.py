"""Clusters of real processes for tests, and waiting on them."""

import json
import os
import tempfile
import time
from pathlib import Path
from unittest import mock

import rkrp


def wait_until(condition, seconds=60):
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"{condition} did not come true in {seconds} s"
        time.sleep(0.02)
    return value


def once_in_flight(action, tasks=1):
    """A progress callback that calls `action(running tasks)` once, as soon as that many are running."""

    def callback(progress):
        running = [task for task in progress.tasks if task.fate == "running"]
        if len(running) >= tasks and not callback.fired:
            callback.fired = True
            action(running)

    callback.fired = False
    return callback


def without_first_tasks(cluster, indices):
    """Hold every worker. The progress callback returned releases all but those with these plain tasks."""
    cluster.misbehave(cluster.workers, hold=True)
    held = set()

    def callback(progress):
        if progress.phase == "race" and progress.tasks:
            first = [task for task in progress.tasks if task.raw and not task.refill and not task.group]
            held.update(
                next((task.worker for task in first if task.index == index), None) for index in indices
            )
            cluster.misbehave([worker for worker in cluster.workers if worker.name not in held])

    return callback


def strike_in_mid_job(cluster, choose, strike, tasks=8):
    """Hold every task until all are in flight, then strike the chosen ones' workers and release the rest."""
    victims = []
    cluster.misbehave(cluster.workers, hold=True)

    def action(running):
        victims.extend(cluster.named(task.worker) for task in choose(running))
        for victim in victims:
            strike(victim)
        cluster.misbehave(cluster.workers)

    return once_in_flight(action, tasks), victims


class FaultyCluster(rkrp.LocalCluster):
    """A `LocalCluster` whose workers can be told to misbehave. faults/sitecustomize.py lists how."""

    def __init__(self, *arguments, **options):
        self._faults = tempfile.TemporaryDirectory()
        environment = {"PYTHONPATH": str(Path(__file__).with_name("faults")), "FAULTS": self._faults.name}
        with mock.patch.dict(os.environ, environment):
            super().__init__(*arguments, **options)

    def named(self, name):
        return next(worker for worker in self.workers if worker.name == name)

    def misbehave(self, workers, **faults):
        """Replace these workers' faults. With none they are well again."""
        for worker in workers:
            draft = Path(self._faults.name, "draft")
            draft.write_text(json.dumps(faults))
            draft.replace(draft.with_name(worker.name))

    def first_relay(self):
        """The worker that took on the "relay" fault."""
        return self.named(Path(self._faults.name, "relay").readlink().name)

    def heal(self):
        """Undo every fault, freeze and kill, and wait until the master has noticed."""
        self.misbehave(self.workers)
        Path(self._faults.name, "relay").unlink(missing_ok=True)
        with rkrp.Client(self.address) as client:
            if self.master.running:
                self.master.thaw()
            else:
                self.master.restart()
            resting = {worker.name for worker in client.wait_for_workers(0).workers if worker.rejected}
            replaced = set()
            for worker in self.workers:
                if worker.running and worker.name not in resting:
                    worker.thaw()
                else:
                    replaced |= {w.id for w in client.status().workers if w.name == worker.name}
                    worker.restart()
            wait_until(lambda: not replaced & {worker.id for worker in client.status().workers})
            client.wait_for_workers(len(self.workers))

    def close(self):
        super().close()
        self._faults.cleanup()
