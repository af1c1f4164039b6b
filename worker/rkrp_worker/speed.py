"""How fast this worker has lately multiplied."""

import time
from collections import deque
from pathlib import Path
from typing import NamedTuple

# These thresholds are judgements, not measured optima.
_SMALLEST_SIDE = 32
"""The shortest side of a product that is timed. A thinner one waits on memory, and says nothing of
arithmetic."""
_FEWEST_FLOPS = 1 << 25
"""The least arithmetic in a turn that is timed. In a smaller one, overheads would distort the speed."""
_TURNS_KEPT = 64
"""How many of the latest turns are averaged. More give a steadier speed, and fewer follow a change sooner."""
_ENOUGH_SECONDS = 0.2
"""The least total time of the turns from which a speed is reported."""
_STALE_SECONDS = 60.0
"""How long a turn counts for. A worker that was passed over as slow has to be tried again some time."""
_SCHEDULER_STATISTICS = Path("/proc/thread-self/schedstat")


class Clocks(NamedTuple):
    """The calling thread's time: in all, on a core, and waiting for one. Only Linux tells of the last."""

    seconds: float
    core_seconds: float
    waiting_seconds: float

    @classmethod
    def now(cls) -> "Clocks":
        """Read the clocks for the calling thread."""
        try:
            waiting_seconds = int(_SCHEDULER_STATISTICS.read_bytes().split()[1]) / 1e9
        except (OSError, IndexError, ValueError):
            waiting_seconds = 0.0
        return cls(time.monotonic(), time.thread_time(), waiting_seconds)


class Speed(NamedTuple):
    """A worker's recent speed. Every field is zero if there has been too little work to tell.

    Attributes:
        flops_per_second: The speed by the wall clock, so that a throttled or shared core shows.
        core_flops_per_second: The speed over only the time for which the worker had a core.
        waiting_fraction: The part of the time in which the worker waited for a core.
    """

    flops_per_second: float = 0.0
    core_flops_per_second: float = 0.0
    waiting_fraction: float = 0.0


class _Turn(NamedTuple):
    """The measurements of one turn of a compute thread. `seconds` is first so that turns sort by length."""

    seconds: float
    core_seconds: float
    waiting_seconds: float
    flops: float
    ended: float


class SpeedMeter:
    """Measures floating-point operations per second over the compute threads' latest turns."""

    def __init__(self) -> None:
        self._turns: deque[_Turn] = deque(maxlen=_TURNS_KEPT)

    def record(self, rows: int, depth: int, columns: int, started: Clocks) -> None:
        """Record a product that the calling thread began at `started` and has just finished.

        The sizes are those of a float64 product of the same cost. A small or thin product is ignored.
        """
        flops = 2.0 * rows * depth * columns
        if min(rows, depth, columns) >= _SMALLEST_SIDE and flops >= _FEWEST_FLOPS:
            now = Clocks.now()
            seconds, core_seconds, waiting_seconds = (a - b for a, b in zip(now, started, strict=True))
            self._turns.append(_Turn(seconds, core_seconds, waiting_seconds, flops, now.seconds))

    def recent(self) -> Speed:
        """Return the speed over the last few turns."""
        since = time.monotonic() - _STALE_SECONDS
        # The two longest are left out: a freeze, or loading a library, is not a speed.
        recent = sorted(turn for turn in self._turns.copy() if turn.ended > since)[:-2]
        seconds, core_seconds, waiting, flops = (sum(turn[field] for turn in recent) for field in range(4))
        if seconds < _ENOUGH_SECONDS or not core_seconds:
            return Speed()
        return Speed(flops / seconds, flops / core_seconds, waiting / seconds)
