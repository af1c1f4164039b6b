"""The transport for one job, which gets each task to its worker by the best data path that is open.

The paths are tried in this order:

1. Shared memory, if the worker has a local socket.
2. gRPC, naming blocks that the worker caches, if it can and they are worth caching.
3. gRPC, carrying both factors with the task.
"""

import contextlib
from collections.abc import Iterator

from rkrp_codes.operands import Operands
from rkrp_codes.partition import Array
from rkrp_master.engine import prefetch
from rkrp_master.engine.arrivals import Arrivals
from rkrp_master.engine.plan import Plan
from rkrp_master.engine.record import JobRecord
from rkrp_master.engine.roster import Worker
from rkrp_master.engine.transport import Answer, TaskError
from rkrp_master.engine.work import Priority, Traffic, Work
from rkrp_master.pool import naming
from rkrp_master.pool.caching_path import CachingPath
from rkrp_master.pool.local_worker import HUNG_UP
from rkrp_master.pool.membership import Pool
from rkrp_master.pool.shared_memory_path import SharedMemoryPath

_STATUSES_TO_FALL_BACK_ON = ("NOT_FOUND", "RESOURCE_EXHAUSTED", HUNG_UP)
"""The failures that another data path may avoid: a block has gone, there is no room, or the socket closed."""


class PoolTransport:
    """Runs one job's tasks on the pool's workers. Close it when the race has ended.

    Args:
        client: The name of the job's client. Workers share their time evenly among clients.
    """

    def __init__(self, pool: Pool, shared: SharedMemoryPath, client: str, record: JobRecord) -> None:
        self.roster = pool.roster
        self._pool, self._shared, self._client = pool, shared, client
        self._caching = CachingPath(pool, record)

    def send_ahead(self, operands: Operands, plan: Plan, arrivals: Arrivals) -> Plan:
        """Start sending workers their first blocks if that pays, and return the plan to race with."""
        worthwhile = plan.keeps_blocks or not (arrivals.done or self.roster.resources().one_machine)
        if worthwhile and plan.requested.has_plain_tasks:
            plan = prefetch.assigned(plan, self.roster)
            self._caching.send_ahead(prefetch.blocks(operands, plan, self.roster), arrivals)
        return plan

    async def compute(self, worker: Worker, work: Work, traffic: Traffic, priority: Priority) -> Answer:
        """Run one task on a worker, falling back from each data path to the next."""
        with self._pool.link_to(worker) as link:

            async def over_grpc(work: Work, names: naming.Names) -> Array:
                header, carried = naming.task_header(worker.id, self._client, work, names)
                return await link.connection.compute(
                    header, carried, work, traffic, priority, self.roster.link
                )

            if link.local_worker and link.local_worker.usable:
                with _or_else_the_next_path():
                    return Answer(
                        await self._shared.compute(worker, link.local_worker, work, traffic, priority)
                    )
            # A block that has just been dropped is worth a second try.
            for _ in range(2 if worker.capabilities.caches_blocks and self._caching.suits(work) else 0):
                with _or_else_the_next_path():
                    names, diagnose = await self._caching.name(worker, work, traffic)
                    return Answer(await over_grpc(work, names), diagnose)
            traffic.copies = ()
            if work.layers > 1 and not worker.capabilities.reads_stacks:
                raise TaskError(f"{worker.name} is too old for a batch: upgrade it")
            return Answer(await over_grpc(work if worker.capabilities.reads_sparse else work.as_dense(), {}))

    def close(self) -> None:
        """Free the job's blocks, here and on the workers."""
        self._shared.close()
        self._caching.close()


@contextlib.contextmanager
def _or_else_the_next_path() -> Iterator[None]:
    """Suppress a `TaskError` that another data path may avoid, so that the caller goes on to try one."""
    try:
        yield
    except TaskError as error:
        if error.status not in _STATUSES_TO_FALL_BACK_ON:
            raise
