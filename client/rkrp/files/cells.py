"""Parsing the text of a table's cells as numbers, in the spellings of many programs and locales."""

import cmath
import re
import unicodedata
import warnings
from typing import Any

import numpy as np

from rkrp.files.source import Array

Number = int | float | complex

MISSING = re.compile(
    r"|[?.*-]|--+|[–—]|n/?a|n\.a\.|<na>|\\N|null|none|missing|#(n/a|nv|[a-z/0]+!|name\?|#+)", re.IGNORECASE
)
"""The spellings of a missing value, including an empty cell and a spreadsheet's errors."""

OUT_OF_RANGE = "is out of range: it is too large for float64"

_TRUTH = {"true": 1, "false": 0}
_REAL = r"(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?|nan)"
_INTEGER = re.compile(r"[+-]?\d{1,300}")
_FLOAT = re.compile(rf"[+-]?{_REAL}")
_COMPLEX = re.compile(rf"(?:([+-]?{_REAL}) ?(?=[+-]))?([+-]?) ?(-?{_REAL})(?:[ij]|im)")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])d(?=[+-]?\d+$)")
_GROUPED = {
    mark: re.compile(
        rf"([+-]?[1-9]\d{{0,2}}(?P<gap>[{gaps} '\u2019])\d{{3}}(?:(?P=gap)\d{{3}})*)([{mark}]\d*)?"
    )
    for mark, gaps in ((".", ","), (",", "."))
}
"""For each decimal mark, the pattern of a number whose digits are grouped in thousands, as in 1,234.5."""


def parse(cell: str, decimal: str) -> Number | None:
    """Return the value of a stripped cell, or None if it is not a number with this decimal mark.

    `float` alone would not do: it takes 1_000, and turns 1e999 into infinity.
    """
    if not cell.isascii():
        if any(unicodedata.category(character) == "No" for character in cell):
            return None  # Normalising would turn 10² into 102.
        cell = re.sub("[−–]", "-", unicodedata.normalize("NFKC", cell))
    cell = cell.lower()
    if grouped := _GROUPED[decimal].fullmatch(cell):
        cell = grouped[1].replace(grouped["gap"], "") + (grouped[3] or "")
    if decimal == ",":
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    if _INTEGER.fullmatch(cell):
        return int(cell)
    if "d" in cell:
        cell = _FORTRAN_EXPONENT.sub("e", cell)
    value: float | complex
    if _FLOAT.fullmatch(cell):
        value = float(cell)
    elif parts := _COMPLEX.fullmatch(cell.removeprefix("(").removesuffix(")")):
        value = complex(float(parts[1] or 0), -float(parts[3]) if parts[2] == "-" else float(parts[3]))
    else:
        return _TRUTH.get(cell)
    return None if cmath.isinf(value) and "inf" not in cell else value


def is_number(cell: str) -> bool:
    """Return whether a cell is a number with either decimal mark, in range or not."""
    return _is_real(cell) or parse(cell, ".") is not None or parse(cell, ",") is not None


def overflows(cell: str) -> bool:
    """Return whether a cell is spelled as a real number, but is too large for float64."""
    return _is_real(cell) and all(parse(cell, mark) is None for mark in ".,")


def _is_real(cell: str) -> bool:
    cell = cell.lower().replace(",", ".")
    return bool(_FLOAT.fullmatch(_FORTRAN_EXPONENT.sub("e", cell) if "d" in cell else cell))


def loadtxt(lines: list[str], dtype: Any, **options: Any) -> Array | None:
    """Read lines with NumPy's fast reader, or return None if it fails or drops a line."""
    if not all(map(str.isascii, lines)):  # NumPy splits 1 000 at a no-break space, and misreads others.
        lines = [line.encode("ascii", "replace").decode() for line in lines]
    with warnings.catch_warnings():
        # Before NumPy 2.3, reading 1.5 as an integer gives 1 and only a warning.
        warnings.filterwarnings("error", ".*integer via a float")
        warnings.filterwarnings("ignore", ".*contained no data")
        try:
            values: Array = np.loadtxt(lines, dtype, comments=None, **options)
        except (ValueError, DeprecationWarning):
            return None
    return values if len(values) == len(lines) else None
