"""Keeping each share of a stored matrix on a worker of its own, through deaths and arrivals."""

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


@dataclass
class _Placement:
    worker: Worker
    share_id: str
    call: asyncio.Task[None] | None = None
    kept: bool = False


class ShareKeeper:
    """Places the shares, and replaces those that are lost, until it is closed."""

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
        """The id of the worker that holds each share."""
        return {index: p.worker.id for index, p in self._placements.items() if p.kept and _fit(p.worker)}

    def holder_names(self) -> list[str]:
        """Their names."""
        return [self._placements[index].worker.name for index in sorted(self.holders())]

    def share_id(self, index: int) -> str:
        """What its holder calls a share. A share that has just been lost has an id that nobody knows."""
        return self._placements[index].share_id if index in self._placements else "lost"

    def discard(self, index: int, worker_id: str) -> None:
        """Replace a share that is missing or gave a wrong result."""
        if (placement := self._placements.get(index)) and placement.worker.id == worker_id and placement.kept:
            self._drop(index)

    async def placed(self, grace_seconds: float = math.inf) -> None:
        """Wait until no share is on its way to a live worker. Raises `LimitError` if one has no room.

        Once half are kept, the rest get as long again, and `grace_seconds` more.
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
        del self._keeper  # see `_drop`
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
        holding = {placement.worker for placement in self._placements.values()}
        spare = [w for w in self._pool.roster.available() if w not in holding and w.id not in self._shunned]
        spare.sort(key=lambda worker: worker.memory_bytes)
        for index, share in enumerate(self._shares):
            placement = self._placements.get(index)
            # A silent holder may come back, so its share moves only if somebody has nothing better to do.
            if placement and (not _fit(placement.worker) or (spare and placement.worker.state != "live")):
                self._drop(index)
            if index not in self._placements and spare:
                placement = self._placements[index] = _Placement(spare.pop(), secrets.token_hex(8))
                placement.call = asyncio.create_task(self._hold(index, share, placement))
        self._wake.clear()
        self._changed.set()

    async def _hold(self, index: int, share: Coded, placement: _Placement) -> None:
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
            asyncio.get_running_loop().call_later(_RETRY_SECONDS, self._forgive, worker.id)
            del self._placements[index]
            self._reconcile()

    def _forgive(self, worker_id: str) -> None:
        self._shunned.discard(worker_id)
        self._wake.set()

    def _drop(self, index: int) -> None:
        placement = self._placements.pop(index)
        if placement.call:
            placement.call.cancel()
            placement.call = None  # a cancelled task keeps its frames, and so this placement and the matrix
        self._wake.set()


def _fit(worker: Worker) -> bool:
    return worker.state != "dead" and not worker.resting
