"""Computing the dense product U Vᵀ a run at a time, with no long chain of roundings.

On constant data every addition in a chain rounds the same way, so the error grows with the chain's length.
The sum is therefore taken in runs: a run is 256 consecutive columns of U and of V. When there are over 64
runs, they are added in two levels: about √runs of them go into a partial sum, which is then added to the
result. The master's error estimate and its check on results count on this.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rkrp_worker import blas, sparse_products
from rkrp_worker.blas import RUN_DEPTH, RUNS_IN_ONE_LEVEL, Array
from rkrp_worker.threads import Threads, bands, rectangles, triangle_bands

# These sizes are judgements, not measured optima.
_MIRRORED_ROWS = 64
"""How many rows of a symmetric result are mirrored at once, so that the temporary copies stay small."""
_PIECE_TERMS = 1 << 21
"""The fewest multiplications in one thread's piece of a run. A smaller piece is not worth waking a thread."""
_THINNEST = 16
"""The fewest rows or columns that a product is counted as having. A thinner one waits on memory, and takes as
long as one this thick."""
_ONE_THREAD = Threads()


def runs(panel: Array) -> list[Array]:
    """Cut a panel into views of one run each."""
    return [panel[:, at : at + RUN_DEPTH] for at in range(0, panel.shape[1], RUN_DEPTH)]


def need_bytes(shape: tuple[int, int], inner: int, dtype: np.dtype[Any], layers: int = 1) -> int:
    """Return the most memory that an `Accumulator` holds, its result included.

    Besides the result there may be a partial sum, and one run's product where BLAS does not add it in place.
    """
    blocks = (
        1
        + (inner > RUN_DEPTH * RUNS_IN_ONE_LEVEL)
        + (inner > RUN_DEPTH and (layers > 1 or not blas.suits(shape)))
    )
    return blocks * shape[0] * shape[1] * dtype.itemsize


class _Rectangle(NamedTuple):
    """A rectangle of a result, or some layers of a stack, with the parts of U and V that make it.

    Attributes:
        total: A view of the entries that are added to.
        of_u: The rows of U that it needs, or the layers if U is a stack.
        of_v: The same for V.
        adder: What adds to `total` in place through BLAS, or None if NumPy does the adding.
    """

    total: Array
    of_u: slice
    of_v: slice
    adder: blas.Adder | None

    def add(self, u: Array, v: Array, *, overwrite: bool) -> None:
        if self.adder:
            self.adder.add(u[self.of_u], v[self.of_v], overwrite=overwrite)
        else:
            _add_product(self.total, u[self.of_u], v[self.of_v], overwrite=overwrite)


class Accumulator:
    """Adds up U Vᵀ in the row-major `result`, overwriting whatever that held.

    Call `add` once for each run, in order. The result is complete after the last. If `symmetric`, U is V.
    With `layers`, each of U, V and the result holds that many matrices, one below another.

    Attributes:
        threads: The threads that compute the next run. They may be changed between runs.
        fraction_computed: The share of a full product's arithmetic that is counted: half if `symmetric`.
        _count: How many runs there are in all.
        _done: How many runs have been added.
        _partial: The array that runs are added to. With only one level, it is `result` itself.
        _runs_in_partial: How many runs go into `_partial` before it is added to `result` and started afresh.
        _in_place: Whether BLAS adds each run directly to `_partial`.
        _most_pieces: The most threads that one run has enough work for.
        _cuts: For each number of threads used so far, the rectangles that each thread computes.
    """

    def __init__(self, result: Array, inner: int, *, symmetric: bool = False, layers: int = 1) -> None:
        self.result, self._layers = result, layers
        self._count = math.ceil(inner / RUN_DEPTH)
        two_levels = self._count > RUNS_IN_ONE_LEVEL
        self._partial = np.zeros_like(result) if two_levels else result
        self._runs_in_partial = math.isqrt(self._count) if two_levels else self._count
        self._in_place = self._count > 1 and layers == 1 and blas.suits(result.shape)
        self._symmetric = symmetric
        self.fraction_computed = 0.5 if symmetric else 1.0
        self._done = 0
        self.threads = _ONE_THREAD
        terms = max(len(result), _THINNEST) * max(result.shape[1], _THINNEST) * min(inner, RUN_DEPTH)
        self._most_pieces = max(int(terms * self.fraction_computed) // _PIECE_TERMS, 1)
        self._cuts: dict[int, list[list[_Rectangle]]] = {}

    def add(self, u: Array, v: Array) -> int:
        """Add the product of the next run of U and V, and return the run's number of columns."""
        result, partial, first = self.result, self._partial, not self._done % self._runs_in_partial
        u = u.astype(result.dtype, copy=False)
        v = u if self._symmetric else v.astype(result.dtype, copy=False)
        depth = int(u.shape[1])
        if self._layers > 1:
            u, v = self._stacked(u), self._stacked(v)

        def compute(piece: list[_Rectangle]) -> None:
            for rectangle in piece:
                rectangle.add(u, v, overwrite=first)

        if (count := min(self.threads.count, self._most_pieces)) not in self._cuts:
            self._cuts[count] = self._cut(count)
        self.threads.run(compute, self._cuts[count])
        self._done += 1
        last = self._done == self._count
        if partial is not result and (last or not self._done % self._runs_in_partial):
            with np.errstate(all="ignore"):
                _add(result, partial, overwrite=self._done == self._runs_in_partial)
        if last and self._symmetric and self._layers == 1 and (self._in_place or max(self._cuts) > 1):
            _mirror_lower_triangle(result)
        return depth

    def _stacked(self, layers: Array) -> Array:
        return layers.reshape(self._layers, -1, layers.shape[1])

    def _cut(self, count: int) -> list[list[_Rectangle]]:
        """Cut the result, or the lower triangle of a symmetric one, into a piece for each thread."""
        total = self._partial
        if self._layers > 1:
            stack = self._stacked(total)
            return [[_Rectangle(stack[some], some, some, None)] for some in bands(self._layers, count)]

        def rectangle(rows: slice, columns: slice) -> _Rectangle:
            part, on_diagonal = total[rows, columns], self._symmetric and rows == columns
            adder = blas.Adder(part, symmetric=on_diagonal) if self._in_place else None
            return _Rectangle(part, rows, columns, adder)

        if not self._symmetric:
            return [[rectangle(rows, columns)] for rows, columns in rectangles(total.shape, count)]
        return [
            [rectangle(rows, columns) for columns in (slice(0, rows.start), rows) if columns.stop]
            for rows in triangle_bands(len(total), count)
        ]


def multiply(u: Any, v: Any = None, *, layers: int = 1) -> Array:
    """Return U Vᵀ for whole factors, dense or sparse, computed on the calling thread. V defaults to U."""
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
    """Add u vᵀ to `total` with NumPy, or store it there if `overwrite`."""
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
