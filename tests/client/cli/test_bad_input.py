"""Bad input is named, with exit status 2, before a cluster is started."""

import errno
import os
import re
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

pytestmark = pytest.mark.usefixtures("no_work")


@pytest.fixture(autouse=True)
def files(own_folder):
    for name, shape in {"a": (3, 3), "tall": (200, 3), "cube": (2, 2, 2)}.items():
        np.save(f"{name}.npy", np.ones(shape))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.npy gone.npy", "gone.npy: cannot be read"),
        ("a.npy cube.npy", r"cube.npy \(2 × 2 × 2\): the inner dimensions"),
        ("a.npy tall.npy", r"a.npy \(3 × 3\) by tall.npy \(200 × 3\).*They would with --transpose-b$"),
        ("tall.npy a.npy --transpose-a", "They would without --transpose-a$"),
        ("tall.npy tall.npy --transpose-b", "200 × 200, too large to print.* -o"),
        ("gone.npy a.npy -o no/c.npy", "no/c.npy: cannot be written"),
        ("gone.npy a.npy -o c.xlsx", "c.xlsx: the suffix"),
        ("gone.npy a.npy --report no/r.json", "no/r.json: cannot be written"),
        ("gone.npy a.npy --timeline no/t.svg", "no/t.svg: cannot be written"),
        ("gone.npy a.npy --timeline t.pdf", "t.pdf: .* .svg or .png"),
        ("a.npy a.npy -o ''", "cannot be written"),
        ("a.npy a.npy --report a.npy", "--report would overwrite the input"),
        ("a.npy a.npy -o c.npy --report ./c.npy", "--report would overwrite the product"),
        ("a.npy a.npy --report t.svg --timeline t.svg", "--timeline would overwrite --report"),
        ("a.npy a.npy -m 0", "m must be at least 1"),
        ("a.npy a.npy --tolerance nan", "--tolerance"),
        ("a.npy a.npy --deadline 0", "--deadline"),
        ("a.npy a.npy --workers 2 --master 127.0.0.1:1", "cannot go with --master"),
        ("a.npy a.npy --tls-ca ca.pem", "--tls-ca is for a master"),
    ],
)
def test_it_is_refused(run, arguments, message):
    result = run(f"multiply {arguments}", status=2)
    assert re.search(message, result.stderr)
    assert result.stdout == ""


@pytest.mark.parametrize(
    ("name", "content", "flag", "value"),
    [
        ("x.csv", "a,b,c\n1,2,ann\n3,4,bo\n", "--columns-b", "0-1"),
        ("x.csv", "a,b,c\n1,1,2\n?,3,4\n5,6,7\n", "--columns-b", "1-2"),
        ("x.csv", "2023,2024\n1.5,2.5\n3.5,4.5\n", "--header-b", "yes"),
        ("x.csv", "1,05\n2,15\n", "--decimal-b", ","),
        ("x.csv", "1.234;2.345\n3.456;4.567\n", "--decimal-b", "."),
        ("x.tsv", "1 200\t3\n4 500\t6\n", "--delimiter-b", "tab"),
        ("x.mtx", "2 2 3\n1 1 1.0\n2 1 2.0\n2 2 3.0\n", "--symmetry-b", "symmetric"),
    ],
)
def test_the_flag_that_an_error_names_mends_it(run, name, content, flag, value):
    Path(name).write_text(content)
    assert flag in run(f"multiply tall.npy {name} --transpose-a", status=2).stderr
    assert "(3 × 200" in run(f"multiply tall.npy {name} --transpose-a {flag} {value}", status=2).stderr


def test_the_size_limit_names_its_flag(run):
    Path("x.mtx").write_text("%%MatrixMarket matrix array real general\n90000 90000\n1\n")
    assert run("multiply x.mtx x.mtx", status=2).stderr.endswith("Raise it with --max-bytes\n")


def test_an_output_asks_for_its_extra(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    assert "pip install 'rkrp[zarr]'" in run("multiply a.npy a.npy -o c.zarr", status=2).stderr


def test_png_asks_for_the_extra(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "rkrp[plot]" in run("multiply a.npy a.npy --timeline t.png", status=2).stderr
    assert "rkrp[plot]" in run("demo --timeline t.png", status=2).stderr


def test_a_disk_too_small_for_the_product(run, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _path: SimpleNamespace(free=10))
    assert "needs 72 bytes, and its disk has 10 free" in run("multiply a.npy a.npy -o c.npy", status=2).stderr


def test_room_for_the_product_is_taken_before_the_job(run, monkeypatch):
    def refuse(*_arguments):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(os, "posix_fallocate", refuse, raising=False)
    assert "c.npy: cannot be written: Disk quota" in run("multiply a.npy a.npy -o c.npy", status=2).stderr
    assert not Path("c.npy").exists()


def test_a_file_name_cannot_steer_the_terminal(run):
    assert "x?]0;title?.npy" in run(["multiply", "x\x1b]0;title\a.npy", "a.npy"], status=2).stderr
