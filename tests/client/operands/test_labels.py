"""Labels on the inner dimension are aligned, refused or warned of, whatever carries them."""

import asyncio

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import rkrp

pytestmark = pytest.mark.filterwarnings("error::rkrp.LabelWarning")

ROW = [1, 10, 100]
FRAME = pd.DataFrame([ROW], columns=["x", "y", "z"])
SERIES = pd.Series({"z": 3, "x": 1, "y": 2})
ALIGNED, BY_POSITION = [321], [213]


@pytest.fixture(scope="module")
def dask_client():
    distributed = pytest.importorskip("distributed")
    settings = {"dashboard_address": None, "set_as_default": False, "host": "127.0.0.1"}
    with distributed.Client(n_workers=1, threads_per_worker=1, **settings) as client:
        yield client


@pytest.fixture(params=["client", "stored", "async", "dask"])
def matmul(request, client):
    def stored(a, b):
        with client.store(a) as matrix:
            return matrix @ b

    async def awaited(a, b):
        async with rkrp.AsyncClient(client.address) as other:
            return await other.matmul(a, b)

    return {
        "client": client.matmul,
        "stored": stored,
        "async": lambda a, b: asyncio.run(awaited(a, b)),
        "dask": lambda a, b: rkrp.dask.matmul(request.getfixturevalue("dask_client"), a, b),
    }[request.param]


def labelled(columns, rows):
    return pd.DataFrame([ROW], columns=columns), pd.Series([3, 1, 2], rows)


def test_every_path_aligns_refuses_and_warns(matmul):
    product = matmul(FRAME, SERIES)
    assert type(product) is np.ndarray
    assert_array_equal(product, ALIGNED)
    with pytest.raises(rkrp.InvalidArgumentError, match=r"a have 'z', and .* b have 'w'.*to_numpy"):
        matmul(FRAME, SERIES.rename({"z": "w"}))
    with pytest.warns(rkrp.LabelWarning, match=r"'x', 'y', 'z'.*0, 1, 2.*by position"):
        assert_array_equal(matmul(FRAME, SERIES.reset_index(drop=True)), BY_POSITION)


@pytest.mark.parametrize(("rows", "columns"), [(2, 30), (30, 2)])
def test_it_agrees_with_pandas_whichever_side_is_larger(matmul, rng, rows, columns):
    a = pd.DataFrame(rng.integers(-9, 9, (rows, 20)), columns=rng.permutation(20))
    b = pd.DataFrame(rng.integers(-9, 9, (20, columns)), index=rng.permutation(20))
    assert_array_equal(matmul(a, b), a @ b)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(3),
        pd.Index([0.5, np.nan, 2]),
        pd.Index([1, pd.NA, 2], "Int64"),
        pd.Index(["a", 1, None], object),
        pd.DatetimeIndex(["2020-01-01", None, "2021-01-01"]),
        pd.CategoricalIndex(["a", "b", "c"]),
        pd.interval_range(0, 3),
        pd.MultiIndex.from_tuples([("a", 1), ("a", np.nan), ("b", 1)]),
    ],
    ids=lambda index: f"{type(index).__name__} of {index.dtype}",
)
def test_every_kind_of_index_is_aligned(client, index):
    assert_array_equal(client.matmul(*labelled(index, index[[2, 0, 1]])), ALIGNED)


def test_equal_labels_of_different_types_are_aligned(client):
    assert_array_equal(client.matmul(*labelled(None, [2.0, 0.0, 1.0])), ALIGNED)
    one_level = pd.MultiIndex.from_arrays([["x", "y", "z"]])
    assert_array_equal(client.matmul(*labelled(one_level, SERIES.index)), ALIGNED)


def test_two_series_are_aligned(client):
    assert client.matmul(FRAME.iloc[0], SERIES) == 321


@pytest.mark.parametrize("names", [["x", "x", "y"], [np.nan, np.nan, 1.0]])
def test_the_same_sequence_may_repeat(client, names):
    assert_array_equal(client.matmul(*labelled(names, pd.Index(names, object))), BY_POSITION)
    assert_array_equal(client.matmul(*labelled(names, pd.CategoricalIndex(names))), BY_POSITION)


