"""Sending matrices to the master, read straight from wherever they are.

Each matrix has a header, and its entries travel as little-endian bytes in one of three ways. They are inline
in the header if the call's matrices are small, streamed as chunks after the call's first message, or copied
into a region of shared memory. All three read a matrix in pieces, so a large one needs no whole temporary
copy.
"""

import contextlib
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any

import numpy as np
from google.protobuf.message import Message

from rkrp._operands.lazy import Lazy
from rkrp._operands.pair import turned
from rkrp._operands.sparse import densified
from rkrp_codes.partition import Array, is_sparse, spans
from rkrp_proto import dtypes, sparse
from rkrp_proto.framing import CHUNK_BYTES, frame
from rkrp_proto.v1.matrix_pb2 import Matrix
from rkrp_runtime import machine
from rkrp_runtime.sharing.regions import ALIGNMENT_BYTES, Bytes

_INLINE_BYTES = 1 << 20
"""The most bytes of entries that go inside a call's headers, which saves streaming them.

A judgement, well under the limit of 4 MiB on a message.
"""
_PIECE_BYTES = 4 << 20
"""The most that a thread copies to shared memory in one step.

A judgement: smaller pieces notice a cancellation sooner and share out more evenly, but cost more calls.
"""
_SMALL_LAYER = 1 << 14
"""The most entries that a batch's matrices may each have and still count as small. A judgement.

Small ones are sent the way round in which the master stacks them, whatever their layout in memory.
"""
_SPARSE_REVISION = 3
"""The first master revision that takes sparse operands."""
_MOST_THREADS = 4
"""The most threads that copy to shared memory.

One core cannot use all of a machine's memory bandwidth, and a few can. The number is a judgement.
"""
_cores = cache(machine.cores)


class Upload:
    """The matrices of one call, which can be sent again for each attempt.

    A column-major matrix is sent as its transpose, with a flag in its header, so that it needs no copy.

    Attributes:
        total_bytes: The size of all the entries on the wire.
        sent_bytes: How many of those bytes the current attempt has sent.
        region_bytes: The space that the matrices take in a region of shared memory, with padding.
        inline: Whether the entries are few enough to go in the headers.
        lazy: Whether any matrix is read only as it is sent. Such an upload avoids shared memory, since a
            region would hold the whole matrix in this process.
        error: What went wrong in reading the matrices, if anything. gRPC would say only that the call ended.
        _turned: For each matrix, whether it is sent as its transpose.
        _sent: The matrices as they are sent, after any transposition.
        _offsets: Where each matrix starts in a region.
    """

    def __init__(self, *matrices: Any) -> None:
        self.sent_bytes = 0
        self.error: Exception | None = None
        self._turned = [_is_better_turned(matrix, on_right=bool(at)) for at, matrix in enumerate(matrices)]
        self._take([turned(m) if turn else m for m, turn in zip(matrices, self._turned, strict=True)])

    def adapt_to_revision(self, revision: Callable[[], int]) -> None:
        """Make sparse matrices dense if the master is too old for them. `revision` asks the master."""
        if any(map(is_sparse, self._sent)) and revision() < _SPARSE_REVISION:
            self._take([densified(matrix) if is_sparse(matrix) else matrix for matrix in self._sent])

    def described(self) -> list[Matrix]:
        """Return the matrices' headers, with no entries."""
        return [
            Matrix(
                rows=sent.shape[-2],
                cols=sent.shape[-1],
                dtype=dtypes.to_proto(sent.dtype),
                transposed=turn,
                nonzeros=sent.nnz if is_sparse(sent) else None,
                layers=sent.shape[0] if sent.ndim == 3 else 0,
            )
            for sent, turn in zip(self._sent, self._turned, strict=True)
        ]

    @property
    def headers(self) -> list[Matrix]:
        """The headers for a call that carries the entries, either inline or as a stream of chunks."""
        headers = self.described()
        for header, sent in zip(headers, self._sent, strict=True):
            if self.inline:
                header.data = b"".join(
                    _little_endian(piece).tobytes() for piece in _pieces(sent, _INLINE_BYTES)
                )
            else:
                header.streamed = True
        return headers

    def share(self, region: Bytes, wanted: Callable[[], bool]) -> list[Matrix] | None:
        """Copy the matrices into a region of shared memory, and return headers that point into it.

        Return None if `wanted` turns false before the copy is complete.
        """
        headers, pieces = self.described(), []
        for header, sent, offset in zip(headers, self._sent, self._offsets, strict=True):
            header.region_offset = offset
            for piece in _pieces(sent, _PIECE_BYTES):
                target = region[offset : (offset := offset + piece.nbytes)]
                pieces.append((target.view(piece.dtype.newbyteorder("<")).reshape(piece.shape), piece))
        return headers if _copy(pieces, self.total_bytes, wanted) else None

    def messages(self, first: Message, check: Callable[[bytes], None] = lambda _: None) -> Iterator[bytes]:
        """Yield the call's requests. `check` sees each chunk first, and may raise to end the upload."""
        self.sent_bytes = 0
        yield first.SerializeToString()
        try:
            for matrix in () if self.inline else self._sent:
                for piece in _pieces(matrix, CHUNK_BYTES):
                    check(chunk := frame(_little_endian(piece).reshape(-1).view(np.uint8).data))
                    yield chunk
                    self.sent_bytes += piece.nbytes
        except Exception as error:
            self.error = error  # the master finds the upload truncated

    def _take(self, sent: list[Any]) -> None:
        """Set the matrices to send, and work out their sizes and their places in a region."""
        sizes = [sparse.size_bytes(m.shape[0], m.nnz, m.dtype) if is_sparse(m) else m.nbytes for m in sent]
        self._sent, self.total_bytes = sent, sum(sizes)
        self.inline = self.total_bytes <= _INLINE_BYTES
        self.lazy = any(isinstance(matrix, Lazy) for matrix in sent)
        padded = (size + -size % ALIGNMENT_BYTES for size in sizes)
        *self._offsets, self.region_bytes = itertools.accumulate(padded, initial=0)


