"""Workers as the status shows them."""

from rkrp_master.engine.roster import Worker
from rkrp_proto.v1.master_pb2 import WorkerStatus

WORKER_STATES = ("live", "silent", "resting", "draining", "dead")


def state_of(worker: Worker) -> str:
    """One of `WORKER_STATES`."""
    return "resting" if worker.resting and worker.state == "live" else worker.state


def describe(worker: Worker) -> WorkerStatus:
    """One row of the status."""
    return WorkerStatus(
        name=worker.name,
        id=worker.id,
        address=worker.address,
        state=f"WORKER_STATE_{state_of(worker).upper()}",
        flops_per_second=worker.flops_per_second,
        running=worker.running,
        won=worker.fates["won"],
        lost=worker.fates["cancelled"],
        failed=worker.fates["failed"],
        rejected=worker.fates["rejected"],
        road=worker.road,
    )
