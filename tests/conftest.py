import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public matrices, tables and format samples."""
    if not os.environ.get("RKRP_TEST_DATA"):
        pytest.skip("RKRP_TEST_DATA is unset")
    return Path(os.environ["RKRP_TEST_DATA"])