@pytest.mark.parametrize(
    ("columns", "rows", "message"),
    [
        ("xxy", "yxx", "repeat 'x', so"),
        ("xxy", "xyy", "repeat 'x', 'y', so"),
        ("xyz", "xxy", "only the columns of a have 'z'. Make"),
        (range(3), [0, 2, 5], "a have 1, and only the rows of b have 5"),
    ],
)
def test_what_cannot_be_aligned_is_refused(client, columns, rows, message):
    with pytest.raises(rkrp.InvalidArgumentError, match=message):
        client.matmul(*labelled(list(columns), list(rows)))


def test_the_warning_points_at_the_caller(client):
    with pytest.warns(rkrp.LabelWarning) as caught:
        client.matmul(*labelled(["0", "1", "2"], [2, 0, 1]))
    assert [warning.filename for warning in caught] == [__file__]


def test_labels_on_one_side_go_by_position(client):
    assert_array_equal(client.matmul(FRAME, SERIES.to_numpy()), BY_POSITION)
    assert_array_equal(client.matmul(FRAME.to_numpy(), SERIES), BY_POSITION)


def test_a_frame_times_itself_is_sent_once(client, rng):
    frame = pd.DataFrame(rng.integers(-9, 9, (50, 4)), rng.integers(0, 9, 50))
    product, report = client.multiply(frame.T, frame)
    assert_array_equal(product, frame.T @ frame)
    assert report.bytes_from_client == frame.to_numpy().nbytes


def test_a_stored_frame_keeps_the_labels_that_it_had(client):
    frame = FRAME.copy()
    with client.store(frame) as stored:
        frame.columns = ["z", "x", "y"]
        assert_array_equal(stored @ SERIES, ALIGNED)
        assert_array_equal(stored.as_linear_operator() @ np.array([3, 1, 2]), BY_POSITION)


def test_columns_named_like_attributes_are_only_columns(client):
    assert_array_equal(
        client.matmul(*labelled(["dims", "indexes", "compute"], ["compute", "dims", "indexes"])), ALIGNED
    )


@pytest.mark.parametrize("attribute", ["columns", "column_names"])
def test_any_table_that_names_its_columns(client, attribute):
    def table(names):
        return type("Table", (), {attribute: names, "__array__": lambda *_, **__: np.array([ROW])})()

    assert_array_equal(client.matmul(table(["x", "y", "z"]), SERIES), ALIGNED)
    assert_array_equal(client.matmul(table(lambda _self: None), SERIES), BY_POSITION)


@pytest.mark.parametrize(("library", "maker"), [("polars", "DataFrame"), ("pyarrow", "table")])
def test_polars_and_arrow(client, library, maker):
    table = getattr(pytest.importorskip(library), maker)(FRAME.to_dict("list"))
    assert_array_equal(client.matmul(table, SERIES), ALIGNED)
    assert_array_equal(client.matmul(pd.Series([2], ["row"]), table), [2, 20, 200])


def test_dask_frames(client):
    pytest.importorskip("pyarrow")
    frames = pytest.importorskip("dask.dataframe")
    a, b = (frames.from_pandas(value, npartitions=2, sort=False) for value in (FRAME, SERIES))
    assert_array_equal(client.matmul(a, b), ALIGNED)


def test_xarray(client):
    xarray = pytest.importorskip("xarray")
    a = xarray.DataArray([ROW], {"k": ["x", "y", "z"]}, ("row", "k"))
    b = xarray.DataArray([3, 1, 2], {"k": ["z", "x", "y"]}, "k")
    for left, right in ((a, b), (a, SERIES), (FRAME, b)):
        assert_array_equal(client.matmul(left, right), ALIGNED)
    assert_array_equal(client.matmul(a, b.drop_vars("k")), BY_POSITION)
    assert_array_equal(client.matmul(xarray.DataArray([ROW]), xarray.DataArray([3, 1, 2])), BY_POSITION)
    with pytest.raises(rkrp.InvalidArgumentError, match="'k' is last in a"):
        client.matmul(xarray.DataArray(np.eye(3), dims=("k", "other")), b)
    square = xarray.DataArray(np.arange(9).reshape(3, 3), dims=("k", "other"))
    with client.store(square) as stored, client.store(square.T) as turned:
        assert_array_equal(stored.T @ b, square.T.values @ b.values)
        with pytest.raises(rkrp.InvalidArgumentError, match="'k' is last in a"):
            turned.T @ b
