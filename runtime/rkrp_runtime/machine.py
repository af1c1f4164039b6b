"""The cores and memory that a server may use on its machine, and the settings of BLAS and the allocator."""

import ctypes
import math
import os
import sys
from pathlib import Path

from rkrp_runtime import cgroups, slurm
from rkrp_runtime.environment import positive_number

SMALL_BUDGET_BYTES = 512 << 20
"""Under this memory budget, a server gives up a little speed to keep its heap small.

The freed memory that glibc otherwise keeps for reuse was measured at 40 to 65 MiB in a master.
"""

_ROOT = Path("/")
_BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
"""The numbers of `mallopt`'s parameters, from glibc's malloc.h."""


def cores(root: Path = _ROOT) -> int:
    """Return how many cores this process can keep busy, given its CPUs and quotas. It is at least one."""
    return max(math.floor(min([len(cpus()), *(size for _, size in core_limits(root))])), 1)


def memory_bytes(root: Path = _ROOT) -> int:
    """Return how much memory this process may fill, which is the tightest of its limits."""
    return min(size for _, size in memory_limits(root))


def cpus() -> list[int]:
    """Return the numbers of the CPUs that this process may run on."""
    return sorted(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))


def core_limits(root: Path = _ROOT) -> list[tuple[str, float]]:
    """Return the name and size of each limit on this process's cores.

    All the processes under one limit give it the same name.
    """
    return [*cgroups.core_limits(root), *slurm.core_limits()]


def memory_limits(root: Path = _ROOT) -> list[tuple[str, int]]:
    """Return the name and size in bytes of each limit on this process's memory, named as in `core_limits`."""
    return [("physical", _physical_bytes()), *cgroups.memory_limits(root), *slurm.memory_limits()]


def threads(most: int) -> int:
    """Return `most`, or fewer if the environment asks BLAS for fewer threads."""
    return min(next(filter(None, map(positive_number, _BLAS_VARIABLES)), most), most)


def limit_blas_threads(count: int) -> None:
    """Set the environment so that BLAS uses `count` threads. Call this before NumPy is imported.

    BLAS would otherwise start a thread for each of the host's cores.
    """
    os.environ.update(dict.fromkeys(_BLAS_VARIABLES, str(count)))


def tune_allocator(budget_bytes: float) -> None:
    """Have glibc reuse chunk-sized buffers, where it would otherwise map and fault in each afresh.

    The thresholds are a few chunks' worth. Their separate effects have not been measured.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 8 << 20)
        mallopt(_M_TRIM_THRESHOLD, 32 << 20)
        mallopt(_M_ARENA_MAX, 1 if budget_bytes < SMALL_BUDGET_BYTES else 2)


def release_free_memory() -> None:
    """Have glibc give back to the system the freed memory that it is keeping for reuse."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _physical_bytes() -> int:
    """Return the size of the machine's memory, or `sys.maxsize` if the system does not say."""
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if sys.platform == "win32":
        kibibytes = ctypes.c_ulonglong()
        if ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kibibytes)):
            return kibibytes.value << 10
    return sys.maxsize
