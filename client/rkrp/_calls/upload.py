"""Matrices as a header and chunks, or in shared memory, read straight from wherever they are."""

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
_PIECE_BYTES = 4 << 20
_SMALL_LAYER = 1 << 14
_SPARSE_REVISION = 3
_MOST_THREADS = 4
"""One core cannot use all of a machine's memory bandwidth, and a few can."""
_cores = cache(machine.cores)


class Upload:
    """The matrices of one call. A column-major one goes as its transpose, so that it needs no copy.

    Attributes:
        region_bytes: What they take of a region of shared memory.
        lazy: Whether any is read as it is sent. A region would hold all of it in this process.
        error: What went wrong in reading them, if anything. gRPC would report only that the call ended.
    """

    def __init__(self, *matrices: Any) -> None:
        self.sent_bytes = 0
        self.error: Exception | None = None
        self._turned = [_is_better_turned(matrix, on_right=bool(at)) for at, matrix in enumerate(matrices)]
        self._take([turned(m) if turn else m for m, turn in zip(matrices, self._turned, strict=True)])

    def suit(self, revision: Callable[[], int]) -> None:
        """Make sparse matrices dense if the master is too old for them."""
        if any(map(is_sparse, self._sent)) and revision() < _SPARSE_REVISION:
            self._take([densified(matrix) if is_sparse(matrix) else matrix for matrix in self._sent])

    def described(self) -> list[Matrix]:
        """Their headers, with no entries."""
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
        """For a call that carries the entries."""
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
        """Copy them to a region and return their headers. None if that stops being `wanted` on the way."""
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
        sizes = [sparse.size_bytes(m.shape[0], m.nnz, m.dtype) if is_sparse(m) else m.nbytes for m in sent]
        self._sent, self.total_bytes = sent, sum(sizes)
        self.inline = self.total_bytes <= _INLINE_BYTES
        self.lazy = any(isinstance(matrix, Lazy) for matrix in sent)
        padded = (size + -size % ALIGNMENT_BYTES for size in sizes)
        *self._offsets, self.region_bytes = itertools.accumulate(padded, initial=0)


def _is_better_turned(matrix: Any, *, on_right: bool) -> bool:
    if is_sparse(matrix):
        return bool(matrix.format == "csc")
    if isinstance(matrix, Lazy):  # whichever way its chunks make the smaller bands
        return matrix.chunk[1] * matrix.shape[0] < matrix.chunk[0] * matrix.shape[1]
    if matrix.ndim == 3 and matrix[0].size <= _SMALL_LAYER:
        return on_right  # the master stacks small factors, and would have to turn them itself
    return bool(min(matrix.shape[-2:]) > 1 and 0 < abs(matrix.strides[-2]) < abs(matrix.strides[-1]))


def _pieces(matrix: Any, piece_bytes: int) -> Iterator[Array]:
    """Views that hold its bytes on the wire, in order."""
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
