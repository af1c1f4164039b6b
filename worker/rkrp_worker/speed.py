"""How fast this worker has lately multiplied."""

import time
from collections import deque

_SMALLEST_SIDE = 32
"""A thinner product waits on memory, and says nothing of arithmetic."""
_FEWEST_FLOPS = 1 << 25
_PANELS_KEPT = 64
_ENOUGH_SECONDS = 0.2
_STALE_SECONDS = 60.0
"""A worker that was passed over as slow has to be tried again some time."""


class SpeedMeter:
    """Floating-point operations over the wall time they took, so a throttled or shared core shows."""

    def __init__(self) -> None:
        self._panels: deque[tuple[float, float, float]] = deque(maxlen=_PANELS_KEPT)

    def record(self, rows: int, depth: int, columns: int, seconds: float) -> None:
        """Count one double-precision panel product, or its equal."""
        flops = 2.0 * rows * depth * columns
        if min(rows, depth, columns) >= _SMALLEST_SIDE and flops >= _FEWEST_FLOPS:
            self._panels.append((seconds, flops, time.monotonic()))

    @property
    def flops_per_second(self) -> float:
        """Zero if there is too little to go by."""
        since = time.monotonic() - _STALE_SECONDS
        # The two longest are left out: a freeze, or loading a library, is not a speed.
        recent = sorted(panel for panel in self._panels.copy() if panel[2] > since)[:-2]
        seconds = sum(panel[0] for panel in recent)
        return sum(panel[1] for panel in recent) / seconds if seconds >= _ENOUGH_SECONDS else 0.0
