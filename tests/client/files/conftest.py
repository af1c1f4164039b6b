import pytest


@pytest.fixture
def write(tmp_path):
    """Put text or bytes in a file, untouched, and give its path."""

    def write(content, name="a.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write
