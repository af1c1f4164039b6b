"""Named matrices, and the data folder in which they outlive the master."""

import itertools
import json
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, lsqr

import rkrp
from rkrp_master.store.folder import key_of
from tests.rig.clusters import wait_until
from tests.rig.promise import assert_product

SAMPLE = Path(__file__).with_name("format-1")

KILLED_AT_A_STEP = """
import os, sys
from pathlib import Path
import numpy as np
from rkrp_codes.code import Code
from rkrp_master.store.folder import Folder
from rkrp_master.store.stored import Entry

folder, steps = Folder(Path(sys.argv[1])), int(sys.argv[2])

def die_in_turn(event, _arguments):
    global steps
    if event == "open" or event.startswith("os."):
        steps -= 1
        if steps == 0:
            os.kill(os.getpid(), 9)

entries = [Entry(f"00000000-{n:016}", "m", Code(), np.full((3, 3), n)) for n in (1, 2)]
sys.addaudithook(die_in_turn)
for entry in entries:
    folder.stage(entry)
    folder.commit(entry.id, entry.name)
    print(entry.values[0, 0], flush=True)
folder.remove("m")
"""

LOADED = """
import sys
from pathlib import Path
from rkrp_master.store.folder import Folder

for path in sys.argv[1:]:
    folder = Folder(Path(path))
    folder.collect_garbage()
    found = [folder.describe(key) for key in folder.first_keys]
    print([folder.check(saved) or folder.open(saved).values.tolist() for saved in found])
"""


