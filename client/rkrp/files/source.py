"""What every reader is given: the file, the caller's choices, the size limit and a way to complain."""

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
_OVERHEAD_BYTES = 2**16
"""What a file may hold beside its numbers, such as a workbook's styles, however low the limit."""


def quote(text: str, limit: int = 40) -> str:
    """Text from a file, made short and safe to print."""
    return repr(text if len(text) <= limit else text[:limit] + "...")


def listing(items: Iterable[str], limit: int = 20) -> str:
    """The first few items, and how many more there are."""
    every = list(items)
    return ", ".join(every[:limit]) + (f" and {len(every) - limit} more" if len(every) > limit else "")


def dimensions(shape: Sequence[int]) -> str:
    return "x".join(map(str, shape)) or "scalar"


def library(module: str, extra: str, subject: str) -> Any:
    """Import a module that an extra installs."""
    try:
        return import_module(module)
    except ImportError:
        name = module.partition(".")[0]
        raise InvalidArgumentError(f"{subject} needs {name}: pip install 'rkrp[{extra}]'") from None


def _size(count: int) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count:,} bytes"


@dataclass(frozen=True)
class Variable:
    """One of a file's named values. `read` is None unless it is an array of numbers."""

    description: str
    read: Callable[[], Any] | None = None


@dataclass(frozen=True)
class Naming:
    """A label for each row of a table, or for each column.

    Attributes:
        kind: Where they are from. "text" and "numbers" are columns that are left out of the matrix.
        title: What the header calls such a column.
    """

    kind: Literal["header", "comment", "index", "text", "numbers"]
    labels: list[str]
    title: str = ""


@dataclass
class Source:
    """One call of `load`, which describes the options. `name` is the NAME of FILE:NAME.

    Attributes:
        namings: For each axis whose labels are wanted, a list that the reader of a table fills.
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
        """What the caller knows an option as."""
        return self.flags.get(name, name)

    def by_flag(self, name: str) -> str:
        """The end of a sentence that would otherwise leave a command's user to guess the flag."""
        return f" with {self.flags[name]}" if name in self.flags else ""

    def _locate(self, message: str, line: int | None) -> str:
        return f"{self.path}, line {line}: {message}" if line else f"{self.path}: {message}"

    def error(self, cause: str, line: int | None = None) -> InvalidArgumentError:
        return InvalidArgumentError(self._locate(cause, line))

    def note(self, message: str, line: int | None = None) -> None:
        self.notes.append(self._locate(message, line))

    def check_size(self, shape: Sequence[int], dtype: DTypeLike, line: int | None = None) -> int:
        """The bytes that an array would take. Call it before allocating what a header claims."""
        lengths = [int(length) for length in shape]
        if min(lengths, default=0) < 0:
            raise self.error(f"the shape {dimensions(lengths)} is negative", line)
        size = math.prod(lengths) * np.dtype(dtype).itemsize
        if size > self.max_bytes:
            cause = f"{dimensions(lengths)} values of {np.dtype(dtype).name} need {_size(size)}"
            raise self._over_the_limit(cause, line)
        return size

    def check_sparse_size(self, shape: Sequence[int], dtype: DTypeLike, line: int | None = None) -> None:
        """For a sparse matrix, whose entries are checked apart."""
        self.check_size([max(shape)] if self.sparse else shape, np.int64 if self.sparse else dtype, line)

    def from_sparse(self, matrix: Any) -> Any:
        """A SciPy sparse matrix, checked, and as an array unless it is to stay sparse."""
        self.check_sparse_size(matrix.shape, matrix.dtype)
        if cause := fault_of(matrix):
            raise self.error(f"the sparse matrix is damaged: {cause}")
        if self.sparse and matrix.ndim == 2:
            import scipy.sparse

            return scipy.sparse.csr_array(matrix)
        self.check_size(matrix.shape, matrix.dtype)
        return np.asarray(matrix.toarray())

    def check_unpacked(self, size: int, bytes_for_each: int = 1) -> None:
        """For the content of a file, which may take so many bytes for each of its array's."""
        if size > self.max_bytes * bytes_for_each + _OVERHEAD_BYTES:
            raise self._over_the_limit(f"unpacks to {_size(size)} or more")

    def _over_the_limit(self, cause: str, line: int | None = None) -> InvalidArgumentError:
        remedy = f". Raise it{self.by_flag('max_bytes')}" if self.flags else ""
        return self.error(f"{cause}, over the size limit of {_size(self.max_bytes)}{remedy}", line)

    def pieces(self, stream: IO[bytes], bytes_for_each: int = 1) -> Iterator[bytes]:
        """All of a stream, for as long as it passes `check_unpacked`."""
        size = 0
        while piece := stream.read(1 << 20):
            self.check_unpacked(size := size + len(piece), bytes_for_each)
            yield piece

    def library(self, module: str, extra: str, what: str) -> Any:
        """Import what a format needs, or say how to install it."""
        return library(module, extra, f"{self.path}: is {what}, which")

    def choose(self, variables: Mapping[str, Variable], usual: str | None = None) -> Any:
        """Read the variable that was asked for, or else the only array, or else the usual one."""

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
