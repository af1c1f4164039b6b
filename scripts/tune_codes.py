"""Write the table of tuned coefficients, codes/rkrp_codes/tuned.txt.

    OPENBLAS_NUM_THREADS=1 python scripts/tune_codes.py

The goal is the worst condition number over all sets of K survivors. With C = G (GᵀG)⁻¹ and H = C Gᵀ, losing
the tasks E leaves a square matrix whose inverse has, by the Woodbury identity, the squared Frobenius norm

    f(E) = ‖C‖² + trace((I − H)[E, E]⁻¹ (C Cᵀ)[E, E]),

so a set costs an S × S inverse rather than a K × K one. L-BFGS minimises a soft maximum of ‖G‖₂² f(E) over
all E. Every singular set is a wall that descent cannot cross, so a ridge on I − H first lowers the walls and
is then taken away in steps.

Seeds and iteration counts are fixed, so a rerun on one machine gives the same table. Another BLAS rounds
differently and may reach other minima, which is why the table is shipped rather than computed.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
from scipy.optimize import minimize

from rkrp_codes.code import Scheme
from rkrp_codes.schemes import TABLE_PATH, Floats, khatri_rao, with_plain_tasks

HEADER = """\
# Tuned coefficients, written by scripts/tune_codes.py. One code a line, with m <= n:
#   scheme mxn+parity | worst condition number | coded rows of P | coded rows of Q
# Commas part the rows. Each is scaled to unit length when it is read.
"""
SCALE = 9999
# Each stage is (ridge, sharpness of the soft maximum, iterations).
STAGES = (*((10.0**-power, 1.0, 30) for power in range(2, 8)), (1e-12, 2.0, 30), (1e-12, 16.0, 50))
ROTATIONS = 200


def covered() -> Iterator[tuple[Scheme, int, int, int]]:
    """Yield the (scheme, m, n, parity) of every entry."""
    shapes = [(m, n) for m in range(1, 6) for n in range(max(m, 2), 33) if m * n <= 32]
    for m, n in shapes:
        for parity in range(1, most_parity(m * n) + 1):
            yield "systematic", m, n, parity
    # These store K + S rows rather than S, so long, thin shapes would fill most of the table.
    for m, n in shapes:
        if m * n <= 16 or n <= 8:
            for parity in range(most_parity(m * n) + 1):
                yield "nonsystematic", m, n, parity


def most_parity(blocks: int) -> int:
    """The search visits every set of survivors, and beyond this there are too many."""
    return 4 if blocks <= 16 else 3


def starts(blocks: int, parity: int) -> int:
    """Random starts for one code: more where they are cheap and the minima are many."""
    return 2 if parity < 2 or blocks > 16 else 3 if blocks > 6 else 6


class Problem:
    """The search for one code. A point is its coded rows of P and Q side by side, of any length."""

    def __init__(self, scheme: Scheme, m: int, n: int, parity: int) -> None:
        self.m, self.n, self.parity = m, n, parity
        self.systematic = scheme == "systematic"
        self.tasks = m * n + parity
        self.coded = parity if self.systematic else self.tasks
        self.lost = np.array(list(itertools.combinations(range(self.tasks), parity)), dtype=np.intp)
        # Sets run along the last axis, where NumPy is fast; its batched inverse is slow on tiny matrices.
        self.pairs = np.ascontiguousarray(self.lost.T[:, None] * self.tasks + self.lost.T[None, :])

    def factors(self, point: Floats) -> tuple[Floats, Floats]:
        rows = point.reshape(self.coded, self.m + self.n)
        return rows[:, : self.m], rows[:, self.m :]

    def generator(self, point: Floats) -> Floats:
        p, q = map(unit_rows, self.factors(point))
        return khatri_rao(*with_plain_tasks(p, q)) if self.systematic else khatri_rao(p, q)

    def loss(self, point: Floats, ridge: float, sharpness: float) -> tuple[float, Floats]:
        """Return the logarithm of the soft maximum, and its gradient."""
        g = self.generator(point)
        squares, directions = np.linalg.eigh(g.T @ g)
        gram_inverse = (directions / squares) @ directions.T
        c = g @ gram_inverse
        identity = np.eye(self.tasks)
        residual = identity - c @ g.T

        inverse = invert_each((residual + ridge * identity).take(self.pairs))
        product = np.einsum("ijs,jks->iks", inverse, (c @ c.T).take(self.pairs))
        f = np.abs(np.sum(c * c) + np.einsum("iis->s", product))
        weights = (f / f.max()) ** sharpness
        value = math.log(f.max() * squares[-1]) + math.log(weights.sum()) / sharpness
        weights /= weights.sum() * f

        inverse *= weights
        by_c = 2 * (self.scatter(inverse) + weights.sum() * identity) @ c
        by_h = self.scatter(np.einsum("ijs,jks->iks", product, inverse))
        by_g = residual @ (2 * by_h @ c + by_c @ gram_inverse) - c @ by_c.T @ c
        by_g += 2 * np.outer(g @ directions[:, -1], directions[:, -1]) / squares[-1]

        by_rows = by_g[-self.coded :].reshape(self.coded, self.m, self.n)
        p, q = self.factors(point)
        by_p = through_scaling(p, np.einsum("ijl,il->ij", by_rows, unit_rows(q)))
        by_q = through_scaling(q, np.einsum("ijl,ij->il", by_rows, unit_rows(p)))
        return value, np.hstack([by_p, by_q]).ravel()

    def scatter(self, blocks: Floats) -> Floats:
        """Add each set's S × S block into its place in an N × N matrix."""
        sums = np.bincount(self.pairs.ravel(), blocks.ravel(), self.tasks**2)
        return sums.reshape(self.tasks, self.tasks).astype(np.float64)

    def descend(self, point: Floats, ridge: float, sharpness: float, iterations: int) -> Floats:
        found = minimize(
            self.loss,
            point,
            (ridge, sharpness),
            "L-BFGS-B",
            jac=True,
            options={"maxiter": iterations, "maxfun": 2 * iterations},
        )
        return np.hstack([unit_rows(rows) for rows in self.factors(found.x)]).ravel()

    def worst_condition(self, point: Floats) -> float:
        g = self.generator(point)
        return max(float(np.linalg.cond(np.delete(g, lost, axis=0))) for lost in self.lost)


