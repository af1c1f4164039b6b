"""All of a master's stored matrices: their ids, their names, and the budget for them."""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import Coroutine, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from rkrp_codes.code import Code
from rkrp_codes.errors import InvalidArgumentError, LimitError, NotStoredError
from rkrp_codes.operands import DType
from rkrp_master.engine.buffers import Buffers
from rkrp_master.engine.offload import abandon
from rkrp_master.engine.spool import Spool
from rkrp_master.pool.membership import Pool
from rkrp_master.store.folder import Folder, key_of
from rkrp_master.store.share_sets import TableRoom
from rkrp_master.store.stored import Entry, Stored, charge_bytes, held_bytes
from rkrp_runtime.logs import log

T = TypeVar("T")

_LARGEST_IN_MEMORY_BYTES = 64 << 20
_IN_MEMORY_FRACTION = 8
_LONGEST_NAME = 255


@dataclass(eq=False)
class Draft:
    """Room for a matrix that is yet to come. Its entries belong in `buffers`."""

    id: str
    name: str
    buffers: Buffers
    charge_bytes: int
    memory_bytes: int


class Shelf:
    """An id begins with that of the master that made it, to tell a restart from a release.

    Attributes:
        damaged: What is wrong with each matrix in the folder that is not in use, by its key.
    """

    def __init__(
        self,
        pool: Pool,
        tables: TableRoom,
        spool: Spool,
        folder: Folder | None,
        max_bytes: int,
        memory_bytes: int,
    ) -> None:
        self.matrices: dict[str, Stored] = {}
        self.damaged: dict[str, str] = {}
        self._pool, self._tables, self._spool, self._folder = pool, tables, spool, folder
        self._max_bytes, self._memory_bytes = max_bytes, memory_bytes
        self._named: dict[str, Stored] = {}
        self._drafts: set[Draft] = set()
        self._master_id = secrets.token_hex(4)
        self._changing = asyncio.Lock()
        for key, found in folder.load() if folder else ():
            if isinstance(found, Entry):
                self._add(Stored(found, pool, tables, durable=True))
            else:
                self.damaged[key] = found
                log("matrix not loaded", level=logging.ERROR, cause=found)

    @property
    def used_bytes(self) -> int:
        """Of the budget."""
        return sum(each.charge_bytes for each in self._all())

    @contextlib.contextmanager
    def draft(self, shape: tuple[int, int], nonzeros: int | None, dtype: DType, name: str) -> Iterator[Draft]:
        """Hold room for a matrix. One that has no name goes at the end."""
        if 0 in shape:
            raise InvalidArgumentError(f"a {shape[0]} × {shape[1]} matrix has no entries to store")
        if name and not (name.isprintable() and len(name) <= _LONGEST_NAME):
            raise InvalidArgumentError(f"a name has at most {_LONGEST_NAME} characters, all printable")
        charge, limit = charge_bytes(shape, nonzeros, dtype), self._max_bytes
        free = limit - self.used_bytes + (self._named[name].charge_bytes if name in self._named else 0)
        if charge > free:
            raise LimitError(
                f"the matrix counts as {charge:,} bytes, and {max(free, 0):,} of the {limit:,} "
                "for stored matrices are free (--max-stored-bytes); release or delete another first"
            )
        size = held_bytes(shape, nonzeros, dtype)
        room = self._memory_bytes // _IN_MEMORY_FRACTION - sum(each.memory_bytes for each in self._all())
        in_memory = size if size <= min(room, _LARGEST_IN_MEMORY_BYTES) else 0
        stored_id = f"{self._master_id}-{secrets.token_hex(8)}"
        self._drafts.add(draft := Draft(stored_id, name, Buffers(in_memory, self._spool), charge, in_memory))
        try:
            yield draft
        finally:
            self._drafts.discard(draft)
            if not name and (stored := self.matrices.get(stored_id)):
                log("matrix released" if stored.released.is_set() else "matrix expired", stored=stored_id)
                self._remove(stored)

    async def commit(self, draft: Draft, values: Any, code: Code) -> Stored:
        """Store it. With a name and a folder, it is durable once this returns."""
        entry = Entry(draft.id, draft.name, code, values)
        if self._folder and draft.name:
            stored = await _to_the_end(self._write(self._folder, entry))
        else:
            self._add(stored := Stored(entry, self._pool, self._tables, memory_bytes=draft.memory_bytes))
        self._drafts.discard(draft)
        log("matrix stored", stored=draft.id, name=draft.name, rows=values.shape[0], columns=values.shape[1])
        return stored

    async def delete(self, name: str, stored_id: str = "") -> None:
        """Drop a named matrix, unless it is not the one with this id."""
        await _to_the_end(self._delete(name, stored_id))

    def named(self, name: str) -> Stored:
        """Raises with the reason if there is none."""
        if stored := self._named.get(name):
            return stored
        raise NotStoredError(self.damaged.get(key_of(name)) or f"no matrix is stored under the name {name!r}")

    def find(self, stored_id: str) -> Stored:
        """Raises with the likely reason if there is no such matrix."""
        if (stored := self.matrices.get(stored_id)) and not stored.released.is_set():
            return stored
        if stored_id.startswith(f"{self._master_id}-"):
            raise NotStoredError(
                "the stored matrix was released, deleted or replaced, or expired when its client went away; "
                "store it or open it again"
            )
        raise NotStoredError(
            "the master has restarted since the matrix was stored, or this is another master. Only a named "
            "matrix in a data folder (--data) outlives its master, and only until it is deleted, replaced or "
            "damaged; store it or open it again"
        )

    async def _write(self, folder: Folder, entry: Entry) -> Stored:
        async with self._changing:
            written = await asyncio.to_thread(folder.write, entry)
            self.damaged.pop(key_of(entry.name), None)
            self._add(stored := Stored(written, self._pool, self._tables, durable=True))
            return stored

    async def _delete(self, name: str, stored_id: str) -> None:
        async with self._changing:
            stored = None if key_of(name) in self.damaged and not stored_id else self.named(name)
            if stored and stored_id and stored.id != stored_id:
                raise NotStoredError(f"the name {name!r} now stands for another matrix")
            if self._folder:
                await asyncio.to_thread(self._folder.remove, key_of(name))
            self.damaged.pop(key_of(name), None)
            if stored:
                self._remove(stored)
            log("matrix deleted", name=name)

    def _add(self, stored: Stored) -> None:
        if replaced := self._named.get(stored.name):
            self._remove(replaced)
        self.matrices[stored.id] = stored
        if stored.name:
            self._named[stored.name] = stored

    def _remove(self, stored: Stored) -> None:
        del self.matrices[stored.id]
        self._named.pop(stored.name, None)
        stored.close()

    def _all(self) -> list[Stored | Draft]:
        return [*self.matrices.values(), *self._drafts]


async def _to_the_end(change: Coroutine[Any, Any, T]) -> T:
    """The shelf must come to agree with the disk even if the caller goes."""
    (changing := asyncio.create_task(change)).add_done_callback(abandon)
    try:
        return await asyncio.shield(changing)
    finally:
        del changing  # its error's traceback holds this frame
