"""Reading Matrix Market files.

A file has a banner, comments, a size line and then one entry on each line. The coordinate format gives each
entry with its indices, from 1, and the array format gives only values, column by column. A matrix with any
symmetry but "general" stores one triangle. If the banner is missing, the format is inferred from the size
line and the first entry.

The entries are read with `numpy.loadtxt`. SciPy's `mmread` stops at the first character that it does not
expect, so it takes both 1,5 and 1.0D+02 for 1.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import IO, Any

import numpy as np

from rkrp.files.cells import OUT_OF_RANGE, loadtxt, overflows, parse
from rkrp.files.lines import Batch, Line, batches
from rkrp.files.source import Array, Source, dimensions, quote

SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")

_DTYPES = {
    "real": "f8",
    "double": "f8",
    "pattern": "f8",
    "complex": "c16",
    "integer": "i8",
    "unsigned-integer": "u8",
}
_BANNER = re.compile(r"\s*%+\s*matrixmarket", re.IGNORECASE)


@dataclass
class _Header:
    """What the banner and the size line say.

    Attributes:
        coordinate: Whether the entries come with indices, as opposed to the array format.
        vector: Whether the file holds a vector, whose `shape` is then one column.
        field: The type of the values, a key of `_DTYPES`. A "pattern" has positions and no values.
        symmetry: One of `SYMMETRIES`, or None if a coordinate file has no banner and the caller gave none.
        entries: How many entries must follow the size line.
        line: The number of the size line.
    """

    coordinate: bool
    vector: bool
    field: str
    symmetry: str | None
    shape: tuple[int, int]
    entries: int
    line: int
    ignored: int = 0
    """How many values follow the indices on each line of a pattern. They are parsed and ignored."""

    @property
    def entry_dtype(self) -> np.dtype[Any]:
        """The structured dtype of one entry's line: its indices, if any, and then its values."""
        indices = ["row", "column"][: self.coordinate * (2 - self.vector)]
        values = {
            "pattern": [(f"value {n + 1}", "f8") for n in range(self.ignored)],
            "complex": [("value", "f8"), ("imaginary", "f8")],
        }
        return np.dtype(
            [(index, "i8") for index in indices] + values.get(self.field, [("value", _DTYPES[self.field])])
        )


def read(source: Source, stream: IO[bytes]) -> Any:
    remaining = batches(source, stream)
    top: list[Line] = []
    for batch in remaining:
        top += batch.numbered()
        if sum(map(_is_data, top)) > 1:
            break
    header = _read_header(source, top)
    (source.check_sparse_size if header.coordinate else source.check_size)(
        header.shape, _DTYPES[header.field], header.line
    )
    source.check_size([header.entries], _DTYPES[header.field], header.line)

    rest = [line.text for line in top[header.line :]]
    entries = _read_entries(source, header, chain([Batch(header.line + 1, rest, "")], remaining))
    if header.field == "pattern":
        values = np.ones(len(entries))
    else:
        values = entries["value"].astype(_DTYPES[header.field])
        if header.field == "complex":
            values.imag = entries["imaginary"]

    if header.coordinate:
        columns = np.zeros(len(entries), int) if header.vector else entries["column"] - 1
        matrix = _assemble(source, header, entries["row"] - 1, columns, values)
    elif header.symmetry == "general":
        matrix = values.reshape(header.shape, order="F")
    else:
        columns, rows = np.triu_indices(header.shape[0], header.symmetry == "skew-symmetric")
        matrix = _assemble(source, header, rows, columns, values)
    return matrix[:, 0] if header.vector else matrix


def _is_data(line: Line) -> bool:
    """Return whether a line is neither blank nor a comment."""
    return line.text.lstrip()[:1] not in ("", "%", "#")


def _read_header(source: Source, top: list[Line]) -> _Header:
    """Parse the banner and the size line. `top` is the file's first lines, up to at least the first entry."""
    data = filter(_is_data, top)
    if (size := next(data, None)) is None:
        raise source.error("has no size line")
    sizes = size.text.partition("%")[0].split()
    if banner := next((line for line in top[: size.number] if _BANNER.match(line.text)), None):
        words = _BANNER.sub("", banner.text).lower().split()
        expected = (("matrix", "vector"), ("coordinate", "array"), tuple(_DTYPES), SYMMETRIES)
        words += ["general"] * (len(words) == 3)
        for word, known in zip([*words, "", "", "", ""], expected, strict=False):
            if word not in known:
                raise source.error(f"the banner has {quote(word)} for {' or '.join(known)}", banner.number)
        header = _Header(words[1] == "coordinate", words[0] == "vector", words[2], words[3], (0, 0), 0, 0)
    else:
        coordinate = len(sizes) > 2
        field = "pattern" if coordinate and len(next(data, size).text.split()) == 2 else "real"
        symmetry = source.symmetry or (None if coordinate else "general")
        header = _Header(coordinate, False, field, symmetry, (0, 0), 0, 0)
        source.note(f"has no banner; read as {'coordinate' if coordinate else 'array'} {field}")

    count = 2 - header.vector + header.coordinate
    if len(sizes) != count or not all(re.fullmatch(r"[0-9]{1,30}", word) for word in sizes):
        raise source.error(
            f"expected a size line of {count} whole numbers, not {quote(size.text)}", size.number
        )
    rows, columns = int(sizes[0]), 1 if header.vector else int(sizes[1])
    if header.symmetry not in (None, "general") and rows != columns:
        raise source.error(f"a {header.symmetry} matrix must be square, not {rows}x{columns}", size.number)
    if header.field == "pattern" and not header.coordinate:
        raise source.error("the banner says both array and pattern, which leaves nothing to read")
    if header.field == "unsigned-integer" and header.symmetry == "skew-symmetric":
        raise source.error("the banner says both unsigned and skew-symmetric")
    if header.field == "pattern" and (entry := next(filter(_is_data, top[size.number :]), None)):
        header.ignored = max(min(len(entry.text.partition("%")[0].split()) - (2 - header.vector), 2), 0)
        if header.ignored:
            source.note("is marked pattern but has values; read each entry as 1, as SciPy does", entry.number)
    header.shape, header.line = (rows, columns), size.number
    if header.coordinate:
        header.entries = int(sizes[-1])
    elif header.symmetry == "general":
        header.entries = rows * columns
    else:
        header.entries = rows * (rows - 1 if header.symmetry == "skew-symmetric" else rows + 1) // 2
    return header


