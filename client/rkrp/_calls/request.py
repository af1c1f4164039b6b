"""Describing two operands to the master."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rkrp._calls.upload import Upload
from rkrp._operands import inputs, labels
from rkrp_codes.code import Code
from rkrp_codes.errors import InvalidArgumentError
from rkrp_codes.operands import DType, Factor, product_dtype
from rkrp_codes.partition import Array
from rkrp_proto.v1.master_pb2 import GetPlanRequest, Job
from rkrp_proto.v1.matrix_pb2 import Matrix
from rkrp_runtime.code_messages import code_to_proto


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
    axes: tuple[labels.Axis, labels.Axis] = (labels.Axis(), labels.Axis())
    transposed: bool = False
    conjugated: bool = False

    def header(self, *, on_right: bool) -> Matrix:
        """A vector is a row on the left, and a column on the right."""
        turned = self.transposed if len(self.shape) == 2 else self.stored_shape[on_right] != 1
        return Matrix(stored_id=self.id, transposed=turned, conjugated=self.conjugated)


class Request:
    """A job's operands, checked, aligned and ready to send. `x.T @ x` and `x @ x` send x once.

    Attributes:
        arrays: The operands that are in this process's memory.
        code: The one that the job will have, as far as that is known.
        needs: The revision that the master must have, and for what.
    """

    def __init__(self, a: Any, b: Any, code: Code | None, tolerance: float | None) -> None:
        a, b = labels.computed(a), labels.computed(b)
        left = a if isinstance(a, Held) else inputs.as_array("a", a)
        right = b if isinstance(b, Held) else inputs.as_array("b", b)
        self.shapes = inputs.Shapes.of(left.shape, right.shape)
        self.dtype = product_dtype(left.dtype, right.dtype)
        order = labels.row_order(
            a.axes[1] if isinstance(a, Held) else labels.columns_of(a),
            b.axes[0] if isinstance(b, Held) else labels.rows_of(b),
        )
        self._held = [
            x.header(on_right=bool(at)) if isinstance(x, Held) else None for at, x in enumerate((a, b))
        ]
        self._mirrored = False
        self.arrays = self._aligned(left, right, order)
        self.upload = Upload(*self.arrays)
        self._asked, self._tolerance = inputs.checked_code(code), inputs.checked_tolerance(tolerance)
        self.code = next((x.code for x in (a, b) if isinstance(x, Held)), self._asked)
        self.needs = needs_for(self.code)
        if self._held[1] or (self._held[0] and (self._held[0].transposed or self._held[0].conjugated)):
            self.needs = (2, "a stored matrix that is transposed or on the right")

    def job(self, headers: list[Matrix]) -> Job:
        """Given one of the upload's forms of its headers."""
        sent = iter(headers)
        a = self._held[0] or next(sent)
        b = self._held[1] or next(sent, Matrix(same_as_a=True, transposed=a.transposed != self._mirrored))
        return Job(a=a, b=b, code=code_to_proto(self._asked), tolerance=self._tolerance)

    def question(self) -> GetPlanRequest:
        """For its plan. Integers are read for that, since large ones are cut into limbs."""
        bits = [Factor(array).bits if self.dtype.kind in "bi" else None for array in self.arrays] or [None]
        return GetPlanRequest(job=self.job(self.upload.described()), a_bits=bits[0], b_bits=bits[-1])

    def _aligned(self, left: Held | Array, right: Held | Array, order: list[int] | None) -> list[Array]:
        if isinstance(left, Held):
            if not isinstance(right, Held):
                return [inputs.as_right(right if order is None else right[order])]
            if order is not None:
                raise InvalidArgumentError(
                    "the labels of the two stored matrices are in different orders; align them before storing"
                )
            return []
        if isinstance(right, Held):
            return [inputs.as_left(left if order is None else left[..., np.argsort(order)])]
        left, right = labels.aligned(inputs.as_left(left), inputs.as_right(right), order)
        self._mirrored = inputs.same_entries(left.T, right)
        return [left] if self._mirrored or inputs.same_entries(left, right) else [left, right]


def needs_for(code: Code) -> tuple[int, str]:
    """The revision that a master must have for this code, and why."""
    return (1, "the replicated scheme") if code.scheme == "replicated" else (0, "")
