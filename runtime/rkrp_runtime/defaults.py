"""The default limits. Commands show them before anything heavy is loaded, so this imports nothing.

The values are judgements, not measured optima. Each `MASTER_` or `WORKER_` constant is the default of the
field with the same name in that server's `Limits`, unless it is described here.
"""

DEADLINE_SECONDS = 600.0
"""The deadline of a job or call that sets none."""
LONGEST_DEADLINE_SECONDS = 365 * 86400.0
"""The longest deadline, which is a year. A longer one is cut to this."""
DRAIN_SECONDS = 30.0
"""How long a server gives running work to finish after SIGTERM."""

MASTER_MAX_JOB_BYTES = 64 << 30
MASTER_MAX_TASKS = 4096
MASTER_MAX_JOBS = 16
MASTER_MAX_QUEUE = 128
MASTER_MAX_STORED_BYTES = 64 << 30
MASTER_STALL_SECONDS = 60.0

WORKER_CACHE_FRACTION = 0.5
"""The part of a worker's memory that cached blocks may take. The master's planner counts on it."""
WORKER_MAX_TASKS = 64
WORKER_MAX_QUEUE = 256
WORKER_STALL_SECONDS = 120.0
