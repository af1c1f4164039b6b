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
"""The largest product that is printed on a terminal without `-o -`.

The value is a judgement, not a measured optimum.
"""
MAPS_FILES = sys.platform != "win32"
"""Whether .npy files are memory-mapped. Windows cannot replace a mapped file, or move one into place."""


class Output:
    """The destination of a product. The constructor raises if such a product could not be written there.

    Run the job inside `receiving`, and then call `deliver`.

    Args:
        path: The file to write. "-" prints any product. So does None, unless it would flood a terminal.
        final: The shape of the product.

    Attributes:
        _file: The file to write, or None to print the product.
        _mapped: Whether the product goes straight into a memory-mapped .npy file as it arrives.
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
        """Build the destination for `a @ b`, from the operands' shapes and types."""
        return cls(path, Shapes.of(a.shape, b.shape).final, product_dtype(a.dtype, b.dtype))

    @contextmanager
    def receiving(self) -> Iterator[Array | None]:
        """Yield the job's `out`: the mapped array if the product goes straight to its file, or else None."""
        if self._file and self._mapped:
            with files.mapped_npy(self._file, self._shape, self._dtype) as out:
                yield out
        else:
            yield None

    def deliver(self, product: Any) -> None:
        """Print or save the product, unless `receiving` has already put it in its file."""
        if not self._file:
            files.write_csv(sys.stdout, product)
            sys.stdout.flush()
        elif not self._mapped:
            files.save(self._file, product)

    def __str__(self) -> str:
        return f"{words.shape(self._shape)}, {self._dtype}" + (f", in {self._file}" if self._file else "")


def _is_redirected() -> bool:
    """Return whether standard output is a file or a pipe, rather than a terminal or a stand-in for one."""
    try:
        return not os.isatty(sys.stdout.fileno())
    except (OSError, ValueError):
        return False
