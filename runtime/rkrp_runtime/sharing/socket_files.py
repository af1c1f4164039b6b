"""Local sockets in a folder, by which containers on one host find each other if they all mount it."""

import contextlib
import socket
import time
from collections.abc import Iterator
from pathlib import Path

_STARTING_SECONDS = 60.0
"""A younger socket that refuses a connection may be one whose server is just about to listen."""


def path_of(folder: Path, name: str) -> Path:
    """Where the socket of this name is."""
    return folder / f"rkrp-{name}"


@contextlib.contextmanager
def cleared_up(folder: Path, name: str) -> Iterator[str]:
    """Give the path to bind, and remove it afterwards. Sockets that killed servers have left go first."""
    for path in folder.glob(path_of(folder, "?" * len(name)).name):
        with contextlib.suppress(OSError):  # another server may have removed it
            if path.is_socket() and path.stat().st_mtime < time.time() - _STARTING_SECONDS and _refuses(path):
                path.unlink()
    try:
        yield str(path_of(folder, name))
    finally:
        with contextlib.suppress(OSError):
            path_of(folder, name).unlink()


def _refuses(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            probe.connect(str(path))
        except ConnectionRefusedError:
            return True
    return False
