"""From a pair of matrices of any numeric type to the floating-point problem that gets coded."""

import copy
import math
from typing import Any

import numpy as np

from rkrp_codes import scratch
from rkrp_codes.caching import cached_property
from rkrp_codes.compressed import by_rows, columns_of, limbs_of, row_counts
from rkrp_codes.errors import AccuracyError, InvalidArgumentError
from rkrp_codes.hypersparse import is_hypersparse, without_empty_columns
from rkrp_codes.integers import Limbs, limb_count, limb_widths
from rkrp_codes.partition import Array, is_sparse, length, tiles
from rkrp_codes.rounding import default_tolerance, unit_roundoff
from rkrp_codes.scaling import Scaled, Unread
from rkrp_codes.sparse import SparseScaled, even_order

DType = np.dtype[Any]


def product_dtype(a: DType, b: DType) -> DType:
    """Return a product's type: NumPy's, except that integers always give int64, so that nothing wraps."""
    if a.kind in "biu" and b.kind in "biu":
        return np.dtype(bool if a.kind == b.kind == "b" else np.int64)
    return np.dtype(np.result_type(a, b).type)


def working_precision(dtype: DType) -> DType:
    """Return the real type, float32 or float64, that workers use for a product of this type."""
    return np.dtype(np.float32 if dtype.kind in "fc" and unit_roundoff(dtype) > 1e-10 else np.float64)


def resolve_tolerance(tolerance: float | None, dtype: DType) -> float:
    """Return a job's tolerance or the default. Refuse one that no arithmetic in this precision can meet."""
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
    """A, or Bᵀ, and what has been learnt of it. Whatever takes a pass over the data is worked out once.

    Args:
        values: An array, a `csr_array` or `csc_array` in canonical format, or for a batch, a 3-D array.
        name: Which operand of its job it is. Two factors of one job that are given the same name must hold
            the same values. With none, it is taken to differ from every other.

    Attributes:
        density: The fraction of a sparse factor's entries that are stored. None if it is dense.
        _scaled: The uncut factor, scaled, for each precision that has been asked for.
        _last_cut: The precision and limb width of the latest cut, and its scaled slices by (start, stop).
    """

    def __init__(self, values: Any, name: str = "") -> None:
        self.values, self._name = values, name or object()
        self.sparse = is_sparse(values)
        self.density = values.nnz / max(math.prod(values.shape), 1) if self.sparse else None
        self._scaled: dict[DType, Scaled] = {}
        self._last_cut: tuple[object, dict[tuple[int, int], Scaled]] = (None, {})

    @cached_property
    def bits(self) -> int:
        """The bit length of the largest magnitude in an integer factor."""
        entries = self.values.data if self.sparse else self.values
        return max(int(entries.max(initial=0)), -int(entries.min(initial=0))).bit_length()

    @cached_property
    def whole(self) -> bool:
        """Whether every finite entry is a whole number."""
        if self.values.dtype.kind in "biu":
            return True
        entries = self.values.data[None, :] if self.sparse else self.values
        for rows, inner in tiles(entries):
            tile = entries[rows, inner]
            if ((tile != np.rint(tile)) & np.isfinite(tile)).any():
                return False
        return True

    @cached_property
    def arranged(self) -> tuple[Any, Array | None]:
        """The values in the row order in which they are cut into blocks, and that order.

        Only a sparse factor's rows are shuffled, to even out its blocks. The order gives the original number
        of each row, and is None if no row moved.
        """
        if not self.sparse:
            return self.values, None
        order = even_order(row_counts(self.values))
        return by_rows(self.values, order), order

    def working_dtype(self, precision: DType) -> DType:
        """Return the type of the factor's blocks: `precision`, made complex if the factor is."""
        return np.result_type(precision, np.complex64) if self.values.dtype.kind == "c" else precision

    def scaled(self, precision: DType, inner: slice, limb_width: int = 0, limbs: int = 1) -> Scaled:
        """Return some columns of the factor, cut into limbs if `limbs` is over one, and scaled for encoding.

        The uncut factor is remembered. Of the ways to cut it into slices or limbs, only the last is, since a
        stored matrix may meet any number of them.
        """
        if limbs == 1 and length(inner) == self.values.shape[1]:
            if precision not in self._scaled:
                self._scaled[precision] = self._scale(precision, inner, 0, 1)
            return self._scaled[precision]
        form, span = (precision, limb_width if limbs > 1 else 0), (inner.start, inner.stop)
        last_form, slices = self._last_cut
        overlaps = any(start < span[1] and span[0] < stop for start, stop in list(slices))
        if form != last_form or (overlaps and span not in slices):
            self._last_cut = (form, slices := {})
        if span not in slices:
            slices[span] = self._scale(precision, inner, limb_width, limbs)
        return slices[span]

    def unread(self, precision: DType, inner: slice) -> Scaled:
        """Return some columns of a dense factor without reading them, on the guess that they need no scaling.

        If the guess is right, their plain blocks have the same names as those of `scaled`.
        """
        return self._named(Unread(self.values[:, inner], self.working_dtype(precision)), inner, 0)

    def _scale(self, precision: DType, inner: slice, limb_width: int, limbs: int) -> Scaled:
        source, dtype = self.arranged[0], self.working_dtype(precision)
        if length(inner) < source.shape[1]:
            source = columns_of(source, inner) if self.sparse else source[:, inner]
        if limbs > 1:
            source = (limbs_of if self.sparse else Limbs)(source, limb_width, limbs)
        scaled = (SparseScaled if self.sparse else Scaled)(source, dtype)
        return self._named(scaled, inner, limb_width if limbs > 1 else 0)

    def _named(self, scaled: Scaled, inner: slice, limb_width: int) -> Scaled:
        """Give a scaled slice the name that identifies it within the job, and return the slice."""
        scaled.name = self._name, inner.start, inner.stop, scaled.dtype.char, limb_width
        return scaled


