"""The few numbers that sum up a run."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean

from rkrp.stability.experiments import (
    CONDITION_BY_FRACTION,
    DEFAULTS,
    ERROR_BY_STRAGGLERS,
    NONSYSTEMATIC,
    ORTHOPOLY,
    SYSTEMATIC,
    THOUSAND_BLOCKS,
    Curve,
)
from rkrp.stability.measuring import Measurement


def largest_gap(measurements: Sequence[Measurement], curve: Curve) -> float:
    """Return the largest difference between a curve's measured means and the published ones."""
    return max(
        abs(m.mean - m.published) for m in measurements if m.curve == curve and m.published is not None
    )


def defaults_against_paper(measurements: Sequence[Measurement]) -> tuple[float, float, float]:
    """Return our mean error, that of the paper's systematic code, and the share of trials with extra results.

    Each is averaged over the points of the paper's curve.
    """
    ours = [m for m in measurements if m.curve == DEFAULTS and SYSTEMATIC.name in m.point.published]
    return (
        fmean(m.mean for m in ours),
        fmean(m.point.published[SYSTEMATIC.name] for m in ours),
        fmean(m.extra_fraction for m in ours),
    )


def summary(results: Mapping[str, Sequence[Measurement]]) -> Iterator[str]:
    """Yield the lines that end a run, given the measurements by the name of their experiment."""
    error, published, extra = defaults_against_paper(results[ERROR_BY_STRAGGLERS.name])
    yield "Figure 3, averaged over its points"
    yield _row("Published, systematic", f"{published:.1e}")
    yield _row(DEFAULTS.label, f"{error:.1e}")
    yield _row("Ratio", f"{published / error:.1f}")
    yield _row("Took an extra result", f"{extra:.1%} of trials")
    yield "Figure 4, largest gap to the published mean of ln(condition number)"
    for curve in (SYSTEMATIC, NONSYSTEMATIC, ORTHOPOLY):
        yield _row(curve.label, f"{largest_gap(results[CONDITION_BY_FRACTION.name], curve):.2f}")
    yield "K = 1,000 with 100 stragglers and no tolerance, mean error"
    for measurement in reversed(results[THOUSAND_BLOCKS.name]):
        yield _row(measurement.curve.label, f"{measurement.mean:.1e}")


def _row(label: str, value: str) -> str:
    return f"  {label:<23}{value}"
