"""The calls that store a matrix, and that find, read and drop one."""

import asyncio
import contextlib
import logging
import math
from collections.abc import Callable, Iterator

from rkrp_codes.compressed import by_rows
from rkrp_codes.errors import DeadlineError, Error, InvalidArgumentError, WorkersLostError
from rkrp_codes.partition import is_sparse
from rkrp_codes.rows import ArrayRows
from rkrp_master.engine.offload import in_thread, own_threads
from rkrp_master.engine.roster import Roster
from rkrp_master.race.machine import NO_WORKERS_SECONDS
from rkrp_master.service.download import Download
from rkrp_master.service.headers import Operand, deadline_seconds
from rkrp_master.service.upload import Upload
from rkrp_master.store.registry import Draft, Registry
from rkrp_master.store.stored import Stored, plan_shares
from rkrp_proto import dtypes, sparse
from rkrp_proto.framing import frames
from rkrp_proto.refusal import Refusal
from rkrp_proto.v1 import master_pb2 as pb
from rkrp_proto.v1.matrix_pb2 import Matrix
from rkrp_runtime.admission import Admission
from rkrp_runtime.code_messages import code_from_proto
from rkrp_runtime.logs import log
from rkrp_runtime.serving import Context, Method
from rkrp_runtime.streams import Stream


@contextlib.contextmanager
def as_refusal() -> Iterator[None]:
    """Turn an rkrp `Error` into a `Refusal`, which ends the call with that error's status and message."""
    try:
        yield
    except Error as error:
        raise Refusal(error.status, str(error)) from None


async def hold_open(draft: Draft, stored: Stored, stall_seconds: float) -> None:
    """Keep a call open for as long as its matrix depends on the call.

    A matrix with no name does until it is released. A named one does until it is committed, which the client
    must do within `stall_seconds`.
    """
    if not draft.name:
        await stored.released.wait()
        return
    try:
        async with asyncio.timeout(stall_seconds):
            await draft.decided.wait()
    except TimeoutError:
        raise Refusal(
            "DEADLINE_EXCEEDED", f"the caller stalled: it did not call Commit within {stall_seconds:g} s"
        ) from None


class StoredCalls:
    """Serves the calls on stored matrices.

    Args:
        check_accepting: Raises if the master is stopping, and so takes no more work.
    """

    def __init__(
        self,
        registry: Registry,
        roster: Roster,
        admission: Admission,
        stall_seconds: float,
        check_accepting: Callable[[], None],
    ) -> None:
        self._registry, self._roster, self._admission = registry, roster, admission
        self._stall_seconds, self._check_accepting = stall_seconds, check_accepting

    def methods(self) -> dict[str, Method]:
        """Return the handlers, by their names in the schema."""
        return {
            "Store": self._store,
            "Commit": self._commit,
            "Release": self._release,
            "Open": self._open,
            "Read": self._read,
            "Delete": self._delete,
        }

    async def _store(self, context: Context) -> None:
        stream = Stream(context, pb.StoreRequest, self._stall_seconds)
        header = (await stream.header("header")).header
        with contextlib.ExitStack() as held:
            try:
                self._check_accepting()
                draft, stored = await self._receive(stream, header, held)
                if header.name and not header.await_commit:
                    await self._registry.commit(draft.name, draft.id)
            except (Error, Refusal) as error:
                log("store failed", level=logging.WARNING, status=error.status, cause=error)
                raise Refusal(error.status, str(error)) from None
            await stream.write(pb.StoreResponse(stored=self._registry.describe(stored)))
            del header  # it may hold the entries, and this call lasts as long as the matrix
            await hold_open(draft, stored, self._stall_seconds)

    async def _receive(
        self, stream: Stream[pb.StoreRequest], header: pb.StoreHeader, held: contextlib.ExitStack
    ) -> tuple[Draft, Stored]:
        """Receive a matrix, prepare it and place its shares. Its draft lasts until `held` is closed."""
        seconds = deadline_seconds(
            header.deadline_seconds if header.HasField("deadline_seconds") else None, None
        )
        a, code = Operand.parse("a", header.a), code_from_proto(header.code)
        if header.a.HasField("region_offset") or a.layers > 1:
            raise InvalidArgumentError("a matrix to store cannot be given by region_offset, or have layers")
        density = None if a.nonzeros is None else a.nonzeros / max(math.prod(a.shape), 1)
        stored = None
        with contextlib.suppress(TimeoutError), own_threads():
            async with asyncio.timeout(seconds):
                await self._registry.catalog.scanned.wait()
                draft = held.enter_context(self._registry.draft(a.shape, a.nonzeros, a.dtype, header.name))
                async with self._admission.turn(0):
                    await self._roster.wait_for_any(NO_WORKERS_SECONDS)
                    if not (workers := len(self._roster.available())):
                        raise WorkersLostError(f"no worker has been live for {NO_WORKERS_SECONDS:g} s")
                    plan_shares(a.shape, a.dtype, code, workers, density)
                    await (upload := Upload([a])).place(draft.buffers, lasting=True)
                    await upload.receive(stream)
                    (values,) = upload.matrices
                    stored = await self._registry.prepare(draft, values.T if a.transposed else values, code)
                    # The matrix can be used without shares, so a deadline that passes here is no error.
                    await stored.orientations[0].settle()
        if not stored:
            raise DeadlineError(f"the deadline of {seconds:.3g} s passed before the matrix was stored")
        return draft, stored

    async def _commit(self, context: Context) -> None:
        stream = Stream(context, pb.CommitRequest, self._stall_seconds)
        request = await stream.header()
        with as_refusal():
            current_id = await self._registry.commit(request.name, request.id)
        await stream.write(pb.CommitResponse(current_id=current_id))

    async def _release(self, context: Context) -> None:
        stream = Stream(context, pb.ReleaseRequest, self._stall_seconds)
        if (stored := self._registry.matrices.get((await stream.header()).id)) and not stored.name:
            stored.released.set()
        await stream.write(pb.ReleaseResponse())

    async def _open(self, context: Context) -> None:
        stream = Stream(context, pb.OpenRequest, self._stall_seconds)
        with as_refusal():
            stored = await self._registry.named((await stream.header()).name)
        await stream.write(pb.OpenResponse(stored=stored.describe()))

    async def _read(self, context: Context) -> None:
        stream = Stream(context, pb.ReadRequest, self._stall_seconds)
        with as_refusal():
            await self._registry.open(stored_id := (await stream.header()).id)
            values = self._registry.find(stored_id).values
            self._check_accepting()
        async with self._admission.turn(0):
            if not is_sparse(values):  # on the wire, these responses are those of a streamed product
                download = Download(stream, values.shape, values.dtype, "streamed", None, in_windows=False)
                await download.send_rest(ArrayRows(values))
                return
            with as_refusal():
                rows = await in_thread(by_rows, values)
            header = Matrix(rows=rows.shape[0], cols=rows.shape[1], dtype=dtypes.to_proto(rows.dtype))
            header.streamed, header.nonzeros = True, rows.nnz
            await stream.write(pb.ReadResponse(matrix=header))
            for part in await asyncio.to_thread(sparse.parts, rows.indptr, rows.data, rows.indices):
                for chunk in frames(part.view("u1").data):
                    await stream.write(chunk)

    async def _delete(self, context: Context) -> None:
        stream = Stream(context, pb.DeleteRequest, self._stall_seconds)
        request = await stream.header()
        with as_refusal():
            await self._registry.delete(request.name, request.id)
        await stream.write(pb.DeleteResponse())
