"""Local sockets in a folder, by which containers on one host find each other if they all mount it."""

import contextlib
import socket
import time
from collections.abc import Iterator
from pathlib import Path

_STARTING_SECONDS = 60.0
"""The age from which a socket that refuses connections counts as abandoned. A younger one may belong to a
server that is just about to listen. The value is a generous guess."""


def path_of(folder: Path, name: str) -> Path:
    """Return the path of the socket with this name."""
    return folder / f"rkrp-{name}"


@contextlib.contextmanager
def temporary_path(folder: Path, name: str) -> Iterator[str]:
    """Yield the path to bind a socket to, and remove the socket afterwards.

    Sockets that killed servers have left in the folder are removed first.
    """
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
    """Return whether the socket refuses connections, which means that no server listens on it."""
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            probe.connect(str(path))
        except ConnectionRefusedError:
            return True
    return False
