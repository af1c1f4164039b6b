"""`Source`, which every reader is given: the file, the caller's options, the size limit and the messages."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import IO, Any, Literal

import numpy as np
from numpy.typing import DTypeLike, NDArray

from rkrp._operands.sparse import fault_of
from rkrp_codes.errors import InvalidArgumentError

Array = NDArray[Any]

DEFAULT_MAX_BYTES = 16 * 2**30
"""The default limit on an array's size, which stops a damaged header from claiming any amount of memory.

The value is a judgement.
"""
_OVERHEAD_BYTES = 2**16
"""The bytes that a file may hold beside its numbers, such as a workbook's styles, however low the limit.

The value is a judgement.
"""


def quote(text: str, limit: int = 40) -> str:
    """Quote text from a file for a message, cut short and safe to print."""
    return repr(text if len(text) <= limit else text[:limit] + "...")


def listing(items: Iterable[str], limit: int = 20) -> str:
    """Join the first `limit` items with commas, and say how many more there are."""
    every = list(items)
    return ", ".join(every[:limit]) + (f" and {len(every) - limit} more" if len(every) > limit else "")


def dimensions(shape: Sequence[int]) -> str:
    return "x".join(map(str, shape)) or "scalar"


def library(module: str, extra: str, subject: str) -> Any:
    """Import an optional module, or raise an error that says which extra of rkrp `subject` needs."""
    try:
        return import_module(module)
    except ImportError:
        name = module.partition(".")[0]
        raise InvalidArgumentError(f"{subject} needs {name}: pip install 'rkrp[{extra}]'") from None


def _size(count: int) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count:,} bytes"


@dataclass(frozen=True)
class Variable:
    """One of a file's named values, such as a MATLAB variable, a dataset or a sheet.

    Attributes:
        description: Its shape or its kind, for messages that list what the file holds.
        read: A function that reads the value, or None unless it is an array of numbers.
    """

    description: str
    read: Callable[[], Any] | None = None


@dataclass(frozen=True)
class Naming:
    """A label for each row of a table, or for each column.

    Attributes:
        kind: Where the labels come from: the header, a comment above the table, the index that pandas or R
            wrote, or columns of "text" or "numbers" that are left out of the matrix.
        title: For "text" and "numbers", the header's names for those columns, joined with commas.
    """

    kind: Literal["header", "comment", "index", "text", "numbers"]
    labels: list[str]
    title: str = ""


@dataclass
class Source:
    """The options and the state of one call of `load`. Fields not listed here are `load`'s arguments.

    Attributes:
        path: The FILE of FILE:NAME.
        name: The NAME of FILE:NAME, or None.
        notes: The messages so far about what was skipped or in doubt. They are delivered when reading ends.
        namings: The candidate labels of each axis (0 for rows, 1 for columns). The caller adds a key for each
            axis whose labels it wants, and the reader of a table fills in the list.
    """

    path: str
    name: str | None
    columns: str | Sequence[int | str] | None = None
    max_bytes: int = DEFAULT_MAX_BYTES
    mmap: bool = False
    header: bool | None = None
    skip_lines: int = 0
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    symmetry: str | None = None
    flags: Mapping[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    namings: dict[int, list[Naming]] = field(default_factory=dict)
    sparse: bool = False
    comments: bool | None = None

    def option(self, name: str) -> str:
        """Return the name by which the caller knows an option: a command's flag, or else `name` itself."""
        return self.flags.get(name, name)

    def by_flag(self, name: str) -> str:
        """Return " with --flag", to end a sentence of advice, or "" if the option has no flag."""
        return f" with {self.flags[name]}" if name in self.flags else ""

    def _locate(self, message: str, line: int | None) -> str:
        return f"{self.path}, line {line}: {message}" if line else f"{self.path}: {message}"

    def error(self, cause: str, line: int | None = None) -> InvalidArgumentError:
        """Build an error that names the file and the line, for the caller to raise."""
        return InvalidArgumentError(self._locate(cause, line))

    def note(self, message: str, line: int | None = None) -> None:
        """Record a message about something skipped or in doubt, with the file and the line."""
        self.notes.append(self._locate(message, line))

    def check_size(self, shape: Sequence[int], dtype: DTypeLike, line: int | None = None) -> int:
        """Return the bytes that an array would take, or raise if that is over the size limit.

        Call it before allocating what a header claims.
        """
        lengths = [int(length) for length in shape]
        if min(lengths, default=0) < 0:
            raise self.error(f"the shape {dimensions(lengths)} is negative", line)
        size = math.prod(lengths) * np.dtype(dtype).itemsize
        if size > self.max_bytes:
            cause = f"{dimensions(lengths)} values of {np.dtype(dtype).name} need {_size(size)}"
            raise self._over_the_limit(cause, line)
        return size

    def check_sparse_size(self, shape: Sequence[int], dtype: DTypeLike, line: int | None = None) -> None:
        """Raise if the shape of a sparse matrix puts it over the size limit.

        If the matrix is to stay sparse, that counts one index for each row or column, whichever are more.
        Otherwise it counts the dense array. The stored entries are checked separately.
        """
        self.check_size([max(shape)] if self.sparse else shape, np.int64 if self.sparse else dtype, line)

    def from_sparse(self, matrix: Any) -> Any:
        """Validate a SciPy sparse matrix, and return it dense, or as CSR if it is to stay sparse."""
        self.check_sparse_size(matrix.shape, matrix.dtype)
        if cause := fault_of(matrix):
            raise self.error(f"the sparse matrix is damaged: {cause}")
        if self.sparse and matrix.ndim == 2:
            import scipy.sparse

            return scipy.sparse.csr_array(matrix)
        self.check_size(matrix.shape, matrix.dtype)
        return np.asarray(matrix.toarray())

    def check_unpacked(self, size: int, bytes_for_each: int = 1) -> None:
        """Raise if `size` bytes of unpacked content are too many for the size limit.

        The content may take `bytes_for_each` bytes for each byte of the array that it holds.
        """
        if size > self.max_bytes * bytes_for_each + _OVERHEAD_BYTES:
            raise self._over_the_limit(f"unpacks to {_size(size)} or more")

    def _over_the_limit(self, cause: str, line: int | None = None) -> InvalidArgumentError:
        remedy = f". Raise it{self.by_flag('max_bytes')}" if self.flags else ""
        return self.error(f"{cause}, over the size limit of {_size(self.max_bytes)}{remedy}", line)

    def pieces(self, stream: IO[bytes], bytes_for_each: int = 1) -> Iterator[bytes]:
        """Yield all of a stream in pieces, and raise as soon as their total fails `check_unpacked`."""
        size = 0
        while piece := stream.read(1 << 20):
            self.check_unpacked(size := size + len(piece), bytes_for_each)
            yield piece

    def library(self, module: str, extra: str, what: str) -> Any:
        """Import a module that a format needs, or raise an error that says how to install it."""
        return library(module, extra, f"{self.path}: is {what}, which")

    def choose(self, variables: Mapping[str, Variable], usual: str | None = None) -> Any:
        """Read the variable that was asked for, or else the only array, or else the one named `usual`."""

        def describe(names: Iterable[str]) -> str:
            return listing(f"{quote(name, 70)} ({variables[name].description})" for name in names)

        arrays = {name: variable.read for name, variable in variables.items() if variable.read}
        contents = describe(variables) or "nothing"
        if self.name is not None:
            if self.name not in arrays:
                raise self.error(f"has no array of numbers named {quote(self.name)}; it holds {contents}")
            return arrays[self.name]()
        if not arrays:
            raise self.error(f"has no array of numbers; it holds {contents}")
        chosen = usual if usual is not None and usual in arrays else next(iter(arrays))
        if len(arrays) > 1 and chosen != usual:
            raise self.error(f"holds several arrays: {describe(arrays)}. Pick one with {self.path}:NAME")
        if others := [name for name in variables if name != chosen]:
            self.note(f"read {quote(chosen)} and skipped {listing(map(quote, others), 5)}")
        return arrays[chosen]()
