"""The real dashboard over a made-up pool, larger than a test could start."""

import asyncio
import contextlib
import random
import threading
import time
from types import SimpleNamespace

from rkrp_codes.code import Code
from rkrp_master.engine.plan import Plan, Problem
from rkrp_master.engine.record import JobRecord, TaskRecord
from rkrp_master.engine.roster import Worker
from rkrp_master.pool.membership import Pool
from rkrp_master.race import Grid, Task
from rkrp_master.service.dashboard.history import History
from rkrp_master.service.dashboard.server import serving
from rkrp_master.service.dashboard.views import Views
from rkrp_runtime.security import Security


def tiled(m, n, groups=1, symmetric=False):
    grid = Grid(m, n, 1, groups, symmetric)
    return Plan(Problem(512 * m, 4096, 512 * n), Code(), m, n, 1, groups, grid=grid)


class Crowd:
    def __init__(self, workers):
        pool = Pool([], Security(), shared_memory=False)
        self.roster, self.history = pool.roster, History(pool.roster)
        self.views = Views(self.history, pool, SimpleNamespace(listing=list, damaged=[]))
        self.workers = [self.join(f"node-{number + 1}") for number in range(workers)]

    def join(self, name):
        speed = random.uniform(40e9, 50e9)
        worker_id = random.randbytes(8).hex()
        worker = Worker(worker_id, name, f"{name}:50052", memory_bytes=8e9, flops_per_second=speed)
        self.set_state(worker, "live")
        return worker

    def set_state(self, worker, state):
        with self.roster.watch(self.history.workers.note):
            self.roster.set_state(worker, state)

    def begin(self, plan, fates):
        """A job whose first tiles have these fates, dealt to the workers in turn, a second each."""
        record, lanes = JobRecord(), len(self.workers)
        record.started = time.monotonic() - (len(fates) // lanes + 1)
        record.plan, record.phase = plan, "race"
        self.history.begin(record, "a client")
        self.history.running[record].shape = plan.problem.rows, plan.problem.inner, plan.problem.columns
        for number, fate in enumerate(fates):
            worker, started = self.workers[number % lanes], record.started + number // lanes
            task = Task(*divmod(number, plan.m * plan.n), plain=True, worker=worker.id, fate=fate)
            task.started, task.ended = started, started + 1
            record.tasks.append(TaskRecord(task, worker.name))
        return record

    def end(self, record, status="OK", cause=""):
        record.phase = "download" if status == "OK" else "race"
        self.history.end(record, status, cause)
        record.forget_tasks()

    @contextlib.contextmanager
    def served(self, security=None):
        """Give the URL. The server has a thread of its own, so change nothing meanwhile."""
        loop, stack = asyncio.new_event_loop(), contextlib.AsyncExitStack()
        page = serving("127.0.0.1:0", security or Security(), self.views)
        url = loop.run_until_complete(stack.enter_async_context(page))
        (thread := threading.Thread(target=loop.run_forever)).start()
        try:
            yield url
        finally:
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            loop.run_until_complete(stack.aclose())
            loop.run_until_complete(asyncio.sleep(0))
            loop.close()
