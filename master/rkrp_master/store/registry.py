"""All of a master's stored matrices: their ids, their names, and the budget for them.

Every new matrix starts as a draft, which reserves its room. One with no name is stored by `prepare`, and is
removed when its draft ends, with the client's call.

A name changes in two steps, so that an error means that it did not change. `prepare` does all that is slow or
may fail, and leaves the matrix pending, where nobody can see it. `commit` then gives it the name. A draft
that ends between the two leaves no trace.
"""

import asyncio
import contextlib
import secrets
from collections.abc import Callable, Coroutine, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

from rkrp_codes.code import Code
from rkrp_codes.errors import InvalidArgumentError, LimitError, NotStoredError, OutcomeUnknownError
from rkrp_codes.operands import DType
from rkrp_master.engine.buffers import Buffers
from rkrp_master.engine.offload import abandon, in_thread
from rkrp_master.engine.spool import Spool
from rkrp_master.pool.membership import Pool
from rkrp_master.store import catalog
from rkrp_master.store.folder import Folder, Saved, key_of
from rkrp_master.store.share_sets import TableBudget
from rkrp_master.store.stored import Entry, Stored, charge_bytes, held_bytes
from rkrp_proto.v1.master_pb2 import StoredMatrix
from rkrp_runtime.logs import log

T = TypeVar("T")

_LARGEST_IN_MEMORY_BYTES = 64 << 20
"""The largest matrix whose master's copy is kept in memory and not spooled. The value is a judgement."""
_IN_MEMORY_DIVISOR = 8
"""The copies in memory together take at most the memory budget divided by this. The value is a judgement."""
_LONGEST_NAME = 255


@dataclass(eq=False)
class Draft:
    """The room that is reserved for a matrix that is yet to be stored.

    Attributes:
        id: The id that the matrix will have.
        name: The name that it will have, or empty for none.
        buffers: Where its entries are to be allocated.
        charge_bytes: What it counts against the budget for stored matrices.
        memory_bytes: What its entries may take of the master's memory. Zero if they are spooled.
        committing: Whether its commit has begun, after which it is too late to drop it.
        decided: Set once the matrix has been committed, or never can be.
    """

    id: str
    name: str
    buffers: Buffers
    charge_bytes: int
    memory_bytes: int
    committing: bool = False
    decided: asyncio.Event = field(default_factory=asyncio.Event)


