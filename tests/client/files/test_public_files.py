import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from rkrp.files import load
from rkrp_codes.errors import InvalidArgumentError

MATLAB_SAMPLE = [[1, 2, 3, 4, 5], [2, 0, 0, 0, 0], [3, 0, 0, 0, 0]]


def test_matrix_market_agrees_with_scipy(data_dir):
    paths = [path for path in data_dir.glob("*/*.mtx*") if not path.name.startswith(("nobanner", "vector"))]
    assert len(paths) >= 10
    for path in paths:
        expected = scipy.sparse.coo_array(scipy.io.mmread(path, spmatrix=False)).toarray()
        assert_array_equal(load(path), expected, strict=True)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("vector_array.mtx", [101, 202, 0, 404]),
        ("testmatrix_7.4_GLNX86.mat", MATLAB_SAMPLE),
        ("testsparse_7.4_GLNX86.mat", MATLAB_SAMPLE),
        ("testmulti_7.4_GLNX86.mat:a", MATLAB_SAMPLE),
        ("v73_array.mat:a2x2", [[1, 3], [4, 2]]),
        ("v73_array.mat:a1x2", [[1, 2]]),
        ("v73_array.mat:empty", np.zeros((0, 0))),
        ("win64python2.npy", [1, 1]),
    ],
)
def test_doubles_stay_doubles(data_dir, name, expected):
    assert_array_equal(load(data_dir / "formats" / name), np.array(expected, float), strict=True)


def test_the_other_formats(data_dir):
    folder = data_dir / "formats"
    for name in ["data_float64_2x3_forder.npy", "example_f64_big_endian_fortran.npy"]:
        assert_array_equal(load(folder / name), np.load(folder / name).astype(float), strict=True)
    with np.load(folder / "data_float64_forder.npz") as archive:
        assert_array_equal(load(folder / "data_float64_forder.npz:arr0"), archive["arr0"])
    assert load(folder / "csc_py2.npz").tolist() == [[0]]
    problem = scipy.io.loadmat(folder / "fs_183_3.mat", spmatrix=False)["Problem"]
    assert_array_equal(load(folder / "fs_183_3.mat"), problem["A"][0, 0].toarray())
    trefethen = load(folder / "nobanner_Trefethen_2000.mtx", symmetry="symmetric")
    assert trefethen[:3, :3].tolist() == [[2, 1, 1], [1, 3, 1], [1, 1, 5]]


@pytest.mark.parametrize(
    ("name", "columns", "options"),
    [
        ("longley.csv", None, {}),
        ("optdigits.csv", None, {"header": None}),
        ("winequality-red.csv", None, {"sep": ";"}),
        ("wdbc.csv", "2-31", {"header": None, "usecols": range(2, 32)}),
        ("breast-cancer-wisconsin-missing.csv", "1-5", {"header": None, "usecols": range(1, 6)}),
    ],
)
def test_tables_agree_with_pandas(data_dir, name, columns, options):
    path = data_dir / "tables" / name
    expected = pd.read_csv(path, **options).to_numpy()
    assert_array_equal(load(path, columns=columns), expected, strict=True)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("tables/wdbc.csv", "line 1: column 1 has 'M'.*0,2-31"),
        ("tables/breast-cancer-wisconsin-missing.csv", r"line 24: column 6 has the missing value '\?'"),
        ("formats/nobanner_Trefethen_2000.mtx", "one triangle"),
        ("formats/data_float64_forder.npz", "'arr1'.*'arr0'"),
        ("formats/testmulti_7.4_GLNX86.mat", "'a'.*'theta'"),
        ("formats/v73_array.mat", "several arrays"),
    ],
)
def test_the_rest_are_refused_for_a_reason(data_dir, name, message):
    with pytest.raises(InvalidArgumentError, match=message):
        load(data_dir / name)
