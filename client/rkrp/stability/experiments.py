"""Which codes are tried at which points, and what the paper published there."""

import csv
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rkrp_codes.code import Code, Coefficients, Scheme
from rkrp_codes.rounding import default_tolerance

Counts = tuple[int, int, int]
"""A code's m, n and parity."""

_PAPER = Path(__file__).with_name("paper")


@dataclass(frozen=True)
class Curve:
    """One line of a figure: a way to encode and decode.

    Attributes:
        name: Its name in the CSV files. If the paper has the curve, this is also its column in `paper/`.
        label: Its name in legends and in the summary.
        tolerance: The error estimate past which the guard takes an extra result. Infinity turns the guard
            off.
    """

    name: str
    label: str
    scheme: Scheme
    coefficients: Coefficients = "gaussian"
    tolerance: float = math.inf

    def code(self, counts: Counts) -> Code:
        return Code(self.scheme, *counts, coefficients=self.coefficients)


POLYNOMIAL = Curve("polynomial", "Polynomial", "polynomial")
ORTHOPOLY = Curve("orthopoly", "OrthoPoly", "orthopoly")
NONSYSTEMATIC = Curve("rkrp_nonsystematic", "Non-systematic RKRP", "nonsystematic")
SYSTEMATIC = Curve("rkrp_systematic", "Systematic RKRP", "systematic")
UNGUARDED = Curve("tuned_unguarded", "Tuned, no guard", "systematic", "tuned")
DEFAULTS = Curve("defaults", "rkrp defaults", "systematic", "tuned", default_tolerance(np.float64))


@dataclass(frozen=True)
class Point:
    """A place on the horizontal axis, with the paper's value there for each curve that has one."""

    x: float
    counts: Counts
    published: dict[str, float]


@dataclass(frozen=True)
class Experiment:
    """One figure or table: the curves to measure, and the points at which to measure them.

    Attributes:
        name: The stem of its files.
        variable: The name of the quantity that `Point.x` holds.
        of_condition: Whether it measures the logarithm of the condition number rather than the error.
        effort: Its trials at each point, as a multiple of the number that the user asked for.
    """

    name: str
    title: str
    variable: str
    points: tuple[Point, ...]
    curves: tuple[Curve, ...] = (POLYNOMIAL, ORTHOPOLY, NONSYSTEMATIC, SYSTEMATIC, DEFAULTS)
    of_condition: bool = False
    effort: float = 1.0


def _figure(
    name: str, title: str, counts_at: Callable[[float], Counts], *, of_condition: bool = False
) -> Experiment:
    """Build an experiment from the paper's values in `paper/<name>.csv`. `counts_at` maps x to a code."""
    (variable, *curves), *rows = csv.reader((_PAPER / f"{name}.csv").read_text(encoding="ascii").splitlines())
    points = []
    for x, *cells in rows:
        published = {curve: float(cell) for curve, cell in zip(curves, cells, strict=True) if cell}
        points.append(Point(float(x), counts_at(float(x)), published))
    return Experiment(name, title, variable, tuple(points), of_condition=of_condition)


def _nine_tenths_needed(tasks: float) -> Counts:
    """Return the code for N tasks of which K = ⌊0.9 N⌋ are needed.

    The paper gives K alone, so m and n are its squarest factors.
    """
    blocks = int(tasks) * 9 // 10
    m = max(m for m in range(1, math.isqrt(blocks) + 1) if blocks % m == 0)
    return m, blocks // m, int(tasks) - blocks


ERROR_BY_WORKERS = _figure("fig1_error_vs_workers", "Error with K = ⌊0.9 N⌋", _nine_tenths_needed)
# Figure 2 plots the fraction that N was rounded up from, and figure 4 the exact fraction of a whole N.
ERROR_BY_FRACTION = _figure(
    "fig2_error_vs_fraction", "Error with K = 49", lambda alpha: (7, 7, math.ceil(49 / (1 - alpha)) - 49)
)
ERROR_BY_STRAGGLERS = _figure("fig3_error_vs_stragglers", "Error with K = 49", lambda s: (7, 7, int(s)))
CONDITION_BY_FRACTION = _figure(
    "fig4_log_condition_vs_fraction",
    "Condition number with K = 49",
    lambda alpha: (7, 7, round(49 / (1 - alpha)) - 49),
    of_condition=True,
)
THOUSAND_BLOCKS = Experiment(
    "thousand_blocks",
    "Error with K = 1,000",
    "K",
    (Point(1000, (25, 40, 100), {}),),
    (POLYNOMIAL, ORTHOPOLY, NONSYSTEMATIC, SYSTEMATIC, UNGUARDED),
    effort=0.03,
)

EXPERIMENTS = (
    ERROR_BY_WORKERS,
    ERROR_BY_FRACTION,
    ERROR_BY_STRAGGLERS,
    CONDITION_BY_FRACTION,
    THOUSAND_BLOCKS,
)
