import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from rkrp.files import load
from rkrp_codes.errors import InvalidArgumentError


def market(kind, body):
    return f"%%MatrixMarket matrix {kind}\n" + body.replace("/", "\n") + "\n"


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("scale", [2**54 + 1, 0.1, 0.3 + 0.7j])
def test_what_scipy_writes_is_read(tmp_path, container, symmetry, scale):
    a = np.random.default_rng(0).integers(-3, 4, (5, 5)) * scale
    a = {"general": a[:3], "symmetric": a + a.T, "skew-symmetric": a - a.T, "hermitian": a + a.conj().T}[
        symmetry
    ]
    scipy.io.mmwrite(tmp_path / "a.mtx", container(a), symmetry=symmetry)
    assert_array_equal(load(tmp_path / "a.mtx"), a, strict=True)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (market("coordinate real general", "1 2 1/% note/1 2 1.5D+02"), [[0, 150]]),
        (market("coordinate real general", "1 2 2/1 1 1/1 1 2"), [[3, 0]]),
        (market("coordinate real general", "1 2 0"), [[0, 0]]),
        (market("coordinate integer general", "1 1 1/1 1 2.0"), [[2]]),
        (market("coordinate pattern symmetric", "2 2 1/1 2"), [[0, 1], [1, 0]]),
        (market("array real general", "1 2/1/2").encode("utf-16"), [[1, 2]]),
        ("2 2 2\n1 2 5\n2 1 6\n", [[0, 5], [6, 0]]),
        ("2 2\n1\n2\n3\n4\n", [[1, 3], [2, 4]]),
    ],
)
def test_loose_files_are_read(write, content, expected):
    assert load(write(content, "a.mtx")).tolist() == expected


def test_the_banner_counts_for_more_than_the_suffix(write):
    assert load(write(market("coordinate real general", "1 2 1/1 2 7"), "a.txt")).tolist() == [[0, 7]]


def test_one_triangle_with_no_banner_needs_its_symmetry(write):
    path = write("2 2 2\n1 1 5\n2 1 6\n", "a.mtx")
    with pytest.raises(InvalidArgumentError, match="one triangle"):
        load(path)
    assert load(path, symmetry="symmetric").tolist() == [[5, 6], [6, 0]]
    assert load(path, symmetry="general").tolist() == [[5, 0], [6, 0]]


@pytest.mark.parametrize(
    ("kind", "body", "message"),
    [
        ("coordinate real general", "1 1 1/1 1 1,5", "line 3: '1,5' is not a real number"),
        ("coordinate real general", "1 1 1/1 1 1e999", "line 3: '1e999' is out of range"),
        ("coordinate real general", "1 1 1/1 1 2 3", "line 3: expected row, column, value"),
        ("coordinate real general", "2 2 2/1 1 1//0 1 1", "line 5: row 0 is outside 1 to 2"),
        ("coordinate real general", "2 2 2/1 1 1", "line 2: the size line gives 2 entries, but 1 follow"),
        ("coordinate real general", "2 2 1/1 1 1/2 2 1", "line 4: there are more entries"),
        ("coordinate real general", "1000000 1000000 1/1 1 1", "over the size limit"),
        ("coordinate real general", "2 2 999999999999/1 1 1", "over the size limit"),
        ("coordinate real general", "2 -2 1", "line 2: expected a size line"),
        ("coordinate integer general", "1 1 1/1 1 1.5", "line 3: '1.5' is not an integer"),
        ("coordinate integer general", f"1 1 2/1 1 {2**62}/1 1 {2**62}", "might not fit"),
        ("coordinate real symmetric", "2 2 2/1 2 1/2 1 1", "both sides of the diagonal"),
        ("coordinate real symmetric", "2 3 0", "must be square"),
        ("coordinate quaternion general", "1 1 0", "line 1: the banner has 'quaternion'"),
        ("array real general", "", "no size line"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(write, kind, body, message):
    with pytest.raises(InvalidArgumentError, match=r"a\.mtx.*" + re.escape(message)):
        load(write(market(kind, body), "a.mtx"))
