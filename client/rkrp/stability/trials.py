"""The paper's trial: encode Gaussian operands, lose N − K tasks at random, and decode.

A trial's error is ‖w − ŵ‖ / ‖w‖. In the paper, w holds one entry of each of the K block products, and ŵ is
its decoded value. Here that entry is the first.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rkrp_codes.code import Code
from rkrp_codes.decoding import Decoder
from rkrp_codes.encoding import encode
from rkrp_codes.errors import AccuracyError
from rkrp_codes.group import Checked, Group, Solution
from rkrp_codes.partition import Array, length, spans
from rkrp_codes.result import Result
from rkrp_codes.scaling import Scaled, ldexp
from rkrp_codes.schemes import coefficients, khatri_rao, refill_coefficients

BLOCK_SIDE = 16
INNER = 100
"""The rows and columns of a block product, and the inner dimension. The paper leaves both open."""

TRIALS_PER_JOB = 10
"""How many trials share their operands and code, and differ only in their stragglers.

Encoding N tasks costs about as much as ten decodings.
"""


@dataclass(frozen=True)
class Outcome:
    """The result of one trial.

    Attributes:
        error: The relative error ‖w − ŵ‖ / ‖w‖.
        system: The matrix that the decoder inverted.
        extra_results: How many results beyond K the guard asked for.
    """

    error: float
    system: Array
    extra_results: int


class Job:
    """Fresh Gaussian operands under one code. Each task is computed when it is first needed.

    Attributes:
        _truth: The vector w, computed in extended precision.
        _results: The results of the code's tasks that have been computed so far, by task number.
    """

    def __init__(self, code: Code, tolerance: float, rng: np.random.Generator) -> None:
        m, n, _ = code.counts()
        a, b = rng.standard_normal((m * BLOCK_SIDE, INNER)), rng.standard_normal((n * BLOCK_SIDE, INNER))
        self._code, self._tolerance = code, tolerance
        self._p, self._q = coefficients(code)
        self._group = Group(Scaled(a, np.float64), Scaled(b, np.float64), m, n, rng=rng.spawn(1)[0])
        self._truth = (a[::BLOCK_SIDE].astype(np.longdouble) @ b[::BLOCK_SIDE].T).ravel()
        self._results: dict[int, Checked] = {}

    def decode(self, survivors: Array) -> Outcome:
        """Decode from the tasks in `survivors`, and measure the error.

        As in the master, a plain copy of the weakest block is added while the estimate is over the tolerance.
        """
        group = self._group
        for task in set(survivors) - self._results.keys():
            self._results[task] = self._run(self._p[task], self._q[task])
        results = [self._results[task] for task in survivors]
        solution = Solution(group, results)
        while solution.estimate > self._tolerance and solution.weakest_block is not None:
            j, l = divmod(solution.weakest_block, group.n)
            index = len(self._p) + len(results) - len(survivors)
            results.append(self._run(*refill_coefficients(self._code, index, [j], [l])))
            solution = Solution(group, results)

        scaled = solution.decoder.decode(
            [checked.result.values[:1, :1] for checked in results], range(len(self._truth))
        )
        exponents = np.add.outer(group.a.exponents[::BLOCK_SIDE], group.b.exponents[::BLOCK_SIDE])
        decoded = ldexp(np.ravel(scaled), exponents.ravel())
        error = np.linalg.norm(decoded - self._truth) / np.linalg.norm(self._truth)
        return Outcome(float(error), solution.decoder.system, len(results) - len(survivors))

    def _run(self, p: Array, q: Array) -> Checked:
        """Compute the task with coefficients p and q as a worker would, and check it if the guard is on."""
        group, inner = self._group, slice(0, INNER)
        values = encode(group.a, p, inner) @ encode(group.b, q, inner).T
        if math.isinf(self._tolerance):  # the check changes no value, and only the guard reads its estimate
            return Checked(p, q, Result(values), noise=0.0)
        if (checked := group.check(p, q, values)) is None:
            raise AccuracyError(f"the check refused an honest result of {self._code}")
        return checked


def outcomes(code: Code, tolerance: float, trials: int, rng: np.random.Generator) -> Iterator[Outcome]:
    """Run trials of `code`, with seeds from `rng` in place of its own."""
    for batch in spans(trials, TRIALS_PER_JOB):
        job = Job(_reseeded(code, rng), tolerance, rng)
        for _ in range(length(batch)):
            yield job.decode(_survivors(code, rng))


def log_conditions(code: Code, trials: int, rng: np.random.Generator) -> Iterator[float]:
    """Yield the `log_condition` of the decoder's system, each time with fresh coefficients and stragglers."""
    for _ in range(trials):
        p, q = coefficients(_reseeded(code, rng))
        survivors = _survivors(code, rng)
        yield log_condition(Decoder.factor(khatri_rao(p[survivors], q[survivors])).system)


def log_condition(system: Array) -> float:
    """Return the natural logarithm of a matrix's condition number, or zero if there is nothing to invert."""
    return math.log(np.linalg.cond(system)) if system.size else 0.0


def _reseeded(code: Code, rng: np.random.Generator) -> Code:
    return replace(code, seed=int(rng.integers(2**63)))


def _survivors(code: Code, rng: np.random.Generator) -> Array:
    m, n, parity = code.counts()
    return np.sort(rng.choice(m * n + parity, m * n, replace=False))
