from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rkrp
from rkrp_codes.code import SCHEMES
from rkrp_master.engine.fixed_codes import for_shares
from rkrp_master.engine.plan import Problem, Resources
from rkrp_master.engine.planner import plan

SQUARE = Problem(4096, 4096, 4096)
TALL = Problem(200, 1_000_000, 200, gram=True)
FIXED = {"coefficients": "gaussian"}
"""Asks for a fixed code, and leaves its size to the planner."""


def planned(problem, workers, memory=float("inf"), link=1e9, **code):
    speeds = [30e9] * workers if isinstance(workers, int) else workers
    return plan(problem, rkrp.Code(**code), Resources(speeds, memory, link))


def counts(chosen):
    return sorted((chosen.m, chosen.n)), chosen.parity, chosen.groups


def test_a_fixed_code_on_eight_workers_can_lose_any_two():
    assert counts(planned(SQUARE, 8, **FIXED)) == ([2, 3], 2, 1)


@pytest.mark.parametrize("scheme", ["systematic", "replicated"])
@pytest.mark.parametrize("workers", [2, 8, 64])
def test_a_large_product_has_many_tiles_for_each_worker(scheme, workers):
    chosen = plan(Problem(*[30_000] * 3), rkrp.Code(scheme), Resources([30e9] * workers, data_path="kept"))
    assert 8 * workers <= chosen.tasks <= 16 * workers
    assert chosen.keeps_blocks
    assert chosen.grid.most_mixed == (1 if scheme == "replicated" else 8)


@pytest.mark.parametrize(
    "code", [{"m": 3}, {"n": 3}, {"parity": 2}, {"refill": False}, {"coefficients": "gaussian"}]
)
def test_setting_any_part_of_a_code_turns_tiles_off(code):
    assert planned(SQUARE, 8, **code).grid is None


def test_a_square_gram_product_has_only_its_upper_tiles():
    chosen = planned(Problem(8192, 8192, 8192, gram=True), 8)
    assert chosen.symmetric
    assert chosen.tasks == chosen.m * (chosen.m + 1) // 2 > 1


def test_parity_is_capped_where_it_takes_cores_from_the_tiles():
    alone, sharing = (
        Resources([30e9] * 16, data_path="shared", core_speeds=cores) for cores in ((), [30e9] * 2)
    )
    assert [plan(SQUARE, rkrp.Code(), resources).parity for resources in (alone, sharing)] == [15, 2]


def test_blocks_are_not_kept_only_to_be_relayed_on_the_masters_own_cores():
    crowded = Resources([7e9] * 8, data_path="relayed", core_speeds=[30e9] * 2)
    afar, beside = (plan(SQUARE, rkrp.Code(), replace(crowded, local=local)) for local in (False, True))
    assert max(afar.tasks, beside.tasks) <= 8
    assert afar.keeps_blocks
    assert not beside.keeps_blocks


def test_a_tight_tolerance_leaves_less_room_for_decoding():
    mixed = [planned(replace(SQUARE, tolerance=t), 8).grid.most_mixed for t in (1e-12, 1e-13, 2e-14)]
    assert mixed[0] > mixed[1] > mixed[2] == 1


@pytest.mark.parametrize("workers", [3, 8, 100])
def test_a_tiny_product_is_not_shredded(workers):
    assert counts(planned(Problem(64, 64, 64), workers, **FIXED)) == ([1, 1], 1, 1)
    assert planned(Problem(64, 64, 64), workers).tasks == 1


def test_a_tall_table_is_sliced_and_travels_about_once():
    chosen = planned(TALL, 8)
    assert (chosen.m, chosen.n) == (1, 1)
    assert chosen.groups >= 8
    assert chosen.groups * chosen.task_bytes[0] == pytest.approx(200 * 1_000_000 * 8, rel=0.01)


@pytest.mark.parametrize("code", [{}, FIXED])
def test_a_slow_link_makes_for_fewer_blocks(code):
    large = Problem(30_000, 30_000, 30_000)
    fast, slow = planned(large, 64, link=1e11, **code), planned(large, 64, link=1e6, **code)
    assert fast.m * fast.n >= 49
    assert slow.m * slow.n == 1


def test_a_worker_three_times_slower_is_planned_around():
    assert planned(SQUARE, [30e9] * 7 + [10e9], **FIXED).tasks <= 7


@pytest.mark.parametrize("code", [{}, FIXED])
def test_blocks_are_cut_to_fit_the_smallest_worker(code):
    roomy, cramped = (planned(SQUARE, 3, memory, **code) for memory in (float("inf"), 10e6))
    assert roomy.task_memory_bytes > 10e6 >= cramped.task_memory_bytes
    with pytest.raises(rkrp.LimitError, match="over 4,096 tasks"):
        planned(SQUARE, 3, memory=1e5, **code)


def test_single_precision_keeps_k_small():
    chosen = planned(Problem(20_000, 20_000, 20_000, single=True), 64, link=1e11, **FIXED)
    assert chosen.m * chosen.n <= 12


def test_a_nonsystematic_plan_mixes_both_sides_however_small():
    chosen = planned(Problem(4, 4, 4), 8, scheme="nonsystematic")
    assert min(chosen.m, chosen.n) == 2


sizes = st.integers(1, 10) | st.integers(1, 10**6)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    st.builds(Problem, sizes, sizes, sizes, st.booleans(), st.booleans()),
    st.integers(1, 10) | st.integers(1, 1000),
    st.builds(
        rkrp.Code,
        scheme=st.sampled_from(SCHEMES),
        m=st.none() | st.integers(1, 40),
        n=st.none() | st.integers(1, 40),
        parity=st.none() | st.integers(0, 20),
        refill=st.booleans(),
    ),
)
def test_a_plan_keeps_what_the_caller_set_and_has_parity_with_three_workers(problem, workers, code):
    chosen = plan(problem, code, Resources([30e9] * workers))
    for name in ("m", "n", "parity"):
        assert getattr(code, name) in (None, getattr(chosen, name))
    assert chosen.parity >= 1 or workers < 3 or code.parity == 0
    assert chosen.m <= (code.m or problem.rows)
    assert chosen.n <= (code.n or problem.columns)
    assert 1 <= chosen.groups <= problem.inner
    assert chosen.tasks <= 4096


@pytest.mark.parametrize(
    ("workers", "code", "expected"),
    [
        (8, {}, (6, 2)),
        (8, {"parity": 3}, (5, 3)),
        (8, {"m": 7}, (7, 1)),
        (2, {}, (2, 0)),
        (4, {"m": 2}, (2, 1)),
    ],
)
def test_a_stored_matrix_has_one_share_for_each_worker(workers, code, expected):
    chosen = for_shares(SQUARE, rkrp.Code(**code), workers)
    assert (chosen.m, chosen.parity, chosen.n) == (*expected, 1)


@pytest.mark.parametrize("code", [{"m": 7, "parity": 2}, {"parity": 8}, {"m": 9}, {"n": 2}])
def test_a_stored_code_that_does_not_fit_is_refused(code):
    with pytest.raises(rkrp.InvalidArgumentError, match=r"8 are live|n = 1"):
        for_shares(SQUARE, rkrp.Code(**code), 8)
