"""Two operands, checked against each other, aligned by their labels, and made matrices or layers."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rkrp._operands import inputs, labels, sparse
from rkrp._operands.lazy import Lazy
from rkrp._operands.shapes import Shapes
from rkrp_codes.code import Code
from rkrp_codes.errors import InvalidArgumentError
from rkrp_codes.operands import DType, product_dtype


@dataclass(frozen=True)
class Held:
    """An operand that is already stored on the master.

    Attributes:
        id: The master's id for the stored matrix.
        stored_shape: The shape of the master's matrix. A vector is stored as one row or column.
        shape: The operand's shape, after any transposition.
        axes: The labels of the operand's rows and of its columns, after any transposition.
    """

    id: str
    stored_shape: tuple[int, int]
    shape: tuple[int, ...]
    dtype: DType
    code: Code
    sparse: bool = False
    axes: tuple[labels.Axis, labels.Axis] = (labels.Axis(), labels.Axis())
    transposed: bool = False
    conjugated: bool = False


class Pair:
    """The two operands of a product, checked and ready to send.

    Attributes:
        left: A, as a `Held`, a `Lazy`, a sparse matrix or an array. An array is 2-D, or 3-D if both operands
            are batches with several layers.
        right: B, in the same forms, with its rows in the order of A's columns.
        shapes: The product's shape, as one matrix and as the caller gets it.
        dtype: The product's dtype.
    """

    def __init__(self, a: Any, b: Any) -> None:
        a, b = sparse.compacted(labels.computed(a), labels.computed(b))
        left = a if isinstance(a, Held) else inputs.as_operand("a", a)
        right = b if isinstance(b, Held) else inputs.as_operand("b", b)
        self.shapes = Shapes.of(left.shape, right.shape)
        left, right = inputs.settled(left), inputs.settled(right)
        self.dtype = product_dtype(left.dtype, right.dtype)
        order = labels.row_order(
            a.axes[1] if isinstance(a, Held) else labels.columns_of(a),
            b.axes[0] if isinstance(b, Held) else labels.rows_of(b),
        )
        left, right = aligned(_matrix(left, column=False), _matrix(right, column=True), order)
        self.left, self.right = self._folded(left, on_right=False), self._folded(right, on_right=True)

    @property
    def mirrored(self) -> bool:
        """Whether the product is `x.T @ x`: one operand is a transposed view of the other."""
        if isinstance(self.left, Held) or isinstance(self.right, Held):
            return False
        return inputs.same_entries(turned(self.left), self.right)

    def _folded(self, operand: Any, *, on_right: bool) -> Any:
        return (
            self.shapes.folded(in_memory(operand), on_right=on_right) if len(operand.shape) > 2 else operand
        )


def turned(matrix: Any) -> Any:
    """Return the transpose of a matrix, or of each layer of a stack."""
    return matrix.T if matrix.ndim == 2 else matrix.mT


def in_memory(operand: Any) -> Any:
    """Return the operand, read whole into an array if it is lazy."""
    return operand.whole() if isinstance(operand, Lazy) else operand


def _matrix(operand: Any, *, column: bool) -> Any:
    """Return a vector as a matrix of one column or one row, and any other operand as it is."""
    if isinstance(operand, Held) or operand.ndim > 1:
        return operand
    if isinstance(operand, Lazy):
        return operand.as_matrix(column=column)
    return operand[:, None] if column else operand[None, :]


def aligned(a: Any, b: Any, order: list[int] | None) -> tuple[Any, Any]:
    """Return the operands with their inner indices matched, given the `order` from `labels.row_order`.

    The smaller one is copied and reordered. A stored operand cannot be, so then the other is.
    """
    if order is None:
        return a, b
    if isinstance(a, Held) and isinstance(b, Held):
        raise InvalidArgumentError(
            "the labels of the two stored matrices are in different orders; align them before storing"
        )
    if isinstance(a, Held) or (not isinstance(b, Held) and math.prod(b.shape) <= math.prod(a.shape)):
        return a, in_memory(b)[order] if b.ndim <= 2 else in_memory(b)[..., order, :]
    return in_memory(a)[..., np.argsort(order)], b
