"""Keeping each share of a stored matrix on a worker of its own, as workers die and join.

A share stays on its worker, the holder, for as long as its Keep call is open. Whenever a worker's state
changes or a call ends, the keeper reconciles. It drops the shares of holders that are dead or resting, and
sends each share that has no holder to the free worker with the most memory. A silent holder loses its share
only if there is a free worker to take it.
"""

import asyncio
import contextlib
import logging
import math
import secrets
import time
from dataclasses import dataclass

from rkrp_codes.encoding import Coded
from rkrp_codes.errors import LimitError
from rkrp_master.engine.roster import Worker
from rkrp_master.engine.transport import TaskError
from rkrp_master.pool.membership import Pool
from rkrp_runtime.logs import log

_RETRY_SECONDS = 2.0
"""How long a worker whose Keep call failed is offered no share, so as not to retry in a loop. A judgement."""


@dataclass
class _Placement:
    """One share on one worker, or on its way there.

    Attributes:
        share_id: The id by which tasks name the share. Each placement draws a new one.
        call: The asyncio task that holds the Keep call open.
        kept: Whether the worker has said that it has the whole share.
    """

    worker: Worker
    share_id: str
    call: asyncio.Task[None] | None = None
    kept: bool = False


class ShareKeeper:
    """Places the shares, and replaces those that are lost, until it is closed.

    Attributes:
        _placements: Where each share is, by its index. No worker has two, and a share may have no entry.
        _shunned: The ids of the workers whose Keep call failed in the last `_RETRY_SECONDS`.
        _refusal: The message for `placed` to raise, once any worker has had no room. It is never cleared.
        _half_kept_at: When half of the placements were first kept. Infinite until then.
        _wake: Set to have the placements reconciled.
        _changed: Set to have `placed` look at the placements again.
        _keeper: The asyncio task that reconciles.
    """

    def __init__(self, pool: Pool, stored_id: str, shares: list[Coded]) -> None:
        self._pool = pool
        self._stored_id = stored_id
        self._shares = shares
        self._placements: dict[int, _Placement] = {}
        self._shunned: set[str] = set()
        self._refusal = ""
        self._began, self._half_kept_at = time.monotonic(), math.inf
        self._wake = asyncio.Event()
        self._changed = asyncio.Event()
        self._reconcile()
        self._keeper = asyncio.create_task(self._keep())

    def holders(self) -> dict[int, str]:
        """Return the id of each share's holder, by the share's index, for the shares that are in place."""
        return {index: p.worker.id for index, p in self._placements.items() if p.kept and _may_hold(p.worker)}

    def holder_names(self) -> list[str]:
        """Return the holders' names, in the order of their shares."""
        return [self._placements[index].worker.name for index in sorted(self.holders())]

    def share_id(self, index: int) -> str:
        """Return the id by which a share's holder knows it. A lost share gets one that no worker knows."""
        return self._placements[index].share_id if index in self._placements else "lost"

    def discard(self, index: int, worker_id: str) -> None:
        """Replace a share that is missing or gave a wrong result."""
        if (placement := self._placements.get(index)) and placement.worker.id == worker_id and placement.kept:
            self._drop(index)

    async def placed(self, grace_seconds: float = math.inf) -> None:
        """Wait until no share is on its way to a live worker. Raise `LimitError` if a worker had no room.

        With a finite `grace_seconds`, stragglers are not waited for: once half of the shares are kept, the
        rest get as long again as those took, and `grace_seconds` more.
        """
        while True:
            self._changed.clear()
            if self._refusal:
                raise LimitError(self._refusal)
            left = 2 * self._half_kept_at - self._began + grace_seconds - time.monotonic()
            if left <= 0 or all(p.kept or p.worker.state != "live" for p in self._placements.values()):
                return
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(None if left == math.inf else left):
                    await self._changed.wait()

    def close(self) -> None:
        """Have the workers drop their shares."""
        self._keeper.cancel()
        del self._keeper  # a cancelled task keeps its frames, and so this keeper
        self._shares = []  # a timer may hold this keeper for a while
        for index in list(self._placements):
            self._drop(index)
        self._changed.set()

    async def _keep(self) -> None:
        with self._pool.roster.watch(lambda _worker: self._wake.set()):
            while True:
                self._reconcile()
                await self._wake.wait()

    def _reconcile(self) -> None:
        """Drop the shares of unfit holders, and send each share that has no holder to a free worker."""
        holding = {placement.worker for placement in self._placements.values()}
        free = [w for w in self._pool.roster.available() if w not in holding and w.id not in self._shunned]
        free.sort(key=lambda worker: worker.memory_bytes)
        for index, share in enumerate(self._shares):
            placement = self._placements.get(index)
            # A silent holder may come back, so its share moves only if a worker is free to take it.
            if placement and (not _may_hold(placement.worker) or (free and placement.worker.state != "live")):
                self._drop(index)
            if index not in self._placements and free:
                placement = self._placements[index] = _Placement(free.pop(), secrets.token_hex(8))
                placement.call = asyncio.create_task(self._hold(index, share, placement))
        self._wake.clear()
        self._changed.set()

    async def _hold(self, index: int, share: Coded, placement: _Placement) -> None:
        """Run a placement's Keep call. If that fails, shun the worker for a while, and reconcile."""
        worker = placement.worker

        def on_kept() -> None:
            placement.kept = True
            if 2 * len(self.holders()) >= len(self._placements):
                self._half_kept_at = min(self._half_kept_at, time.monotonic())
            log("share placed", stored=self._stored_id, share=index, worker=worker.name)
            self._changed.set()

        try:
            await self._pool.keep(worker, placement.share_id, share, on_kept)
        except TaskError as error:
            if self._placements.get(index) is not placement:
                return  # it was dropped, and the call's own failure took the place of the cancellation
            log("share lost", level=logging.WARNING, stored=self._stored_id, worker=worker.name, cause=error)
            if error.status == "RESOURCE_EXHAUSTED":
                self._refusal = f"{worker.name} has no room for its share: {error}"
            self._shunned.add(worker.id)
            asyncio.get_running_loop().call_later(_RETRY_SECONDS, self._end_backoff, worker.id)
            del self._placements[index]
            self._reconcile()

    def _end_backoff(self, worker_id: str) -> None:
        self._shunned.discard(worker_id)
        self._wake.set()

    def _drop(self, index: int) -> None:
        placement = self._placements.pop(index)
        if placement.call:
            placement.call.cancel()
            placement.call = None  # a cancelled task keeps its frames, and so this placement and the matrix
        self._wake.set()


def _may_hold(worker: Worker) -> bool:
    """Return whether a worker may go on holding a share. One that rests after wrong results may not."""
    return worker.state != "dead" and not worker.resting
