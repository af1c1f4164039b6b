"""Races of fixed codes, in the notation of scripts.py."""

import pytest

from rkrp_master import race as r
from tests.master.race.scripts import play


def test_parity_covers_a_straggler_and_nothing_is_added():
    script = """
        0 join:abcde  => 0@a, 1@b, 2@c
        1 done:a      =>
        1.1 done:c    => decode 0 2
        1.2 decoded   => cancel b, finish
    """
    play(script, r.Shape(2, 1, 1))


@pytest.mark.parametrize("then", ["0.25 alarm => 1@b", "0.1 fail:a => 1@b", "0.1 done:a => decode 0"])
def test_parity_that_is_held_back_starts_only_after_its_delay_or_a_failure(then):
    play(f"0 join:abc => 0@a \n {then}", r.Shape(1, 1, 1, parity_delay_seconds=0.25))


@pytest.mark.parametrize(("then", "spare"), [("done:a", True), ("fail:a", False), ("silent:a", False)])
def test_parity_is_spare_until_a_plain_block_is_in_doubt(then, spare):
    race = play(f"0 join:abc => 0@a, 1@b, 2@c \n 0.1 {then} =>", r.Shape(2, 1, 1))
    assert [race.rules.is_still_speculative(task) for task in race.tasks] == [False, False, spare]


def test_tasks_queue_and_unneeded_parity_never_starts():
    script = """
        0 join:a   => 0@a
        1 done:a   => 1@a
        2 done:a   => decode 0 1
        2 decoded  => finish
    """
    play(script, r.Shape(2, 1, 2))


def test_a_refill_mixes_only_what_is_missing_and_the_last_is_a_copy():
    script = """
        0 join:abcdef  => 0@a, 1@b, 2@c, 3@d, 4@e, 5@f
        1 done:abde    =>
        1.1 lost:c     => cancel c, 6[0,1|2]@a
        1.2 done:f     =>
        1.3 fail:a     => 2@b
        2 done:b       => decode 0 1 3 4 5 2
    """
    play(script, r.Shape(2, 3, 0))


def test_a_task_that_is_late_against_its_peers_is_refilled_and_may_still_win():
    script = """
        0 join:abc  => 0@a, 1@b, 2@c
        1 done:ab   =>
        1.5 alarm   => 2@a
        2 done:c    => decode 0 1 2
        2 decoded   => cancel a, finish
    """
    play(script, r.Shape(3, 1, 0))


def test_with_no_peer_to_go_by_lateness_is_against_the_expected_time():
    script = """
        0 join:ab  => 0@a
        4 alarm    => 0@b
        5 done:a   => decode 0
    """
    assert not play(script, r.Shape(1, 1, 0)).tasks[0].late


def test_a_silent_worker_is_not_counted_on_and_gets_nothing_until_it_speaks():
    script = """
        0 join:ab silent:c  => 0@a, 1@b
        0.5 silent:a        =>
        0.6 join:c          => 2[0,1|0]@c
    """
    play(script, r.Shape(2, 1, 0))


def test_a_known_slow_worker_is_picked_last_and_not_waited_for():
    script = """
        0 join-slow:s join:ab  => 0@a, 1@b, 2@s
        1 done:ab              => 2@a
    """
    play(script, r.Shape(3, 1, 0))


def test_without_refill_one_loss_too_many_ends_the_race_at_once():
    script = """
        0 join:abcd  => 0@a, 1@b, 2@c
        0.1 fail:a   =>
        0.2 lost:c   => cancel c, cancel b, give up: tasks lost
    """
    play(script, r.Shape(2, 1, 1, refill=False))


def test_a_worker_that_was_wrong_cannot_spend_the_parity_twice():
    script = """
        0 join:ab  => 0@a, 1@b
        1 wrong:a  =>
        1 done:b   => 2@b
        2 done:b   => decode 1 2
    """
    play(script, r.Shape(2, 1, 1, refill=False))


def test_the_last_worker_gets_three_tries():
    script = """
        0 join:a  => 0@a
        1 fail:a  => 0@a
        2 fail:a  => 0@a
        3 fail:a  => give up: workers barred
    """
    play(script, r.Shape(1, 1, 0))


def test_a_refused_set_waits_for_a_result_on_its_way():
    script = """
        0 join:abcd    => 0@a, 1@b, 2@c, 3@d
        1 done:cd      => decode 2 3
        1.1 refused:1  =>
        1.2 done:a     => decode 2 3 0
    """
    play(script, r.Shape(2, 1, 2))


def test_a_refused_set_gets_a_copy_of_its_weakest_block():
    script = """
        0 join:abcd        => 0@a, 1@b, 2@c, 3@d
        1 lost:ab done:cd  => cancel a, cancel b, decode 2 3
        1.1 refused:1      => 1@c
        2 done:c           => decode 2 3 1
    """
    play(script, r.Shape(2, 1, 2))


def test_plain_blocks_that_are_refused_cannot_be_bettered():
    script = """
        0 join:abc  => 0@a, 1@b, 2@c
        1 done:ab   => decode 0 1
        1 refused   => cancel c, give up: accuracy
    """
    play(script, r.Shape(2, 1, 1))


def test_a_baseline_resends_its_own_rows_until_it_has_them_all():
    script = """
        0 join:abc   => 0@a, 1@b, 2@c
        1 lost:ab    => cancel a, cancel b
        1 done:c     => 0@c
        2 done:c     => decode 2 0
        2 refused:0  => 1@c
        3 done:c     => decode 2 0 1
        3 refused:0  => give up: accuracy
    """
    play(script, r.Shape(2, 1, 1, systematic=False, rateless=False))


def test_a_nonsystematic_refill_never_shows_a_plain_block():
    script = """
        0 join:abcd  => 0@a, 1@b, 2@c, 3@d
        1 done:abc   =>
        1 lost:d     => cancel d, 4[0,1|0,1]@a
    """
    play(script, r.Shape(2, 2, 0, systematic=False))


def test_every_slice_is_under_way_before_any_parity():
    script = """
        0 join:ab    => 0.0@a, 1.0@b
        1 done:b     => decode 1.0, 2.0@b
        1 decoded:1  =>
        2 done:b     => decode 2.0, 0.1@b
        2 decoded:2  =>
        3 done:b     => decode 0.1
        3 decoded:0  => cancel a, finish
    """
    play(script, r.Shape(1, 1, 1, groups=3))


def test_shares_run_at_home_and_a_refill_runs_anywhere():
    script = """
        0 join:abd silent:c  => 0@b, 1@a
        0.1 lost:a           => cancel a, 3[0,1|0]@d
    """
    play(script, r.Shape(2, 1, 1), holders={0: "b", 1: "a", 2: "c"})


def test_the_deadline_ends_a_race_of_frozen_workers():
    script = """
        0 join:ab    => 0@a, 1@b
        2 silent:ab  =>
        50 alarm     => cancel a, cancel b, give up: deadline
    """
    play(script, r.Shape(2, 1, 0), deadline=50.0)


def test_thirty_seconds_with_no_worker_count_from_the_last_one():
    script = """
        0          =>
        20 join:a  => 0@a
        21 lost:a  => cancel a
        51 alarm   => give up: no workers
    """
    play(script, r.Shape(1, 1, 0))
