"""Arrays that are on disk or not yet computed: whatever has a shape, a dtype and slices.

Such an array is read or written a band of rows at a time, so that it need not fit in memory. Bands follow the
source's own chunks where they can. In this file a chunk is the source's unit of storage, as in HDF5, Zarr and
Dask, and not a message.
"""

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
"""The size that a band aims for. It is a judgement between memory and the overhead of each read."""
_LARGEST_BAND_BYTES = 256 << 20
"""The most that a band grows to in order to hold whole chunks. Past this, chunks are read more than once. It
is a judgement between memory and those repeated reads."""


def check_dtype(name: str, dtype: DType) -> None:
    """Raise `InvalidArgumentError` unless arrays of this dtype can be multiplied."""
    if dtype.name not in dtypes.NAMES:
        raise InvalidArgumentError(
            f"{name} has dtype {dtype}; use booleans, integers, or floats of at most double precision"
        )


@dataclass(frozen=True)
class Lazy:
    """A view of an array that is read or written in slices.

    The view may be transposed, or show a vector as a row or a column. Two views are equal if they show the
    same source object in the same way.

    Attributes:
        name: What error messages call the array.
        source: The user's object.
        source_id: The `id` of `source`, which is compared in its place.
        shape: The shape of the view.
        axes: For each of the view's dimensions, the source's dimension, or None for an added one of length 1.
    """

    name: str = field(compare=False)
    source: Any = field(compare=False)
    source_id: int
    shape: tuple[int, ...]
    axes: tuple[int | None, ...]

    @classmethod
    def of(cls, name: str, value: Any) -> "Lazy | None":
        """Return a view of `value`, or None if it is in memory or lacks a shape, a dtype or slices.

        No entries are read.
        """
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
        return len(self.shape)

    @property
    def has_slices(self) -> bool:
        """Whether the source is to be read in slices, rather than converted to an array all at once.

        It is not if slices would repeat a Dask graph's work, or if a trial slice fails or holds objects and
        the source has `__array__`.
        """
        if graphs.is_collection(self.source) and graphs.chunks_share_work(self.source):
            return False
        with contextlib.suppress(InvalidArgumentError):
            if self._read(self._corner, masks_allowed=True).dtype.kind != "O":
                return True
        return not hasattr(self.source, "__array__")

    @cached_property
    def dtype(self) -> DType:
        """The dtype of the source's slices, in native byte order.

        It is found by reading one entry, since a source may decode to another dtype than it declares.
        """
        dtype = self._read(self._corner).dtype
        check_dtype(self.name, dtype)
        return dtype.newbyteorder("=")

    @property
    def nbytes(self) -> int:
        """The size that the whole array would have in memory."""
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def T(self) -> "Lazy":
        """The transposed view."""
        return replace(self, shape=self.shape[::-1], axes=self.axes[::-1])

    def as_matrix(self, *, column: bool) -> "Lazy":
        """Return a view of a vector as a matrix of one column, or of one row."""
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
        """Read the whole array into memory."""
        return self[tuple(slice(0, size) for size in self.shape)]

    @property
    def chunk(self) -> tuple[int, int]:
        """The rows and columns in one of the source's chunks, for a view that is a matrix.

        A source that declares no chunks is taken to be row-major.
        """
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
        """Yield a matrix's entries in row-major order, in bands of rows. A long row comes in parts."""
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
        """Yield bands of rows that split no chunk of a Dask array, so that each chunk is computed once."""
        top, step = 0, self.band_rows
        for bottom in itertools.accumulate(
            (1,) if self.axes[0] is None else self.source.chunks[self.axes[0]]
        ):
            if bottom - top >= step or top < bottom == self.shape[0]:
                yield slice(top, top := bottom)

    @property
    def _corner(self) -> tuple[slice, ...]:
        """The key that selects only the first entry, or nothing if the array is empty."""
        return tuple(slice(0, min(size, 1)) for size in self.shape)

    def _own_key(self, key: tuple[slice, ...]) -> tuple[slice, ...]:
        """Translate the slices of the view into those of the source."""
        return tuple(key[self.axes.index(axis)] for axis in sorted(a for a in self.axes if a is not None))

    def _read(self, key: tuple[slice, ...], *, masks_allowed: bool = False) -> Array:
        """Read a slice of the view, and raise `InvalidArgumentError` if the source fails or misbehaves."""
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
