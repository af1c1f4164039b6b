"""From trials to the numbers of one point of one curve."""

import math
import zlib
from dataclasses import dataclass

import numpy as np

from rkrp.stability.experiments import NONSYSTEMATIC, ORTHOPOLY, SYSTEMATIC, Curve, Experiment, Point
from rkrp.stability.trials import log_condition, log_conditions, outcomes

# How many times more trials these curves get when the condition number is measured. They are compared with
# the paper's figure 4, so they need a small standard error. The standard deviation of ln(condition number)
# is about 1.2 for the RKRP codes and up to 7 for OrthoPoly.
_CONDITION_EFFORT = {SYSTEMATIC: 8, NONSYSTEMATIC: 8, ORTHOPOLY: 30}


@dataclass(frozen=True)
class Measurement:
    """The outcome of the trials at one point of one curve.

    Attributes:
        mean: The mean error, or the mean logarithm of the condition number if the experiment measures that.
        median: The median of the same quantity.
        extra_fraction: The fraction of trials in which the guard took an extra result.
    """

    curve: Curve
    point: Point
    trials: int
    mean: float
    median: float
    extra_fraction: float

    @property
    def published(self) -> float | None:
        """The paper's value for this curve at this point, or None if it has none."""
        return self.point.published.get(self.curve.name)


def measure(experiment: Experiment, curve: Curve, point: Point, trials: int, seed: int) -> Measurement:
    """Run one point's trials on a random stream of its own, so that no point depends on another."""
    key = (zlib.crc32(f"{experiment.name} {curve.name}".encode()), *point.counts)
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
    code = curve.code(point.counts)
    trials = math.ceil(trials * experiment.effort)
    # Only the guard needs results: without it, the survivors alone fix the matrix that is inverted.
    if experiment.of_condition and math.isinf(curve.tolerance):
        values, extras = list(log_conditions(code, _CONDITION_EFFORT.get(curve, 1) * trials, rng)), 0
    else:
        seen = list(outcomes(code, curve.tolerance, trials, rng))
        values = [log_condition(one.system) if experiment.of_condition else one.error for one in seen]
        extras = sum(one.extra_results > 0 for one in seen)
    mean, median = float(np.mean(values)), float(np.median(values))
    return Measurement(curve, point, len(values), mean, median, extras / len(values))
