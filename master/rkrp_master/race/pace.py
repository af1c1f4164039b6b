"""When a task is late."""

import bisect

_CROWD = 8
_AGAINST_A_CROWD = 1.25
_AGAINST_MANY = 1.5
_AGAINST_FEW = 3.0
_AGAINST_NONE = 4.0
_KNOWN_SLOW = 2.0


class Pace:
    """Judges a task against those that have finished, and before any has, against what was expected.

    Args:
        many: How many finished tasks make a median that can be trusted.
        grace_seconds: Added to every limit, so that jitter in short tasks causes no refill.
    """

    def __init__(self, many: int, grace_seconds: float) -> None:
        self._many = many
        self._grace_seconds = grace_seconds
        self._durations: list[float] = []
        self._expectations: list[float] = []

    @property
    def known(self) -> bool:
        """Whether any task has finished."""
        return bool(self._durations)

    def record(self, seconds: float, expected_seconds: float) -> None:
        """Count a finished task."""
        bisect.insort(self._durations, seconds)
        bisect.insort(self._expectations, expected_seconds)

    def allowance(self, expected_seconds: float) -> float:
        """How long a task may run before it is late, on a worker of which this much was expected."""
        if not self._durations:
            return _AGAINST_NONE * expected_seconds + 2 * self._grace_seconds
        middle = len(self._durations) // 2
        typical = self._durations[middle]
        if expected_seconds > _KNOWN_SLOW * self._expectations[middle]:
            return typical + self._grace_seconds  # a copy that starts now would finish first
        count = len(self._durations)
        factor = (
            _AGAINST_A_CROWD if count >= _CROWD else _AGAINST_MANY if count >= self._many else _AGAINST_FEW
        )
        return factor * typical + self._grace_seconds