class Registry:
    """Stores, finds and deletes matrices, within the budget.

    A name is in at most one of `_named` and the catalog.

    Attributes:
        matrices: The matrices that are open, which means ready for jobs, by id.
        catalog: The matrices in the data folder that have not been opened.
        _open_charge_bytes: The sum of `charge_bytes` over `matrices`.
        _open_memory_bytes: The sum of `memory_bytes` over `matrices`.
        _named: The open matrices that have a name, by name.
        _drafts: The drafts whose matrices are not yet in `matrices`.
        _pending: The named matrices that are prepared and await their commit, by id.
        _master_id: Drawn at each start. It begins every new id, so that `find` can tell a matrix that was
            released from one that was lost in a restart.
        _changing: Held while a name changes, on disk and here.
    """

    def __init__(
        self,
        pool: Pool,
        tables: TableBudget,
        spool: Spool,
        folder: Folder | None,
        max_bytes: int,
        memory_bytes: int,
    ) -> None:
        self.matrices: dict[str, Stored] = {}
        self._pool, self._tables, self._spool, self._folder = pool, tables, spool, folder
        self._max_bytes, self._memory_bytes = max_bytes, memory_bytes
        self._open_charge_bytes = self._open_memory_bytes = 0
        self._named: dict[str, Stored] = {}
        self._drafts: set[Draft] = set()
        self._pending: dict[str, tuple[Draft, Entry, Stored]] = {}
        self._master_id = secrets.token_hex(4)
        self._changing = asyncio.Lock()
        self.catalog = catalog.Catalog(folder, self._changing)

    @property
    def used_bytes(self) -> int:
        """How much of the budget for stored matrices is taken, by matrices open or not, and by drafts."""
        drafted = sum(draft.charge_bytes for draft in self._drafts)
        return self._open_charge_bytes + self.catalog.charge_bytes + drafted

    @property
    def damaged(self) -> list[str]:
        """What is wrong with each matrix in the folder that cannot be used."""
        return list(self.catalog.damaged.values())

    def listing(self) -> list[Stored | Saved]:
        """Return every matrix, with those that were stored or opened last at the end."""
        return [*self.catalog.by_name.values(), *self.matrices.values()]

    def describe(self, matrix: Stored | Saved) -> StoredMatrix:
        """Describe a matrix for a client."""
        if isinstance(matrix, Saved):
            return catalog.describe(matrix, len(self._pool.roster.available()))
        description = matrix.describe()
        if matrix.id in self._pending:
            description.pending, description.replaces_id = True, self._id_of(matrix.name)
        return description

    @contextlib.contextmanager
    def draft(self, shape: tuple[int, int], nonzeros: int | None, dtype: DType, name: str) -> Iterator[Draft]:
        """Reserve room for a new matrix, or raise `LimitError`. The catalog must have been scanned.

        When the block ends, the matrix is dropped, unless it has a name and its commit has begun. The room of
        a matrix that it would replace counts as free.
        """
        if 0 in shape:
            raise InvalidArgumentError(f"a {shape[0]} × {shape[1]} matrix has no entries to store")
        if name and not (name.isprintable() and len(name) <= _LONGEST_NAME):
            raise InvalidArgumentError(f"a name has at most {_LONGEST_NAME} characters, all printable")
        charge, limit = charge_bytes(shape, nonzeros, dtype), self._max_bytes
        free = limit - self.used_bytes + self._charge_of(name)
        if charge > free:
            raise LimitError(
                f"the matrix counts as {charge:,} bytes, and {max(free, 0):,} of the {limit:,} "
                "for stored matrices are free (--max-stored-bytes); release or delete another first"
            )
        size = held_bytes(shape, nonzeros, dtype)
        taken = self._open_memory_bytes + sum(each.memory_bytes for each in self._drafts)
        room = self._memory_bytes // _IN_MEMORY_DIVISOR - taken
        in_memory = size if size <= min(room, _LARGEST_IN_MEMORY_BYTES) else 0
        stored_id = f"{self._master_id}-{secrets.token_hex(8)}"
        self._drafts.add(draft := Draft(stored_id, name, Buffers(in_memory, self._spool), charge, in_memory))
        try:
            yield draft
        finally:
            self._drafts.discard(draft)
            if name:
                self._abort(draft)
            elif stored := self.matrices.get(stored_id):
                log("matrix released" if stored.released.is_set() else "matrix expired", stored=stored_id)
                self._remove(stored)

    async def prepare(self, draft: Draft, values: Any, code: Code) -> Stored:
        """Store a draft's entries. A matrix with no name can be used at once.

        A named one is written to the data folder, if there is one, and is pending until `commit`.
        """
        entry = Entry(draft.id, draft.name, code, values)
        if self._folder and draft.name:
            entry = await in_thread(self._folder.stage, entry)
        stored = self._stored(entry, draft.memory_bytes)
        if draft.name:
            self._pending[draft.id] = draft, entry, stored
        else:
            self._publish(draft, stored)
        return stored

    async def commit(self, name: str, stored_id: str) -> str:
        """Give a pending matrix its name, and return the id that the name then stands for, or "" if none.

        If the matrix is not pending, nothing changes, so the call is safe to repeat.
        """
        await self.catalog.scanned.wait()
        return await _shielded(self._commit(name, stored_id))

    async def names_decided(self) -> None:
        """Wait until each named draft that exists now has been committed or dropped."""
        for draft in [each for each in self._drafts if each.name]:
            await draft.decided.wait()

    async def delete(self, name: str, stored_id: str = "") -> None:
        """Delete a named matrix. Raise `NotStoredError` if there is none, or it lacks the given id."""
        await self.catalog.scanned.wait()
        await _shielded(self._delete(name, stored_id))

    async def named(self, name: str) -> Stored:
        """Return the matrix with a name, opened if need be, or raise `NotStoredError` with the reason."""
        await self.catalog.scanned.wait()
        await self._open(self.catalog.by_name.get(name))
        if stored := self._named.get(name):
            return stored
        raise self._no_such_name(name)

    async def open(self, stored_id: str) -> None:
        """Open a matrix that is still in the catalog, so that `find` finds it. It may await its check."""
        if stored_id not in self.matrices:
            await self.catalog.scanned.wait()
            await self._open(self.catalog.by_id.get(stored_id))

    def find(self, stored_id: str) -> Stored:
        """Return the open matrix with an id, or raise `NotStoredError` with the likely reason."""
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

    async def _open(self, saved: Saved | None) -> None:
        if saved and (entry := await self.catalog.take(saved)):
            self._add(self._stored(entry, 0))

    async def _commit(self, name: str, stored_id: str) -> str:
        async with self._changing:
            if stored_id in self._pending and self._pending[stored_id][0].name == name:
                draft, entry, stored = self._pending.pop(stored_id)
                draft.committing = True
                # With no shares, start afresh: they may fit in the room that the old matrix leaves.
                if not stored.orientations[0].shares:
                    stored.close()
                    stored = self._stored(entry, draft.memory_bytes)
                try:
                    await self._change(
                        lambda folder: folder.commit(stored_id, name), lambda: self._publish(draft, stored)
                    )
                finally:
                    draft.decided.set()
                    if stored_id not in self.matrices:
                        stored.close()
            return self._id_of(name)

    async def _delete(self, name: str, stored_id: str) -> None:
        def forget() -> None:
            self._vacate(name)
            log("matrix deleted", name=name)

        async with self._changing:
            current_id = self._id_of(name)
            if not current_id and (stored_id or key_of(name) not in self.catalog.damaged):
                raise self._no_such_name(name)
            if stored_id and current_id != stored_id:
                raise NotStoredError(f"the name {name!r} now stands for another matrix")
            await self._change(lambda folder: folder.remove(name), forget)

    async def _change(self, on_disk: Callable[[Folder], None], in_memory: Callable[[], None]) -> None:
        """Make a change in the folder, and then in memory, so that the two agree whatever fails."""
        try:
            if self._folder:
                await asyncio.to_thread(on_disk, self._folder)
        except OutcomeUnknownError:
            in_memory()
            raise
        in_memory()

    def _abort(self, draft: Draft) -> None:
        """Drop what there is of a named matrix, unless its commit has begun."""
        if draft.committing:
            return
        draft.decided.set()
        if pending := self._pending.pop(draft.id, None):
            pending[2].close()
        if self._folder:
            asyncio.get_running_loop().run_in_executor(None, self._folder.discard, draft.id)

    def _stored(self, entry: Entry, memory_bytes: int) -> Stored:
        durable = bool(self._folder and entry.name)
        return Stored(
            entry, self._pool, self._tables, memory_bytes=0 if durable else memory_bytes, durable=durable
        )

    def _publish(self, draft: Draft, stored: Stored) -> None:
        """Replace a draft with its matrix, which clients can then find."""
        self._drafts.discard(draft)
        self._add(stored)
        rows, columns = stored.values.shape
        log("matrix stored", stored=draft.id, name=draft.name, rows=rows, columns=columns)

    def _add(self, stored: Stored) -> None:
        if stored.name:
            self._vacate(stored.name)
            self._named[stored.name] = stored
        self.matrices[stored.id] = stored
        self._open_charge_bytes += stored.charge_bytes
        self._open_memory_bytes += stored.memory_bytes

    def _vacate(self, name: str) -> None:
        """Forget the matrix that has a name, whether it is open or not. The disk is not touched."""
        self.catalog.forget(name)
        if stored := self._named.pop(name, None):
            self._remove(stored)

    def _remove(self, stored: Stored) -> None:
        self.matrices.pop(stored.id, None)
        self._open_charge_bytes -= stored.charge_bytes
        self._open_memory_bytes -= stored.memory_bytes
        stored.close()

    def _id_of(self, name: str) -> str:
        matrix = self._named.get(name) or self.catalog.by_name.get(name)
        return matrix.id if matrix else ""

    def _charge_of(self, name: str) -> int:
        if saved := self.catalog.by_name.get(name):
            return catalog.charge_of(saved)
        return self._named[name].charge_bytes if name in self._named else 0

    def _no_such_name(self, name: str) -> NotStoredError:
        damage = self.catalog.damaged.get(key_of(name))
        return NotStoredError(damage or f"no matrix is stored under the name {name!r}")


async def _shielded(change: Coroutine[Any, Any, T]) -> T:
    """Run a change to its end even if the caller is cancelled, so that the registry agrees with the disk."""
    (changing := asyncio.create_task(change)).add_done_callback(abandon)
    try:
        return await asyncio.shield(changing)
    finally:
        del changing  # its error's traceback holds this frame
