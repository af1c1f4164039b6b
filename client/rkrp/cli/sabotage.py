"""Killing one worker and freezing another while each holds a raw task."""

from rkrp.cluster import LocalCluster
from rkrp.report import Progress, Report

_UNDER_WAY = 0.25
"""The part of a task that is sent before its worker is struck, so that there is work to lose."""
_LONGEST_PAUSE_SECONDS = 1.0
"""The master gives no task to a worker that has been silent for much longer."""


class Saboteur:
    """A progress callback that strikes once.

    Args:
        pause: Stop every worker until the victims have their tasks. A small job is otherwise over before
            any news of it arrives.

    Attributes:
        victims: "killed" or "frozen", by the worker's name.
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
        running = [task for task in progress.tasks if task.raw and task.fate == "running"]
        ready = [task for task in running if self._paused or task.sent_fraction >= _UNDER_WAY]
        # Those with the most left to do are the least likely to have finished since this news was sent.
        names = list(dict.fromkeys(task.worker for task in sorted(ready, key=lambda t: t.sent_fraction)))
        if len(names) >= 2:
            self._workers[names[0]].freeze()
            self._workers[names[1]].kill()
            self.victims |= {names[1]: "killed", names[0]: "frozen"}

    def succeeded(self, report: Report) -> bool:
        """Whether each victim took a raw task with it, and both blocks were decoded."""
        lost = {task.worker for task in report.tasks if task.raw and task.fate != "won"}
        return bool(self.victims) and self.victims.keys() <= lost and report.recovered_blocks >= 2

    def undo(self) -> None:
        """Make every worker well again."""
        for worker in self._workers.values():
            if worker.running:
                worker.thaw()
            else:
                worker.restart()
