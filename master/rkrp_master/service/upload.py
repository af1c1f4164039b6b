"""Receiving a call's operands."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rkrp_codes import scratch
from rkrp_codes.compressed import without_repeats
from rkrp_codes.partition import Array
from rkrp_master.engine.arrivals import Arrivals
from rkrp_master.engine.buffers import Buffers
from rkrp_master.engine.offload import in_thread, offload
from rkrp_master.service.headers import Operand
from rkrp_proto import sparse
from rkrp_runtime.streams import Stream


class Upload:
    """Receives a call's operands. Call `place`, and then `receive`.

    Between the two, the matrices exist but may be unfilled, so that a job can be planned and its first blocks
    sent on during the upload.

    Attributes:
        matrices: One for each operand, before any transposition. A streamed one holds only what `arrivals`
            says has come, and a sparse one is only bytes until `receive` returns.
        arrivals: How far the upload of the streamed operands has got.
        _streamed: The bytes of each streamed operand, and whether they are spooled to disk.
    """

    def __init__(self, operands: Sequence[Operand]) -> None:
        self.matrices: list[Any] = []
        self.arrivals = Arrivals()
        self._operands = operands
        self._streamed: list[tuple[Array, bool]] = []

    async def place(self, buffers: Buffers, region: Array | None = None, *, lasting: bool = False) -> None:
        """Find each operand in the header or in `region`, or allocate room in `buffers` if it is streamed.

        If the matrices are `lasting`, as one to be stored is, those in the header are copied to `buffers`
        too.
        """
        for operand in self._operands:
            message = operand.message
            if region is not None and operand.shared_bytes:
                data = region[message.region_offset :][: operand.size_bytes]
            elif message.streamed:
                self._streamed.append(await buffers.allocate(operand.size_bytes))
                data = self._streamed[-1][0]
            elif message.values:
                data = await in_thread(np.array, message.values, np.float64)
            else:
                data = np.frombuffer(message.data, np.uint8)
            if lasting and not message.streamed:
                inline, (data, _) = data, await buffers.allocate(operand.size_bytes)
                await offload(len(data) // 8, np.copyto, data, inline.view(np.uint8))
            shape = (operand.layers, *operand.sent_shape)[operand.layers == 1 :]
            self.matrices.append(
                data.view(operand.dtype).reshape(shape) if operand.nonzeros is None else data
            )
        if self._streamed:
            self.arrivals = Arrivals([data for data, _ in self._streamed])

    async def receive(self, stream: Stream[Any]) -> None:
        """Read the stream to its end, then unpack sparse operands and normalize boolean ones."""
        stream.expect(sum(len(data) for data, _ in self._streamed))
        for data, spooled in self._streamed:
            await stream.fill(data, may_block=spooled, on_filled=self.arrivals.add)
        await stream.finish()
        for number, (operand, matrix) in enumerate(zip(self._operands, self.matrices, strict=True)):
            if operand.nonzeros is not None:
                self.matrices[number] = await in_thread(_sparse, operand, matrix)
            elif matrix.dtype.kind == "b":
                self.matrices[number] = await in_thread(_true_bools, matrix.view(np.uint8))


def _sparse(operand: Operand, data: Array) -> Any:
    """Unpack and check a sparse operand, and return it with no repeated entries."""
    own = data.flags.writeable and not operand.shared_bytes
    matrix = sparse.unpack(
        data, operand.sent_shape, operand.nonzeros or 0, operand.dtype, copy=not own, empty=scratch.empty
    )
    if operand.dtype.kind == "b":
        _true_bools(matrix.data.view(np.uint8))
    return without_repeats(matrix)


def _true_bools(data: Array) -> Array:
    """Return bytes as bools that are each 0 or 1, which NumPy takes on trust. It works in place if it can."""
    return np.asarray(
        np.minimum(data, 1, out=data if data.flags.writeable else scratch.empty(data.shape, np.uint8))
    ).view(bool)
