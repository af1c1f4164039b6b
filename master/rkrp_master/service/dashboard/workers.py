"""What has lately happened to each worker."""

import time
from collections import deque
from dataclasses import dataclass, field

from rkrp_master.engine.roster import Roster, Worker
from rkrp_master.service.dashboard.ledger import WINDOW_SECONDS, Ledger
from rkrp_master.service.status import state_of

_MOST_CHANGES = 64
_MOST_GONE = 256


@dataclass(eq=False)
class Story:
    """A worker, and those of its name and address before it, so that a restart does not hide a crash.

    Attributes:
        changes: When it entered each state. One that drained before it died is `stopped`.
        earlier_id: That of the worker before, whose tasks may not have been counted yet.
    """

    worker: Worker
    changes: deque[tuple[float, str]] = field(default_factory=lambda: deque(maxlen=_MOST_CHANGES))
    ledger: Ledger = field(default_factory=Ledger)
    earlier_id: str = ""
    last_error: str = ""


class Stories:
    """Of those on the roster, and of those that left it within the window."""

    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._by_id: dict[str, Story] = {}

    def note(self, worker: Worker) -> None:
        """Take in a change of state."""
        now, state = time.monotonic(), state_of(worker)
        story = self._by_id.get(worker.id)
        if worker.id not in self._roster.workers:
            return  # the end of a rest that it did not live to see
        if not story or story.worker is not worker:
            story = self._welcome(worker, now)
        before = story.changes[-1][1] if story.changes else ""
        if state == "dead" and before in ("draining", "stopped"):
            state = "stopped"
        if state != before:
            story.changes.append((now, state))

    def of(self, worker_id: str) -> Story | None:
        """None if it has been forgotten."""
        return self._by_id.get(worker_id)

    def current(self, now: float) -> list[Story]:
        """Forget those that are long gone, and return the rest."""
        stories = list(dict.fromkeys(self._by_id.values()))
        gone = sorted(filter(self._is_gone, stories), key=lambda story: -story.changes[-1][0])
        for rank, story in enumerate(gone):
            if rank >= _MOST_GONE or story.changes[-1][0] < now - WINDOW_SECONDS:
                stories.remove(story)
                del self._by_id[story.worker.id]
                self._by_id.pop(story.earlier_id, None)
        return stories

    def _is_gone(self, story: Story) -> bool:
        return story.worker.id not in self._roster.workers

    def _welcome(self, worker: Worker, now: float) -> Story:
        gone = filter(self._is_gone, self.current(now))
        same = (s for s in gone if (s.worker.name, s.worker.address) == (worker.name, worker.address))
        story = self._by_id.get(worker.id) or next(same, None) or Story(worker)
        if story.worker.id != worker.id:
            self._by_id.pop(story.earlier_id, None)
            story.earlier_id = story.worker.id
        story.worker, self._by_id[worker.id] = worker, story
        return story
