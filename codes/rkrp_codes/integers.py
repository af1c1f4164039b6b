"""Exact integer products from floating-point ones.

A product of whole numbers is exact after rounding if its error is under one half, which needs small
norms. So large integers are cut into limbs, a = Σ 2^(s·w) a_s with |a_s| < 2^w, each limb of a row
becoming a row of its own. One coded product then holds every a_s · b_t, and those are shifted and added
in integer arithmetic.
"""

import math

import numpy as np

from rkrp_codes.errors import IntegerOverflowError
from rkrp_codes.partition import Array, length

PRODUCT_BITS = 36
"""A limb row's norm times a limb column's stays under 2^36, which leaves 16 bits for decoding to lose."""


def limb_count(bits: int, width: int) -> int:
    """Return how many limbs of `width` bits hold a magnitude of `bits` bits."""
    return max(math.ceil(bits / width), 1)


def limb_widths(bits_a: int, bits_b: int, inner: int, *, keep_a_whole: bool = False) -> tuple[int, int]:
    """Return the limb widths for A and B that need the fewest products of limbs.

    With `keep_a_whole`, A is left uncut if it can be, as the shares of a stored matrix need.
    """
    room = PRODUCT_BITS - max(inner - 1, 0).bit_length()
    if keep_a_whole and bits_a < room:
        width_a = max(bits_a, 1)
    else:
        width_a = min(range(1, room), key=lambda w: limb_count(bits_a, w) * limb_count(bits_b, room - w))
    return min(width_a, max(bits_a, 1)), min(room - width_a, max(bits_b, 1))


class Limbs:
    """An integer factor in which row i·count + s is limb s of row i. Limbs carry their number's sign.

    It is a `Source`: a tile's limbs are computed, as doubles, when the tile is read.
    """

    def __init__(self, integers: Array, width: int, count: int) -> None:
        self._integers = integers
        self._shifts = (np.arange(count) * width).astype(np.uint64)[:, None]
        self._mask = np.uint64((1 << width) - 1)
        self.shape = (len(integers) * count, integers.shape[1])
        self.strides = integers.strides

    def __getitem__(self, key: tuple[slice, slice]) -> Array:
        rows, inner = key
        count = len(self._shifts)
        tile = self._integers[rows.start // count : -(-rows.stop // count), inner][:, None, :]
        unsigned = tile.astype(np.uint64)
        limbs = ((np.where(tile < 0, -unsigned, unsigned) >> self._shifts) & self._mask).astype(np.float64)
        stacked: Array = np.where(tile < 0, -limbs, limbs).reshape(-1, length(inner))
        return stacked[rows.start % count :][: length(rows)]


def join_limbs(products: Array, widths: tuple[int, int], first_row: int) -> Array:
    """Add up exact limb products, indexed [row, limb of a, column, limb of b], into int64.

    Raise `IntegerOverflowError` if an entry does not fit. `first_row` only places the entry in that message.
    """
    _, count_a, _, count_b = products.shape
    terms = [(s * widths[0] + t * widths[1], s, t) for s in range(count_a) for t in range(count_b)]
    # Horner's rule, twice: modulo 2^64, and in floating point, which is exact for as long as later terms
    # could still cancel. The two part ways exactly where the integer has wrapped.
    wrapped = np.zeros(products[:, 0, :, 0].shape, np.int64)
    rough = np.zeros(wrapped.shape)
    position = max(terms)[0]
    for shift, s, t in sorted(terms, reverse=True):
        wrapped = (wrapped << (position - shift)) + products[:, s, :, t].astype(np.int64)
        rough = rough * 2.0 ** (position - shift) + products[:, s, :, t]
        position = shift
    if (overflowed := np.abs(rough - wrapped) > 2.0**62).any():
        row, column = np.argwhere(overflowed)[0]
        raise IntegerOverflowError(
            f"entry ({first_row + row}, {column}) of the product is about {rough[row, column]:.3g}, "
            "which does not fit in int64; convert the operands to float64"
        )
    return wrapped
