"""Decoding a product while it is sent, so that the master never holds it whole."""

import asyncio
from typing import Any, Literal

import numpy as np

from rkrp_codes.assembly import Product
from rkrp_master.engine.offload import abandon, offload
from rkrp_master.engine.record import JobRecord
from rkrp_proto import dtypes
from rkrp_proto.framing import INLINE_BYTES, frames
from rkrp_proto.v1.master_pb2 import MultiplyResponse
from rkrp_proto.v1.matrix_pb2 import Matrix
from rkrp_runtime.streams import Stream

Form = Literal["values", "data", "streamed"]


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
