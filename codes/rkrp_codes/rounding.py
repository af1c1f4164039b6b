"""The model of rounding that the accuracy promise rests on.

Adding L numbers in a row leaves an error near u·√L times their sum if the roundings are independent,
where u is the unit roundoff. On constant data they are not: every addition rounds the same way, and the
error reaches u·L/4. The worst case, u·L, is not met in practice and would refuse plain BLAS.

Workers keep L short. They sum runs of 256 terms, then the runs, in two levels when there are many.
"""

import math

import numpy as np
from numpy.typing import DTypeLike

RUN_DEPTH = 256
RUNS_IN_ONE_LEVEL = 64


def unit_roundoff(dtype: DTypeLike) -> float:
    """The largest relative error of one rounding."""
    return float(np.finfo(np.dtype(dtype).char).eps) / 2


def default_tolerance(dtype: DTypeLike) -> float:
    """1e-12 for a product in double precision, 1e-4 for one in single or half."""
    return 1e-12 if unit_roundoff(dtype) < 1e-10 else 1e-4


def growth(inner: int, blocks_mixed: int) -> float:
    """The error of one entry of a task's result on constant data, in roundoffs of its operands' norms."""
    runs = math.ceil(inner / RUN_DEPTH)
    across_runs = runs if runs <= RUNS_IN_ONE_LEVEL else 2 * math.sqrt(runs)
    return 2 + (min(inner, RUN_DEPTH) + across_runs + blocks_mixed) / 4
