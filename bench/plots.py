"""The figure of the simulations."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from bench.simulation.study import Mean

_OURS = "#d55e00"
_OTHERS = ("#777777", "#0072b2", "#56b4e9", "#009e73", "#cc79a7")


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
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
