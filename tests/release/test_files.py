"""What a release saves, this checkout loads whole, and the other way round."""

import numpy as np
import pytest
import scipy.sparse

from tests.release.installation import CURRENT

SUFFIXES = {"0.1.0": [".npy", ".mat", ".mtx", ".mtx.gz", ".csv", ".csv.gz", ".tsv", ".txt"]}
SUFFIXES["0.2.0"] = [*SUFFIXES["0.1.0"], ".npz", ".h5", ".zarr", ".parquet"]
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


@pytest.mark.parametrize("direction", ["from the release", "to the release"])
@pytest.mark.parametrize("version", SUFFIXES)
def test_saved_files_are_read_whole(releases, version, direction, tmp_path):
    writer, reader = releases[version], CURRENT
    if direction == "to the release":
        writer, reader = reader, writer
    for name, array in ARRAYS.items():
        np.save(tmp_path / f"{name}.given.npy", array)
    files = {str(tmp_path / f"{name}{suffix}"): name for name in ARRAYS for suffix in SUFFIXES[version]}
    files.pop(str(tmp_path / "complex.parquet"), None)  # which Parquet has no type for
    saved = [(f"{tmp_path / name}.given.npy", path) for path, name in files.items()]
    if ".npz" in SUFFIXES[version]:
        scipy.sparse.save_npz(tmp_path / "sparse.given.npz", scipy.sparse.csr_array(ARRAYS["counting_row"]))
        saved.append((str(tmp_path / "sparse.given.npz"), str(tmp_path / "sparse.npz")))
        files[str(tmp_path / "sparse.npz")] = "counting_row"
    writer.call("files", "save", saved)
    reader.call("files", "load", [(f"{path}.read.npy", path) for path in files])
    for path, name in files.items():
        read, given = np.load(f"{path}.read.npy"), ARRAYS[name]
        assert read.shape == given.shape, path
        assert read.dtype.kind == given.dtype.kind or given.dtype == bool, path
        np.testing.assert_array_equal(read, given, err_msg=path)
