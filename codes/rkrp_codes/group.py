"""A group: one coded product of two scaled factors, with the check of its results and their decoding.

A job has one group for each slice of its inner dimension, or for each stack of a batch. `Group.check` turns a
worker's result into a `Checked`, which has an error estimate. K or more of those make a `Solution`, which
knows the error of the product before any of it is decoded.

The check's first estimate is cheap and loose. An audit, which recomputes some cells, gives a closer one, so
it is put off until an estimate is over half the tolerance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rkrp_codes.checking import Checker, Finding, StackChecker
from rkrp_codes.decoding import Decoder
from rkrp_codes.partition import (
    TILE_ENTRIES,
    Array,
    block_height,
    block_rows,
    by_layer,
    length,
    spans,
    within,
)
from rkrp_codes.result import Result
from rkrp_codes.rounding import default_tolerance
from rkrp_codes.scaling import Scaled
from rkrp_codes.schemes import khatri_rao
from rkrp_codes.sketch import Sketch

_TILES_DECODED_AT_ONCE = 4
"""How many tiles' worth of results one step of decoding reads.

A judgement, which trades working memory against the number of NumPy calls.
"""


@dataclass(frozen=True)
class Checked:
    """A task's result that passed the check, with its coefficients and its estimated error.

    Attributes:
        p: The task's weights on the blocks of A.
        q: Its weights on the blocks of B.
        noise: The largest error to expect in an entry, relative to its row's and column's norms.
        unaudited: The check's finding, for as long as an audit might lower `noise`.
    """

    p: Array
    q: Array
    result: Result
    noise: float
    unaudited: Finding | None = None


class Group:
    """The product A B of factors a = A and b = Bᵀ, cut m × n. Making one prepares the check.

    Args:
        sketch_of_a: A sketch that was made when A was stored. With it, results are checked from the left, and
            only an audit reads A.
        rng: Makes the check's secret repeatable, which is for experiments only.
        tolerance: Results are audited where their error bounds alone would not meet it. One that is looser
            than the default is replaced by the default.
        layers: How many products the factors hold. A stack is not cut, so m and n must be 1.

    Attributes:
        columns: The width of the product, which in a stack is that of one layer.
        strip_dtype: The type of decoded rows, which are always in double precision.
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
        layers: int = 1,
    ) -> None:
        self.a, self.b, self.m, self.n = a, b, m, n
        self.layers, self.columns = layers, b.rows // layers
        self.strip_dtype = np.result_type(a.dtype, b.dtype, np.float64)
        default = default_tolerance(np.result_type(a.dtype, b.dtype))
        self.tolerance = min(tolerance or default, default)
        self._from_left = sketch_of_a is not None
        if sketch_of_a:
            self._checker = Checker(b, n, sketch_of_a)
        else:
            self._checker = (
                StackChecker(a, b, layers) if layers > 1 else Checker(a, m, Sketch(b, n, a.rows, rng))
            )

    def check(self, p: Array, q: Array, result: Result | Array) -> Checked | None:
        """Check the result of the task with coefficients p and q. Return None if it is wrong."""
        result = result if isinstance(result, Result) else Result(result)
        finding = self._checker.inspect(*self._oriented(p, q, result))
        if not finding.plausible:
            return None
        if not finding.suspects.size:
            return Checked(p, q, result, finding.noise())
        if finding.noise() <= self.tolerance / 2:
            return Checked(p, q, result, finding.noise(), finding)
        found = self._checker.audit(*self._oriented(p, q, result), finding.suspects)
        return (
            Checked(p, q, result, finding.noise(found)) if found / finding.least <= finding.ceiling else None
        )

    def audited(self, checked: Checked) -> Checked:
        """Return a checked result with its closest error estimate, running the audit if that was put off."""
        if not (finding := checked.unaudited):
            return checked
        found = self._checker.audit(*self._oriented(checked.p, checked.q, checked.result), finding.suspects)
        return replace(checked, noise=finding.noise(found), unaudited=None)

    def strip(
        self, rows: slice, blocks: Callable[[int, slice], Sequence[Array]], strip: Array | None = None
    ) -> Array:
        """Piece some rows of the product together, in `strip` if one is given.

        `blocks(j, span)` returns a span of the rows of each of the n blocks in block row j. Entries whose row
        of A or column of B is zero are set to exact zeros.
        """
        a, b = self.a, self.b
        if strip is None:
            strip = np.empty((length(rows), self.columns), self.strip_dtype)
        height = block_height(a.rows, self.m)
        for j in range(rows.start // height, (rows.stop - 1) // height + 1):
            start, stop = max(rows.start, j * height), min(rows.stop, (j + 1) * height)
            for l, block in enumerate(blocks(j, slice(start - j * height, stop - j * height))):
                columns = block_rows(self.columns, self.n, l)
                strip[start - rows.start : stop - rows.start, columns] = block[:, : length(columns)]
        if a.has_zero_rows:
            strip[a.norms[rows] == 0] = 0
        if b.has_zero_rows:
            np.copyto(strip, 0, where=by_layer(b.norms == 0, self.layers, rows, a.rows))
        return strip

    def _oriented(self, p: Array, q: Array, result: Result) -> tuple[Result, Array, Array]:
        """Return a result and its row and column weights as the checker needs them: sketched side last."""
        return (result.transposed(), q, p) if self._from_left else (result, p, q)


class Solution:
    """A group with at least K results, factored but not yet decoded.

    Attributes:
        estimate: The largest error to expect in an entry, relative to its row's and column's norms.
        weakest_block: The missing block with the largest error, whose plain copy would help most.
        recovered: How many blocks have to be decoded, because no plain result gave them.
    """

    def __init__(self, group: Group, results: Sequence[Checked]) -> None:
        self.group = group
        self._results = [checked.result for checked in results]
        self.decoder = Decoder.factor(
            khatri_rao(np.array([result.p for result in results]), np.array([result.q for result in results]))
        )
        errors = self.decoder.block_errors([result.noise for result in results])
        if errors.max() > group.tolerance / 2:
            errors = self.decoder.block_errors([group.audited(result).noise for result in results])
        self.estimate = float(errors.max())
        self.weakest_block = max(self.decoder.missing, key=lambda block: errors[block], default=None)
        self.recovered = len(self.decoder.missing)

    @property
    def condition_number(self) -> float:
        """The condition number of the generator rows that are decoded from."""
        return self.decoder.condition_number

    def rows(self, rows: slice) -> Array:
        """Decode some rows of the scaled product, in double precision."""
        group = self.group
        strip = np.empty((length(rows), group.columns), group.strip_dtype)
        # One row is decoded from a row of every result, which together are m times its size.
        row_entries = len(self._results) * self._results[0].values.shape[1]
        for some in spans(rows.stop, _TILES_DECODED_AT_ONCE * TILE_ENTRIES // row_entries, rows.start):
            group.strip(some, self._blocks, strip[within(rows, some)])
        return strip

    def _blocks(self, j: int, rows: slice) -> Sequence[Array]:
        """Decode some rows of each block in block row j."""
        n = self.group.n
        return self.decoder.decode(
            [result.scaled(rows) for result in self._results], range(j * n, (j + 1) * n)
        )
