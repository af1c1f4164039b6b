"""The cores and memory that Slurm has allocated to this process's job on this node.

A site need not enforce an allocation with control groups, and then only the environment tells of it.
Each limit comes with a name, which is the same for all the processes that have to share it.
"""

import os
from collections.abc import Iterator

from rkrp_runtime.environment import positive_number


def core_limits() -> Iterator[tuple[str, float]]:
    """Yield the name and size in cores of the job step's allocation, and of this Slurm task's."""
    if cores := positive_number("SLURM_CPUS_ON_NODE"):
        yield _step(), cores
    if cores := positive_number("SLURM_CPUS_PER_TASK"):
        yield f"{_step()} task {os.environ.get('SLURM_PROCID')}", cores


def memory_limits() -> Iterator[tuple[str, int]]:
    """Yield the job step's memory, in bytes. Slurm gives it in MiB, for the node or for each core."""
    cores = positive_number("SLURM_CPUS_ON_NODE") or positive_number("SLURM_CPUS_PER_TASK")
    if mebibytes := positive_number("SLURM_MEM_PER_NODE") or positive_number("SLURM_MEM_PER_CPU") * cores:
        yield _step(), mebibytes << 20


def _step() -> str:
    return f"slurm {os.environ.get('SLURM_JOB_ID')}.{os.environ.get('SLURM_STEP_ID')}"