@pytest.fixture
def data(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def cluster(data):
    with rkrp.LocalCluster(3, master_options=["--data", str(data)]) as cluster:
        yield cluster


def test_a_name_outlives_its_client_and_is_text(cluster, client, data):
    names = ["../../escape", "/etc/x", "a b\\c:*?", "名前", ".", "lock", "[red]x", "é" * 255]
    with rkrp.Client(cluster.address) as first:
        for number, name in enumerate(names):
            with first.store([[number]], name=name) as stored:
                assert stored.name == name
    assert [client.stored(name).fetch()[0, 0] for name in names] == list(range(len(names)))
    assert {path.name for path in data.iterdir()} == {"lock", *map(key_of, names)}
    assert [path.name for path in data.parent.iterdir()] == ["data"]


def test_a_handle_never_comes_to_mean_another_matrix(client, data):
    old, new = (client.store([[number]], name="m") for number in (1, 2))
    with pytest.raises(rkrp.NotStoredError, match="replaced"):
        old @ [1]
    old.delete()
    assert (client.stored("m") @ [3]).tolist() == [6]
    assert len(list(data.glob("*/*.npy"))) == 1
    new.delete()
    new.delete()
    for use in (client.stored, client.delete):
        with pytest.raises(rkrp.NotStoredError, match="under the name 'm'"):
            use("m")
    assert [path.name for path in data.iterdir()] == ["lock"]


def test_a_running_solver_goes_on_after_the_master_is_killed(cluster, client, rng):
    a, b = np.asfortranarray(rng.standard_normal((120, 20))), rng.standard_normal(120)
    stored, steps = client.matmul(a, np.eye(20), keep=True, name="a"), itertools.count()

    def product(x):
        if next(steps) == 3:
            cluster.master.restart()
        return stored @ x

    solution = lsqr(LinearOperator(a.shape, product, stored.rmatvec, dtype=float), b, atol=1e-12, btol=1e-12)[
        0
    ]
    np.testing.assert_allclose(solution, np.linalg.lstsq(a, b)[0], atol=1e-9)
    (status,) = client.status().stored
    assert (status.id, status.durable, len(status.holders)) == (stored.id, True, 3)


def test_without_a_folder_a_name_goes_with_the_master():
    with rkrp.LocalCluster(1) as cluster, rkrp.Client(cluster.address) as client:
        stored = client.store([[1]], name="m")
        assert not client.status().stored[0].durable
        cluster.master.restart()
        with pytest.raises(rkrp.NotStoredError, match="--data"):
            stored @ [1]


def test_a_kill_at_any_step_leaves_the_old_matrix_or_the_new(tmp_path):
    acknowledged = {}
    for step in itertools.count(1):
        command = [sys.executable, "-c", KILLED_AT_A_STEP, tmp_path / str(step), str(step)]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode != -9:
            break
        acknowledged[tmp_path / str(step)] = len(done.stdout.split())
    assert not done.returncode, done.stderr
    found = subprocess.run(
        [sys.executable, "-c", LOADED, *acknowledged], capture_output=True, text=True
    ).stdout
    states = [[], [[[1] * 3] * 3], [[[2] * 3] * 3], []]
    assert set(acknowledged.values()) == {0, 1, 2}
    for (folder, count), line in zip(acknowledged.items(), found.splitlines(), strict=True):
        assert json.loads(line) in states[count : count + 2]
        assert len(list(folder.rglob("*.npy"))) == len(json.loads(line))


@pytest.mark.skipif(sys.platform != "linux", reason="it takes prlimit")
def test_a_write_that_fails_leaves_the_old_matrix(cluster, client, data):
    client.store(np.eye(3), name="m")
    resource.prlimit(cluster.master.pid, resource.RLIMIT_FSIZE, (100_000, 100_000))
    with pytest.raises(rkrp.LimitError, match="cannot write to its data folder: File too large"):
        client.store(np.eye(300), name="m")
    assert len(list(data.rglob("*.npy"))) == 1
    assert client.stored("m").shape == (3, 3)
    cluster.master.restart()
    assert client.stored("m").shape == (3, 3)


def test_damage_is_reported_by_name_and_never_used_and_the_rest_load(cluster, client, data, rng):
    def edit(name, pattern, change):
        (path,) = (data / key_of(name)).glob(pattern)
        path.write_bytes(change(path.read_bytes()))

    harms = {
        "flipped": ("*.npy", lambda old: old[:-1] + bytes([old[-1] ^ 1])),
        "cut": ("*.npy", lambda old: old[:200]),
        "turned": ("*.npy", lambda old: old.replace(b"False", b"True ")),
        "emptied": ("*.npy", lambda old: b""),
        "later": ("*.json", lambda old: old.replace(b'"format": 1', b'"format": 2')),
        "miscoded": ("*.json", lambda old: old.replace(b"systematic", b"unknown")),
        "unreadable": ("*.json", lambda old: old[:20]),
    }
    a = rng.standard_normal((30, 30))
    handles = {name: client.store(a, name=name) for name in ["whole", *harms]}
    cluster.master.kill()
    for name, harm in harms.items():
        edit(name, *harm)
    cluster.master.restart()
    assert_product(handles["whole"] @ a[0], a, a[0])
    wait_until(lambda: not client.status().unchecked)
    assert len(client.status().damaged) == len(list(data.rglob("*.npy"))) - 1 == len(harms)
    for name in harms:
        with pytest.raises(rkrp.NotStoredError, match=f"'{name}'|{key_of(name)}/manifest.json"):
            client.stored(name)
        with pytest.raises(rkrp.NotStoredError, match="damaged"):
            handles[name] @ a[0]
    client.store(a, name="cut")
    client.delete("unreadable")
    cluster.master.restart()
    wait_until(lambda: not client.wait_for_workers(3).unchecked)
    assert len(client.status().damaged) == len(harms) - 2


def test_two_masters_cannot_share_a_folder(cluster, data):
    with pytest.raises(rkrp.Error, match="another master is using"):
        rkrp.LocalCluster(1, master_options=["--data", str(data)])


def test_a_lack_of_file_descriptors_is_not_taken_for_damage(cluster, client, data):
    for number in range(40):
        client.store([[number]], name=str(number))
    cluster.master.kill()

    def load(hard):
        script = (
            f"import pathlib, resource, sys; resource.setrlimit(resource.RLIMIT_NOFILE, (20, {hard}));"
            "from rkrp_master.store.folder import Folder; folder = Folder(pathlib.Path(sys.argv[1]));"
            "print(len([folder.open(folder.describe(key)) for key in folder.first_keys]))"
        )
        return subprocess.run([sys.executable, "-c", script, data], capture_output=True, text=True)

    assert load(200).stdout == "40\n"
    assert "Nothing is damaged" in load(20).stderr


def test_the_sample_of_format_1_opens(data):
    shutil.copytree(SAMPLE, data)
    with (
        rkrp.LocalCluster(1, master_options=["--data", str(data)]) as cluster,
        rkrp.Client(cluster.address) as client,
    ):
        assert client.stored("sample").fetch().tolist() == [[1.5, -2, 3], [4, 5, 6]]
        assert (client.stored("sample") @ [2, 0, 1]).tolist() == [6, 14]
        assert client.stored("sample/columns").fetch().tolist() == [[1, 2], [3, 4]]
        assert client.stored("sample/columns").code.scheme == "replicated"
        assert client.stored("sample/sparse").fetch().toarray().tolist() == [[0, 7, 0], [8, 0, 9]]
        assert ([1, 1] @ client.stored("sample/sparse")).tolist() == [8, 7, 9]


def test_the_command_stores_multiplies_lists_fetches_and_deletes(cluster, tmp_path):
    def run(*arguments):
        environment = {"RKRP_MASTER": cluster.address, "RKRP_TOKEN": cluster.token}
        command = [sys.executable, "-m", "rkrp", *arguments]
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)

    (tmp_path / "a.csv").write_text("1,2\n3,4\n5,6\n")
    assert "3 × 2" in run("store", "a.csv", "[b]mine").stderr
    assert run("multiply", "--stored-a", "[b]mine", "a.csv", "--transpose-a", "-q").stdout == "35,44\n44,56\n"
    assert "with --transpose-a" in run("multiply", "a.csv", "[b]mine", "--stored-b").stderr
    assert "[b]mine (on disk)" in run("list").stdout
    assert [each["name"] for each in json.loads(run("list", "--json").stdout)["stored"]] == ["[b]mine"]
    assert not run("fetch", "[b]mine", "-o", "back.npy").returncode
    assert np.load(tmp_path / "back.npy").tolist() == [[1, 2], [3, 4], [5, 6]]
    assert not run("delete", "[b]mine").returncode
    assert run("delete", "[b]mine").stderr == "rkrp: no matrix is stored under the name '[b]mine'\n"
