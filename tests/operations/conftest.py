import os

import pytest

import rkrp


@pytest.fixture(autouse=True)
def no_settings(monkeypatch):
    for name in [name for name in os.environ if name.startswith("RKRP_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def client(cluster):
    """Of the module's own `cluster`, once all its workers are live."""
    with rkrp.Client(cluster.address) as client:
        client.wait_for_workers(len(cluster.workers))
        yield client
