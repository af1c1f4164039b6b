"""Linux's anonymous files and their seals, whichever C library this Python was built against.

conda-forge's and uv's builds target an old one, so they lack `os.memfd_create`, or `fcntl`'s constants for
seals, although the kernel that they run on has both.
"""

import ctypes
import errno
import os
import sys

# These are the same on every architecture.
_CLOSE_ON_EXEC, _ALLOW_SEALING = 0x1, 0x2
_ADD_SEALS, _GET_SEALS = 1033, 1034
_SEAL_SEAL, _SEAL_SHRINK, _SEAL_GROW = 0x1, 0x2, 0x4

_SYSTEM_CALLS = {"x86_64": 319, "aarch64": 279, "ppc64le": 360}
"""The numbers of memfd_create for a 64-bit process, since glibc has a function for it only from 2.27."""


def create(name: str) -> int:
    """Return the descriptor of a new, empty file in memory. Raises `OSError` if the system has none."""
    flags = _CLOSE_ON_EXEC | _ALLOW_SEALING
    if sys.platform != "linux":
        raise OSError(errno.ENOSYS, "it needs Linux")
    if hasattr(os, "memfd_create"):
        return os.memfd_create(name, flags)
    library = ctypes.CDLL(None, use_errno=True)
    if hasattr(library, "memfd_create"):
        descriptor: int = library.memfd_create(name.encode(), flags)
    elif sys.maxsize > 2**32 and (number := _SYSTEM_CALLS.get(os.uname().machine)):
        descriptor = library.syscall(ctypes.c_long(number), name.encode(), ctypes.c_long(flags))
    else:
        raise OSError(errno.ENOSYS, "neither this Python nor its C library has memfd_create")
    if descriptor < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return descriptor


def seal_size(descriptor: int) -> None:
    """Fix a file's size for good."""
    import fcntl

    fcntl.fcntl(descriptor, _ADD_SEALS, _SEAL_SHRINK | _SEAL_GROW | _SEAL_SEAL)


def cannot_shrink(descriptor: int) -> bool:
    """Return whether a file is sealed against shrinking. Raises `OSError` if it cannot have seals."""
    import fcntl

    return bool(fcntl.fcntl(descriptor, _GET_SEALS) & _SEAL_SHRINK)
