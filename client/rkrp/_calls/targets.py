"""Where a product goes: a new array, the caller's, or one on disk."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rkrp._operands.lazy import Lazy
from rkrp._operands.shapes import Shapes
from rkrp_codes.errors import InvalidArgumentError
from rkrp_codes.operands import DType
from rkrp_codes.partition import Array, is_sparse

_OVERLAP_WORK: Any = 1_000_000
"""Candidates to try. The exact test is NP-complete, though slices of one array need only a few."""


class Target:
    """Making one raises unless `out` can take the product.

    Attributes:
        matrix: What to fill: a view of `out` if there can be one, or else a new array.
        fresh: Whether it is new.
    """

    def __init__(self, out: Any, shapes: Shapes, dtype: DType, operands: Sequence[Any] = ()) -> None:
        self._out, self._shapes = out, shapes
        view: Array | Lazy | None = None
        if out is not None:
            # Dask's and xarray's arrays take assignments, but never pass them on to their files.
            writes = hasattr(type(out), "__setitem__") and not hasattr(type(out), "__dask_graph__")
            lazy = Lazy.of("out", out) if writes and not is_sparse(out) else None
            _check(lazy or out, shapes, dtype, operands)
            if not lazy:
                view = shapes.view_of(np.asarray(out))
            elif not shapes.sizes and lazy.ndim:
                view = lazy if lazy.ndim == 2 else lazy.as_matrix(column=shapes.matrix[1] == 1)
        self.fresh = view is None
        self.matrix = _new(shapes.matrix, dtype) if view is None else view

    def finish(self) -> Any:
        """The product, once `matrix` is full."""
        if not self.fresh:
            return self._out
        product = self._shapes.finish(np.asarray(self.matrix))
        if self._out is None:
            return product
        try:
            self._out[...] = product
        except Exception as error:
            raise InvalidArgumentError(f"out cannot be written: {type(error).__name__}: {error}") from None
        return self._out


def _new(shape: tuple[int, int], dtype: DType) -> Array:
    try:
        return np.empty(shape, dtype)
    except (MemoryError, ValueError):
        raise InvalidArgumentError(
            f"a dense {shape[0]} × {shape[1]} product is past the limit of this machine's memory; pass a "
            "memory-mapped array as out="
        ) from None


def _check(out: Any, shapes: Shapes, dtype: DType, operands: Sequence[Any]) -> None:
    plain = isinstance(out, np.ndarray) and not isinstance(out, np.ma.MaskedArray)
    if not (isinstance(out, Lazy) or (plain and out.flags.writeable)):
        raise InvalidArgumentError("out must be a writable NumPy array, or an array on disk such as h5py's")
    if out.shape != shapes.final or out.dtype.name != dtype.name:
        raise InvalidArgumentError(
            f"out is {out.dtype.name} with shape {out.shape}, "
            f"and the product is {dtype} with shape {shapes.final}"
        )
    arrays = [x.data if is_sparse(x) else x for x in operands if is_sparse(x) or isinstance(x, np.ndarray)]
    try:
        if plain:
            overlaps = any(np.shares_memory(out, array, max_work=_OVERLAP_WORK) for array in arrays)
        else:
            overlaps = any(isinstance(x, Lazy) and x.shares_storage(out) for x in operands)
    except (np.exceptions.TooHardError, OverflowError):
        raise InvalidArgumentError(
            "out may overlap an operand: their strides are too intricate to tell. Pass a separate array"
        ) from None
    if overlaps:
        raise InvalidArgumentError("out overlaps an operand, which a retried job would need to read again")
