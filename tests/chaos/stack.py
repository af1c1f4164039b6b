"""A running stack, and the faults that can be done to its containers."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import rkrp
from tests.rig.clusters import once_in_flight, wait_until

WORKERS = 8
PATIENCE_SECONDS = 180
_ATTEMPTS = 5
_MISSED_SECONDS = 10


class _Missed(Exception):
    """The master found a frozen worker silent before it had given it a task."""


def name_of(container):
    """What reports call the worker in a container."""
    return f"{container.attrs['Config']['Hostname']}:50052"


def names_of(containers):
    return sorted(map(name_of, containers))


class Stack:
    def __init__(self, project, client):
        self.project = project
        self.client = client
        self.network = project.engine.networks.get(f"{project.name}_workers")
        (self.master,) = project.containers("master")
        self.workers = project.containers("worker")

    def named(self, name):
        return next(worker for worker in self.workers if name_of(worker) == name)

    def kill(self, containers):
        _each(containers, lambda container: container.kill())

    def start(self, containers):
        _each(containers, lambda container: container.start())

    def freeze(self, containers):
        _each(containers, lambda container: container.pause())

    def thaw(self, containers):
        _each(containers, lambda container: container.unpause())

    def throttle(self, containers, cpus):
        # The SDK's `update` lacks this field, and the engine refuses its `cpu_quota` beside Compose's `cpus`.
        api = self.project.engine.api

        def update(container):
            url = f"{api.base_url}/v{api.api_version}/containers/{container.id}/update"
            api.post(url, json={"NanoCpus": round(cpus * 1e9)}).raise_for_status()

        _each(containers, update)

    def address_of(self, container):
        container.reload()
        return container.attrs["NetworkSettings"]["Networks"][self.network.name]["IPAddress"]

    def passes_health_check(self, container):
        return container.exec_run(container.attrs["Config"]["Healthcheck"]["Test"][1:]).exit_code == 0

    def live(self):
        return sorted(worker.name for worker in self.client.status().workers if worker.state == "live")

    def wait_until_used(self, containers):
        """Wait until exactly these workers are live, and each wins a task of one job."""
        code = rkrp.Code(m=len(containers), n=1, parity=0, refill=False)

        def used():
            with contextlib.suppress(rkrp.UnavailableError, rkrp.WorkersLostError, rkrp.DeadlineError):
                if self.live() == names_of(containers):
                    ones = np.ones((len(containers), 2))
                    report = self.client.multiply(ones, ones.T, code=code, deadline=10).report
                    return sorted(task.worker for task in report.tasks) == names_of(containers)
            return False

        wait_until(used, PATIENCE_SECONDS)

    def multiply_under(self, fault, a, b, **options):
        """Run a job of eight tasks, and call `fault(workers, in the order of their tasks)` in mid-race.

        The workers are frozen from before the job until the master reports a task running on each, so no
        task can end before the fault lands, however slow the engine is. `fault` thaws those that it spares.
        """

        def on_progress(progress):
            strike(progress)
            if not strike.fired and progress.elapsed_seconds > _MISSED_SECONDS:
                raise _Missed

        strike = once_in_flight(
            lambda tasks: fault([self.named(t.worker) for t in sorted(tasks, key=lambda t: t.index)]), WORKERS
        )
        for _ in range(_ATTEMPTS):
            # The master sleeps through the freezing, or its heartbeats would give it away.
            self.freeze([self.master])
            self.freeze(self.workers)
            with ThreadPoolExecutor(1) as waker, contextlib.suppress(_Missed):
                waker.submit(self.thaw, [self.master])
                return self.client.multiply(a, b, progress=on_progress, **options)
            self.heal()
        raise AssertionError(f"{_ATTEMPTS} jobs in a row did not reach all the workers")

    def heal(self):
        """Undo every fault, and wait until the master has noticed."""

        def mend(container):
            container.reload()
            if container.attrs["HostConfig"]["NanoCpus"] not in (0, 10**9):
                self.throttle([container], 1)
            if container.status == "paused":
                container.unpause()
            if self.network.name not in container.attrs["NetworkSettings"]["Networks"]:
                self.network.connect(container, aliases=["worker"])
            if container.status == "exited":
                container.start()

        self.workers = self.project.containers("worker")
        _each([*self.workers, self.master], mend)
        self.wait_until_used(self.workers)


def _each(containers, action):
    with ThreadPoolExecutor(WORKERS) as threads:
        list(threads.map(action, containers))
