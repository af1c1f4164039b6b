"""How fast this worker has lately multiplied."""

import time
from collections import deque
from typing import NamedTuple

_SMALLEST_SIDE = 32
"""A thinner product waits on memory, and says nothing of arithmetic."""
_FEWEST_FLOPS = 1 << 25
_TURNS_KEPT = 64
_ENOUGH_SECONDS = 0.2
_STALE_SECONDS = 60.0
"""A worker that was passed over as slow has to be tried again some time."""


class _Turn(NamedTuple):
    seconds: float
    core_seconds: float
    flops: float
    ended: float


class SpeedMeter:
    """Floating-point operations over the time they took."""

    def __init__(self) -> None:
        self._turns: deque[_Turn] = deque(maxlen=_TURNS_KEPT)

    def record(self, rows: int, depth: int, columns: int, seconds: float, core_seconds: float) -> None:
        """Count one double-precision product, or its equal."""
        flops = 2.0 * rows * depth * columns
        if min(rows, depth, columns) >= _SMALLEST_SIDE and flops >= _FEWEST_FLOPS:
            self._turns.append(_Turn(seconds, core_seconds, flops, time.monotonic()))

    def flops_per_second(self) -> tuple[float, float]:
        """By the wall clock, so that a throttled or shared core shows, and by the core's. Zeros if unsure."""
        since = time.monotonic() - _STALE_SECONDS
        # The two longest are left out: a freeze, or loading a library, is not a speed.
        recent = sorted(turn for turn in self._turns.copy() if turn.ended > since)[:-2]
        seconds, core_seconds, flops = (sum(turn[field] for turn in recent) for field in range(3))
        return (
            (flops / seconds, flops / core_seconds) if seconds >= _ENOUGH_SECONDS and core_seconds else (0, 0)
        )
