"""Matrices as a header and chunks, read straight from wherever they are."""

from collections.abc import Iterator

import numpy as np
from google.protobuf.message import Message

from rkrp_codes.partition import Array, spans
from rkrp_proto import dtypes
from rkrp_proto.framing import CHUNK_BYTES, frame
from rkrp_proto.v1.matrix_pb2 import Matrix

_INLINE_BYTES = 1 << 20


class Upload:
    """The matrices of one call. A column-major one goes as its transpose, so that it needs no copy.

    Attributes:
        headers: One for each matrix.
        error: What went wrong in reading them, if anything. gRPC would report only that the call ended.
    """

    def __init__(self, *matrices: Array) -> None:
        self.total_bytes = sum(matrix.nbytes for matrix in matrices)
        self.inline = self.total_bytes <= _INLINE_BYTES
        self.sent_bytes = 0
        self.error: Exception | None = None
        self.headers: list[Matrix] = []
        self._streamed: list[Array] = []
        for matrix in matrices:
            transposed = min(matrix.shape) > 1 and 0 < abs(matrix.strides[0]) < abs(matrix.strides[1])
            sent = matrix.T if transposed else matrix
            rows, cols = sent.shape
            header = Matrix(rows=rows, cols=cols, dtype=dtypes.to_proto(sent.dtype), transposed=transposed)
            if self.inline:
                header.data = _little_endian(sent).tobytes()
            else:
                header.streamed = True
                self._streamed.append(sent)
            self.headers.append(header)

    def messages(self, first: Message) -> Iterator[bytes]:
        """Yield the call's requests."""
        self.sent_bytes = 0
        yield first.SerializeToString()
        try:
            for matrix in filter(np.size, self._streamed):
                entries = CHUNK_BYTES // matrix.itemsize
                for rows in spans(len(matrix), entries // matrix.shape[1]):
                    for columns in spans(matrix.shape[1], entries):
                        piece = _little_endian(matrix[rows, columns])
                        yield frame(piece.reshape(-1).view(np.uint8).data)
                        self.sent_bytes += piece.nbytes
        except Exception as error:
            self.error = error  # the master finds the upload truncated


def _little_endian(array: Array) -> Array:
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
