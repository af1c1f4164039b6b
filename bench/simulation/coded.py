"""The service's own planner and race, on a simulated pool."""

import math

from bench.simulation.pool import Cluster, Pool
from rkrp_codes.code import Code
from rkrp_master import race as r
from rkrp_master.engine import planner


def plan(problem: planner.Problem, code: Code, cluster: Cluster) -> planner.Plan:
    """The planner knows the link and a sound worker's speed, but not who will straggle."""
    speeds = [cluster.flops_per_second] * len(cluster.slowdowns)
    resources = planner.Resources(speeds, link_bytes_per_second=cluster.link_bytes_per_second)
    return planner.plan(problem, code, resources)


def race(cluster: Cluster, plan: planner.Plan) -> float:
    """Seconds until the results in hand decode. The decoder takes no time and accepts any K."""
    pool, machine = Pool(cluster, plan), r.Race(plan.shape, 0.0, math.inf)
    workers = len(cluster.slowdowns)
    transfer = min(plan.tasks, workers) * sum(plan.task_bytes) / cluster.link_bytes_per_second
    expected = plan.task_flops / cluster.flops_per_second + transfer
    events: list[r.Event] = [r.WorkerJoined(str(worker), expected) for worker in range(workers)]
    running: dict[int, r.Task] = {}
    while True:
        orders, events = machine.handle(pool.now, *events), []
        for order in orders:
            match order:
                case r.Start(task):
                    running[int(task.worker)] = task
                    pool.start(int(task.worker))
                case r.Cancel(task):
                    pool.cancel(int(task.worker))
                case r.Decode(group):
                    events.append(r.Decoded(group))
                case r.Finish():
                    return pool.now
                case r.GiveUp(cause):
                    raise RuntimeError(f"the race gave up: {cause}")
        events = events or [r.TaskFinished(running[worker]) for worker in pool.wait(machine.wake_at)]
