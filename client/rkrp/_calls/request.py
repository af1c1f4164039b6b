"""Describing two operands to the master."""

from typing import Any

from rkrp._calls.upload import Upload
from rkrp._operands import inputs
from rkrp._operands.lazy import Lazy
from rkrp._operands.pair import Held, Pair
from rkrp_codes.code import Code
from rkrp_codes.operands import Factor
from rkrp_proto.v1.master_pb2 import GetPlanRequest, Job
from rkrp_proto.v1.matrix_pb2 import Matrix
from rkrp_runtime.code_messages import code_to_proto


class Request:
    """A job's operands and options, checked and ready to send. `x.T @ x` and `x @ x` send x once.

    Attributes:
        pair: The two operands, checked against each other and aligned.
        sent: The operands whose entries are read and sent at each attempt. Stored ones are left out.
        upload: What sends those entries.
        code: The code that the job will have, as far as that is known. A stored operand brings its own.
        needs: The master revision that the job needs, and the name of the feature that needs it.
        _held: For each side, the header that names its stored matrix, or None if its entries are sent.
        _mirrored: Whether the job is `x.T @ x`.
        _asked: The code that the caller asked for.
    """

    def __init__(self, a: Any, b: Any, code: Code | None, tolerance: float | None) -> None:
        self.pair = pair = Pair(a, b)
        sides = pair.left, pair.right
        self._held = [
            _header(x, on_right=bool(at)) if isinstance(x, Held) else None for at, x in enumerate(sides)
        ]
        self._mirrored, self.sent = pair.mirrored, [x for x in sides if not isinstance(x, Held)]
        if self._mirrored or (len(self.sent) == 2 and inputs.same_entries(*sides)):
            self.sent.pop()
        self.upload = Upload(*self.sent)
        self._asked, self._tolerance = inputs.checked_code(code), inputs.checked_tolerance(tolerance)
        codes = [x.code for x in sides if isinstance(x, Held)] or [self._asked]
        self.code = min(codes, key=lambda code: code.has_plain_tasks)
        self.needs = needs_for(self.code)
        if self._held[1] or (self._held[0] and (self._held[0].transposed or self._held[0].conjugated)):
            self.needs = (2, "a stored matrix that is transposed or on the right")
        if pair.shapes.layers > 1:
            self.needs = (3, "a batch")

    def job(self, headers: list[Matrix]) -> Job:
        """Build the Job message. `headers` are the upload's headers for the `sent` operands, in any form."""
        sent = iter(headers)
        a = self._held[0] or next(sent)
        b = self._held[1] or next(sent, Matrix(same_as_a=True, transposed=a.transposed != self._mirrored))
        return Job(a=a, b=b, code=code_to_proto(self._asked), tolerance=self._tolerance)

    def question(self) -> GetPlanRequest:
        """Build the request that asks for this job's plan, with no entries in it.

        Integer operands in memory are scanned for their largest magnitude. The plan depends on it, because
        large integers are cut into limbs.
        """
        exact = self.pair.dtype.kind in "bi"
        bits = [Factor(x).bits if exact and not isinstance(x, Lazy) else None for x in self.sent] or [None]
        return GetPlanRequest(job=self.job(self.upload.described()), a_bits=bits[0], b_bits=bits[-1])


def needs_for(code: Code) -> tuple[int, str]:
    """Return the master revision that a code needs, and the name of the feature that needs it."""
    return (1, "the replicated scheme") if code.scheme == "replicated" else (0, "")


def _header(held: Held, *, on_right: bool) -> Matrix:
    """Return the header that names a stored operand. A vector is a row on the left, a column on the right."""
    turned = held.transposed if len(held.shape) == 2 else held.stored_shape[on_right] != 1
    return Matrix(stored_id=held.id, transposed=turned, conjugated=held.conjugated)
