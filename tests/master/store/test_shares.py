"""A share that is dropped just as its worker dies."""

import asyncio

import pytest

from rkrp_master.engine.roster import Roster, Worker
from rkrp_master.engine.transport import TaskError
from rkrp_master.store.shares import ShareKeeper


class Pool:
    """Its first call answers a cancellation with its own failure, once `fail` is set, as gRPC's calls can."""

    def __init__(self, workers):
        self.roster, self.calls, self.fail = Roster(), [], asyncio.Event()
        for number in range(workers):
            self.roster.set_state(Worker(str(number), str(number), "", memory_bytes=1e9), "live")

    async def keep(self, worker, _share_id, _share, on_kept):
        self.calls.append((worker, asyncio.current_task()))
        on_kept()
        try:
            await asyncio.Event().wait()
        except asyncio.CancelledError:
            if asyncio.current_task() is not self.calls[0][1]:
                raise
        await self.fail.wait()
        raise TaskError("the worker has died", "UNAVAILABLE")


@pytest.mark.parametrize("workers", [1, 2], ids=["with no replacement", "after its replacement"])
def test_the_late_failure_of_a_dropped_share_changes_nothing(workers):
    async def story():
        keeper = ShareKeeper(pool := Pool(workers), "matrix", ["a share"])
        await keeper.placed()
        ((holder, call),) = pool.calls
        pool.roster.set_state(holder, "dead")
        while len(pool.calls) < workers or not call.cancelling():
            await asyncio.sleep(0)
        before = keeper.holders(), keeper.share_id(0)
        pool.fail.set()
        await call
        assert (keeper.holders(), keeper.share_id(0)) == before
        assert len(keeper.holders()) == workers - 1
        keeper.close()

    asyncio.run(asyncio.wait_for(story(), 60))
