"""Whatever `a @ b` takes, through the real service, with two plain blocks lost and decoded each time."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import rkrp
from tests.rig.clusters import FaultyCluster
from tests.rig.promise import assert_product, worst_error

CODE = rkrp.Code(m=2, n=3, parity=2, refill=False)
unstored_only = pytest.mark.parametrize("left", ["unstored"], indirect=True)


@pytest.fixture(scope="module")
def lossy_client():
    with FaultyCluster(8) as cluster, rkrp.Client(cluster.address) as client:
        yield cluster, client


@pytest.fixture
def decoded(lossy_client, left):
    """matmul, stored and unstored, with the tasks for blocks 0 and 4 never answered."""
    cluster, client = lossy_client

    def release_the_others(progress):
        if progress.phase == "race":
            cluster.misbehave([cluster.named(t.worker) for t in progress.tasks if t.index not in (0, 4)])

    def multiply(a, b, **options):
        client.wait_for_workers(8)
        with left(client, a, CODE) as times:
            cluster.misbehave(cluster.workers, hold=True)
            product, report = times(b, progress=release_the_others, deadline=60, **options)
        shares_were_unfit = left.stored and report.plan.m == 1 and product.dtype == np.int64
        assert report.recovered_blocks == 2 or shares_were_unfit
        assert not report.wrong_workers
        multiply.report = report
        return product

    return multiply


def draw(rng, shape, dtype):
    values = rng.standard_normal(shape) * 10
    kind = np.dtype(dtype).kind
    values = values + 10j * rng.standard_normal(shape) if kind == "c" else values
    return (values > 10 if kind == "b" else abs(values) if kind == "u" else values).astype(dtype)


TYPES = ["bool", "int8", "uint32", "float16", "float32", "float64", "complex64", "complex128"]


@pytest.mark.parametrize("types", list(itertools.combinations_with_replacement(TYPES, 2)), ids="-".join)
def test_every_pair_of_types(decoded, rng, types):
    for left, right in {types, types[::-1]}:
        a, b = draw(rng, (7, 20), left), draw(rng, (20, 8), right)
        product = decoded(a, b)
        if a.dtype.kind in "biu" and b.dtype.kind in "biu":
            expected = a @ b if left == right == "bool" else a.astype(np.int64) @ b.astype(np.int64)
            np.testing.assert_array_equal(product, expected, strict=True)
        else:
            assert product.dtype == (a @ b).dtype
            last_rounding = np.finfo(np.float16).eps / 2 if product.dtype == np.float16 else 0
            assert_product(product, a, b, decoded.report.error_estimate + last_rounding)
            assert decoded.report.tolerance == (1e-12 if np.finfo(product.dtype).bits == 64 else 1e-4)


def exact(a, b):
    return (a.astype(object) @ b.astype(object)).tolist()


@pytest.mark.parametrize(("bits_a", "bits_b"), [(29, 29), (56, 2), (1, 57), (20, 10)])
def test_integers_are_exact_above_2_to_the_53(decoded, rng, bits_a, bits_b):
    a = rng.integers(-(2**bits_a), 2**bits_a, (9, 30))
    b = rng.integers(-(2**bits_b), 2**bits_b, (30, 10))
    assert decoded(a, b).tolist() == exact(a, b)


def test_integers_reach_both_ends_of_int64_and_may_cancel_from_beyond_it(decoded):
    a = np.array([[2**63 - 1, 0], [-(2**63), 0], [2**62, 2**62 - 1]])
    assert decoded(a, np.array([[1], [1]])).ravel().tolist() == [2**63 - 1, -(2**63), 2**63 - 1]
    huge = np.array([[2**64 - 1, 2**64 - 2]], np.uint64)
    assert decoded(huge, np.array([[2**62], [-(2**62)]])).tolist() == [[2**62]]


@pytest.mark.parametrize("entries", [[2**62, 2**62], [-(2**63), -1], [2**63 - 1, 2**63 - 1]])
def test_a_product_beyond_int64_is_an_error(decoded, entries):
    with pytest.raises(rkrp.IntegerOverflowError, match=r"entry \(1, 0\).*float64"):
        decoded(np.array([[1, 1], entries]), np.array([[1], [1]]))


def test_int8_genotypes_give_true_counts(decoded, rng):
    genotypes = rng.integers(0, 3, (50_000, 12), np.int8)
    wide = genotypes.astype(np.int64)
    np.testing.assert_array_equal(decoded(genotypes.T, genotypes), wide.T @ wide, strict=True)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_whole_floats_come_back_whole(decoded, rng, dtype):
    a, b = rng.integers(-3, 4, (20, 30)).astype(dtype), rng.integers(-3, 4, (30, 21)).astype(dtype)
    np.testing.assert_array_equal(decoded(a, b), a @ b, strict=True)


def mapped(x, folder):
    np.save(folder / "x.npy", x)
    return np.load(folder / "x.npy", mmap_mode="r")


def unaligned(x):
    return np.frombuffer(b"\0" + x.tobytes(), x.dtype, offset=1).reshape(x.shape)


FORMS = {
    "list": lambda x, _: x.tolist(),
    "fortran": lambda x, _: np.asfortranarray(x),
    "reversed": lambda x, _: x[::-1, ::-1].copy()[::-1, ::-1],
    "strided": lambda x, _: np.repeat(np.repeat(x, 2, 0), 3, 1)[::2, ::3],
    "big-endian": lambda x, _: x.astype(">f8"),
    "unaligned and read-only": lambda x, _: unaligned(x),
    "mapped": mapped,
    "frame": lambda x, _: pd.DataFrame(x),
    "sparse": lambda x, _: scipy.sparse.csr_array(x),
    "sparse matrix": lambda x, _: scipy.sparse.coo_matrix(x),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("size", [9, 400], ids=["inline", "streamed"])
def test_every_form_of_array_on_either_side(decoded, rng, tmp_path, form, size):
    x, y = rng.standard_normal((size, size + 1)), rng.standard_normal((size + 1, size))
    before = x.copy(), y.copy()
    formed = FORMS[form](x, tmp_path)
    assert_product(decoded(formed, y), x, y)
    assert_product(decoded(y, formed), y, x)
    np.testing.assert_array_equal(x, before[0])
    np.testing.assert_array_equal(y, before[1])


@pytest.mark.parametrize("size", [9, 500])
def test_zero_strides(decoded, rng, size):
    a = np.broadcast_to(rng.standard_normal(size), (size, size))
    for left, right in [(a, a), (a.T, a), (a, a.T), (np.broadcast_to(0.1, a.shape), a)]:
        assert_product(decoded(left, right), left, right)


@unstored_only
@pytest.mark.parametrize("order", "CF")
def test_an_operand_used_twice_crosses_once(decoded, rng, order):
    x = np.asarray(rng.standard_normal((40, 40)), order=order)
    for a, b in [(x.T, x), (x, x.T), (x, x), (x.T, x.T)]:
        assert_product(decoded(a, b), a, b)
        assert decoded.report.bytes_from_client == x.nbytes


@unstored_only
def test_vectors_on_either_side(decoded, rng):
    a, v = rng.standard_normal((7, 7)), rng.standard_normal(7)
    for left, right in [(a, v), (v, a), (v, v), (v, v[::-1])]:
        product = decoded(left, right)
        assert type(product) is type(left @ right)
        assert_product(product, left, right)


def test_a_frame_of_mixed_and_nullable_columns(decoded):
    frame = pd.DataFrame({"flag": [True, False], "count": pd.array([2, 3], "Int64"), "size": [0.5, 4.0]})
    x = np.array([[1, 2, 0.5], [0, 3, 4]])
    assert_product(decoded(x.T, frame), x.T, x)


@pytest.mark.parametrize("shapes", [((0, 3), (3, 4)), ((2, 0), (0, 4)), ((2, 3), (3, 0)), ((0,), (0,))])
@pytest.mark.parametrize("dtype", ["float32", "int64", "bool"])
def test_empty_dimensions(lossy_client, shapes, dtype):
    a, b = (np.ones(shape, dtype) for shape in shapes)
    np.testing.assert_array_equal(lossy_client[1].matmul(a, b), a @ b, strict=True)


@pytest.mark.parametrize(
    ("operand", "cause"),
    [
        (np.ma.masked_array(np.eye(2)), "masked"),
        (np.eye(2).astype(object), "object"),
        (3.0, "0-D"),
        (None, "NoneType"),
        ([[1, 2], [3]], "not a rectangular array"),
        ([["1", "2"], ["3", "4"]], "dtype <U1"),
        (np.eye(2, dtype=np.longdouble), "at most double precision"),
        (np.eye(2).astype("m8[s]"), "timedelta"),
        (pd.DataFrame({"x": [1, 2], "city": ["a", "b"]}), "column 'city'"),
        (pd.DataFrame({"x": [1, 2], "y": pd.array([1, None], "Int64")}), "column 'y' of . has missing"),
        (scipy.sparse.coo_array(np.ones((2, 2, 2))), "a batch must be dense"),
        (np.ones((3, 3)), r"\(3, 3\).*do not match"),
    ],
)
def test_what_cannot_be_multiplied_is_refused_by_name(lossy_client, operand, cause):
    for pair in [(operand, np.eye(2)), (np.eye(2), operand)]:
        with pytest.raises(ValueError, match=cause) as caught:
            lossy_client[1].matmul(*pair)
        assert isinstance(caught.value, rkrp.Error)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_nan_and_inf_reach_the_entries_that_they_reach_in_numpy(decoded, seed, dtype):
    rng = np.random.default_rng(seed)
    a, b = (draw(rng, shape, dtype) * (rng.random(shape) < 0.7) for shape in [(12, 9), (9, 14)])
    a[3] = b[:, 5] = 0
    for x in (a, b):
        x.flat[rng.choice(x.size, 4)] = rng.choice([np.nan, np.inf, np.inf, -np.inf], 4)
    with np.errstate(invalid="ignore"):
        expected = a @ b
    product, finite = decoded(a, b), np.isfinite(expected)
    np.testing.assert_array_equal(np.isfinite(product), finite)
    if dtype != np.complex128:
        np.testing.assert_array_equal(product[~finite], expected[~finite])
    rows, columns = np.isfinite(a).all(axis=1), np.isfinite(b).all(axis=0)
    assert_product(product[np.ix_(rows, columns)], a[rows], b[:, columns], decoded.report.tolerance)


@pytest.mark.parametrize(
    ("dtype", "exponents_a", "exponents_b"),
    [
        (np.float64, [200, 0, -100], [-200, -150, 50]),
        (np.float64, [307, 300, -300], [0, -1, -7]),
        (np.float64, [-310, -320, 0], [300, 200, 100]),
        (np.complex128, [200, -310, 0], [100, 50, 20]),
        (np.float32, [30, -41, 0], [5, 6, 7]),
    ],
)
def test_extreme_scales_neither_overflow_nor_vanish(decoded, rng, dtype, exponents_a, exponents_b):
    a = (draw(rng, (12, 20), dtype) / 10 * np.resize(10.0 ** np.array(exponents_a), 12)[:, None]).astype(
        dtype
    )
    b = (draw(rng, (20, 10), dtype) / 100 * np.resize(10.0 ** np.array(exponents_b), 10)).astype(dtype)
    underflow = 1e-5 if np.min(exponents_a) + np.min(exponents_b) < -305 else 0
    assert worst_error(decoded(a, b), a, b) <= max(decoded.report.tolerance, underflow)


def test_only_a_true_overflow_gives_inf(decoded):
    a = np.array([[1e300, 0], [1e300, 1e300], [-1e300, 0], [1, 2]])
    b = np.array([[1e300, 0, 1e300, 1], [0, 1e300, -1e300, 1]])
    product = decoded(a, b)
    infinite = [[1, 0, 1, 0], [1, 1, 0, 0], [-1, 0, -1, 0], [0, 0, 0, 0]]
    np.testing.assert_array_equal(np.sign(product) * ~np.isfinite(product), infinite)


def test_zero_rows_and_columns_give_exact_zeros(decoded, rng):
    a, b = rng.standard_normal((8, 9)), rng.standard_normal((9, 9))
    a[[0, 6]] = b[:, [1, 4]] = 0
    product = decoded(a, b)
    assert not product[[0, 6]].any()
    assert not product[:, [1, 4]].any()


@pytest.mark.parametrize("name", ["ash219", "lund_a", "west0479", "young1c"])
def test_public_matrices(decoded, data_dir, name):
    x = scipy.io.mmread(data_dir / "matrices" / f"{name}.mtx").toarray()
    assert_product(decoded(x.T, x), x.T, x)


@pytest.mark.parametrize(
    "name", ["breast-cancer-wisconsin-missing", "longley", "optdigits", "wdbc", "winequality-red"]
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_public_tables(decoded, data_dir, name, dtype):
    table = pd.read_csv(data_dir / "tables" / f"{name}.csv", sep=None, engine="python")
    x = table.select_dtypes("number").to_numpy(dtype)
    product = decoded(x.T, x)
    assert worst_error(product, x.T, x) <= decoded.report.error_estimate <= decoded.report.tolerance


def test_a_rare_indicator_among_dense_columns_of_a_tall_table(decoded, rng):
    x = 100 + rng.standard_normal((1_000_000, 5))
    x[:, 1], x[:, 2] = np.arange(len(x)) == 77, 1
    assert worst_error(decoded(x.T, x), x.T, x) <= decoded.report.error_estimate <= 1e-12
