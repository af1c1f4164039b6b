"""The products that are timed, and the check of each answer."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]

_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Case:
    """A product of side × side: of two square matrices, or with `tall_rows`, XᵀX."""

    side: int
    tall_rows: int = 0

    def operands(self) -> tuple[Matrix, Matrix]:
        """The same in every process."""
        rng = np.random.default_rng(self.side)
        if self.tall_rows:
            x = _centred(rng, self.tall_rows, self.side)
            return x.T, x
        return _centred(rng, self.side, self.side), _centred(rng, self.side, self.side)

    def speed(self, seconds: Sequence[float]) -> str:
        """At the median time. XᵀX counts each symmetric pair once."""
        flops = self.tall_rows * self.side**2 or 2 * self.side**3
        return f"{flops / statistics.median(seconds) / 1e9:.0f} Gflop/s"

    def __str__(self) -> str:
        return f"XᵀX of {self.tall_rows:,} × {self.side}" if self.tall_rows else f"{self.side}²"


def check(a: Matrix, b: Matrix, product: Matrix) -> None:
    """Raise unless product · x = a (b x) for a random x, as nearly as entries within tolerance allow."""
    x = np.random.default_rng().uniform(1, 2, b.shape[1])
    row_norms, column_norms = np.sqrt(np.einsum("ij,ij->i", a, a)), np.sqrt(np.einsum("ij,ij->j", b, b))
    allowed = _TOLERANCE * row_norms * (column_norms @ x)
    if product.shape != (len(a), len(x)) or not np.all(np.abs(product @ x - a @ (b @ x)) <= allowed):
        raise ArithmeticError("the product is wrong")


def _centred(rng: np.random.Generator, rows: int, columns: int) -> Matrix:
    matrix = rng.random((rows, columns))
    matrix -= 0.5
    return matrix
