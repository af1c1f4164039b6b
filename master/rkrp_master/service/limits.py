"""A master's limits."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from rkrp_runtime import defaults, machine


@dataclass(frozen=True)
class Limits:
    """What a master takes on.

    Attributes:
        memory_bytes: For jobs' operands and results. Jobs wait their turn within it, and a larger one spools.
        max_job_bytes: The two operands and the product together.
        max_tasks: Planned tasks in one job.
        max_jobs: Jobs at once.
        max_queue: Jobs that may wait.
        max_stored_bytes: Stored matrices together, as float64 or wider.
        stall_seconds: How long a client may keep the master waiting for a chunk, or for room to send one.
        spool: The directory for what does not fit in memory. None means the system's temporary one.
        max_spool_bytes: The most there at once. None means whatever the disk has.
        data: The directory in which named matrices outlive the master.
    """

    memory_bytes: int = field(default_factory=lambda: machine.memory_bytes() // 2)
    max_job_bytes: int = defaults.MASTER_MAX_JOB_BYTES
    max_tasks: int = defaults.MASTER_MAX_TASKS
    max_jobs: int = defaults.MASTER_MAX_JOBS
    max_queue: int = defaults.MASTER_MAX_QUEUE
    max_stored_bytes: int = defaults.MASTER_MAX_STORED_BYTES
    stall_seconds: float = defaults.MASTER_STALL_SECONDS
    spool: Path | None = None
    max_spool_bytes: int | None = None
    data: Path | None = None

    @cached_property
    def max_table_bytes(self) -> int:
        """The most that a job may need of what cannot be spooled. A small budget does not make it tiny."""
        return max(self.memory_bytes, min(1 << 30, machine.memory_bytes() // 2))
