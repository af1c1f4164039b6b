"""`out=` that is the same storage as an operand gives the right product, or an error that says why not."""

import errno
import mmap
import os

import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.sparse
import xarray
import zarr

import rkrp
from rkrp._calls import download, targets
from rkrp._operands import aliasing
from rkrp._operands.lazy import Lazy

SIDE = 800
"""The product is several chunks long, and too large to be staged without a look at its storage."""
ONES, TWICE = np.ones((SIDE, SIDE)), 2 * np.eye(SIDE)


class ByPath:
    """Opens its file for each slice, so nothing in it shows which storage it is."""

    def __init__(self, path):
        self._path, self.shape, self.dtype = path, np.load(path, mmap_mode="r").shape, np.dtype(float)

    def __getitem__(self, key):
        return np.load(self._path, mmap_mode="r")[key]

    def __setitem__(self, key, values):
        np.load(self._path, mmap_mode="r+")[key] = values


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def npy(path="x.npy", values=ONES):
    np.save(path, values)
    return path


def mapped(path, mode="r+"):
    return np.load(path, mmap_mode=mode)


def in_zarr(path="x.zarr"):
    return zarr.create_array(path, data=ONES, chunks=(100, SIDE), compressors=None)


def in_hdf5(name="x", path="x.h5"):
    (dataset := h5py.File(path, "a").create_dataset(name, data=ONES)).flush()
    return dataset


def linked(link, path):
    link(path, other := f"link-{path}")
    return other


def raw_map(path):
    with open(path, "r+b") as file:  # noqa: PTH123
        return np.frombuffer(mmap.mmap(file.fileno(), 0), offset=128).reshape(SIDE, SIDE)


def renamed():
    operand = mapped(npy(), "r")
    os.replace("x.npy", "y.npy")  # noqa: PTH105
    npy()
    return operand, mapped("y.npy")


def virtual():
    (layout := h5py.VirtualLayout(ONES.shape, float))[...] = h5py.VirtualSource(source := in_hdf5())
    return source.file.create_virtual_dataset("view", layout), source


SAME = {
    "one array": lambda: (x := ONES.copy(), x),
    "its transpose": lambda: (x := ONES.copy(), x.T),
    "two maps": lambda: (mapped(npy(), "r"), mapped("x.npy")),
    "a hard link": lambda: (mapped(npy(), "r").T, mapped(linked(os.link, "x.npy"))),
    "a renamed file": renamed,
    "maps with no names": lambda: (raw_map(npy()), raw_map("x.npy")),
    "a sparse matrix's entries": lambda: (x := scipy.sparse.csr_array(ONES), x.data.reshape(ONES.shape)),
    "Zarr in Dask": lambda: (da.from_zarr(z := in_zarr()), z),
    "Zarr in a Dask expression": lambda: (da.from_zarr((z := in_zarr()).store.root).T * 1, z),
    "Zarr in memory": lambda: (da.from_zarr(z := zarr.array(ONES)), z),
    "Zarr by a symbolic link": lambda: (in_zarr(), zarr.open_array(linked(os.symlink, "x.zarr"))),
    "HDF5 by a hard link": lambda: (in_hdf5(), h5py.File(linked(os.link, "x.h5"), "a")["x"]),
    "HDF5 in xarray": lambda: (xarray.DataArray(da.from_array(x := in_hdf5(), 200)), x),
    "HDF5 and a map": lambda: (x := in_hdf5(), np.memmap("x.h5", float, "r+", x.id.get_offset(), x.shape)),
}
SEPARATE = {
    "two arrays": lambda: (ONES, ONES.copy()),
    "two files": lambda: (mapped(npy()), mapped(npy("y.npy"))),
    "halves of a map": lambda: tuple(mapped(npy(values=[ONES, ONES]))),
    "datasets of a file": lambda: (in_hdf5(), in_hdf5("y")),
    "arrays of a group": lambda: (in_zarr("g/x"), in_zarr("g/y")),
    "Zarr stores in memory": lambda: (zarr.array(ONES), zarr.array(ONES)),
    "HDF5 and another file": lambda: (in_hdf5(), mapped(npy())),
    "Zarr and memory": lambda: (in_zarr(), ONES.copy()),
}
UNKNOWN = {
    "an operand that opens a file": lambda: (ByPath(npy()), mapped("x.npy")),
    "an out that opens a file": lambda: (mapped(npy()), ByPath("x.npy")),
    "a virtual dataset": virtual,
    "a Dask array of another store": lambda: (da.from_zarr(in_zarr()), in_zarr("y.zarr")),
}


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        pytest.param(make, expected, id=name)
        for expected, cases in {"same": SAME, "separate": SEPARATE, "unknown": UNKNOWN}.items()
        for name, make in cases.items()
    ],
)
def test_storage_is_recognised(make, expected):
    operand, out = (x if scipy.sparse.issparse(x) else Lazy.of("x", x) or x for x in make())
    assert aliasing.between(out, [np.ones(3), operand]) == expected


