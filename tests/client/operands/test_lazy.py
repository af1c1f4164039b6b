"""Arrays on disk or not yet computed, as operands and as `out`."""

import itertools

import h5py
import numpy as np
import pytest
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
            "out overlaps": lambda: client.matmul(x, x, out=file["x"]),
            "out cannot be written": lambda: client.matmul(x, x, out=y),
            "dtype": lambda: client.matmul(file["text"], x),
        }
        for cause, call in refusals.items():
            with pytest.raises(rkrp.InvalidArgumentError, match=cause):
                call()
    with pytest.raises(rkrp.InvalidArgumentError, match=r"^a "):
        client.matmul(x, np.eye(3))