def _read_entries(source: Source, header: _Header, body: Iterable[Batch]) -> Array:
    """Read the entries into a structured array, and check their indices and their number."""
    dtype = header.entry_dtype
    pieces, count = [], 0
    for batch in body:
        piece = loadtxt(batch.lines, dtype, ndmin=1)
        if piece is None or any(np.isinf(piece[name]).any() for name in dtype.names or ()):
            lines = filter(_is_data, batch.numbered())
            piece = np.array([tuple(_parse_entry(source, line, dtype)) for line in lines], dtype)
        for axis, length in zip(("row", "column"), header.shape, strict=True):
            if axis in (dtype.names or ()) and (bad := (piece[axis] < 1) | (piece[axis] > length)).any():
                cause = f"{axis} {piece[axis][bad.argmax()]} is outside 1 to {length}"
                raise source.error(cause, _line_of(batch, int(bad.argmax())))
        if count + len(piece) > header.entries:
            cause = f"there are more entries than the {header.entries:,} that the size line gives"
            raise source.error(cause, _line_of(batch, header.entries - count))
        pieces.append(piece)
        count += len(piece)
    if count < header.entries:
        raise source.error(
            f"the size line gives {header.entries:,} entries, but {count:,} follow", header.line
        )
    return np.concatenate(pieces)


def _line_of(batch: Batch, entry: int) -> int:
    """Return the line number of a batch's entry, where entries are counted from 0."""
    return list(filter(_is_data, batch.numbered()))[entry].number


def _parse_entry(source: Source, line: Line, dtype: np.dtype[Any]) -> Iterator[int | float]:
    """Yield the numbers on one line. This slow path knows more spellings, and can say what is wrong."""
    words = line.text.partition("%")[0].split()
    if len(words) != len(dtype.names or ()):
        raise source.error(f"expected {', '.join(dtype.names or ())}, not {quote(line.text)}", line.number)
    for position, word in enumerate(words):
        value = None if "," in word else parse(word, ".")
        if value is None or isinstance(value, complex):
            cause = OUT_OF_RANGE if overflows(word) else "is not a real number"
            raise source.error(f"{quote(word)} {cause}", line.number)
        if dtype[position].kind != "f":
            limits = np.iinfo(dtype[position])
            exact = isinstance(value, int) or (value.is_integer() and abs(value) < 2**53)
            if not exact or not limits.min <= value <= limits.max:
                raise source.error(
                    f"{quote(word)} is not an integer that fits in {limits.dtype}", line.number
                )
        yield value


def _assemble(source: Source, header: _Header, rows: Array, columns: Array, values: Array) -> Any:
    """Put entries in their places, and mirror them if they are one triangle of the matrix."""
    below, above = rows > columns, rows < columns
    if header.symmetry is None and header.shape[0] == header.shape[1] and below.any() != above.any():
        raise source.error(
            f"has no banner and holds one triangle of a {dimensions(header.shape)} matrix, which could be "
            f"symmetric or triangular. Set {source.option('symmetry')} to symmetric or general"
        )
    if header.symmetry not in (None, "general"):
        off = below | above
        if below.any() and above.any():
            stored = rows[below] + 1j * columns[below]
            if np.isin(columns[above] + 1j * rows[above], stored).any():
                raise source.error(
                    f"is marked {header.symmetry} but lists entries on both sides of the diagonal; "
                    "if it lists them all, mark it general"
                )
        mirrored = values[off].conj() if header.symmetry == "hermitian" else values[off]
        if header.symmetry == "skew-symmetric":
            if values.dtype.kind == "i" and (mirrored == -(2**63)).any():
                raise source.error("the negative of an entry does not fit in int64")
            if values[~off].any():
                source.note("is marked skew-symmetric but its diagonal is not zero; kept it as written")
            mirrored = -mirrored
        rows, columns = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
        values = np.concatenate([values, mirrored])

    from scipy.sparse import coo_array

    matrix = coo_array((values, (rows, columns)), header.shape).tocsr()
    if repeats := len(values) - matrix.nnz:
        if values.dtype.kind in "iu" and np.abs(values.astype(float)).sum() >= 2**63:
            raise source.error("repeats entries whose sum might not fit in int64")
        source.note(f"added up entries that share a position ({repeats:,} repeated)")
    if source.sparse and header.coordinate and not header.vector:
        return matrix
    source.check_size(header.shape, values.dtype)
    dense, entries = np.zeros(header.shape, values.dtype), matrix.tocoo()
    dense[entries.coords] = entries.data  # adding to zeros, as SciPy does, would lose the sign of -0.0
    return dense
