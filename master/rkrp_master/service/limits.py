"""A master's limits."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from rkrp_runtime import defaults, machine


@dataclass(frozen=True)
class Limits:
    """The limits on what a master takes on, and the folders that it may use.

    Attributes:
        memory_bytes: The memory budget for jobs' operands and results. Jobs wait their turn within it, and a
            larger job spools to disk.
        max_job_bytes: The largest size of one job's two operands and product together.
        max_tasks: The most planned tasks in one job.
        max_jobs: The most jobs that run at once.
        max_queue: The most jobs that may wait for a turn.
        max_stored_bytes: The largest size of all stored matrices together, counted as float64 or wider.
        stall_seconds: How long a client may keep the master waiting for a chunk, or for room to send one.
        spool: The directory for what does not fit in memory. None means the system's temporary one.
        max_spool_bytes: The most that may be spooled at once. None means whatever the disk has.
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
        """The most memory that one job may need for its scales, checks and decoder, which cannot be spooled.

        However small the budget, this is at least 1 GiB, or half of the machine's memory if that is less.
        """
        return max(self.memory_bytes, min(1 << 30, machine.memory_bytes() // 2))

    @property
    def max_idle_bytes(self) -> int:
        """The most freed memory to keep for the next job. A master with a small budget keeps none."""
        return 0 if self.memory_bytes < machine.SMALL_BUDGET_BYTES else self.memory_bytes // 8
