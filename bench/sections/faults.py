"""One worker killed, frozen or throttled in mid-job."""

import math
import statistics
from dataclasses import dataclass, field

from bench import hardware, harm, page, plots
from bench.cases import Case
from bench.harm import Fault, Outcome
from bench.host import Host, Sample, all_started, dropouts
from bench.page import Target
from bench.rounds import announce, interleaved
from bench.settings import Settings
from bench.systems import SYSTEMS
from bench.systems.blocks import Split

_FAULTS: tuple[Fault, ...] = ("frozen", "killed", "throttled")
_LEFT_OUT = ("numpy", "streams", "release", "dask-from-array")
_REWARMING_SIDE = 2048
_SPLIT = Split(4, 8)
"""Small tasks lose less to a fault."""


@dataclass
class _Record:
    calm: list[Sample] = field(default_factory=list)
    harmed: dict[Fault, list[tuple[Outcome, Sample]]] = field(default_factory=dict)

    def seconds(self, fault: Fault) -> list[float]:
        """Infinite for a job that was over the cap."""
        return [math.inf if o.over_cap else o.sample.seconds for o, _ in self.harmed.get(fault, [])]

    def over_calm(self, fault: Fault) -> list[float]:
        pairs = zip(self.seconds(fault), self.harmed[fault], strict=True)
        return [seconds / calm.seconds for seconds, (_, calm) in pairs]


def run(settings: Settings) -> str:
    case = Case(settings.side_or(4096, quick=1024))
    cap = settings.cap_seconds or (5.0 if settings.quick else 20.0)
    records = {name: _Record() for name in settings.systems if name not in _LEFT_OUT}
    with all_started(list(records)) as hosts:
        for host in hosts:
            with host.may_drop_out(), host.turn():
                host.load(case)
                host.ask("split", *_SPLIT)
                announce(f"{case}, {host.title}, warm-up", host.multiply())
        for number, host in interleaved(hosts, settings.rounds_or(5)):
            # A peer's round is mostly waiting for the cap.
            rounds = 1 if host.peer else 5 if host.name == "rkrp" else 2
            if number < settings.rounds_or(rounds) and not host.failed:
                with host.may_drop_out():
                    _round(host, case, cap, records[host.name])
    records = {name: record for name, record in records.items() if record.calm}

    rows = [
        (
            SYSTEMS[name].title,
            f"{page.spread([sample.seconds for sample in record.calm])}; n = {len(record.calm)}",
            *(_cell(record, fault) for fault in _FAULTS),
        )
        for name, record in records.items()
    ]
    parts = [hardware.describe(SYSTEMS[name].package for name in records)]
    if ours := records.get("rkrp"):
        what = "{}: rkrp with a worker {} over calm"
        parts.append(page.targets(Target(what.format(case, f), ours.over_calm(f), 1.05) for f in ours.harmed))
    parts.append(f"Seconds, the ratio to the same round's calm job, and the rounds. The cap is {cap:g} s.")
    parts.append(page.table((str(case), "calm", *(f"one {fault}" for fault in _FAULTS)), rows))
    parts += dropouts(hosts)
    if settings.figures:
        panels = {"calm": {SYSTEMS[n].title: [s.seconds for s in r.calm] for n, r in records.items()}}
        panels |= {f"one {f}": {SYSTEMS[n].title: r.seconds(f) for n, r in records.items()} for f in _FAULTS}
        plots.bars(settings.figures / "faults.png", panels, cap)
        parts.append(page.figure("faults.png", "Seconds for each system under each fault"))
    return "\n\n".join(parts)


def _round(host: Host, case: Case, cap: float, record: _Record) -> None:
    with host.turn():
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


def _cell(record: _Record, fault: Fault) -> str:
    seconds = record.seconds(fault)
    if not seconds:
        return "not measured"
    ended = [each for each in seconds if each < math.inf]
    if len(ended) < len(seconds):
        rest = f"; otherwise {page.spread(ended)}" if ended else ""
        return f"**over the cap** in {len(seconds) - len(ended)} of {len(seconds)}{rest}"
    return f"{page.spread(seconds)}; {statistics.median(record.over_calm(fault)):.2f}×; n = {len(seconds)}"
