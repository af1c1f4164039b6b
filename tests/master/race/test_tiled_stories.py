"""Races of tiles, in the notation of scripts.py."""

import sys
from collections import deque

import pytest

from rkrp_master import race as r
from tests.master.race.scripts import play


def test_each_worker_starts_on_a_patch_with_its_next_tile_on_the_way_and_the_faster_takes_over():
    script = """
        0 join:ab  => 0@a, 5@b, 1@a, 6@b
        1 done:a   => 2@a
        2 done:a   => 3@a
        3 done:a   => 4@a
        3 done:b   =>
        4 done:a   =>
        5 done:a   => 8@a
    """
    play(script, r.Grid(3, 3, 1))


def test_any_two_parity_results_give_any_two_tiles():
    script = """
        0 join:abcdef    => 0@a, 1@b, 2@c, 3@d, 4[0,1|0,1]@e, 5[0,1|0,1]@f
        1 done:ac        =>
        1.1 done:ef      => recover #6 from 0 2 4[0,1|0,1] 5[0,1|0,1]
        1.2 recovered:6  => cancel b, cancel d, decode 0 2
        1.3 decoded      => finish
    """
    race = play(script, r.Grid(2, 2, 2))
    assert not any(task.refill or task.late for task in race.tasks)


def test_a_tile_that_parity_gives_too_roughly_is_computed_plainly():
    script = """
        0 join:abcd      => 0@a, 1@b, 2@c, 3[0|0,1,2]@d
        1 done:acd       => recover #4 from 0 2 3[0|0,1,2]
        1.1 too-rough:4  => 1@a
        1.2 done:a       => cancel b, decode 0 2 1
    """
    play(script, r.Grid(1, 3, 1))


def test_replicated_tiles_are_copied_and_never_mixed():
    script = """
        0 join:abcde  => 0@a, 1@b, 2@c, 0@d, 1@e
        1 done:a      => cancel d, 2@a
        1 done:e      => cancel b
        1 done:c      => cancel a, decode 0 1 2
    """
    play(script, r.Grid(1, 3, 2, most_mixed=1))


def test_a_symmetric_grid_has_no_tile_below_the_diagonal():
    play("0 join:abcdefg => 0@a, 1@b, 4@c, 2@d, 5@e, 8@f", r.Grid(3, 3, 0, symmetric=True, band=3))


def test_a_lost_worker_costs_the_tile_that_it_ran():
    script = """
        0 join:ab   => 0@a, 3@b, 1@a, 4@b
        0.5 lost:b  => cancel b, cancel b
        1 done:a    => 2@a
        2 done:a    =>
        3 done:a    => 5@a
        4 done:a    => 3@a
        5 done:a    => 4@a
        6 done:a    => decode 0 1 2 5 3 4
    """
    race = play(script, r.Grid(1, 6, 0))
    assert [task.index for task in race.tasks if task.refill] == [3]


def test_a_frozen_worker_that_is_overtaken_loses_its_next_tile_too():
    script = """
        0 join:ab  => 0@a, 3@b, 1@a, 4@b
        1 done:a   =>
        2 done:a   => 2@a
        3 done:a   => 5@a
        4 done:a   => 3@a
        5 done:a   => cancel b, cancel b, 4@a
    """
    play(script, r.Grid(1, 6, 0))


def test_a_wrong_tile_goes_to_another_worker():
    play("0 join:abc => 0@a, 1@b \n 0.5 wrong:b => 1@c", r.Grid(1, 2, 0))


def test_a_lone_tile_is_copied_only_after_the_delay():
    play("0 join:abc => 0@a \n 0.25 alarm => 0@b", r.Grid(1, 1, 1, parity_delay_seconds=0.25))


def lines_run_for_each_result(grid, workers=16):
    """The most that any result before the last costs, which counts work and not time."""
    race, lines, most = r.Race(grid, 0.0, 1e9), 0, 0

    def trace(_frame, event, _argument):
        nonlocal lines
        lines += event == "line"
        return trace

    orders, out = race.handle(0.0, *(r.WorkerJoined(str(i), 1.0) for i in range(workers))), deque()
    for count in range(grid.groups * grid.m * grid.n - 1):
        out.extend(
            order.task for order in orders if isinstance(order, r.Start) and not order.task.speculative
        )
        while not (task := out.popleft()).out:
            pass
        lines, before = 0, sys.gettrace()
        sys.settrace(trace)
        try:
            orders = race.handle(1 + count / workers, r.TaskFinished(task))
        finally:
            sys.settrace(before)
        most = max(most, lines)
    return most


@pytest.mark.parametrize(
    "large", [r.Grid(64, 64, 4, band=8), r.Grid(2, 2, 4, groups=1024)], ids=["square", "tall"]
)
def test_an_event_costs_no_more_with_thousands_of_tiles(large):
    assert lines_run_for_each_result(large) <= 1.5 * lines_run_for_each_result(r.Grid(8, 8, 4, band=2))
