"""An experiment's plot: our curves as lines, the published points as rings of the same colour."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rkrp.stability.experiments import (
    DEFAULTS,
    NONSYSTEMATIC,
    ORTHOPOLY,
    POLYNOMIAL,
    SYSTEMATIC,
    Curve,
    Experiment,
)
from rkrp.stability.measuring import Measurement

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = {
    POLYNOMIAL: "#CC79A7",
    ORTHOPOLY: "#E69F00",
    NONSYSTEMATIC: "#0072B2",
    SYSTEMATIC: "#009E73",
    DEFAULTS: "#000000",
}
_AXIS_LABELS = {"N": "Workers, N", "alpha": "Fraction of stragglers, α", "S": "Stragglers, S"}


def write_plot(path: Path, experiment: Experiment, measurements: Sequence[Measurement]) -> None:
    # A bare Figure, unlike pyplot, needs no display and leaves no global state.
    figure = Figure(figsize=(9, 4), layout="constrained")
    everything, close_up = figure.subplots(1, 2)
    # The baselines span so many decades that they flatten the RKRP curves.
    for axes, title, curves in (
        (everything, experiment.title, experiment.curves),
        (close_up, "The RKRP codes alone", (NONSYSTEMATIC, SYSTEMATIC, DEFAULTS)),
    ):
        for curve in curves:
            _draw(axes, curve, [m for m in measurements if m.curve == curve])
        axes.set(title=title, xlabel=_AXIS_LABELS[experiment.variable])
        axes.set_yscale("linear" if experiment.of_condition else "log")
        axes.grid(color="0.9")
    everything.set_ylabel("Mean ln(condition number)" if experiment.of_condition else "Mean relative error")
    ring = Line2D([], [], color="0.4", marker="o", fillstyle="none", linestyle="", label="Published")
    handles = [*everything.get_legend_handles_labels()[0], ring]
    figure.legend(
        handles=handles, loc="outside lower center", ncols=len(handles), frameon=False, fontsize=8.5
    )
    figure.savefig(path, dpi=100)


def _draw(axes: Axes, curve: Curve, measurements: Sequence[Measurement]) -> None:
    colour = _COLOURS[curve]
    axes.plot(
        [m.point.x for m in measurements], [m.mean for m in measurements], color=colour, label=curve.label
    )
    published = {m.point.x: m.published for m in measurements if m.published is not None}
    axes.plot(list(published), list(published.values()), "o", color=colour, fillstyle="none", markersize=5)
