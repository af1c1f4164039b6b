"""Every system on a healthy pool, and what rkrp's job costs in latency, checking and memory."""

import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from bench import hardware, page, plots, usage
from bench.cases import Case
from bench.host import Host, Sample, all_started, dropouts
from bench.page import Target
from bench.rounds import announce, interleaved, median_ratio, ratios
from bench.settings import Settings
from bench.systems import SYSTEMS

Samples = dict[str, list[Sample]]

_TINY, _MAIN, _LARGE = Case(64), Case(4096), Case(8192)
_TINY_JOBS = 200
_MB = 1e6


@dataclass(frozen=True)
class _Schedule:
    """The warm-up, the rounds of NumPy and rkrp, and the rounds of the peers, which may be fewer."""

    warm_up: Case | None
    rounds: int
    peer_rounds: int


def run(settings: Settings) -> str:
    results: dict[Case, Samples] = {}
    costs: list[Target] = []
    cases = _cases(settings)
    main = Case(512) if settings.quick else _MAIN
    with all_started(settings.systems) as hosts:
        rkrp = next((host for host in hosts if host.name == "rkrp"), None)
        for case in cases:
            if case == _TINY:
                costs += [_latency(rkrp)] if rkrp else []
                continue
            small = not case.tall_rows and case.side <= _MAIN.side
            players = [host for host in hosts if small or host.name != "dask-from-array"]
            results[case] = _measure(players, case, _schedule(case, list(results), settings))
            if rkrp and case == main:
                costs += _costs(rkrp, case, results[case]["rkrp"])
    parts = [
        hardware.describe(SYSTEMS[name].package for name in settings.systems),
        page.targets([*_speed_targets(results), *costs]),
        *(_table(case, samples) for case, samples in results.items()),
        *dropouts(hosts),
    ]
    if settings.figures:
        seconds = {
            str(case): {SYSTEMS[n].title: [s.seconds for s in samples.get(n, [])] for n in settings.systems}
            for case, samples in results.items()
        }
        plots.bars(settings.figures / "calm.png", seconds)
        parts.append(page.figure("calm.png", "Seconds for each system at each size, on a healthy pool"))
    return "\n\n".join(filter(None, parts))


def _cases(settings: Settings) -> list[Case]:
    """Smallest first, so that a process's peak memory after a case is that case's."""
    default = ("64", "512", "tall") if settings.quick else ("64", "1024", "4096", "8192", "tall")
    sizes = settings.sizes or default
    tall = [Case(200, 20_000 if settings.quick else 1_000_000)] if "tall" in sizes else []
    return [*map(Case, sorted({int(size) for size in sizes if size != "tall"})), *tall]


def _schedule(case: Case, done: Sequence[Case], settings: Settings) -> _Schedule:
    if case.tall_rows:
        return _Schedule(Case(case.side, case.tall_rows // 10), settings.rounds_or(3), settings.rounds_or(2))
    if case.side > _MAIN.side:
        return _Schedule(None if _MAIN in done else _MAIN, settings.rounds_or(2), settings.rounds_or(1))
    return _Schedule(case, settings.rounds_or(5), settings.rounds_or(3))


def _measure(hosts: Sequence[Host], case: Case, schedule: _Schedule) -> Samples:
    for host in [host for host in hosts if not host.failed]:
        with host.may_drop_out(), host.turn():
            if schedule.warm_up:
                host.load(schedule.warm_up)
                announce(f"{schedule.warm_up}, {host.title}, warm-up", host.multiply())
            if schedule.warm_up != case:
                host.load(case)
    samples: Samples = {host.name: [] for host in hosts}
    for number, host in interleaved(hosts, schedule.rounds):
        if not host.failed and (not host.peer or number < schedule.peer_rounds):
            with host.may_drop_out(), host.turn():
                samples[host.name].append(sample := host.multiply())
                announce(f"{case}, {host.title}", sample)
    return {name: own for name, own in samples.items() if own}


def _latency(rkrp: Host) -> Target:
    with rkrp.turn():
        rkrp.load(_TINY)
        seconds = []
        for _ in range(_TINY_JOBS):
            seconds.append(rkrp.ask("multiply"))
            rkrp.ask("check")
    return Target(f"{_TINY}: median of {_TINY_JOBS} jobs", 1e3 * statistics.median(seconds), 10, " ms")


def _costs(rkrp: Host, case: Case, samples: Sequence[Sample]) -> list[Target]:
    with rkrp.awake():
        worker_peak = max(usage.memory_bytes(pid, "VmHWM") for pid in rkrp.ask("workers")) / _MB
    master_peak = usage.memory_bytes(samples[-1].details["master_pid"], "VmHWM") / _MB
    matrix = case.side**2 * 8 / _MB
    block = matrix / min(sample.details["blocks"] for sample in samples)
    of_cpu = statistics.median(100 * s.details["check_seconds"] / s.cpu_seconds for s in samples)
    of_wall = statistics.median(100 * s.details["check_seconds"] / s.seconds for s in samples)
    return [
        Target(f"{case}: the check's CPU time over the job's CPU time", of_cpu, 5, "%"),
        Target(f"{case}: the check's CPU time over the job's wall time", of_wall, 5, "%"),
        Target(f"{case}: a worker's peak memory (2 blocks + 150 MB)", worker_peak, 2 * block + 150, " MB"),
        Target(
            f"{case}: the master's peak memory (1.5 × operands and product + 200 MB)",
            master_peak,
            1.5 * 3 * matrix + 200,
            " MB",
        ),
    ]


def _speed_targets(results: dict[Case, Samples]) -> Iterator[Target]:
    for case, above, below, bound, at_least in (
        (_MAIN, "rkrp", "numpy", 2.5, False),
        (_MAIN, "dask-array", "rkrp", 2.0, True),
        (_MAIN, "dask-from-array", "rkrp", 2.0, True),
        (_MAIN, "rkrp", "dask-futures", 1.0, False),
        (_LARGE, "rkrp", "numpy", 1.7, False),
    ):
        samples = results.get(case, {})
        if above in samples and below in samples:
            what = f"{case}: time of {SYSTEMS[above].title} over {SYSTEMS[below].title}"
            yield Target(what, median_ratio(samples[above], samples[below]), bound, at_least=at_least)


def _table(case: Case, samples: Samples) -> str:
    rows = [
        (
            SYSTEMS[name].title + (f" ({own[-1].details['plan']})" if name == "rkrp" else ""),
            page.spread([sample.seconds for sample in own]),
            page.spread(ratios(own, samples["numpy"])) if "numpy" in samples else "",
            page.number(statistics.median(sample.cpu_seconds for sample in own)),
            len(own),
        )
        for name, own in samples.items()
    ]
    return page.table((str(case), "seconds", "over NumPy", "CPU seconds", "rounds"), rows)