def _is_better_turned(matrix: Any, *, on_right: bool) -> bool:
    """Return whether a matrix is cheaper to send as its transpose."""
    if is_sparse(matrix):
        return bool(matrix.format == "csc")
    if isinstance(matrix, Lazy):  # whichever way its chunks make the smaller bands
        return matrix.chunk[1] * matrix.shape[0] < matrix.chunk[0] * matrix.shape[1]
    if matrix.ndim == 3 and matrix[0].size <= _SMALL_LAYER:
        return on_right  # the master stacks small factors, and would have to turn them itself
    return bool(min(matrix.shape[-2:]) > 1 and 0 < abs(matrix.strides[-2]) < abs(matrix.strides[-1]))


def _pieces(matrix: Any, piece_bytes: int) -> Iterator[Array]:
    """Yield arrays of at most `piece_bytes` each, which in order hold the matrix's wire form."""
    if is_sparse(matrix):
        wholes: Iterable[Array] = sparse.parts(
            matrix.indptr, matrix.data[: matrix.nnz], matrix.indices[: matrix.nnz]
        )
    else:
        wholes = matrix.bands() if isinstance(matrix, Lazy) else [matrix]
    for whole in wholes:
        if whole.nbytes <= piece_bytes:
            yield from [whole] if whole.size else []
        elif (step := piece_bytes // (whole.nbytes // len(whole))) > 0:
            yield from (whole[span] for span in spans(len(whole), step))
        else:
            for line in whole:
                yield from _pieces(line, piece_bytes)


def _copy(pieces: list[tuple[Array, Array]], size: int, wanted: Callable[[], bool]) -> bool:
    """Copy each (destination, source) pair, on several threads if `size`, the total bytes, is large.

    Stop early if `wanted` turns false. Return whether every piece was copied. No thread is left writing
    either way.
    """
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
