"""From decoded groups to the product that the caller asked for, a strip of rows at a time.

Each slice g of the inner dimension is scaled and decoded by itself, with error under ε‖a_g‖‖b_g‖. By
Cauchy-Schwarz, Σ ‖a_g‖‖b_g‖ ≤ ‖a‖‖b‖, so the sum of the slices meets the same ε. They are added at the
scale of the largest, and the scaling is undone last, so nothing overflows or vanishes on the way.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rkrp_codes.group import Group, Solution
from rkrp_codes.integers import join_limbs
from rkrp_codes.nonfinite import LayeredNonFinite, NonFinite
from rkrp_codes.operands import Operands, working_precision
from rkrp_codes.partition import Array, block_rows, by_layer, length
from rkrp_codes.result import Result
from rkrp_codes.rounding import unit_roundoff
from rkrp_codes.rows import Rows
from rkrp_codes.scaling import Scaled, ldexp
from rkrp_codes.tiled_product import TiledProduct

_LARGEST_MULTIPLIER_EXPONENT = 400
"""Scaling exponents smaller than this are undone by multiplying, and larger ones with `ldexp`.

Two such multipliers together stay within 2^±800, well inside the range of a double.
"""

Solved = Solution | TiledProduct
"""A group whose rows can be read: the solution of a fixed code, or a product made of tiles."""


def summing_error(slices: int) -> float:
    """Return how much the error estimate grows when the products of this many slices are added up."""
    return (slices - 1) * unit_roundoff(np.float64) / 2


class Window(NamedTuple):
    """A rectangle of the product's entries, with the rows and columns that it fills."""

    rows: slice
    columns: slice
    values: Array


def final_windows(operands: Operands, group: Group, j: int, l: int, result: Result) -> list[Window]:
    """Return the plain result for tile (j, l) as a window that can be sent to the client at once.

    The list is empty if `Product` would still change the entries or move them. The product must have only one
    slice.
    """
    rows, columns = block_rows(group.a.rows, group.m, j), block_rows(group.columns, group.n, l)
    if not _is_final(operands, group, rows, columns, result):
        return []
    return [Window(rows, columns, result.values[: length(rows), : length(columns)])]


def _is_final(operands: Operands, group: Group, rows: slice, columns: slice, result: Result) -> bool:
    """Return whether a plain result is the product's own entries, bit for bit and in their places."""
    across = group.b.norms[columns] if group.layers == 1 else group.b.norms
    return bool(
        result.as_is  # it needs no unscaling, and no NaN or Inf put back
        and result.values.dtype == operands.dtype  # integers, booleans and halves are converted
        and not operands.whole  # whole numbers are rounded
        and group.a.norms[rows].all()  # zero rows and columns are cleared
        and across.all()
        and all(side.arranged[1] is None for side in (operands.a, operands.b))  # shuffled rows are put back
    )


class _Side:
    """The scaling of one factor's rows, brought to a common scale across its slices.

    Attributes:
        exponents: For each row, its largest exponent among the slices in which it is not zero.
        shifts: For each slice and row, the slice's exponent minus the common one. Not set for a single slice.
        norms: The norm of each whole row on the common scale.
        tainted: Which rows hold NaN or ±Inf in any slice.
        top: The largest exponent, with room for the sum of the slices. It shows whether overflow is possible.
        multipliers: 2^exponents, or None if an exponent is too extreme to be undone by multiplying.
    """

    def __init__(self, slices: Sequence[Scaled]) -> None:
        self.exponents, self.norms, self.tainted = slices[0].exponents, slices[0].norms, slices[0].tainted
        if len(slices) > 1:
            norms = np.array([part.norms for part in slices])
            exponents = np.array([part.exponents for part in slices])
            largest = exponents.max(axis=0, where=norms > 0, initial=exponents.min())
            self.exponents = np.where(norms.any(axis=0), largest, 0)
            self.shifts = exponents - self.exponents
            with np.errstate(under="ignore"):
                self.norms = np.linalg.norm(ldexp(norms, self.shifts), axis=0)
            self.tainted = np.any([part.tainted for part in slices], axis=0)
        self.top = int(self.exponents.max()) + len(slices).bit_length()
        tame = np.abs(self.exponents).max() < _LARGEST_MULTIPLIER_EXPONENT
        self.multipliers = np.ldexp(1.0, self.exponents) if tame else None


