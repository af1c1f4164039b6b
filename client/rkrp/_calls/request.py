"""Describing two operands to the master."""

from dataclasses import dataclass
from typing import Any

from rkrp._calls.upload import Upload
from rkrp._operands import inputs, labels
from rkrp_codes.errors import InvalidArgumentError
from rkrp_codes.operands import DType, product_dtype
from rkrp_proto.v1.master_pb2 import Job
from rkrp_proto.v1.matrix_pb2 import Matrix


@dataclass(frozen=True)
class Held:
    """An operand that the master has already."""

    id: str
    shape: tuple[int, int]
    dtype: DType
    inner_axis: labels.Axis


class Request:
    """A job's operands, checked, aligned and ready to send. `x.T @ x` and `x @ x` send x once.

    Attributes:
        arrays: The operands that are in this process's memory.
    """

    def __init__(self, a: Any, b: Any) -> None:
        if isinstance(b, Held):
            raise InvalidArgumentError(
                "a stored matrix must be on the left; for x @ B, store B.T and swap them"
            )
        a, b = labels.computed(a), labels.computed(b)
        left = a if isinstance(a, Held) else inputs.as_array("a", a)
        right = inputs.as_array("b", b)
        self.shapes = inputs.Shapes.of(left.shape, right.shape)
        self.dtype = product_dtype(left.dtype, right.dtype)
        right = inputs.as_right(right)
        columns = a.inner_axis if isinstance(a, Held) else labels.columns_of(a)
        order = labels.row_order(columns, labels.rows_of(b))
        if isinstance(left, Held):
            right = right if order is None else right[order]
            self.arrays = [right]
            self.upload = Upload(right)
            self.job = Job(a=Matrix(stored_id=left.id), b=self.upload.headers[0])
            return

        left, right = labels.aligned(inputs.as_left(left), right, order)
        mirrored = inputs.same_entries(left.T, right)
        self.arrays = [left] if mirrored or inputs.same_entries(left, right) else [left, right]
        self.upload = Upload(*self.arrays)
        first, *others = self.upload.headers
        second = others[0] if others else Matrix(same_as_a=True, transposed=first.transposed != mirrored)
        self.job = Job(a=first, b=second)
