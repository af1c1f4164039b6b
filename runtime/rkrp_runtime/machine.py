"""What a server may use of its machine."""

import ctypes
import math
import os
import sys
from pathlib import Path

from rkrp_runtime import cgroups, slurm
from rkrp_runtime.environment import positive_number

_ROOT = Path("/")
_BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def cores(root: Path = _ROOT) -> int:
    """The cores that this process can keep busy."""
    return max(math.floor(min([len(cpus()), *(size for _, size in core_limits(root))])), 1)


def memory_bytes(root: Path = _ROOT) -> int:
    """The memory that this process may fill."""
    return min(size for _, size in memory_limits(root))


def cpus() -> list[int]:
    """The numbers of the CPUs that this process may run on."""
    return sorted(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))


def core_limits(root: Path = _ROOT) -> list[tuple[str, float]]:
    """Each limit on this process's cores, with a name that all the processes under that limit agree on."""
    return [*cgroups.core_limits(root), *slurm.core_limits()]


def memory_limits(root: Path = _ROOT) -> list[tuple[str, int]]:
    """Each limit on this process's memory, in bytes, named likewise."""
    return [("physical", _physical_bytes()), *cgroups.memory_limits(root), *slurm.memory_limits()]


def threads(most: int) -> int:
    """Return `most`, or fewer if the environment asks BLAS for fewer threads."""
    return min(next(filter(None, map(positive_number, _BLAS_VARIABLES)), most), most)


def limit_blas_threads(count: int) -> None:
    """Call before NumPy is imported. BLAS would start a thread for each of the host's cores."""
    os.environ.update(dict.fromkeys(_BLAS_VARIABLES, str(count)))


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
