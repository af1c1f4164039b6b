"""Matrices as a header and chunks, or in shared memory, read straight from wherever they are."""

import contextlib
import itertools
import threading
from collections.abc import Callable, Iterator
from functools import cache, cached_property

import numpy as np
from google.protobuf.message import Message

from rkrp_codes.partition import Array, spans
from rkrp_proto import dtypes
from rkrp_proto.framing import CHUNK_BYTES, frame
from rkrp_proto.v1.matrix_pb2 import Matrix
from rkrp_runtime import machine
from rkrp_runtime.sharing.regions import ALIGNMENT_BYTES, Bytes

_INLINE_BYTES = 1 << 20
_PIECE_BYTES = 4 << 20
_MOST_THREADS = 4
"""One core cannot use all of a machine's memory bandwidth, and a few can."""
_cores = cache(machine.cores)


class Upload:
    """The matrices of one call. A column-major one goes as its transpose, so that it needs no copy.

    Attributes:
        region_bytes: What they take of a region of shared memory.
        error: What went wrong in reading them, if anything. gRPC would report only that the call ended.
    """

    def __init__(self, *matrices: Array) -> None:
        self.total_bytes = sum(matrix.nbytes for matrix in matrices)
        self.inline = self.total_bytes <= _INLINE_BYTES
        self.sent_bytes = 0
        self.error: Exception | None = None
        self._turned = [min(m.shape) > 1 and 0 < abs(m.strides[0]) < abs(m.strides[1]) for m in matrices]
        self._sent = [m.T if turned else m for m, turned in zip(matrices, self._turned, strict=True)]
        padded = (matrix.nbytes + -matrix.nbytes % ALIGNMENT_BYTES for matrix in matrices)
        *self._offsets, self.region_bytes = itertools.accumulate(padded, initial=0)

    def described(self) -> list[Matrix]:
        """Their headers, with no entries."""
        return [
            Matrix(rows=len(sent), cols=sent.shape[1], dtype=dtypes.to_proto(sent.dtype), transposed=turned)
            for sent, turned in zip(self._sent, self._turned, strict=True)
        ]

    @cached_property
    def headers(self) -> list[Matrix]:
        """For a call that carries the entries."""
        headers = self.described()
        for header, sent in zip(headers, self._sent, strict=True):
            if self.inline:
                header.data = _little_endian(sent).tobytes()
            else:
                header.streamed = True
        return headers

    def share(self, region: Bytes, wanted: Callable[[], bool]) -> list[Matrix] | None:
        """Copy them to a region and return their headers. None if that stops being `wanted` on the way."""
        headers, pieces = self.described(), []
        for header, sent, offset in zip(headers, self._sent, self._offsets, strict=True):
            header.region_offset = offset
            target = region[offset:][: sent.nbytes].view(sent.dtype.newbyteorder("<")).reshape(sent.shape)
            pieces += [(target[part], sent[part]) for part in _parts(sent, _PIECE_BYTES)]
        return headers if _copy(pieces, self.total_bytes, wanted) else None

    def messages(self, first: Message) -> Iterator[bytes]:
        """Yield the call's requests."""
        self.sent_bytes = 0
        yield first.SerializeToString()
        try:
            for matrix in () if self.inline else self._sent:
                for part in _parts(matrix, CHUNK_BYTES):
                    piece = _little_endian(matrix[part])
                    yield frame(piece.reshape(-1).view(np.uint8).data)
                    self.sent_bytes += piece.nbytes
        except Exception as error:
            self.error = error  # the master finds the upload truncated


def _parts(matrix: Array, part_bytes: int) -> Iterator[tuple[slice, slice]]:
    """In row-major order."""
    entries = part_bytes // matrix.itemsize
    for rows in spans(len(matrix), entries // matrix.shape[1]) if matrix.size else ():
        for columns in spans(matrix.shape[1], entries):
            yield rows, columns


def _copy(pieces: list[tuple[Array, Array]], size: int, wanted: Callable[[], bool]) -> bool:
    """Return whether every piece was copied. No thread is left writing either way."""
    count, left, done = len(pieces), pieces[::-1], []

    def copy(go_on: Callable[[], bool]) -> None:
        with contextlib.suppress(IndexError):
            while go_on():
                np.copyto(*left.pop())
                done.append(True)

    helpers = []
    try:
        with contextlib.suppress(RuntimeError):  # no more threads
            for _ in range(min(size // _PIECE_BYTES, _cores(), _MOST_THREADS) - 1):
                (helper := threading.Thread(target=copy, args=(lambda: True,), name="rkrp copy")).start()
                helpers.append(helper)
        copy(wanted)
    finally:
        left.clear()
        for helper in helpers:
            helper.join()
    return len(done) == count


def _little_endian(array: Array) -> Array:
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
