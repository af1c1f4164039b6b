"""The model of rounding that the accuracy promise rests on.

Adding L numbers in a row leaves an error near u·√L times their sum if the roundings are independent,
where u is the unit roundoff. On constant data they are not: every addition rounds the same way, and the
error reaches u·L/4. The worst case, u·L, needs one term so large that it swallows each of the others.
So an estimate starts from u·L/4, and only an error well past u·L is blamed on a worker.

Workers keep L short. They sum runs of 256 terms, then the runs, in two levels when there are many.
"""

import math

import numpy as np
from numpy.typing import DTypeLike

RUN_DEPTH = 256
"""How many terms a worker adds in one run. It must agree with `rkrp_worker.blas`.

Shorter runs round less and multiply more slowly. Panels 128 to 256 deep were measured to cost at most 10%
more than one large product.
"""
RUNS_IN_ONE_LEVEL = 64
"""The most runs that a worker adds one after another. It adds more than that in two levels.

A judgement, which trades rounding against the memory of a second sum. It must agree with `rkrp_worker.blas`.
"""
_UNIT_ROUNDOFFS = {kind: float(np.finfo(kind).eps) / 2 for kind in "efdgFDG"}


def unit_roundoff(dtype: DTypeLike) -> float:
    """Return the largest relative error of one rounding in a floating-point type."""
    return _UNIT_ROUNDOFFS[np.dtype(dtype).char]


def default_tolerance(dtype: DTypeLike) -> float:
    """Return the default tolerance: 1e-12 for a product in double precision, 1e-4 in single or half."""
    return 1e-12 if unit_roundoff(dtype) < 1e-10 else 1e-4


def longest_chain(inner: int, blocks_mixed: int) -> float:
    """Return the most additions that a term goes through, from encoding to an entry of a task's result."""
    runs = math.ceil(inner / RUN_DEPTH)
    across_runs = runs if runs <= RUNS_IN_ONE_LEVEL else 2 * math.sqrt(runs)
    return min(inner, RUN_DEPTH) + across_runs + blocks_mixed


def modelled_noise(inner: int, blocks_mixed: int, dtype: DTypeLike) -> float:
    """Return the error estimate that constant data gives a result, for rows and coefficients of norm one."""
    return (4 + longest_chain(inner, blocks_mixed) / 4) * unit_roundoff(dtype)
