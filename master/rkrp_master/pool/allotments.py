"""Dividing each host's cores and memory among the workers on it.

A worker reports the limits that it is under: the host's memory, its set of CPUs, its control groups, a Slurm
job. Workers that report the same limit share it, by max-min fairness: all get the same, except that one which
a tighter limit holds back leaves the rest to the others.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence

from rkrp_proto.v1.worker_pb2 import Allotment, Host, HostLimit

Limits = Mapping[Hashable, float]
"""The size of each limit that one worker is under, by its id."""

_ROUNDING = 1e-9
"""The allowance for floating-point error when a share of cores is compared or rounded up."""
_MOST_BYTES = 2**63
"""Stands for the infinite share of a worker with no memory limit, which the message could not hold."""


def divide(hosts: Sequence[Host]) -> list[Allotment]:
    """Return the allotment of each worker on one host, given what each says of it."""
    cpu_sets = [frozenset(host.cpus or [0]) for host in hosts]
    # A set of CPUs is a limit on all the workers that can run nowhere else.
    enclosing = {*cpu_sets, frozenset[int]().union(*cpu_sets)}
    core_limits = [
        _sizes(host.core_limits) | {cpus: len(cpus) for cpus in enclosing if own <= cpus}
        for host, own in zip(hosts, cpu_sets, strict=True)
    ]
    cores = _fair_shares(core_limits)
    memory = _fair_shares([_sizes(host.memory_limits) for host in hosts])
    # Half a core is no sign of a crowd if that is all that the worker could use alone.
    crowded = [
        share < min(1, *limits.values()) - _ROUNDING for share, limits in zip(cores, core_limits, strict=True)
    ]
    shared_cores = max(round(sum(share for share, among in zip(cores, crowded, strict=True) if among)), 1)
    return [
        Allotment(
            threads=max(math.ceil(own_cores - _ROUNDING), 1),
            memory_bytes=int(min(own_memory, _MOST_BYTES)),
            shared_cores=shared_cores if among else 0,
        )
        for own_cores, own_memory, among in zip(cores, memory, crowded, strict=True)
    ]


def overlap(one: Host, other: Host) -> bool:
    """Return whether the processes that gave these two descriptions can run on the same core."""
    return one.id == other.id and not set(one.cpus).isdisjoint(other.cpus)


def _sizes(limits: Iterable[HostLimit]) -> dict[Hashable, float]:
    """Return the size of each limit by its id, leaving out any that is not positive and finite."""
    return {limit.id: limit.size for limit in limits if 0 < limit.size < math.inf}


def _fair_shares(workers: Sequence[Limits]) -> list[float]:
    """Return each worker's max-min fair share, which is infinite for a worker that is under no limit.

    All shares are raised together, and those under a limit stop rising once that limit is used up.
    """
    left: dict[Hashable, float] = {}
    rising: dict[Hashable, set[int]] = defaultdict(set)
    for worker, limits in enumerate(workers):
        for limit, size in limits.items():
            left[limit] = min(size, left.get(limit, math.inf))
            rising[limit].add(worker)
    shares = [math.inf] * len(workers)
    while levels := {limit: left[limit] / len(under) for limit, under in rising.items() if under}:
        lowest = min(levels.values())
        for worker in {worker for limit in levels if levels[limit] == lowest for worker in rising[limit]}:
            shares[worker] = lowest
            for limit in workers[worker]:
                left[limit] -= lowest
                rising[limit].remove(worker)
    return shares
