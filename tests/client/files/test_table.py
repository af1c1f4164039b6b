import bz2
import gzip
import lzma
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from rkrp.files import load
from rkrp_codes.errors import InvalidArgumentError

MATRIX = [[1.5, -2], [3, 4000.25]]
CLEAN = "größe,b\n1.5,-2\n3,4000.25\n"

SPELLINGS = {
    **{
        name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850"]
    },
    **{repr(end): CLEAN.replace("\n", end) for end in ["\r\n", "\r", "\r\r\n", "\u2028"]},
    **{module.__name__: module.compress(CLEAN.encode()) for module in [gzip, bz2, lzma]},
    "no last newline": "1.5,-2\n3,4000.25",
    "ctrl-z": "1.5,-2\r\n3,4000.25\r\n\x1a",
    "tabs": "1.5\t-2\n3\t4000.25\n",
    "aligned": "  1.5 \t   -2\n    3  4000.25  \n",
    "padded": "1.5 , -2\n 3, 4000.25\n",
    "bars": "| a | b |\n|---|---|\n| 1.5 | -2 |\n| 3 | 4000.25 |\n",
    "decimal commas": "1,5;-2\n3;4000,25\n",
    "decimal commas and spaces": "1,5 -2\n3 4000,25\n",
    "quoted decimal commas": '"1,5",-2\n3,"4000,25"\n',
    "grouped by points": "1,5;-2\n3;4.000,25\n",
    "grouped by commas": '1.5,-2\n3,"4,000.25"\n',
    "grouped by no-break spaces": "1,5 -2\n3 4\u00a0000,25\n",
    "quoted": '"1.5", "-2" \n"3" ,"4000.25"\n',
    "minus sign": "1.5,\u22122\n3,4000.25\n",
    "fortran": "0.15D+01 -2.\n3 4.00025d3\n",
    "excel's delimiter": "sep=;\n1,5;-2\n3;4000,25\n",
    "title": "Sales, 2024\n\na,b\n1.5,-2\n3,4000.25\n",
    "padded title": "Sales;;\nMade by me;;\n;;\na;b;\n1,5;-2;\n3;4000,25;\n;;\n",
    "title with a number": "Results of run 3\n1.5 -2\n3 4000.25\n",
    "units": "a,b\nm,kg\n1.5,-2\n3,4000.25\n",
    "names like missing values": "Na,Mg\n1.5,-2\n3,4000.25\n",
    "header with a line break": '"a\nin m",b\n1.5,-2\n3,4000.25\n',
    "comments": "# one\n% two\n1.5,-2 # three\n// four\n3,4000.25\n",
    "trailing separator": "a,b\n1.5,-2,\n3,4000.25,\n",
    "some trailing separators": "1.5,-2\n3,4000.25,\n",
    "left margin": ",a,b\n,1.5,-2\n,3,4000.25\n",
    "pandas": pd.DataFrame(MATRIX).to_csv(),
    "pandas with names": pd.DataFrame(MATRIX, ["x", "y"], ["a", "b"]).to_csv(sep="\t"),
    "pandas, filtered": pd.DataFrame(MATRIX, [7, 3]).to_csv(),
    "pandas, twice": ",Unnamed: 0,a,b\n0,0,1.5,-2\n1,1,3,4000.25\n",
    "write.csv": '"","V1","V2"\n"1",1.5,-2\n"2",3,4000.25\n',
    "write.csv2": '"";"V1";"V2"\n"1";1,5;-2\n"2";3;4000,25\n',
    "write.table": '"a" "b"\n"5" 1.5 -2\n"9" 3 4000.25\n',
    "write.table unquoted": "a\tb\n1\t1.5\t-2\n2\t3\t4000.25\n",
    "octave": "# Created by Octave\n# name: a\n# type: matrix\n# rows: 2\n 1.5 -2\n 3 4000.25\n\n\n",
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_gives_the_same_matrix(write, content):
    assert load(write(content)).tolist() == MATRIX


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,?\n3,4\n", "line 1: column 1 has the missing value '?'"),
        ("NA,NA\n3,4\n", "line 1: column 0 has the missing value 'NA'"),
        ("1,2\n#N/A,4\n", "line 2: column 0 has the missing value '#N/A'"),
        ("1,x\n3,4\n", "line 1: column 1 has 'x', which is not a number"),
        (",2\n3,4\n", "line 1: column 0 is empty"),
        ("a,b\n1,\n3,4\n", "line 2: column 1 ('b') is empty"),
        ("a,b,c\n1,2,\n3,4,\n", "line 2: column 2 ('c') is empty"),
        ("1\t\t3\n4\t5\t6\n", "line 1: column 1 is empty"),
        ('x\n1\n""\n3\n', "line 3: column 0 ('x') is empty"),
        ("x\nabout 1.5\n2\n", "line 2: column 0 ('x') has 'about 1.5'"),
        ("country,2019,2020\nFR,1,2\n", "line 1: 'country,2019,2020' could be column names or data"),
        ("1,M,2,3\n4,B,5,6\n", "select columns 0,2-3"),
        ("a,b\n1,2\na,b\n3,4\n", "line 3: column 0 ('a') has 'a'"),
        ("1,2,3\n4,5\n6,7,8\n", "line 2: expected 3 cells but found 2"),
        ("2 3\n1 2 3\n4 5 6\n", "line 1: expected 3 cells but found 2"),
        ("5%,6%\n1,2\n", "line 1: column 0 has '5%'"),
        ("1,2\n(5),1+2j\n", "'(5)', which is not a number"),
        ("1,2\n1_0,3\n", "'1_0', which is not a number"),
        ("1,2\n10²,3\n", "'10²', which is not a number"),
        ("1,2\n5€,3\n", "'5€', which is not a number"),
        ("1.5,2\n1e999,3\n", "too large for float64"),
        ("1,5;2\n2.5;3\n", "line 2: column 0 has '2.5', but the file's decimal mark is ','"),
        ('1,2\n"3,4\n', "line 2: a quote is misplaced"),
        ("1,2\n3,\x004\n", "line 2: has a NUL byte"),
        ("1,2\n3,\x1b[2J" + "x" * 500, "'\\x1b[2J" + "x" * 36 + "...'"),
        ("a,b\n", "found no plain numbers"),
        ("# nothing\n\n", "has no rows"),
        ("# name: a\n# type: sparse matrix\n1 1 5\n", "Octave"),
        ("# name: a\n1 2\n# name: b\n3 4\n", "Octave"),
    ],
)
def test_a_bad_table_is_refused_with_the_cause(write, content, message):
    with pytest.raises(InvalidArgumentError, match=r"a\.csv.*" + re.escape(message)):
        load(write(content))


