"""Data folders that are slow to read, are on NFS, or have more names than fit in one message."""

import json
import os
import sys
from functools import partial

import grpc
import numpy as np
import pytest

import rkrp
from rkrp_master.store.folder import Folder, key_of
from rkrp_master.store.stored import Entry
from rkrp_proto.v1 import master_pb2 as pb
from rkrp_proto.v1.master_pb2_grpc import MasterServiceStub
from tests.rig.clusters import wait_until
from tests.rig.disks import DiskCluster

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the faulty disk takes /proc")


@pytest.fixture
def cluster(tmp_path):
    with DiskCluster(tmp_path, "--max-stored-bytes", "5GiB") as cluster:
        yield cluster


def test_a_master_serves_while_it_checks_its_folder_but_never_what_is_unchecked(cluster, client):
    slow, quick, _ = (client.store([[1.0, 2.0]], name=name) for name in ("slow", "quick", "replaced"))
    cluster.master.kill()
    (path,) = (cluster.data / key_of("slow")).glob("*.npy")
    path.write_bytes(path.read_bytes()[:-8] + np.float64(3).tobytes())
    with cluster.fault("hash") as reached:
        cluster.master.restart()
        reached()
        assert (quick @ [1, 1]).tolist() == [3]
        client.store([[5]], name="replaced")
        with pytest.raises(rkrp.DeadlineError):
            client.matmul(slow, [1, 1], deadline=0.3)
        status = client.status()
        assert {each.name: each.shape for each in status.stored} == {
            "slow": (1, 2),
            "quick": (1, 2),
            "replaced": (1, 1),
        }
        assert (status.unchecked, status.damaged) == (1, ())
    for use in (lambda: slow @ [1, 1], slow.fetch, lambda: client.stored("slow")):
        with pytest.raises(rkrp.NotStoredError, match="damaged"):
            use()
    status = client.status()
    assert (status.unchecked, len(status.damaged), len(status.stored)) == (0, 1, 2)


def test_names_are_stored_replaced_and_deleted_on_nfs(cluster, client):
    with cluster.fault("nfs"):
        for number in range(3):
            client.store([[number]], name="m")
            assert (client.store([[number + 1]], name="m") @ [2]).tolist() == [2 * number + 2]
            client.delete("m")
            assert list(cluster.data.glob(".partial-*/.nfs*"))
        # A later change removes what is no longer mapped.
        wait_until(lambda: client.store([[1]], name="n") and not cluster.leftovers())
    assert not client.status().damaged


@pytest.mark.parametrize("before", [0, 1], ids=["a new name", "a replaced one"])
def test_a_rename_that_nfs_makes_and_then_reports_as_failed_counts(tmp_path, monkeypatch, before):
    """A server that restarts before it has answered gets the request again, and finds no such file."""
    folder = Folder(tmp_path)

    def store(number):
        entry = folder.stage(Entry(f"00000000-{number:016}", "m", rkrp.Code(), np.array([[number]])))
        folder.commit(entry.id, entry.name)

    for number in range(before):
        store(number)
    move = os.replace
    for name in "rename", "replace":
        monkeypatch.setattr(os, name, lambda *paths: (move(*paths), move(*paths)))
    store(7)
    folder.check(saved := folder.describe(key_of("m")))
    assert folder.open(saved).values.item() == 7


def test_a_listing_waits_until_the_names_in_the_folder_are_known(cluster, client):
    """A client of 0.2.0 would take an empty list to mean that its matrix is gone."""
    client.store([[1]], name="state")
    cluster.master.kill()
    manifest = cluster.data / key_of("state") / "manifest.json"
    text = manifest.read_text()
    manifest.unlink()
    os.mkfifo(manifest)  # which the master cannot read until it is written to
    cluster.master.restart()
    with grpc.insecure_channel(cluster.address, [("grpc.enable_http_proxy", 0)]) as channel:
        token = [("authorization", f"Bearer {cluster.token}")]
        ask = partial(MasterServiceStub(channel).GetStatus, metadata=token)
        assert ask(pb.GetStatusRequest(omit_matrices=True)).unchecked == 1
        with pytest.raises(grpc.RpcError, match="DEADLINE_EXCEEDED"):
            ask(pb.GetStatusRequest(), timeout=2.5)
        manifest.write_text(text)
        assert [each.name for each in ask(pb.GetStatusRequest()).stored] == ["state"]


def test_a_status_too_long_for_one_message_breaks_no_client_and_is_listed_whole(cluster, client):
    client.store([[7]], name="first")
    cluster.master.kill()
    (values,) = (home := cluster.data / key_of("first")).glob("*.npy")
    manifest = json.loads((home / "manifest.json").read_text())
    names = [f"{number:04}" + "😀" * 251 for number in range(4200)]
    for number, name in enumerate(names):
        stored_id = f"00000000-{number:016}"
        (copy := cluster.data / key_of(name)).mkdir()
        (copy / f"{stored_id}.values.npy").hardlink_to(values)
        (copy / "manifest.json").write_text(json.dumps(manifest | {"name": name, "id": stored_id}))
    cluster.master.restart()
    with rkrp.Client(cluster.address) as new:
        new.delete(names.pop(), deadline=120)
        newest = new.matmul(new.stored(names[0]), [[2]], keep=True, name="newest")
        assert sorted(each.name for each in new.status().stored) == sorted([*names, "first", "newest"])
        with pytest.raises(rkrp.LimitError, match="--max-stored-bytes"):  # those on disk count too
            new.matmul(np.ones((12_000, 1)), np.ones((1, 12_000)), keep=True)
    with grpc.insecure_channel(cluster.address, [("grpc.enable_http_proxy", 0)]) as channel:
        token = [("authorization", f"Bearer {cluster.token}")]
        as_before = MasterServiceStub(channel).GetStatus(pb.GetStatusRequest(), metadata=token)
    assert (as_before.truncated, as_before.stored[-1].id) == (True, newest.id)
    assert len(as_before.stored) > 3000
    assert "incomplete" in as_before.damaged[-1]
