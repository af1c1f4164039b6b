"""The limits that Linux's control groups put on this process, as Docker, systemd and Slurm set them.

A limit may be on the process's own group or on any above it, in version 1's hierarchies or in version 2's.
Each comes with a name for its group, which is the same inside and outside a container. `root` stands for "/".
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_VERSION_2 = ""
"""The name of version 2's one hierarchy, which /proc/self/cgroup lists with no controller."""


def core_limits(root: Path) -> Iterator[tuple[str, float]]:
    """Yield the group's name and the size in cores of each quota of processor time."""
    for group in _groups(root, "cpu"):
        quota = _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(quota) == 2:
            yield _name(group), quota[0] / quota[1]


def memory_limits(root: Path) -> Iterator[tuple[str, int]]:
    """Yield the group's name and the bytes of each limit past which the process is killed or throttled."""
    for group in _groups(root, "memory"):
        sizes = _numbers(group, "memory.max", "memory.high", "memory.limit_in_bytes")
        # Version 1 also tells of the groups above a container, which cannot see them.
        sizes += map(int, re.findall(r"hierarchical_memory_limit (\d+)", _read(group / "memory.stat")))
        yield from ((_name(group), size) for size in sizes)


def _name(group: Path) -> str:
    """Return a name for a group that is the same for every process on the host.

    Every container may see its own group at the same path, so the folder's inode tells them apart.
    """
    try:
        status = group.stat()
    except OSError:
        return str(group)
    return f"cgroup {status.st_dev} {status.st_ino}"


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """Yield the folders of this process's groups for a controller, and those of their ancestors."""
    own = {
        name: PurePosixPath(path)
        for names, path in re.findall(r"^\d+:(.*?):(.*)$", _read(root / "proc/self/cgroup"), re.MULTILINE)
        for name in names.split(",")
    }
    for hierarchy, top, folder in _mounts(root, controller):
        path = own.get(hierarchy, top)
        # A container's mount starts at its own group, whatever the host calls that.
        below = path.relative_to(top) if path.is_relative_to(top) else PurePosixPath()
        yield from (root / folder.lstrip("/") / group for group in (below, *below.parents))


def _mounts(root: Path, controller: str) -> Iterator[tuple[str, PurePosixPath, str]]:
    """Yield each hierarchy that may hold the controller, its topmost mounted group, and its mount point."""
    table = _read(root / "proc/self/mountinfo")
    if not table:
        yield _VERSION_2, PurePosixPath("/"), "/sys/fs/cgroup"
        yield controller, PurePosixPath("/"), f"/sys/fs/cgroup/{controller}"
    mounts = re.findall(r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$", table, re.MULTILINE)
    for top, folder, kind, options in mounts:
        if kind == "cgroup2" or controller in options.split(","):
            hierarchy = _VERSION_2 if kind == "cgroup2" else controller
            yield hierarchy, PurePosixPath(_unescaped(top)), _unescaped(folder)


def _unescaped(path: str) -> str:
    """Undo the octal escapes with which /proc/self/mountinfo writes spaces and the like."""
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _numbers(group: Path, *names: str) -> list[int]:
    """Return the whole numbers in a group's files, leaving out "max" and -1, which mean no limit."""
    return [int(word) for name in names for word in _read(group / name).split() if word.isdigit()]


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
