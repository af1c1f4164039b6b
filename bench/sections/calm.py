"""Every system on a healthy pool, and what rkrp's job costs in latency, checking and memory."""

import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from bench import hardware, page, usage
from bench.cases import Case
from bench.host import Host, Sample, all_started, dropouts
from bench.page import Section, Target
from bench.rounds import announce, interleaved, ratios, warm_up
from bench.settings import Settings
from bench.systems import SYSTEMS
from bench.systems.blocks import Split

Samples = dict[str, list[Sample]]

_TINY, _SMALL, _MAIN, _LARGE, _TALL = Case(64), Case(1024), Case(4096), Case(8192), Case(200, 1_000_000)
_TINY_ROUNDS, _TINY_JOBS = 5, 100
_SPLITS = (Split(1, 2), Split(2, 4), Split(4, 8))
_PEERS = ("ray", "dask-futures", "dask-array", "dask-from-array")
_VARIANTS = ("replicated", "streams", "release", "dask-from-array", "rkrp-dask", "rkrp-ray")
"""Left out of the largest cases, for which the machine could not hold every system's operands at once."""
_MB = 1e6


@dataclass(frozen=True)
class _Schedule:
    """Where peers try their splits, the rounds of NumPy, rkrp and Ray, and those of the others."""

    trial: Case
    rounds: int
    other_rounds: int


def run(settings: Settings) -> Section:
    results: dict[Case, Samples] = {}
    costs: list[Target] = []
    notes: list[str] = []
    main = Case(512) if settings.quick else _MAIN
    for names, group in _sittings(settings):
        with all_started(names) as hosts:
            for case in group:
                if case == _TINY:
                    costs += _latency([host for host in hosts if host.name in ("rkrp", "release")], settings)
                    continue
                results[case] = _measure(hosts, case, _schedule(case, settings))
                if "rkrp" in results[case] and case == main:
                    costs += _costs(case, results[case]["rkrp"])
        notes += dropouts(hosts)
    return Section(
        page.paragraphs(_summary(results), *notes),
        [*_speed_targets(results), *costs],
        hardware.describe(SYSTEMS[name].package for name in settings.systems),
        [_table(case, samples) for case, samples in results.items()],
    )


def _cases(settings: Settings) -> list[Case]:
    """Smallest first, so that a process's peak memory after a case is that case's."""
    default = ("64", "512", "tall") if settings.quick else ("64", "1024", "4096", "8192", "tall")
    sizes = settings.sizes or default
    tall = [Case(200, 20_000 if settings.quick else 1_000_000)] if "tall" in sizes else []
    return [*map(Case, sorted({int(size) for size in sizes if size != "tall"})), *tall]


def _sittings(settings: Settings) -> list[tuple[Sequence[str], list[Case]]]:
    """Each large case gets new processes, since Dask and Ray keep the memory that they have used."""
    cases = _cases(settings)
    large = [case for case in cases if case.side > _MAIN.side or case.tall_rows]
    fewer = [name for name in settings.systems if name not in _VARIANTS]
    small = [case for case in cases if case not in large]
    return [*([(settings.systems, small)] if small else []), *((fewer, [case]) for case in large)]


def _schedule(case: Case, settings: Settings) -> _Schedule:
    if case.tall_rows:
        return _Schedule(case, settings.rounds_or(5), settings.rounds_or(3))
    if case.side > _MAIN.side:
        return _Schedule(_MAIN, settings.rounds_or(3), settings.rounds_or(3))
    quick = case.side <= _SMALL.side
    return _Schedule(case, settings.rounds_or(11 if quick else 9), settings.rounds_or(7 if quick else 5))


def _measure(hosts: Sequence[Host], case: Case, schedule: _Schedule) -> Samples:
    for host in [host for host in hosts if not host.failed]:
        with host.may_drop_out(), host.turn():
            host.load(schedule.trial)
            warm_up(host, str(schedule.trial), _SPLITS, host.multiply)
            if schedule.trial != case:
                host.load(case)
                warm_up(host, str(case), (), host.multiply)
    samples: Samples = {host.name: [] for host in hosts}
    for number, host in interleaved(hosts, schedule.rounds):
        if not host.failed and (host.name in ("numpy", "rkrp", "ray") or number < schedule.other_rounds):
            with host.may_drop_out(), host.turn():
                samples[host.name].append(sample := host.multiply())
                announce(f"{case}, {host.title}", sample)
    return {name: own for name, own in samples.items() if own}


