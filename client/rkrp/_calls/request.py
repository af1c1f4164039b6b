"""Describing two operands to the master."""

from dataclasses import dataclass
from typing import Any

from rkrp._calls.upload import Upload
from rkrp._operands import inputs, labels
from rkrp_codes.code import Code
from rkrp_codes.errors import InvalidArgumentError
from rkrp_codes.operands import DType, Factor, product_dtype
from rkrp_proto.v1.master_pb2 import GetPlanRequest, Job
from rkrp_proto.v1.matrix_pb2 import Matrix
from rkrp_runtime.code_messages import code_to_proto


@dataclass(frozen=True)
class Held:
    """An operand that the master has already."""

    id: str
    shape: tuple[int, int]
    dtype: DType
    inner_axis: labels.Axis
    code: Code


class Request:
    """A job's operands, checked, aligned and ready to send. `x.T @ x` and `x @ x` send x once.

    Attributes:
        arrays: The operands that are in this process's memory.
        code: The one that the job will have, as far as that is known.
    """

    def __init__(self, a: Any, b: Any, code: Code | None, tolerance: float | None) -> None:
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
        self._stored_id, self._mirrored = None, False
        if isinstance(left, Held):
            self._stored_id, self.arrays = left.id, [right if order is None else right[order]]
        else:
            left, right = labels.aligned(inputs.as_left(left), right, order)
            self._mirrored = inputs.same_entries(left.T, right)
            self.arrays = [left] if self._mirrored or inputs.same_entries(left, right) else [left, right]
        self.upload = Upload(*self.arrays)
        self._asked, self._tolerance = inputs.checked_code(code), inputs.checked_tolerance(tolerance)
        self.code = a.code if isinstance(a, Held) else self._asked

    def job(self, headers: list[Matrix]) -> Job:
        """Given one of the upload's forms of its headers."""
        a, *others = [Matrix(stored_id=self._stored_id), *headers] if self._stored_id else headers
        b = others[0] if others else Matrix(same_as_a=True, transposed=a.transposed != self._mirrored)
        return Job(a=a, b=b, code=code_to_proto(self._asked), tolerance=self._tolerance)

    def question(self) -> GetPlanRequest:
        """For its plan. Integers are read for that, since large ones are cut into limbs."""
        bits = [Factor(array).bits if self.dtype.kind in "bi" else None for array in self.arrays]
        a_bits = None if self._stored_id else bits[0]
        return GetPlanRequest(job=self.job(self.upload.described()), a_bits=a_bits, b_bits=bits[-1])
