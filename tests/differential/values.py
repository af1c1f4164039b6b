"""The shapes and entries of a case's operands, as plain NumPy arrays."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Size:
    """The ranges of m, k and n in an m × k × n product."""

    weight: float
    m: tuple[int, int]
    k: tuple[int, int]
    n: tuple[int, int]
    may_be_square: bool = False
    large: bool = False
    """Whether an operand or the product is several times the memory of a small master."""


SIZES = {
    "small": Size(8, (1, 90), (1, 90), (1, 90), may_be_square=True),
    "tiny": Size(3, (1, 4), (1, 4), (1, 4), may_be_square=True),
    "empty": Size(0.5, (0, 1), (0, 1), (0, 1), may_be_square=True),
    "medium": Size(5, (300, 1100), (260, 600), (300, 1100), may_be_square=True),
    "deep": Size(2, (2, 120), (5000, 17_000), (2, 120)),
    "tall": Size(1, (5000, 30_000), (1, 40), (1, 9)),
    "wide": Size(1, (1, 9), (1, 40), (5000, 90_000)),
    "hypersparse": Size(1, (1, 60), (1, 60), (1, 60)),  # kinds.py spreads the k columns out
    "many tiles": Size(0.4, (1500, 1800), (1500, 1800), (1500, 1800), may_be_square=True),
    "large operand": Size(0.4, (3000, 4000), (2500, 3000), (1, 4), large=True),
    "large product": Size(0.4, (3000, 3500), (2, 9), (3000, 3500), large=True),
}

FORMS = {
    "matrix @ matrix": ("mk", "kn"),
    "matrix @ vector": ("mk", "k"),
    "vector @ matrix": ("k", "kn"),
    "vector @ vector": ("k", "k"),
    "batch @ batch": ("pmk", "pkn"),
    "batch @ matrix": ("pmk", "kn"),
    "matrix @ batch": ("mk", "pkn"),
    "batch @ vector": ("pmk", "k"),
    "broadcast batches": ("q1mk", "pkn"),
}


def shapes(case, rng):
    size = SIZES[case.size]
    m, k, n = (int(rng.integers(least, most + 1)) for least, most in (size.m, size.k, size.n))
    p = int(rng.choice([1, 2, 7, 40]))
    if max(case.dimensions) > 2 and m * k * n > 100**3:  # The batch shares out the work of one product.
        m, n = (math.ceil(m / p), n) if case.dimensions[0] > 2 else (m, math.ceil(n / p))
        n = math.ceil(n / p) if min(case.dimensions) > 2 and k * n * p > 1e7 else n
    m = k if case.aliasing == "x @ x" else m
    n = k if case.aliasing in ("x @ x", "out is a") else n
    if case.aliasing == "x.T @ x":
        m = min(m, 1100) if case.size != "large product" else m
    sides = {"m": m, "k": k, "n": n, "p": p, "q": 2, "1": 1}
    return [tuple(sides[letter] for letter in letters) for letters in FORMS[case.form]]


PATTERNS = {"gaussian": 5, "positive": 1, "whole": 1, "badly scaled": 2, "zero rows": 1}

NONFINITE = {
    "one NaN": lambda x, rng: x.put(rng.integers(x.size), np.nan),
    "a few of each": lambda x, rng: x.put(rng.integers(x.size, size=4), [np.inf, -np.inf, np.inf, np.nan]),
    "a column of Inf": lambda x, rng: x[..., -1:].fill(np.inf),
    "a row of -Inf": lambda x, rng: np.atleast_2d(x)[..., 0, :].fill(-np.inf),
}


def entries(operand, shape, rng, *, inner_axis):
    dtype = np.dtype(operand.dtype)
    if dtype.kind in "fc":
        values = _floats(operand.pattern, dtype, shape, rng, inner_axis if len(shape) > 1 else 0)
    elif dtype.kind == "b":
        values = rng.random(shape) < 0.1
    else:
        limits = np.iinfo(dtype)
        least, most = max(-(2**operand.bits), limits.min), min(2**operand.bits, limits.max)
        values = rng.integers(least, most, shape, dtype, endpoint=True)
    if operand.nonzeros == "a band":
        values *= _band(*np.atleast_2d(values).shape[-2:]).reshape(shape[-2:])
    elif operand.nonzeros != "all":
        values *= rng.random(shape, np.float32) < {"a third": 1 / 3, "a hundredth": 0.01}[operand.nonzeros]
    if operand.nonfinite and values.size:
        NONFINITE[operand.nonfinite](values, rng)
    return values


def _band(rows, columns):
    """Diagonals that wrap around, so that every row and column has a few entries."""
    return (np.arange(rows)[:, None] - np.arange(columns)) % max(min(rows, columns), 1) < 3


def _floats(pattern, dtype, shape, rng, inner_axis):
    values = rng.standard_normal(shape)
    if dtype.kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    one_for_each_row = list(shape)
    one_for_each_row[inner_axis] = 1
    match pattern:
        case "positive":
            values = abs(values) + 3
        case "whole":
            values = np.round(3 * values)
        case "badly scaled":
            digits = np.finfo(dtype).maxexp // 12  # so that a product of two stays far from overflow
            values *= 10.0 ** rng.integers(-digits, digits + 1, one_for_each_row)
        case "zero rows":
            values *= rng.random(one_for_each_row) < 0.7
    return values.astype(dtype)
