"""A factor as it arrives: a checked header, then its panels.

A panel is a slice of the factor's columns, with all its rows. Panels are sent one after another, so that a
worker can multiply one while the next arrives. Each is multiplied in runs of at most `RUN_DEPTH` columns.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from rkrp_proto import dtypes, sparse
from rkrp_proto.refusal import Refusal
from rkrp_proto.v1 import worker_pb2
from rkrp_runtime.sharing.regions import Bytes
from rkrp_worker.accumulator import runs
from rkrp_worker.blas import RUN_DEPTH, Array


class Supply(Protocol):
    """Where the bytes of panels come from: a `Stream`, or the task's header alone."""

    def expect(self, total_bytes: int, first: bytes = b"") -> None: ...

    async def fill(self, target: Bytes) -> None: ...

    async def finish(self) -> None: ...


@dataclass(frozen=True)
class Panels:
    """The shape and layout of one factor's panels.

    A sparse factor is one panel with one run, and that run is its packed bytes.

    Attributes:
        inner: The columns of the whole factor.
        depth: The columns of each panel but the last, which may have fewer.
        column_major: Whether each panel is laid out column by column.
        nonzeros: How many entries a sparse factor stores, or None for a dense one.
    """

    rows: int
    inner: int
    depth: int
    dtype: np.dtype[Any]
    column_major: bool
    nonzeros: int | None = None

    @classmethod
    def parse(cls, factor: worker_pb2.Factor, inner: int, depth: int) -> "Panels":
        """Return the layout that a factor's header describes. Raises `Refusal` if the header is invalid."""
        dtype = dtypes.to_numpy(factor.dtype)
        if dtype.kind not in "fc" or dtype.itemsize < 4:
            raise Refusal("INVALID_ARGUMENT", f"a worker does not compute in {dtype.name}")
        if not (factor.rows and inner and depth):
            raise Refusal("INVALID_ARGUMENT", "rows, inner and panel_depth must be at least 1")
        if depth < inner and depth % RUN_DEPTH:
            raise Refusal("INVALID_ARGUMENT", f"panel_depth {depth} is not a multiple of {RUN_DEPTH}")
        if factor.HasField("nonzeros"):
            return cls(factor.rows, inner, inner, dtype, False, factor.nonzeros)
        return cls(factor.rows, inner, min(depth, inner), dtype, factor.column_major)

    @property
    def starts(self) -> range:
        """The first column of each panel."""
        return range(0, self.inner, self.depth)

    @property
    def panel_bytes(self) -> int:
        """The size of a full panel."""
        return self.rows * self.depth * self.dtype.itemsize if self.nonzeros is None else self.total_bytes

    @property
    def total_bytes(self) -> int:
        """The size of the factor."""
        if self.nonzeros is not None:
            return sparse.size_bytes(self.rows, self.nonzeros, self.dtype)
        return self.rows * self.inner * self.dtype.itemsize

    @property
    def need_bytes(self) -> int:
        """The memory needed to stream the factor: a panel to multiply, and another to receive."""
        return min(len(self.starts), 2) * self.panel_bytes

    def bytes_before(self, column: int) -> int:
        """Return the total size of the panels that hold any column before this one."""
        return min(-(-column // self.depth) * self.panel_bytes, self.total_bytes)

    def runs(self, start: int, buffer: Array) -> list[Array]:
        """Return views of the runs of the panel at column `start`, which lies at the front of `buffer`."""
        if self.nonzeros is not None:
            return [buffer]
        shape = (self.rows, min(self.depth, self.inner - start))
        entries = buffer[: shape[0] * shape[1] * self.dtype.itemsize].view(self.dtype)
        return runs(entries.reshape(shape, order="F" if self.column_major else "C"))

    def whole(self, data: Array, *, copy: bool = False) -> Any:
        """Return the factor as a matrix, given all its bytes. Raises `Refusal` for a malformed sparse one."""
        if self.nonzeros is not None:
            return sparse.unpack(data, (self.rows, self.inner), self.nonzeros, self.dtype, copy=copy)
        if self.column_major or len(self.starts) == 1:
            return data.view(self.dtype).reshape(
                (self.rows, self.inner), order="F" if self.column_major else "C"
            )
        return np.hstack([run for at in self.starts for run in self.runs(at, data[self.bytes_before(at) :])])

    async def read(self, supply: Supply, start: int, buffer: Array) -> list[Array]:
        """Receive the panel at column `start` into `buffer`, and return its runs."""
        await supply.fill(buffer[: self.bytes_before(start + 1) - self.bytes_before(start)])
        return self.runs(start, buffer)
