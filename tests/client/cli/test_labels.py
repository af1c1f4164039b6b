"""The labels of two tables are matched as those of two frames are."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.usefixtures("master")

XYZ = "x,y,z\n1,10,100\n"
ZXY = ",w\nz,3\nx,1\ny,2\n"


@pytest.fixture
def multiply(run):
    def multiply(a, b, flags="", status=0):
        Path("a.csv").write_text(a, encoding="utf-8")
        Path("b.csv").write_text(b, encoding="utf-8")
        return run(f"multiply a.csv b.csv -q {flags}", status)

    return multiply


@pytest.mark.parametrize(
    ("a", "b", "flags"),
    [
        (XYZ, ZXY, ""),
        (XYZ, '"w"\n"z" 3\n"x" 1\n"y" 2\n', ""),
        (XYZ, "name,w\nz,3\nx,1\ny,2\n", "--columns-b w"),
        (XYZ, "name,w\nz,3\nx,1\ny,2\n", ""),
        (XYZ, " w\nz 3\nx 1\ny 2\n", ""),
        ("k,n,v\na,p,1\n,q,10\nb,p,100\n", "k,n,v\nb,p,3\na,p,1\n,q,2\n", "--transpose-a"),
        (XYZ, "w,name\n3,z\n1,x\n2,y\n", "--columns-b w"),
        (XYZ, "z,3\nx,1\ny,2\n", "--columns-b 1"),
        (XYZ, ",name,w\n0,z,3\n1,x,1\n2,y,2\n", "--columns-b w"),
        (XYZ, ",Unnamed: 0,w\n0,z,3\n1,x,1\n2,y,2\n", ""),
        (XYZ, "z,x,y\n3,1,2\n", "--transpose-b"),
        ("# x y z\n1 10 100\n", ZXY, ""),
        ("y,other,x,z\n10,7,1,100\n", ZXY, "--columns-a z,y,x"),
        (",v\nx,1\ny,10\nz,100\n", ZXY, "--transpose-a"),
        (",v\nx,1\ny,10\nz,100\n", "z,x,y\n3,1,2\n", "--transpose-a --transpose-b"),
        ('é,"a,b",è\n1,10,100\n', ',w\nè,3\né,1\n"a,b",2\n', ""),
        ("1,02,3\n1,10,100\n", ",w\n3.0,3\n1.0,1\n2.0,2\n", "--header yes"),
        ("id,v\n7,1\n8,10\n9,100\n", "id,v\n9,3\n7,1\n8,2\n", "--transpose-a --columns v"),
        ("k,n,v\na,1,1\na,2,10\nb,1,100\n", "k,n,v\nb,1,3\na,1,1\na,2,2\n", "--transpose-a --columns v"),
        (",,v\na,1,1\na,2,10\nb,1,100\n", ",,v\nb,1,3\na,1,1\na,2,2\n", "--transpose-a"),
    ],
)
def test_they_are_aligned(multiply, a, b, flags):
    result = multiply(a, b, flags)
    assert result.stdout == "321\n"
    assert "aligned the" in result.stderr


@pytest.mark.parametrize(
    ("a", "b", "flags", "message"),
    [
        (XYZ, ZXY.replace("z", "q"), "", "columns of a.csv have 'z', and only the rows of b.csv have 'q'"),
        ("x,x,y\n1,10,100\n", ZXY.replace("z", "y"), "", "repeat 'x', 'y'"),
        ("id,v\n7,1\n8,10\n9,100\n", "id,v\n6,3\n7,1\n8,2\n", "--transpose-a --columns v", "partly overlap"),
        ("id,v\n7,1\n8,10\n9,100\n", "no,v\n9,3\n7,1\n8,2\n", "--transpose-a --columns v", "the same name"),
    ],
)
def test_they_are_refused_with_a_way_out(multiply, a, b, flags, message):
    refusal = multiply(a, b, flags, status=2).stderr
    assert message in refusal and "--by-position" in refusal
    assert multiply(a, b, f"{flags} --by-position").stdout == "213\n"


def test_with_none_in_common_they_go_by_position(multiply):
    result = multiply("p,q,r\n1,10,100\n", ZXY)
    assert result.stdout == "213\n"
    assert "share no label" in result.stderr


@pytest.mark.parametrize(
    ("a", "b", "flags"),
    [
        ("1,10,100\n", ZXY, ""),
        (XYZ, "w\n3\n1\n2\n", ""),
        ("z,x,y\n1,10,100\n", ZXY, ""),
        ("# the first run\n1 10 100\n", "# the second run\n3 1 2\n", "--transpose-b"),
        ("t,v\n0.5,1\n1.5,10\n2.5,100\n", "t,v\n2.5,3\n0.5,1\n1.5,2\n", "--transpose-a --columns v"),
        ("age,v\n7,1\n8,10\n9,100\n", "size,v\n6,3\n7,1\n8,2\n", "--transpose-a --columns v"),
    ],
)
def test_with_nothing_to_match_nothing_is_said(multiply, a, b, flags):
    result = multiply(a, b, flags)
    assert result.stdout == "213\n"
    assert "label" not in result.stderr


def test_long_tables_agree_with_pandas(multiply, rng):
    a, b = (pd.DataFrame(rng.integers(0, 99, (60_000, 2)), rng.permutation(60_000), ["p", "q"]) for _ in "ab")
    with_a_gap = b[:40_000].to_csv() + "# a comment\n\n" + b[40_000:].to_csv(header=False)
    multiply(a.to_csv(), with_a_gap, "--transpose-a -o c.npy")
    np.testing.assert_array_equal(np.load("c.npy"), a.T @ b)


@pytest.mark.parametrize(
    ("suffix", "writer"), [("xlsx", "to_excel"), ("parquet", "to_parquet"), ("feather", "to_feather")]
)
def test_other_kinds_of_table_are_aligned_too(run, suffix, writer):
    a, b = pd.DataFrame([[1, 10, 100]], columns=list("xyz")), pd.DataFrame({"w": [3, 1, 2]}, list("zxy"))
    numbered = pd.DataFrame({"w": [1, 10, 100]})
    for name, frame in {"a": a, "b": b, "up": numbered, "down": numbered[::-1]}.items():
        getattr(frame, writer)(f"{name}.{suffix}")
    b.to_csv("b.csv")
    assert run(f"multiply a.{suffix} b.{suffix}").stdout == "321\n"
    assert run(f"multiply a.{suffix} b.csv").stdout == "321\n"
    assert run(f"multiply up.{suffix} down.{suffix} --transpose-a").stdout == "10101\n"


@pytest.mark.parametrize("name", ["c.parquet", "c.h5", "c.zarr"])
def test_a_written_product_serves_as_either_operand(multiply, run, name):
    multiply("1,2\n3,5\n", "1,0\n0,1\n", f"-o {name}")
    Path("b.csv").write_text(",w\ny,1\nx,10\n")
    assert run(f"multiply {name} b.csv").stdout == "21\n53\n"
    run(f"multiply {name} {name} -o {name}")
    assert run(f"multiply {name} b.csv").stdout == "127\n328\n"


def test_one_labelled_file_on_both_sides(run):
    frame = pd.DataFrame([[1, 2], [3, 4]], ["y", "x"], ["x", "y"])
    frame.to_csv("x.csv")
    run("multiply x.csv x.csv -o c.npy")
    np.testing.assert_array_equal(np.load("c.npy"), frame @ frame)
    run("multiply x.csv x.csv --transpose-a --report r.json")
    assert json.loads(Path("r.json").read_text())["bytes_from_client"] == frame.to_numpy().nbytes
