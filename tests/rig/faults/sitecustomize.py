"""Makes real worker processes misbehave on demand. `tests.rig.clusters.FaultyCluster` puts it on their path.

Before each task a worker reads the JSON file of its name in the directory FAULTS, which may hold:
    "fail": true       refuse the task
    "hold": true       keep the task waiting until the file changes, while heartbeats go on
    "hold_spare": true keep it waiting for as long as the worker takes it to be spare
    "add": x           add x to one entry of the result, where rows and columns have norm near one
    "slowdown": f      take f times as long over each panel
"""

import os
import sys


def install(path):
    import asyncio
    import json
    import time

    from rkrp_runtime import machine

    machine.limit_blas_threads(1)

    from rkrp_proto.refusal import Refusal
    from rkrp_worker.accumulator import Accumulator
    from rkrp_worker.service import WorkerService

    def faults():
        return json.loads(path.read_text()) if path.exists() else {}

    accumulate, add = WorkerService._accumulate, Accumulator.add

    async def faulty_accumulate(self, stream, total, *rest):
        while faults().get("hold") or (faults().get("hold_spare") and self._spare_jobs):
            await asyncio.sleep(0.01)
        if faults().get("fail"):
            raise Refusal("INTERNAL", "a fault for a test")
        await accumulate(self, stream, total, *rest)
        if (error := faults().get("add")) is not None:
            total.result[len(total.result) // 2, -1] += error

    def slow_add(self, *runs):
        started = time.monotonic()
        add(self, *runs)
        time.sleep((time.monotonic() - started) * (faults().get("slowdown", 1) - 1))

    WorkerService._accumulate, Accumulator.add = faulty_accumulate, slow_add


if "--name" in sys.orig_argv and "FAULTS" in os.environ:
    from pathlib import Path

    install(Path(os.environ["FAULTS"], sys.orig_argv[sys.orig_argv.index("--name") + 1]))
