"""What a server may use of its machine. A container's limits show only in the cgroup files."""

import ctypes
import math
import os
import sys
from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")
_BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def cores(cgroup: Path = _CGROUP) -> int:
    """The cores that this process can keep busy."""
    count = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    quota = _numbers(cgroup / "cpu.max") or [
        *_numbers(cgroup / "cpu/cpu.cfs_quota_us"),
        *_numbers(cgroup / "cpu/cpu.cfs_period_us"),
    ]
    return min(count, max(math.floor(quota[0] / quota[1]), 1)) if len(quota) == 2 else count


def memory_bytes(cgroup: Path = _CGROUP) -> int:
    """The memory that this process may fill."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(
        [physical, *_numbers(cgroup / "memory.max"), *_numbers(cgroup / "memory/memory.limit_in_bytes")]
    )


def limit_blas_threads(threads: int) -> None:
    """Call before NumPy is imported. BLAS would start a thread for each of the host's cores."""
    os.environ.update(dict.fromkeys(_BLAS_VARIABLES, str(threads)))


def tune_allocator() -> None:
    """Have glibc reuse chunk-sized buffers, where it would map and fault in each afresh."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 8 << 20)
        mallopt(_M_TRIM_THRESHOLD, 32 << 20)
        mallopt(_M_ARENA_MAX, 2)


def _numbers(path: Path) -> list[int]:
    """The positive numbers in a file. No limit is written as "max" or -1."""
    try:
        return [int(word) for word in path.read_text().split() if word.isdigit()]
    except OSError:
        return []
