"""The running jobs, those that ended recently, and the outcomes of their tasks.

The service reports a job when it begins, when its header is accepted and when it ends. Its tasks are counted
when it ends, and before that only when a viewer asks. Nothing here refers to an operand once its job has
ended.
"""

import time
from collections import defaultdict, deque
from dataclasses import dataclass, field

from rkrp_master.engine.record import JobRecord, TaskRecord
from rkrp_master.engine.roster import Roster
from rkrp_master.service.dashboard import causes
from rkrp_master.service.dashboard.ledger import Ledger, Sums, book
from rkrp_master.service.dashboard.workers import WorkerHistories
from rkrp_master.service.job_header import JobHeader

JOBS_OF_A_KIND = 25
"""How many ended jobs are kept of each kind: failed, disturbed and calm.

The kinds are kept apart, so that a stream of good jobs pushes no failure out. The number is a judgement,
which trades history against the size of each answer.
"""
TASKS_OF_A_KIND = 8192
"""How many tasks are kept for each kind of job. Older jobs lose theirs, and the latest never does.

A judgement, which bounds the history's memory and the time to draw its grids.
"""


@dataclass(eq=False)
class Job:
    """What the dashboard knows of one job, running or ended.

    Attributes:
        tasks: The record's own list while the job runs, and then a copy. None once the tasks have been
            dropped to make room for those of later jobs.
        shape: The product's (rows, inner, columns), once the header has been accepted.
        traits: Labels for the page: the product's type, and whether it is a batch, sparse or stored.
        sums: Totals over the tasks that have been counted, which are the first `seen` except those in `open`.
        seen: How many of the record's tasks have been looked at.
        open: The tasks among those that cannot be counted yet, since they run or their result is in doubt.
        status: The name of its gRPC status, or "" while it runs.
        cause: Why it failed, in words safe for a viewer.
        ended: When it ended, on the monotonic clock, or zero while it runs.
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
        """The job's kind: `failed`, `disturbed` if a task was late, failed or wrong, or else `calm`."""
        if self.status not in ("", "OK"):
            return "failed"
        return "disturbed" if any(self.sums[name] for name in ("late", "failed", "wrong")) else "calm"


class History:
    """The recent past of jobs and workers, which the service writes and the views read.

    Whoever makes one must have the roster call `workers.note` with its changes.

    Attributes:
        ledger: The totals for the whole pool.
        running: The jobs that have begun and not ended, oldest first.
        _ended: The latest jobs of each kind, newest first.
    """

    def __init__(self, roster: Roster) -> None:
        self.started = time.monotonic()
        self.workers = WorkerHistories(roster)
        self.ledger = Ledger()
        self.running: dict[JobRecord, Job] = {}
        self._ended: defaultdict[str, deque[Job]] = defaultdict(lambda: deque(maxlen=JOBS_OF_A_KIND))

    def begin(self, record: JobRecord, client: str) -> None:
        """Note a job that has just come."""
        self.running[record] = Job(record, client, record.tasks)

    def accept(self, record: JobRecord, header: JobHeader) -> None:
        """Note a job's shape and traits. The header is not kept, since it may hold entries."""
        job = self.running[record]
        traits = {
            header.dtype.name: True,
            f"batch of {header.products:,}": header.products > 1,
            "sparse": any(operand.nonzeros is not None for operand in header.sent),
            "stored": bool(header.arrangement),
        }
        job.shape, job.traits = header.shape, tuple(name for name, holds in traits.items() if holds)

    def end(self, record: JobRecord, status: str, cause: str) -> None:
        """Count a job's remaining tasks and file it among the ended jobs.

        Call this before the record forgets its tasks.
        """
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
        """Count the tasks that have ended in jobs that are still running."""
        for job in self.running.values():
            self._count(job)

    def jobs(self) -> list[Job]:
        """Return the running jobs, oldest first, and then the ended ones, latest first."""
        ended = (job for kept in self._ended.values() for job in kept)
        return [*self.running.values(), *sorted(ended, key=lambda job: -job.ended)]

    def _count(self, job: Job) -> None:
        """Add each of a job's newly ended tasks, once, to the totals of the job, the pool and its worker."""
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
