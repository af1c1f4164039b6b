"""Second opinions on inaccurate results, in the notation of scripts.py."""

import itertools

import pytest

from rkrp_master import race as r
from tests.master.race.scripts import play
from tests.master.race.test_fault_schedules import TiledWorld, World

ONE_BLOCK = pytest.mark.parametrize("shape", [r.Grid(1, 1, 0), r.Shape(1, 1, 0)], ids=["tiles", "fixed"])


@ONE_BLOCK
def test_two_inaccurate_workers_are_both_named_when_a_third_does_better(shape):
    script = """
        0 join:abc      => 0@a
        1 inaccurate:a  => 0@b
        2 inaccurate:b  => 0@c
        3 done:c        => overrule a, overrule b, decode 0
        4 decoded       => finish
    """
    assert [task.fate for task in play(script, shape).tasks] == ["rejected", "rejected", "won"]


@ONE_BLOCK
def test_nobody_is_named_for_being_a_little_worse(shape):
    script = """
        0 join:ab       => 0@a
        1 inaccurate:a  => 0@b
        2 borderline:b  => decode 0
    """
    play(script, shape)


@ONE_BLOCK
def test_three_workers_that_agree_end_the_job_and_are_not_named(shape):
    script = """
        0 join:abcde    => 0@a
        1 inaccurate:a  => 0@b
        2 inaccurate:b  => 0@c
        3 inaccurate:c  => give up: accuracy
    """
    assert {(task.fate, task.doubted) for task in play(script, shape).tasks} == {("won", False)}


@ONE_BLOCK
def test_a_lone_worker_is_not_asked_again(shape):
    play("0 join:a => 0@a \n 1 inaccurate:a => give up: accuracy", shape)


@ONE_BLOCK
@pytest.mark.parametrize("ending", ["6 alarm => give up: accuracy", "3 join:b => 0@b"])
def test_a_silent_worker_is_waited_for_briefly(shape, ending):
    play(f"0 join:a silent:b => 0@a \n 1 inaccurate:a => \n {ending}", shape)


@ONE_BLOCK
def test_a_repeat_that_is_late_or_lost_goes_to_another_worker(shape):
    script = """
        0 join:abcd     => 0@a
        1 inaccurate:a  => 0@b
        1.5 lost:b      => cancel b, 0@c
        4.5             => 0@d
        5 done:d        => cancel c, overrule a, decode 0
    """
    play(script, shape)


@pytest.mark.parametrize("ending", ["done:b => overrule a, finish", "silent:b => cancel b, finish"])
def test_a_job_that_parity_has_finished_waits_only_for_a_repeat_that_is_on_time(ending):
    script = f"""
        0 join:abc              => 0@a, 1@b, 2@c
        1 inaccurate:a done:bc  => decode 1 2, 0@b
        1.1 decoded             =>
        1.2 {ending}
    """
    play(script, r.Shape(2, 1, 1))


def test_without_refill_parity_stands_in_and_nothing_is_repeated():
    shape, start = r.Shape(2, 1, 1, refill=False), "0 join:abcd => 0@a, 1@b, 2@c \n 1 inaccurate:a done:b =>"
    play(f"{start} \n 2 done:c => decode 1 2", shape)
    play(f"{start} \n 2 lost:c => cancel c, give up: accuracy", shape)


@pytest.mark.parametrize(
    "ending", ["done:a => overrule b, decode 0 1", "noisy:a => give up: accuracy"], ids=["faulty", "honest"]
)
def test_a_code_with_no_row_to_spare_repeats_the_result_that_spoilt_its_decoding(ending):
    script = f"""
        0 join:ab            => 0@a, 1@b
        1 done:a noisy:b     => decode 0 1
        1.1 doubt:1 refused:0  => 1@a
        2 {ending}
    """
    play(script, r.Shape(2, 1, 0, systematic=False, rateless=False))


def with_inaccurate_workers(world, inaccurate):
    """Their plain results are past the tolerance, and any of their others may be doubted."""
    schedule = world.at

    def at(time, *events):
        for event in events:
            if isinstance(event, r.TaskFinished) and event.task.worker in inaccurate:
                schedule(time, r.TaskFinished(event.task, 10.0, usable=not event.task.plain))
                if not (event.task.plain or event.task.repeat):
                    schedule(time + 0.1, r.Doubted(event.task))
            else:
                schedule(time, event)

    def obey(now, order, usual=world.obey):
        if isinstance(order, r.Decode | r.Recover):
            assert all(task.usable for task in order.tasks)
        usual(now, order)

    world.at, world.obey = at, obey
    return world


@pytest.mark.parametrize("kind", [World, TiledWorld])
def test_one_inaccurate_worker_never_fails_a_calm_pool_and_only_it_is_named(kind):
    named = set()
    for world in map(kind, range(200)):
        if world.code.refill and len(world.faults) > 1:
            assert with_inaccurate_workers(world.calm(), {"w0"}).run() == r.Finish()
            named |= {task.worker for task in world.race.tasks if task.fate == "rejected"}
    assert named == {"w0"}


@pytest.mark.parametrize("kind", [World, TiledWorld])
def test_a_calm_pool_that_is_all_inaccurate_never_waits_for_the_deadline_and_names_nobody(kind):
    for world in map(kind, range(200)):
        outcome = with_inaccurate_workers(world.calm(), world.faults).run()
        assert outcome in (r.Finish(), r.GiveUp("accuracy"))
        assert all(task.fate != "rejected" for task in world.race.tasks)


@pytest.mark.parametrize("kind", [World, TiledWorld])
def test_a_race_with_inaccurate_workers_and_every_other_fault_ends(kind):
    for world in map(kind, range(300)):
        outcome = with_inaccurate_workers(world, set(itertools.islice(world.faults, 2))).run()
        assert (
            outcome != r.GiveUp("deadline")
            or "well" not in list(world.faults.values())[2:]
            or (not world.code.refill)
        )
