"""Spreadsheets, Parquet, Feather, HDF5, Zarr, safetensors and archives."""

import contextlib
import datetime
import decimal
import gzip
import json
import shutil
import sys
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import ml_dtypes
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import safetensors.numpy
import scipy.io
import scipy.sparse
import zarr
from numpy.testing import assert_array_equal

from rkrp.files import load
from rkrp_codes.errors import InvalidArgumentError

ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
A = np.array([[1.5, -2, 0.1], [4, 5e-20, 6]])
B = np.array([[7, 9], [3, 8]])
POOL = pa.proxy_memory_pool(pa.default_memory_pool())  # A pool must outlive its buffers.


def frame(array):
    return pd.DataFrame(array).add_prefix("c")


def sheets(path, arrays):
    with pd.ExcelWriter(path) as book:
        for name, array in arrays.items():
            frame(array).to_excel(book, sheet_name=name)


def hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array, compression="gzip")


def zarr_group(path, arrays, version=3):
    group = zarr.open_group(path, mode="w", zarr_format=version)
    for name, array in arrays.items():
        group.create_array(name, data=array)


def zipped_tables(path, arrays):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, array in arrays.items():
            archive.writestr(name, frame(array).to_csv())
            archive.writestr(f"__MACOSX/._{name}", b"\0\5")


OF_SEVERAL = {
    "a.xlsx": sheets,
    "a.ods": sheets,
    "a.h5": hdf5,
    "a.zarr": zarr_group,
    "v2.zarr": lambda path, arrays: zarr_group(path, arrays, 2),
    "a.safetensors": lambda path, arrays: safetensors.numpy.save_file(arrays, path),
    "a.zip": zipped_tables,
}
OF_ONE = {
    "a.parquet": lambda path, array: frame(array).to_parquet(path),
    "a.feather": lambda path, array: frame(array).to_feather(path),
    "a.csv.zst": lambda path, array: Path(path).write_bytes(
        pa.compress(frame(array).to_csv().encode(), "zstd", asbytes=True)
    ),
}
NAMES = [*OF_SEVERAL, *OF_ONE]


def put(name, array):
    OF_ONE[name](name, array) if name in OF_ONE else OF_SEVERAL[name](name, {"x": array})


def put_rows(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save("a.xlsx")


def refused(message):
    return pytest.raises(InvalidArgumentError, match=message)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", NAMES)
def test_the_only_matrix_is_read_under_any_name(name):
    put(name, A)
    Path(name).rename("data")
    assert_array_equal(load("data"), A, strict=True)
    assert_array_equal(load("data", columns="2,0"), A[:, [2, 0]])


@pytest.mark.parametrize("name", OF_SEVERAL)
def test_a_name_picks_one_of_several(name):
    OF_SEVERAL[name](name, {"first": A, "Q1 2024": B})
    assert_array_equal(load(f"{name}:Q1 2024"), B, strict=True)
    with refused(f"several arrays: (?=.*'first')(?=.*'Q1 2024').*{name}:NAME"):
        load(name)
    with refused("no array of numbers named 'third'.*'first'"):
        load(f"{name}:third")


@pytest.mark.parametrize("name", ["a.h5", "a.zarr"])
def test_a_name_may_be_a_path(name):
    OF_SEVERAL[name](name, {"run/1/x": A, "y": B})
    assert_array_equal(load(f"{name}:run/1/x"), A)
    assert_array_equal(load(f"{name}:/run/1/x"), A)


@pytest.mark.parametrize("name", ["a.h5", "a.safetensors", "a.parquet", "a.feather", "a.xlsx"])
def test_it_may_be_compressed_again(name):
    put(name, A)
    Path("a.gz").write_bytes(gzip.compress(Path(name).read_bytes()))
    with zipfile.ZipFile("b.zip", "w") as archive:
        archive.write(name)
    assert_array_equal(load("a.gz"), A)
    assert_array_equal(load("b.zip"), A)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.xlsx", "python_calamine", "sheets"),
        ("a.h5", "h5py", "hdf5"),
        ("a.zarr", "zarr", "zarr"),
        ("a.safetensors", "safetensors", "safetensors"),
        ("a.parquet", "pyarrow", "parquet"),
        ("a.feather", "pyarrow", "parquet"),
        ("a.csv.zst", ZSTD, "zstd"),
    ],
)
def test_a_missing_library_gets_the_line_that_installs_it(monkeypatch, name, module, extra):
    put(name, A)
    monkeypatch.setitem(sys.modules, module, None)
    with refused(rf"^{name}: .*pip install 'rkrp\[{extra}\]'$"):
        load(name)


