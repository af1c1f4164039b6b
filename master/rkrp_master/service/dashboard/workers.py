"""Each worker's recent history: its changes of state, and the outcomes of its tasks."""

import time
from collections import deque
from dataclasses import dataclass, field

from rkrp_master.engine.roster import Roster, Worker
from rkrp_master.service.dashboard.ledger import WINDOW_SECONDS, Ledger
from rkrp_master.service.status import state_of

_MOST_CHANGES = 64
"""How many changes of state are kept for a worker. A judgement, which bounds the cost of one that flaps."""
_MOST_GONE = 256
"""How many workers are remembered after they leave. A judgement, which bounds the cost of a churning pool."""


@dataclass(eq=False)
class WorkerHistory:
    """The history of a worker, and of earlier workers with the same name and address.

    They share one history so that a restart does not hide a crash.

    Attributes:
        worker: The latest of those workers.
        changes: The (time, state) of each change of state, oldest first. A worker that drained before it died
            is `stopped`.
        ledger: The outcomes of its recent tasks.
        earlier_id: The id of the previous worker, whose tasks may not have been counted yet.
        last_error: The error of its latest failed task, not yet made safe for a viewer.
    """

    worker: Worker
    changes: deque[tuple[float, str]] = field(default_factory=lambda: deque(maxlen=_MOST_CHANGES))
    ledger: Ledger = field(default_factory=Ledger)
    earlier_id: str = ""
    last_error: str = ""


class WorkerHistories:
    """The histories of the workers on the roster, and of those that left it within the window.

    Attributes:
        _by_id: Each history under its worker's id, and also under its `earlier_id` if it has one.
    """

    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._by_id: dict[str, WorkerHistory] = {}

    def note(self, worker: Worker) -> None:
        """Record a worker's change of state. The roster calls this."""
        now, state = time.monotonic(), state_of(worker)
        story = self._by_id.get(worker.id)
        if worker.id not in self._roster.workers:
            return  # it has already left, and this is only the end of its rest after a wrong result
        if not story or story.worker is not worker:
            story = self._history_for(worker, now)
        before = story.changes[-1][1] if story.changes else ""
        if state == "dead" and before in ("draining", "stopped"):
            state = "stopped"
        if state != before:
            story.changes.append((now, state))

    def of(self, worker_id: str) -> WorkerHistory | None:
        """Return a worker's history, or None if the worker has been forgotten."""
        return self._by_id.get(worker_id)

    def current(self, now: float) -> list[WorkerHistory]:
        """Forget the workers that left long ago, and return the histories of the rest."""
        stories = list(dict.fromkeys(self._by_id.values()))
        gone = sorted(filter(self._is_gone, stories), key=lambda story: -story.changes[-1][0])
        for rank, story in enumerate(gone):
            if rank >= _MOST_GONE or story.changes[-1][0] < now - WINDOW_SECONDS:
                stories.remove(story)
                del self._by_id[story.worker.id]
                self._by_id.pop(story.earlier_id, None)
        return stories

    def _is_gone(self, story: WorkerHistory) -> bool:
        return story.worker.id not in self._roster.workers

    def _history_for(self, worker: Worker, now: float) -> WorkerHistory:
        """Return a newly seen worker's history.

        That is the one under its id, or else that of a departed worker with its name and address, or a new
        one.
        """
        gone = filter(self._is_gone, self.current(now))
        same = (s for s in gone if (s.worker.name, s.worker.address) == (worker.name, worker.address))
        story = self._by_id.get(worker.id) or next(same, None) or WorkerHistory(worker)
        if story.worker.id != worker.id:
            self._by_id.pop(story.earlier_id, None)
            story.earlier_id = story.worker.id
        story.worker, self._by_id[worker.id] = worker, story
        return story
