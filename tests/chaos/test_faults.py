"""Faults done to real containers while their tasks are in flight."""

import ipaddress
import re

import pytest

import rkrp
from tests.chaos.stack import PATIENCE_SECONDS, name_of, names_of
from tests.chaos.storm import Storm
from tests.rig.clusters import once_in_flight, wait_until
from tests.rig.promise import assert_product

pytestmark = [pytest.mark.chaos, pytest.mark.timeout(900)]

PARITY_ONLY = rkrp.Code(m=2, n=3, parity=2, refill=False)
REFILL_ONLY = rkrp.Code(m=2, n=4, parity=0)
CRAWL_CPUS = 0.05


@pytest.fixture
def operands(rng):
    return rng.standard_normal((400, 500)), rng.standard_normal((500, 300))


@pytest.fixture
def large_operands(rng):
    """A task of these takes a crawling worker several seconds, and is far larger than a stream's buffers."""
    return rng.standard_normal((1536, 4096)), rng.standard_normal((4096, 1536))


def winners(report):
    return {task.worker for task in report.tasks if task.fate == "won"}


def striking(stack, count, action):
    """A fault that does `action` to the workers of the first tasks, and lets the others go on."""

    def fault(workers):
        fault.victims = workers[:count]
        action(fault.victims)
        stack.thaw(workers[count:])

    return fault


@pytest.mark.parametrize(("scheme", "recovered"), [("systematic", 2), ("nonsystematic", 6)])
def test_as_many_kills_as_parity_are_decoded_around(stack, operands, scheme, recovered):
    fault = striking(stack, 2, stack.kill)
    code = rkrp.Code(scheme=scheme, m=2, n=3, parity=2, refill=False)
    product, report = stack.multiply_under(fault, *operands, code=code)
    assert_product(product, *operands)
    assert report.failed_workers == names_of(fault.victims)
    assert report.recovered_blocks == recovered
    assert len(report.tasks) == 8


def test_one_kill_more_than_parity_fails_without_waiting_for_the_others(stack, operands):
    victims = []

    def kill_three_and_thaw_nobody(workers):
        victims.extend(workers[:3])
        stack.kill(victims)

    with pytest.raises(rkrp.WorkersLostError, match="than parity 2 covers, and refill is off") as raised:
        stack.multiply_under(kill_three_and_thaw_nobody, *operands, code=PARITY_ONLY)
    assert raised.value.report.failed_workers == names_of(victims)
    assert all(name in str(raised.value) for name in names_of(victims))


def test_with_refill_one_survivor_finishes_the_job(stack, operands):
    fault = striking(stack, 7, stack.kill)
    product, report = stack.multiply_under(fault, *operands, code=rkrp.Code(m=2, n=3, parity=2))
    assert_product(product, *operands)
    assert report.failed_workers == names_of(fault.victims)
    assert len(winners(report)) == 1
    assert sum(task.refill and task.fate == "won" for task in report.tasks) >= 5


@pytest.mark.parametrize("code", [PARITY_ONLY, REFILL_ONLY], ids=["parity", "refill"])
def test_paused_workers_are_not_waited_for(stack, operands, code):
    fault = striking(stack, 2, lambda _left_paused: None)
    product, report = stack.multiply_under(fault, *operands, code=code)
    assert_product(product, *operands)
    assert set(names_of(fault.victims)) <= set(report.stragglers) - winners(report)
    if code is PARITY_ONLY:
        assert report.recovered_blocks == 2
    else:
        assert sum(task.refill and task.fate == "won" for task in report.tasks) >= 2

    stack.thaw(fault.victims)
    stack.wait_until_used(stack.workers)


def test_a_worker_cut_off_the_network_is_left_out_until_it_is_back(stack, operands):
    def cut_off(victims):
        stack.network.disconnect(*victims)
        stack.thaw(victims)

    ids = {worker.id for worker in stack.client.status().workers}
    fault = striking(stack, 1, cut_off)
    product, report = stack.multiply_under(fault, *operands, code=PARITY_ONLY)
    (victim,) = fault.victims
    assert_product(product, *operands)
    assert name_of(victim) in {*report.stragglers, *report.failed_workers} - winners(report)
    assert report.recovered_blocks >= 1
    stack.wait_until_used([worker for worker in stack.workers if worker != victim])

    stack.network.connect(victim, aliases=["worker"])
    stack.wait_until_used(stack.workers)
    assert {worker.id for worker in stack.client.status().workers} == ids


