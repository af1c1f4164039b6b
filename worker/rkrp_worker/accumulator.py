"""Adding up a block product, a run at a time, with no long chain of roundings.

On constant data every addition in a chain rounds the same way, so the error grows with the chain's length.
The sum is therefore taken in runs of 256 terms, and when there are over 64 runs, in two levels of √runs.
The master's error estimate and its check on results count on this.
"""

import math
from typing import Any

import numpy as np

from rkrp_worker import blas, sparse_products
from rkrp_worker.blas import RUN_DEPTH, RUNS_IN_ONE_LEVEL, Array

_MIRRORED_ROWS = 64


def runs(panel: Array) -> list[Array]:
    """Cut a panel into views of one run each."""
    return [panel[:, at : at + RUN_DEPTH] for at in range(0, panel.shape[1], RUN_DEPTH)]


def need_bytes(shape: tuple[int, int], inner: int, dtype: np.dtype[Any], layers: int = 1) -> int:
    """The most that an accumulator holds, its result included."""
    blocks = (
        1
        + (inner > RUN_DEPTH * RUNS_IN_ONE_LEVEL)
        + (inner > RUN_DEPTH and (layers > 1 or not blas.suits(shape)))
    )
    return blocks * shape[0] * shape[1] * dtype.itemsize


class Accumulator:
    """Writes U Vᵀ to the row-major `result`, whatever that held. If `symmetric`, U is V.

    With `layers`, each of the three holds so many, one below another.
    """

    def __init__(self, result: Array, inner: int, *, symmetric: bool = False, layers: int = 1) -> None:
        self.result, self._layers = result, layers
        self._count = math.ceil(inner / RUN_DEPTH)
        two_levels = self._count > RUNS_IN_ONE_LEVEL
        self._partial = np.zeros_like(result) if two_levels else result
        self._runs_in_partial = math.isqrt(self._count) if two_levels else self._count
        in_place = self._count > 1 and layers == 1 and blas.suits(result.shape)
        self._adder = blas.Adder(self._partial, symmetric=symmetric) if in_place else None
        self._symmetric = symmetric
        self.fraction_computed = 0.5 if symmetric else 1.0
        self._done = 0

    def add(self, u: Array, v: Array) -> int:
        """Add the next run, and return its depth."""
        result, partial, first = self.result, self._partial, not self._done % self._runs_in_partial
        u = u.astype(result.dtype, copy=False)
        v = u if self._symmetric else v.astype(result.dtype, copy=False)
        if self._adder:
            self._adder.add(u, v, overwrite=first)
        elif self._layers > 1:
            stacks = (each.reshape(self._layers, -1, each.shape[1]) for each in (partial, u, v))
            _add_product(*stacks, overwrite=first)
        else:
            _add_product(partial, u, v, overwrite=first)
        self._done += 1
        last = self._done == self._count
        if partial is not result and (last or not self._done % self._runs_in_partial):
            with np.errstate(all="ignore"):
                _add(result, partial, overwrite=self._done == self._runs_in_partial)
        if last and self._symmetric and self._adder:
            _mirror_lower_triangle(result)
        return int(u.shape[1])


def multiply(u: Any, v: Any = None, *, layers: int = 1) -> Array:
    """U Vᵀ for whole factors. With no V, it is U Uᵀ."""
    v = u if v is None else v
    if not (isinstance(u, np.ndarray) and isinstance(v, np.ndarray)):
        return sparse_products.multiply(u, v)
    result = np.empty((len(u), len(v) // layers), np.result_type(u, v))
    total = Accumulator(result, u.shape[1], symmetric=u is v, layers=layers)
    for u_run, v_run in zip(runs(u), runs(v), strict=True):
        total.add(u_run, v_run)
    return total.result


@np.errstate(all="ignore")
def _add_product(total: Array, u: Array, v: Array, *, overwrite: bool) -> None:
    if u.ndim == 2 and len(v) < len(u) and u.strides[0] < u.strides[1]:
        _add(total, (v @ u.T).T, overwrite=overwrite)  # NumPy is far quicker this way round
    elif overwrite:
        np.matmul(u, v.mT, out=total)
    else:
        total += u @ v.mT


def _add(total: Array, part: Array, *, overwrite: bool) -> None:
    if overwrite:
        total[...] = part
    else:
        total += part


def _mirror_lower_triangle(square: Array) -> None:
    for top in range(0, len(square), _MIRRORED_ROWS):
        rows = slice(top, top + _MIRRORED_ROWS)
        corner = square[rows, rows]
        np.copyto(corner, corner.T.copy(), where=~np.tri(len(corner), dtype=bool))
        square[rows, rows.stop :] = square[rows.stop :, rows].T
