import itertools

import numpy as np
import pytest
from scipy.sparse import csr_array, eye_array

from rkrp_codes import nonfinite
from rkrp_codes.partition import spans


def restored(a, b, strip_rows, forms=(np.asarray, np.asarray)):
    tainted = [~np.isfinite(factor).all(axis=1) for factor in (a, b.T)]
    values = nonfinite.NonFinite(forms[0](a), forms[1](b.T), *tainted)
    product = np.zeros((len(a), b.shape[1]))
    for rows in spans(len(a), strip_rows):
        values.restore(product[rows], rows)
    return product


@pytest.mark.parametrize("seed", range(40))
def test_each_kind_lands_where_term_by_term_arithmetic_puts_it(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(nonfinite, "_BAND_ENTRIES", int(rng.integers(1, 200)))
    if seed % 2:
        monkeypatch.setattr(nonfinite, "TILE_ENTRIES", int(rng.integers(2, 30)))
        monkeypatch.setattr(nonfinite, "_TILE_ROWS", 2)
    a, b = (rng.integers(-1, 2, shape) * 1.0 for shape in [(13, 5), (5, 11)])
    for x in (a, b):
        count = rng.integers(0, 16 if seed % 4 == 3 else 8)
        x.flat[rng.choice(x.size, count)] = rng.choice([np.nan, np.inf, np.inf, -np.inf], count)
    with np.errstate(invalid="ignore"):
        expected = (a[:, :, None] * b).sum(axis=1)
    for forms in itertools.product([np.asarray, csr_array], repeat=2):
        np.testing.assert_array_equal(restored(a, b, 3, forms), np.where(np.isfinite(expected), 0, expected))


def test_a_sparse_factor_is_never_made_dense():
    """That would take 10¹² entries, and far longer than any test may."""
    side = 10**6
    a, b = eye_array(side, format="csr"), np.ones((2, side))
    a.data[0::3], a.data[1::3], b[1, ::2] = np.nan, -np.inf, np.inf
    product = np.zeros((side, 2))
    nonfinite.NonFinite(a, b, ~np.isfinite(a.data), np.array([False, True])).restore(product, slice(0, side))
    np.testing.assert_array_equal(product[:3], [[np.nan, np.nan], [-np.inf, np.nan], [0, np.nan]])


@pytest.mark.parametrize(("value", "most"), [(np.nan, 0), (np.inf, 2)])
@pytest.mark.parametrize("turned", [False, True])
def test_a_bad_column_reads_the_other_operand_at_most_once(rng, monkeypatch, value, most, turned):
    a, b = rng.random((20, 64)), rng.random((64, 4000))
    b[:, 7] = value
    read = []
    signs = nonfinite._signs
    monkeypatch.setattr(nonfinite, "_signs", lambda values: (read.append(values.size), signs(values))[1])
    product = restored(b.T, a.T, 3).T if turned else restored(a, b, 3)
    np.testing.assert_array_equal(product[:, 7], np.full(20, value))
    assert not np.delete(product, 7, axis=1).any()
    assert sum(read) <= most * a.size
