"""What either version saves, the other loads whole."""

import numpy as np
import pytest

SUFFIXES = [".npy", ".mat", ".mtx", ".mtx.gz", ".csv", ".csv.gz", ".tsv", ".txt"]
ARRAYS = {
    "doubles": np.random.default_rng(0).standard_normal((5, 3)),
    "singles": np.float32([[0.1, 2], [3, 4e30]]),
    "extremes": np.array([[np.nan, np.inf, -np.inf], [5e-324, -0.0, 1.7e308]]),
    "complex": np.array([[1 + 2j, -0.5j], [3, 1e-20 - 4j]]),
    "integers": np.array([[-(2**63), 2**63 - 1], [0, 7]]),
    "unsigned": np.uint64([[2**64 - 1, 0], [1, 2]]),
    "booleans": np.array([[True, False], [False, True]]),
    # A first row or column that counts from 0 looks like the labels that pandas writes.
    "counting_row": np.array([[0, 1, 2], [5, 6, 7], [8, 9, 3]]),
    "counting_column": np.array([[0, 5, 6], [1, 7, 8], [2, 9, 3]]),
    "row": np.array([[1.5, 2.5, 3.5]]),
    "column": np.array([[1.5], [np.nan], [3.5]]),
    "one": np.array([[7]]),
    "empty": np.zeros((0, 3)),
}


@pytest.mark.parametrize(("writer", "reader"), [("old", "new"), ("new", "old")])
def test_saved_files_are_read_whole(versions, writer, reader, tmp_path):
    for name, array in ARRAYS.items():
        np.save(tmp_path / f"{name}.given.npy", array)
    files = {str(tmp_path / f"{name}{suffix}"): name for name in ARRAYS for suffix in SUFFIXES}
    versions[writer].call("files", "save", [(f"{tmp_path / n}.given.npy", path) for path, n in files.items()])
    versions[reader].call("files", "load", [(f"{path}.read.npy", path) for path in files])
    for path, name in files.items():
        read, given = np.load(f"{path}.read.npy"), ARRAYS[name]
        assert read.shape == given.shape, path
        assert read.dtype.kind == given.dtype.kind or given.dtype == bool, path
        np.testing.assert_array_equal(read, given, err_msg=path)
