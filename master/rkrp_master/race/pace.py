"""When a task is late."""

import statistics
from collections import deque

GRACE_SECONDS = 0.25
_CROWD = 8
_REMEMBERED = 32
_AGAINST_A_CROWD = 1.25
_AGAINST_MANY = 1.5
_AGAINST_FEW = 3.0
_AGAINST_NONE = 4.0
_KNOWN_SLOW = 2.0


class Pace:
    """Judges a task against those that finished lately, and before any has, against what was expected.

    Args:
        many: How many finished tasks make a median that a task must keep close to. With none, it never has
            to: small tasks vary more, and the parity in their tail waits for no verdict.
        grace_seconds: Added to every limit, so that jitter in short tasks causes no refill.

    Attributes:
        typical_seconds: The median time of a task, or zero.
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
        """Count a finished task."""
        self.count += 1
        self._durations.append(seconds)
        self._expectations.append(expected_seconds)
        self.typical_seconds = statistics.median_high(self._durations)
        self._typically_expected = statistics.median_high(self._expectations)

    def is_slow(self, seconds: float) -> bool:
        """Whether a task that takes this long had better be left to another worker."""
        return seconds > _KNOWN_SLOW * self.typical_seconds

    def trails(self, seconds: float) -> bool:
        """Whether a task that was overtaken after this long was far behind, however short the tasks are."""
        return self.known and seconds > _AGAINST_FEW * self.typical_seconds

    def allowance(self, expected_seconds: float) -> float:
        """How long a task may run before it is late, on a worker of which this much was expected."""
        if not self.known:
            return _AGAINST_NONE * expected_seconds + 2 * self._grace_seconds
        if self._many is None or self.count < self._many:
            factor = _AGAINST_FEW
        else:
            factor = _AGAINST_A_CROWD if self.count >= _CROWD else _AGAINST_MANY
        if self._many is not None and expected_seconds > _KNOWN_SLOW * self._typically_expected:
            factor = 1.0  # a copy that starts now would finish first
        return factor * self.typical_seconds + self._grace_seconds
