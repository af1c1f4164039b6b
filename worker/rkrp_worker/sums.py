"""A factor that a task names instead of sending: a weighted sum of blocks that the worker keeps or maps."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rkrp_proto.refusal import Refusal
from rkrp_proto.v1 import worker_pb2 as pb
from rkrp_proto.v1.sharing_pb2 import Place
from rkrp_runtime.sharing.regions import Bytes
from rkrp_worker.accumulator import runs
from rkrp_worker.blas import RUN_DEPTH, Array
from rkrp_worker.blocks import Block, Blocks
from rkrp_worker.panels import Panels

Regions = Mapping[int, Bytes]
"""The regions of shared memory that the worker has mapped for one master, by id."""

_SMALLEST_BUFFER = 16
"""The ufunc buffer size while a sum is formed. With a larger one, NumPy would copy a strided part, and its
weights, before it multiplies them."""


class Sum:
    """A factor that is a sum of blocks, each with an optional weight for every row.

    The sum is formed one run at a time, when that run is asked for. A plain factor, which is a single
    unweighted block with all the rows, is read where it lies. A sparse factor must be plain.

    Attributes:
        blocks: The blocks of the terms that the worker keeps, leaving out those in shared memory.
        _terms: For each term, its block or its view of shared memory, and its column of weights or None.
    """

    def __init__(self, shape: Panels, terms: Sequence[pb.Term], blocks: Blocks, regions: Regions) -> None:
        self.rows, self.dtype, self._inner = shape.rows, shape.dtype, shape.inner
        self.nonzeros, self._shape = shape.nonzeros, shape
        self.blocks: list[Block] = []
        self._terms: list[tuple[Block | Array, Array | None]] = []
        for term in terms:
            if not 0 < term.rows <= self.rows:
                raise Refusal("INVALID_ARGUMENT", f"a term has {term.rows} rows, and its factor {self.rows}")
            self._terms.append((self._source(term, blocks, regions), self._weights(term)))
        self._is_one_block = len(terms) == 1 and terms[0].rows == self.rows and not terms[0].weights
        if self.nonzeros is not None and not self._is_one_block:
            raise Refusal("INVALID_ARGUMENT", "a sparse factor cannot be a sum")

    @property
    def need_bytes(self) -> int:
        """The memory that a task needs for this factor: its cached blocks, and room to add up one run."""
        cached = sum(block.panels.total_bytes for block in set(self.blocks) if block.evictable)
        return cached + (
            0 if self._is_one_block else 2 * self.rows * min(self._inner, RUN_DEPTH) * self.dtype.itemsize
        )

    @property
    def copy_bytes(self) -> int:
        """The extra memory that a sparse product needs for a copy of this factor.

        It is zero for a plain, dense, column-major factor, which is read where it lies.
        """
        source = self._terms[0][0]
        ready = source.panels.column_major if isinstance(source, Block) else source.flags.f_contiguous
        return 0 if self._is_one_block and ready and self.nonzeros is None else self._shape.total_bytes

    def whole(self) -> Any:
        """Return the whole factor as one matrix. All its blocks must have arrived."""
        if not self._is_one_block:
            total = np.empty((self.rows, self._inner), self.dtype, order="F")
            for number, run in enumerate(runs(total)):
                run[...] = self._sum(number)
            return total
        if isinstance(source := self._terms[0][0], Block):
            return source.matrix()
        return source if self.nonzeros is None else self._shape.whole(source, copy=True)

    def runs(self, numbers: range) -> Iterator[Array]:
        """Return an iterator over the factor's runs with these numbers."""
        if not self._is_one_block:
            return map(self._sum, numbers)
        if isinstance(source := self._terms[0][0], Block):
            return iter(source.runs[numbers.start : numbers.stop])
        return iter(runs(source[:, numbers.start * RUN_DEPTH : numbers.stop * RUN_DEPTH]))

    def _sum(self, number: int) -> Array:
        """Return one run of the weighted sum. A term with fewer rows than the factor counts as zero below."""
        columns = slice(number * RUN_DEPTH, (number + 1) * RUN_DEPTH)
        parts = [
            source.runs[number] if isinstance(source, Block) else source[:, columns]
            for source, _ in self._terms
        ]
        total = np.zeros_like(parts[0], shape=(self.rows, parts[0].shape[1]))
        weighted = np.empty_like(total)
        with np.errstate(all="ignore"):
            np.setbufsize(_SMALLEST_BUFFER)  # until the block ends
            for part, (_, weights) in zip(parts, self._terms, strict=True):
                rows = slice(0, len(part))
                total[rows] += part if weights is None else np.multiply(part, weights, out=weighted[rows])
        return total

    def _source(self, term: pb.Term, blocks: Blocks, regions: Regions) -> Block | Array:
        """Return a term's block or view of shared memory. Raises `Refusal` if it is missing or misshapen."""
        if term.HasField("place") and self.nonzeros is not None:
            return matrix_at(
                term.place, (1, self._shape.total_bytes), (0, 1), np.dtype(np.uint8), regions
            ).ravel()
        if term.HasField("place"):
            strides = term.place.row_stride, term.place.column_stride
            return matrix_at(term.place, (term.rows, self._inner), strides, self.dtype, regions)
        self.blocks.append(block := blocks.find(term.block_id))
        if (columns := block.panels.inner) != self._inner:
            raise Refusal("INVALID_ARGUMENT", f"the share has {columns} columns, not {self._inner}")
        if (block.panels.rows, block.panels.dtype, block.panels.nonzeros) != (
            term.rows,
            self.dtype,
            self.nonzeros,
        ):
            raise Refusal("INVALID_ARGUMENT", "a term does not have the rows and the type of its block")
        return block

    def _weights(self, term: pb.Term) -> Array | None:
        real = np.finfo(self.dtype.char).dtype
        if len(weights := term.weights) not in (0, term.rows * real.itemsize):
            raise Refusal("INVALID_ARGUMENT", "a term needs a weight for each row, or none")
        return np.frombuffer(weights, real.newbyteorder("<"))[:, None] if weights else None


def matrix_at(
    place: Place, shape: tuple[int, int], strides: tuple[int, int], dtype: np.dtype[Any], regions: Regions
) -> Array:
    """Return a view of shared memory. Raises `Refusal` unless it is aligned and within a mapped region."""
    if (region := regions.get(place.region)) is None:
        raise Refusal("NOT_FOUND", "the worker has not mapped this region")
    end = place.offset + (shape[0] - 1) * strides[0] + (shape[1] - 1) * strides[1] + dtype.itemsize
    if max(end, *strides) > len(region) or any(n % dtype.itemsize for n in (place.offset, *strides)):
        raise Refusal("INVALID_ARGUMENT", "a place is misaligned, or not all within its region")
    return np.ndarray(shape, dtype, region, place.offset, strides)
