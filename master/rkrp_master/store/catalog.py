"""The matrices that were in the data folder when the master started, until each is first used.

Reading a full volume takes minutes, so it is done while the master serves. First the manifests are scanned,
which tells what the names stand for. Then each matrix is checked against its SHA-256 in turn, or at once if
somebody wants it. None is opened before it has passed.
"""

import asyncio
import logging
import math
from collections.abc import Callable
from typing import TypeVar

from rkrp_codes.errors import LimitError
from rkrp_codes.interruption import checkpoint
from rkrp_master.engine.offload import in_thread, own_threads
from rkrp_master.store.folder import DamageError, Folder, Saved, key_of
from rkrp_master.store.stored import Entry, charge_bytes, plan_shares
from rkrp_proto import dtypes
from rkrp_proto.v1.master_pb2 import StoredMatrix
from rkrp_runtime.code_messages import code_to_proto
from rkrp_runtime.logs import log

T = TypeVar("T")

_RETRY_SECONDS = 5.0
"""The pause before reading again after running short of memory or descriptors. The value is a judgement."""


class Catalog:
    """The matrices in the data folder that have not been opened. It is empty until `run` has scanned them.

    A shortage, below, is the message for a read that failed for lack of memory or file descriptors. It says
    nothing against the matrix, so the read can be tried again.

    Attributes:
        by_name: The matrices that have not been opened, replaced, deleted or found to be damaged.
        by_id: The same matrices, by id.
        charge_bytes: What those matrices count against the budget for stored matrices.
        damaged: What is wrong with each matrix that cannot be used, by its key in the folder.
        scanned: Set once every matrix is either in `by_name` or in `damaged`.
        checked: Set once every matrix has been checked.
        _changing: The registry's lock, which is held while anyone changes a name.
        _keys: The keys of the matrices that were in the folder at the start.
        _unchecked: The matrices in `by_name` that have not yet passed their check.
        _checks: The checks that are running.
    """

    def __init__(self, folder: Folder | None, changing: asyncio.Lock) -> None:
        self.by_name: dict[str, Saved] = {}
        self.by_id: dict[str, Saved] = {}
        self.charge_bytes = 0
        self.damaged: dict[str, str] = {}
        self.scanned, self.checked = asyncio.Event(), asyncio.Event()
        self._folder, self._changing = folder, changing
        self._keys = folder.first_keys if folder else []
        self._unchecked: set[Saved] = set()
        self._checks: dict[Saved, asyncio.Task[str]] = {}
        if not self._keys:
            self.scanned.set()
            self.checked.set()

    @property
    def unchecked(self) -> int:
        """How many matrices have yet to be checked."""
        return len(self._unchecked if self.scanned.is_set() else self._keys)

    async def run(self) -> None:
        """Scan the folder, remove what unfinished writes left, and check every matrix."""
        if not self._folder:
            return
        try:
            await self._scan(self._folder)
            await _in_own_thread(self._folder.collect_garbage)
            for saved in list(self.by_name.values()):
                while shortage := await self._check(saved):
                    await _pause(shortage)
        finally:
            for check in self._checks.values():
                check.cancel()
        self.checked.set()
        log("data folder checked", matrices=len(self._keys), damaged=len(self.damaged))

    async def take(self, saved: Saved) -> Entry | None:
        """Check and open a matrix, and remove it from the catalog.

        Return None if it is damaged, or was taken, replaced or deleted meanwhile. A shortage raises
        `LimitError`.
        """
        assert self._folder
        if shortage := await self._check(saved):
            raise LimitError(shortage)
        if not self._has(saved):
            return None
        try:
            entry = await _in_own_thread(self._folder.open, saved)
        except DamageError as error:
            await self._mark_damaged(saved, str(error))
            return None
        if not self._has(saved):
            return None
        self.forget(saved.name)
        return entry

    def forget(self, name: str) -> None:
        """Drop what is known of a name, and stop checking its matrix."""
        self.damaged.pop(key_of(name), None)
        if saved := self.by_name.pop(name, None):
            self.by_id.pop(saved.id, None)
            self.charge_bytes -= charge_of(saved)
            self._unchecked.discard(saved)
            if (check := self._checks.pop(saved, None)) and check is not asyncio.current_task():
                check.cancel()

    async def _scan(self, folder: Folder) -> None:
        """Read every manifest, and list each matrix as unchecked or as damaged."""
        found: dict[str, Saved | str] = {}
        while shortage := await _in_own_thread(_describe_all, folder, self._keys, found):
            await _pause(shortage)
        for key, saved in found.items():
            if isinstance(saved, str):
                self._report(key, saved)
            else:
                self.by_name[saved.name] = self.by_id[saved.id] = saved
                self.charge_bytes += charge_of(saved)
                self._unchecked.add(saved)
        self.scanned.set()

    async def _check(self, saved: Saved) -> str:
        """Wait for a matrix's check, starting it if need be.

        Return why the check could not be made, or an empty string. It goes on even if its waiters are
        cancelled.
        """
        if saved not in self._unchecked:
            return ""
        if not (check := self._checks.get(saved)):
            check = self._checks[saved] = asyncio.create_task(self._read_through(saved))
        await asyncio.wait([check])
        if check.cancelled():
            return "the master is stopping" if saved in self._unchecked else ""
        return check.result()

    async def _read_through(self, saved: Saved) -> str:
        """Check a matrix's SHA-256, and condemn the matrix if it differs. Return any shortage."""
        assert self._folder
        try:
            await _in_own_thread(self._folder.check, saved)
            self._unchecked.discard(saved)
        except DamageError as error:
            await self._mark_damaged(saved, str(error))
        except LimitError as error:
            return str(error)
        finally:
            self._checks.pop(saved, None)
        return ""

    async def _mark_damaged(self, saved: Saved, cause: str) -> None:
        """Move a matrix to `damaged`, unless it has left the catalog meanwhile."""
        async with self._changing:  # its files may be missing only because it is being replaced
            if self._has(saved):
                self.forget(saved.name)
                self._report(key_of(saved.name), cause)

    def _report(self, key: str, cause: str) -> None:
        self.damaged[key] = cause
        log("matrix not loaded", level=logging.ERROR, cause=cause)

    def _has(self, saved: Saved) -> bool:
        return self.by_name.get(saved.name) is saved


