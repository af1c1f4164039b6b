"""What a master knows of its workers, jobs and stored matrices."""

import re
from dataclasses import dataclass, fields
from typing import Literal

from rkrp_codes.code import Code
from rkrp_proto import dtypes
from rkrp_proto.v1 import master_pb2 as pb
from rkrp_runtime.code_messages import code_from_proto
from rkrp_runtime.logs import printable


@dataclass(frozen=True)
class WorkerStatus:
    """One worker, since the master first met it. Only a "live" one gets tasks.

    Attributes:
        flops_per_second: Its speed on recent large tasks, or zero if it had none.
        won: Tasks whose results passed the check.
        lost: Tasks that were cancelled because others finished first.
        failed: Tasks that it died on or refused.
        rejected: Tasks whose results were wrong.
        road: The best way by which blocks reach it: "shared", "relayed", "kept" or "carried".
    """

    name: str
    id: str
    address: str
    state: Literal["live", "silent", "resting", "draining", "dead"]
    flops_per_second: float
    running: int
    won: int
    lost: int
    failed: int
    rejected: int
    road: str = ""

    @classmethod
    def from_proto(cls, message: pb.WorkerStatus) -> "WorkerStatus":
        """Read the schema's form."""
        values = {field.name: getattr(message, field.name) for field in fields(cls)}
        values["state"] = pb.WorkerState.Name(message.state).removeprefix("WORKER_STATE_").lower()
        values |= {name: printable(values[name], 100) for name in ("name", "id", "address", "road")}
        return cls(**values)


@dataclass(frozen=True)
class StoredStatus:
    """One stored matrix, and the workers that hold its shares now.

    Attributes:
        size_bytes: What it counts against the master's budget.
        durable: Whether it is in the master's data folder.
        transposed_holders: Those of the second set of shares, which its transpose gets on first use.
        share_bytes: What both sets take of the workers' memory.
        nonzeros: None if it is dense.
    """

    id: str
    shape: tuple[int, int]
    dtype: str
    code: Code
    holders: tuple[str, ...]
    size_bytes: int
    name: str | None = None
    durable: bool = False
    transposed_holders: tuple[str, ...] = ()
    share_bytes: int = 0
    nonzeros: int | None = None

    @classmethod
    def from_proto(cls, message: pb.StoredMatrix) -> "StoredStatus":
        """Read the schema's form."""
        return cls(
            id=message.id,
            shape=(message.rows, message.cols),
            dtype=dtypes.to_numpy(message.dtype).name,
            code=code_from_proto(message.code),
            holders=tuple(printable(name, 100) for name in message.holders),
            size_bytes=message.size_bytes,
            name=printable(message.name, 300) or None,
            durable=message.durable,
            transposed_holders=tuple(printable(name, 100) for name in message.transposed_holders),
            share_bytes=message.share_bytes,
            nonzeros=message.nonzeros if message.HasField("nonzeros") else None,
        )


@dataclass(frozen=True)
class Status:
    """The master's view.

    Attributes:
        unreachable: Each listed name or address at which no worker has answered, with the reason.
        link_bytes_per_second: The speed of the master's link that the planner assumes.
        damaged: Each matrix in the master's data folder that could not be loaded, with the reason.
        unchecked: How many matrices in that folder the master has yet to check for damage since it started.
    """

    workers: tuple[WorkerStatus, ...]
    unreachable: tuple[str, ...]
    jobs_running: int
    jobs_queued: int
    stored: tuple[StoredStatus, ...]
    link_bytes_per_second: float
    damaged: tuple[str, ...] = ()
    unchecked: int = 0

    @classmethod
    def from_proto(cls, message: pb.GetStatusResponse) -> "Status":
        """Read the schema's form, with worker-2 before worker-10."""
        workers = map(WorkerStatus.from_proto, message.workers)
        return cls(
            workers=tuple(sorted(workers, key=lambda w: re.sub(r"\d+", lambda n: n[0].zfill(20), w.name))),
            unreachable=tuple(printable(line, 500) for line in message.unreachable),
            jobs_running=message.jobs_running,
            jobs_queued=message.jobs_queued,
            stored=tuple(map(StoredStatus.from_proto, message.stored)),
            link_bytes_per_second=message.link_bytes_per_second,
            damaged=tuple(printable(line, 1000) for line in message.damaged),
            unchecked=message.unchecked,
        )

    @property
    def live_workers(self) -> int:
        """How many workers get tasks."""
        return sum(worker.state == "live" for worker in self.workers)
