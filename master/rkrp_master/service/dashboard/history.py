"""The jobs that run and those that ended lately, and what their tasks came to.

A job is heard of when it begins and when it ends, and is otherwise read only for a viewer. Nothing here
refers to an operand once its job has ended.
"""

import time
from collections import defaultdict, deque
from dataclasses import dataclass, field

from rkrp_master.engine.record import JobRecord, TaskRecord
from rkrp_master.engine.roster import Roster
from rkrp_master.service.dashboard import causes
from rkrp_master.service.dashboard.ledger import Ledger, Sums, book
from rkrp_master.service.dashboard.workers import Stories
from rkrp_master.service.job_header import JobHeader

JOBS_OF_A_KIND = 25
"""Failed, disturbed and calm jobs are kept apart, so that a stream of good ones pushes no failure out."""
TASKS_OF_A_KIND = 8192


@dataclass(eq=False)
class Job:
    """One job.

    Attributes:
        traits: Its product's type, and whatever else sets it apart.
        tasks: None once they have made room for those of later jobs.
        sums: Of the tasks that have been counted: all before `seen`, but for those in `open`.
        status: Its gRPC status, once it has ended.
    """

    record: JobRecord
    client: str
    tasks: list[TaskRecord] | None
    shape: tuple[int, int, int] | None = None
    traits: tuple[str, ...] = ()
    sums: Sums = field(default_factory=lambda: defaultdict(float))
    seen: int = 0
    open: list[TaskRecord] = field(default_factory=list)
    status: str = ""
    cause: str = ""
    ended: float = 0.0

    @property
    def kind(self) -> str:
        """`failed`, `disturbed` by a worker, or `calm`."""
        if self.status not in ("", "OK"):
            return "failed"
        return "disturbed" if any(self.sums[name] for name in ("late", "failed", "wrong")) else "calm"


class History:
    """Written by the service. Have the roster tell `workers.note` of its changes.

    Attributes:
        ledger: For the whole pool.
    """

    def __init__(self, roster: Roster) -> None:
        self.started = time.monotonic()
        self.workers = Stories(roster)
        self.ledger = Ledger()
        self.running: dict[JobRecord, Job] = {}
        self._ended: defaultdict[str, deque[Job]] = defaultdict(lambda: deque(maxlen=JOBS_OF_A_KIND))

    def begin(self, record: JobRecord, client: str) -> None:
        """Note a job that has just come."""
        self.running[record] = Job(record, client, record.tasks)

    def accept(self, record: JobRecord, header: JobHeader) -> None:
        """Note what it is. The header itself may hold entries."""
        job = self.running[record]
        traits = {
            header.dtype.name: True,
            f"batch of {header.products:,}": header.products > 1,
            "sparse": any(operand.nonzeros is not None for operand in header.sent),
            "stored": bool(header.arrangement),
        }
        job.shape, job.traits = header.shape, tuple(name for name, holds in traits.items() if holds)

    def end(self, record: JobRecord, status: str, cause: str) -> None:
        """Call this before the record forgets its tasks."""
        job = self.running.pop(record)
        self._count(job)
        job.status, job.cause, job.ended = status, causes.of_job(status, cause), time.monotonic()
        job.tasks, job.open = [TaskRecord(entry.task, entry.worker_name) for entry in record.tasks], []
        sums = self.ledger.at(job.ended)
        sums["jobs_done" if status == "OK" else "jobs_failed"] += 1
        sums["recovered"] += record.totals.recovered_blocks
        (kept := self._ended[job.kind]).appendleft(job)
        tasks = 0
        for each in kept:
            tasks += len(each.tasks or ())
            if tasks > TASKS_OF_A_KIND and each is not job:
                each.tasks = None

    def catch_up(self) -> None:
        """Count the tasks that have ended in jobs that have not."""
        for job in self.running.values():
            self._count(job)

    def jobs(self) -> list[Job]:
        """Those that run, oldest first, and then those that have ended, latest first."""
        ended = (job for kept in self._ended.values() for job in kept)
        return [*self.running.values(), *sorted(ended, key=lambda job: -job.ended)]

    def _count(self, job: Job) -> None:
        entries = job.open + job.record.tasks[job.seen :]
        job.seen, job.open = len(job.record.tasks), []
        for entry in entries:
            if (task := entry.task).out or task.doubted:
                job.open.append(entry)
                continue
            book(job.sums, task)
            book(self.ledger.at(task.ended), task)
            if story := self.workers.of(task.worker):
                book(story.ledger.at(task.ended), task)
                if task.fate == "failed":
                    story.last_error = task.error
