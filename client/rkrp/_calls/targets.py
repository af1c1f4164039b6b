"""Where a product goes: a new array, the caller's, or one on disk."""

import os
import tempfile
from collections.abc import Sequence
from typing import Any

import numpy as np

from rkrp._operands import aliasing
from rkrp._operands.lazy import Lazy
from rkrp._operands.shapes import Shapes
from rkrp_codes.errors import InvalidArgumentError
from rkrp_codes.operands import DType
from rkrp_codes.partition import Array, is_sparse, spans

_LARGEST_STAGED_IN_MEMORY_BYTES = 256 << 20
"""The largest product that is staged in memory. A larger one is staged in a temporary file.

A judgement: memory is quicker, but a caller who passes `out` may have no room for a second copy.
"""


class Target:
    """The matrix that a product is downloaded into, and the way from there to the caller's result.

    Making a target raises `InvalidArgumentError` unless `out` can take the product.

    A retry reads the operands again. So if `out` is the same storage as one of them, the product is staged in
    a temporary array, and copied to `out` once it is whole.

    Attributes:
        matrix: The 2-D array to fill. It is a view of `out` where that is possible and safe, or else new.
        fresh: Whether `matrix` is a new array in memory.
        may_change_operands: Whether `matrix` could not be proved separate from the operands, so that filling
            it might change one.
        _view: `out` as a matrix, or None if there is no `out` or it has no such view.
    """

    def __init__(self, out: Any, shapes: Shapes, dtype: DType, operands: Sequence[Any] = ()) -> None:
        self._out, self._shapes = out, shapes
        view: Array | Lazy | None = None
        if out is not None:
            # Dask's and xarray's arrays take assignments, but never pass them on to their files.
            writes = hasattr(type(out), "__setitem__") and not hasattr(type(out), "__dask_graph__")
            lazy = Lazy.of("out", out) if writes and not is_sparse(out) else None
            _check(lazy or out, shapes, dtype)
            if not lazy:
                view = shapes.view_of(np.asarray(out))
            elif not shapes.sizes and lazy.ndim:
                view = lazy if lazy.ndim == 2 else lazy.as_matrix(column=shapes.matrix[1] == 1)
        overlap = "separate" if view is None else aliasing.between(view, operands)
        self._view, self.may_change_operands = view, overlap == "unknown"
        self.matrix: Array | Lazy
        if view is None:
            self.matrix, self.fresh = _new(shapes.matrix, dtype), True
        elif overlap == "same":
            self.fresh = view.nbytes <= _LARGEST_STAGED_IN_MEMORY_BYTES
            self.matrix = (_new if self.fresh else _in_temporary_file)(shapes.matrix, dtype)
        else:
            self.matrix, self.fresh = view, False

    def finish(self) -> Any:
        """Return the product in its final shape, in `out` if there is one. `matrix` must be full."""
        if (view := self._view) is not None:
            if view is not self.matrix:
                (height, width), staged = view.shape, np.asarray(self.matrix)
                for rows in spans(height, view.band_rows if isinstance(view, Lazy) else max(height, 1)):
                    view[rows, slice(0, width)] = staged[rows]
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


def _in_temporary_file(shape: tuple[int, int], dtype: DType) -> Array:
    """Return an array in a file that has no name, and goes when the array does."""
    size = shape[0] * shape[1] * dtype.itemsize
    try:
        with tempfile.TemporaryFile() as file:
            # A write to a mapping would kill the process if it found the disk full.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            return np.memmap(file, dtype, "r+", shape=shape)
    except OSError as error:
        raise InvalidArgumentError(
            f"out is the same storage as an operand, so the product needs a temporary file of {size:,} "
            f"bytes, which cannot be made: {error.strerror}. Set TMPDIR to a folder with room, or pass a "
            "separate out"
        ) from None


def _check(out: Any, shapes: Shapes, dtype: DType) -> None:
    """Raise `InvalidArgumentError` unless `out` is writable and has the product's shape and dtype."""
    plain = isinstance(out, np.ndarray) and not isinstance(out, np.ma.MaskedArray)
    if not (isinstance(out, Lazy) or (plain and out.flags.writeable)):
        raise InvalidArgumentError("out must be a writable NumPy array, or an array on disk such as h5py's")
    if out.shape != shapes.final or out.dtype.name != dtype.name:
        raise InvalidArgumentError(
            f"out is {out.dtype.name} with shape {out.shape}, "
            f"and the product is {dtype} with shape {shapes.final}"
        )
