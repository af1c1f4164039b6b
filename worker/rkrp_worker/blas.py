"""C += U Vᵀ, in place and without the GIL.

`numpy.matmul` cannot add into its output, which costs two more passes over the block for every run.
`scipy.linalg.blas` can, but holds the GIL, so the worker would stop receiving. SciPy also publishes the
same routines as C function pointers, and ctypes releases the GIL around those.
"""

import ctypes
import sys
import threading
from collections.abc import Callable
from functools import cache, lru_cache
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

RUN_DEPTH = 256
"""The most terms that one call may add up, so that no chain of roundings is long."""
RUNS_IN_ONE_LEVEL = 64
_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}
_ARGUMENTS = {"gemm": 13, "syrk": 10}
_LARGEST_INDEX = 2**31 - 1
_FEWEST_ENTRIES = 1 << 13
"""Up to here the extra passes cost less than a call through ctypes."""
_THIN_ROWS = 8
_MODULE = "scipy.linalg.cython_blas"
_LOADING = threading.Lock()


def suits(shape: tuple[int, ...]) -> bool:
    """Whether an `Adder` can make a result of this shape, and gains by it."""
    fits = _FEWEST_ENTRIES < shape[0] * shape[1] <= _LARGEST_INDEX
    return fits and min(shape) > _THIN_ROWS and sys.byteorder == "little"


class Adder:
    """Adds u @ v.T to `total`, or if `symmetric`, the lower triangle of u @ u.T.

    `total` is a row-major matrix, or a rectangle in one.
    Python is slow between two products, which empty the processor's caches, so what can be is done once.
    """

    def __init__(self, total: Array, *, symmetric: bool) -> None:
        self._routine = _routine(total.dtype.char, "syrk" if symmetric else "gemm")
        self._symmetric = symmetric
        self._kept = total, (scalars := np.array([0, 1], total.dtype))
        self._zero, self._one = scalars.ctypes.data, scalars.ctypes.data + scalars.itemsize
        self._rows, self._columns, self._total = _int(len(total)), _int(total.shape[1]), total.ctypes.data
        self._step = _int(total.strides[0] // total.itemsize)

    def add(self, u: Array, v: Array, *, overwrite: bool) -> None:
        """All have one dtype. BLAS is column-major, so it sees the transposes: totalᵀ += v uᵀ."""
        u, u_by_rows, u_step = _laid_out(u)
        sizes = self._rows, _int(u.shape[1]), self._one
        rest = u.ctypes.data, u_step, self._zero if overwrite else self._one, self._total, self._step
        if self._symmetric:
            self._routine(b"U", b"T" if u_by_rows else b"N", *sizes, *rest)
            return
        v, v_by_rows, v_step = _laid_out(v)
        turns = b"T" if v_by_rows else b"N", b"N" if u_by_rows else b"T"
        self._routine(*turns, self._columns, *sizes, v.ctypes.data, v_step, *rest)


def _laid_out(matrix: Array) -> tuple[Array, bool, Any]:
    """The matrix as BLAS can read it, whether its rows are contiguous, and the entries from line to line."""
    layout = _layout(matrix.shape, matrix.strides, matrix.itemsize) if matrix.flags.aligned else None
    return (matrix, *layout) if layout else (matrix.copy(), True, _int(matrix.shape[1]))


@lru_cache
def _layout(shape: tuple[int, ...], strides: tuple[int, ...], itemsize: int) -> tuple[bool, Any] | None:
    down, across = (stride // itemsize for stride in strides)
    if across == 1 and shape[1] <= down <= _LARGEST_INDEX:
        return True, _int(down)
    return (False, _int(across)) if down == 1 and shape[0] <= across <= _LARGEST_INDEX else None


@lru_cache
def _int(value: int) -> Any:
    """A BLAS's integers have 32 bits or 64. With the low bytes first, this one reads right as either."""
    return ctypes.byref(ctypes.c_int64(value))


@cache
def _routine(kind: str, operation: str) -> Callable[..., None]:
    with _LOADING:
        capsule = _capsules()[_PREFIXES[kind] + operation]
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * _ARGUMENTS[operation])(pointer(capsule, name(capsule)))


@cache
def _capsules() -> Any:
    """Loaded alone, the one module takes a tenth of the time that its package would add to a first task."""
    spec = PathFinder.find_spec(
        _MODULE, [str(Path(path, "linalg")) for path in import_module("scipy").__path__]
    )
    if _MODULE in sys.modules or not (spec and spec.loader):
        return import_module(_MODULE).__pyx_capi__
    spec.loader.exec_module(module := module_from_spec(spec))
    if "scipy.linalg" not in sys.modules:
        sys.modules.pop(_MODULE, None)  # so that importing the package later goes the usual way
    return module.__pyx_capi__
