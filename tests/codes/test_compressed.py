"""The tile-by-tile sparse operations, against SciPy's, with tiles so small that rows are cut."""

import numpy as np
import pytest
import scipy.sparse as sp

from rkrp_codes import compressed, hypersparse
from rkrp_codes.integers import Limbs
from rkrp_codes.operands import Factor
from rkrp_codes.scaling import Scaled
from rkrp_codes.sparse import SparseScaled
from rkrp_codes.sparse_tiles import read_tile, sparse_tiles

TILE = 8
DOUBLE = np.dtype(float)


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    for module in (compressed, hypersparse):
        monkeypatch.setattr(module, "TILE_ENTRIES", TILE)


@pytest.fixture(params=range(4))
def dense(request):
    """Whole numbers, in rows that are empty, short, or several tiles long."""
    rng = np.random.default_rng(request.param)
    shape = (12, 50)
    kept = rng.random(shape) < rng.choice([0, 0.05, 0.9], (shape[0], 1))
    return rng.integers(-(2**20), 2**20, shape) * kept


def assert_same(matrix, expected):
    assert matrix.format == "csr" and matrix.has_canonical_format
    matrix.check_format()
    np.testing.assert_array_equal(matrix.toarray(), expected, strict=True)


@pytest.mark.parametrize("inner", [slice(0, 50), slice(7, 41)])
def test_tiles_are_small_and_cover_everything_once(dense, inner):
    matrix, rows, covered = sp.csr_array(dense), slice(1, 11), np.zeros(dense.shape, int)
    for place in sparse_tiles([matrix], rows, inner, TILE):
        assert_same(tile := read_tile(matrix, *place), dense[place])
        assert tile.nnz <= TILE
        covered[place] += 1
    assert (covered[rows, inner] == 1).all() and covered.sum() == covered[rows, inner].size


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array])
def test_turning_and_shuffling(dense, rng, form):
    for values in (dense, dense.T):
        order = rng.permutation(len(values))
        assert_same(compressed.by_rows(form(values)), values)
        assert_same(compressed.by_rows(form(values), order), values[order])


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array])
def test_conjugating(dense, form):
    assert_same(compressed.conjugated(form(dense * (1 + 2j))).tocsr(), dense * (1 - 2j))


def test_columns_limbs_and_sums(dense, rng):
    matrix = sp.csr_array(dense)
    assert_same(compressed.columns_of(matrix, slice(9, 44)), dense[:, 9:44])
    assert_same(compressed.limbs_of(matrix, 7, 3), Limbs(dense, 7, 3)[slice(0, 36), slice(0, 50)])
    terms = [(block.astype(float), rng.integers(-2, 3, 4).astype(float)) for block in np.split(dense, 3)]
    total = compressed.weighted_sum([(sp.csr_array(block), weights) for block, weights in terms])
    assert_same(total, sum(block * weights[:, None] for block, weights in terms))


@pytest.mark.parametrize("dtype", ["float64", "int8", "bool"])
@pytest.mark.parametrize("columns", [1, 3, 40])
def test_repeats_are_added_across_tiles(rng, dtype, columns):
    parts = rng.integers(0, 100, 90).astype(dtype), rng.integers(0, columns, 90), [0, 0, 3, 50, 50, 51, 90]
    expected = (matrix := sp.csr_array(parts, (6, columns))).toarray()
    assert_same(compressed.without_repeats(matrix), expected)


@pytest.mark.parametrize("forms", [("csr", "csr"), ("csr", "csc"), ("csc", "csc")])
def test_only_the_columns_that_both_leave_empty_are_dropped(dense, forms):
    a, b = dense * (np.arange(50) % 3 == 1), dense[::-1] * (np.arange(50) % 5 == 4)
    used = a.any(axis=0) | b.any(axis=0) | (np.arange(50) == 0)
    factors = [sp.coo_array(x).asformat(form) for x, form in zip((a, b), forms, strict=True)]
    for found, x in zip(hypersparse.without_empty_columns(factors), (a, b), strict=True):
        assert_same(found.tocsr(), x[:, used])


@pytest.mark.parametrize("scale", [1.0, 1e300, 1e-315])
def test_scaling_agrees_with_the_dense_kind_and_leaves_the_source_alone(dense, scale):
    values = dense * scale
    values[3, 40], values[7, 2] = np.nan, -np.inf
    found, expected = SparseScaled(source := sp.csr_array(values), DOUBLE), Scaled(values, DOUBLE)
    np.testing.assert_array_equal(found.tainted, expected.tainted)
    everything = slice(0, 12), slice(0, 50)
    (tile, multipliers), (right, by) = found.read(*everything), expected.read(*everything)
    np.testing.assert_array_equal(tile.toarray() * multipliers[:, None], right * by[:, None])
    np.testing.assert_allclose(found.norms, expected.norms)
    np.testing.assert_array_equal(source.toarray(), values)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_factor_remembers_itself_uncut_and_only_its_last_cut(dense, form):
    factor, everything = Factor(form(dense)), slice(0, 50)
    uncut = factor.scaled(DOUBLE, everything)
    for cut, other in [((everything, 11, 2), (everything, 12, 2)), ((slice(0, 25),), (slice(0, 10),))]:
        first = factor.scaled(DOUBLE, *cut)
        assert factor.scaled(DOUBLE, *cut) is first
        factor.scaled(DOUBLE, *other)
        assert factor.scaled(DOUBLE, *cut) is not first
    assert factor.scaled(DOUBLE, everything) is uncut
