"""Reading a request's first message, and refusing from it alone whatever cannot be done.

The sizes below estimate a job's memory before any of its data has come. They are allowances chosen by
judgement, not exact counts: too small risks running out of memory, and too large makes jobs wait or spool.
"""

from dataclasses import dataclass

import numpy as np

from rkrp_codes.code import Code
from rkrp_codes.errors import InvalidArgumentError, LimitError
from rkrp_codes.operands import DType, working_precision
from rkrp_codes.partition import block_height
from rkrp_codes.sketch import most_segments
from rkrp_master.service.limits import Limits
from rkrp_master.store.stored import held_bytes
from rkrp_proto import dtypes
from rkrp_proto.v1.matrix_pb2 import Matrix
from rkrp_runtime import defaults

_SCALE_BYTES = 96
"""The memory for each row of A and column of B: its scale, the check's secret, and its part of a strip."""
_CHECK_BYTES = 96
"""The memory for the check's expected values.

It is needed for each row of A and column of B, against each block or segment of the other operand.
"""
_DECODER_BYTES = 64
"""The memory for each entry of the code's generator matrix, with the decoder's copies and factors of it."""
_ROWS_IN_FLIGHT = 4
"""How many rows are held at once while a product with an empty inner dimension, all zeros, is sent."""
_SPOOLING_DIVISOR = 4
"""A job too large for the memory budget keeps arrays of the budget divided by this, and spools the rest."""
_STREAMING_BYTES = 64 << 20
"""The most that is reserved, beyond a job's arrays, for data on its way in and out."""


@dataclass(frozen=True)
class Operand:
    """A matrix as its header describes it. `sent_shape` is before any transposition."""

    sent_shape: tuple[int, int]
    dtype: DType
    transposed: bool
    message: Matrix

    @classmethod
    def parse(cls, name: str, message: Matrix, *, with_entries: bool = True) -> "Operand":
        """Check and return an operand that the client sends, or only describes if `with_entries` is False."""
        source = message.WhichOneof("source")
        if source in ("stored_id", "same_as_a"):
            raise InvalidArgumentError(f"{name} cannot be given by {source}")
        if message.conjugated:
            raise InvalidArgumentError(f"{name} is conjugated, which only a stored matrix can be")
        operand = cls(
            (message.rows, message.cols), dtypes.to_numpy(message.dtype), message.transposed, message
        )
        if operand.nonzeros is not None and (
            message.values or operand.layers > 1 or operand.dtype == np.float16
        ):
            raise InvalidArgumentError(
                f"{name} is sparse, so it cannot have values, layers or float16 entries"
            )
        if not with_entries:
            return operand
        entries = message.rows * message.cols * operand.layers
        described = f"{name} is {message.rows} × {message.cols}"
        if message.values and source:
            raise InvalidArgumentError(f"{name} has both values and {source}")
        if message.values and operand.dtype != np.float64:
            raise InvalidArgumentError(
                f"{name} has values, which are float64, and dtype {operand.dtype.name}"
            )
        if source == "data" and len(message.data) != operand.size_bytes:
            raise InvalidArgumentError(
                f"{described} {operand.dtype.name}, which is {operand.size_bytes:,} bytes, "
                f"but its data has {len(message.data):,}"
            )
        if (
            source not in ("data", "region_offset")
            and not message.streamed
            and (len(message.values) != entries or operand.nonzeros is not None)
        ):
            raise InvalidArgumentError(f"{described}, but has {len(message.values)} values and not {entries}")
        return operand

    @property
    def shape(self) -> tuple[int, int]:
        """The operand's shape, after any transposition."""
        return self.sent_shape[::-1] if self.transposed else self.sent_shape

    @property
    def layers(self) -> int:
        """How many matrices are stacked in the operand, which is 1 unless the job is a batch."""
        return max(self.message.layers, 1)

    @property
    def nonzeros(self) -> int | None:
        """How many entries a sparse operand holds, or None if the operand is dense."""
        return self.message.nonzeros if self.message.HasField("nonzeros") else None

    @property
    def size_bytes(self) -> int:
        """The size of the operand's data as it is sent, over all its layers."""
        return held_bytes(self.sent_shape, self.nonzeros, self.dtype) * self.layers

    @property
    def shared_bytes(self) -> int:
        """How much of the operand is in the job's region of shared memory: all of it, or none."""
        return self.size_bytes if self.message.HasField("region_offset") else 0


