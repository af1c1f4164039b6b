"""Who gets each block from whom. It has no I/O, clock or randomness, so the simulator uses it too.

The first worker to want a block gets it from the master. A later one gets it from a worker that has it whole
or asked earlier, so no chain is a circle. Of those it takes the one that feeds the fewest.
"""

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

_LATE_FACTOR = 3.0
_GRACE_SECONDS = 0.5
_FAILURES_TO_GIVE_UP = 2


@dataclass(eq=False)
class Copy:
    """One block on one worker, or on its way there.

    Attributes:
        source: The copy that feeds it, or fed it last. None for the master.
        since: When it was given that source.
        tried: The workers that have fed it.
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
        """Whether all of it has come."""
        return self.received_bytes == self.size_bytes


class Relays:
    """The copies of one job's blocks.

    Args:
        reaches: Whether, as far as the pool knows, the first worker can fetch from the second.

    Attributes:
        usual_seconds: The longest that the master has taken over a copy. While it is zero, none is late.
    """

    def __init__(self, reaches: Callable[[str, str], bool]) -> None:
        self.usual_seconds = 0.0
        self._reaches = reaches
        self._copies: dict[Hashable, dict[Copy, None]] = {}
        self._following: set[Copy] = set()
        self._feeding = Counter[str]()
        self._failed: dict[str, set[str]] = {}
        self._quiet: set[str] = set()
        self._slow: set[str] = set()

    def route(self, copy: Copy, now: float, *, failed: bool = False) -> Copy | None:
        """Where a copy should get its next bytes, when its worker asks. None means from the master."""
        self._quiet.discard(copy.worker)
        self._copies.setdefault(copy.key, {})[copy] = None
        if source := copy.source:
            if not failed and not self._holds_up(source, copy, now):
                return source
            if failed and source in self._copies[copy.key]:  # and has not just been dropped
                self._quiet.add(source.worker)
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
        self._quiet.discard(copy.worker)
        self._unfollow(copy)
        if not copy.source:
            self.usual_seconds = max(self.usual_seconds, now - copy.since)

    def drop(self, copy: Copy) -> None:
        """Note that it is gone."""
        self._unfollow(copy)
        self._copies.get(copy.key, {}).pop(copy, None)

    def _unfollow(self, copy: Copy) -> None:
        if copy.source and copy in self._following:
            self._following.remove(copy)
            self._feeding[copy.source.worker] -= 1

    def _holds_up(self, source: Copy, copy: Copy, now: float) -> bool:
        """Whether a chain is late, and the first copy in it that is not whole is one of these two."""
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
        shunned, candidates, earlier = failed | copy.tried | self._quiet | self._slow, [], True
        for other in self._copies[copy.key]:
            earlier &= other is not copy
            usable = (earlier or other.whole) and other.worker not in shunned
            if usable and self._reaches(copy.worker, other.worker):
                candidates.append(other)
        return min(candidates, key=lambda other: self._feeding[other.worker] - other.whole, default=None)
