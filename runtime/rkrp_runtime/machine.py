"""What a server may use of its machine."""

import ctypes
import math
import os
import sys
from pathlib import Path

from rkrp_runtime import cgroups

_ROOT = Path("/")
_BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def cores(root: Path = _ROOT) -> int:
    """The cores that this process can keep busy."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(math.floor(min([count, *cgroups.core_limits(root)])), 1)


def memory_bytes(root: Path = _ROOT) -> int:
    """The memory that this process may fill."""
    return min([_physical_bytes(), *cgroups.memory_limits(root)])


def limit_blas_threads(threads: int) -> None:
    """Call before NumPy is imported. BLAS would start a thread for each of the host's cores."""
    os.environ.update(dict.fromkeys(_BLAS_VARIABLES, str(threads)))


def tune_allocator() -> None:
    """Have glibc reuse chunk-sized buffers, where it would map and fault in each afresh."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 8 << 20)
        mallopt(_M_TRIM_THRESHOLD, 32 << 20)
        mallopt(_M_ARENA_MAX, 2)


def _physical_bytes() -> int:
    """With no limit if the system does not say."""
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if sys.platform == "win32":
        kibibytes = ctypes.c_ulonglong()
        if ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kibibytes)):
            return kibibytes.value << 10
    return sys.maxsize
