"""Each worker on a host of its own, behind a slow link, and how near the simulator comes to that."""

import math
import statistics
from collections.abc import Iterator

from bench import hardware, harm, network, page
from bench.cases import Case
from bench.harm import Fault, Record
from bench.host import Host, all_started
from bench.page import Section, Target
from bench.rounds import announce, interleaved, ratios, warm_up
from bench.settings import HOST_MBITS, Settings
from bench.simulation import coded, costs
from bench.simulation.pool import Cluster
from bench.systems import SYSTEMS, on_hosts_entries
from bench.systems.blocks import Split
from rkrp_codes.code import Code
from rkrp_master.engine.plan import Problem

_FAULTS: tuple[Fault, ...] = ("frozen", "cut off")
_PAYLOAD = 1448 / 1514
"""Of a full packet."""


def run(settings: Settings) -> Section:
    if obstacle := network.obstacle():
        return Section(f"Not measured, since {obstacle}.")
    case, cap = (
        Case(settings.side_or(2048, quick=512)),
        settings.cap_seconds or (3.0 if settings.quick else 12.0),
    )
    operand_bytes, master = 2 * 8 * case.side**2, costs.measure(quick=settings.quick)
    results = {hosts: _measure(hosts, case, cap, settings) for hosts in ((4,) if settings.quick else (9, 16))}

    def sent(record: Record) -> list[float]:
        return [sample.details["sent_bytes"] / operand_bytes for sample in record.calm]

    def targets(hosts: int) -> Iterator[Target]:
        ours, dask = results[hosts]["rkrp"], results[hosts].get("dask-futures")
        yield Target(f"{hosts} hosts: bytes out of the master over the operands", sent(ours), 1.3)
        if dask:
            yield Target(f"{hosts} hosts: time of rkrp over Dask futures", ratios(ours.calm, dask.calm), 1)
        for fault in ours.harmed:
            yield Target(f"{hosts} hosts: rkrp with one {fault} over calm", ours.over_calm(fault), 1.3)

    def simulated(hosts: int) -> str:
        cluster = Cluster([1.0] * hosts, HOST_MBITS * 1e6 / 8 * _PAYLOAD, master=master)
        seconds = coded.race(cluster, coded.plan(Problem(*[case.side] * 3), Code(), cluster)).seconds
        measured = statistics.median(sample.seconds for sample in results[hosts]["rkrp"].calm)
        return f"{seconds / measured:.0%} of the measured time at {hosts} hosts"

    rows = [
        (
            f"{hosts} hosts, {SYSTEMS[name].title}",
            page.spread(sent(record)),
            page.spread([sample.seconds for sample in record.calm]),
            *map(record.cell, _FAULTS),
        )
        for hosts, records in results.items()
        for name, record in records.items()
    ]
    header = (
        str(case),
        "sent, over the operands",
        "calm, seconds",
        *(f"one {f}, over calm" for f in _FAULTS),
    )
    plans = [
        f"{hosts} hosts, {name}: {r.calm[-1].details['plan']}"
        for hosts, rs in results.items()
        for name, r in rs.items()
    ]
    return Section(
        page.paragraphs(
            page.table(header, rows), f"The simulator gives {', and '.join(map(simulated, results))}."
        ),
        [target for hosts in results for target in targets(hosts)],
        hardware.describe(["distributed"]),
        plans,
    )


def _measure(count: int, case: Case, cap: float, settings: Settings) -> dict[str, Record]:
    entries = on_hosts_entries(count)
    records = {name: Record() for name in entries if name == "rkrp" or name in settings.systems}
    side = math.isqrt(count)
    with all_started(list(records), entries, one_thread=True) as hosts:
        for host in hosts:
            with host.turn():
                host.load(case)
                warm_up(host, f"{count} hosts", (Split(1, 2), Split(2, 2), Split(side, side)), host.multiply)
        for number, host in interleaved(hosts, rounds := settings.rounds_or(4)):
            # A peer's faults are mostly waiting for the cap.
            faults = _FAULTS if number >= rounds - 2 or not host.peer else ()
            _round(host, faults, cap, records[host.name])
    return records


def _round(host: Host, faults: tuple[Fault, ...], cap: float, record: Record) -> None:
    with host.turn():
        calm, worker_cpu_seconds = harm.calm_job(host)
    record.calm.append(calm)
    announce(f"{host.title}, calm", calm)
    for fault in faults:
        with host.turn():
            outcome = harm.harmed_job(host, fault, worker_cpu_seconds / 3, cap)
        announce(f"{host.title}, {fault if outcome.struck else 'ended unharmed'}", outcome.sample)
        if outcome.struck:
            record.harmed.setdefault(fault, []).append((outcome, calm))
