"""MATLAB files up to v7.

A v5 to v7 file is a tree of elements, each a type, a length and a payload. `loadmat` trusts them all, and a
wrong one can crash the interpreter. So the tree is walked here, and SciPy gets only the chosen array, after
its elements have been checked.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import IO, Any, NamedTuple

import numpy as np

from rkrp.files.source import Source, Variable, dimensions

SUITESPARSE_MATRIX = "Problem.A"
"""The name of the matrix in a file of the SuiteSparse collection. It is read if no other is asked for."""

# The format's codes for the types of elements.
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}

# Its codes for the classes of arrays, and the bits of an array's flags.
_STRUCT, _SPARSE, _OPAQUE = 2, 5, 17
_DTYPES = dict(enumerate(["f8", "f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=_SPARSE))
_OTHER_CLASSES = {1: "cell array", _STRUCT: "struct array", 4: "text", 16: "function"}
_LOGICAL, _COMPLEX = 0x200, 0x800

_HEADING_BYTES = 1024
"""How much of a compressed variable is inflated to find its heading. It is a judgement, meant to be ample."""


def read_v4(source: Source, stream: Any) -> Any:
    """Read the chosen variable of a v4 file, with SciPy."""
    import scipy.io

    def read(name: str, shape: tuple[int, ...], kind: str) -> Any:
        (source.check_sparse_size if kind == "sparse" else source.check_size)(shape, "f8")
        value = scipy.io.loadmat(stream, variable_names=[name], spmatrix=False)[name]
        # In v4 every number is a double, however it is stored.
        value = value if isinstance(value, np.ndarray) else source.from_sparse(value)
        return value.astype(np.promote_types(value.dtype, "f8"))

    with warnings.catch_warnings():
        # SciPy only warns of numbers that it cannot make sense of, such as those of a VAX.
        warnings.filterwarnings("error", module=r"scipy\.io")
        variables = {
            name: Variable("text")
            if kind == "char"
            else Variable(dimensions(shape), partial(read, name, shape, kind))
            for name, shape, kind in scipy.io.whosmat(stream)
        }
        return source.choose(variables)


def read_v5(source: Source, stream: IO[bytes]) -> Any:
    """Read the chosen variable of a v5, v6 or v7 file."""
    return source.choose(dict(_Tree(source, stream).variables()), SUITESPARSE_MATRIX)


class _Element(NamedTuple):
    type: int
    payload: memoryview


class _Heading(NamedTuple):
    """The first three elements of an array: its flags, its shape and its name. `kind` is its class."""

    kind: int
    flags: int
    shape: tuple[int, ...]
    name: str


class _Tree:
    """A reader of the elements of a v5 to v7 file. `order` is the file's byte order, for `struct`."""

    def __init__(self, source: Source, stream: IO[bytes]) -> None:
        self.source, self.stream = source, stream
        self.file_header = stream.read(128)
        self.order = "<" if self.file_header.endswith(b"IM") else ">"

    def variables(self) -> Iterator[tuple[str, Variable]]:
        """Yield the name and `Variable` of each value in the file, or of each field of a single struct."""
        start, end = 128, self.stream.seek(0, io.SEEK_END)
        while start < end:
            self.stream.seek(start)
            kind, length = struct.unpack(self.order + "II", self.stream.read(8))
            if kind not in (_MATRIX, _COMPRESSED) or start + 8 + length > end:
                raise self.source.error(f"is damaged or cut short at byte {start:,}")
            body = partial(self._body, start + 8, length, kind == _COMPRESSED)
            heading = self._heading(body(whole=False))
            if heading.name:  # The nameless one is MATLAB's own workspace.
                yield from self._walk(heading.name, heading, body)
            start += 8 + length

    def _body(self, start: int, length: int, compressed: bool, whole: bool = True) -> memoryview:
        """Return the bytes of a variable's elements, inflated: all, or just enough for its heading."""
        self.stream.seek(start)
        stored = self.stream.read(length if whole else min(length, 64 * _HEADING_BYTES))
        if not compressed:
            return memoryview(stored)
        head = zlib.decompressobj().decompress(stored, _HEADING_BYTES)
        if not whole:
            return memoryview(head)[8:]
        (length,) = struct.unpack_from(self.order + "I", head, 4)
        self.source.check_size([max(length - _HEADING_BYTES, 0)], "u1")
        inflater = zlib.decompressobj()
        body = inflater.decompress(stored, length + 16)
        if not inflater.eof:
            raise ValueError("a compressed variable does not end where it should")
        return memoryview(body)[8:]

    def _elements(self, body: memoryview) -> Iterator[_Element]:
        """Yield the elements that lie one after another in `body`, and raise if one overruns it."""
        while body:
            kind, length = struct.unpack_from(self.order + "II", body)
            start, end = 8, 8 + length + -length % 8
            if kind >> 16:  # Up to four bytes are packed into the tag itself.
                kind, length, start, end = kind & 0xFFFF, kind >> 16, 4, 8
            if start + length > min(end, len(body)):
                raise ValueError("an element is longer than its array")
            yield _Element(kind, body[start : start + length])
            body = body[end:]

    def _integers(self, element: _Element) -> list[int]:
        return [int(value) for value in np.frombuffer(element.payload, self.order + "i4")]

    def _heading(self, body: memoryview) -> _Heading:
        if not body:  # a struct's unset field
            return _Heading(0, 0, (), "")
        elements = self._elements(body)
        flags, _ = self._integers(next(elements))
        shape = () if flags & 0xFF == _OPAQUE else tuple(self._integers(next(elements)))
        return _Heading(flags & 0xFF, flags, shape, bytes(next(elements).payload).decode("latin-1"))

    def _walk(
        self, name: str, heading: _Heading, body: Callable[[], memoryview]
    ) -> Iterator[tuple[str, Variable]]:
        """Yield a value as a named `Variable` or, if it is a single struct, each field as `name.field`."""
        if heading.kind in _DTYPES:
            yield name, Variable(dimensions(heading.shape), lambda: self._read(heading, body))
        elif heading.kind == _STRUCT and math.prod(heading.shape) == 1:
            stride, names, *fields = islice(self._elements(body()), 3, None)
            labels = np.frombuffer(names.payload, f"S{self._integers(stride)[0]}") if fields else ()
            for label, (_, field) in zip(labels, fields, strict=True):
                label = label.partition(b"\0")[0].decode("latin-1")
                yield from self._walk(f"{name}.{label}", self._heading(field), field.toreadonly)
        else:
            yield name, Variable(_OTHER_CLASSES.get(heading.kind, "object" if heading.kind else "unset"))

    def _read(self, heading: _Heading, body: Callable[[], memoryview]) -> Any:
        """Check a numeric array's elements, copy them into a file in memory, and have SciPy read that."""
        import scipy.io

        # MATLAB stores doubles in the smallest type that holds them. loadmat's own remedy, mat_dtype,
        # throws imaginary parts away.
        dtype = np.dtype(bool if heading.flags & _LOGICAL else _DTYPES[heading.kind])
        if heading.flags & _COMPLEX:
            dtype = np.promote_types(dtype, np.complex64)
        (self.source.check_sparse_size if heading.kind == _SPARSE else self.source.check_size)(
            heading.shape, dtype
        )

        flags, shape, _, *parts = self._elements(body())
        expected = (3 if heading.kind == _SPARSE else 1) + bool(heading.flags & _COMPLEX)
        if len(parts) != expected or any(part.type not in _NUMBER_TYPES for part in parts):
            raise ValueError("an array's elements are not those of its class")
        pieces: list[bytes | memoryview] = []
        for kind, payload in [flags, shape, _Element(1, memoryview(b"x")), *parts]:
            pieces += [struct.pack(self.order + "II", kind, len(payload)), payload, bytes(-len(payload) % 8)]
        tag = struct.pack(self.order + "II", _MATRIX, sum(map(len, pieces)))
        alone: Any = io.BytesIO(b"".join([self.file_header, tag, *pieces]))
        # SciPy 1.15 makes an spmatrix by converting to COO, which writes wherever damaged indices point.
        value = scipy.io.loadmat(alone, spmatrix=False)["x"]
        matrix = self.source.from_sparse(value) if heading.kind == _SPARSE else np.asarray(value)
        return matrix.astype(dtype, copy=False)
