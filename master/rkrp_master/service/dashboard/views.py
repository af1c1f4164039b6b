"""The page's two JSON answers: an overview of the pool, and the detail of one job.

Each answer is cached briefly, so the master's work does not grow with the number of viewers.
"""

import json
import time
from collections.abc import Callable

from rkrp_master.pool.membership import Pool
from rkrp_master.service.dashboard import job_views, worker_views
from rkrp_master.service.dashboard.history import History
from rkrp_master.service.dashboard.job_views import Json
from rkrp_master.service.dashboard.ledger import STEP_SECONDS, WINDOW_SECONDS
from rkrp_master.store.registry import Registry
from rkrp_proto import dtypes
from rkrp_proto.v1.master_pb2 import StoredMatrix

_FRESH_SECONDS = 0.25
"""The shortest time for which an answer is reused. A judgement: half the time between a page's requests."""
_SHARE_OF_TIME = 0.1
"""The largest fraction of the event loop's time that remaking any one answer may take.

An answer that is slow to make is reused for longer. The value is a judgement.
"""
_MOST_LISTED = 100
"""The most stored matrices that are listed, and likewise the most damaged ones."""
_POOL = ""
"""The overview's key in the cache, where every other key is a job's id."""


class Views:
    """Makes the page's JSON from the master's state, and caches each answer for a moment.

    Attributes:
        _made: When each cached answer expires, and its body, by job id or `_POOL`.
    """

    def __init__(self, history: History, pool: Pool, registry: Registry) -> None:
        self._history, self._pool, self._registry = history, pool, registry
        self._made: dict[str, tuple[float, bytes]] = {}

    def overview(self) -> bytes:
        """Return the JSON that lists the workers, the jobs and the stored matrices."""
        return self._fresh(_POOL, self._overview)

    def job(self, job_id: str) -> bytes | None:
        """Return the JSON for one job with its tasks, or None if the history does not have that job."""
        job = next((job for job in self._history.jobs() if job.record.job_id == job_id), None)
        return self._fresh(job_id, lambda now: job_views.detail(job, now)) if job else None

    def _fresh(self, key: str, make: Callable[[float], Json]) -> bytes:
        """Return the cached answer for `key`, making it again if it has expired."""
        now = time.monotonic()
        self._made = {name: made for name, made in self._made.items() if made[0] > now}
        if key not in self._made:
            started = time.thread_time()
            self._history.catch_up()
            body = json.dumps(make(now), separators=(",", ":")).encode()
            self._made[key] = now + max(_FRESH_SECONDS, (time.thread_time() - started) / _SHARE_OF_TIME), body
        return self._made[key][1]

    def _overview(self, now: float) -> Json:
        history, registry, matrices = self._history, self._registry, self._registry.listing()
        return {
            "now": now,
            "started": history.started,
            "window_seconds": WINDOW_SECONDS,
            "step_seconds": STEP_SECONDS,
            "sums": history.ledger.total(now),
            "workers": worker_views.rows(history, self._pool.roster, now),
            "unreachable": self._pool.unreachable(),
            "jobs": [job_views.summary(job, now) for job in history.jobs()],
            "stored": [_matrix(registry.describe(each)) for each in matrices[:_MOST_LISTED]],
            "stored_count": len(matrices),
            "damaged": registry.damaged[:_MOST_LISTED],
        }


def _matrix(message: StoredMatrix) -> Json:
    return {
        "id": message.id,
        "name": message.name,
        "shape": [message.rows, message.cols],
        "dtype": dtypes.to_numpy(message.dtype).name,
        "nonzeros": message.nonzeros if message.HasField("nonzeros") else None,
        "size_bytes": message.size_bytes,
        "durable": message.durable,
        "needed": message.code.m,
        "shares": message.code.m + message.code.parity,
        "holders": list(message.holders),
        "transposed_holders": list(message.transposed_holders),
    }
