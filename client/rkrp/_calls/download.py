"""Receiving a product, or a stored matrix, into its array.

The master sends a header and then the entries. They may come as windows: rectangles that arrive in any order
and together hold each entry once. A window's entries either follow as row-major chunks, which may be cut at
any byte, or are already in shared memory. If no window is announced, the whole matrix is one window.
"""

import mmap

import numpy as np

from rkrp._operands.lazy import Lazy
from rkrp_codes.errors import Error
from rkrp_codes.partition import Array, length
from rkrp_proto import dtypes
from rkrp_proto.v1.master_pb2 import Window
from rkrp_proto.v1.matrix_pb2 import Matrix

_CLAIMED_AT_ONCE_BYTES = 8 << 20
"""How much of the array one call of `prefault` touches.

A judgement: larger steps poll the socket less often, and so notice the master's response later.
"""


class Download:
    """Fills a matrix of any layout, a window at a time, from row-major chunks or from shared memory.

    A target on disk is written one band of its own storage chunks at a time, so its rows must come in order.

    Attributes:
        received_bytes: How many bytes of entries have arrived.
        _shared: The shared memory in which the master puts the row-major product, if the job has any.
        _rows: The rows of the current window that have yet to be written from chunks.
        _columns: The columns of the current window.
        _band_rows: Rows are written in multiples of this, except at the end of a window.
        _unwritten: Bytes that have arrived and do not yet make a whole band of rows.
        _claimed_bytes: How far into the target `prefault` has got.
        _begun: Whether the header has arrived.
    """

    def __init__(self, target: Array | Lazy, shared: Array | None = None) -> None:
        self.received_bytes = 0
        self._target, self._shared = target, shared
        self._wire_dtype = target.dtype.newbyteorder("<")
        self._rows, self._columns = slice(0, target.shape[0]), slice(0, target.shape[1])
        self._band_rows = target.band_rows if isinstance(target, Lazy) else 1
        self._unwritten = bytearray()
        self._claimed_bytes = 0
        self._begun = False

    @property
    def complete(self) -> bool:
        """Whether every entry has come."""
        return self._begun and self.received_bytes == self._target.nbytes

    def prefault(self) -> bool:
        """Touch the next pages of the target, and return whether any were left to touch.

        This takes a new array's page faults while the client is only waiting. It writes zeros, so it must not
        be used on the caller's own array.
        """
        if self._begun or isinstance(self._target, Lazy) or self._claimed_bytes >= self._target.nbytes:
            return False
        start, self._claimed_bytes = self._claimed_bytes, self._claimed_bytes + _CLAIMED_AT_ONCE_BYTES
        self._target.reshape(-1).view(np.uint8)[start : self._claimed_bytes : mmap.PAGESIZE] = 0
        return True

    def begin(self, header: Matrix) -> None:
        """Check the matrix's header against the target, and write any entries that the header carries."""
        described = ((header.rows, header.cols), dtypes.to_numpy(header.dtype))
        if described != (self._target.shape, self._wire_dtype):
            raise Error(f"the master announced a product of the wrong shape or type: {described}")
        self._begun = True
        if header.values:
            self.add(np.array(header.values, self._wire_dtype).view(np.uint8).data)
        elif data := header.data:
            self.add(memoryview(data))

    def open(self, window: Window) -> None:
        """Start a window. Copy its entries from shared memory now, or else expect them in the next chunks."""
        rows, columns = (
            slice(window.row, window.row + window.rows),
            slice(window.col, window.col + window.cols),
        )
        height, width = self._target.shape
        if not self._begun or self._unwritten or rows.stop > height or columns.stop > width:
            raise Error("the master told of entries that the product does not have")
        self._rows, self._columns = rows, columns
        if self._shared is not None:
            matrix = self._shared[: self._target.nbytes].view(self._wire_dtype).reshape(height, width)
            self._target[rows, columns] = matrix[rows, columns]
            self.received_bytes += matrix[rows, columns].nbytes

    def add(self, chunk: memoryview) -> None:
        """Take the next bytes of the current window, and write the whole bands of rows that they complete."""
        row_bytes = length(self._columns) * self._wire_dtype.itemsize
        if not self._begun or len(self._unwritten) + len(chunk) > length(self._rows) * row_bytes:
            raise Error("the master sent more bytes than the product has")
        self.received_bytes += len(chunk)
        data: memoryview | bytearray = chunk
        if self._unwritten:
            self._unwritten += chunk
            data = self._unwritten
        count = len(data) // max(row_bytes, 1)
        if count := count if count == length(self._rows) else count - count % self._band_rows:
            rows = slice(self._rows.start, self._rows.start + count)
            entries = np.frombuffer(data, self._wire_dtype, count * length(self._columns))
            self._target[rows, self._columns] = entries.reshape(count, -1)
            self._rows = slice(rows.stop, self._rows.stop)
        if count or data is chunk:
            self._unwritten = bytearray(data[count * row_bytes :])
