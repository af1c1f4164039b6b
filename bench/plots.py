"""The figures of the page. rkrp has the same colour in all of them."""

import math
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from bench import page
from bench.simulation.study import Mean

_OURS = "#d55e00"
_OTHERS = ("#777777", "#0072b2", "#56b4e9", "#009e73", "#cc79a7")


def bars(path: Path, panels: Mapping[str, Mapping[str, Sequence[float]]], cap: float | None = None) -> None:
    """A panel for each job, with a bar for each system's median seconds and a dot for each round."""
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    row = figure.subplots(1, len(panels), sharey=True, sharex=cap is not None, squeeze=False)[0]
    for axes, (title, systems) in zip(row, panels.items(), strict=True):
        for place, (name, seconds) in enumerate(systems.items()):
            if not seconds:
                continue
            shown, median = [min(each, cap or math.inf) for each in seconds], statistics.median(seconds)
            colour, hatch = _OURS if name == "rkrp" else "#aaaaaa", "//" if median == math.inf else ""
            axes.barh(place, min(median, max(shown)), color=colour, hatch=hatch, edgecolor="white")
            axes.plot(shown, [place] * len(shown), "k.", markersize=3)
            label = "over the cap" if median == math.inf else page.number(median)
            axes.annotate(label, (max(shown), place), (4, 0), textcoords="offset points", va="center", size=8)
        axes.set_yticks(range(len(systems)), list(systems))
        axes.set(title=title, xlabel="seconds", ylim=(len(systems) - 0.4, -0.6), xmargin=0.5 if cap else 0.25)
    _save(figure, path)


def scaling(path: Path, results: Mapping[str, Mapping[str, Mapping[int, Mapping[str, Mean]]]]) -> None:
    """A row for each link and a column for each straggler model."""
    figure = Figure(figsize=(12, 6), layout="constrained")
    grid = figure.subplots(len(results), len(next(iter(results.values()))), sharex=True, sharey="row")
    for row, (link, models) in zip(grid, results.items(), strict=True):
        for axes, (model, by_workers) in zip(row, models.items(), strict=True):
            names = next(iter(by_workers.values()))
            for name, colour in zip(names, (*_OTHERS, _OURS), strict=True):
                means = [each[name].over_balance for each in by_workers.values()]
                axes.loglog(by_workers.keys(), means, ".-", color=colour, label=name)
            axes.set_title(model, size=10)
            axes.set_xticks([8, 64, 1000], ["8", "64", "1,000"])
            axes.tick_params(which="minor", length=0)
            axes.grid(alpha=0.3)
        # Uncoded times have no bound, and would flatten the rest.
        top = max(v[0] for m in models.values() for e in m.values() for n, v in e.items() if n != "uncoded")
        row[0].set(ylabel=f"{link}:\ntime over the bound", ylim=(1, 1.2 * top))
        row[0].yaxis.set_major_locator(LogLocator(subs=(1, 1.2, 1.5, 2, 3, 5) if top < 10 else (1, 3)))
        row[0].yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        row[0].yaxis.set_minor_formatter(NullFormatter())
    figure.legend(*grid[0][0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    figure.supxlabel("workers (simulated; a line that leaves its panel is slower still)", size=10)
    _save(figure, path)


def crossover(path: Path, curves: Mapping[int, Mapping[float, Mapping[int, float]]]) -> None:
    """A panel for each pool size, with a line for each link speed."""
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    row = figure.subplots(1, len(curves), sharey=True)
    for axes, (workers, by_link) in zip(row, curves.items(), strict=True):
        for (gbits, speedups), colour in zip(by_link.items(), _OTHERS, strict=False):
            axes.loglog(speedups.keys(), speedups.values(), color=colour, label=f"{gbits:g} Gbit/s")
        axes.axhline(1, color="black", linewidth=0.8)
        sides = [4**power for power in range(4, 9)]
        axes.set_xticks(sides, [f"{side:,}²" for side in sides])
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.minorticks_off()
        axes.grid(alpha=0.3)
        axes.set(title=f"{workers} workers (simulated)", xlabel="size")
    row[0].set_ylabel("speed-up over one machine")
    row[0].legend(title="the master's link", loc="lower right")
    _save(figure, path)


def _save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
