"""Arrays in mapped files, for what does not fit in memory."""

import contextlib
import mmap
import os
import tempfile
import threading
import weakref
from pathlib import Path

import numpy as np

from rkrp_codes.errors import LimitError
from rkrp_codes.partition import Array

_PREFIX = "rkrp-spool-"


class Spool:
    """A file goes when its array does. With no `directory`, it is in the system's temporary one.

    With no limit a file has no name, so it goes even in a crash. A limit stands for a quota, and Kubernetes
    counts only files that it can see. So then they are named, and locked for as long as they are mapped.
    """

    def __init__(self, directory: Path | None = None, max_bytes: int | None = None) -> None:
        self._directory, self._max_bytes = directory, max_bytes
        self._lock = threading.RLock()  # the collector may free an array in a thread that holds it
        self.used_bytes = 0

    def sweep(self) -> None:
        """Remove the files of masters that have crashed."""
        for path in Path(self._directory or tempfile.gettempdir()).glob(f"{_PREFIX}*"):
            with contextlib.suppress(OSError), path.open("r+b") as file:
                _lock(file.fileno())
                path.unlink()

    def allocate(self, size: int) -> Array:
        """It blocks. Raises `LimitError` if there is no room."""
        with self._lock:
            if self._max_bytes is not None and size > (free := self._max_bytes - self.used_bytes):
                raise LimitError(
                    f"the master cannot spool {size:,} bytes to disk: {free:,} of {self._max_bytes:,} are "
                    "free (--max-spool-bytes, --memory)"
                )
            self.used_bytes += size
        path = None
        try:
            descriptor, path = tempfile.mkstemp(dir=self._directory, prefix=_PREFIX)
            with os.fdopen(descriptor, "r+b") as file:
                _lock(descriptor)
                if self._max_bytes is None:
                    Path(path).unlink(missing_ok=True)
                # Claim the blocks now: a mapped write that finds the disk full kills the process.
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(descriptor, 0, size)
                else:
                    file.truncate(size)
                mapping = mmap.mmap(descriptor, size)
        except OSError as error:
            self._free(size, path)
            raise LimitError(
                f"the master cannot spool {size:,} bytes to disk: {error.strerror} (--spool, --memory)"
            ) from None
        weakref.finalize(mapping, self._free, size, path)
        return np.frombuffer(mapping, np.uint8)

    def _free(self, size: int, path: str | None) -> None:
        if path:
            Path(path).unlink(missing_ok=True)
        with self._lock:
            self.used_bytes -= size


def _lock(descriptor: int) -> None:
    import fcntl  # here, since the engine also runs in clients that have none, and never spool

    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
