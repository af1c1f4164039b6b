"""What processes have used, read from outside them."""

import contextlib
import re
from collections.abc import Iterable
from pathlib import Path

import psutil


def family(pid: int | None = None) -> list[psutil.Process]:
    """A process, by default this one, and its descendants."""
    root = psutil.Process(pid)
    return [root, *root.children(recursive=True)]


def cpu_seconds(processes: Iterable[psutil.Process]) -> float:
    """Of those that still exist."""
    total = 0.0
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            times = process.cpu_times()
            total += times.user + times.system
    return total


def memory_bytes(pid: int, field: str) -> int:
    """A field of the kernel's status: VmHWM is the peak of all resident memory, RssAnon the present heap."""
    found = re.search(rf"^{field}:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text(), re.MULTILINE)
    if not found:
        raise ProcessLookupError(f"process {pid} has ended")
    return int(found[1]) * 1024
