"""One coded product of two scaled factors: its tasks' operands, the check of their results, its decoding."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rkrp_codes.checking import Checker, Finding
from rkrp_codes.decoding import Decoder
from rkrp_codes.partition import Array, block_height, block_rows, length
from rkrp_codes.rounding import default_tolerance
from rkrp_codes.scaling import Scaled
from rkrp_codes.schemes import khatri_rao
from rkrp_codes.sketch import Sketch


@dataclass(frozen=True)
class Checked:
    """A task's result that passed the check, with its coefficients and its estimated error.

    Attributes:
        unaudited: The check's finding, for as long as an audit might lower `noise`.
    """

    p: Array
    q: Array
    values: Array
    noise: float
    unaudited: Finding | None = None


class Group:
    """The product A B of factors a = A and b = Bᵀ, cut m × n. Making one prepares the check.

    Args:
        sketch_of_a: Checks from the left, without reading A.
        tolerance: Results are audited where their error bounds alone would not meet it.
    """

    def __init__(
        self,
        a: Scaled,
        b: Scaled,
        m: int,
        n: int,
        sketch_of_a: Sketch | None = None,
        rng: np.random.Generator | None = None,
        tolerance: float | None = None,
    ) -> None:
        self.a, self.b, self.m, self.n = a, b, m, n
        default = default_tolerance(np.result_type(a.dtype, b.dtype))
        self.tolerance = min(tolerance or default, default)
        self._from_left = sketch_of_a is not None
        self._checker = (
            Checker(b, n, sketch_of_a) if sketch_of_a else Checker(a, m, Sketch(b, n, a.rows, rng))
        )

    def check(self, p: Array, q: Array, values: Array) -> Checked | None:
        """Judge the result of the task with coefficients p and q. None means that it is wrong."""
        finding = self._checker.inspect(*self._oriented(p, q, values))
        if not finding.plausible:
            return None
        if not finding.suspects.size:
            return Checked(p, q, values, finding.noise())
        if finding.noise() <= self.tolerance / 2:
            return Checked(p, q, values, finding.noise(), finding)
        found = self._checker.audit(*self._oriented(p, q, values), finding.suspects)
        return (
            Checked(p, q, values, finding.noise(found)) if found / finding.least <= finding.ceiling else None
        )

    def audited(self, result: Checked) -> Checked:
        """The result with the closest estimate to be had."""
        if not (finding := result.unaudited):
            return result
        found = self._checker.audit(*self._oriented(result.p, result.q, result.values), finding.suspects)
        return replace(result, noise=finding.noise(found), unaudited=None)

    def _oriented(self, p: Array, q: Array, values: Array) -> tuple[Array, Array, Array]:
        return (values.T, q, p) if self._from_left else (values, p, q)


class Solution:
    """A group with at least K results, factored but not yet decoded.

    Attributes:
        estimate: The largest error to expect in an entry, relative to its row's and column's norms.
        weakest_block: The missing block with the largest error, whose plain copy would help most.
    """

    def __init__(self, group: Group, results: Sequence[Checked]) -> None:
        self.group = group
        self._values = [result.values for result in results]
        self.decoder = Decoder.factor(
            khatri_rao(np.array([result.p for result in results]), np.array([result.q for result in results]))
        )
        errors = self.decoder.block_errors([result.noise for result in results])
        if errors.max() > group.tolerance / 2:
            errors = self.decoder.block_errors([group.audited(result).noise for result in results])
        self.estimate = float(errors.max())
        self.weakest_block = max(self.decoder.missing, key=lambda block: errors[block], default=None)

    def rows(self, rows: slice) -> Array:
        """Decode some rows of the scaled product, in double precision."""
        a, b, m, n = self.group.a, self.group.b, self.group.m, self.group.n
        strip = np.empty((length(rows), b.rows), np.result_type(a.dtype, b.dtype, np.float64))
        height = block_height(a.rows, m)
        for j in range(rows.start // height, (rows.stop - 1) // height + 1):
            start, stop = max(rows.start, j * height), min(rows.stop, (j + 1) * height)
            parts = [values[start - j * height : stop - j * height] for values in self._values]
            for l, block in enumerate(self.decoder.decode(parts, range(j * n, (j + 1) * n))):
                columns = block_rows(b.rows, n, l)
                strip[start - rows.start : stop - rows.start, columns] = block[:, : length(columns)]
        strip[a.norms[rows] == 0] = 0
        strip[:, b.norms == 0] = 0
        return strip
