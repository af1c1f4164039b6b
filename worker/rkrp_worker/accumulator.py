"""Adding up a block product, panel by panel, with no long chain of roundings.

On constant data every addition in a chain rounds the same way, so the error grows with the chain's length.
The sum is therefore taken in runs of 256 terms, and when there are over 64 runs, in two levels of √runs.
The master's error estimate and its check on results count on this.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rkrp_worker.blas import Array, add_product

RUN_DEPTH = 256
RUNS_IN_ONE_LEVEL = 64


def runs(panel: Array) -> list[Array]:
    """Cut a panel into views of one run each."""
    return [panel[:, at : at + RUN_DEPTH] for at in range(0, panel.shape[1], RUN_DEPTH)]


class Accumulator:
    """U Vᵀ, for factors with `inner` columns that come a few runs at a time."""

    def __init__(self, shape: tuple[int, int], inner: int, dtype: np.dtype[Any]) -> None:
        count = math.ceil(inner / RUN_DEPTH)
        self._total = np.zeros(shape, dtype)
        self._partial = np.zeros(shape, dtype) if count > RUNS_IN_ONE_LEVEL else self._total
        self._runs_in_partial = math.isqrt(count)
        self._count = count
        self._done = 0

    def add(self, u_runs: Sequence[Array], v_runs: Sequence[Array]) -> None:
        """Add the next runs."""
        dtype = self._total.dtype
        with np.errstate(all="ignore"):
            for u, v in zip(u_runs, v_runs, strict=True):
                add_product(self._partial, u.astype(dtype, copy=False), v.astype(dtype, copy=False))
                self._done += 1
                full = self._done % self._runs_in_partial == 0 or self._done == self._count
                if full and self._partial is not self._total:
                    self._total += self._partial
                    self._partial.fill(0)

    @property
    def result(self) -> Array:
        """The row-major product, once every run has been added."""
        return self._total


def multiply(u: Array, v: Array) -> Array:
    """U Vᵀ for whole factors."""
    accumulator = Accumulator((len(u), len(v)), u.shape[1], np.result_type(u, v))
    accumulator.add(runs(u), runs(v))
    return accumulator.result
