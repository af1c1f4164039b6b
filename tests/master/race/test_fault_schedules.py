"""Thousands of seeded fault schedules through the race, with the real coefficients as the judge of rank."""

import heapq
import itertools
import random
from types import SimpleNamespace

import numpy as np
import pytest

from rkrp_codes import schemes, tiled_product
from rkrp_codes.code import SCHEMES, Code
from rkrp_codes.group import Checked
from rkrp_codes.result import Result
from rkrp_master import race as r
from rkrp_master.engine.plan import Plan, Problem

DEADLINE = 10_000.0
LENIENT = SimpleNamespace(tolerance=np.inf)
FAULTS = (
    "well",
    "slow",
    "dies",
    "freezes",
    "freezes unnoticed",
    "thaws",
    "fails",
    "lies",
    "restarts",
    "late",
)


class World:
    """Workers with one fault each, a clock, and a fixed code."""

    tasks_each = 1

    def __init__(self, seed):
        self.random = rng = random.Random(seed)
        self.plan = self.draw_plan(rng, seed)
        self.code = self.plan.code
        self.race = r.Race(self.plan.shape, 0.0, DEADLINE)
        self.faults = {f"w{i}": rng.choice(FAULTS) for i in range(rng.randint(1, 10))}
        self.refusals = rng.choice((0, 0, 2)) if self.code.scheme == "systematic" and self.code.refill else 0
        self.frozen, self.busy, self.agenda, self.ties = {}, {}, [], itertools.count()
        self.at(0.0, *(r.WorkerJoined(w, 1.0) for w, fault in self.faults.items() if fault != "late"))
        for worker, fault in self.faults.items():
            self.schedule(worker, fault, rng.uniform(0.01, 4))

    def draw_plan(self, rng, seed):
        m, n, parity = rng.randint(1, 4), rng.randint(1, 3), rng.randint(0, 3)
        code = Code(rng.choice(SCHEMES), m, n, parity, seed, "gaussian", refill=rng.random() < 0.75)
        return Plan(Problem(1, 1, 1), code, m, n, parity, groups=rng.choice((1, 1, 3)))

    def calm(self):
        self.faults = dict.fromkeys(self.faults, "well")
        self.agenda, self.frozen, self.refusals = [], {}, 0
        self.at(0.0, *(r.WorkerJoined(worker, 1.0) for worker in self.faults))
        return self

    def at(self, time, *events):
        heapq.heappush(self.agenda, (time, next(self.ties), events))

    def schedule(self, worker, fault, time):
        if fault in ("dies", "restarts"):
            self.at(time, r.WorkerLost(worker))
        if fault in ("freezes", "freezes unnoticed", "thaws"):
            self.frozen[worker] = (time, time + 10 if fault == "thaws" else 2 * DEADLINE)
        if fault in ("freezes", "thaws"):
            self.at(time + 2, r.WorkerSilent(worker))
        if fault in ("thaws", "restarts", "late"):
            self.at(time + 10, r.WorkerJoined(worker, 1.0))

    def run(self):
        for _step in range(5000):
            if self.agenda and self.agenda[0][0] <= self.race.wake_at:
                now, _, events = heapq.heappop(self.agenda)
            else:
                now, events = self.race.wake_at, ()
            for event in events:
                if isinstance(event, r.TaskFinished | r.TaskFailed) and event.task.out:
                    del self.busy[event.task]
            for order in self.race.handle(now, *events):
                self.obey(now, order)
            if self.race.outcome:
                assert not self.busy, "a task outlived the race"
                assert now <= DEADLINE
                return self.race.outcome
            assert self.race.wake_at > now
        raise AssertionError("the race does not end")

    def obey(self, now, order):
        match order:
            case r.Start(task):
                ahead = [end for other, end in self.busy.items() if other.worker == task.worker]
                assert len(ahead) < self.tasks_each, "a worker got too many tasks at once"
                assert self.code.refill or not task.refill
                fault = self.faults[task.worker]
                end = max([now, *ahead]) + self.random.uniform(0.9, 1.1) * (30 if fault == "slow" else 1)
                freeze, thaw = self.frozen.get(task.worker, (0, 0))
                end = end + thaw - freeze if end > freeze and now < thaw else end
                self.busy[task] = end
                bad = fault in ("fails", "lies")
                self.at(end, r.TaskFailed(task, fault, fault == "lies") if bad else r.TaskFinished(task))
            case r.Cancel(task):
                del self.busy[task]
            case r.Decode(group, tasks):
                assert all(task.fate == "won" and task.group == group for task in tasks)
                self.at(now + 0.01, self.judge(group, tasks))
            case r.Recover(number, group, tasks):
                assert all(task.fate == "won" and task.group == group for task in tasks)
                self.at(now + 0.01, r.Recovered(number, self.recover(group, tasks)))

    def judge(self, group, tasks):
        p, q = schemes.coefficients(self.code)
        rows = [
            np.kron(*schemes.refill_coefficients(self.code, task.index, *task.mixes))
            if task.mixes
            else np.kron(p[task.index], q[task.index])
            for task in tasks
        ]
        assert np.linalg.matrix_rank(np.array(rows)) == self.plan.m * self.plan.n
        missing = set(range(self.plan.m * self.plan.n)) - {task.index for task in tasks if task.plain}
        if self.refusals and missing:
            self.refusals -= 1
            return r.Refused(group, min(missing))
        return r.Decoded(group)


