"""C += U Vᵀ, in place and without the GIL.

`numpy.matmul` cannot add into its output, which costs two more passes over the block for every panel.
`scipy.linalg.blas` can, but holds the GIL, so the worker would stop receiving. SciPy also publishes the
same routines as C function pointers, and ctypes releases the GIL around those.
"""

import ctypes
import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_ROUTINES = {"float32": "sgemm", "float64": "dgemm", "complex64": "cgemm", "complex128": "zgemm"}
_LARGEST_INDEX = 2**31 - 1
_CACHED_ENTRIES = 1 << 18
"""Up to here the extra passes stay in cache, and are not worth the time it takes to import SciPy."""


def add_product(total: Array, u: Array, v: Array) -> None:
    """Add u @ v.T to the row-major `total`. All three have one dtype."""
    left, right = _layout(u), _layout(v)
    worthwhile = _CACHED_ENTRIES < total.size <= _LARGEST_INDEX and min(total.shape) > 8
    if not (left and right and worthwhile and sys.byteorder == "little"):
        total += (v @ u.T).T if len(v) < len(u) and left and left[0] == "columns" else u @ v.T
        return
    # BLAS is column-major, so it sees the transposes: totalᵀ += v uᵀ.
    one = np.ones(1, total.dtype)
    rows, columns = total.shape
    _gemm(total.dtype.name)(
        b"T" if right[0] == "rows" else b"N",
        b"N" if left[0] == "rows" else b"T",
        *(_int(columns), _int(rows), _int(u.shape[1])),
        *(one.ctypes.data, v.ctypes.data, _int(right[1]), u.ctypes.data, _int(left[1])),
        *(one.ctypes.data, total.ctypes.data, _int(columns)),
    )


def _layout(matrix: Array) -> tuple[str, int] | None:
    """Whether rows or columns are contiguous, and the entries from one to the next. None if BLAS cannot."""
    down, across = (stride // matrix.itemsize for stride in matrix.strides)
    if across == 1 and matrix.shape[1] <= down <= _LARGEST_INDEX:
        return "rows", down
    if down == 1 and matrix.shape[0] <= across <= _LARGEST_INDEX:
        return "columns", across
    return None


def _int(value: int) -> Any:
    """A BLAS's integers have 32 bits or 64. With the low bytes first, this one reads right as either."""
    return ctypes.byref(ctypes.c_int64(value))


@cache
def _gemm(dtype: str) -> Callable[..., None]:
    capsule = import_module("scipy.linalg.cython_blas").__pyx_capi__[_ROUTINES[dtype]]
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 13)(pointer(capsule, name(capsule)))
