"""`numpy.matmul`'s rules for shapes, and how any product under them becomes a batch of equal ones.

A batch dimension that only one operand has is folded into that operand's rows or columns, so the other is
sent once. The dimensions that both have are flattened into one, whose products are called layers. The master
returns a single matrix, with the layers one below another, and `Shapes.finish` unfolds it.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rkrp_codes.errors import InvalidArgumentError
from rkrp_codes.partition import Array


@dataclass(frozen=True)
class Shapes:
    """The shape of a product as one matrix, and as the caller gets it.

    Attributes:
        matrix: The shape of the product as one matrix.
        final: The shape that `numpy.matmul` would give. An operand that is a vector drops a dimension.
        order: Indices into `sizes`, in the order in which the matrix has those dimensions: the shared batch
            dimensions, the left operand's own, the rows, the right operand's own, and the columns.
        sizes: The sizes of the caller's batch dimensions, rows and columns. Empty if there is no batch.
        counts: How many batch dimensions both operands have, and how many only the left one has.
    """

    matrix: tuple[int, int]
    final: tuple[int, ...]
    order: tuple[int, ...] = (0, 1)
    sizes: tuple[int, ...] = ()
    counts: tuple[int, int] = (0, 0)

    @classmethod
    def of(cls, a: tuple[int, ...], b: tuple[int, ...]) -> "Shapes":
        """Return the product's shapes for operands of shapes `a` and `b`, or raise if those do not match."""
        if a[-1] != (inner := b[-min(len(b), 2)]):
            raise InvalidArgumentError(
                f"cannot multiply shapes {a} and {b}: the inner dimensions, {a[-1]} and {inner}, do not match"
            )
        rows, columns = a[-2:-1], b[-1:] if len(b) > 1 else ()
        if max(len(a), len(b)) <= 2:
            return cls((math.prod(rows), math.prod(columns)), rows + columns)
        try:
            batch = np.broadcast_shapes(a[:-2], b[:-2])
        except ValueError:
            raise InvalidArgumentError(
                f"cannot multiply shapes {a} and {b}: the batch dimensions do not match"
            ) from None
        of_a, of_b = ((1,) * (len(batch) - len(x[:-2])) + x[:-2] for x in (a, b))
        both = [axis for axis in range(len(batch)) if of_a[axis] == of_b[axis]]
        left, right = ([i for i in range(len(batch)) if i not in both and x[i] != 1] for x in (of_a, of_b))
        sizes, order = (
            (*batch, math.prod(rows), math.prod(columns)),
            (*both, *left, len(batch), *right, len(batch) + 1),
        )
        split = len(both) + len(left) + 1
        height, width = (math.prod(sizes[axis] for axis in axes) for axes in (order[:split], order[split:]))
        return cls((height, width), (*batch, *rows, *columns), order, sizes, (len(both), len(left)))

    @property
    def layers(self) -> int:
        """The number of separate products, which is the total size of the shared batch dimensions."""
        return math.prod(self.sizes[axis] for axis in self.order[: self.counts[0]])

    def folded(self, operand: Array, *, on_right: bool) -> Array:
        """Return a batched operand as a matrix, or as 3-D if there are several layers. It may be copied."""
        batch, (both, left) = len(self.sizes) - 2, self.counts
        operand = operand.reshape((1,) * (batch + 2 - operand.ndim) + operand.shape)
        shared, of_a, of_b = (
            self.order[:both],
            self.order[both : both + left],
            self.order[both + left + 1 : -1],
        )
        inner, layers = operand.shape[-2 if on_right else -1], max(self.layers, 1)
        if not self.layers:
            return np.zeros((0, self.matrix[1]) if on_right else (0, 0), operand.dtype)
        stack: Array
        if on_right:
            stack = operand.transpose(*shared, *of_a, batch, *of_b, batch + 1).reshape(
                layers, inner, self.matrix[1]
            )
        else:
            stack = operand.transpose(*shared, *of_b, *of_a, batch, batch + 1)
            stack = stack.reshape(layers, self.matrix[0] // layers, inner)
        return stack if layers > 1 else stack[0]

    def view_of(self, out: Array) -> Array | None:
        """Return a view of the caller's `out` array as the one matrix, or None if that would take a copy."""
        out = out.reshape(self.sizes).transpose(self.order) if self.sizes else out
        view = out.reshape(self.matrix)
        return view if not view.size or np.may_share_memory(view, out) else None

    def finish(self, product: Array) -> Any:
        """Return the product in the shape that the caller expects. The product of two vectors is a scalar."""
        if self.sizes:
            product = product.reshape([self.sizes[axis] for axis in self.order]).transpose(
                np.argsort(self.order)
            )
            return np.ascontiguousarray(product).reshape(self.final)
        return product.reshape(self.final) if self.final else product[0, 0]