class TiledWorld(World):
    """The same with tiles, whose values are numbers. The real decoder must get every one of them right."""

    tasks_each = 2

    def draw_plan(self, rng, seed):
        m, n, parity, groups = rng.randint(1, 7), rng.randint(1, 7), rng.randint(0, 5), rng.choice((1, 1, 3))
        symmetric, code = (
            rng.random() < 0.25,
            Code(rng.choice(("systematic",) * 3 + ("replicated",)), seed=seed),
        )
        n, mixed = m if symmetric else n, 1 if code.scheme == "replicated" else rng.choice((3, 8))
        grid = r.Grid(m, n, parity, groups, symmetric, rng.randint(1, m), mixed, rng.choice((0, 0.5)))
        values = np.random.default_rng(seed).standard_normal((groups, m, n))
        self.values, self.recovered = values + values.mT if symmetric else values, {}
        return Plan(Problem(1, 1, 1), code, m, n, parity, groups, grid=grid)

    def result(self, task):
        p, q = schemes.tile_coefficients(self.code, task.index, task.mixes)
        return Checked(p, q, Result(np.array([[p @ self.values[task.group] @ q]])), noise=0.0)

    def recover(self, group, tasks):
        assert self.code.scheme == "systematic"
        if self.refusals:
            self.refusals -= 1
            return False
        tiles = tiled_product.recover(LENIENT, list(map(self.result, tasks)), symmetric=self.plan.symmetric)
        assert 1 <= len(tiles) <= self.plan.grid.most_mixed
        self.recovered.setdefault(group, {}).update(tiles)
        return True

    def judge(self, group, tasks):
        plain, recovered = list(map(self.result, tasks)), self.recovered.get(group, {})
        whole = tiled_product.TiledProduct(LENIENT, plain, recovered, symmetric=self.plan.symmetric)
        for (j, l), value in np.ndenumerate(self.values[group]):
            assert whole._tiles[j, l].rows(slice(None)).item() == pytest.approx(value, abs=1e-8)
        return r.Decoded(group)


@pytest.mark.parametrize("first_seed", range(0, 2000, 500))
def test_a_tiled_race_always_ends_and_one_well_worker_is_enough(first_seed):
    outcomes, recovered = set(), 0
    for seed in range(first_seed, first_seed + 500):
        world = TiledWorld(seed)
        outcomes.add(outcome := world.run())
        recovered += bool(world.recovered)
        assert outcome == r.Finish() or "well" not in world.faults.values(), f"seed {seed}"
    assert outcomes == {r.Finish(), *map(r.GiveUp, ("deadline", "no workers", "workers barred"))}
    assert recovered > 25


@pytest.mark.parametrize("seed", range(100))
def test_a_calm_pool_computes_each_tile_once_and_nobody_is_late(seed):
    world = TiledWorld(seed).calm()
    assert world.run() == r.Finish()
    needed = [(task.group, task.index) for task in world.race.tasks if not task.speculative]
    assert len(needed) == len(set(needed)) <= world.plan.tasks
    assert not any(task.refill or task.late for task in world.race.tasks)


@pytest.mark.parametrize("first_seed", range(0, 4000, 1000))
def test_a_race_always_ends_and_one_well_worker_is_enough(first_seed):
    outcomes = set()
    for seed in range(first_seed, first_seed + 1000):
        world = World(seed)
        outcome = world.run()
        outcomes.add(outcome)
        if world.code.refill and "well" in world.faults.values():
            assert outcome == r.Finish(), f"seed {seed}"
        if not world.code.refill:
            sent = [(task.group, task.index) for task in world.race.tasks]
            assert len(sent) == len(set(sent)), f"seed {seed}"
    causes = ("deadline", "tasks lost", "no workers", "workers barred")
    assert outcomes == {r.Finish(), *map(r.GiveUp, causes)}


@pytest.mark.parametrize("seed", range(50))
def test_a_calm_pool_does_no_more_than_was_planned(seed):
    world = World(seed).calm()
    assert world.run() == r.Finish()
    assert not any(task.refill for task in world.race.tasks)
