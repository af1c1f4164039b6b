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
    """An operand that the master has already.

    Attributes:
        stored_shape: That of the master's matrix. A vector is its one row or column.
        shape: The operand's, after any transposition.
        axes: The labels of its rows and of its columns, likewise.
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
    """Each side is `Held`, `Lazy`, sparse, a 2-D array, or a 3-D one if both are."""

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
        """Whether it is `x.T @ x`."""
        if isinstance(self.left, Held) or isinstance(self.right, Held):
            return False
        return inputs.same_entries(turned(self.left), self.right)

    def _folded(self, operand: Any, *, on_right: bool) -> Any:
        return (
            self.shapes.folded(in_memory(operand), on_right=on_right) if len(operand.shape) > 2 else operand
        )


def turned(matrix: Any) -> Any:
    """The transpose of a matrix, or of each layer."""
    return matrix.T if matrix.ndim == 2 else matrix.mT


def in_memory(operand: Any) -> Any:
    """Read it if it is lazy."""
    return operand.whole() if isinstance(operand, Lazy) else operand


def _matrix(operand: Any, *, column: bool) -> Any:
    if isinstance(operand, Held) or operand.ndim > 1:
        return operand
    if isinstance(operand, Lazy):
        return operand.as_matrix(column=column)
    return operand[:, None] if column else operand[None, :]


def aligned(a: Any, b: Any, order: list[int] | None) -> tuple[Any, Any]:
    """Apply a `row_order` to whichever operand is the smaller to copy."""
    if order is None:
        return a, b
    if isinstance(a, Held) and isinstance(b, Held):
        raise InvalidArgumentError(
            "the labels of the two stored matrices are in different orders; align them before storing"
        )
    if isinstance(a, Held) or (not isinstance(b, Held) and math.prod(b.shape) <= math.prod(a.shape)):
        return a, in_memory(b)[order] if b.ndim <= 2 else in_memory(b)[..., order, :]
    return in_memory(a)[..., np.argsort(order)], b