def unit_rows(rows: Floats) -> Floats:
    unit: Floats = rows / np.sqrt(np.sum(rows * rows, axis=-1, keepdims=True))
    return unit


def through_scaling(rows: Floats, gradient: Floats) -> Floats:
    """Turn a gradient by `unit_rows(rows)` into one by `rows`."""
    squares = np.sum(rows * rows, axis=1, keepdims=True)
    along = rows * np.sum(rows * gradient, axis=1, keepdims=True) / squares
    tangent: Floats = (gradient - along) / np.sqrt(squares)
    return tangent


def invert_each(matrices: Floats) -> Floats:
    """Invert the positive definite `matrices[:, :, s]` in place, by Gauss-Jordan elimination."""
    for k in range(len(matrices)):
        pivot, column = matrices[k, k].copy(), matrices[:, k].copy()
        matrices[:, k], matrices[k, k], column[k] = 0.0, 1.0, 0.0
        matrices[k] /= pivot
        matrices -= column[:, None] * matrices[k]
    return matrices


def away_from_zero(rows: Floats, rng: np.random.Generator) -> Floats:
    """Rotate the rows, which changes no singular value, so that every task mixes every block."""
    width = rows.shape[1]
    rotated = rows @ np.linalg.qr(rng.standard_normal((ROTATIONS, width, width))).Q
    best: Floats = rotated[np.abs(rotated).min(axis=(1, 2)).argmax()]
    return best


def tune(scheme: Scheme, m: int, n: int, parity: int) -> str:
    """Return one line of the table."""
    problem = Problem(scheme, m, n, parity)
    rng = np.random.default_rng([m, n, parity])
    points = []
    for _ in range(starts(m * n, parity)):
        point = rng.standard_normal(problem.coded * (m + n))
        for stage in STAGES:
            point = problem.descend(point, *stage)
        points.append(point)
    factors = problem.factors(min(points, key=lambda point: problem.loss(point, 1e-12, 1000.0)[0]))
    if not problem.systematic:
        factors = away_from_zero(factors[0], rng), away_from_zero(factors[1], rng)
    whole = [np.rint(SCALE * rows * np.copysign(1.0, rows[:, :1])) for rows in factors]
    worst = problem.worst_condition(np.hstack(whole))
    text = (", ".join(" ".join(str(int(value)) for value in row) for row in rows) for rows in whole)
    return " | ".join([f"{scheme} {m}x{n}+{parity}", f"{worst:.1f}", *text])


@click.command(help="Write the table of tuned coefficients. It takes several minutes.")
@click.option("-o", "--output", type=click.Path(dir_okay=False, path_type=Path), default=TABLE_PATH)
def main(output: Path) -> None:
    lines = []
    for entry in covered():
        lines.append(tune(*entry))
        click.echo(" | ".join(lines[-1].split(" | ")[:2]))
    output.write_text(HEADER + "\n".join(lines) + "\n", encoding="ascii")


if __name__ == "__main__":
    main()
