import contextlib
import gzip
import os
import pickle
import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from rkrp.files import load
from rkrp_codes.errors import InvalidArgumentError

A = np.array([[1.0, 0, 3], [0, 5, 0]])


def refused(message):
    return pytest.raises(InvalidArgumentError, match=message)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_npy_is_mapped_on_request():
    np.save("a.npy", A)
    mapped = load("a.npy", mmap=True)
    assert isinstance(mapped, np.memmap) and not mapped.flags.writeable
    assert_array_equal(mapped, A)
    assert_array_equal(load("a.npy", columns="2,0"), A[:, [2, 0]])


def test_npy_is_read_from_gzip_and_from_a_pipe(write, tmp_path):
    np.save("a.npy", A)
    content = (tmp_path / "a.npy").read_bytes()
    assert_array_equal(load(write(gzip.compress(content), "a.npy.gz"), mmap=True), A)
    reader, writer = os.pipe()
    os.write(writer, content)
    os.close(writer)
    assert_array_equal(load(f"/dev/fd/{reader}", mmap=True), A)
    os.close(reader)


@pytest.mark.parametrize(("shape", "message"), [((10**6, 10**6), "size limit"), ((9, 9), "cut short")])
def test_an_npy_header_is_not_believed(tmp_path, shape, message):
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
    with refused(message):
        load("a.npy")


def test_nothing_is_unpickled(write, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, ("sprung",)

    np.save("a.npy", np.array([Trap()]))
    np.savez("a.npz", a=np.array([Trap()]))
    for path in ["a.npy", "a.npz", write(pickle.dumps(Trap()), "b.npy")]:
        with refused("pickle"):
            load(path)
    assert not (tmp_path / "sprung").exists()


def test_a_name_picks_an_array_and_colons_are_allowed():
    np.savez("12:30.npz", **{"a": A, "b:c": 2 * A})
    np.save("12:30.npz:a.npy", 3 * A)
    assert_array_equal(load("12:30.npz:b:c"), 2 * A)
    assert_array_equal(load("12:30.npz:a.npy"), 3 * A)
    for path in ["12:30.npz", "12:30.npz:z"]:
        with refused(r"'a' \(2x3\), 'b:c' \(2x3\)"):
            load(path)
    with refused("named arrays"):
        load("12:30.npz:a.npy:x")


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_npz_is_made_dense_within_the_limit(layout):
    scipy.sparse.save_npz("a.npz", scipy.sparse.coo_array(A).asformat(layout))
    assert_array_equal(load("a.npz"), A)
    scipy.sparse.save_npz("a.npz", scipy.sparse.eye_array(100).asformat(layout))
    with refused("100x100.*size limit"):
        load("a.npz", max_bytes=10_000)


@pytest.mark.parametrize(("indices", "indptr"), [([10**8], [0, 1, 1]), ([0], [0, 10**8, 0])])
def test_wild_sparse_indices_are_refused(indices, indptr):
    np.savez("a.npz", format="csr", shape=[2, 2], data=[1.0], indices=indices, indptr=indptr)
    with refused("damaged"):
        load("a.npz")


@pytest.mark.parametrize("options", [{"format": "4"}, {}, {"do_compression": True}])
@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("array", [A, A * (1 + 2j)])
def test_mat_is_read(options, container, array):
    scipy.io.savemat("a.mat", {"note": "text", "a": container(array)}, **options)
    assert_array_equal(load("a.mat"), array, strict=True)
    with refused("size limit"):
        load("a.mat", max_bytes=40)


def test_struct_fields_have_dotted_names():
    scipy.io.savemat("a.mat", {"Problem": {"id": 7, "A": scipy.sparse.csc_array(A), "aux": {"b": 2 * A}}})
    assert_array_equal(load("a.mat"), A)
    assert_array_equal(load("a.mat:Problem.aux.b"), 2 * A)


@pytest.fixture
def v73(tmp_path):
    def add(group, name, kind, data=None):
        node = group.create_group(name) if data is None else group.create_dataset(name, data=data)
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File("a.mat", "w", userblock_size=512) as file:
        add(file, "z", "double", np.rec.fromarrays([A.T, 2 * A.T], names="real,imag"))
        add(file, "mask", "logical", (A.T > 0).astype("u1"))
        add(file, "note", "char", np.array([[104], [105]], "u2"))
        sparse, columns = add(add(file, "Problem", "struct"), "A", "double"), scipy.sparse.csc_array(A)
        sparse.attrs["MATLAB_sparse"] = len(A)
        sparse.update(data=columns.data, ir=columns.indices.astype("u8"), jc=columns.indptr.astype("u8"))
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return "a.mat"


def test_v73_is_read(v73):
    assert_array_equal(load(v73), A, strict=True)
    assert_array_equal(load(f"{v73}:z"), A * (1 + 2j), strict=True)
    assert_array_equal(load(f"{v73}:mask"), A > 0, strict=True)
    with refused(r"'note' \(text\)"):
        load(f"{v73}:note")


def test_v73_without_h5py_says_how_to_install_it(v73, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with refused(r"pip install 'rkrp\[hdf5\]'"):
        load(v73)


@pytest.mark.parametrize("options", [{"format": "4"}, {}, {"do_compression": True}])
def test_a_damaged_mat_never_crashes(write, tmp_path, options):
    scipy.io.savemat("a.mat", {"a": scipy.sparse.csc_array(A * 1j), "b": A}, **options)
    whole, rng = (tmp_path / "a.mat").read_bytes(), np.random.default_rng(0)
    for position in range(0 if "format" in options else 124, len(whole)):
        damaged = whole[:position] + rng.bytes(1) + whole[position + 1 :]
        with contextlib.suppress(InvalidArgumentError):
            load(f"{write(damaged, 'b.mat')}:a", max_bytes=10**6, notify=len)


def test_other_files_are_named(write):
    with zipfile.ZipFile("a.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    np.save("text.npy", ["a"])
    for path, message in [
        ("a.xlsx", "spreadsheet"),
        ("text.npy", "not plain numbers"),
        ("absent.csv", "No such file"),
        (".", "Is a directory"),
        (write(b"", "empty.npy"), "is empty"),
        (write("<!DOCTYPE html>\n1\n"), "web page"),
        (write(gzip.compress(b"1,2\n" * 99)[:-9], "cut.csv.gz"), "cut short"),
    ]:
        with refused(message):
            load(path)


@pytest.mark.parametrize("option", ["delimiter", "decimal", "encoding", "symmetry"])
def test_a_bad_option_is_named(write, option):
    with refused(f"{option} .*'nonsense'"):
        load(write("1\n"), **{option: "nonsense"})
