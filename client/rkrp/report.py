"""A job's plan, its progress while it runs, and its report when it has ended."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal, NamedTuple, cast

from rkrp._presentation import tables, words
from rkrp_codes.code import Code
from rkrp_proto.v1 import report_pb2 as pb
from rkrp_runtime.code_messages import code_from_proto
from rkrp_runtime.logs import printable

Fate = Literal["running", "won", "cancelled", "failed", "rejected"]
Phase = Literal["queue", "upload", "race", "download"]


@dataclass(frozen=True)
class Plan:
    """How a job is cut up: `slices` of the inner dimension, each a group of m × n blocks.

    The groups are coded and computed separately, and their products are added.

    Attributes:
        code: The job's code, with every field set. Passing it to a job asks for the fixed code of that size.
        parity: In a fixed code, how many extra tasks each group has. With tiles, the most extra tasks that
            run at once.
        tiled: Whether the blocks are tiles that workers take as they come free, with parity only over the
            last ones.
        symmetric: Whether only the tiles on and above the diagonal are computed.
        expected_seconds: The planner's estimate of the race's time if no worker is slow or fails.
        expected_bytes: The planner's estimate of the bytes to and from the workers.
        products: How many products a batch has, or 1 for any other job. In a batch, each of the `slices` is
            one or more whole products.
    """

    code: Code
    m: int
    n: int
    parity: int
    slices: int
    tiled: bool = False
    symmetric: bool = False
    expected_seconds: float = field(default=0.0, compare=False)
    expected_bytes: int = field(default=0, compare=False)
    products: int = 1

    @classmethod
    def from_proto(cls, message: pb.Plan) -> "Plan | None":
        """Build a plan from its protobuf message, or return None if the message is unset."""
        if not message.slices:
            return None
        code = code_from_proto(message.code)
        return cls(
            code,
            *code.counts(),
            message.slices,
            message.tiled,
            message.symmetric,
            message.expected_seconds,
            message.expected_bytes,
            max(message.products, 1),
        )

    @property
    def results_needed(self) -> int:
        """The fewest results that can give the product."""
        return (self.m * (self.m + 1) // 2 if self.symmetric else self.m * self.n) * self.slices

    def left_behind(self, task: "TaskReport") -> bool:
        """Return whether a task straggled: it was late, or the race of a fixed code ended without it.

        With tiles, being cancelled is not enough, since some tile is always the last.
        """
        return task.late or (task.fate == "cancelled" and not self.tiled)

    def __str__(self) -> str:
        sliced = f", in each of {self.slices} slices" if self.slices > 1 else ""
        if self.products > 1:
            sliced = f", in each of {words.count(self.slices, 'group')} of {self.products:,} products in all"
        if self.tiled:
            half = " (the upper half)" if self.symmetric and self.m > 1 else ""
            kind = ("copy", "copies") if self.code.scheme == "replicated" else ("parity task", "parity tasks")
            tail = f", with up to {self.parity} {kind[self.parity > 1]} in the tail" if self.parity else ""
            return f"{self.m} × {self.n} tiles{half}{sliced}{tail}"
        return f"{self.m} × {self.n} + {self.parity} {self.code.scheme}{sliced}"


@dataclass(frozen=True)
class TaskReport:
    """What happened to one task, which is one worker's product.

    Times count from when the master received the job.

    Attributes:
        group: Which of the plan's `slices` the task belongs to.
        index: The task's row of the code's generator matrix, which for plain block (j, l) is j·n + l.
        raw: Whether the task computes a plain, uncoded block rather than parity.
        refill: Whether the task was added during the race.
        fate: "won" if its result passed the check, "cancelled" if the race ended without it, "failed" if its
            worker died or refused it, "rejected" if its result was wrong, and "running" until it ends.
        late: Whether the task was late compared with the others, or its worker fell silent.
        sent_fraction: How much of the task's operands was sent, from 0 to 1.
    """

    group: int
    index: int
    raw: bool
    refill: bool
    worker: str
    started_seconds: float
    ended_seconds: float
    fate: Fate
    late: bool
    error: str
    sent_fraction: float

    @classmethod
    def from_proto(cls, message: pb.TaskReport) -> "TaskReport":
        """Build a task's report from its protobuf message."""
        return cls(**_values(cls, message, fate=pb.Fate.Name(message.fate).removeprefix("FATE_").lower()))

    @property
    def kind(self) -> str:
        """The kind of task in one word, which is "raw" (a plain block), "parity" or "refill"."""
        return "refill" if self.refill else "raw" if self.raw else "parity"


