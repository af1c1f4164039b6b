"""One Store call, which lasts as long as its matrix."""

import asyncio
import contextlib
from collections.abc import Iterator

from rkrp_codes.errors import DeadlineError, InvalidArgumentError, LimitError, WorkersLostError
from rkrp_codes.operands import Factor, working_precision
from rkrp_master.engine import fixed_codes
from rkrp_master.engine.plan import Problem
from rkrp_master.pool.membership import Pool
from rkrp_master.race.machine import NO_WORKERS_SECONDS
from rkrp_master.service.headers import Operand, deadline_seconds, stored_table_bytes
from rkrp_master.service.upload import Upload
from rkrp_master.store.stored import Shelf, Stored
from rkrp_proto.v1 import master_pb2 as pb
from rkrp_runtime.admission import Admission
from rkrp_runtime.code_messages import code_from_proto
from rkrp_runtime.logs import log
from rkrp_runtime.streams import Stream


class TableRoom:
    """The memory for stored matrices' scales and checks, which cannot be spooled as their entries can."""

    def __init__(self, size_bytes: int) -> None:
        self._free_bytes = size_bytes

    @contextlib.contextmanager
    def hold(self, size: int) -> Iterator[None]:
        """Raises if there is no room."""
        if size > self._free_bytes:
            raise LimitError(
                f"the matrix needs {size:,} bytes of the master's memory to be checked, and "
                f"{self._free_bytes:,} are free for that (--memory); release another, or lower m"
            )
        self._free_bytes -= size
        try:
            yield
        finally:
            self._free_bytes += size


async def store(
    stream: Stream[pb.StoreRequest],
    header: pb.StoreHeader,
    pool: Pool,
    shelf: Shelf,
    tables: TableRoom,
    admission: Admission,
) -> None:
    """Receive the matrix, place its shares, and keep them until it is released or the client hangs up."""
    seconds = deadline_seconds(header.deadline_seconds if header.HasField("deadline_seconds") else None, None)
    a = Operand.parse("a", header.a)
    if header.a.HasField("region_offset"):
        raise InvalidArgumentError("a matrix to store cannot be given by region_offset")
    code = code_from_proto(header.code)
    rows, columns = a.shape
    if not (rows and columns):
        raise InvalidArgumentError(f"a {rows} × {columns} matrix has no entries to store")
    problem = Problem(rows, columns, 1, single=working_precision(a.dtype).itemsize == 4)

    with shelf.reserve(rows * columns, a.dtype) as (stored_id, buffers), contextlib.ExitStack() as held:
        try:
            async with asyncio.timeout(seconds), admission.turn(0):
                await pool.roster.wait_for_any(NO_WORKERS_SECONDS)
                if not (workers := len(pool.roster.available())):
                    raise WorkersLostError(f"no worker has been live for {NO_WORKERS_SECONDS:g} s")
                plan = fixed_codes.for_shares(problem, code, workers)
                held.enter_context(tables.hold(stored_table_bytes(a.shape, a.dtype, plan.m)))
                await (upload := Upload([a])).place(buffers)
                await upload.receive(stream)
                (values,) = upload.matrices
                stored = Stored(stored_id, pool, Factor(values.T if a.transposed else values), plan)
                shelf.matrices[stored_id] = stored
                await stored.encode(stored.precision)
        except TimeoutError:
            raise DeadlineError(
                f"the deadline of {seconds:.3g} s passed before the shares were placed"
            ) from None
        log("matrix stored", stored=stored_id, rows=rows, columns=columns, m=plan.m, parity=plan.parity)
        try:
            await stream.write(pb.StoreResponse(stored=stored.describe()))
            await stored.released.wait()
        finally:
            log("matrix released" if stored.released.is_set() else "matrix expired", stored=stored_id)
