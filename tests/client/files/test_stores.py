"""Writing Parquet, HDF5 and Zarr."""

import errno
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from numpy.testing import assert_array_equal

from rkrp.files import check_output, load, save
from rkrp_codes.errors import InvalidArgumentError

A = np.array([[1.5, np.nan, -np.inf], [-0.0, 5e-324, 6]])
ARRAYS = {
    "extremes": A,
    "transposed": A.T,
    "big-endian": A.astype(">f8"),
    "float16": A.astype(np.float16),
    "bool": A > 0,
    "uint64": np.array([[2**64 - 1, 1]], np.uint64),
    "scalar": np.array(2.5),
    "vector": np.arange(3),
    "several chunks": np.arange(1001.0 * 403).reshape(1001, 403),
    "no rows": np.zeros((0, 3)),
}
SUFFIXES = [".parquet", ".h5", ".zarr"]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    assert not list(tmp_path.glob(".rkrp-*"))


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("array", ARRAYS.values(), ids=ARRAYS)
def test_every_bit_reads_back(suffix, array):
    save(f"c{suffix}", np.ones((5, 5)))
    save(f"c{suffix}", array)
    expected = array.astype(array.dtype.newbyteorder("="))
    expected = expected.reshape(-1, 1) if suffix == ".parquet" and array.ndim < 2 else expected
    assert_array_equal(back := load(f"c{suffix}"), expected, strict=True)
    assert back.tobytes() == expected.tobytes()


@pytest.mark.parametrize("array", [np.full((2, 2), 1j), np.ones((2, 2, 2)), np.ones((3, 0))])
def test_what_parquet_cannot_hold_the_others_can(array):
    with pytest.raises(InvalidArgumentError, match=r"use \.npy"):
        check_output("c.parquet", array.shape, array.dtype)
    for name in ("c.h5", "c.zarr", "c.npz"):
        save(name, array)
        assert_array_equal(load(name), array, strict=True)


def test_their_own_libraries_read_them():
    for suffix in SUFFIXES:
        save(f"c{suffix}", A)
    table = pd.read_parquet("c.parquet")
    assert list(table.columns) == ["0", "1", "2"]
    with h5py.File("c.h5") as file:
        for array in (table, file["C"], zarr.open_array("c.zarr")[:]):
            assert_array_equal(array, A)


def test_sparse_stays_sparse_only_in_npz():
    for name in ("c.npz", "c.h5"):
        save(name, scipy.sparse.eye_array(3))
        assert scipy.sparse.issparse(load(name, sparse=True)) == (name == "c.npz")
        assert_array_equal(load(name), np.eye(3))


@pytest.mark.parametrize(
    ("suffix", "module"), [(".parquet", "pyarrow.parquet"), (".h5", "h5py"), (".zarr", "zarr")]
)
def test_a_hopeless_output_is_found_early(monkeypatch, suffix, module):
    with pytest.raises(InvalidArgumentError, match=f"^no/c{suffix}: .*its folder does not exist"):
        check_output(f"no/c{suffix}")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InvalidArgumentError, match=r"pip install 'rkrp\["):
        check_output(f"c{suffix}")


def test_zarr_replaces_nothing_but_one_array():
    zarr.open_group("group.zarr", mode="w").create_array("x", data=A)
    Path("folder.zarr").mkdir()
    Path("folder.zarr/thesis.tex").touch()
    for name in ("group.zarr", "folder.zarr"):
        with pytest.raises(InvalidArgumentError, match="not one Zarr array"):
            save(name, A)
    assert Path("folder.zarr/thesis.tex").exists()
    assert_array_equal(load("group.zarr"), A)


@pytest.mark.parametrize("failure", [OSError(errno.EIO, "Input/output error"), KeyboardInterrupt()])
def test_zarr_puts_the_earlier_array_back(monkeypatch, failure):
    save("c.zarr", A)
    rename, renamed = Path.rename, []

    def fail_the_second(path, target):
        renamed.append(path)
        if len(renamed) == 2:
            raise failure
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", fail_the_second)
    with pytest.raises((InvalidArgumentError, KeyboardInterrupt)):
        save("c.zarr", np.ones(2))
    assert_array_equal(load("c.zarr"), A)


def test_a_failure_among_zarr_chunks_leaves_the_earlier_array_and_nothing_else():
    script = """
import resource, numpy, rkrp
rkrp.files.save("c.zarr", [1, 2])
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
try:
    rkrp.files.save("c.zarr", numpy.random.default_rng(0).random((2000, 2000)))
except rkrp.InvalidArgumentError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("c.zarr: cannot be written: File too large\n", "")
    assert load("c.zarr").tolist() == [1, 2]
