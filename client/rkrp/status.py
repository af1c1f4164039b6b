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
    """What the master knows of one worker. Only a worker whose state is "live" gets tasks.

    The counts of ended tasks run from when the master first met the worker.

    Attributes:
        flops_per_second: The worker's speed on recent large tasks, or zero if it had none.
        won: Tasks whose results passed the check.
        lost: Tasks that were cancelled because others finished first.
        failed: Tasks that the worker died on or refused.
        rejected: Tasks whose results were wrong.
        road: The best data path by which blocks reach the worker. They are "shared" through memory, "relayed"
            by other workers, "kept" in its cache once the master has sent them, or "carried" with each task.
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
        """Build a worker's status from its protobuf message."""
        values = {field.name: getattr(message, field.name) for field in fields(cls)}
        values["state"] = pb.WorkerState.Name(message.state).removeprefix("WORKER_STATE_").lower()
        values |= {name: printable(values[name], 100) for name in ("name", "id", "address", "road")}
        return cls(**values)


@dataclass(frozen=True)
class StoredStatus:
    """One stored matrix, and the workers that hold its shares now.

    Attributes:
        size_bytes: How much the matrix counts against the master's limit on stored bytes.
        durable: Whether the matrix is in the master's data folder, and so outlives the master.
        transposed_holders: The workers that hold the second set of shares, which the transpose gets when it
            is first used.
        share_bytes: How much of the workers' memory both sets of shares take.
        nonzeros: How many entries a sparse matrix stores, or None if the matrix is dense.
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
        """Build a stored matrix's status from its protobuf message."""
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
    """A snapshot of a master's workers, jobs and stored matrices.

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
        """Build the status from its protobuf message, with workers by name, worker-2 before worker-10."""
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
        """The number of workers that are live, and so get tasks."""
        return sum(worker.state == "live" for worker in self.workers)
