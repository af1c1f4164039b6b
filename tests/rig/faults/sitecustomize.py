"""Makes real worker processes misbehave on demand. `tests.rig.clusters.FaultyCluster` puts it on their path.

Before each task a worker reads the JSON file of its name in the directory FAULTS, which may hold:
    "fail": true       refuse the task
    "hold": true       keep the task waiting until the file changes, while heartbeats go on
    "hold_spare": true keep it waiting for as long as the worker takes it to be spare
    "hold_plain": true keep its result waiting if its entries have at most eight bits, which parity's never do
    "hold_share": true keep a share from arriving
    "scribble": true   go on writing to the memory of every result, even once the task has ended
    "add": x           add x to one entry of the result, as if its row and column had norm near one
    "scale": f         multiply one entry of the result by f
    "slowdown": f      take f times as long over each panel
    "relay": kind      the first worker to pass a block on writes its name to FAULTS/relay. It then does this
                       to each block that it passes on: "corrupt", "crawl", or in the middle "freeze" or "die"
"""

import os
import sys


def install(path):
    import asyncio
    import json
    import math
    import signal
    import threading
    import time

    from rkrp_runtime import machine

    machine.limit_blas_threads(1)

    import numpy as np

    from rkrp_proto.refusal import Refusal
    from rkrp_worker import keeping, relaying
    from rkrp_worker.accumulator import Accumulator
    from rkrp_worker.sparse_products import SparseAccumulator
    from rkrp_worker.tasks import Tasks

    def faults():
        return json.loads(path.read_text()) if path.exists() else {}

    accumulate, add = Tasks._accumulate, Accumulator.add

    def scribble(result):
        while faults().get("scribble"):
            result[::7] = 1e9
            time.sleep(0.001)

    async def faulty_accumulate(self, stream, total, *rest):
        try:
            await misbehave(self, stream, total, *rest)
        finally:
            if faults().get("scribble"):
                threading.Thread(target=scribble, args=(total.result,), daemon=True).start()

    async def misbehave(self, stream, total, *rest):
        while faults().get("hold") or (faults().get("hold_spare") and self.computer.speculative_jobs):
            await asyncio.sleep(0.01)
        if faults().get("fail"):
            raise Refusal("INTERNAL", "a fault for a test")
        await (accumulate if isinstance(total, Accumulator) else accumulate_sparse)(
            self, stream, total, *rest
        )
        while faults().get("hold_plain") and total.plain:
            await asyncio.sleep(0.01)
        if (error := faults().get("add")) is not None:
            total.result[len(total.result) // 2, -1] += (
                error * scale(total.squares[0]) * scale(total.squares[1])
            )
        if (factor := faults().get("scale")) is not None:
            total.result[len(total.result) // 2, -1] *= factor

    def scale(squares):
        """The power of two that the master divides a row by. Plain blocks come unscaled."""
        return 2.0 ** round(math.log2(squares) / 2) if 0 < squares < math.inf else 1.0

    @np.errstate(all="ignore")
    def slow_add(self, u, v):
        started = time.monotonic()
        depth = add(self, u, v)
        self.plain = not any((np.frexp(run[0].real)[0] * 256 % 1).any() for run in (u, v))
        squares = [(abs(row.astype(complex)) ** 2).sum() for row in (u[len(u) // 2], v[-1])]
        self.squares = [a + b for a, b in zip(getattr(self, "squares", (0, 0)), squares, strict=True)]
        time.sleep((time.monotonic() - started) * (faults().get("slowdown", 1) - 1))
        return depth

    bands, accumulate_sparse = SparseAccumulator.bands, Tasks._accumulate_sparse

    def measured_bands(self, u, v):
        rows = (u[[u.shape[0] // 2]], v[[v.shape[0] - 1]])
        with np.errstate(all="ignore"):
            self.squares = [
                (abs(getattr(row, "toarray", row.copy)().astype(complex)) ** 2).sum() for row in rows
            ]
        self.plain = False
        return bands(self, u, v)

    SparseAccumulator.bands, Tasks._accumulate_sparse = measured_bands, faulty_accumulate

    def is_first_relay():
        try:
            path.with_name("relay").symlink_to(path.name)
        except FileExistsError:
            return path.with_name("relay").readlink().name == path.name
        return True

    class FaultyRelay:
        def __init__(self, stream):
            self._stream, self._sent = stream, 0

        async def write(self, message):
            if len(message) > 1000 and (kind := faults().get("relay")) and is_first_relay():
                self._sent += 1
                if kind == "corrupt":
                    message = message[:-16] + np.full(2, 1e3).tobytes()
                while faults().get("relay") == "crawl":
                    await asyncio.sleep(0.05)
                    await self._stream.write(relaying.frame(b""))
                if kind in ("freeze", "die") and self._sent == 2:
                    os.kill(os.getpid(), signal.SIGSTOP if kind == "freeze" else signal.SIGKILL)
            await self._stream.write(message)

    async def held_keep(*arguments):
        while faults().get("hold_share"):
            await asyncio.sleep(0.01)
        await keep(*arguments)

    keep, keeping.keep = keeping.keep, held_keep
    serve_fetch = relaying.serve_fetch
    relaying.serve_fetch = lambda stream, *rest: serve_fetch(FaultyRelay(stream), *rest)
    Tasks._accumulate, Accumulator.add = faulty_accumulate, slow_add


if "--name" in sys.orig_argv and "FAULTS" in os.environ:
    from pathlib import Path

    install(Path(os.environ["FAULTS"], sys.orig_argv[sys.orig_argv.index("--name") + 1]))
