"""What the roster makes of workers that share cores."""

import pytest

from rkrp_master.engine.roster import Roster, Worker


@pytest.mark.parametrize(
    ("speed", "waiting", "cores"),
    [(0, 0, 2), (9e9, 0.75, 2), (1e9, 0.95, 2), (1e9, 0.05, 0), (1e9, 0, 0)],
    ids=["unmeasured", "busy", "beside other programs", "stopped most of the time", "an old release"],
)
def test_shared_cores_are_planned_for_unless_something_else_holds_the_workers_back(speed, waiting, cores):
    roster = Roster()
    for name in "abcdefgh":
        speeds = {"flops_per_second": speed, "core_flops_per_second": 40e9, "waiting_fraction": waiting}
        roster.set_state(Worker(name, name, shared_cores=2, **speeds), "live")
    assert roster.resources().core_speeds == [40e9] * cores
