"""From a pair of matrices of any numeric type to the floating-point problem that gets coded."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from rkrp_codes.errors import AccuracyError, InvalidArgumentError
from rkrp_codes.integers import Limbs, limb_count, limb_widths
from rkrp_codes.partition import Array, Source, tiles
from rkrp_codes.rounding import default_tolerance, unit_roundoff
from rkrp_codes.scaling import Scaled

DType = np.dtype[Any]


def product_dtype(a: DType, b: DType) -> DType:
    """NumPy's result type, except that integers always give int64, so that nothing wraps."""
    if a.kind in "biu" and b.kind in "biu":
        return np.dtype(bool if a.kind == b.kind == "b" else np.int64)
    return np.dtype(np.result_type(a, b).type)


def working_precision(dtype: DType) -> DType:
    """The real type, float32 or float64, that workers use for a product of this type."""
    return np.dtype(np.float32 if dtype.kind in "fc" and unit_roundoff(dtype) > 1e-10 else np.float64)


def resolve_tolerance(tolerance: float | None, dtype: DType) -> float:
    """Apply the default, and refuse a tolerance that no arithmetic in this precision can meet."""
    precision = working_precision(dtype)
    if tolerance is None:
        return default_tolerance(precision)
    if not tolerance > 0:
        raise InvalidArgumentError(f"tolerance must be positive, not {tolerance}")
    if dtype.kind in "fc" and tolerance < (least := 2 * unit_roundoff(precision)):
        raise AccuracyError(
            f"tolerance {tolerance:.3g} cannot be met: in {precision} the error estimate is never "
            f"under {least:.3g}"
        )
    return tolerance


class Factor:
    """A, or Bᵀ, and what has been learnt of it. Whatever takes a pass over the data is worked out once."""

    def __init__(self, values: Array) -> None:
        self.values = values
        self._scaled: dict[object, Scaled] = {}

    @cached_property
    def bits(self) -> int:
        """For integers, the length of the largest magnitude."""
        return max(int(self.values.max(initial=0)), -int(self.values.min(initial=0))).bit_length()

    @cached_property
    def whole(self) -> bool:
        """Whether every finite entry is a whole number."""
        if self.values.dtype.kind in "biu":
            return True
        for rows, inner in tiles(self.values):
            tile = self.values[rows, inner]
            if ((tile != np.rint(tile)) & np.isfinite(tile)).any():
                return False
        return True

    def working_dtype(self, precision: DType) -> DType:
        """The type of its blocks."""
        return np.result_type(precision, np.complex64) if self.values.dtype.kind == "c" else precision

    def scaled(self, precision: DType, inner: slice, limb_width: int = 0, limbs: int = 1) -> Scaled:
        """Some columns, ready to encode."""
        key = (precision, inner.start, inner.stop, limb_width if limbs > 1 else 0)
        if key not in self._scaled:
            columns = self.values[:, inner]
            source: Source = Limbs(columns, limb_width, limbs) if limbs > 1 else columns
            self._scaled[key] = Scaled(source, self.working_dtype(precision))
        return self._scaled[key]


class Operands:
    """The two factors of a job, and the precision, limbs and tolerance that their product needs.

    Attributes:
        dtype: The product's type.
        working_dtype: The type of the workers' results.
        shape: (rows, inner, columns) of the floating-point product, limbs included.
        tolerance: What decoding must meet. For integers it is whatever makes them exact.
        raw: Whether the caller wants the product as decoded, however poor.
    """

    def __init__(self, a: Factor, b: Factor, tolerance: float | None, stored_in: DType | None = None) -> None:
        """If A is stored, `stored_in` is the precision of its shares, which the job then tries to use."""
        self.a, self.b = a, b
        self.dtype = product_dtype(a.values.dtype, b.values.dtype)
        self.exact = self.dtype.kind in "bi"
        self.precision = working_precision(self.dtype)
        if stored_in is not None:
            self.precision = np.result_type(self.precision, stored_in)
        self.working_dtype = np.result_type(self.precision, self.dtype if self.dtype.kind == "c" else bool)
        self.tolerance = resolve_tolerance(tolerance, self.dtype)
        self.raw = math.isinf(self.tolerance)
        inner = a.values.shape[1]
        self.limb_widths = (0, 0)
        self.limbs = (1, 1)
        if self.exact:
            self.limb_widths = limb_widths(a.bits, b.bits, inner, spare_a=stored_in is not None)
            self.limbs = (limb_count(a.bits, self.limb_widths[0]), limb_count(b.bits, self.limb_widths[1]))
            self.tolerance = 0.25 / (max(inner, 1) * 2.0 ** sum(self.limb_widths))
        self.shape = (len(a.values) * self.limbs[0], inner, len(b.values) * self.limbs[1])

    @property
    def symmetric(self) -> bool:
        """Whether the floating-point product is a factor times its own transpose."""
        return self.a is self.b and (self.limbs == (1, 1) or self.limb_widths[0] == self.limb_widths[1])

    @property
    def whole(self) -> bool:
        """Whether the product is to be rounded to whole numbers, as both factors are. It may read them."""
        return not self.raw and self.b.whole and self.a.whole

    def scaled_a(self, inner: slice) -> Scaled:
        """One slice of A's inner dimension, ready to encode."""
        return self.a.scaled(self.precision, inner, self.limb_widths[0], self.limbs[0])

    def scaled_b(self, inner: slice) -> Scaled:
        """One slice of B's inner dimension, ready to encode."""
        return self.b.scaled(self.precision, inner, self.limb_widths[1], self.limbs[1])
