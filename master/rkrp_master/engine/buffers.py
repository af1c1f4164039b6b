"""Where a job's large arrays live: in memory while its allowance lasts, and then in mapped files."""

import asyncio
import mmap
import os
import tempfile
from pathlib import Path

import numpy as np

from rkrp_codes.errors import LimitError
from rkrp_codes.partition import Array

_OVERDRAFT_BYTES = 1 << 18
"""A mapping holds a file descriptor, which a small array is not worth."""
_LARGEST_SHARED_FILE_BYTES = 256 << 20
_ALIGNMENT_BYTES = 64


class Buffers:
    """Hands out byte arrays. A spool file has no name, so it goes when its arrays do, even in a crash."""

    def __init__(self, allowance_bytes: float, spool: Path | None = None) -> None:
        self._left_bytes = allowance_bytes
        self._spool = spool
        self._spooled_bytes = 0
        self._spare: Array | None = None

    async def allocate(self, size: int) -> tuple[Array, bool]:
        """Return `size` bytes, and whether they are on disk."""
        if size <= self._left_bytes + _OVERDRAFT_BYTES:
            self._left_bytes -= size
            return np.empty(size, np.uint8), False
        if (spare := self._spare) is None or len(spare) < size:
            # Arrays share files that double in size, or thousands of results would use up the descriptors.
            shared = min(self._spooled_bytes, _LARGEST_SHARED_FILE_BYTES)
            spare = await asyncio.to_thread(self._spooled, shared if shared >= 8 * size else size)
        self._spooled_bytes += size
        self._spare = spare[size + -size % _ALIGNMENT_BYTES :]
        return spare[:size], True

    def _spooled(self, size: int) -> Array:
        try:
            with tempfile.TemporaryFile(dir=self._spool, prefix="rkrp-") as file:
                # Claim the blocks now: a mapped write that finds the disk full kills the process.
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, size)
                else:
                    file.truncate(size)
                return np.frombuffer(mmap.mmap(file.fileno(), size), np.uint8)
        except OSError as error:
            raise LimitError(
                f"the master cannot spool {size:,} bytes to disk: {error.strerror} (--spool, --memory)"
            ) from None
