"""Sizes, times, counts and names, in a few words."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Protocol, TypeVar

NOBODY = "none"
"""What `names` returns for no workers."""

_MOST_NAMES = 8
"""The most workers that `names` lists. A judgement, which keeps a summary's lines short."""


class _Task(Protocol):
    @property
    def worker(self) -> str: ...

    @property
    def fate(self) -> str: ...


T = TypeVar("T", bound=_Task)


def size(count: float) -> str:
    """Format a number of bytes, in decimal units.

    >>> size(999), size(134_217_728)
    ('999 B', '134 MB')
    """
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def duration(seconds: float) -> str:
    """Format a time in milliseconds or seconds, to about three digits."""
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.{2 if seconds < 100 else 0}f} s"


def shape(lengths: Sequence[int]) -> str:
    """Describe an array's shape.

    >>> shape((2, 3)), shape((4,)), shape(())
    ('2 × 3', 'a vector of 4', 'a scalar')
    """
    if len(lengths) < 2:
        return f"a vector of {lengths[0]}" if lengths else "a scalar"
    return " × ".join(map(str, lengths))


def count(number: int, noun: str) -> str:
    """Format a number with its noun, such as "1 tile" or "3 tiles"."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


def fates(tasks: Iterable[_Task]) -> str:
    """Say how many tasks ended in each way, commonest first, such as "7 won, 1 failed"."""
    return ", ".join(f"{number} {fate}" for fate, number in Counter(t.fate for t in tasks).most_common())


def by_worker(tasks: Iterable[T]) -> dict[str, list[T]]:
    """Group tasks by their worker's name, in natural order, with worker-2 before worker-10."""
    workers: dict[str, list[T]] = {}
    for task in tasks:
        workers.setdefault(task.worker, []).append(task)
    return {name: workers[name] for name in sorted(workers, key=_natural)}


def _natural(name: str) -> str:
    """Return a sort key under which the numbers in a name compare by value."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def names(workers: Sequence[str]) -> str:
    """List the first few workers' names in natural order, and say how many more there are."""
    more = f" and {len(workers) - _MOST_NAMES} more" if len(workers) > _MOST_NAMES else ""
    return (", ".join(sorted(workers, key=_natural)[:_MOST_NAMES]) or NOBODY) + more
