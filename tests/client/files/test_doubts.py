"""Tables in which labels can pass for numbers, rows for comments, or one number for two."""

import numpy as np
import pytest
import scipy.io

from rkrp.files import load
from rkrp_codes.errors import InvalidArgumentError


@pytest.fixture
def read(write):
    """The matrix as lists, and all the notes as one text."""

    def read(content, **options):
        notes = []
        return load(write(content), notify=notes.append, **options).tolist(), "\n".join(notes)

    return read


@pytest.mark.parametrize(
    ("content", "expected", "note"),
    [
        (",a,b\nx,1,2\n% growth,4,5\n", [[1, 2], [4, 5]], "read '% growth,4,5' as a row"),
        (",a,b\n% growth,4,5\nx,1,2\n", [[4, 5], [1, 2]], "set comments to yes"),
        (" a b\n0 1.5 -2\n1 4.5 5\n", [[1.5, -2], [4.5, 5]], "skipped the header ' a b'"),
        ('"1" 1.5 -2\n"2" 4.5 5\n', [[1.5, -2], [4.5, 5]], "left out column 0 as labels"),
        ("1,234.50\n22,000.25\n", [[1234.5], [22000.25]], "marks of thousands"),
        ("1,234.50\n7.5\n1,000,000.00\n", [[1234.5], [7.5], [1e6]], "marks of thousands"),
        ("Date,a,b\n2024-01-01,1.5,2\n", [[1.5, 2]], "left out column 0 as labels, such as '2024-01-01'"),
        ("k,a\nx,1.5\ny,2\nTotal,3.5\n", [[1.5], [2], [3.5]], "remove it if it is a total"),
        ("Date,a\n45322,1.5\n45337,2\n", [[45322, 1.5], [45337, 2]], "set columns to 1-"),
        ("Q1 2024\t5\t7\nQ2 2024\t3\t8\n", [[5, 7], [3, 8]], "such as 'Q1 2024'"),
        ("city,sex,n\nRome,f,5\nRome,m,3\n", [[5], [3]], "left out columns 0 to 1 as labels"),
    ],
)
def test_the_likely_reading_is_taken_and_told(read, content, expected, note):
    matrix, notes = read(content)
    assert matrix == expected
    assert note in notes


@pytest.mark.parametrize(
    ("content", "plain", "option", "other"),
    [
        ("1.234\t22.000\n4\t567\n", [[1.234, 22], [4, 567]], {"decimal": ","}, [[1234, 22000], [4, 567]]),
        (
            "1,234.5\n2,345.5\n",
            [[1, 234.5], [2, 345.5]],
            {"delimiter": ";", "decimal": "."},
            [[1234.5], [2345.5]],
        ),
        ("7,125\n3,375\n", [[7, 125], [3, 375]], {"decimal": ","}, [[7.125], [3.375]]),
        (
            "400,450,500\n1.5,-2.25,3.125\n",
            [[400, 450, 500], [1.5, -2.25, 3.125]],
            {"header": True},
            [[1.5, -2.25, 3.125]],
        ),
        ("id,a,b\n0,1.5,2\n1,3.5,4\n", [[0, 1.5, 2], [1, 3.5, 4]], {"columns": "1-"}, [[1.5, 2], [3.5, 4]]),
        ("t,a\n0.5,7\n1.0,2\n1.5,4\n", [[0.5, 7], [1, 2], [1.5, 4]], {"columns": "1-"}, [[7], [2], [4]]),
        (" Results\n0.5 1.5\n2.5 3\n", [[0.5, 1.5], [2.5, 3]], {"columns": "1-"}, [[1.5], [3]]),
        ('"1",1.5\n"2",4.5\n', [[1.5], [4.5]], {"columns": "0-"}, [[1, 1.5], [2, 4.5]]),
        (",a,b\nx,1,2\n%y,4,5\n", [[1, 2]], {"comments": False}, [[1, 2], [4, 5]]),
        (",a,b\nx,1,2\n#y,4,5\n", [[1, 2]], {"comments": False}, [[1, 2], [4, 5]]),
        (",a,b\n%0,1,2\n1,4,5\n", [[4, 5]], {"comments": False}, [[1, 2], [4, 5]]),
        (",a,b\nx,1,2\n% growth,4,5\n", [[1, 2], [4, 5]], {"comments": True}, [[1, 2]]),
    ],
)
def test_a_note_names_the_option_for_the_other_reading(read, content, plain, option, other):
    matrix, notes = read(content)
    assert matrix == plain
    assert all(f" {name} to " in notes for name in option)
    matrix, notes = read(content, **option)
    assert matrix == other
    assert not any(f" {name} to " in notes for name in option)


def test_ids_are_pointed_out_once_the_header_is_set(read):
    content = "userId,10,20\n1,5,2\n"
    with pytest.raises(InvalidArgumentError, match="set header to yes"):
        read(content)
    assert (
        "column 0 ('userId') as data; if it labels the rows, set columns to 1-"
        in read(content, header=True)[1]
    )
    assert read(content, header=True, columns="1-")[0] == [[5, 2]]


@pytest.mark.parametrize(
    "content",
    [
        " a b\n0 1.5 -2\n1 4.5 5\n",
        '"1" 1.5 -2\n"2" 4.5 5\n',
        "Date,a,b\n2024-01-01,1.5,-2\n2024-01-02,4.5,5\n",
    ],
)
def test_columns_are_numbered_with_the_labels_that_are_left_out(read, content):
    assert read(content, columns="1-2")[0] == [[1.5, -2], [4.5, 5]]


@pytest.mark.parametrize(
    "content", ["1,2,3\n4,5,6\n7,8,9\n", "0.25,1.5\n-3.5,2.0\n7.0,0.125\n", "3 1\n2 5\n9 4\n"]
)
def test_a_plain_matrix_raises_no_doubt(read, content):
    assert read(content)[1] == ""


def test_commas_can_be_both_marks_when_cells_are_quoted(read):
    assert read('x,"1,5"\ny,"2,5"\n', decimal=",")[0] == [[1.5], [2.5]]


@pytest.mark.parametrize(
    "content",
    [
        "1E310\n",
        "1E310\n1\n2\n",
        "a,b\n-1D+310,2\n",
        "1,5E310;2\n",
        "%%MatrixMarket matrix array real general\n1 1\n1E310\n",
    ],
)
def test_too_large_a_number_is_neither_a_header_nor_a_label(read, content):
    with pytest.raises(InvalidArgumentError, match=r"310'.* is out of range"):
        read(content)


def test_a_pattern_with_values_is_read_as_scipy_reads_it(read, write):
    content = "%%MatrixMarket matrix coordinate pattern symmetric\n2 2 2\n1 1 7.5\n2 1 -3\n"
    matrix, notes = read(content)
    np.testing.assert_array_equal(matrix, scipy.io.mmread(write(content, "a.mtx"), spmatrix=False).toarray())
    assert "marked pattern but has values" in notes