def _latency(hosts: Sequence[Host], settings: Settings) -> list[Target]:
    medians: dict[str, list[float]] = {host.name: [] for host in hosts}
    for _, host in interleaved(hosts, settings.rounds_or(_TINY_ROUNDS)):
        with host.turn():
            host.load(_TINY)
            seconds = []
            for _ in range(_TINY_JOBS):
                seconds.append(host.ask("multiply"))
                host.ask("check")
        medians[host.name].append(1e3 * statistics.median(seconds))
    if len(medians) < 2:
        return []
    ours, released = medians["rkrp"], medians["release"]
    what = f"{_TINY}: time of rkrp, {page.spread(ours)} ms, over 0.1.0's, {page.spread(released)} ms"
    return [Target(what, [a / b for a, b in zip(ours, released, strict=True)], 0.5)]


def _costs(case: Case, samples: Sequence[Sample]) -> list[Target]:
    master_peak = usage.memory_bytes(samples[-1].details["master_pid"], "VmHWM") / _MB
    bound = 2 * 3 * case.side**2 * 8 / _MB + 100
    checking = [100 * sample.details["check_seconds"] / sample.cpu_seconds for sample in samples]
    return [
        Target(f"{case}: the check's CPU time over the job's", checking, 5, "%"),
        Target(f"{case}: the master's peak memory, shared included", [master_peak], bound, " MB"),
    ]


def _speed_targets(results: dict[Case, Samples]) -> Iterator[Target]:
    for case, above, below, bound in (
        (_SMALL, "rkrp", "numpy", 2.2),
        (_SMALL, "rkrp", "ray", 1),
        (_MAIN, "rkrp", "numpy", 1.25),
        *((_MAIN, "rkrp", peer, 1) for peer in _PEERS),
        (_MAIN, "streams", "release", 1),
        (_MAIN, "rkrp-dask", "dask-futures", 1.15),
        (_MAIN, "rkrp-ray", "ray", 1.15),
        (_LARGE, "rkrp", "numpy", 1.15),
        *((_LARGE, "rkrp", peer, 1) for peer in _PEERS),
        (_TALL, "rkrp", "numpy", 1.6),
    ):
        samples = results.get(case, {})
        if above in samples and below in samples:
            what = f"{case}: time of {SYSTEMS[above].title} over {SYSTEMS[below].title}"
            yield Target(what, ratios(samples[above], samples[below]), bound)


def _summary(results: dict[Case, Samples]) -> str:
    def cell(name: str, samples: Samples) -> str:
        if name not in samples:
            return ""
        if name == "numpy" or "numpy" not in samples:
            return f"{page.spread([sample.seconds for sample in samples[name]])} s"
        return page.spread(ratios(samples[name], samples["numpy"]))

    names = dict.fromkeys(name for samples in results.values() for name in samples)
    rows = [(SYSTEMS[name].title, *(cell(name, samples) for samples in results.values())) for name in names]
    return page.table(("time over NumPy's", *map(str, results)), rows)


def _table(case: Case, samples: Samples) -> str:
    def remark(name: str, own: Sequence[Sample]) -> str:
        return case.speed([sample.seconds for sample in own]) if name == "numpy" else own[-1].details["plan"]

    rows = [
        (
            f"{SYSTEMS[name].title} ({remark(name, own)})",
            page.spread([sample.seconds for sample in own]),
            page.spread(ratios(own, samples["numpy"])) if "numpy" in samples else "",
            page.number(statistics.median(sample.cpu_seconds for sample in own)),
            len(own),
        )
        for name, own in samples.items()
    ]
    return page.table((str(case), "seconds", "over NumPy", "CPU seconds", "rounds"), rows)
