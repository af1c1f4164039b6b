"""Separate machines, imitated: the workers take turns on one core, each for its share of the time."""

import contextlib
import functools
import itertools
import time
from collections.abc import Sequence

import psutil

from bench import hardware, page
from bench.cases import Case
from bench.host import Host, Sample, all_started, dropouts
from bench.page import Section, Target
from bench.rounds import announce, interleaved, ratios, warm_up
from bench.settings import WORKERS, Settings
from bench.systems import SYSTEMS
from bench.systems.blocks import Split

_SHARES = {"equal": [1 / WORKERS] * WORKERS, "unequal": [0.10, 0.24, 0.04, 0.16, 0.08, 0.20, 0.06, 0.12]}
_PERIOD_SECONDS = 0.2
_SPLITS = (Split(2, 4), Split(4, 8), Split(8, 16))
_LEFT_OUT = ("streams", "dask-array", "dask-from-array", "rkrp-dask", "rkrp-ray")


def run(settings: Settings) -> Section:
    case = Case(settings.side_or(4096, quick=512))
    names = ["numpy", *(name for name in settings.systems if name not in ("numpy", *_LEFT_OUT))]
    with all_started(names, one_thread=True) as hosts:
        results = {kind: _measure(hosts, case, kind, settings) for kind in _SHARES}

    def over_balance(name: str, kind: str) -> list[float]:
        return ratios(results[kind][name], results[kind]["numpy"])

    def cell(name: str, kind: str) -> str:
        return page.spread(over_balance(name, kind)) if results[kind][name] else "not measured"

    what = "{}, {} shares: time of rkrp over perfect balance"
    targets = [
        Target(what.format(case, k), over_balance("rkrp", k), 1.25) for k in _SHARES if "rkrp" in names
    ]
    seconds = [sample.seconds for samples in results.values() for sample in samples["numpy"]]
    rows = [(SYSTEMS[name].title, *(cell(name, kind) for kind in _SHARES)) for name in names[1:]]
    plans = [
        (
            SYSTEMS[name].title,
            *(own[-1].details["plan"] if (own := results[k][name]) else "" for k in _SHARES),
        )
        for name in names[1:]
    ]
    header = (f"{case}, time over perfect balance", *(f"{kind} shares" for kind in _SHARES))
    return Section(
        page.paragraphs(page.table(header, rows), *dropouts(hosts)),
        targets,
        hardware.describe(SYSTEMS[name].package for name in names),
        [
            f"Perfect balance is NumPy on one thread: {page.spread(seconds)} s, or {case.speed(seconds)}.",
            page.table(("plans", *_SHARES), plans),
        ],
    )


def _measure(hosts: Sequence[Host], case: Case, kind: str, settings: Settings) -> dict[str, list[Sample]]:
    shares, samples = _SHARES[kind], {host.name: list[Sample]() for host in hosts}
    for host in [host for host in hosts if not host.failed]:
        with host.may_drop_out(), host.turn():
            host.load(case)
            warm_up(host, f"{case}, {kind}", _SPLITS, functools.partial(_job, host, shares))
    for number, host in interleaved(hosts, settings.rounds_or(5)):
        if not host.failed and number < settings.rounds_or(5 if host.name in ("numpy", "rkrp") else 3):
            with host.may_drop_out(), host.turn():
                # A pool forgets its speeds while the others have their turns, and one in use would not.
                host.load(Case(case.side // 2))
                _job(host, shares)
                host.load(case)
                # Each round moves the shares along, so that nobody gains by remembering who is slow.
                moved = shares[(number + 1) % WORKERS :] + shares[: (number + 1) % WORKERS]
                samples[host.name].append(sample := _job(host, moved))
                announce(f"{case}, {kind}, {host.title}", sample)
    return samples


def _job(host: Host, shares: Sequence[float]) -> Sample:
    workers = [psutil.Process(pid) for pid in host.ask("workers")]

    def take_turns() -> None:
        due = time.monotonic()
        for worker, share in itertools.cycle(zip(workers, shares, strict=False)):
            due += share * _PERIOD_SECONDS
            worker.resume()
            if host.answers_within(max(due - time.monotonic(), 0)):
                return
            worker.suspend()

    with contextlib.ExitStack() as afterwards:
        for worker in workers:
            worker.suspend()
            afterwards.callback(worker.resume)
        return host.multiply(take_turns)
