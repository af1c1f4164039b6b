"""Slow jobs must not be answered with ever smaller tiles."""

import numpy as np
import pytest

import rkrp
from rkrp_codes.operands import Factor, Operands
from rkrp_master.engine import jobs
from rkrp_master.engine.roster import Roster, Worker

SQUARE = Operands(*(Factor(np.broadcast_to(0.0, (2048, 2048))) for _ in "ab"), None)


def pool(**traits):
    roster = Roster()
    for name in "abcdefgh":
        roster.set_state(Worker(name, name, reaches_peers=True, **traits), "live")
    return roster


def plan_at(roster, speed):
    for worker in roster.workers.values():
        worker.flops_per_second = worker.core_flops_per_second = speed
    return jobs.plan_for(SQUARE, rkrp.Code(), roster, 4096)


@pytest.mark.parametrize("shared_cores", [0, 2])
def test_tiles_keep_their_size_as_a_pool_slows_down_but_the_expected_time_follows(shared_cores):
    roster = pool(shared_cores=shared_cores)
    plans = [plan_at(roster, speed) for speed in (30e9, 7e9, 3e9, 1e9)]
    assert len({(plan.m, plan.n) for plan in plans}) == 1
    assert plans[-1].expected_seconds > 3 * plans[0].expected_seconds


def test_workers_beside_the_master_get_no_smaller_tiles_for_being_slow_from_the_start():
    roster = pool(local=True)
    assert plan_at(roster, 0).tasks == plan_at(roster, 1e9).tasks


def test_a_pool_elsewhere_is_planned_for_as_it_is_first_measured_and_again_when_it_changes():
    roster = pool()
    assumed, slow, fast = (plan_at(roster, speed).tasks for speed in (0, 1e9, 60e9))
    assert slow > assumed >= fast
    roster.remove(roster.workers["a"], "it left")
    assert plan_at(roster, 1e9).tasks > assumed
