"""Sending a product: its final tiles during the race, and the rest as it is decoded.

The master never holds a whole copy of its own.
"""

import asyncio
import itertools
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Literal

import numpy as np

from rkrp_codes.assembly import Window
from rkrp_codes.operands import DType
from rkrp_codes.partition import Array, length, spans
from rkrp_codes.rows import Rows
from rkrp_master.engine.offload import abandon, offload, start
from rkrp_proto import dtypes
from rkrp_proto.framing import CHUNK_BYTES, INLINE_BYTES, frames
from rkrp_proto.v1 import master_pb2 as pb
from rkrp_proto.v1.matrix_pb2 import Matrix
from rkrp_runtime.streams import Stream

Form = Literal["values", "data", "streamed"]
_Step = Callable[[], list[bytes]]
"""Makes some messages. It may run in a thread."""

_SHARED_STRIPS_AT_ONCE = 4
_STEPS_AHEAD = 2


class Download:
    """One product, in the `form` asked for if it can take it, or into the bytes of a region at an offset.

    Attributes:
        changed: Set whenever there are more tiles to send.
    """

    def __init__(
        self,
        stream: Stream[Any],
        shape: tuple[int, int],
        dtype: DType,
        form: Form,
        shared: tuple[Array, int] | None,
        *,
        in_windows: bool,
    ) -> None:
        self.size_bytes = shape[0] * shape[1] * dtype.itemsize
        self.changed = asyncio.Event()
        self._stream, self._form, self._shape = stream, form, shape
        self._in_windows = in_windows or bool(shared)
        self._header = Matrix(rows=shape[0], cols=shape[1], dtype=dtypes.to_proto(dtype))
        self._matrix = shared[0].view(dtype).reshape(shape) if shared else None
        if shared:
            self._header.region_offset = shared[1]
        elif form == "streamed" or self.size_bytes > INLINE_BYTES:
            self._header.streamed = True
        self._begun = False
        self._taken: dict[tuple[int, int], dict[int, int]] = {}
        self._steps: deque[_Step] = deque()

    @property
    def takes_tiles(self) -> bool:
        """Whether any of it may go before the race has ended."""
        return self._in_windows and self.size_bytes > INLINE_BYTES

    def offer(self, tile: Window) -> None:
        """Queue some final entries, unless they have been."""
        rows, columns, values = tile
        band = self._taken.setdefault((rows.start, rows.stop), {})
        if values.size and columns.start not in band:
            band[columns.start] = columns.stop
            size = CHUNK_BYTES if self._matrix is None else _SHARED_STRIPS_AT_ONCE * CHUNK_BYTES
            for some in spans(len(values), size // values[0].nbytes):
                part = slice(rows.start + some.start, rows.start + some.stop)
                self._steps.append(partial(self._pack, Window(part, columns, values[some])))
            self.changed.set()

    async def send_tiles(self, stop: asyncio.Event) -> None:
        """Send those that are offered. After `stop`, and `changed`, it ends between two messages."""

        def queued() -> Iterator[_Step]:
            while self._steps and not stop.is_set():
                yield self._steps.popleft()

        while not stop.is_set():
            if self._steps:
                await self._send(queued(), self.size_bytes)
            else:
                self.changed.clear()
                await self.changed.wait()

    async def send_rest(self, product: Rows) -> None:
        """Send all that has not gone."""
        if self._matrix is None and not self._header.streamed:
            await self._stream.write(await offload(product.entries_read, self._inline, product))
            return
        queued, self._steps = self._steps, deque()
        await self._send(itertools.chain(queued, self._decoding(product)), product.entries_read)

    async def _send(self, steps: Iterator[_Step], entries: int) -> None:
        """Each step is made while the one before it is on the wire."""
        if not self._begun:
            self._begun = True
            await self._stream.write(pb.MultiplyResponse(product=self._header))
        making: deque[asyncio.Future[list[bytes]]] = deque()
        try:
            while True:
                making += (
                    start(entries, step) for step in itertools.islice(steps, _STEPS_AHEAD - len(making))
                )
                if not making:
                    return
                for message in await making.popleft():
                    await self._stream.write(message)
        finally:
            while making:
                abandon(making.pop())

    def _decoding(self, product: Rows) -> Iterator[_Step]:
        height = product.strip_rows * (1 if self._matrix is None else _SHARED_STRIPS_AT_ONCE)
        edges = sorted({0, self._shape[0], *itertools.chain(*self._taken)})
        for top, bottom in itertools.pairwise(edges):
            taken = sorted(self._taken.get((top, bottom), {}).items())
            ends = [0, *itertools.chain(*taken), self._shape[1]]
            if gaps := [
                slice(*pair) for pair in zip(ends[::2], ends[1::2], strict=True) if pair[0] < pair[1]
            ]:
                for rows in spans(bottom, height, top):
                    yield partial(self._decode, product, rows, gaps)

    def _decode(self, product: Rows, rows: slice, gaps: list[slice]) -> list[bytes]:
        if self._matrix is not None and length(gaps[0]) == self._shape[1]:
            product.write(self._matrix, spans(rows.stop, product.strip_rows, rows.start))
            return [_announce(rows, gaps[0])]
        strip = product.rows(rows)
        return [
            message for columns in gaps for message in self._pack(Window(rows, columns, strip[:, columns]))
        ]

    def _pack(self, window: Window) -> list[bytes]:
        rows, columns, values = window
        if self._matrix is not None:
            self._matrix[rows, columns] = values
            return [_announce(rows, columns)]
        chunks = frames(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
        return [_announce(rows, columns), *chunks] if self._in_windows else list(chunks)

    def _inline(self, product: Rows) -> bytes:
        strips = [product.rows(rows) for rows in product.strips()]
        if self._form == "values" and product.dtype == np.float64:
            for strip in strips:
                self._header.values.extend(strip.ravel().tolist())
        else:
            self._header.data = b"".join(strip.tobytes() for strip in strips)
        return pb.MultiplyResponse(product=self._header).SerializeToString()


def _announce(rows: slice, columns: slice) -> bytes:
    window = pb.Window(row=rows.start, col=columns.start, rows=length(rows), cols=length(columns))
    return pb.MultiplyResponse(window=window).SerializeToString()
