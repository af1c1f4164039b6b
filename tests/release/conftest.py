import pytest

from bench.release import COMMITS
from tests.release.installation import CURRENT, unpack_release


@pytest.fixture(scope="session")
def releases(tmp_path_factory):
    """Every release by its version, oldest first."""
    return {version: unpack_release(tmp_path_factory.mktemp(version), version) for version in COMMITS}


@pytest.fixture(params=COMMITS)
def release(request, releases):
    """Runs a test against each release."""
    return releases[request.param]


@pytest.fixture(scope="session")
def first_release(releases):
    return releases["0.1.0"]


@pytest.fixture(scope="session")
def last_release(releases):
    return releases[list(COMMITS)[-1]]


@pytest.fixture(scope="session")
def versions(last_release):
    return {"old": last_release, "new": CURRENT}
