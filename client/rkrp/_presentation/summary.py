"""A report in a few lines, for a terminal or a notebook."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rkrp.report import Report, TaskReport

NOBODY = "none"

_MOST_NAMES = 8
_MOST_TASK_ROWS = 200


def size(count: float) -> str:
    """A number of bytes, in decimal units.

    >>> size(999), size(134_217_728)
    ('999 B', '134 MB')
    """
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def duration(seconds: float) -> str:
    """A time, to about three digits."""
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.{2 if seconds < 100 else 0}f} s"


def shape(lengths: Sequence[int]) -> str:
    """An array's shape.

    >>> shape((2, 3)), shape((4,)), shape(())
    ('2 × 3', 'a vector of 4', 'a scalar')
    """
    if len(lengths) < 2:
        return f"a vector of {lengths[0]}" if lengths else "a scalar"
    return " × ".join(map(str, lengths))


def count(number: int, noun: str) -> str:
    """A number of things."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


def kind(task: TaskReport) -> str:
    """One word for a task."""
    return "refill" if task.refill else "raw" if task.raw else "parity"


def fates(tasks: Iterable[TaskReport]) -> str:
    """How many tasks ended in each way."""
    return ", ".join(f"{number} {fate}" for fate, number in Counter(t.fate for t in tasks).most_common())


def by_worker(tasks: Iterable[TaskReport]) -> dict[str, list[TaskReport]]:
    """Each worker's tasks, with worker-2 before worker-10."""
    workers: dict[str, list[TaskReport]] = {}
    for task in tasks:
        workers.setdefault(task.worker, []).append(task)
    return {name: workers[name] for name in sorted(workers, key=_natural)}


def rows(report: Report) -> list[tuple[str, str]]:
    """The summary, as labels and text."""
    lines = [("plan", str(report.plan or "none: no worker was needed"))]
    if report.plan:
        refills = sum(task.refill for task in report.tasks)
        added = (
            f" ({refills} of them refills)" if refills > 1 else " (one of them a refill)" if refills else ""
        )
        lines.append(("tasks", (fates(report.tasks) or "none sent") + added))
        lines.append(("stragglers", _names(report.stragglers)))
        lines += [("failed", _names(report.failed_workers))] if report.failed_workers else []
        lines += [("wrong", _names(report.wrong_workers))] if report.wrong_workers else []
        decoded = f", condition number {report.condition_number:.3g}" if report.recovered_blocks else ""
        lines.append(
            (
                "recovered",
                f"{report.recovered_blocks} of {count(report.plan.results_needed, 'block')}{decoded}",
            )
        )
        estimate = f"estimate {report.error_estimate:.1e}, tolerance {report.tolerance:g}"
        lines.append(("error", estimate if report.tolerance else "none: the product is exact"))
    phases = {"queue": report.queue_seconds} if report.queue_seconds > 0.01 else {}
    phases |= {
        "upload": report.upload_seconds,
        "race": report.race_seconds,
        "download": report.download_seconds,
    }
    parts = ", ".join(f"{name} {duration(seconds)}" for name, seconds in phases.items())
    lines.append(("time", f"{duration(report.total_seconds)} ({parts})"))
    with_client = size(report.bytes_from_client + report.bytes_to_client)
    with_workers = size(report.bytes_to_workers + report.bytes_from_workers)
    return [*lines, ("traffic", f"{with_client} with the client, {with_workers} with the workers")]


def text(report: Report) -> str:
    """The summary in two aligned columns."""
    return "\n".join(f"{label:<11}{line}" for label, line in [("job", report.job_id), *rows(report)])


def html(report: Report) -> str:
    """The summary as a table, with the tasks folded under it."""
    head = "".join(_cells("th", label) + _cells("td", line) + "</tr><tr>" for label, line in rows(report))
    tasks = "".join(
        "<tr>"
        + _cells("td", task.worker, "raw" if task.raw else "parity", task.fate, task.error)
        + _cells("td", duration(task.started_seconds), duration(task.ended_seconds))
        + "</tr>"
        for task in report.tasks[:_MOST_TASK_ROWS]
    )
    titles = _cells("th", "worker", "kind", "fate", "error", "started", "ended")
    shown = f"the first {_MOST_TASK_ROWS} of " if len(report.tasks) > _MOST_TASK_ROWS else ""
    return (
        f"<table><tr>{head}{_cells('th', 'job')}{_cells('td', report.job_id)}</tr></table>"
        f"<details><summary>{shown}{len(report.tasks)} tasks</summary>"
        f"<table><tr>{titles}</tr>{tasks}</table></details>"
    )


def _cells(tag: str, *cells: str) -> str:
    return "".join(f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in cells)


def _natural(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def _names(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return (", ".join(sorted(names, key=_natural)[:_MOST_NAMES]) or NOBODY) + more
