"""Turning whatever `a @ b` takes into an operand, and checking a call's other arguments."""

import numbers
import sys
from typing import Any

import numpy as np

from rkrp._operands import sparse
from rkrp._operands.lazy import Lazy, check_dtype
from rkrp_codes.code import Code
from rkrp_codes.errors import InvalidArgumentError
from rkrp_codes.partition import Array, is_sparse
from rkrp_runtime import defaults

_LARGEST_DIMENSION = 2**32 - 1
"""The largest dimension of an operand, since sizes are 32-bit on the wire."""


def as_operand(name: str, value: Any) -> Any:
    """Return a value as a numeric array, a checked sparse matrix, or a `Lazy`, with no needless copy.

    Raises `InvalidArgumentError` if it cannot be multiplied. `name` is what the error calls it.
    """
    if isinstance(value, np.ma.MaskedArray):
        raise InvalidArgumentError(
            f"{name} is a masked array; choose what the gaps mean with {name}.filled(...)"
        )
    if sparse.is_scipy(value):
        operand = sparse.compressed(name, value)
    elif (pandas := sys.modules.get("pandas")) and isinstance(value, pandas.DataFrame | pandas.Series):
        operand = _array(name, _from_pandas(name, value))
    else:
        operand = Lazy.of(name, value) or _array(name, value)
    if not operand.shape:
        raise InvalidArgumentError(f"{name} is 0-D, with shape (); it must be a vector, a matrix or a batch")
    if max(operand.shape) > _LARGEST_DIMENSION:
        raise InvalidArgumentError(f"{name} has shape {operand.shape}, and a dimension must be under 2**32")
    return operand


def settled(operand: Any) -> Any:
    """Return the operand, or all of it as an array if it is lazy and turns out not to be readable in slices.

    Finding that out may read from the operand, so call this after the checks that need only its shape.
    """
    return (
        _array(operand.name, operand.source)
        if isinstance(operand, Lazy) and not operand.has_slices
        else operand
    )


def same_entries(a: Any, b: Any) -> bool:
    """Return whether two operands are the same view of the same memory, or of the same lazy source."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        views = [(x.ctypes.data, x.shape, x.strides, x.dtype) for x in (a, b)]
        return views[0] == views[1]
    if is_sparse(a) and is_sparse(b) and (a.format, a.shape) == (b.format, b.shape):
        return all(same_entries(getattr(a, part), getattr(b, part)) for part in ("data", "indices", "indptr"))
    return isinstance(a, Lazy) and isinstance(b, Lazy) and a == b


def checked_code(code: Code | None) -> Code:
    """Return the `code` argument after checking its type, or the default `Code` for None."""
    if code is not None and not isinstance(code, Code):
        raise InvalidArgumentError(f"code must be an rkrp.Code, not {type(code).__name__}")
    return code or Code()


def checked_deadline(seconds: float | None) -> float:
    """Return the `deadline` argument as positive seconds, cut to at most a year, or the default for None."""
    if seconds is None:
        return defaults.DEADLINE_SECONDS
    return min(_positive("deadline", seconds), defaults.LONGEST_DEADLINE_SECONDS)


def checked_tolerance(tolerance: float | None) -> float | None:
    """Return `tolerance` as a positive float. None stays None, since the default depends on the dtype."""
    return None if tolerance is None else _positive("tolerance", tolerance)


def _positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) > 0:
        raise InvalidArgumentError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def _array(name: str, value: Any) -> Array:
    """Return a value as a NumPy array of a supported dtype, or raise an error that names the cause."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise InvalidArgumentError(f"{name} is not a rectangular array of numbers: {error}") from None
    except Exception as error:
        raise InvalidArgumentError(
            f"{name} cannot be made an array: {type(error).__name__}: {error}"
        ) from None
    if array.dtype.kind == "O":
        raise InvalidArgumentError(
            f"{name} is an object array (made from {type(value).__name__}); convert it to a numeric dtype"
        )
    check_dtype(name, array.dtype)
    return array


def _from_pandas(name: str, value: Any) -> Any:
    """Return a pandas frame or series as an array of its columns' common numeric dtype.

    Left to itself, pandas gives objects for nullable columns, and for a mix of booleans and numbers.
    """
    frame = value.to_frame() if value.ndim == 1 else value
    types = []
    for position, (label, dtype) in enumerate(frame.dtypes.items()):
        plain = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
        if not isinstance(plain, np.dtype) or dtype.kind not in "biufc":
            raise InvalidArgumentError(f"column {label!r} of {name} has dtype {dtype}, which is not numeric")
        if hasattr(dtype, "numpy_dtype") and frame.iloc[:, position].hasnans:
            raise InvalidArgumentError(f"column {label!r} of {name} has missing values; fill or drop them")
        types.append(plain)
    return value.to_numpy(np.result_type(*set(types)) if types else np.float64)
