"""The coefficients of the five schemes.

Task i multiplies Σ p_ij A_j by Σ q_il B_l, so a scheme is a choice of P (N × m) and Q (N × n), and the
generator is their row-wise Khatri-Rao product: row i is kron(p_i, q_i).

    systematic     unit vectors for the first K tasks, random for the rest
    nonsystematic  random for all N
    orthopoly      p_ij = T_j(x_i), q_il = T_lm(x_i) at the Chebyshev nodes x_i = cos((2i + 1)π / 2N)
    polynomial     p_ij = x_i^j,    q_il = x_i^lm    at x_i evenly spaced in [-1, 1]
    replicated     unit vectors for all N: task i is block i mod K

"Random" is N(0, 1) in the RKRP paper. Any K such rows are independent, but some sets of K barely are.
Tuned rows have unit length and come from a table that minimises the worst condition number over all sets of
K, or from a cheap draw where the table has no entry. Permuting blocks or coded tasks, and flipping their
signs, changes no singular value, so one entry serves every seed.

The table holds both RKRP schemes for K ≤ 16 with up to 4 parity tasks, and for K ≤ 32 with up to 3 (past
K = 16, the nonsystematic one only for m, n ≤ 8).
"""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from rkrp_codes.errors import InvalidArgumentError

Floats = NDArray[np.float64]


class Parameters(Protocol):
    """The fields of a code that its coefficients depend on. `Code` satisfies this protocol."""

    @property
    def scheme(self) -> str: ...

    @property
    def seed(self) -> int: ...

    @property
    def coefficients(self) -> str: ...

    def counts(self) -> tuple[int, int, int]: ...


TABLE_PATH = Path(__file__).with_name("tuned.txt")
"""The table of tuned coefficients, which `scripts/tune_codes.py` writes."""

# The smallest magnitude of a drawn weight, before its row is brought to unit length. A small weight amplifies
# the error of one lost block, and weights of nearly equal size make 2 × 2 minors nearly singular. Magnitudes
# uniform in [0.2, 1] gave the lightest tail between the two.
_SMALLEST_MAGNITUDE = 0.2
# The same limit for parity in the tail of a tiling. One lost tile is by far the usual case there, so small
# weights matter more than minors.
_SMALLEST_IN_A_TAIL = 0.5
# Random rows of up to _NARROW_WIDTH entries often point the same way. So each is chosen from _CANDIDATES
# draws, as the one furthest in angle from the last _RECENT_ROWS rows. The three values are judgements, which
# trade conditioning against the time to draw a code.
_NARROW_WIDTH = 4
_CANDIDATES = 16
_RECENT_ROWS = 256


