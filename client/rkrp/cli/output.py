"""Where the product goes: standard output, a file written afterwards, or a .npy filled as it arrives."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rkrp import files
from rkrp._operands.shapes import Shapes
from rkrp._presentation import words
from rkrp_codes.errors import InvalidArgumentError
from rkrp_codes.operands import DType, product_dtype
from rkrp_codes.partition import Array
from rkrp_runtime import machine

MOST_PRINTED_ENTRIES = 10_000
MAPS_FILES = sys.platform != "win32"
"""Windows cannot replace a file that is mapped, or put one in its place."""


class Output:
    """The destination of a product. Making one raises if it could not take it.

    Args:
        path: "-" prints any product, and so does None, unless it is large and would fill a screen.
    """

    def __init__(self, path: str | None, final: tuple[int, ...], dtype: DType) -> None:
        self._shape, self._dtype = final, dtype
        self._file = None if path == "-" else path
        entries = math.prod(self._shape)
        is_npy = self._file and self._file.lower().endswith(".npy")
        self._mapped = bool(MAPS_FILES and is_npy and self._shape and entries)
        shape, size_bytes = words.shape(self._shape), entries * self._dtype.itemsize
        if path is None and entries > MOST_PRINTED_ENTRIES and not _is_redirected():
            raise InvalidArgumentError(
                f"the product is {shape}, too large to print. Name a file with -o, such as -o c.npy, "
                "or print it anyway with -o -"
            )
        if self._file:
            files.check_output(self._file, self._shape, self._dtype)
        if not self._mapped and size_bytes > machine.memory_bytes():
            raise InvalidArgumentError(
                f"the product is {shape}, and its {words.size(size_bytes)} do not fit in memory"
                + (
                    ". Name a .npy file with -o, which is written as the product arrives"
                    if MAPS_FILES
                    else ""
                )
            )

    @classmethod
    def of_product(cls, path: str | None, a: Any, b: Any) -> "Output":
        """For `a @ b`."""
        return cls(path, Shapes.of(a.shape, b.shape).final, product_dtype(a.dtype, b.dtype))

    @contextmanager
    def receiving(self) -> Iterator[Array | None]:
        """Give the job's `out`, if the product goes straight to its file."""
        if self._file and self._mapped:
            with files.mapped_npy(self._file, self._shape, self._dtype) as out:
                yield out
        else:
            yield None

    def deliver(self, product: Any) -> None:
        """Write the product, unless `receiving` did."""
        if not self._file:
            files.write_csv(sys.stdout, product)
            sys.stdout.flush()
        elif not self._mapped:
            files.save(self._file, product)

    def __str__(self) -> str:
        return f"{words.shape(self._shape)}, {self._dtype}" + (f", in {self._file}" if self._file else "")


def _is_redirected() -> bool:
    """Whether standard output is a file or a pipe, and not a terminal or something that stands in for one."""
    try:
        return not os.isatty(sys.stdout.fileno())
    except (OSError, ValueError):
        return False
