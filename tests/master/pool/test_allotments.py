"""How a master divides a host among its workers, and what it then plans for."""

import math

import pytest

from rkrp_master.engine.roster import Worker
from rkrp_master.pool.allotments import divide
from rkrp_master.pool.hosts import Hosts
from rkrp_proto.v1.worker_pb2 import HeartbeatResponse, Host
from rkrp_runtime import hosts


def host(cpus, cores=None, memory=None, **fields):
    def listed(limits):
        return [{"id": name, "size": size} for name, size in (limits or {}).items()]

    memory = {"physical": 2400} | (memory or {})
    return Host(cpus=cpus, core_limits=listed(cores), memory_limits=listed(memory), **fields)


def containers(count, cpus, quota, memory):
    return [host(range(cpus), {f"own {n}": quota}, {f"own {n}": memory}) for n in range(count)]


CASES = {
    "alone": ([host(range(16))], [(16, 2400, 0)]),
    "cores to spare": ([host(range(16))] * 4, [(4, 600, 0)] * 4),
    "no core is left idle": ([host(range(8))] * 3, [(3, 800, 0)] * 3),
    "a core each": ([host(range(3))] * 3, [(1, 800, 0)] * 3),
    "a crowd": ([host(range(2))] * 8, [(1, 300, 2)] * 8),
    "disjoint CPUs": ([host(range(4)), host(range(4, 6))], [(4, 1200, 0), (2, 1200, 0)]),
    "nested CPUs": ([host(range(8)), host(range(2))], [(6, 1200, 0), (2, 1200, 0)]),
    "overlapping CPUs": ([host(range(4)), host(range(2, 6))], [(3, 1200, 0)] * 2),
    "a crowd on some CPUs": ([host([0]), host([0]), host([1, 2])], [(1, 800, 1), (1, 800, 1), (2, 800, 0)]),
    "containers that fit": (containers(4, 16, 2, 100), [(2, 100, 0)] * 4),
    "containers with half a core": (containers(8, 4, 0.5, 100), [(1, 100, 0)] * 8),
    "containers that do not fit": (containers(8, 2, 1, 1000), [(1, 300, 2)] * 8),
    "what one cannot use": ([*containers(1, 8, 1, 400), host(range(8))], [(1, 400, 0), (7, 2000, 0)]),
    "one job": ([host(range(64), {"job": 2}, {"job": 400})] * 4, [(1, 100, 2)] * 4),
    "nonsense": ([host([], {"a": math.nan, "b": -1}, {"a": math.inf, "b": 0})], [(1, 2400, 0)]),
}


@pytest.mark.parametrize(("described", "expected"), CASES.values(), ids=CASES)
def test_workers_share_the_limits_that_they_have_in_common(described, expected):
    assert [(each.threads, each.memory_bytes, each.shared_cores) for each in divide(described)] == expected


def join(known, described, count, **fields):
    workers = [Worker(str(number), "", state="live") for number in range(count)]
    for worker in workers:
        known.add(worker, HeartbeatResponse(host=described, **fields), lambda: None)
    return workers


def test_only_a_crowd_on_the_masters_own_cores_is_planned_for_as_one_machine():
    own = hosts.describe()
    for described, planned in (
        (host(own.cpus[:1], id=own.id), 1),
        (host(own.cpus[:1], id=own.id, own_cores=True), 0),
        (host([own.cpus[-1] + 1], id=own.id), 0),
        (host(own.cpus[:1], id="elsewhere"), 0),
    ):
        known = Hosts()
        first, second = join(known, described, 2)
        assert (first.shared_cores, known.allotment(first).shared_cores) == (planned, 1)
        second.state = "dead"
        known.forget_if_dead(second)
        assert (first.shared_cores, known.allotment(first).shared_cores) == (0, 0)


def test_other_hosts_and_old_workers_take_no_part():
    known = Hosts()
    (here,), (there,) = (join(known, host(range(4), id=name), 1) for name in ("here", "there"))
    (old,) = join(known, None, 1, shared_cores=2)
    assert known.allotment(here).threads == known.allotment(there).threads == 4
    assert (known.allotment(old), old.shared_cores) == (None, 2)
