"""The speeds that tiles are sized for.

Slower workers make smaller tiles look better, since the master's cost for each task then counts for less. But
where the slowness comes of contention, smaller tiles are slower still, and the next job would get yet smaller
ones. So tiles are sized for the best speed that the pool has shown, and not for its latest.
"""

from collections.abc import Collection
from dataclasses import replace

from rkrp_master.engine.plan import DEFAULT_FLOPS_PER_SECOND, Resources


class PeakSpeeds:
    """Remembers a pool's best speeds, for as long as the same workers make it up.

    Attributes:
        _worker_ids: The workers that the peaks were seen with.
        _peaks: The best flop/s so far: of a shared core under True, and of a typical worker under False.
    """

    def __init__(self) -> None:
        self._worker_ids: frozenset[str] = frozenset()
        self._peaks: dict[bool, float] = {}

    def applied(self, resources: Resources, worker_ids: Collection[str], *, measured: bool) -> Resources:
        """Return the resources with their `slowdown` set. Update the peak if the speeds are `measured`."""
        if self._worker_ids != (current := frozenset(worker_ids)):
            self._worker_ids, self._peaks = current, {}
        shared = bool(resources.core_speeds)
        speed = resources.core_speeds[0] if shared else resources.typical_speed
        peak = max(speed, self._peaks.get(shared, 0.0))
        if measured:
            self._peaks[shared] = peak
        if resources.local and not shared:
            # Whatever slows workers on the master's own host slows the master as much.
            peak = max(peak, DEFAULT_FLOPS_PER_SECOND)
        return replace(resources, slowdown=peak / speed)
