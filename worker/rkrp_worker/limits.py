"""A worker's limits."""

from dataclasses import dataclass

from rkrp_runtime import defaults


@dataclass(frozen=True)
class Limits:
    """The limits on what a worker takes on.

    Where a field is None, its value follows from the host and the other workers there.

    Attributes:
        memory_bytes: The budget for tasks, shares and cached blocks together. A task that fits waits its
            turn.
        threads: How many threads to multiply on.
        most_threads: How many threads the worker would use alone on its host, if `threads` is None.
        shared_cores: Whether other workers or the master use the same cores.
        max_tasks: How many tasks may be admitted at once.
        max_queue: How many more may wait for admission.
        stall_seconds: How long a master may keep the worker waiting for a chunk, or for room to send one.
    """

    memory_bytes: int | None = None
    threads: int | None = None
    most_threads: int = 1
    shared_cores: bool | None = None
    max_tasks: int = defaults.WORKER_MAX_TASKS
    max_queue: int = defaults.WORKER_MAX_QUEUE
    stall_seconds: float = defaults.WORKER_STALL_SECONDS
