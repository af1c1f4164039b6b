"""What does not fit in a master's budget goes to its spool."""

import threading

import numpy as np
import pytest

import rkrp
from rkrp_master.engine.scratch_space import ScratchSpace
from rkrp_master.engine.spool import Spool
from tests.rig.census import WatchedCluster, heap_bytes
from tests.rig.clusters import wait_until
from tests.rig.promise import assert_product

MIB = 1 << 20


@pytest.fixture(scope="module")
def small_master():
    with WatchedCluster(2, master="--memory 16MiB") as cluster, rkrp.Client(cluster.address) as client:
        yield cluster, client


def heap_growth(cluster, action):
    """Return the action's result, and the most that the master's anonymous memory grew meanwhile."""
    done = threading.Event()

    def watch():
        while not done.wait(0.005):
            heaps.append(heap_bytes(cluster.master.pid))

    heaps = [heap_bytes(cluster.master.pid)]
    (watcher := threading.Thread(target=watch)).start()
    try:
        return action(), max(heaps) - heaps[0]
    finally:
        done.set()
        watcher.join()


def test_a_batch_that_must_be_copied_into_stacks_is_spooled(small_master, rng):
    cluster, client = small_master
    a, b = rng.random((250, 1, 2000)), rng.random((250, 2000, 64))
    product, growth = heap_growth(cluster, lambda: client.matmul(a, b))
    np.testing.assert_allclose(product, a @ b, rtol=1e-11)
    assert growth < b.nbytes / 2


def test_a_column_of_inf_takes_no_memory_of_the_products_size(small_master, rng):
    cluster, client = small_master
    a, b = rng.random((3000, 8)), rng.standard_normal((8, 3000))
    a[:, 3] = np.inf
    product, growth = heap_growth(cluster, lambda: client.matmul(a, b))
    assert (product == np.copysign(np.inf, b[3])).all()
    assert growth < product.nbytes


@pytest.mark.parametrize("how", ["kept", "stored"])
def test_small_matrices_share_one_allowance_and_a_few_files_and_their_requests_go(small_master, rng, how):
    cluster, client = small_master
    matrices, identity = rng.random((60, 180, 180)), np.eye(180)
    before = cluster.count(cluster.master)
    kept = [client.matmul(a, identity, keep=True) if how == "kept" else client.store(a) for a in matrices]
    after = cluster.count(cluster.master)
    assert after["heap"] - before["heap"] < matrices.nbytes
    assert after["fds"] - before["fds"] < len(kept) / 2
    for stored, a in zip(kept, matrices, strict=True):
        assert_product(stored.fetch(), a, identity)
        stored.release()
    cluster.assert_holds_nothing([cluster.master])


def test_a_slot_is_reused_only_when_its_last_view_has_gone(tmp_path):
    spool = Spool(tmp_path)
    views = [spool.allocate(5000)[8:].view(np.int64) for _ in range(100)]
    used = spool.used_bytes
    del views[::2]
    views += [spool.allocate(8000).view(np.int64) for _ in range(50)]
    assert spool.used_bytes <= used
    for number, view in enumerate(views):
        view[:] = number
    assert all((view == number).all() for number, view in enumerate(views))
    del views, view
    assert spool.used_bytes == 0


def test_a_small_array_gets_a_file_of_its_own_if_the_quota_has_no_room_for_a_slot(tmp_path):
    spool = Spool(tmp_path, max_bytes=5000)
    array = spool.allocate(5000)
    assert spool.used_bytes == len(array)
    with pytest.raises(rkrp.LimitError, match="--max-spool-bytes"):
        spool.allocate(1)


def test_scratch_arrays_are_spooled_while_their_share_of_memory_is_in_use(tmp_path):
    space = ScratchSpace(64 * MIB, spool := Spool(tmp_path))
    view = space.allocate(8 * MIB)[1:]
    assert spool.used_bytes == 0
    spooled = space.allocate(2 * MIB)
    assert spool.used_bytes == len(spooled)
    small = [space.allocate(MIB) for _ in range(10)]
    assert small[0].flags.owndata
    assert not small[-1].flags.owndata
    del view, spooled, small
    assert space.allocate(8 * MIB).flags.owndata
    assert spool.used_bytes == 0


def test_a_small_master_does_not_keep_the_heap_that_earlier_jobs_have_freed(rng):
    with (
        WatchedCluster(2, master="--memory 64MiB --no-shared-memory") as cluster,
        rkrp.Client(cluster.address) as client,
    ):

        def heap_after_a_tiny_job():
            client.matmul(np.eye(2), np.eye(2))
            return heap_bytes(cluster.master.pid)

        before = heap_after_a_tiny_job()
        for side in (900, 1300, 1100):
            client.matmul(*rng.random((2, side, side)))
        wait_until(lambda: heap_after_a_tiny_job() < before + 15 * MIB, 20)