def test_a_throttled_worker_is_not_waited_for(stack, large_operands):
    victims = []

    def throttle_one_and_free_the_rest(tasks):
        victims.append(stack.named(next(task.worker for task in tasks if task.raw)))
        stack.throttle(victims, 0.01)
        stack.throttle([worker for worker in stack.workers if worker not in victims], 1)

    stack.throttle(stack.workers, CRAWL_CPUS)
    product, report = stack.client.multiply(
        *large_operands, code=PARITY_ONLY, progress=once_in_flight(throttle_one_and_free_the_rest, 6)
    )
    assert_product(product, *large_operands)
    assert [task.fate for task in report.tasks if task.worker == name_of(*victims)] == ["cancelled"]
    assert report.recovered_blocks >= 1


def test_two_workers_that_swap_addresses_are_both_used_again(stack, operands):
    # The engine hands out the lowest free address, so the order of starting decides who gets which.
    pair = sorted(stack.workers, key=lambda worker: ipaddress.ip_address(stack.address_of(worker)))[:2]
    before = [stack.address_of(worker) for worker in pair]

    def swap(workers):
        stack.kill(pair)
        for worker in reversed(pair):
            worker.start()
        stack.thaw([worker for worker in workers if worker not in pair])

    product, report = stack.multiply_under(swap, *operands, code=PARITY_ONLY)
    assert [stack.address_of(worker) for worker in pair] == before[::-1]
    assert_product(product, *operands)
    assert report.failed_workers == names_of(pair)

    stack.wait_until_used(stack.workers)
    listed = {worker.name: worker.address for worker in stack.client.status().workers}
    assert listed == {name_of(worker): f"{stack.address_of(worker)}:50052" for worker in stack.workers}


def test_with_every_worker_dead_a_job_fails_by_its_deadline_and_one_new_worker_is_enough(stack, operands):
    with pytest.raises(rkrp.DeadlineError, match=r"0 of the 8 results needed.*no worker is live") as raised:
        stack.multiply_under(stack.kill, *operands, code=REFILL_ONLY, deadline=20)
    assert raised.value.report.failed_workers == names_of(stack.workers)
    assert not stack.passes_health_check(stack.master)

    stack.start(stack.workers[:1])
    stack.client.wait_for_workers(1, deadline=PATIENCE_SECONDS)
    product, report = stack.client.multiply(*operands)
    assert_product(product, *operands)
    assert winners(report) == {name_of(stack.workers[0])}
    assert stack.passes_health_check(stack.master)


def test_a_killed_master_fails_its_client_and_its_tasks_are_dropped(stack, operands, large_operands):
    orphans = []

    def kill_once_a_worker_is_multiplying(progress):
        # Half of a task is more than gRPC's window, so its worker must have begun to read it.
        under_way = [task for task in progress.tasks if task.fate == "running" and task.sent_fraction > 0.5]
        if under_way and not orphans:
            orphans.extend((progress.job_id, stack.named(task.worker)) for task in under_way)
            stack.kill([stack.master])

    ids = {worker.id for worker in stack.client.status().workers}
    stack.throttle(stack.workers, CRAWL_CPUS)
    with pytest.raises(rkrp.UnavailableError, match="lost the master"):
        stack.client.multiply(*large_operands, code=PARITY_ONLY, progress=kill_once_a_worker_is_multiplying)
    stack.throttle(stack.workers, 1)

    def outcome(job_id, worker):
        return wait_until(
            lambda: re.search(rf"task ended job={job_id} outcome=(\S+)", worker.logs().decode())
        )

    assert orphans
    assert all(outcome(*orphan)[1] != "done" for orphan in orphans)

    stack.start([stack.master])
    assert_product(stack.client.matmul(*operands, retry=True), *operands)
    stack.wait_until_used(stack.workers)
    assert {worker.id for worker in stack.client.status().workers} == ids


def test_a_storm_loses_no_job(stack):
    storm = Storm(stack, seed=0)
    reports = storm.blow(faults=18, jobs_per_fault=6)
    assert len(reports) >= 100
    tasks = [task for report in reports for task in report.tasks]
    assert {task.worker for task in tasks if task.fate == "failed"} & storm.struck["kill"]
    assert {task.worker for task in tasks if task.fate == "failed"} & storm.struck["restart"]
    assert {task.worker for task in tasks if task.late and task.fate == "cancelled"} & storm.struck["pause"]
    assert any(task.refill and task.fate == "won" for task in tasks)
    assert any(report.recovered_blocks for report in reports)
    stack.heal()