@pytest.mark.parametrize(
    ("content", "option", "readings"),
    [
        ("1,234\t5\n", "decimal", {".": [[1234, 5]], ",": [[1.234, 5]]}),
        ("1.234;5\n", "decimal", {".": [[1.234, 5]], ",": [[1234, 5]]}),
        ("1,05\n2,5\n", "decimal", {".": [[1, 5], [2, 5]], ",": [[1.05], [2.5]]}),
        ("0,1\n0.5,1.5\n", "header", {True: [[0.5, 1.5]], False: [[0, 1], [0.5, 1.5]]}),
        ("My data\n1 5 6\n2 7 8\n", "header", {True: [[5, 6], [7, 8]], False: [[1, 5, 6], [2, 7, 8]]}),
        ("Title\nid,2024\n5,6\n7,8\n", "header", {True: [[5, 6], [7, 8]]}),
        ("x\n1,5\n2,5\n", "decimal", {",": [[1.5], [2.5]]}),
        ("1 200\t3 400\n", "delimiter", {"\t": [[1200, 3400]], " ": [[1, 200, 3, 400]]}),
        ("2 3\n1 2 3\n4 5 6\n", "skip_lines", {1: [[1, 2, 3], [4, 5, 6]]}),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(write, content, option, readings):
    path = write(content)
    with pytest.raises(InvalidArgumentError, match=rf"line \d.* {option}"):
        load(path)
    for choice, expected in readings.items():
        assert load(path, **{option: choice}).tolist() == expected


def test_delimiter_and_encoding_can_be_given(write):
    path = write("вес:рост\n1:2\n".encode("cp1251"))
    assert load(path, delimiter=":", encoding="cp1251", columns=["вес"]).tolist() == [[1]]


def test_each_thing_skipped_is_told(write):
    path, notes = write("# c\nTitle\n,a,b,\n\n0,5,6,\n\n1,7,8,\n"), []
    assert load(path, notify=notes.append).tolist() == [[5, 6], [7, 8]]
    assert [note.removeprefix(str(path)) for note in notes] == [
        ", line 2: skipped the title 'Title'",
        ", line 3: skipped the header ',a,b,'",
        ": skipped the separator at the end of each row",
        ": skipped the unnamed index column; columns are numbered without it",
        ", line 1: skipped a comment",
        ", line 4: skipped a blank line, and 1 more",
    ]


def test_notes_go_to_standard_error_and_a_clean_file_has_none(write, capsys):
    load(write("1,2\n3,4\n"))
    assert capsys.readouterr() == ("", "")
    load(write("a,b\n3,4\n"))
    out, err = capsys.readouterr()
    assert not out and "skipped the header" in err


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("9007199254740993,-1\n", np.array([[2**53 + 1, -1]])),
        ("18446744073709551615,1\n", np.array([[2**64 - 1, 1]], np.uint64)),
        ("1.0,2\n", np.array([[1.0, 2]])),
        ("True,FALSE\nfalse,true\n", np.array([[1, 0], [0, 1]])),
        ("nan,-Inf\n1,2\n", np.array([[np.nan, -np.inf], [1, 2]])),
        ("1+2i,3 - 4i,-2j,5\n", np.array([[1 + 2j, 3 - 4j, -2j, 5]])),
        (" (1.0e+00+2.0e+00j)  (3.0e+00+-4.0e+00j)\n", np.array([[1 + 2j, 3 - 4j]])),
        ("My values\n1\n2\n", np.array([[1], [2]])),
    ],
)
def test_the_spelling_decides_the_type(write, content, expected):
    assert_array_equal(load(write(content)), expected, strict=True)


