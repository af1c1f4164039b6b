"""The simulator against cases that can be worked by hand, and the parts that judge and write results."""

import math
from dataclasses import replace

import numpy as np
import pytest

from bench import cases, page
from bench.simulation import coded, stragglers, study, uncoded
from bench.simulation.pool import Cluster, MasterCosts, Pool
from rkrp_codes.code import Code
from rkrp_master.engine.plan import Plan, Problem
from rkrp_master.race import Grid, Task

TASK_SECONDS = 100.0
BLOCK_BYTES = 8 * 1000 * 1000


def plan(m, n, parity=0, refill=True):
    """Every block is 1000², whatever the split."""
    return Plan(Problem(1000 * m, 1000, 1000 * n), Code(refill=refill), m, n, parity)


def cluster(*slowdowns, block_seconds=0.0):
    link = BLOCK_BYTES / block_seconds if block_seconds else math.inf
    return Cluster(slowdowns, link, flops_per_second=2 * 1000**3 / TASK_SECONDS)


@pytest.mark.parametrize(
    ("patience", "seconds"), [(uncoded.never, 1000), (uncoded.spark, 250), (uncoded.eager, 200)]
)
def test_one_straggler_in_four_costs_what_each_rule_says(patience, seconds):
    assert uncoded.schedule(cluster(1, 1, 1, 10), plan(2, 2), patience).seconds == pytest.approx(seconds)


def test_spark_copies_nothing_until_three_quarters_have_finished():
    assert uncoded.schedule(cluster(1, 1, 5, 10), plan(2, 2), uncoded.spark).seconds == pytest.approx(600)


def test_a_copy_that_loses_does_not_delay_the_job():
    assert uncoded.schedule(cluster(1, 1, 1, 1.2), plan(2, 2), uncoded.eager).seconds == pytest.approx(120)


def test_tasks_queue_for_whoever_is_free():
    assert uncoded.schedule(cluster(1, 3), plan(2, 2), uncoded.never).seconds == pytest.approx(300)


def test_perfect_balance_adds_up_the_speeds():
    assert uncoded.balanced(cluster(1, 2, 2), plan(2, 2).problem) == pytest.approx(200)


def test_a_race_ends_with_the_kth_result():
    assert coded.race(cluster(9, 1, 4, 2, 7, 3), plan(2, 2, parity=2, refill=False)).seconds == pytest.approx(
        400
    )


def test_refill_rescues_a_race_that_parity_cannot():
    pool = cluster(1, 1, 1, 50, 50)
    assert coded.race(pool, plan(2, 2, parity=1, refill=False)).seconds == pytest.approx(5000)
    assert 200 <= coded.race(pool, plan(2, 2, parity=1)).seconds <= 300


@pytest.mark.parametrize(("block_seconds", "seconds"), [(1, 100 + 4), (50, 8 * 50 + 4 * 50)])
def test_operands_stream_during_compute_and_results_follow(block_seconds, seconds):
    pool = cluster(1, 1, 1, 1, block_seconds=block_seconds)
    assert uncoded.schedule(pool, plan(2, 2), uncoded.never).seconds == pytest.approx(seconds, abs=0.01)


def test_a_cancelled_task_gives_up_its_share_of_the_link():
    pool = Pool(cluster(1, 1, block_seconds=100), plan(1, 2))
    first, second = (Task(0, index, plain=True, worker=str(index)) for index in range(2))
    pool.start(first)
    pool.start(second)
    assert pool.wait(until=100) == []
    pool.cancel(second)
    assert pool.wait() == [first]
    assert pool.now == pytest.approx(100 + 150 + 100, abs=0.01)


def test_a_kept_block_is_sent_once_and_the_next_comes_while_a_tile_is_computed():
    tiles = replace(plan(1, 3), keeps_blocks=True, grid=Grid(1, 3, 0))
    # The last tile is given to whoever is free first, which is known when the one before it has come back.
    assert coded.race(cluster(1, block_seconds=10), tiles).seconds == pytest.approx(300 + 10 + 10)


def test_a_relayed_block_leaves_the_master_once_and_is_passed_on_as_it_comes():
    pool = Pool(cluster(1, 1, 1, 1, block_seconds=1000), replace(plan(2, 2), keeps_blocks=True))
    for index in range(4):
        pool.start(Task(0, index, plain=True, worker=str(index)))
    finished = []
    while len(finished) < 4:
        finished += pool.wait()
    assert pool.sent_bytes == 4 * BLOCK_BYTES
    assert pool.now == pytest.approx(4000 + 4000, rel=0.01)


@pytest.mark.parametrize("workers", [64, 128])
def test_with_10_gbit_links_the_pool_stays_near_the_bound(workers):
    clusters = study.draw(
        stragglers.MODELS[stragglers.FEW_SLOW], workers, 1, 10e9 / 8, MasterCosts(5e-10, 2e-3)
    )
    problem = study.problem_for(workers)
    seconds = coded.race(clusters[0], coded.plan(problem, Code(), clusters[0])).seconds
    assert seconds <= 1.3 * study.bound(clusters[0], problem)


def test_a_lone_worker_loses_to_one_machine_by_its_traffic():
    assert study.speedup([cluster(1, block_seconds=10)], 1000) == pytest.approx(100 / (30 + 100 + 10))


def test_a_job_takes_its_slowdowns_from_one_round_of_a_trace(tmp_path):
    (tmp_path / "trace.csv").write_text("2,2,2\n2,4,20\n")
    model = stragglers.from_trace(tmp_path / "trace.csv")
    drawn = {tuple(sorted(each.slowdowns)) for each in study.draw(model, workers=3, jobs=20)}
    assert drawn == {(1, 1, 1), (1, 2, 10)}


@pytest.mark.parametrize("model", stragglers.MODELS)
def test_64_workers_come_near_perfect_balance_and_no_rival_on_the_same_tiles_is_nearer(model):
    means = study.compare(study.draw(stragglers.MODELS[model], workers=64, jobs=4))
    ours = means[study.RKRP].over_balance
    assert 1 <= ours <= min(1.07, means[study.SPECULATION].over_balance, means[study.EAGER].over_balance)


@pytest.mark.parametrize("case", [cases.Case(50), cases.Case(10, tall_rows=500)], ids=str)
@pytest.mark.parametrize("damage", [1e-6, np.nan])
def test_one_wrong_entry_fails_the_check(case, damage):
    a, b = case.operands()
    product = a @ b
    cases.check(a, b, product)
    product[3, 4] += damage
    with pytest.raises(ArithmeticError):
        cases.check(a, b, product)


def test_a_target_is_judged_in_its_own_direction():
    text = page.targets([page.Target("time", [3], 2), page.Target("gain", [1, 3, 4], 2, at_least=True)])
    assert text.splitlines()[2:] == [
        "| time | at most 2× | 3.00× | **missed** |",
        "| gain | at least 2× | 3.00 (1.00–4.00)× | met |",
    ]


def test_rewriting_a_section_leaves_the_rest_of_the_page():
    before = page.PAGE.read_text(encoding="utf-8")
    head, _, rest = before.partition("<!-- generated: faults -->")
    after = page.with_section(before, "faults", r"new \1")
    tail = rest[rest.index("<!-- end: faults -->") :]
    assert after == f"{head}<!-- generated: faults -->\n\nnew \\1\n\n{tail}"
