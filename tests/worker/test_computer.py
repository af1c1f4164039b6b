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
        chores = [
            computer.Chore(Accumulator(np.empty((64, 64)), inner), runs(job), inner, client, job)
            for client, job in ("xa", "xb", "yc")
        ]
        for chore in chores:
            own.start(chore)
        all_queued.set()
        for chore in chores:
            await own.finish(chore)
            assert (chore.total.result == inner).all()

    asyncio.run(main())
    assert "".join(order) == "acbcacbcabab"
