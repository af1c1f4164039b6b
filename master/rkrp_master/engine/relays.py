"""Choosing where each worker gets each block from: the master, or another worker that relays it.

The first worker to want a block gets it from the master. A later one gets it from a worker that has it whole
or asked earlier, so no chain is a circle. Of those it takes the one that feeds the fewest. A copy whose
source fails, or is late, is given another source.

This module has no I/O, clock or randomness, so the simulator uses it too. Its constants trade leaving a bad
source soon against extra load on the master's link. They are judgements, not measured optima.
"""

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

_LATE_FACTOR = 3.0
"""A copy is late after this many times the longest that a copy from the master has taken, plus the grace."""
_GRACE_SECONDS = 0.5
"""The time added to that limit, so that jitter does not make a small copy late."""
_FAILURES_TO_GIVE_UP = 2
"""How many sources may fail one worker before it gets the rest of the job's blocks from the master."""


@dataclass(eq=False)
class Copy:
    """One block on one worker, or on its way there.

    Attributes:
        key: The identity of the block, which all of its copies share.
        worker: The id of the worker that receives this copy.
        source: The copy that feeds this one, or fed it last. None stands for the master.
        since: When it was given that source.
        tried: The workers that have been its source, none of which is chosen for it again.
    """

    key: Hashable
    worker: str
    size_bytes: int
    received_bytes: int = 0
    source: "Copy | None" = None
    since: float = 0.0
    tried: set[str] = field(default_factory=set)

    @property
    def whole(self) -> bool:
        """Whether the whole block has arrived."""
        return self.received_bytes == self.size_bytes


class Relays:
    """Routes the copies of one job's blocks.

    Args:
        reaches: Returns whether, as far as the pool knows, the first worker can fetch from the second.

    Attributes:
        usual_seconds: The longest that a copy from the master has taken. While it is zero, no copy is late.
        _copies: For each block, its copies in the order in which they were first routed.
        _following: The copies that are being fetched from another worker now.
        _feeding: For each worker, how many of `_following` it is the source of.
        _failed: For each worker, the sources that it has failed to fetch from.
        _unresponsive: The workers that failed as a source, and have not asked for or finished a copy since.
            None of them is chosen as a source.
        _slow: The workers that held up a chain. They are not chosen as sources again in this job.
    """

    def __init__(self, reaches: Callable[[str, str], bool]) -> None:
        self.usual_seconds = 0.0
        self._reaches = reaches
        self._copies: dict[Hashable, dict[Copy, None]] = {}
        self._following: set[Copy] = set()
        self._feeding = Counter[str]()
        self._failed: dict[str, set[str]] = {}
        self._unresponsive: set[str] = set()
        self._slow: set[str] = set()

    def route(self, copy: Copy, now: float, *, failed: bool = False) -> Copy | None:
        """Return the copy from which `copy` should get its next bytes, or None for the master.

        Call this whenever the copy's worker asks, with `failed` if it reports trouble with its current
        source.
        """
        self._unresponsive.discard(copy.worker)
        self._copies.setdefault(copy.key, {})[copy] = None
        if source := copy.source:
            if not failed and not self._holds_up(source, copy, now):
                return source
            if failed and source in self._copies[copy.key]:  # and has not just been dropped
                self._unresponsive.add(source.worker)
                self._failed.setdefault(copy.worker, set()).add(source.worker)
        self._unfollow(copy)
        copy.source, copy.since = self._best_source(copy), now
        if copy.source:
            copy.tried.add(copy.source.worker)
            self._following.add(copy)
            self._feeding[copy.source.worker] += 1
        return copy.source

    def finish(self, copy: Copy, now: float) -> None:
        """Note that a copy is whole."""
        self._unresponsive.discard(copy.worker)
        self._unfollow(copy)
        if not copy.source:
            self.usual_seconds = max(self.usual_seconds, now - copy.since)

    def drop(self, copy: Copy) -> None:
        """Forget a copy that its worker no longer has, so that it is not chosen as a source."""
        self._unfollow(copy)
        self._copies.get(copy.key, {}).pop(copy, None)

    def _unfollow(self, copy: Copy) -> None:
        if copy.source and copy in self._following:
            self._following.remove(copy)
            self._feeding[copy.source.worker] -= 1

    def _holds_up(self, source: Copy, copy: Copy, now: float) -> bool:
        """Return whether a chain is late, and its first incomplete copy is `source` or `copy`.

        If `source` is the one, its worker is marked as slow. A delay further up is left to the copies there.
        """
        head = copy if source.whole else source
        if not self.usual_seconds or (head.source and not head.source.whole):
            return False
        late = now > head.since + _LATE_FACTOR * self.usual_seconds + _GRACE_SECONDS
        if late and head is source:
            self._slow.add(source.worker)
        return late

    def _best_source(self, copy: Copy) -> Copy | None:
        failed = self._failed.get(copy.worker, set())
        if len(failed) >= _FAILURES_TO_GIVE_UP:
            return None
        shunned, candidates, earlier = failed | copy.tried | self._unresponsive | self._slow, [], True
        for other in self._copies[copy.key]:
            earlier &= other is not copy
            usable = (earlier or other.whole) and other.worker not in shunned
            if usable and self._reaches(copy.worker, other.worker):
                candidates.append(other)
        return min(candidates, key=lambda other: self._feeding[other.worker] - other.whole, default=None)
