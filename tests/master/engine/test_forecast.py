"""Blocks that are sent ahead are wasted unless the race then deals as was forecast."""

import asyncio
import math
import time

import pytest

import rkrp
from rkrp_codes.operands import Factor, Operands
from rkrp_master.engine import forecast, jobs
from rkrp_master.engine.buffers import Buffers
from rkrp_master.engine.record import JobRecord
from rkrp_master.engine.roster import Roster, Worker


class Unanswering:
    def __init__(self, roster):
        self.roster, self.first_blocks = roster, {}

    async def compute(self, worker, work, traffic, priority):
        self.first_blocks.setdefault(worker.id, [work.u.name, work.v.name])
        await asyncio.Event().wait()


@pytest.mark.parametrize("shared_cores", [0, 2])
def test_each_workers_first_task_needs_the_blocks_forecast_for_it(rng, shared_cores):
    roster = Roster()
    for name in "abcdef":
        worker = Worker(name, name, reaches_peers=True, shared_cores=shared_cores, last_used=rng.random())
        worker.flops_per_second = 1e9 if name == "c" else rng.uniform(12e9, 13e9)
        worker.core_flops_per_second = rng.uniform(28e9, 32e9)
        roster.set_state(worker, "live")
    operands = Operands(*map(Factor, rng.standard_normal((2, 60, 50))), None)
    code, transport = rkrp.Code("replicated", 2, 3), Unanswering(roster)
    plan = jobs.plan_for(operands, code, roster, 100)
    expected = forecast.blocks(operands, plan, roster)

    async def race_until_all_have_begun():
        job = jobs.Job(operands, time.monotonic() + 60, Buffers(math.inf), JobRecord())
        racing = asyncio.create_task(jobs.multiply(transport, job, code, plan=plan))
        while len(transport.first_blocks) < 6 and not racing.done():
            await asyncio.sleep(0)
        racing.cancel()

    asyncio.run(race_until_all_have_begun())
    assert transport.first_blocks == {name: [block.name for block in own] for name, own in expected.items()}