def deadline_seconds(asked: float | None, call_seconds: float | None) -> float:
    """Return how long a job may take, given its own deadline and the time left of its gRPC call.

    It is the sooner of the two, or the default with neither. The call's is cut a little short, so that the
    explanation of a missed deadline arrives in time.
    """
    if asked is not None and not asked > 0:
        raise InvalidArgumentError(f"the deadline must be a positive number of seconds, not {asked}")
    limits = [asked] if asked else []
    if call_seconds is not None and call_seconds < defaults.LONGEST_DEADLINE_SECONDS:
        limits.append(call_seconds - min(call_seconds / 10, 0.5))
    return min(min(limits, default=defaults.DEADLINE_SECONDS), defaults.LONGEST_DEADLINE_SECONDS)


def check_shapes(a: tuple[int, ...], b: tuple[int, ...]) -> tuple[int, int, int]:
    """Return the rows, the inner dimension and the columns of a product, or raise if there is none."""
    if a[1] != b[0]:
        raise InvalidArgumentError(
            f"cannot multiply {a[0]} × {a[1]} by {b[0]} × {b[1]}: a has {a[1]} columns and b has {b[0]} rows"
        )
    return a[0], a[1], b[1]


@dataclass(frozen=True)
class Footprint:
    """An estimate of the memory that a job will hold.

    Attributes:
        array_bytes: The size of the operands and results, which can be spooled to disk.
        table_bytes: The size of the scales, checks and decoder, which cannot. In a thin job, or one with a
            large code, they are the larger part.
    """

    array_bytes: int
    table_bytes: int

    @classmethod
    def checked(
        cls,
        shape: tuple[int, int, int],
        dtype: DType,
        code: Code,
        sent_bytes: int,
        limits: Limits,
        products: int,
    ) -> "Footprint":
        """Estimate the footprint of so many products of this shape, or raise `LimitError` past a limit."""
        rows, inner, columns = shape
        if rows and inner and columns:
            m, n = code.m or 1, code.n or 1
            entries = m * block_height(rows, m) * n * block_height(columns, n)
            parts = 2 if dtype.kind == "c" else 1
            arrays = 2 * entries * working_precision(dtype).itemsize * parts
            segments = max(rows * most_segments(columns, rows), columns * most_segments(rows, inner))
            checks = (rows * n + columns * m + segments) * _CHECK_BYTES
            decoder = m * n * (m * n + (code.parity or 0)) * _DECODER_BYTES
            tables = (rows + columns) * _SCALE_BYTES + checks * parts + decoder
        else:
            entries, arrays = rows * columns, 0
            tables = min(rows, 1) * columns * dtype.itemsize * _ROWS_IN_FLIGHT
        entries, arrays, tables = entries * products, arrays * products, tables * (products if inner else 1)
        if (size := sent_bytes + entries * dtype.itemsize) > limits.max_job_bytes:
            raise LimitError(
                f"the operands and the product are {size:,} bytes, "
                f"and a job may have {limits.max_job_bytes:,} (--max-job-bytes)"
            )
        if tables > limits.max_table_bytes:
            raise LimitError(
                f"the job needs {tables:,} bytes that cannot be spooled, and the master allows "
                f"{limits.max_table_bytes:,} (--memory); split its longest dimension, or use fewer blocks"
            )
        return cls(sent_bytes + arrays, tables)

    def claim(self, budget_bytes: int, limbs: int, shared_bytes: int = 0) -> tuple[int, int]:
        """Return how much of the budget to reserve, and how much of that arrays may take before they spool.

        The `shared_bytes` of operands in shared memory are left out, since the segment pool has counted them.
        """
        streaming = min(2 * self.array_bytes, _STREAMING_BYTES)
        need = allowance = self.array_bytes - shared_bytes + streaming
        if need + self.table_bytes > budget_bytes:
            allowance = min(allowance, budget_bytes // _SPOOLING_DIVISOR)
            need = allowance + min(streaming, budget_bytes // 2)
        return min(need + limbs * self.table_bytes, budget_bytes), allowance
