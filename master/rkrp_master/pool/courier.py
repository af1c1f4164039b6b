"""The transport for one job. Each task takes the best road that is open to its worker, and else the next."""

import contextlib
from collections.abc import Iterator

from rkrp_codes.partition import Array
from rkrp_master.engine.roster import Worker
from rkrp_master.engine.transport import TaskError, Work
from rkrp_master.pool.kept_road import KeptRoad
from rkrp_master.pool.membership import Pool
from rkrp_master.pool.neighbour import HUNG_UP
from rkrp_master.pool.shared_road import SharedRoad

_DETOURS = ("NOT_FOUND", "RESOURCE_EXHAUSTED", HUNG_UP)


class Courier:
    """Close it when the race has ended. Workers share their time evenly among the values of `client`."""

    def __init__(self, pool: Pool, shared: SharedRoad, client: str) -> None:
        self.roster = pool.roster
        self._pool, self._shared, self._client = pool, shared, client
        self._kept: dict[str, KeptRoad] = {}

    async def compute(self, worker: Worker, work: Work) -> Array:
        """Run one task."""
        with self._pool.link_to(worker) as link:
            if link.neighbour and link.neighbour.usable:
                with _or_else_the_next_road():
                    return await self._shared.compute(worker, link.neighbour, work)
            if work.plan.keeps_blocks and worker.road != "carried":
                kept = self._kept.get(worker.id) or self._kept.setdefault(worker.id, KeptRoad(worker.id))
                with _or_else_the_next_road():
                    names = await kept.name(link.connection, work)
                    return await link.connection.compute(
                        worker.id, self._client, work, names, self.roster.link
                    )
            return await link.connection.compute(worker.id, self._client, work, {}, self.roster.link)

    def close(self) -> None:
        """Free the job's blocks, here and on the workers."""
        self._shared.close()
        for kept in self._kept.values():
            kept.close()


@contextlib.contextmanager
def _or_else_the_next_road() -> Iterator[None]:
    try:
        yield
    except TaskError as error:
        if error.status not in _DETOURS:
            raise
