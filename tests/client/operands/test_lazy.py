"""Arrays on disk or not yet computed, as operands and as `out`."""

import itertools

import dask.array as da
import h5py
import numpy as np
import pytest
import xarray
import zarr

import rkrp
from tests.rig.promise import assert_product


class Watched:
    """Has only a shape, a dtype and slices, and notes the size of each."""

    def __init__(self, array, fails_after=np.inf):
        self._array, self.shape, self.dtype = array, array.shape, array.dtype
        self.sizes, self._fails_after = [], fails_after

    def __getitem__(self, key):
        if len(self.sizes) >= self._fails_after:
            raise OSError("the disk is gone")
        self.sizes.append(self._array[key].nbytes)
        return self._array[key].copy()

    def __setitem__(self, key, values):
        self.sizes.append(values.nbytes)
        self._array[key] = values


@pytest.fixture(scope="module", params=["--shared-memory", "--no-shared-memory"])
def cluster(request):
    with rkrp.LocalCluster(3, master_options=[request.param]) as cluster:
        yield cluster


@pytest.fixture(params=["h5py", "h5py in chunks", "zarr"])
def on_disk(request, tmp_path):
    names = map(str, itertools.count())
    with h5py.File(tmp_path / "arrays.h5", "w") as file:

        def put(array):
            chunks = tuple(max(side // 3, 1) for side in array.shape)
            if request.param == "zarr":
                return zarr.create_array(tmp_path / next(names), data=array, chunks=chunks)
            return file.create_dataset(
                next(names), data=array, chunks=chunks if "chunks" in request.param else None
            )

        yield put


@pytest.mark.parametrize(("dtype", "side"), [("float64", 7), ("int16", 7), (">f4", 900), ("complex128", 420)])
def test_on_either_side_and_as_out(client, left, on_disk, rng, dtype, side):
    a, b = ((50 * rng.standard_normal(shape)).astype(dtype) for shape in [(side, 400), (400, side + 1)])
    with left(client, on_disk(a)) as times:
        product, report = times(on_disk(b))
        out = on_disk(np.zeros_like(product))
        assert times(b, out=out).product is out
    assert_product(product, a, b, report.tolerance)
    assert_product(out[...], a, b, report.tolerance)


@pytest.mark.parametrize(
    "shapes", [((9,), (9, 4)), ((4, 9), (9,)), ((3, 4, 9), (3, 9, 2)), ((4, 9), (3, 9, 2))]
)
def test_vectors_and_batches(client, on_disk, rng, shapes):
    a, b = (rng.integers(-9, 9, shape) for shape in shapes)
    out = client.matmul(on_disk(a), on_disk(b), out=on_disk(np.zeros_like(a @ b)))
    np.testing.assert_array_equal(out[...], a @ b)


def test_a_large_one_is_read_once_and_written_a_part_at_a_time(client, rng):
    a, b, c = rng.standard_normal((50_000, 100)), rng.standard_normal((100, 100)), np.zeros((50_000, 100))
    lazy, out = Watched(a), Watched(c)
    client.matmul(lazy, b, out=out)
    assert_product(c, a, b)
    assert max(lazy.sizes + out.sizes) <= a.nbytes / 4
    assert sum(lazy.sizes) < 1.01 * a.nbytes


@pytest.mark.parametrize("wrap", [lambda x: x, xarray.DataArray], ids=["dask", "xarray"])
def test_a_dask_array_is_streamed_only_if_no_task_would_run_twice(client, wrap):
    runs = []

    def counted(block, block_id=None):
        runs.append(block_id[0])
        return block + block_id[0]

    x = da.zeros((60_000, 40), chunks=((7, 30_000, 19_993, 10_000), 40)).map_blocks(counted, meta=np.ones(0))
    expected = x.compute()
    for lazy, dense, first_runs in [(x, expected, 3), (x - x.mean(0), expected - expected.mean(0), 1)]:
        runs.clear()
        np.testing.assert_allclose(client.matmul(wrap(lazy), np.ones(40)), dense.sum(1), atol=1e-9)
        assert sorted(runs) == [0] * first_runs + [1, 2, 3]  # a streamed one is first asked for its type
    with pytest.raises(rkrp.InvalidArgumentError, match="out must be"):
        client.matmul(np.eye(3), np.eye(3), out=wrap(da.zeros((3, 3))))


def test_a_wrapper_is_not_taken_for_what_it_wraps(client, on_disk):
    class Doubled:
        def __getattr__(self, name):
            return getattr(x, name)

        def __getitem__(self, key):
            return 2 * x[key]

    x = on_disk(np.eye(3))
    np.testing.assert_array_equal(client.matmul(x, Doubled()), 2 * np.eye(3))


def test_equal_arrays_in_separate_stores_do_not_overlap(client):
    a, out = (zarr.ones((3, 3)) for _ in range(2))
    assert client.matmul(a, a, out=out)[0, 0] == 3


def test_an_object_that_slices_in_its_own_way_is_converted_whole(client):
    class ByRows:
        shape, dtype = (2, 3), np.dtype(float)

        def __getitem__(self, key):
            return np.ones(self.shape)[key[0]]

        def __array__(self, dtype=None, copy=None):
            return np.ones(self.shape)

    assert client.matmul(ByRows(), [1, 2, 3]).tolist() == [6, 6]


def test_a_stored_matrix_is_fetched_into_one(client, on_disk, rng):
    a = rng.standard_normal((500, 400))
    with client.store(a) as stored:
        np.testing.assert_array_equal(stored.T.fetch(out=on_disk(np.zeros_like(a.T)))[...], a.T)


def test_shapes_are_compared_before_anything_is_read(client):
    a, b = Watched(np.ones((5, 4))), Watched(np.ones((3, 2)))
    with pytest.raises(rkrp.InvalidArgumentError, match="do not match"):
        client.matmul(a, b)
    assert not a.sizes + b.sizes


@pytest.mark.parametrize("reads", [0, 3])
def test_a_failed_read_is_named_and_the_client_goes_on(client, reads):
    a = Watched(np.ones((20_000, 100)), fails_after=reads)
    with pytest.raises(rkrp.InvalidArgumentError, match="a cannot be read: OSError: the disk is gone"):
        client.matmul(a, np.ones(100))
    assert client.matmul([2], [3]) == 6


def test_what_cannot_serve_is_refused_by_name(client, tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"], file["y"], file["text"] = np.eye(3), np.eye(3), np.full((3, 3), b"a")
    with h5py.File(tmp_path / "x.h5") as file:
        x, y = file["x"], file["y"]
        refusals = {
            "out cannot be written": lambda: client.matmul(x, x, out=y),
            "dtype": lambda: client.matmul(file["text"], x),
        }
        for cause, call in refusals.items():
            with pytest.raises(rkrp.InvalidArgumentError, match=cause):
                call()
    with pytest.raises(rkrp.InvalidArgumentError, match=r"^a "):
        client.matmul(x, np.eye(3))
