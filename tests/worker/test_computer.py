"""Whose turn it is on a worker."""

import asyncio
import threading

import numpy as np

from rkrp_worker import computer
from rkrp_worker.accumulator import RUN_DEPTH, Accumulator


def test_clients_take_turns_and_so_do_each_ones_jobs(monkeypatch):
    monkeypatch.setattr(computer, "_TURN_SECONDS", -1.0)
    order, all_queued, run = [], threading.Event(), np.ones((64, RUN_DEPTH))

    def runs(job):
        for _ in range(4):
            all_queued.wait()
            order.append(job)
            yield run, run

    async def main():
        own, inner = computer.Computer(shared_cores=False), 4 * RUN_DEPTH
        items = [
            computer.WorkItem(Accumulator(np.empty((64, 64)), inner), runs(job), inner, client, job)
            for client, job in ("xa", "xb", "yc")
        ]
        for item in items:
            own.start(item)
        all_queued.set()
        for item in items:
            await own.finish(item)
            assert (item.total.result == inner).all()

    asyncio.run(main())
    assert "".join(order) == "acbcacbcabab"


def test_a_worker_that_can_start_no_more_threads_keeps_its_priority_and_goes_on(monkeypatch):
    def refuse_to_start(_thread):
        raise RuntimeError("can't start new thread")

    async def main():
        own, run = computer.Computer(shared_cores=False), np.ones((64, RUN_DEPTH))
        with monkeypatch.context() as patch:
            patch.setattr(threading.Thread, "start", refuse_to_start)
            own.use(1, shared_cores=True)
        total = Accumulator(np.empty((64, 64)), RUN_DEPTH)
        own.start(item := computer.WorkItem(total, iter([(run, run)]), RUN_DEPTH, "client", "job"))
        await asyncio.wait_for(own.finish(item), 60)
        assert (total.result == RUN_DEPTH).all()

    asyncio.run(main())
