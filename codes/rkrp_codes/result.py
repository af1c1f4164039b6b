"""A task's result, kept as it came.

Where a factor went to the worker unscaled, the result lacks that factor's powers of two. They are applied to
whatever part is read, so a plain tile that goes straight into the product is never scaled at all.
"""

from typing import NamedTuple

from rkrp_codes.partition import Array, by_layer

_ALL = slice(None)


class Result(NamedTuple):
    """`values`, and a multiplier for each of its rows and for each of its columns, if they need one.

    In a stack, each layer's columns have their own.
    """

    values: Array
    down: Array | None = None
    across: Array | None = None
    layers: int = 1

    @property
    def as_is(self) -> bool:
        """Whether `values` is a product of the operands' own entries."""
        return self.down is not None and self.across is not None

    def transposed(self) -> "Result":
        """Its mirror image."""
        return Result(self.values.T, self.across, self.down)

    def scaled(self, rows: slice | Array, columns: slice = _ALL) -> Array:
        """Some entries, as they would be had both factors been scaled."""
        part = self.values[rows, columns]
        if self.down is not None:
            part = part * self.down[rows, None]
        if self.across is not None:
            part = part * by_layer(self.across, self.layers, rows, len(self.values))[..., columns]
        return part
