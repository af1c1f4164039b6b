"""Reading a request's first message, and refusing from it alone whatever cannot be done."""

import asyncio
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rkrp_codes.errors import InvalidArgumentError, LimitError
from rkrp_codes.operands import DType, product_dtype, working_precision
from rkrp_codes.partition import Array
from rkrp_master.buffers import Buffers
from rkrp_proto import dtypes
from rkrp_proto.streams import Stream
from rkrp_proto.v1.matrix_pb2 import Matrix

DEFAULT_DEADLINE_SECONDS = 600.0
_LONGEST_DEADLINE_SECONDS = 365 * 86400.0
_BOOKKEEPING_BYTES = 256
"""For each row of A and column of B: its scale, and its part of the check."""
_STREAMING_BYTES = 64 << 20


@dataclass(frozen=True)
class Operand:
    """A matrix as its header describes it. `sent_shape` is before any transposition."""

    sent_shape: tuple[int, int]
    dtype: DType
    transposed: bool
    message: Matrix

    @classmethod
    def parse(cls, name: str, message: Matrix) -> "Operand":
        """Check an operand that the client sends, inline or streamed."""
        source = message.WhichOneof("source")
        if source in ("stored_id", "same_as_a"):
            raise InvalidArgumentError(f"{name} cannot be given by {source}")
        operand = cls(
            (message.rows, message.cols), dtypes.to_numpy(message.dtype), message.transposed, message
        )
        entries = message.rows * message.cols
        described = f"{name} is {message.rows} × {message.cols}"
        if message.values and source:
            raise InvalidArgumentError(f"{name} has both values and {source}")
        if message.values and operand.dtype != np.float64:
            raise InvalidArgumentError(
                f"{name} has values, which are float64, and dtype {operand.dtype.name}"
            )
        if source == "data" and len(message.data) != operand.size_bytes:
            raise InvalidArgumentError(
                f"{described} {operand.dtype.name}, which is {operand.size_bytes:,} bytes, "
                f"but its data has {len(message.data):,}"
            )
        if source != "data" and not message.streamed and len(message.values) != entries:
            raise InvalidArgumentError(f"{described}, but has {len(message.values)} values and not {entries}")
        return operand

    @property
    def shape(self) -> tuple[int, int]:
        """As it is multiplied."""
        return self.sent_shape[::-1] if self.transposed else self.sent_shape

    @property
    def size_bytes(self) -> int:
        """Of all its entries."""
        return math.prod(self.sent_shape) * self.dtype.itemsize

    @property
    def streamed_bytes(self) -> int:
        """What is to come in chunks."""
        return self.size_bytes if self.message.streamed else 0

    async def receive(self, stream: Stream[Any], buffers: Buffers) -> Array:
        """Return the matrix as it was sent."""
        if self.message.streamed:
            data, spooled = await buffers.allocate(self.size_bytes)
            await stream.fill(data, may_block=spooled)
        elif self.message.values:
            data = await asyncio.to_thread(np.array, self.message.values, np.float64)
        else:
            data = np.frombuffer(self.message.data, np.uint8)
        if self.dtype.kind == "b":
            # NumPy takes it on trust that a bool's byte is 0 or 1.
            data = await asyncio.to_thread(
                lambda: np.minimum(data, 1, out=data if data.flags.writeable else None)
            )
        return data.view(self.dtype).reshape(self.sent_shape)


def deadline_seconds(asked: float | None, call_seconds: float | None) -> float:
    """The job's own deadline, or a little less than the call's, so that the explanation arrives in time."""
    if asked is not None and not asked > 0:
        raise InvalidArgumentError(f"the deadline must be a positive number of seconds, not {asked}")
    limits = [asked] if asked else []
    if call_seconds is not None and call_seconds < _LONGEST_DEADLINE_SECONDS:
        limits.append(call_seconds - min(call_seconds / 10, 0.5))
    return min(min(limits, default=DEFAULT_DEADLINE_SECONDS), _LONGEST_DEADLINE_SECONDS)


def memory_needed(a_shape: tuple[int, ...], a_dtype: DType, b: Operand, sent_bytes: int, limit: int) -> int:
    """About what a job will hold. Raises if its shapes do not match or it is past the `limit` on a job."""
    (rows, inner), (b_rows, columns) = a_shape, b.shape
    if inner != b_rows:
        raise InvalidArgumentError(
            f"cannot multiply {rows} × {inner} by {b_rows} × {columns}: "
            f"a has {inner} columns and b has {b_rows} rows"
        )
    dtype = product_dtype(a_dtype, b.dtype)
    if (size := sent_bytes + rows * columns * dtype.itemsize) > limit:
        raise LimitError(
            f"the operands and the product are {size:,} bytes, and a job may have {limit:,} (--max-job-bytes)"
        )
    if not (rows and inner and columns):
        return sent_bytes
    results = rows * columns * working_precision(dtype).itemsize * (2 if dtype.kind == "c" else 1)
    held = sent_bytes + 2 * results + (rows + columns) * _BOOKKEEPING_BYTES
    return held + min(2 * held, _STREAMING_BYTES)
