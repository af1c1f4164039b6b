"""The service's own planner and race, on a simulated pool."""

import math
from dataclasses import replace

from bench.simulation.pool import Cluster, Outcome, Pool
from rkrp_codes.code import Code
from rkrp_master import race as r
from rkrp_master.engine import planner
from rkrp_master.engine.plan import Plan, Problem, Resources


def plan(problem: Problem, code: Code, cluster: Cluster) -> Plan:
    """The planner knows the link and a sound worker's speed, but not who will straggle."""
    speeds = [cluster.flops_per_second] * len(cluster.slowdowns)
    resources = Resources(speeds, link_bytes_per_second=cluster.link_bytes_per_second, data_path="relayed")
    if math.isinf(cluster.link_bytes_per_second) and not cluster.master.byte_seconds:  # compute only
        resources = replace(resources, stream_seconds_per_byte=0)
    return planner.plan(problem, code, resources)


def race(cluster: Cluster, plan: Plan) -> Outcome:
    """Until the results in hand decode. The decoder takes no time and refuses nothing."""
    pool, machine = Pool(cluster, plan), r.Race(plan.shape, 0.0, math.inf, None, plan.grace_seconds)
    workers = len(cluster.slowdowns)
    moved = min(min(plan.tasks, workers) * sum(plan.task_bytes), plan.expected_bytes or math.inf)
    transfer = moved / cluster.link_bytes_per_second
    expected = plan.task_flops / cluster.flops_per_second + transfer
    events: list[r.Event] = [r.WorkerJoined(str(worker), expected) for worker in range(workers)]
    while True:
        orders, events = machine.handle(pool.now, *events), []
        for order in orders:
            match order:
                case r.Start(task):
                    pool.start(task)
                case r.Cancel(task):
                    pool.cancel(task)
                case r.Decode(group):
                    events.append(r.Decoded(group))
                case r.Recover(number):
                    events.append(r.Recovered(number, accurate=True))
                case r.Finish():
                    return Outcome(pool.now, len(machine.tasks) - plan.groups * plan.m * plan.n)
                case r.GiveUp(cause):
                    raise RuntimeError(f"the race gave up: {cause}")
        events = events or [r.TaskFinished(task) for task in pool.wait(machine.wake_at)]