@dataclass(frozen=True, repr=False)
class Report:
    """What happened to a job. Print it for a summary.

    Attributes:
        plan: How the job was cut up, or None if it needed no workers.
        recovered_blocks: How many blocks were decoded from parity.
        error_estimate: The largest error to expect in an entry, divided by the norms of its row of `a` and
            its column of `b`.
        condition_number: The condition number of the generator rows that were used, each scaled to unit
            length. It is 1 if nothing was decoded.
        check_seconds: CPU time that the master spent checking results.
        shared_bytes_with_client: How many of the bytes from and to the client went through shared memory.
        shared_bytes_with_workers: How many of the bytes to and from the workers went through shared memory.
            The rest went through gRPC.
        bytes_between_workers: Bytes of blocks that workers relayed to each other, which `bytes_to_workers`
            leaves out.
        tasks_omitted: How many of the last tasks are missing from `tasks`, since a reply has at most 4 MiB.
    """

    job_id: str
    plan: Plan | None
    tasks: tuple[TaskReport, ...]
    recovered_blocks: int
    error_estimate: float
    condition_number: float
    tolerance: float
    queue_seconds: float
    upload_seconds: float
    race_seconds: float
    download_seconds: float
    check_seconds: float
    bytes_from_client: int
    bytes_to_workers: int
    bytes_from_workers: int
    bytes_to_client: int
    shared_bytes_with_client: int = 0
    shared_bytes_with_workers: int = 0
    bytes_between_workers: int = 0
    tasks_omitted: int = 0

    @classmethod
    def from_proto(cls, message: pb.Report) -> "Report":
        """Build a report from its protobuf message."""
        tasks = tuple(map(TaskReport.from_proto, message.tasks))
        return cls(**_values(cls, message, plan=Plan.from_proto(message.plan), tasks=tasks))

    @property
    def total_seconds(self) -> float:
        """The job's time on the master."""
        return self.decode_started_seconds + self.download_seconds

    @property
    def decode_started_seconds(self) -> float:
        """The time at which the race ended, counted from when the master received the job."""
        return self.queue_seconds + self.upload_seconds + self.race_seconds

    @property
    def stragglers(self) -> list[str]:
        """The workers with a task that was late, or that the race of a fixed code ended without."""
        return sorted({task.worker for task in self.tasks if self.plan and self.plan.left_behind(task)})

    @property
    def failed_workers(self) -> list[str]:
        """The workers that died on a task or refused one."""
        return sorted({task.worker for task in self.tasks if task.fate == "failed"})

    @property
    def wrong_workers(self) -> list[str]:
        """The workers whose results failed the check."""
        return sorted({task.worker for task in self.tasks if task.fate == "rejected"})

    def to_dict(self) -> dict[str, Any]:
        """Return the report as a dict for `json.dump`. Infinity, which JSON lacks, becomes "inf"."""
        derived = ("total_seconds", "stragglers", "failed_workers", "wrong_workers")
        values = asdict(self) | {name: getattr(self, name) for name in derived}
        return {k: str(v) if isinstance(v, float) and not math.isfinite(v) else v for k, v in values.items()}

    def summary(self) -> list[tuple[str, str]]:
        """Return the lines that printing the report shows after the job's id, as (label, text) pairs."""
        lines = [("plan", str(self.plan or "none: no worker was needed"))]
        if self.plan:
            refills = sum(task.refill for task in self.tasks)
            added = (
                f" ({refills} of them refills)"
                if refills > 1
                else " (one of them a refill)"
                if refills
                else ""
            )
            lines.append(("tasks", (words.fates(self.tasks) or "none sent") + added))
            lines.append(("stragglers", words.names(self.stragglers)))
            lines += [("failed", words.names(self.failed_workers))] if self.failed_workers else []
            lines += [("wrong", words.names(self.wrong_workers))] if self.wrong_workers else []
            decoded = f", condition number {self.condition_number:.3g}" if self.recovered_blocks else ""
            needed = words.count(self.plan.results_needed, "tile" if self.plan.tiled else "block")
            lines.append(("recovered", f"{self.recovered_blocks} of {needed}{decoded}"))
            estimate = f"estimate {self.error_estimate:.1e}, tolerance {self.tolerance:g}"
            lines.append(("error", estimate if self.tolerance else "none: the product is exact"))
        phases = {"queue": self.queue_seconds} if self.queue_seconds > 0.01 else {}
        phases |= {
            "upload": self.upload_seconds,
            "race": self.race_seconds,
            "download": self.download_seconds,
        }
        parts = ", ".join(f"{name} {words.duration(seconds)}" for name, seconds in phases.items())
        lines.append(("time", f"{words.duration(self.total_seconds)} ({parts})"))
        with_client = _traffic(
            self.bytes_from_client + self.bytes_to_client, self.shared_bytes_with_client, "client"
        )
        with_workers = _traffic(
            self.bytes_to_workers + self.bytes_from_workers, self.shared_bytes_with_workers, "workers"
        )
        relayed = (
            f", {words.size(self.bytes_between_workers)} among them" if self.bytes_between_workers else ""
        )
        return [*lines, ("traffic", f"{with_client}, {with_workers}{relayed}")]

    def __repr__(self) -> str:
        return tables.text([("job", self.job_id), *self.summary()])

    def _repr_html_(self) -> str:
        tasks = [
            (t.worker, t.kind, t.fate, t.error, *map(words.duration, (t.started_seconds, t.ended_seconds)))
            for t in self.tasks
        ]
        titles = ("worker", "kind", "fate", "error", "started", "ended")
        return tables.html([*self.summary(), ("job", self.job_id)]) + tables.folded("tasks", titles, tasks)


