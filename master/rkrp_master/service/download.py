"""Decoding a product while it is sent, so that the master never holds a copy of its own."""

import asyncio
from collections import deque
from typing import Any, Literal

import numpy as np

from rkrp_codes.assembly import Product
from rkrp_codes.partition import Array, spans
from rkrp_master.engine.offload import abandon, offload, start
from rkrp_master.engine.record import JobRecord
from rkrp_proto import dtypes
from rkrp_proto.framing import INLINE_BYTES, frames
from rkrp_proto.v1.master_pb2 import MultiplyResponse
from rkrp_proto.v1.matrix_pb2 import Matrix
from rkrp_runtime.streams import Stream

Form = Literal["values", "data", "streamed"]

_STRIPS_AT_ONCE = 4
_PARTS_AHEAD = 2


async def send_product(stream: Stream[Any], product: Product, form: Form, record: JobRecord) -> None:
    """Send the product in the `form` that its operands came in, if it can take that form."""
    rows, columns = product.shape
    header = Matrix(rows=rows, cols=columns, dtype=dtypes.to_proto(product.dtype))
    size = rows * columns * product.dtype.itemsize
    if form != "streamed" and size <= INLINE_BYTES:
        await stream.write(await offload(product.entries_read, _inline, header, product, form))
        record.totals.bytes_to_client = size
        return

    header.streamed = True
    await stream.write(MultiplyResponse(product=header))
    # Each strip is decoded while the one before it is on the wire.
    strips = product.strips()
    decoding = asyncio.ensure_future(asyncio.to_thread(_chunks, product, next(strips, None)))
    try:
        while chunks := await decoding:
            decoding = asyncio.ensure_future(asyncio.to_thread(_chunks, product, next(strips, None)))
            for chunk in chunks:
                await stream.write(chunk)
    finally:
        abandon(decoding)
        del decoding  # its error's traceback holds this frame, which would keep the results alive
    record.totals.bytes_to_client = size


async def share_product(
    stream: Stream[Any], product: Product, target: Array, offset: int, record: JobRecord
) -> None:
    """Write the product to these bytes of the job's region, and tell the client of each part in turn."""
    rows, columns = product.shape
    header = Matrix(rows=rows, cols=columns, dtype=dtypes.to_proto(product.dtype), region_offset=offset)
    await stream.write(MultiplyResponse(product=header))
    matrix, strips = target.view(product.dtype).reshape(product.shape), list(product.strips())
    parts = [strips[span] for span in spans(len(strips), _STRIPS_AT_ONCE)]
    writing: deque[asyncio.Future[None]] = deque()
    try:
        for number, part in enumerate(parts):
            for later in parts[number + len(writing) : number + _PARTS_AHEAD]:
                writing.append(start(product.entries_read, product.write, matrix, later))
            await writing.popleft()
            await stream.write(MultiplyResponse(written_bytes=part[-1].stop * columns * matrix.itemsize))
    finally:
        while writing:
            abandon(writing.pop())
    record.totals.bytes_to_client = len(target)


def _inline(header: Matrix, product: Product, form: Form) -> bytes:
    strips = [product.rows(rows) for rows in product.strips()]
    if form == "values" and product.dtype == np.float64:
        for strip in strips:
            header.values.extend(strip.ravel().tolist())
    else:
        header.data = b"".join(strip.tobytes() for strip in strips)
    return MultiplyResponse(product=header).SerializeToString()


def _chunks(product: Product, rows: slice | None) -> list[bytes]:
    return list(frames(product.rows(rows).reshape(-1).view(np.uint8).data)) if rows else []
