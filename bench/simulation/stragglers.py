"""How many times longer than a sound worker each worker takes, drawn afresh for each job."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Model = Callable[[np.random.Generator, int], NDArray[np.float64]]

CALM, FEW_SLOW = "calm (5% jitter)", "5% ten times slower"


def _jitter(rng: np.random.Generator, workers: int) -> NDArray[np.float64]:
    return rng.lognormal(0.0, 0.05, workers)


MODELS: dict[str, Model] = {
    CALM: _jitter,
    FEW_SLOW: lambda rng, workers: _jitter(rng, workers) * np.where(rng.random(workers) < 0.05, 10.0, 1.0),
    "1 + Exp(1)": lambda rng, workers: 1 + rng.exponential(1.0, workers),
    "Pareto(1.5)": lambda rng, workers: 1 + rng.pareto(1.5, workers),
}


def from_trace(path: Path) -> Model:
    """Read seconds per task, with a row for each round and a column for each worker.

    A job takes all its workers from one round, since stragglers come in bursts.
    """
    seconds = np.loadtxt(path, delimiter=",", ndmin=2)
    if not seconds.size or not np.all(np.isfinite(seconds) & (seconds > 0)):
        raise ValueError("a trace holds positive, finite seconds")
    rounds = seconds / np.median(seconds)
    return lambda rng, workers: rng.choice(rng.choice(rounds), workers, replace=workers > rounds.shape[1])
