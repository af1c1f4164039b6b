"""How long the real master's CPU takes over each byte and each task, for the simulator."""

import numpy as np
import psutil
from numpy.typing import NDArray

import rkrp
from bench import usage
from bench.simulation.pool import MasterCosts

CORES = 4
"""Of the simulated master. Its event loop can use only one."""


def measure(*, quick: bool) -> MasterCosts:
    """From a job of many tiny tasks and one of a few large ones, with only the workers on gRPC."""
    rng, side = np.random.default_rng(0), 512 if quick else 3072
    with (
        rkrp.LocalCluster(4, worker_options=["--no-shared-memory"]) as cluster,
        rkrp.Client(cluster.address) as client,
    ):
        client.wait_for_workers(4)
        master = psutil.Process(cluster.master.pid)

        def spent(side: int, code: rkrp.Code) -> tuple[float, rkrp.Report]:
            a, b = rng.standard_normal((2, side, side))
            client.matmul(a, b, code=code)
            before = _cpu_seconds(master)
            report = client.multiply(a, b, code=code).report
            return float(max((_cpu_seconds(master) - before) / (1, CORES))), report

        seconds, report = spent(64, rkrp.Code("replicated", 16, 16))
        task_seconds = seconds / len(report.tasks)
        seconds, report = spent(side, rkrp.Code(m=2, n=2, parity=0))
    moved = report.bytes_to_workers + report.bytes_from_workers
    return MasterCosts(max(seconds - task_seconds * len(report.tasks), 0) / moved, task_seconds)


def _cpu_seconds(master: psutil.Process) -> NDArray[np.float64]:
    """Of its event loop's thread, and of all its threads."""
    loop = next(thread for thread in master.threads() if thread.id == master.pid)
    return np.array([loop.user_time + loop.system_time, usage.cpu_seconds([master])])
