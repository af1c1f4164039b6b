"""Deciding when a task is late.

A task is late once it has run for some multiple of the median time of recent tasks, plus a grace period. In a
fixed code the multiple falls as more tasks finish, since their median is then a surer guide. Before any task
has finished, the time that was expected of the worker stands in for the median.

Lower limits replace a straggler sooner, and waste more work on tasks that were about to finish. The constants
here are judgements of that trade, not measured optima.
"""

import statistics
from collections import deque

GRACE_SECONDS = 0.25
"""The default time added to every limit, so that jitter in short tasks does not make them late."""
_CROWD = 8
"""How many finished tasks it takes for a fixed code to use its tightest limit."""
_REMEMBERED = 32
"""How many recent tasks the medians are taken over."""
_AGAINST_A_CROWD = 1.25
"""The limit in a fixed code, as a multiple of the median, once `_CROWD` tasks have finished."""
_AGAINST_MANY = 1.5
"""The limit in a fixed code, as a multiple of the median, once `many` tasks have finished."""
_AGAINST_FEW = 3.0
"""The limit in a fixed code before then, and always for tiles, as a multiple of the median."""
_AGAINST_NONE = 4.0
"""The limit before any task has finished, as a multiple of the expected time."""
_KNOWN_SLOW = 2.0
"""A worker is slow if it takes, or is expected to take, more than this multiple of the median."""


class Pace:
    """Times a job's tasks, and says how long another may run before it is late.

    Args:
        many: How many tasks must finish before the limit is tightened, or None never to tighten it. Tiles use
            None: small tasks vary more, and the parity in their tail starts without waiting for one to be
            late.
        grace_seconds: Added to every limit, so that jitter in short tasks causes no refill.

    Attributes:
        count: How many finished tasks have been recorded.
        typical_seconds: The median time of the recent tasks, or zero if there are none.
        _typically_expected: The median of the times that were expected of the same tasks.
    """

    def __init__(self, many: int | None, grace_seconds: float) -> None:
        self.count = 0
        self.typical_seconds = 0.0
        self._many = many
        self._grace_seconds = grace_seconds
        self._typically_expected = 0.0
        self._durations: deque[float] = deque(maxlen=_REMEMBERED)
        self._expectations: deque[float] = deque(maxlen=_REMEMBERED)

    @property
    def known(self) -> bool:
        """Whether any task has finished."""
        return self.count > 0

    def record(self, seconds: float, expected_seconds: float) -> None:
        """Record how long a finished task took, and how long it was expected to take."""
        self.count += 1
        self._durations.append(seconds)
        self._expectations.append(expected_seconds)
        self.typical_seconds = statistics.median_high(self._durations)
        self._typically_expected = statistics.median_high(self._expectations)

    def is_slow(self, seconds: float) -> bool:
        """Return whether a worker that takes this long over a task should leave the next to another."""
        return seconds > _KNOWN_SLOW * self.typical_seconds

    def trails(self, seconds: float) -> bool:
        """Return whether a task that has run this long is far behind its peers, with no grace period."""
        return self.known and seconds > _AGAINST_FEW * self.typical_seconds

    def allowance(self, expected_seconds: float) -> float:
        """Return how long a task may run before it is late, on a worker with this expected time."""
        if not self.known:
            return _AGAINST_NONE * expected_seconds + 2 * self._grace_seconds
        if self._many is None or self.count < self._many:
            factor = _AGAINST_FEW
        else:
            factor = _AGAINST_A_CROWD if self.count >= _CROWD else _AGAINST_MANY
        if self._many is not None and expected_seconds > _KNOWN_SLOW * self._typically_expected:
            factor = 1.0  # a copy that starts now would finish first
        return factor * self.typical_seconds + self._grace_seconds
