"""From whatever `a @ b` takes to an operand, or to an error that names the cause."""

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


def as_operand(name: str, value: Any) -> Any:
    """A numeric array, with no needless copy; a checked sparse one; or one to read lazily."""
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
    """Once it may be read: an array in place of a lazy one that turns out to have no slices."""
    return (
        _array(operand.name, operand.source)
        if isinstance(operand, Lazy) and not operand.has_slices
        else operand
    )


def same_entries(a: Any, b: Any) -> bool:
    """Whether two operands are the same view of the same memory."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        views = [(x.ctypes.data, x.shape, x.strides, x.dtype) for x in (a, b)]
        return views[0] == views[1]
    if is_sparse(a) and is_sparse(b) and (a.format, a.shape) == (b.format, b.shape):
        return all(same_entries(getattr(a, part), getattr(b, part)) for part in ("data", "indices", "indptr"))
    return isinstance(a, Lazy) and isinstance(b, Lazy) and a == b


def checked_code(code: Code | None) -> Code:
    """The default for None."""
    if code is not None and not isinstance(code, Code):
        raise InvalidArgumentError(f"code must be an rkrp.Code, not {type(code).__name__}")
    return code or Code()


def checked_deadline(seconds: float | None) -> float:
    """The default for None, and a year for anything longer."""
    if seconds is None:
        return defaults.DEADLINE_SECONDS
    return min(_positive("deadline", seconds), defaults.LONGEST_DEADLINE_SECONDS)


def checked_tolerance(tolerance: float | None) -> float | None:
    """None stays, for the default depends on the type."""
    return None if tolerance is None else _positive("tolerance", tolerance)


def _positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) > 0:
        raise InvalidArgumentError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def _array(name: str, value: Any) -> Array:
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
    """pandas gives objects for nullable columns, and for a mix of booleans and numbers."""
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
