"""Receiving a product into its array."""

import mmap
from typing import Any

import numpy as np

from rkrp._operands.inputs import Shapes
from rkrp_codes.errors import Error, InvalidArgumentError
from rkrp_codes.operands import DType
from rkrp_codes.partition import Array
from rkrp_proto import dtypes
from rkrp_proto.v1.matrix_pb2 import Matrix

_CLAIMED_AT_ONCE_BYTES = 8 << 20
_OVERLAP_WORK: Any = 1_000_000
"""Candidates to try. The exact test is NP-complete, though slices of one array need only a few."""


def destination(out: Array | None, shapes: Shapes, dtype: DType, operands: list[Array]) -> Array:
    """The matrix to fill: a view of `out`, if that can take the product, or a new one."""
    if out is None:
        try:
            return np.empty(shapes.matrix, dtype)
        except (MemoryError, ValueError):
            raise InvalidArgumentError(
                f"a {shapes.matrix[0]} × {shapes.matrix[1]} product is past the limit of this machine's "
                "memory; pass a memory-mapped array as out="
            ) from None
    if not isinstance(out, np.ndarray) or isinstance(out, np.ma.MaskedArray) or not out.flags.writeable:
        raise InvalidArgumentError("out must be a writable NumPy array")
    if out.shape != shapes.final or out.dtype.name != dtype.name:
        raise InvalidArgumentError(
            f"out is {out.dtype.name} with shape {out.shape}, "
            f"and the product is {dtype} with shape {shapes.final}"
        )
    try:
        overlaps = any(np.shares_memory(out, operand, max_work=_OVERLAP_WORK) for operand in operands)
    except (np.exceptions.TooHardError, OverflowError):
        raise InvalidArgumentError(
            "out may overlap an operand: their strides are too intricate to tell. Pass a separate array"
        ) from None
    if overlaps:
        raise InvalidArgumentError("out overlaps an operand, which a retried job would need to read again")
    return np.asarray(out).reshape(shapes.matrix)


class Download:
    """Fills a matrix of any layout from row-major chunks, or from `shared` bytes as they are written."""

    def __init__(self, target: Array, shared: Array | None = None) -> None:
        self.received_bytes = 0
        self._target, self._shared = target, shared
        self._wire_dtype = target.dtype.newbyteorder("<")
        direct = target.flags.c_contiguous and target.dtype == self._wire_dtype
        self._bytes = target.reshape(-1).view(np.uint8) if direct else None
        self._partial_rows = bytearray()
        self._rows_done = self._claimed_bytes = 0
        self._begun = False

    @property
    def complete(self) -> bool:
        """Whether every entry has come."""
        return self._begun and self.received_bytes == self._target.nbytes

    def claim_pages(self) -> bool:
        """While waiting, have the system map some more of a new array. Return whether there was any."""
        if self._begun or self._bytes is None or self._claimed_bytes >= len(self._bytes):
            return False
        start, self._claimed_bytes = self._claimed_bytes, self._claimed_bytes + _CLAIMED_AT_ONCE_BYTES
        self._bytes[start : self._claimed_bytes : mmap.PAGESIZE] = 0
        return True

    def begin(self, header: Matrix) -> None:
        """Take the product's header, and any data in it."""
        described = ((header.rows, header.cols), dtypes.to_numpy(header.dtype))
        if described != (self._target.shape, self._wire_dtype):
            raise Error(f"the master announced a product of the wrong shape or type: {described}")
        self._begun = True
        if header.values:
            self.add(np.array(header.values, self._wire_dtype).view(np.uint8).data)
        elif data := header.data:
            self.add(memoryview(data))

    def catch_up(self, written_bytes: int) -> None:
        """Take what is new in shared memory."""
        if self._shared is None or not self.received_bytes <= written_bytes <= self._target.nbytes:
            raise Error("the master told of bytes that the product does not have")
        self.add(self._shared[self.received_bytes : written_bytes].data)

    def add(self, chunk: memoryview) -> None:
        """Take the next bytes."""
        start, self.received_bytes = self.received_bytes, self.received_bytes + len(chunk)
        if not self._begun or self.received_bytes > self._target.nbytes:
            raise Error("the master sent more bytes than the product has")
        if self._bytes is not None:
            self._bytes[start : self.received_bytes] = np.frombuffer(chunk, np.uint8)
            return
        self._partial_rows += chunk
        row_bytes = self._target.shape[1] * self._target.itemsize
        if count := len(self._partial_rows) // row_bytes:
            rows = np.frombuffer(self._partial_rows[: count * row_bytes], self._wire_dtype)
            self._target[self._rows_done : self._rows_done + count] = rows.reshape(count, -1)
            self._rows_done += count
            del self._partial_rows[: count * row_bytes]
