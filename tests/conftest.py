import os
from pathlib import Path

import numpy as np
import pytest

import rkrp
from tests.rig.clusters import FaultyCluster
from tests.rig.operands import LeftOperand

OVER_BOTH_PATHS = (
    "tests/master/",
    "tests/runtime/",
    "tests/client/test_client.py",
    "tests/client/test_other_",
)


@pytest.fixture(autouse=True)
def no_settings(monkeypatch):
    for name in [name for name in os.environ if name.startswith("RKRP_")]:
        if not name.startswith(("RKRP_TEST_", "RKRP_BASE_IMAGE")):
            monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public matrices, tables and format samples."""
    if not os.environ.get("RKRP_TEST_DATA"):
        pytest.skip("RKRP_TEST_DATA is unset")
    return Path(os.environ["RKRP_TEST_DATA"])


def pytest_generate_tests(metafunc):
    if "data_path" in metafunc.fixturenames and metafunc.definition.nodeid.startswith(OVER_BOTH_PATHS):
        metafunc.parametrize("data_path", ["shared", "streams"], indirect=True, scope="session")


@pytest.fixture(scope="session")
def data_path(request):
    """The master's flag for it."""
    return "--no-shared-memory" if getattr(request, "param", None) == "streams" else "--shared-memory"


@pytest.fixture(scope="session")
def shared_cluster(data_path):
    with FaultyCluster(workers=8, master_options=[data_path]) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared_cluster):
    """Eight real workers and a master. A test may harm them as it likes: they are healed after it."""
    yield shared_cluster
    shared_cluster.heal()


@pytest.fixture
def client(cluster):
    """Of the shared `cluster` or the module's own, once all its workers are live."""
    with rkrp.Client(cluster.address) as client:
        client.wait_for_workers(len(cluster.workers))
        yield client


@pytest.fixture(params=["unstored", "stored"])
def left(request):
    """Runs a test both ways: `with left(client, a, code) as multiply`, then `multiply(b, **options)`."""
    return LeftOperand(stored=request.param == "stored")


@pytest.fixture
def rng():
    return np.random.default_rng(0)