def test_rounding_an_integer_is_told(write):
    notes = []
    load(write("9007199254740993,0.5\n"), notify=notes.append)
    assert "rounded integers" in notes[0]


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ("1-3", [1, 2, 3]),
        ("2-", [2, 3]),
        ("c, 1", [3, 1]),
        ("a-b", [1]),
        ('"x,y",c', [2, 3]),
        ("x,y", [2]),
        (range(1, 3), [1, 2]),
        (["c", np.int64(1), "2-2"], [3, 1, 2]),
    ],
)
def test_columns_are_counted_without_the_index(write, columns, expected):
    path = write(',name,a-b,"x,y",c\n0,"Smith, J\nJr",1,2,3\n')
    assert load(path, columns=columns).tolist() == [expected]


@pytest.mark.parametrize("columns", ["3", "2-1", "0-99999999999", "z", "", "a", [-1], [0.5], [True]])
def test_bad_columns_are_refused(write, columns):
    with pytest.raises(InvalidArgumentError, match="column"):
        load(write("a,a,b\n1,2,3\n"), columns=columns)


def test_columns_can_be_named_by_savetxt(tmp_path):
    np.savetxt(tmp_path / "a.txt", MATRIX, header="a b")
    assert load(tmp_path / "a.txt", columns="b").tolist() == [[-2], [4000.25]]


def test_spaces_in_text_are_not_delimiters(write):
    assert load(write("Model 3 2020,5\nModel 7 2021,6\n"), columns="1").tolist() == [[5], [6]]


def test_a_first_row_with_only_its_label_is_not_a_title(write):
    with pytest.raises(InvalidArgumentError, match="line 1: column 1 is empty"):
        load(write("M,\nB,1\nB,2\n"), columns="1")


@pytest.mark.timeout(10)
def test_a_wide_table_is_quick(write):
    assert load(write("1.5," * 49_999 + "1.5\n")).sum() == 75_000


class TestBeyondTheFirstBatch:
    ROWS = 500

    @pytest.fixture(autouse=True)
    def _small_batches(self, monkeypatch):
        monkeypatch.setattr("rkrp.files.lines._BATCH_CHARACTERS", 1000)

    @pytest.mark.parametrize(
        ("last", "expected"),
        [
            ("x;1,5;2", [1.5, 2]),
            ("x;1;2j", [1, 2j]),
            (f"x;1;{2**64 - 1}", [1, 2**64 - 1]),
            ("#x;1;2", [10, 20]),
        ],
    )
    def test_a_late_row_is_read(self, write, last, expected):
        values = load(write("abc;10;20\n" * self.ROWS + last), columns="1-2")
        assert values[0].tolist() == [10, 20] and values[-1].tolist() == expected

    @pytest.mark.parametrize("last", ["x,1,?,", "x,1,2,3", "x,y,1,2,", "x,1"])
    def test_a_late_fault_has_its_line(self, write, last):
        with pytest.raises(InvalidArgumentError, match=f"line {self.ROWS + 1}:"):
            load(write("abc,10,20,\n" * self.ROWS + last), columns="1-2")

    def test_cells_with_line_breaks_stay_whole(self, write):
        values = load(write('"a\nb\nc",10,20\n' * self.ROWS), columns="1-2")
        assert values.tolist() == [[10, 20]] * self.ROWS

    def test_clean_rows_are_left_to_numpy(self, write, monkeypatch):
        monkeypatch.setattr("rkrp.files.table._Table._parse", None)
        assert load(write("a,b\n" + "1.25,2.75\n" * self.ROWS)).sum() == 4 * self.ROWS

    def test_the_size_limit_holds(self, write):
        with pytest.raises(InvalidArgumentError, match="size limit"):
            load(write("10,20,30\n" * self.ROWS), max_bytes=1000)
