import os
from pathlib import Path

import numpy as np
import pytest

import rkrp
from tests.clusters import FaultyCluster


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public matrices, tables and format samples."""
    if not os.environ.get("RKRP_TEST_DATA"):
        pytest.skip("RKRP_TEST_DATA is unset")
    return Path(os.environ["RKRP_TEST_DATA"])


@pytest.fixture(scope="session")
def shared_cluster():
    with FaultyCluster(workers=8) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared_cluster):
    """Eight real workers and a master. A test may harm them as it likes: they are healed after it."""
    yield shared_cluster
    shared_cluster.heal()


@pytest.fixture
def client(cluster):
    with rkrp.Client(cluster.address) as client:
        yield client


@pytest.fixture
def rng():
    return np.random.default_rng(0)