def test_maps_are_recognised_by_their_names_where_the_system_lists_none(monkeypatch):
    monkeypatch.setattr(aliasing, "_file_mappings", lambda: None)
    for cases, name, expected in (
        (SAME, "a hard link", "same"),
        (SEPARATE, "two files", "separate"),
        (SAME, "maps with no names", "unknown"),
    ):
        operand, out = cases[name]()
        assert aliasing.between(out, [operand]) == expected


@pytest.fixture(scope="module")
def cluster():
    with rkrp.LocalCluster(2) as cluster:
        yield cluster


@pytest.fixture
def lose_the_master(monkeypatch):
    """Return a function that makes the next download fail once it has written something."""

    def arm(before=lambda: None):
        def failing(method):
            def receive(self, part):
                method(self, part)
                if self.received_bytes >= ONES.nbytes // 2 and once:
                    once.pop()()
                    raise rkrp.UnavailableError("lost the master")

            return receive

        once = [before]
        for name in "open", "add":
            monkeypatch.setattr(download.Download, name, failing(getattr(download.Download, name)))
        return once

    return arm


@pytest.mark.parametrize("name", ["its transpose", "two maps", "Zarr in Dask", "HDF5 and a map"])
@pytest.mark.parametrize("staged_in_memory_bytes", [ONES.nbytes, 0], ids=["in memory", "in a file"])
def test_a_retry_does_not_read_its_own_output(
    client, lose_the_master, monkeypatch, name, staged_in_memory_bytes
):
    monkeypatch.setattr(targets, "_LARGEST_STAGED_IN_MEMORY_BYTES", staged_in_memory_bytes)
    operand, out = SAME[name]()
    not_yet_lost = lose_the_master()
    assert client.matmul(operand, TWICE, out=out) is out
    assert not not_yet_lost
    np.testing.assert_allclose(out[...], 2, 1e-9)


def test_a_master_that_restarts_during_the_download(cluster, client, lose_the_master):
    operand, out = SAME["two maps"]()
    lose_the_master(cluster.master.restart)
    np.testing.assert_allclose(client.matmul(TWICE, operand, out=out), 2, 1e-9)


@pytest.mark.parametrize("name", ["an operand that opens a file", "an out that opens a file"])
def test_a_retry_notices_that_hidden_storage_has_changed(client, lose_the_master, monkeypatch, name):
    monkeypatch.setattr(Lazy, "band_rows", 100)
    operand, out = UNKNOWN[name]()
    lose_the_master()
    with pytest.raises(rkrp.InvalidArgumentError, match="an operand has changed"):
        client.matmul(operand, TWICE, out=out)


def test_a_retry_notices_a_change_to_operands_that_travel_in_the_header(client, lose_the_master):
    out = mapped(npy())
    column = type("Column", (ByPath,), {"__getitem__": lambda _, key: mapped("x.npy")[:, :1][key]})("x.npy")
    column.shape = (SIDE, 1)
    lose_the_master()
    with pytest.raises(rkrp.InvalidArgumentError, match="an operand has changed"):
        client.matmul(column, np.full((1, SIDE), 2.0), out=out)


def test_a_retry_goes_on_if_hidden_storage_has_not_changed(client, lose_the_master):
    not_yet_lost = lose_the_master()
    out = client.matmul(ByPath(npy()), TWICE, out=mapped(npy("y.npy")))
    assert not not_yet_lost
    np.testing.assert_allclose(out, 2, 1e-9)


def test_nothing_is_written_until_hidden_storage_has_been_read(client, rng):
    """The right operand is sent column by column, and early tiles would land on unsent columns."""

    class Transposed(ByPath):
        chunks = (SIDE, 1)

        def __getitem__(self, key):
            return super().__getitem__(key[::-1]).T

    values = rng.standard_normal(ONES.shape)
    out = client.matmul(TWICE, Transposed(npy(values=values)), out=mapped("x.npy"))
    np.testing.assert_allclose(out, 2 * values.T, atol=1e-9)


def test_no_room_for_the_temporary_file_is_named_before_any_work(client, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(targets, "_LARGEST_STAGED_IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(os, "posix_fallocate", full, raising=False)
    with pytest.raises(rkrp.InvalidArgumentError, match=r"No space left.*TMPDIR"):
        client.matmul(x := np.ones((2, 2)), x, out=x)