def charge_of(saved: Saved) -> int:
    """Return what a matrix counts against the budget."""
    return charge_bytes(saved.shape, saved.nonzeros, saved.dtype)


def describe(saved: Saved, workers: int) -> StoredMatrix:
    """Describe a matrix for the status, with the code that it would get on so many workers."""
    density = None if saved.nonzeros is None else min(saved.nonzeros / math.prod(saved.shape), 1)
    workers = max(workers, (saved.code.m or 1) + (saved.code.parity or 0))
    return StoredMatrix(
        id=saved.id,
        rows=saved.shape[0],
        cols=saved.shape[1],
        dtype=dtypes.to_proto(saved.dtype),
        code=code_to_proto(plan_shares(saved.shape, saved.dtype, saved.code, workers, density).code),
        size_bytes=charge_of(saved),
        name=saved.name,
        nonzeros=saved.nonzeros,
        durable=True,
    )


def _describe_all(folder: Folder, keys: list[str], found: dict[str, Saved | str]) -> str:
    """Add each matrix, or what is wrong with it, to `found`. Return any shortage that stopped the scan.

    Called again with the same `found`, it goes on from where it stopped.
    """
    for key in keys[len(found) :]:
        checkpoint()
        try:
            found[key] = folder.describe(key)
        except DamageError as error:
            found[key] = str(error)
        except LimitError as error:
            return str(error)
    return ""


async def _in_own_thread(function: Callable[..., T], *arguments: object) -> T:
    """Call a function in a thread of its own. A slow disk must not hold up the threads that jobs share."""
    with own_threads():
        return await in_thread(function, *arguments)


async def _pause(shortage: str) -> None:
    log("data folder not read", level=logging.WARNING, cause=shortage)
    await asyncio.sleep(_RETRY_SECONDS)
