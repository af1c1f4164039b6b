"""Pools far larger than one machine, by simulation."""

import math
import sys

from bench import page, plots
from bench.page import Section, Target
from bench.settings import Settings
from bench.simulation import costs, stragglers, study
from bench.simulation.pool import MasterCosts
from bench.simulation.stragglers import FEW_SLOW, Model

Results = dict[str, dict[int, dict[str, study.Mean]]]
"""By straggler model, number of workers and scheduler."""

_JOBS = {8: 100, 16: 40, 32: 20, 64: 50, 128: 5, 256: 3, 1000: 2}
_QUICK_JOBS = {8: 4, 64: 2}
_TARGET_WORKERS = 64
_GBIT = 1e9 / 8
_FREE, _LINKED = "compute only", "10 Gbit/s links"
_CROSSOVER_GBITS = (0.1, 1, 2.5, 10)
_CROSSOVER_WORKERS = (8, 64)
_SIDES = [round(2 ** (step / 4)) for step in range(4 * 8, 4 * 17 + 1)]


def run(settings: Settings) -> Section:
    models = stragglers.MODELS | ({"trace": stragglers.from_trace(settings.trace)} if settings.trace else {})
    jobs = {w: settings.rounds or count for w, count in (_QUICK_JOBS if settings.quick else _JOBS).items()}
    master = costs.measure(quick=settings.quick)
    results = {
        _FREE: _simulate(models, jobs, math.inf, MasterCosts()),
        _LINKED: _simulate(models, {w: -(-count // 5) for w, count in jobs.items()}, 10 * _GBIT, master),
    }
    counts = ", ".join(f"{count} at {workers:,}" for workers, count in jobs.items())
    source = f"The trace is `{settings.trace.name}`." if settings.trace else "No trace was given."
    parts, details = [], [f"Jobs for each pool size, and a fifth as many with links: {counts}. {source}"]
    for name, result in results.items():
        by_model = {model: by_workers[_TARGET_WORKERS] for model, by_workers in result.items()}
        by_size = {f"{workers:,} workers": means for workers, means in result[FEW_SLOW].items()}
        (parts if name == _FREE else details).append(_table(f"{_TARGET_WORKERS} workers, {name}", by_model))
        details.append(_table(f"{FEW_SLOW}, {name}", by_size))
    if settings.figures:
        plots.scaling(settings.figures / "scale.png", results)
        parts.append(page.figure("scale.png", "Simulated time over the bound, against pool size"))
    linked = _linked_targets(results[_LINKED])
    parts.append(
        f"With {_LINKED}, from {_TARGET_WORKERS} workers up, rkrp takes {_range(results[_LINKED])} times "
        f"the bound. The master was measured to need {master.byte_seconds * 1e9:.1f} s for a gigabyte and "
        f"{master.task_seconds * 1e3:.1f} ms for a task."
    )
    free = targets({model: means[_TARGET_WORKERS] for model, means in results[_FREE].items()})
    return Section(page.paragraphs(*parts, *_crossover(settings)), [*free, *linked], details=details)


def _range(results: Results) -> str:
    times = [
        means[study.RKRP].over_balance
        for by_workers in results.values()
        for workers, means in by_workers.items()
        if workers >= _TARGET_WORKERS
    ]
    return f"{min(times):.2f} to {max(times):.2f}"


def targets(by_model: dict[str, dict[str, study.Mean]]) -> list[Target]:
    """Each is judged by the worst model."""
    what = f"simulated, {_TARGET_WORKERS} workers, compute only, the worst model: time of rkrp over"
    times = [{name: mean.over_balance for name, mean in means.items()} for means in by_model.values()]
    return [
        Target(f"{what} perfect balance", [max(each[study.RKRP] for each in times)], 1.07),
        *(
            Target(f"{what} {rival}", [max(each[study.RKRP] / each[rival] for each in times)], 1)
            for rival in (study.SPECULATION, study.EAGER)
        ),
    ]


def _linked_targets(results: Results) -> list[Target]:
    what = "simulated, {:,} workers, {}, the worst model: time of rkrp over the bound"
    return [
        Target(
            what.format(w, _LINKED), [max(each[w][study.RKRP].over_balance for each in results.values())], 1.3
        )
        for w in results[FEW_SLOW]
        if w >= _TARGET_WORKERS
    ]


def _simulate(models: dict[str, Model], jobs: dict[int, int], link: float, master: MasterCosts) -> Results:
    results: Results = {}
    for name, model in models.items():
        print(f"simulating {name}, link {link / _GBIT:g} Gbit/s", file=sys.stderr)
        results[name] = {
            w: study.compare(study.draw(model, w, count, link, master)) for w, count in jobs.items()
        }
    return results


def _table(title: str, rows: dict[str, dict[str, study.Mean]]) -> str:
    cells = [
        (name, *("{:.3f} ({:.0f})".format(*means[s]) for s in study.SCHEDULERS))
        for name, means in rows.items()
    ]
    return page.table((title, *study.SCHEDULERS), cells)


def _crossover(settings: Settings) -> list[str]:
    calm, jobs = stragglers.MODELS[stragglers.CALM], 1 if settings.quick else 5
    curves: dict[int, dict[float, dict[int, float]]] = {workers: {} for workers in _CROSSOVER_WORKERS}
    for workers, by_link in curves.items():
        for gbits in _CROSSOVER_GBITS:
            clusters = study.draw(calm, workers, jobs, gbits * _GBIT)
            by_link[gbits] = {side: study.speedup(clusters, side) for side in _SIDES}
    rows = [
        (f"{gbits:g} Gbit/s", *(_side_from(by_link[gbits], g) for by_link in curves.values() for g in (1, 4)))
        for gbits in _CROSSOVER_GBITS
    ]
    header = [f"{workers} workers {gain}" for workers in curves for gain in ("win", "are 4× faster")]
    return [
        "### Where a cluster begins to win",
        "The size from which a calm pool beats one of its machines, client to client.",
        page.table(("every link", *header), rows),
    ]


def _side_from(speedups: dict[int, float], gain: float) -> str:
    """The first side from which every larger one gains so much."""
    last_short = max((side for side, speedup in speedups.items() if speedup < gain), default=0)
    side = min((side for side in speedups if side > last_short), default=None)
    return f"{float(f'{side:.2g}'):,.0f}²" if side else f"not by {last_short:,}²"
