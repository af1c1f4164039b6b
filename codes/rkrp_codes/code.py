"""The parameters of a code.

A is cut into m blocks of rows and B into n blocks of columns, so the product is K = mn blocks A_j B_l,
numbered jn + l. Task i returns (Σ p_ij A_j)(Σ q_il B_l): those K blocks, weighted by kron(p_i, q_i).
The N = K + parity rows of weights are the generator, and any K independent ones give the product.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, get_args

from rkrp_codes.errors import InvalidArgumentError

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

Scheme = Literal["systematic", "nonsystematic", "orthopoly", "polynomial", "replicated"]
Coefficients = Literal["tuned", "gaussian"]
SCHEMES: tuple[Scheme, ...] = get_args(Scheme)
COEFFICIENTS: tuple[Coefficients, ...] = get_args(Coefficients)


@dataclass(frozen=True)
class Code:
    """How to encode a job. The planner chooses whichever of `m`, `n` and `parity` are left out.

    By default the product is cut into many tiles, with parity only over the last few. Setting `m`, `n`
    or `parity` asks for a fixed code, as in the paper.

    Attributes:
        scheme: "systematic" or "nonsystematic" RKRP, or a baseline, "orthopoly" or "polynomial".
            "replicated" has plain copies in place of parity, so nothing is ever decoded.
        m: Blocks that the rows of A are cut into.
        n: Blocks that the columns of B are cut into.
        parity: How many tasks to run beyond the m·n that are needed. That many workers can be late
            without delaying the job.
        seed: Picks the coefficients. The baselines ignore it.
        coefficients: "tuned" for good worst-case conditioning, or "gaussian" as in the RKRP paper.
            The baselines ignore it.
        refill: Whether idle workers get fresh tasks in place of failed and late ones.

    >>> Code(m=2, n=3, parity=2).generator().shape
    (8, 6)
    """

    scheme: Scheme = "systematic"
    m: int | None = None
    n: int | None = None
    parity: int | None = None
    seed: int = 0
    coefficients: Coefficients = "tuned"
    refill: bool = True

    def __post_init__(self) -> None:
        for name in ("scheme", "seed", "coefficients", "refill"):
            if getattr(self, name) is None:
                object.__setattr__(self, name, getattr(Code, name))
        for name, choices in (("scheme", SCHEMES), ("coefficients", COEFFICIENTS)):
            if (value := getattr(self, name)) not in choices:
                raise InvalidArgumentError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
        for name, least, bits in (("m", 1, 32), ("n", 1, 32), ("parity", 0, 32), ("seed", 0, 64)):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, _checked_int(name, value, least, bits))
        if self.refill not in (True, False):
            raise InvalidArgumentError(f"refill must be True or False, not {self.refill!r}")
        object.__setattr__(self, "refill", bool(self.refill))

    @property
    def has_plain_tasks(self) -> bool:
        """Whether workers see blocks of the operands as they are."""
        return self.scheme in ("systematic", "replicated")

    def counts(self) -> tuple[int, int, int]:
        """Return (m, n, parity), all of which must be set."""
        if self.m is None or self.n is None or self.parity is None:
            unset = [name for name in ("m", "n", "parity") if getattr(self, name) is None]
            raise InvalidArgumentError(f"this needs a code with m, n and parity; set {' and '.join(unset)}")
        return self.m, self.n, self.parity

    def generator(self) -> NDArray[np.float64]:
        """Return the (m·n + parity) × (m·n) array whose row i weighs the blocks in task i's result."""
        from rkrp_codes import schemes  # here, so that naming a code does not load NumPy

        return schemes.khatri_rao(*schemes.coefficients(self))


def _checked_int(name: str, value: int, least: int, bits: int) -> int:
    """Return an option as an int, or raise if it is not a whole number from `least` to under 2**bits."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise InvalidArgumentError(f"{name} must be a whole number, not {value!r}")
    if not least <= value < 2**bits:
        raise InvalidArgumentError(f"{name} must be at least {least} and under 2**{bits}, not {value}")
    return operator.index(value)
