"""Pools that nobody has tuned: workers started by hand with no flags, and the Compose stack as it comes."""

import contextlib
import statistics
from collections.abc import Sequence
from dataclasses import replace

from bench import compose, hardware, page, usage
from bench.cases import Case
from bench.host import Host, Sample, started
from bench.page import Section, Target
from bench.rounds import announce, interleaved, ratios
from bench.settings import WORKERS, Settings
from bench.systems import SYSTEMS, Entry

_MAIN = Case(4096)
_BOUNDS = {"by-hand": 1.3, "compose": 1.7}
_BY_HAND = Entry(f"rkrp, {WORKERS} workers started by hand", "coded:ByHand", sets_threads=False)
_COMPOSE = Entry("rkrp, the Compose stack", "coded:Connected", sets_threads=False, isolated=False)


def run(settings: Settings) -> Section:
    case, obstacle = Case(settings.side_or(_MAIN.side, quick=512)), compose.obstacle()
    with contextlib.ExitStack() as cleanup:
        entries, stack = {"numpy": SYSTEMS["numpy"], "by-hand": _BY_HAND}, None
        if not obstacle:
            stack = cleanup.enter_context(compose.started())
            entries["compose"] = replace(_COMPOSE, environment={"RKRP_MASTER": stack.address})
        hosts = [cleanup.enter_context(started(*each, one_thread=False)) for each in entries.items()]
        samples: dict[str, list[Sample]] = {host.name: [] for host in hosts}
        for number, host in interleaved(hosts, 1 + settings.rounds_or(9)):
            if not number:
                with host.awake():
                    host.load(case)
            sample = _on_stack(host, stack) if stack and host.name == "compose" else _alone(host)
            announce(f"{case}, {host.title}{'' if number else ', warm-up'}", sample)
            if number:
                samples[host.name].append(sample)

    over_numpy = {name: ratios(own, samples["numpy"]) for name, own in samples.items() if name != "numpy"}
    speed = case.speed([sample.seconds for sample in samples["numpy"]])
    rows = [
        (
            f"NumPy, at {speed}" if name == "numpy" else entries[name].title,
            page.spread([sample.seconds for sample in own]),
            page.spread(over_numpy[name]) if name in over_numpy else "",
            page.number(statistics.median(sample.cpu_seconds for sample in own)),
        )
        for name, own in samples.items()
    ]
    table = page.table((f"{case}, with no flags", "seconds", "time over NumPy's", "CPU seconds"), rows)
    targets = [
        Target(f"{case}: time of {entries[name].title} over NumPy", measured, _BOUNDS[name])
        for name, measured in over_numpy.items()
    ]
    return Section(
        page.paragraphs(table, f"Left out: {_COMPOSE.title}, since {obstacle}." if obstacle else ""),
        targets if case == _MAIN else [],
        hardware.describe(),
        [_cpu_by_service(samples["compose"])] if stack else [],
    )


def _alone(host: Host) -> Sample:
    with host.turn():
        return host.multiply()


def _on_stack(host: Host, stack: compose.Stack) -> Sample:
    """The containers are not the client's descendants, so their CPU time is added here."""
    services = {service: stack.processes(service) for service in ("master", "worker")}
    with stack.awake(), host.turn():
        before = {service: usage.cpu_seconds(processes) for service, processes in services.items()}
        sample = host.multiply()
        used = {service: usage.cpu_seconds(each) - before[service] for service, each in services.items()}
    used["client"] = sample.cpu_seconds
    return Sample(sample.seconds, sum(used.values()), sample.details | {"cpu_seconds": used})


def _cpu_by_service(samples: Sequence[Sample]) -> str:
    used = [sample.details["cpu_seconds"] for sample in samples]
    rows = [(service, page.spread([each[service] for each in used])) for service in used[0]]
    return page.table(("in the Compose stack", "CPU seconds"), rows)
