import io
import os
import stat
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from rkrp.files import atomic_path, check_output, check_writable, load, save, write_csv
from rkrp_codes.errors import InvalidArgumentError

NORMAL = np.random.default_rng(0).normal(size=(4, 3))
EXTREMES = np.array([[np.nan, np.inf, -np.inf], [-0.0, 5e-324, np.finfo(float).max]])
ARRAYS = {
    "scalar": np.array(2.5),
    "vector": np.arange(3),
    "row": np.array([[0.0, 1.0]]),
    "no rows": np.zeros((0, 3)),
    "no columns": np.zeros((3, 0)),
    "empty vector": np.zeros(0),
    "bool": NORMAL > 0,
    "int64": np.array([[-(2**63), 2**63 - 1], [2**53 + 1, 0]]),
    "uint64": np.array([[2**64 - 1, 1]], np.uint64),
    "like thousands": np.array([[1, 234], [5, 678]]),
    **{dtype: NORMAL.astype(dtype) for dtype in ["float16", "float32", "float64", ">f8"]},
    "complex64": (NORMAL + 1j / NORMAL).astype(np.complex64),
    "extremes": EXTREMES,
    "complex extremes": np.dstack([EXTREMES, EXTREMES[::-1]]).view(complex)[..., 0],
    "transposed": NORMAL.T,
}


@pytest.mark.parametrize("suffix", [".npy", ".mtx", ".mtx.gz", ".mat", ".csv", ".tsv", ".txt", ".CSV.GZ"])
@pytest.mark.parametrize("array", ARRAYS.values(), ids=ARRAYS)
def test_every_value_reads_back_exactly(tmp_path, suffix, array):
    path = tmp_path / f"c{suffix}"
    check_output(path, array.shape, array.dtype)
    save(path, array)
    back = load(path)
    assert back.shape == (array.shape if suffix == ".npy" or array.ndim == 2 else (array.size, 1))
    assert back.dtype.kind == array.dtype.kind or array.dtype == bool
    assert repr(back.ravel().tolist()) == repr(array.astype(back.dtype).ravel().tolist())
    assert_array_equal(back.ravel(), array.ravel())
    assert list(tmp_path.iterdir()) == [path]


def test_others_can_read_what_is_written(tmp_path):
    array = np.random.default_rng(0).normal(size=(300, 230)).round(2)
    save(tmp_path / "c.mtx", array)
    save(tmp_path / "c.csv", array)
    assert_array_equal(scipy.io.mmread(tmp_path / "c.mtx"), array)
    assert_array_equal(np.loadtxt(tmp_path / "c.csv", delimiter=","), array)


def test_csv_has_the_fewest_digits():
    write_csv(stream := io.StringIO(), [[0.1, 2], [1e-20, np.nan]])
    assert stream.getvalue() == "0.1,2.0\n1e-20,nan\n"


@pytest.mark.parametrize(
    ("name", "shape", "dtype", "message"),
    [
        ("c.xlsx", None, None, "suffix"),
        ("absent/c.npy", None, None, "folder does not exist"),
        (".", None, None, "is a folder"),
        ("c" * 300 + ".npy", None, None, "too long"),
        ("c.mat", (20_000, 20_000), "f8", "2 GiB"),
        ("c.csv", (2, 2, 2), "f8", "2x2x2"),
        ("c.npy", (2,), object, "only numbers"),
    ],
)
def test_a_hopeless_output_is_found_early(tmp_path, name, shape, dtype, message):
    with pytest.raises(InvalidArgumentError, match=message):
        check_output(tmp_path / name, shape, dtype)
    assert not list(tmp_path.iterdir())


def test_a_read_only_file_is_not_replaced(write, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # chmod would not stop root.
    with pytest.raises(InvalidArgumentError, match="read-only"):
        check_writable(write("old"))


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "full"), InvalidArgumentError)],
)
def test_a_failure_leaves_the_earlier_file_whole(write, failure, raised):
    path = write("old", "race.svg")
    with pytest.raises(raised), atomic_path(path) as temporary:
        assert temporary.suffix == ".svg"
        temporary.write_text("half")
        raise failure
    assert path.read_text() == "old" and list(path.parent.iterdir()) == [path]


def test_permissions_and_links_are_kept(write, tmp_path):
    target, link, new = write("old"), tmp_path / "link.csv", tmp_path / "new.csv"
    save(new, 1)
    assert new.stat().st_mode == target.stat().st_mode
    target.chmod(0o640)
    link.symlink_to(target.name)
    save(link, 1)
    assert link.is_symlink() and target.read_text() == "1\n"
    assert stat.S_IMODE(target.stat().st_mode) == 0o640


def test_a_pipe_is_written_and_not_replaced(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    reader = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    save(path, [[1, 2]])
    assert os.read(reader, 99) == b"1,2\n" and path.is_fifo()
    os.close(reader)


def test_a_redirected_descriptor_keeps_its_place(tmp_path):
    with (tmp_path / "log").open("wb", buffering=0) as log:
        log.write(b"before\n")
        save(f"/dev/fd/{log.fileno()}", [[1, 2]])
        log.write(b"after\n")
    assert (tmp_path / "log").read_text() == "before\n1,2\nafter\n"


def test_standard_output_gets_csv_without_scipy_or_h5py():
    script = (
        "import sys; from rkrp.files import save; save('/dev/stdout', [[1, 2]]);"
        "assert not {'scipy', 'h5py'} & set(sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script]) == b"1,2\n"


def test_no_format_is_cut_short_in_silence(tmp_path):
    script = """
import os, resource, numpy, scipy.io, rkrp.files
array = numpy.arange(600.0).reshape(20, 30)
_, most = resource.getrlimit(resource.RLIMIT_FSIZE)
for name in ("c.npy", "c.mat", "c.mtx", "c.csv", "c.csv.gz", "c.npz", "c.parquet", "c.h5"):
    resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))
    rkrp.save(name, array)
    size = os.path.getsize(name)
    for limit in (10, size // 2, size - 1):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, most))
        try:
            rkrp.save(name, array)
        except rkrp.InvalidArgumentError:
            assert os.path.getsize(name) == size
        else:
            raise SystemExit(f"{name} was cut to {limit} bytes")
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_csv_is_whole_on_an_unbuffered_stream(tmp_path, monkeypatch):
    class Short(io.FileIO):
        def write(self, data):
            return super().write(data[:3])

    write = os.write
    monkeypatch.setattr(os, "write", lambda descriptor, data: write(descriptor, data[:3]))
    with io.TextIOWrapper(Short(tmp_path / "c.csv", "w"), write_through=True) as stream:
        write_csv(stream, [[1, 2], [3, 4]])
    assert (tmp_path / "c.csv").read_text() == "1,2\n3,4\n"
