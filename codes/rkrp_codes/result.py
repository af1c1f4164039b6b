"""A task's result, kept as it came.

Where a factor went to the worker unscaled, the result lacks that factor's powers of two. They are applied to
whatever part is read, so a plain tile that goes straight into the product is never scaled at all.
"""

from typing import NamedTuple

from rkrp_codes.partition import Array, by_layer

_ALL = slice(None)


class Result(NamedTuple):
    """A task's product, with the multipliers that put it on the scale of the scaled factors.

    Attributes:
        values: The entries, as the worker returned them.
        down: A multiplier for each row, or None if the left operand was sent scaled.
        across: A multiplier for each column, or None if the right operand was sent scaled. In a stack, each
            layer's columns have their own.
        layers: How many products `values` holds, one below another.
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
        """Return the transposed result, without copying."""
        return Result(self.values.T, self.across, self.down)

    def scaled(self, rows: slice | Array, columns: slice = _ALL) -> Array:
        """Return some entries as they would be had both factors been scaled."""
        part = self.values[rows, columns]
        if self.down is not None:
            part = part * self.down[rows, None]
        if self.across is not None:
            part = part * by_layer(self.across, self.layers, rows, len(self.values))[..., columns]
        return part
