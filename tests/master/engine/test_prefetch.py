"""Blocks that are sent ahead are wasted unless the race then starts each worker on the plan's tiles."""

import asyncio
import math
import time

import pytest

import rkrp
from rkrp_codes.operands import Factor, Operands
from rkrp_master.engine import jobs, prefetch
from rkrp_master.engine.buffers import Buffers
from rkrp_master.engine.record import JobRecord
from rkrp_master.engine.roster import Roster, Worker


class Unanswering:
    def __init__(self, roster):
        self.roster, self.first_blocks = roster, {}

    async def compute(self, worker, work, traffic, priority):
        self.first_blocks.setdefault(worker.id, [work.u.name, work.v.name])
        await asyncio.Event().wait()


@pytest.mark.parametrize("code", [rkrp.Code("replicated", 2, 3), rkrp.Code(m=2, n=3, parity=0)], ids=str)
@pytest.mark.parametrize("workers", ["abcdef", "abcdefghi"])
def test_workers_start_on_the_blocks_sent_ahead_however_the_pool_has_changed(rng, code, workers):
    roster = Roster()
    for name in workers:
        roster.set_state(Worker(name, name, reaches_peers=True, last_used=rng.random()), "live")
    operands = Operands(*map(Factor, rng.standard_normal((2, 60, 50))), None)
    plan, transport = (
        prefetch.assigned(jobs.plan_for(operands, code, roster, 100), roster),
        Unanswering(roster),
    )
    sent_ahead = {name: own for name, own in prefetch.blocks(operands, plan, roster).items() if own}
    assert len(sent_ahead) == 6

    for worker in roster.workers.values():
        worker.last_used, worker.running = rng.random(), int(rng.integers(3))
    roster.set_state(Worker("newcomer", "newcomer"), "live")

    async def race_until_all_have_begun():
        job = jobs.Job(operands, time.monotonic() + 60, Buffers(math.inf), JobRecord())
        racing = asyncio.create_task(jobs.multiply(transport, job, code, plan=plan))
        while len(transport.first_blocks) < 6 and not racing.done():
            await asyncio.sleep(0)
        racing.cancel()

    asyncio.run(race_until_all_have_begun())
    first_six = dict(list(transport.first_blocks.items())[:6])
    assert first_six == {name: [block.name for block in own] for name, own in sent_ahead.items()}
