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
"""The most terms that one BLAS call may add up, so that no chain of roundings is long.

Products 128 to 256 deep were measured to cost at most 10% more than one large GEMM. The master's error bounds
assume this value and the next, which `rkrp_codes.rounding` repeats."""
RUNS_IN_ONE_LEVEL = 64
"""The most runs that are added one after another. More than this are added in two levels."""
_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}
"""The first letter of a BLAS routine's name, by NumPy's character for the dtype."""
_ARGUMENTS = {"gemm": 13, "syrk": 10}
"""How many arguments each routine takes. All are pointers."""
_LARGEST_INDEX = 2**31 - 1
_FEWEST_ENTRIES = 1 << 13
"""The size of result up to which NumPy's extra passes cost less than a call through ctypes. It is a rough
threshold, not a measured optimum."""
_THIN_ROWS = 8
"""A result with no more rows or columns than this is left to NumPy. The value is a judgement."""
_MODULE = "scipy.linalg.cython_blas"
_LOADING = threading.Lock()


def suits(shape: tuple[int, ...]) -> bool:
    """Return whether an `Adder` can make a result of this shape, and is quicker at it than NumPy."""
    fits = _FEWEST_ENTRIES < shape[0] * shape[1] <= _LARGEST_INDEX
    return fits and min(shape) > _THIN_ROWS and sys.byteorder == "little"


class Adder:
    """Adds u @ v.T to `total`, or if `symmetric`, the lower triangle of u @ u.T.

    `total` is a row-major matrix, or a rectangle in one. Each product empties the processor's caches, which
    makes the Python between two products slow. So the arguments that never change are prepared once, here.

    Attributes:
        _kept: The arrays that the pointers `_total`, `_zero` and `_one` point into, held so that they live.
        _step: The entries from one row of `total` to the next, which BLAS calls the leading dimension.
    """

    def __init__(self, total: Array, *, symmetric: bool) -> None:
        self._routine = _routine(total.dtype.char, "syrk" if symmetric else "gemm")
        self._symmetric = symmetric
        self._kept = total, (scalars := np.array([0, 1], total.dtype))
        self._zero, self._one = scalars.ctypes.data, scalars.ctypes.data + scalars.itemsize
        self._rows, self._columns, self._total = _int(len(total)), _int(total.shape[1]), total.ctypes.data
        self._step = _int(total.strides[0] // total.itemsize)

    def add(self, u: Array, v: Array, *, overwrite: bool) -> None:
        """Add one run's product to `total`, or store it there if `overwrite`. All three have one dtype.

        BLAS is column-major, so it sees the transposes: totalᵀ += v uᵀ.
        """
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
    """Return the matrix, whether it is row-major, and its leading dimension.

    The matrix is copied if BLAS cannot read it where it lies.
    """
    layout = _layout(matrix.shape, matrix.strides, matrix.itemsize) if matrix.flags.aligned else None
    return (matrix, *layout) if layout else (matrix.copy(), True, _int(matrix.shape[1]))


@lru_cache
def _layout(shape: tuple[int, ...], strides: tuple[int, ...], itemsize: int) -> tuple[bool, Any] | None:
    """Return whether a matrix is row-major and its leading dimension, or None if BLAS cannot read it."""
    down, across = (stride // itemsize for stride in strides)
    if across == 1 and shape[1] <= down <= _LARGEST_INDEX:
        return True, _int(down)
    return (False, _int(across)) if down == 1 and shape[0] <= across <= _LARGEST_INDEX else None


@lru_cache
def _int(value: int) -> Any:
    """Return a pointer to an integer, for BLAS.

    A BLAS's integers have 32 bits or 64. On a little-endian machine this one reads correctly as either.
    """
    return ctypes.byref(ctypes.c_int64(value))


@cache
def _routine(kind: str, operation: str) -> Callable[..., None]:
    """Return SciPy's BLAS routine for a dtype character, as a function that releases the GIL."""
    with _LOADING:
        capsule = _capsules()[_PREFIXES[kind] + operation]
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * _ARGUMENTS[operation])(pointer(capsule, name(capsule)))


@cache
def _capsules() -> Any:
    """Return the capsules that hold SciPy's BLAS function pointers, by routine name.

    Their module is loaded without its package if possible. That takes a tenth of the time that importing
    `scipy.linalg` would add to a first task.
    """
    spec = PathFinder.find_spec(
        _MODULE, [str(Path(path, "linalg")) for path in import_module("scipy").__path__]
    )
    if _MODULE in sys.modules or not (spec and spec.loader):
        return import_module(_MODULE).__pyx_capi__
    spec.loader.exec_module(module := module_from_spec(spec))
    if "scipy.linalg" not in sys.modules:
        sys.modules.pop(_MODULE, None)  # so that importing the package later goes the usual way
    return module.__pyx_capi__
