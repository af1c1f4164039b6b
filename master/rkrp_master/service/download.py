"""Sending a product: its final tiles during the race, and the rest as it is decoded.

A small product goes in one message, unless an operand was streamed. Any other goes as a header and then in
pieces. If the client accepts windows, each piece is a rectangle that is announced by its position, so tiles
can go in any order. Otherwise the rows go in order, after the race. If the client has a region of shared
memory, the entries are written there, and only the windows' positions are sent.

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
"""How a matrix travels: as numbers in its header, as bytes in its header, or in chunks after it."""
_Step = Callable[[], list[bytes]]
"""Prepares one piece of the product, and returns its serialized messages. It may run in a thread."""

_SHARED_STRIPS_AT_ONCE = 4
"""How many times larger a step is in shared memory, where no message limits its size. It is a judgement."""
_STEPS_AHEAD = 2
"""How many steps are under way at once: one that is being sent, and the next."""


class Download:
    """Sends one product to the client.

    Args:
        form: The form to send it in, if its size and type allow that.
        shared: The bytes in shared memory to write it to instead, and their offset in the region.
        in_windows: Whether the client accepts windows. With `shared`, it always does.

    Attributes:
        changed: Set whenever there are more tiles to send.
        _matrix: The product's place in shared memory, or None if its entries go in messages.
        _begun: Whether the header has been sent.
        _taken: The tiles that have been offered. For each band of rows, as (start, stop), it maps each tile's
            first column to the end of its columns.
        _steps: The steps for offered tiles that have not yet been started.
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
        """Whether tiles may be sent before the race has ended."""
        return self._in_windows and self.size_bytes > INLINE_BYTES

    def offer(self, tile: Window) -> None:
        """Queue a final tile to be sent, unless it has been offered before."""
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
        """Send tiles as they are offered, until `stop` is set. It never leaves a window half sent.

        Set `changed` after `stop`, to wake it if it is waiting for tiles.
        """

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
        """Send the tiles that are still queued, and every part of the product that was never offered."""
        if self._matrix is None and not self._header.streamed:
            await self._stream.write(await offload(product.entries_read, self._inline, product))
            return
        queued, self._steps = self._steps, deque()
        await self._send(itertools.chain(queued, self._decoding(product)), product.entries_read)

    async def _send(self, steps: Iterator[_Step], entries: int) -> None:
        """Send the header if it has not gone, then each step's messages, making the next step meanwhile.

        `entries` is the size of the work, which decides whether the steps run in threads.
        """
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
        """Yield the steps for all that was never offered, a strip of rows at a time."""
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
        """Decode a strip of rows, and return the messages for its `gaps`, the columns never offered."""
        if self._matrix is not None and length(gaps[0]) == self._shape[1]:
            product.write(self._matrix, spans(rows.stop, product.strip_rows, rows.start))
            return [_announce(rows, gaps[0])]
        strip = product.rows(rows)
        return [
            message for columns in gaps for message in self._pack(Window(rows, columns, strip[:, columns]))
        ]

    def _pack(self, window: Window) -> list[bytes]:
        """Return the messages for a window, after writing it to shared memory if the product goes there."""
        rows, columns, values = window
        if self._matrix is not None:
            self._matrix[rows, columns] = values
            return [_announce(rows, columns)]
        chunks = frames(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
        return [_announce(rows, columns), *chunks] if self._in_windows else list(chunks)

    def _inline(self, product: Rows) -> bytes:
        """Return the one message that holds the whole of a small product."""
        strips = [product.rows(rows) for rows in product.strips()]
        if self._form == "values" and product.dtype == np.float64:
            for strip in strips:
                self._header.values.extend(strip.ravel().tolist())
        else:
            self._header.data = b"".join(strip.tobytes() for strip in strips)
        return pb.MultiplyResponse(product=self._header).SerializeToString()


def _announce(rows: slice, columns: slice) -> bytes:
    """Return the serialized message that gives a window's position."""
    window = pb.Window(row=rows.start, col=columns.start, rows=length(rows), cols=length(columns))
    return pb.MultiplyResponse(window=window).SerializeToString()
