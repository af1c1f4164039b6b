"""Receiving a product into its array."""

import mmap
from typing import Any

import numpy as np

from rkrp._operands.inputs import Shapes
from rkrp_codes.errors import Error, InvalidArgumentError
from rkrp_codes.operands import DType
from rkrp_codes.partition import Array
from rkrp_proto import dtypes
from rkrp_proto.v1.master_pb2 import Window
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
    """Fills a matrix of any layout, a window at a time, from row-major chunks or from `shared` bytes."""

    def __init__(self, target: Array, shared: Array | None = None) -> None:
        self.received_bytes = 0
        self._target = self._window = target
        self._wire_dtype = target.dtype.newbyteorder("<")
        self._shared = shared
        self._partial_row = bytearray()
        self._claimed_bytes = 0
        self._begun = False

    @property
    def complete(self) -> bool:
        """Whether every entry has come."""
        return self._begun and self.received_bytes == self._target.nbytes

    def claim_pages(self) -> bool:
        """While waiting, have the system map some more of a new array. Return whether there was any."""
        if self._begun or self._claimed_bytes >= self._target.nbytes:
            return False
        start, self._claimed_bytes = self._claimed_bytes, self._claimed_bytes + _CLAIMED_AT_ONCE_BYTES
        self._target.reshape(-1).view(np.uint8)[start : self._claimed_bytes : mmap.PAGESIZE] = 0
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

    def open(self, window: Window) -> None:
        """Take these entries from shared memory, or else from the next chunks."""
        where = slice(window.row, window.row + window.rows), slice(window.col, window.col + window.cols)
        self._window = self._target[where]
        if not self._begun or self._partial_row or self._window.shape != (window.rows, window.cols):
            raise Error("the master told of entries that the product does not have")
        if self._shared is not None:
            matrix = self._shared[: self._target.nbytes].view(self._wire_dtype).reshape(self._target.shape)
            self._window[...] = matrix[where]
            self.received_bytes += self._window.nbytes

    def add(self, chunk: memoryview) -> None:
        """Take the next bytes."""
        if not self._begun or len(self._partial_row) + len(chunk) > self._window.nbytes:
            raise Error("the master sent more bytes than the product has")
        self.received_bytes += len(chunk)
        row_bytes = self._window.shape[1] * self._window.itemsize
        if self._partial_row:
            lacking = row_bytes - len(self._partial_row)
            self._partial_row += chunk[:lacking]
            if len(chunk) < lacking:
                return
            self._fill_rows(memoryview(self._partial_row))
            chunk = chunk[lacking:]
        whole = len(chunk) - len(chunk) % max(row_bytes, 1)
        self._fill_rows(chunk[:whole])
        self._partial_row = bytearray(chunk[whole:])

    def _fill_rows(self, data: memoryview) -> None:
        if data:
            rows = np.frombuffer(data, self._wire_dtype).reshape(-1, self._window.shape[1])
            self._window[: len(rows)] = rows
            self._window = self._window[len(rows) :]