def _stacked(layers: Array) -> Array:
    """Return a batch's matrices one below another, as a view if their strides allow that."""
    count, rows, inner = layers.shape
    evenly_spaced = count == 1 or rows == 1 or layers.strides[0] == rows * layers.strides[1]
    return (layers if evenly_spaced else scratch.copy(layers)).reshape(count * rows, inner)


def _compacted(a: Factor, b: Factor) -> tuple[Factor, Factor]:
    """Return two factors with the same product. If they are hypersparse, their empty columns are dropped."""
    if not (a.sparse and b.sparse):
        return a, b
    sides = [a.values] if a is b else [a.values, b.values]
    if not is_hypersparse(a.values.shape[1], sum(x.nnz for x in sides), sum(x.shape[0] for x in sides)):
        return a, b
    factors = [Factor(values) for values in without_empty_columns(sides)]
    return factors[0], factors[-1]


class Operands:
    """The two factors of a job, and the precision, limbs and tolerance that their product needs.

    Attributes:
        dtype: The product's type.
        exact: Whether the product is of integers or booleans, and so must be exact.
        precision: The real type that workers compute in.
        working_dtype: The type of the workers' results.
        limbs: How many limbs A and B are each cut into.
        limb_widths: The bits in a limb of A and of B. Zeros unless the product is exact.
        shape: (rows, inner, columns) of the floating-point product, limbs included.
        products: How many products of that shape the job has. If several, only a `part` can be scaled.
        layers: How many of a batch's products the factors of a `part` hold. Otherwise one.
        tolerance: The largest error estimate that decoding may give. For integers it is whatever makes them
            exact.
        takes_any_error: Whether the caller wants the product as decoded, however poor.
    """

    def __init__(self, a: Factor, b: Factor, tolerance: float | None, stored_in: DType | None = None) -> None:
        """Pair two factors. If A is stored, the job tries to use `stored_in`, its shares' precision."""
        self.a, self.b = a, b = _compacted(a, b)
        self.dtype = product_dtype(a.values.dtype, b.values.dtype)
        self.exact = self.dtype.kind in "bi"
        self.precision = working_precision(self.dtype)
        if stored_in is not None:
            self.precision = np.result_type(self.precision, stored_in)
        self.working_dtype = np.result_type(self.precision, self.dtype if self.dtype.kind == "c" else bool)
        self.tolerance = resolve_tolerance(tolerance, self.dtype)
        self.takes_any_error = math.isinf(self.tolerance)
        inner = a.values.shape[-1]
        self.products, self.layers = len(a.values) if a.values.ndim == 3 else 1, 1
        self.limb_widths = (0, 0)
        self.limbs = (1, 1)
        if self.exact:
            self.limb_widths = limb_widths(a.bits, b.bits, inner, keep_a_whole=stored_in is not None)
            self.limbs = (limb_count(a.bits, self.limb_widths[0]), limb_count(b.bits, self.limb_widths[1]))
            self.tolerance = 0.25 / (max(inner, 1) * 2.0 ** sum(self.limb_widths))
        self.shape: tuple[int, int, int] = (
            a.values.shape[-2] * self.limbs[0],
            inner,
            b.values.shape[-2] * self.limbs[1],
        )

    @property
    def product_shape(self) -> tuple[int, int]:
        """The shape of the caller's product, without limbs, and with a batch's products one below another."""
        return self.products * self.a.values.shape[-2], self.b.values.shape[-2] // self.layers

    def part(self, products: slice) -> "Operands":
        """Return some of a batch's products as one stack. Factors that are unevenly spaced are copied."""
        part = copy.copy(self)
        part.a, part.b = (Factor(_stacked(side.values[products])) for side in (self.a, self.b))
        part.products, part.layers = 1, length(products)
        return part

    @property
    def symmetric(self) -> bool:
        """Whether the floating-point product is a factor times its own transpose."""
        return (
            self.a is self.b
            and self.products == 1
            and (self.limbs == (1, 1) or self.limb_widths[0] == self.limb_widths[1])
        )

    @property
    def whole(self) -> bool:
        """Whether the product is to be rounded to whole numbers, because both factors hold only those.

        The first use may read both factors.
        """
        return not self.takes_any_error and self.b.whole and self.a.whole

    def scaled_a(self, inner: slice) -> Scaled:
        """Return one slice of A's inner dimension, ready to encode."""
        return self.a.scaled(self.precision, inner, self.limb_widths[0], self.limbs[0])

    def scaled_b(self, inner: slice) -> Scaled:
        """Return one slice of B's inner dimension, ready to encode."""
        return self.b.scaled(self.precision, inner, self.limb_widths[1], self.limbs[1])
