"""Keeping replies under 4 MiB, past which a gRPC client refuses a message unless it has been told not to."""

from collections.abc import Iterator, Sequence

from rkrp_proto.v1.report_pb2 import Progress, Report, TaskReport

LISTS_BYTES = (4 << 20) - (16 << 10)
"""The most that the repeated fields of one reply may take together. It leaves 16 KiB for the other fields."""
ENTRY_OVERHEAD_BYTES = 8
"""The bytes allowed for the tag and length of each entry in a list, and for a task's position."""


def shortened(report: Report) -> Report:
    """Cut as many of a report's last tasks as it takes to fit, and count them in `tasks_omitted`."""
    if report.ByteSize() > LISTS_BYTES:
        report.tasks_omitted = len(report.tasks) - (count := _fitting(report.tasks))
        del report.tasks[count:]
    return report


def split(progress: Progress) -> Iterator[Progress]:
    """Yield a progress report as messages that each fit.

    A list of changed tasks is spread over several messages, and a list of all tasks is cut short.
    """
    while progress.ByteSize() > LISTS_BYTES and (count := _fitting(progress.tasks)) < len(progress.tasks):
        (first := Progress()).CopyFrom(progress)
        del first.tasks[count:], first.positions[count:]
        yield first
        if not progress.positions:
            return
        del progress.tasks[:count], progress.positions[:count]
    yield progress


def _fitting(tasks: Sequence[TaskReport]) -> int:
    """Return how many of the first tasks fit in one reply."""
    total_bytes = 0
    for count, task in enumerate(tasks):
        if (total_bytes := total_bytes + ENTRY_OVERHEAD_BYTES + task.ByteSize()) > LISTS_BYTES:
            return count
    return len(tasks)