class Product(Rows):
    """The product of `operands`, given one solution for each slice. With no solutions it is all zeros.

    Rows are decoded, unscaled and converted when they are read.

    Attributes:
        estimate: The largest error to expect in an entry, relative to its row's and column's norms. It is
            zero for an exact product.
        _whole: Whether both factors hold whole numbers, so that entries are rounded where that is certain.
        _non_finite: Puts NaN and ±Inf back. None if neither factor has any.
        _tiled_product: The only solution, if its plain tiles may be copied out with no further arithmetic.
    """

    def __init__(self, operands: Operands, solutions: Sequence[Solved]) -> None:
        super().__init__(operands.product_shape, operands.dtype, operands.limbs[0] * operands.limbs[1])
        self.estimate = 0.0
        self._operands = operands
        self._solutions = solutions
        if not solutions:
            return
        self._a = _Side([solution.group.a for solution in solutions])
        self._b = _Side([solution.group.b for solution in solutions])
        if not operands.exact:
            self.estimate = max(solution.estimate for solution in solutions) + summing_error(len(solutions))
            if (narrower := working_precision(self.dtype)) != operands.precision:
                self.estimate += unit_roundoff(narrower)  # shares in double, and a product in single
        self._whole = operands.whole
        self._non_finite: NonFinite | LayeredNonFinite | None = None
        if self._a.tainted.any() or self._b.tainted.any():
            sides = operands.a.arranged[0], operands.b.arranged[0], self._a.tainted, self._b.tainted
            self._non_finite = (
                LayeredNonFinite(*sides, operands.layers) if operands.layers > 1 else NonFinite(*sides)
            )
        untouched = len(solutions) == 1 and not (operands.exact or self._whole or self._non_finite)
        self._tiled_product = solutions[0] if untouched and isinstance(solutions[0], TiledProduct) else None

    @property
    def entries_read(self) -> int:
        rows, inner, columns = self._operands.shape
        rows *= self._operands.layers * self._operands.products
        if not self._solutions:
            return rows * columns
        decoded = sum(2 if solution.recovered else 1 for solution in self._solutions)
        return rows * columns * decoded + ((rows + columns) * inner if self._non_finite else 0)

    def fill(self, rows: slice, target: Array) -> None:
        if not self._solutions:
            target[...] = 0
        elif not (self._tiled_product and self._tiled_product.paste(rows, target)):
            with np.errstate(over="ignore", under="ignore"):
                target[...] = self._integer_rows(rows) if self._operands.exact else self._float_rows(rows)

    def _integer_rows(self, rows: slice) -> Array:
        """Return some rows of an exact product, by rounding the products of the limbs and joining them."""
        limbs_a, limbs_b = self._operands.limbs
        limb_rows = slice(rows.start * limbs_a, rows.stop * limbs_a)
        products = np.rint(self._unscale(self._sum(limb_rows), limb_rows))
        if limbs_a == limbs_b == 1:
            return np.asarray(products, self.dtype)
        shaped = products.reshape(length(rows), limbs_a, self.shape[1], limbs_b)
        return join_limbs(shaped, self._operands.limb_widths, rows.start)

    def _float_rows(self, rows: slice) -> Array:
        """Return some rows of a floating-point product: unscaled, rounded if whole, with NaN and Inf back."""
        strip = self._sum(rows)
        parts = (strip.real, strip.imag) if strip.dtype.kind == "c" else (strip,)
        may_overflow = self._a.top + self._b.top >= np.finfo(self.dtype.type).maxexp - 1
        if self._whole or may_overflow:
            bound = self.estimate * self._a.norms[rows, None] * self._across(self._b.norms, rows)
        for part in parts:
            if may_overflow and not self._operands.takes_any_error:
                self._keep_finite(part, rows, bound)
            self._unscale(part, rows)
        if self._whole:
            certain = self._unscale(bound, rows) < 0.5
            for part in parts:
                np.add(np.rint(part), 0.0, out=part, where=certain)  # adding zero turns -0.0 into 0.0
        if self._non_finite:
            self._non_finite.restore(strip, rows)
        return strip

    def _sum(self, rows: slice) -> Array:
        """Return some rows of the sum of the slices' products, on the common scale."""
        if len(self._solutions) == 1:
            return self._solutions[0].rows(rows)
        shifted = (
            ldexp(solution.rows(rows), self._a.shifts[g, rows, None] + self._b.shifts[g])
            for g, solution in enumerate(self._solutions)
        )
        return np.asarray(sum(shifted))

    def _across(self, values: Array, rows: slice) -> Array:
        """Return one value for each column, shaped to broadcast over these rows of the product."""
        return by_layer(values, self._operands.layers, rows, len(self._a.norms))

    def _unscale(self, strip: Array, rows: slice) -> Array:
        """Undo the scaling of a real strip, in place."""
        if self._a.multipliers is None or self._b.multipliers is None:
            np.ldexp(strip, self._a.exponents[rows, None] + self._across(self._b.exponents, rows), out=strip)
        else:
            strip *= self._a.multipliers[rows, None]
            strip *= self._across(self._b.multipliers, rows)
        return strip

    def _keep_finite(self, part: Array, rows: slice, bound: Array) -> None:
        """Stop rounding noise from overflowing: move entries within their bound to a finite value."""
        largest = np.float64(np.finfo(self.dtype.type).max)
        ceiling = np.ldexp(largest, -(self._a.exponents[rows, None] + self._across(self._b.exponents, rows)))
        size = np.abs(part)
        doubtful = (size > ceiling) & (size - bound <= ceiling)
        np.copyto(part, np.where(size <= bound, 0, np.copysign(ceiling, part)), where=doubtful)