@pytest.mark.parametrize("name", NAMES)
def test_damage_gives_one_line(name):
    put(name, np.arange(600.0).reshape(200, 3) / 7)
    files = [path for path in Path(name).rglob("*") if path.is_file()] or [Path(name)]
    victim = max(files, key=lambda path: path.stat().st_size)
    whole, rng = victim.read_bytes(), np.random.default_rng(0)
    for size in (20, len(whole) // 2, len(whole) - 3):
        victim.write_bytes(whole[:size])
        with refused(rf"^{name}[^\n]+\Z"):
            load(name)
    for _ in range(3 if OF_SEVERAL.get(name) is sheets else 20):
        damaged = np.frombuffer(whole, np.uint8).copy()
        damaged[rng.integers(len(whole), size=4)] = rng.integers(256, size=4)
        victim.write_bytes(damaged)
        with contextlib.suppress(InvalidArgumentError):  # Few of these formats have a checksum.
            assert load(name).dtype.kind in "iuf"


class TestTheSizeLimit:
    @pytest.mark.parametrize("name", NAMES)
    def test_it_is_that_of_the_matrix(self, name):
        put(name, A)
        assert_array_equal(load(name, max_bytes=A.nbytes), A)
        with refused("over the size limit of 47 bytes"):
            load(name, max_bytes=A.nbytes - 1)

    @pytest.mark.parametrize("name", ["a.h5", "a.zarr", "a.safetensors", "a.parquet", "a.feather"])
    def test_it_holds_before_values_are_unpacked(self, name):
        put(name, np.zeros((500_000, 2)))
        with refused("size limit"):  # which imports what the reader needs
            load(name, max_bytes=1)
        previous = pa.default_memory_pool()
        pa.set_memory_pool(POOL)
        tracemalloc.start()
        try:
            with refused("size limit"):
                load(name, max_bytes=10**6)
            assert tracemalloc.get_traced_memory()[1] + POOL.max_memory() < 2 * 10**6
        finally:
            tracemalloc.stop()
            pa.set_memory_pool(previous)

    @pytest.mark.parametrize("member", ["a.csv", "xl/workbook.xml"])
    def test_it_holds_before_an_archive_is_opened(self, monkeypatch, member):
        with zipfile.ZipFile("a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(member, "0,0\n" * 10**5)
        monkeypatch.setattr(zipfile.ZipFile, "open", None)
        with refused("unpacks to 400,000 bytes or more, over the size limit"):
            load("a.zip", max_bytes=1000)

    def test_it_holds_for_lists_of_no_fixed_length(self):
        pd.DataFrame({"v": [np.zeros(10**5)] * 2}).to_feather("a.feather")
        with refused("unpacks to .* size limit"):
            load("a.feather", max_bytes=1000)

    @pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a process's memory cannot be limited")
    def test_it_holds_for_a_sheet_with_a_far_corner(self):
        book = openpyxl.Workbook()
        book.active["A1"] = book.active["XFD1048576"] = 1
        book.save("a.xlsx")
        with refused("so far apart, that it is over the size limit"):
            load("a.xlsx", max_bytes=10**6)


class TestSheets:
    def test_titles_headers_and_labels_follow_the_rules_for_csv(self):
        day = datetime.date(2024, 1, 31)
        put_rows([[], ["Sales, 2024"], [], ["Date", "a", "# of\ncars"], [day, 1.5, True], [day, "2.5", 3]])
        notes = []
        assert load("a.xlsx", notify=notes.append).tolist() == [[1.5, 1], [2.5, 3]]
        assert "line 2: skipped the title" in notes[0] and "labels, such as '2024-01-31'" in notes[2]
        assert load("a.xlsx", columns="# of cars").tolist() == [[1], [3]]

    @pytest.mark.parametrize(
        "rows", [[["a", "b"], [1, 2], [3, None]], [["a", "b"], [1, 2], [3, "#DIV/0!"]], [["b"], [1], [], [2]]]
    )
    def test_a_hole_is_refused_with_its_row(self, rows):
        put_rows(rows)
        with refused(r"line 3: column \d \('b'\) (is empty|has the missing value)"):
            load("a.xlsx")

    def test_the_decimal_mark_is_that_of_numbers_stored_as_text(self):
        put_rows([[1.234, "2,5"]])
        with refused("'2,5'.*which decimal can change"):
            load("a.xlsx")
        assert load("a.xlsx", decimal=",").tolist() == [[1.234, 2.5]]

    def test_sheets_with_no_numbers_do_not_count(self):
        sheets("a.xlsx", {"Sheet1": [], "data": B})
        book = openpyxl.load_workbook("a.xlsx")
        book.create_sheet("Read me", 0)["B3"] = "Prices of 2024"
        book.save("a.xlsx")
        assert_array_equal(load("a.xlsx"), B)


class TestArrow:
    @pytest.mark.parametrize(
        ("column", "expected"),
        [
            (pa.array([1, 2], pa.int8()), np.array([[1], [2]], np.int8)),
            (pa.array([True, False]), np.array([[True], [False]])),
            (pa.array([decimal.Decimal("1.25")]), np.array([[1.25]])),
            (pa.array([[7, 9], [3, 8]]), B),
            (pa.array([[7, 9], [3, 8]], pa.list_(pa.float32(), 2)), B.astype(np.float32)),
            (pa.FixedShapeTensorArray.from_numpy_ndarray(B), B),
            (pa.array([5, 5]).dictionary_encode(), np.array([[5], [5]])),
            (pa.array([], pa.float64()), np.zeros((0, 1))),
        ],
    )
    def test_types_are_kept_and_lists_become_columns(self, column, expected):
        table = pa.table({"v": column})
        pq.write_table(table, "a.parquet")
        with pa.ipc.new_file("a.feather", table.schema) as file:
            file.write_table(table, max_chunksize=1)
        assert_array_equal(load("a.parquet"), expected, strict=True)
        assert_array_equal(load("a.feather"), expected, strict=True)

    @pytest.mark.parametrize(
        ("column", "message"),
        [
            ([1.5, None], r"column 1 \('v'\) has a missing value in row 1"),
            ([[1, 2], [3, None]], "missing value in row 1"),
            ([[1, 2], None], "missing value in row 1"),
            ([[1, 2], [3]], "lists of different lengths"),
            (["x", "y"], "holds string, not numbers. To leave it out, select columns 0$"),
        ],
    )
    def test_what_is_not_numbers_is_refused_unless_left_out(self, column, message):
        pq.write_table(pa.table({"a": [0.5, 2], "v": column}), "a.parquet")
        with refused(message):
            load("a.parquet")
        assert load("a.parquet", columns="a").tolist() == [[0.5], [2]]

    def test_rounding_an_integer_is_told(self):
        pq.write_table(pa.table({"a": [0.5], "b": [-(2**53) - 1]}), "a.parquet")
        notes = []
        load("a.parquet", notify=notes.append)
        assert "may be rounded" in notes[0]


class TestArrays:
    @pytest.mark.parametrize("name", ["a.h5", "a.zarr", "a.safetensors"])
    @pytest.mark.parametrize("dtype", [bool, np.uint8, np.int32, np.float16, np.float32])
    def test_types_and_shapes_are_kept(self, name, dtype):
        put(name, array := np.arange(12).reshape(2, 3, 2).astype(dtype))
        assert_array_equal(load(name), array, strict=True)

    def test_bfloat16_becomes_float32(self):
        put("a.safetensors", array := A.astype(ml_dtypes.bfloat16))
        assert_array_equal(load("a.safetensors"), array.astype(np.float32), strict=True)

    def test_eight_bit_floats_are_refused(self, write):
        header = json.dumps({"x": {"dtype": "F8_E4M3", "shape": [1], "data_offsets": [0, 1]}}).encode()
        with refused("F8_E4M3"):
            load(write(len(header).to_bytes(8, "little") + header + b"\1"))

    def test_hdf5_leads_to_no_other_file(self):
        put("a.h5", A)
        Path("raw").write_bytes(bytes(8))
        with h5py.File("b.h5", "w") as file:
            file["link"] = h5py.ExternalLink("a.h5", "x")
            file.create_dataset("outside", (1,), "f8", external=[("raw", 0, 8)])
        with refused("no array of numbers named 'link'"):
            load("b.h5:link")
        with refused("in other files"):
            load("b.h5:outside")

    def test_packed_values_are_told(self):
        with h5py.File("a.nc", "w") as file:
            file["x"], file["title"] = B.astype(">i8"), "text"
            file["x"].attrs["scale_factor"] = 0.5
        notes = []
        assert_array_equal(load("a.nc", notify=notes.append), B, strict=True)
        assert "ignored scale_factor" in notes[-1]

    def test_zarr_may_be_zipped(self):
        put("a.zarr", A)
        assert_array_equal(load(shutil.make_archive("a", "zip", "a.zarr")), A)

    @pytest.mark.parametrize("codec", [{"filters": [{"id": "pickle"}]}, {"compressor": {"id": "pickle"}}])
    def test_zarr_is_never_unpickled(self, codec):
        put("v2.zarr", A)
        description = Path("v2.zarr/x/.zarray")
        description.write_text(json.dumps(json.loads(description.read_text()) | codec))
        with refused("pickle"):
            load("v2.zarr")


@pytest.mark.parametrize(
    ("name", "writer"),
    [
        ("a.mtx", scipy.io.mmwrite),
        ("a.npz", scipy.sparse.save_npz),
        ("a.mat", lambda name, matrix: scipy.io.savemat(name, {"a": matrix})),
        ("a.mat", lambda name, matrix: scipy.io.savemat(name, {"a": matrix}, format="4")),
    ],
)
def test_sparse_files_stay_sparse_on_request(name, writer):
    matrix = scipy.sparse.coo_array(([1.5, -2.0], ([0, 199_999], [5, 7])), (200_000, 200_000))
    writer(name, matrix)
    kept = load(name, sparse=True)
    assert isinstance(kept, scipy.sparse.csr_array) and (kept != matrix).nnz == 0
    assert load(name, sparse=True, columns="7,5").sum(axis=0).tolist() == [-2, 1.5]
    with refused("size limit"):
        load(name)
