import pytest

from tests.release.installation import CURRENT, unpack_release


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    return unpack_release(tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="session")
def versions(release):
    return {"old": release, "new": CURRENT}
