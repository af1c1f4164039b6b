"""A worker's limits."""

from dataclasses import dataclass, field

from rkrp_runtime import defaults, machine


@dataclass(frozen=True)
class Limits:
    """What a worker takes on.

    Attributes:
        memory_bytes: For tasks, shares and cached blocks together. A task that fits waits its turn.
        max_tasks: Tasks at once.
        max_queue: Tasks that may wait.
        stall_seconds: How long a master may keep the worker waiting for a chunk, or for room to send one.
    """

    memory_bytes: int = field(default_factory=lambda: machine.memory_bytes() * 3 // 4)
    max_tasks: int = defaults.WORKER_MAX_TASKS
    max_queue: int = defaults.WORKER_MAX_QUEUE
    stall_seconds: float = defaults.WORKER_STALL_SECONDS