@dataclass(frozen=True)
class Progress:
    """Where a running job stands, as given to a `progress` callback.

    `upload_bytes` and `download_bytes` are the totals to move, and `uploaded_bytes` and `downloaded_bytes`
    are how much has moved so far. If the master is lost and the job is retried, progress starts again with a
    new `job_id`.
    """

    job_id: str
    phase: Phase
    elapsed_seconds: float
    plan: Plan | None
    tasks: tuple[TaskReport, ...]
    uploaded_bytes: int = 0
    upload_bytes: int = 0
    downloaded_bytes: int = 0
    download_bytes: int = 0

    @classmethod
    def from_proto(cls, message: pb.Progress, earlier: Sequence[TaskReport] = ()) -> "Progress":
        """Build the progress from its protobuf message, which has no byte counts.

        The message may hold only the tasks that have changed. `earlier` supplies the rest.
        """
        phase = cast(Phase, pb.Phase.Name(message.phase).removeprefix("PHASE_").lower())
        tasks = list(earlier)
        for position, task in zip(message.positions or itertools.count(), message.tasks, strict=False):
            tasks[position : position + 1] = [TaskReport.from_proto(task)]
        return cls(
            message.job_id, phase, message.elapsed_seconds, Plan.from_proto(message.plan), tuple(tasks)
        )


class Result(NamedTuple):
    """A product and its report."""

    product: Any
    report: Report


def _traffic(size: int, shared: int, peer: str) -> str:
    """Describe the bytes exchanged with a peer, and how many of them went through shared memory."""
    road = (
        "gRPC"
        if not shared
        else "shared memory"
        if shared >= size
        else f"{words.size(shared)} shared, the rest gRPC"
    )
    return f"{words.size(size)} with the {peer} ({road})"


def _values(kind: type[TaskReport | Report], message: object, **converted: object) -> dict[str, Any]:
    """Read a dataclass's fields from the message's fields of the same names, with strings made printable.

    `converted` gives the values of the fields that cannot be copied as they are.
    """
    values = {each.name: getattr(message, each.name) for each in fields(kind)} | converted
    return {k: printable(v, 500) if isinstance(v, str) else v for k, v in values.items()}
