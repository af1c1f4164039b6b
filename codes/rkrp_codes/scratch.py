"""Allocating arrays that are derived from an operand or a product, and may be as large as one.

They are ordinary arrays, unless the process has named another allocator. A master names one that moves to
mapped files when its budget is spent. That may block or raise `LimitError`, so allocate in a thread, and fill
the array a band at a time, or NumPy's temporaries will take the memory instead.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from rkrp_codes.partition import TILE_ENTRIES, Array, spans

Allocator = Callable[[int], Array]
"""A function that returns an array of the given number of bytes, aligned for any dtype.

The bytes are freed when the last view of them is.
"""

_SMALLEST_BYTES = 1 << 14
"""Smaller arrays always come from NumPy, as they are not worth the allocator's bookkeeping. A judgement."""

_allocator: Allocator | None = None


def use(allocator: Allocator | None) -> None:
    """Set the allocator for the whole process. None means NumPy's."""
    global _allocator
    _allocator = allocator


def empty(shape: int | tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return a row-major array that is not initialised."""
    size = (math.prod(shape) if isinstance(shape, tuple) else int(shape)) * np.dtype(dtype).itemsize
    if _allocator is None or size < _SMALLEST_BYTES:
        return np.empty(shape, dtype)
    return _allocator(size).view(dtype).reshape(shape)


def zeros(shape: int | tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return a row-major array of zeros."""
    flat = (array := empty(shape, dtype)).reshape(-1)
    for band in spans(len(flat), TILE_ENTRIES):
        flat[band] = 0
    return array


def copy(values: Array, dtype: DTypeLike | None = None) -> Array:
    """Return a row-major copy of an array, converted to `dtype` if one is given."""
    array = empty(values.shape, values.dtype if dtype is None else dtype)
    for band in spans(len(values), TILE_ENTRIES // max(math.prod(values.shape[1:]), 1)):
        array[band] = values[band]
    return array
