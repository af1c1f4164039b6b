"""What goes wrong during a case, and when."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Fault:
    weight: float
    strike: Callable | None
    """Takes the pool, one of its workers, and the default tolerance of the product."""
    lies: bool = False
    """Whether that worker then returns wrong results."""
    on_dask: bool = True


FAULTS = {
    "frozen worker": Fault(2, lambda pool, worker, _: worker.freeze()),
    "dead worker": Fault(1, lambda pool, worker, _: worker.kill()),
    "wrong worker": Fault(1.5, lambda pool, worker, _: pool.misbehave([worker], add=1.0), lies=True),
    "slightly wrong worker": Fault(
        2, lambda pool, worker, tolerance: pool.misbehave([worker], scale=1 + 0.6 * tolerance), lies=True
    ),
    "restarted master": Fault(0.5, lambda pool, _worker, _: pool.master.restart(), on_dask=False),
    "short deadline": Fault(1, None),  # trial.py sets it
}

MOMENTS = {"before": 3, "first task": 3, "first result": 1, "download": 0.5}


class Saboteur:
    """Strikes at the case's moment, if the job has such a moment. It is the job's progress callback.

    Attributes:
        victim: The name of the worker that was struck, or None so far.
    """

    def __init__(self, case, pool, default_tolerance):
        self.victim = None
        self._case, self._pool, self._tolerance = case, pool, default_tolerance
        self._fault = FAULTS.get(case.fault)
        self._armed = bool(self._fault and self._fault.strike)
        self._chosen = pool.workers[case.seed % len(pool.workers)].name

    def before_the_job(self):
        if self._armed and self._case.moment == "before":
            self._strike(self._chosen)
        elif self._armed and self._case.moment == "first task":
            self._pool.misbehave(self._pool.workers, hold=True)  # or a small job would be over too soon

    def __call__(self, progress):
        running = [task.worker for task in progress.tasks if task.fate == "running"]
        due = {
            "first task": running,
            "first result": any(task.fate == "won" for task in progress.tasks),
            "download": progress.downloaded_bytes > 0,
        }
        if self._armed and due[self._case.moment]:
            self._strike(running[0] if running else self._chosen)

    def _strike(self, name):
        self._armed, self.victim = False, name
        victim = self._pool.named(name)
        self._fault.strike(self._pool, victim, self._tolerance)
        if self._case.moment == "first task":
            held = [worker for worker in self._pool.workers if not (self._fault.lies and worker is victim)]
            self._pool.misbehave(held)