def coefficients(code: Parameters) -> tuple[Floats, Floats]:
    """Return P (N × m) and Q (N × n): fresh arrays that depend on nothing but the code's fields.

    >>> from rkrp_codes.code import Code
    >>> p, q = coefficients(Code(m=2, n=3, parity=2))
    >>> p.shape, q.shape, p[4].tolist(), q[4].tolist()
    ((8, 2), (8, 3), [0.0, 1.0], [0.0, 1.0, 0.0])
    """
    m, n, parity = code.counts()
    tasks = m * n + parity
    if code.scheme == "orthopoly":
        angles = (2 * np.arange(tasks)[:, None] + 1) * np.pi / (2 * tasks)
        return np.cos(angles * np.arange(m)), np.cos(angles * (m * np.arange(n)))
    if code.scheme == "polynomial":
        nodes = np.linspace(-1.0, 1.0, tasks)[:, None]
        return nodes ** np.arange(m), nodes ** (m * np.arange(n))

    if code.scheme == "replicated":
        blocks = np.arange(tasks) % (m * n)
        return np.eye(m)[blocks // n], np.eye(n)[blocks % n]

    rng = np.random.default_rng(code.seed)
    coded = parity if code.scheme == "systematic" else tasks
    if code.coefficients == "gaussian":
        p, q = rng.standard_normal((coded, m)), rng.standard_normal((coded, n))
    elif (entry := _table_entry(code.scheme, m, n, parity)) is not None:
        tasks_order = rng.permutation(coded)
        p, q = (_shuffled(rng, rows[tasks_order]) for rows in entry)
    else:
        p, q = _draw_apart(rng, coded, m), _draw_apart(rng, coded, n)
    return with_plain_tasks(p, q) if code.scheme == "systematic" else (p, q)


def khatri_rao(p: Floats, q: Floats) -> Floats:
    """Return the N × mn array whose row i is kron(p[i], q[i]).

    >>> khatri_rao(np.array([[1.0, 2.0]]), np.array([[3.0, 4.0, 5.0]])).tolist()
    [[3.0, 4.0, 5.0, 6.0, 8.0, 10.0]]
    """
    return (p[:, :, None] * q[:, None, :]).reshape(len(p), p.shape[1] * q.shape[1])


def with_plain_tasks(p: Floats, q: Floats) -> tuple[Floats, Floats]:
    """Return the systematic code with these parity rows: task jn + l is the plain block (j, l)."""
    m, n = p.shape[1], q.shape[1]
    return np.vstack([np.repeat(np.eye(m), n, axis=0), p]), np.vstack([np.tile(np.eye(n), (m, 1)), q])


def refill_coefficients(
    code: Parameters, index: int, rows: Sequence[int], cols: Sequence[int]
) -> tuple[Floats, Floats]:
    """Return p and q for refill task `index`, which mixes just these block rows and block columns.

    Both have unit length, so a refill over one block is a plain copy.

    >>> from rkrp_codes.code import Code
    >>> p, q = refill_coefficients(Code(m=2, n=3, parity=2), 8, rows=[1], cols=[2])
    >>> p.tolist(), q.tolist()
    ([0.0, 1.0], [0.0, 0.0, 1.0])
    """
    m, n, parity = code.counts()
    if code.scheme not in ("systematic", "nonsystematic"):
        raise InvalidArgumentError(f"the {code.scheme} scheme has no tasks beyond its first m·n + parity")
    if index < m * n + parity:
        raise InvalidArgumentError(f"refill tasks are numbered from {m * n + parity}, not {index}")
    return _fresh_row(code, index, rows, cols, _SMALLEST_MAGNITUDE)


def tile_coefficients(
    code: Parameters, index: int, mixes: tuple[Sequence[int], Sequence[int]] | None
) -> tuple[Floats, Floats]:
    """Return p and q for task `index` of a tiling.

    With `mixes`, it is parity over those block rows and block columns. Without, it is the plain tile `index`.
    """
    if mixes:
        return _fresh_row(code, index, *mixes, _SMALLEST_IN_A_TAIL)
    m, n, _ = code.counts()
    return np.eye(1, m, index // n)[0], np.eye(1, n, index % n)[0]


def _fresh_row(
    code: Parameters, index: int, rows: Sequence[int], cols: Sequence[int], smallest: float
) -> tuple[Floats, Floats]:
    """Draw p and q over some block rows and columns. The same seed and `index` give the same draw."""
    m, n, _ = code.counts()
    # A spawn key, unlike a longer seed, cannot collide with the stream of another code's seed.
    rng = np.random.default_rng(np.random.SeedSequence(code.seed, spawn_key=(index,)))
    return _draw_over(rng, rows, m, "rows", smallest), _draw_over(rng, cols, n, "cols", smallest)


@cache
def _table() -> dict[str, str]:
    """Return the table's lines by the name of their code. Only the line that is needed gets parsed."""
    lines = TABLE_PATH.read_text(encoding="ascii").splitlines()
    return {line.partition(" | ")[0]: line for line in lines if not line.startswith("#")}


def _table_entry(scheme: str, m: int, n: int, parity: int) -> tuple[Floats, Floats] | None:
    """Return the tuned P and Q of a code's coded tasks, or None if the table has no entry for it."""
    line = _table().get(f"{scheme} {min(m, n)}x{max(m, n)}+{parity}")
    if line is None:
        return None
    narrow, wide = (
        _unit_rows(np.array([row.split() for row in field.split(",")], dtype=np.float64))
        for field in line.split(" | ")[2:]
    )
    return (narrow, wide) if m <= n else (wide, narrow)


def _shuffled(rng: np.random.Generator, rows: Floats) -> Floats:
    """Return coefficients with the columns permuted, and the signs of rows and columns flipped at random."""
    count, width = rows.shape
    if width == 1:
        return np.ones((count, 1))
    signs = np.outer(rng.choice((-1.0, 1.0), count), rng.choice((-1.0, 1.0), width))
    shuffled: Floats = signs * rows[:, rng.permutation(width)]
    return shuffled


def _draw_apart(rng: np.random.Generator, count: int, width: int) -> Floats:
    """Draw `count` unit rows. If they are narrow, keep their directions apart."""
    rows = _draw(rng, count, width)
    if 1 < width <= _NARROW_WIDTH:
        for i in range(1, count):
            candidates = _draw(rng, _CANDIDATES, width)
            cosines = np.abs(candidates @ rows[max(0, i - _RECENT_ROWS) : i].T)
            rows[i] = candidates[cosines.max(axis=1).argmin()]
    return rows


def _draw_over(
    rng: np.random.Generator, blocks: Sequence[int], width: int, name: str, smallest: float
) -> Floats:
    """Draw a unit vector that is zero except at `blocks`. `name` is the argument that an error blames."""
    support = sorted(set(blocks))
    if not support or support[0] < 0 or support[-1] >= width:
        raise InvalidArgumentError(f"{name} must name some of the blocks 0 to {width - 1}, not {support}")
    vector = np.zeros(width)
    vector[support] = _draw(rng, 1, len(support), smallest)[0]
    return vector


def _draw(rng: np.random.Generator, count: int, width: int, smallest: float = _SMALLEST_MAGNITUDE) -> Floats:
    """Draw `count` rows with random signs and magnitudes in [smallest, 1], and bring them to unit length."""
    if width == 1:
        return np.ones((count, 1))
    signed = rng.uniform(-1.0, 1.0, (count, width))
    return _unit_rows(np.copysign(smallest, signed) + (1 - smallest) * signed)


def _unit_rows(rows: Floats) -> Floats:
    unit: Floats = rows / np.linalg.norm(rows, axis=-1, keepdims=True)
    return unit
