"""Arrays that are on disk or not yet computed: whatever has a shape, a dtype and slices."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from rkrp._operands import graphs
from rkrp_codes.errors import InvalidArgumentError
from rkrp_codes.operands import DType
from rkrp_codes.partition import Array, length, spans
from rkrp_proto import dtypes

_BAND_BYTES = 4 << 20
_LARGEST_BAND_BYTES = 256 << 20
"""Past this, chunks are read more than once."""


def check_dtype(name: str, dtype: DType) -> None:
    """Raises unless it can be multiplied."""
    if dtype.name not in dtypes.NAMES:
        raise InvalidArgumentError(
            f"{name} has dtype {dtype}; use booleans, integers, or floats of at most double precision"
        )


@dataclass(frozen=True)
class Lazy:
    """A view of one, in which a vector may be a row or a column. Views are equal if they show the same.

    Attributes:
        axes: For each of the view's dimensions, the source's, or None for one of length 1 that it lacks.
    """

    name: str = field(compare=False)
    source: Any = field(compare=False)
    source_id: int
    shape: tuple[int, ...]
    axes: tuple[int | None, ...]

    @classmethod
    def of(cls, name: str, value: Any) -> "Lazy | None":
        """None for anything else. Nothing is read."""
        if isinstance(value, np.ndarray | np.generic) or not hasattr(type(value), "__getitem__"):
            return None
        if getattr(value, "_in_memory", False):  # xarray
            return None
        try:
            shape, _ = tuple(map(int, value.shape)), np.dtype(value.dtype)
        except Exception:  # such as Dask's unknown lengths, or a type of another library's
            return None
        return cls(name, value, id(value), shape, tuple(range(len(shape))))

    @property
    def ndim(self) -> int:
        """As an array's."""
        return len(self.shape)

    @property
    def has_slices(self) -> bool:
        """False for one that can give only all of itself."""
        if graphs.is_collection(self.source) and graphs.chunks_share_work(self.source):
            return False
        with contextlib.suppress(InvalidArgumentError):
            if self._read(self._corner, masks_allowed=True).dtype.kind != "O":
                return True
        return not hasattr(self.source, "__array__")

    @cached_property
    def dtype(self) -> DType:
        """That of its slices, which may be decoded from the one that it declares."""
        dtype = self._read(self._corner).dtype
        check_dtype(self.name, dtype)
        return dtype.newbyteorder("=")

    @property
    def nbytes(self) -> int:
        """As an array's."""
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def T(self) -> "Lazy":
        """As an array's."""
        return replace(self, shape=self.shape[::-1], axes=self.axes[::-1])

    def as_matrix(self, *, column: bool) -> "Lazy":
        """For a vector."""
        row = replace(self, shape=(1, *self.shape), axes=(None, 0))
        return row.T if column else row

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        part = self._read(key)
        if part.dtype.newbyteorder("=") != self.dtype:
            raise InvalidArgumentError(f"one slice of {self.name} is {self.dtype}, and another {part.dtype}")
        return part

    def __setitem__(self, key: tuple[slice, slice], values: Array) -> None:
        own = self._own_key(key)
        try:
            self.source[_key(own)] = (values.T if self.axes == (1, 0) else values).reshape(
                [*map(length, own)]
            )
        except Exception as error:
            raise InvalidArgumentError(
                f"{self.name} cannot be written: {type(error).__name__}: {error}"
            ) from None

    def whole(self) -> Array:
        """Read all of it."""
        return self[tuple(slice(0, size) for size in self.shape)]

    @property
    def chunk(self) -> tuple[int, int]:
        """The rows and columns of a matrix that its source keeps together."""
        chunks = getattr(self.source, "shards", None) or getattr(self.source, "chunks", None)
        if not (isinstance(chunks, tuple) and len(chunks) == sum(axis is not None for axis in self.axes)):
            return (self.shape[0], 1) if self.axes[0] else (1, self.shape[1])
        sizes = [1 if axis is None else int(np.max(chunks[axis], initial=1)) for axis in self.axes]
        return min(sizes[0], self.shape[0]), min(sizes[1], self.shape[1])

    @property
    def band_rows(self) -> int:
        """How many of a matrix's rows to read or write at once."""
        row_bytes, chunk = max(self.shape[1] * self.dtype.itemsize, 1), max(self.chunk[0], 1)
        return max(
            min(max(_BAND_BYTES // row_bytes // chunk, 1) * chunk, _LARGEST_BAND_BYTES // row_bytes), 1
        )

    def bands(self) -> Iterator[Array]:
        """A matrix's entries in row-major order. A long row comes in parts."""
        if graphs.is_collection(self.source):
            yield from (self[rows, slice(0, self.shape[1])] for rows in self._whole_chunks())
            return
        width = (
            self.shape[1] if self.band_rows > 1 else max(_BAND_BYTES // self.dtype.itemsize, self.chunk[1])
        )
        for rows in spans(self.shape[0], self.band_rows):
            for columns in spans(self.shape[1], width):
                yield self[rows, columns]

    def _whole_chunks(self) -> Iterator[slice]:
        """Bands of rows that cut none, so that each is computed once."""
        top, step = 0, self.band_rows
        for bottom in itertools.accumulate(
            (1,) if self.axes[0] is None else self.source.chunks[self.axes[0]]
        ):
            if bottom - top >= step or top < bottom == self.shape[0]:
                yield slice(top, top := bottom)

    @property
    def _corner(self) -> tuple[slice, ...]:
        return tuple(slice(0, min(size, 1)) for size in self.shape)

    def _own_key(self, key: tuple[slice, ...]) -> tuple[slice, ...]:
        return tuple(key[self.axes.index(axis)] for axis in sorted(a for a in self.axes if a is not None))

    def _read(self, key: tuple[slice, ...], *, masks_allowed: bool = False) -> Array:
        try:
            sliced = self.source[_key(self._own_key(key))]
            part = np.asarray(sliced)
        except Exception as error:
            raise InvalidArgumentError(
                f"{self.name} cannot be read: {type(error).__name__}: {error}"
            ) from None
        if np.ma.is_masked(sliced) and not masks_allowed:
            raise InvalidArgumentError(f"{self.name} has masked entries; choose what the gaps mean first")
        if part.shape != tuple(map(length, self._own_key(key))):
            raise InvalidArgumentError(
                f"{self.name} cannot be read: a slice of it has the shape {part.shape}"
            )
        return (part.T if self.axes == (1, 0) else part).reshape([*map(length, key)])


def _key(slices: tuple[slice, ...]) -> slice | tuple[slice, ...]:
    return slices[0] if len(slices) == 1 else slices
