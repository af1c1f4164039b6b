"""The record of one job, which is updated as the job runs and is the source of its progress and report."""

import asyncio
import secrets
import time
from dataclasses import dataclass, field
from typing import Literal

from rkrp_master.engine.plan import Plan
from rkrp_master.engine.work import Traffic
from rkrp_master.race import Task
from rkrp_proto.v1 import report_pb2 as pb
from rkrp_runtime.code_messages import code_to_proto

Phase = Literal["queue", "upload", "race", "download"]


@dataclass
class TaskRecord:
    """A task that was sent, and its traffic so far."""

    task: Task
    worker_name: str
    traffic: Traffic = field(default_factory=Traffic)


class JobRecord:
    """What has happened in one job. The service and the engine write it. Times are on the monotonic clock.

    Attributes:
        tasks: The tasks that have begun, in order.
        traffic: The byte counts of every task that was sent, begun or not.
        totals: The report's fields that are filled in as the job runs, such as its times and error estimate.
        changed: An event that is set whenever there is new progress to report.
        _reported: How many of `tasks` had begun at the last progress message.
        _to_report_again: The positions in `tasks` to report again: those that were still running at the last
            progress message, and those amended since.
    """

    def __init__(self) -> None:
        self.job_id = secrets.token_hex(6)
        self.started = time.monotonic()
        self.phase: Phase = "queue"
        self.plan: Plan | None = None
        self.tasks: list[TaskRecord] = []
        self.traffic: list[Traffic] = []
        self.totals = pb.Report(job_id=self.job_id, condition_number=1.0)
        self.changed = asyncio.Event()
        self._phase_started = self.started
        self._reported = 0
        self._to_report_again: list[int] = []

    def enter(self, phase: Phase) -> None:
        """Move on to the next phase."""
        self._clock_phase()
        self.phase = phase
        self.changed.set()

    def amend(self, task: Task) -> None:
        """Include a task in the next progress message again, because its fate has changed."""
        self._to_report_again += [at for at in range(self._reported) if self.tasks[at].task is task]

    def progress(self, *, changes_only: bool = False) -> pb.Progress:
        """Return a progress message with every task, or only those that may have changed since the last."""
        positions = [*self._to_report_again, *range(self._reported, len(self.tasks))]
        self._reported = len(self.tasks)
        self._to_report_again = [at for at in positions if self.tasks[at].task.out]
        return pb.Progress(
            job_id=self.job_id,
            phase=f"PHASE_{self.phase.upper()}",
            elapsed_seconds=time.monotonic() - self.started,
            plan=describe(self.plan),
            tasks=self._tasks([self.tasks[at] for at in positions] if changes_only else self.tasks),
            positions=positions if changes_only else None,
        )

    def report(self) -> pb.Report:
        """Return the job's report as it stands now."""
        self._clock_phase()
        report = pb.Report(
            plan=describe(self.plan),
            tasks=self._tasks(self.tasks),
            bytes_from_workers=sum(task.received_bytes for task in self.traffic),
            shared_bytes_with_workers=sum(task.shared_bytes for task in self.traffic),
        )
        report.MergeFrom(self.totals)
        report.bytes_to_workers += sum(task.sent_bytes for task in self.traffic)
        return report

    def forget_tasks(self) -> None:
        """Drop the records of the tasks, which keep the operands alive through the blocks that they name."""
        self.tasks.clear()
        self.traffic.clear()

    def _clock_phase(self) -> None:
        """Add the time since this was last called to the current phase's total."""
        name, now = f"{self.phase}_seconds", time.monotonic()
        setattr(self.totals, name, getattr(self.totals, name) + now - self._phase_started)
        self._phase_started = now

    def _tasks(self, entries: list[TaskRecord]) -> list[pb.TaskReport]:
        now = time.monotonic()
        return [
            pb.TaskReport(
                group=entry.task.group,
                index=entry.task.index,
                raw=entry.task.plain,  # the schema's name for a plain task
                refill=entry.task.refill,
                worker=entry.worker_name,
                started_seconds=entry.task.started - self.started,
                ended_seconds=(now if entry.task.fate == "running" else entry.task.ended) - self.started,
                fate=f"FATE_{entry.task.fate.upper()}",
                late=entry.task.late,
                error=entry.task.error,
                sent_fraction=entry.traffic.sent_fraction,
            )
            for entry in entries
        ]


def describe(plan: Plan | None) -> pb.Plan | None:
    """Convert a plan to its protobuf message, in which the groups are called `slices`."""
    if not plan:
        return None
    return pb.Plan(
        code=code_to_proto(plan.code),
        slices=plan.groups,
        products=plan.problem.products,
        tiled=bool(plan.grid),
        symmetric=plan.symmetric,
        expected_seconds=plan.expected_seconds,
        expected_bytes=int(plan.expected_bytes),
    )
