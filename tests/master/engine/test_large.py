"""Tall tables, and jobs larger than the master's memory."""

import numpy as np
import psutil
import pytest

import rkrp
from tests.rig.promise import assert_product, worst_error


@pytest.mark.parametrize("order", "CF")
def test_a_tall_table_is_sliced_and_crosses_about_once(cluster, client, rng, order):
    x = np.asarray(rng.standard_normal((400_000, 24)) + 5, order=order)
    x[:, 3] = np.arange(len(x)) == 399_000
    x[:200_000, 4] *= 1e150
    x[:, 5] = 0
    cluster.workers[0].freeze()
    product, report = client.multiply(x.T, x, deadline=60)
    assert_product(product, x.T, x)
    assert report.plan.slices > 1
    assert report.bytes_from_client == x.nbytes
    assert report.bytes_to_workers <= 3 * x.nbytes


def test_slices_keep_integers_exact_and_nan_in_its_place(client, rng):
    counts = rng.integers(-(2**21), 2**21, (300_000, 40))
    product, report = client.multiply(counts.T, counts)
    assert report.plan.slices > 1
    np.testing.assert_array_equal(product, counts.T @ counts)

    x = rng.random((300_000, 40))
    x[5, 0], x[-5, 0], x[9, 2] = np.inf, -np.inf, np.inf
    product, report = client.multiply(x.T, x)
    assert report.plan.slices > 1
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(product, x.T @ x, rtol=1e-11)


def test_a_job_past_the_memory_budget_spools_from_one_mapped_file_into_another(rng, tmp_path):
    a = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.float64, (400_000, 100))
    rng.standard_normal(out=a)
    b = rng.standard_normal((100, 60))
    out = np.lib.format.open_memmap(tmp_path / "c.npy", "w+", np.float64, (400_000, 60))
    (spool := tmp_path / "spool").mkdir()
    options = ["--memory", "64MB", "--spool", str(spool)]
    with rkrp.LocalCluster(3, master_options=options) as cluster, rkrp.Client(cluster.address) as client:
        master = psutil.Process(cluster.master.pid)
        heaps, spooled = [], set()

        def watch(_progress):
            memory = master.memory_info()
            heaps.append(memory.rss - memory.shared)
            spooled.update(m.path for m in master.memory_maps() if m.path.startswith(str(spool)))

        assert client.matmul(a, b, out=out, progress=watch) is out
    assert spooled
    assert max(heaps) - heaps[0] < (a.nbytes + out.nbytes) / 3
    assert not list(spool.iterdir())
    assert worst_error(out[::97], a[::97], b) <= 1e-12
