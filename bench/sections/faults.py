"""One worker killed, frozen or throttled in mid-job."""

from bench import hardware, harm, page
from bench.cases import Case
from bench.harm import Fault, Record
from bench.host import Host, all_started, dropouts
from bench.page import Section, Target
from bench.rounds import announce, interleaved
from bench.settings import Settings
from bench.systems import SYSTEMS
from bench.systems.blocks import Split

_FAULTS: tuple[Fault, ...] = ("frozen", "killed", "throttled")
_LEFT_OUT = ("numpy", "streams", "release", "dask-from-array")
_BOUNDS = {"rkrp": 1.05, "rkrp-ray": 1.1}
_REWARMING_SIDE = 2048
_SPLIT = Split(4, 8)
"""Small tasks lose less to a fault."""


def run(settings: Settings) -> Section:
    case = Case(settings.side_or(4096, quick=1024))
    cap = settings.cap_seconds or (5.0 if settings.quick else 12.0)
    records = {name: Record() for name in settings.systems if name not in _LEFT_OUT}
    with all_started(list(records)) as hosts:
        for host in hosts:
            with host.may_drop_out(), host.turn():
                host.load(case)
                host.ask("split", *_SPLIT)
                announce(f"{case}, {host.title}, warm-up", host.multiply())
        for number, host in interleaved(hosts, settings.rounds_or(5)):
            rounds = 5 if host.name in _BOUNDS else 3
            if number < settings.rounds_or(rounds) and not host.failed:
                with host.may_drop_out():
                    _round(host, case, cap, records[host.name])
    records = {name: record for name, record in records.items() if record.calm}

    rows = [(SYSTEMS[name].title, *map(record.cell, _FAULTS)) for name, record in records.items()]
    calm = [(SYSTEMS[name].title, page.spread([s.seconds for s in r.calm])) for name, r in records.items()]
    targets = [
        Target(
            f"{case}: {SYSTEMS[name].title} with a worker {fault} over calm", record.over_calm(fault), bound
        )
        for name, record in records.items()
        for fault in record.harmed
        if (bound := _BOUNDS.get(name))
    ]
    header = (f"{case}, time over its own calm job's", *(f"one {fault}" for fault in _FAULTS))
    return Section(
        page.paragraphs(page.table(header, rows), *dropouts(hosts)),
        targets,
        hardware.describe(SYSTEMS[name].package for name in records),
        [page.table((str(case), "calm, seconds"), calm)],
    )


def _round(host: Host, case: Case, cap: float, record: Record) -> None:
    with host.turn():
        host.multiply()  # or only the calm job would follow a long rest, which would flatter the harmed ones
        calm, worker_cpu_seconds = harm.calm_job(host)
    record.calm.append(calm)
    announce(f"{case}, {host.title}, calm", calm)
    for fault in _FAULTS:
        with host.turn():
            outcome = harm.harmed_job(host, fault, worker_cpu_seconds / 3, cap)
            if fault != "frozen":
                host.ask("heal")
                host.load(Case(min(case.side, _REWARMING_SIDE)))
                host.multiply()
                host.load(case)
        announce(f"{case}, {host.title}, {fault if outcome.struck else 'ended unharmed'}", outcome.sample)
        if outcome.struck:
            record.harmed.setdefault(fault, []).append((outcome, calm))
