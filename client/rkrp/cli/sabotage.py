"""The demo's faults: killing one worker and freezing another while each holds a plain task.

A plain task, which reports call `raw`, computes one block of the product. Losing two of them forces the
master to decode those blocks from parity.
"""

from rkrp.cluster import LocalCluster
from rkrp.report import Progress, Report

_UNDER_WAY = 0.25
"""The fraction of a task that is sent before its worker is struck, so there is work to lose.

The value is a judgement, not a measured optimum.
"""
_LONGEST_PAUSE_SECONDS = 1.0
"""The longest that workers are paused. The master gives no task to one that has been silent for 2 s."""


class Saboteur:
    """A progress callback that kills one worker and freezes another, once.

    Args:
        pause: Freeze every worker until the victims have their tasks. A small job is otherwise over before
            any news of it arrives.

    Attributes:
        victims: "killed" or "frozen", by the worker's name. It is empty until both have been struck.
        _paused: Whether the workers are still frozen because of `pause`.
    """

    def __init__(self, cluster: LocalCluster, *, pause: bool) -> None:
        self.victims: dict[str, str] = {}
        self._workers = {worker.name: worker for worker in cluster.workers}
        self._paused = pause
        if pause:
            for worker in cluster.workers:
                worker.freeze()

    def __call__(self, progress: Progress) -> None:
        if not self.victims:
            self._strike(progress)
        if self._paused and (self.victims or progress.elapsed_seconds > _LONGEST_PAUSE_SECONDS):
            self._paused = False
            for name in self._workers.keys() - self.victims.keys():
                self._workers[name].thaw()

    def _strike(self, progress: Progress) -> None:
        """Freeze one worker and kill another, if two are far enough into plain tasks."""
        running = [task for task in progress.tasks if task.raw and task.fate == "running"]
        ready = [task for task in running if self._paused or task.sent_fraction >= _UNDER_WAY]
        # Those with the most left to do are the least likely to have finished since this news was sent.
        names = list(dict.fromkeys(task.worker for task in sorted(ready, key=lambda t: t.sent_fraction)))
        if len(names) >= 2:
            self._workers[names[0]].freeze()
            self._workers[names[1]].kill()
            self.victims |= {names[1]: "killed", names[0]: "frozen"}

    def succeeded(self, report: Report) -> bool:
        """Return whether each victim lost a plain task, and at least two blocks were decoded from parity."""
        lost = {task.worker for task in report.tasks if task.raw and task.fate != "won"}
        return bool(self.victims) and self.victims.keys() <= lost and report.recovered_blocks >= 2

    def undo(self) -> None:
        """Thaw or restart every worker, so that the cluster is ready for another attempt."""
        for worker in self._workers.values():
            if worker.running:
                worker.thaw()
            else:
                worker.restart()
