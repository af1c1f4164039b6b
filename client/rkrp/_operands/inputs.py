"""From whatever `a @ b` takes to two matrices, or to an error that names the cause."""

import math
import numbers
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from rkrp_codes.code import Code
from rkrp_codes.errors import InvalidArgumentError
from rkrp_codes.partition import Array
from rkrp_proto import dtypes
from rkrp_runtime import defaults

MAX_DENSE_BYTES = 16 << 30
"""The most that a sparse matrix may become."""

_LARGEST_DIMENSION = 2**32 - 1


@dataclass(frozen=True)
class Shapes:
    """The shape of a product as matrices, and as the caller gets it, where a vector drops a dimension."""

    matrix: tuple[int, int]
    final: tuple[int, ...]

    @classmethod
    def of(cls, a: tuple[int, ...], b: tuple[int, ...]) -> "Shapes":
        """Raises if the two shapes do not match."""
        if a[-1] != b[0]:
            raise InvalidArgumentError(
                f"cannot multiply shapes {a} and {b}: the inner dimensions, {a[-1]} and {b[0]}, do not match"
            )
        return cls((math.prod(a[:-1]), math.prod(b[1:])), a[:-1] + b[1:])

    def finish(self, product: Array) -> Any:
        """Give the product its final shape. That of two vectors is a scalar."""
        return product.reshape(self.final) if self.final else product[0, 0]


def as_array(name: str, value: Any) -> Array:
    """Return a numeric vector or matrix, without a copy where there is already one."""
    if isinstance(value, np.ma.MaskedArray):
        raise InvalidArgumentError(
            f"{name} is a masked array; choose what the gaps mean with {name}.filled(...)"
        )
    if (sparse := sys.modules.get("scipy.sparse")) and sparse.issparse(value):
        value = _dense(name, value)
    if (pandas := sys.modules.get("pandas")) and isinstance(value, pandas.DataFrame | pandas.Series):
        value = _from_pandas(name, value)
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise InvalidArgumentError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind == "O":
        raise InvalidArgumentError(
            f"{name} is an object array (made from {type(value).__name__}); convert it to a numeric dtype"
        )
    if array.dtype.name not in dtypes.NAMES:
        raise InvalidArgumentError(
            f"{name} has dtype {array.dtype}; use booleans, integers, or floats of at most double precision"
        )
    if array.ndim not in (1, 2):
        raise InvalidArgumentError(
            f"{name} is {array.ndim}-D, with shape {array.shape}; it must be 1-D or 2-D"
        )
    if max(array.shape) > _LARGEST_DIMENSION:
        raise InvalidArgumentError(f"{name} has shape {array.shape}, and a dimension must be under 2**32")
    return array


def as_left(a: Array) -> Array:
    """A vector on the left is a row."""
    return a if a.ndim == 2 else a[None, :]


def as_right(b: Array) -> Array:
    """A vector on the right is a column."""
    return b if b.ndim == 2 else b[:, None]


def same_entries(a: Array, b: Array) -> bool:
    """Whether two arrays are the same view of the same memory."""
    views = [(x.ctypes.data, x.shape, x.strides, x.dtype) for x in (a, b)]
    return views[0] == views[1]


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


def _dense(name: str, sparse: Any) -> Any:
    if (size := math.prod(sparse.shape) * sparse.dtype.itemsize) > MAX_DENSE_BYTES:
        raise InvalidArgumentError(
            f"{name} is sparse with shape {sparse.shape}, and would be {size:,} bytes when dense; "
            f"the limit is {MAX_DENSE_BYTES:,}"
        )
    try:
        return sparse.toarray()
    except MemoryError:
        raise InvalidArgumentError(
            f"{name} is sparse, and its {size:,} dense bytes do not fit in memory"
        ) from None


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
