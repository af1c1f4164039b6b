"""Reading delimited text: CSV, TSV and whitespace-separated tables.

`lines` decodes the file into batches of lines, and `line_filter` drops blank lines and comments. A sample
from the top then settles the delimiter (`rows`), the header and the index (`layout`), and the columns to keep
(`labels`).

Each batch goes to `numpy.loadtxt`. Only a batch that NumPy cannot read is parsed cell by cell (`cells`),
which is slower, but knows more spellings and can say what is wrong.
"""

import re
from collections.abc import Iterator
from itertools import chain
from typing import IO, Any

import numpy as np

from rkrp.files import naming
from rkrp.files.cells import MISSING, OUT_OF_RANGE, Number, is_number, loadtxt, overflows, parse
from rkrp.files.labels import default_columns
from rkrp.files.layout import find_layout
from rkrp.files.line_filter import LineFilter
from rkrp.files.lines import Line, batches
from rkrp.files.rows import Row, find_delimiter, split
from rkrp.files.source import Array, Source, quote

_SAMPLE_CHARACTERS = 2**15
_SAMPLE_LINES = 8
"""The sample that settles the layout grows until it reaches both of these sizes, if there are lines enough.

A larger sample gives more evidence, but is parsed cell by cell. The values are a judgement.
"""

_EMPTY_MATRIX = re.compile(r"# empty (\d+)x(\d+) matrix")
"""The comment that `save` writes in place of a matrix with no entries."""
_EXCEL_DELIMITER = re.compile(r'"?sep=([,;|\t ])"?[,;]*', re.IGNORECASE)
# _HUGE and _BRACKETED find cells that loadtxt would misread: it overflows 1e999, rounds 9007199254740993,
# and takes an accountant's (5) for 5+0j.
_HUGE = re.compile(r"[eE]\+?[3-9]\d\d|[eE]\+?\d{4}|(?<![\d.])\d{16,}(?![\d.])")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_BRACKETED = re.compile(r"\([^j()]*\)")


def read(source: Source, stream: IO[bytes]) -> Array:
    """Read a table as a matrix, and fill in the labels that `source.namings` asks for."""
    line_filter, remaining = LineFilter(source), batches(source, stream)
    top: list[Line] = []
    for batch in remaining:
        top += line_filter.rows(batch)
        if len(top) >= _SAMPLE_LINES:
            break
    delimiter = source.delimiter
    if top and (declared := _EXCEL_DELIMITER.fullmatch(top[0].text)):
        source.note(f"skipped {quote(top[0].text)}", top.pop(0).number)
        delimiter = delimiter or declared[1]
    if not top:
        if empty := _EMPTY_MATRIX.fullmatch(line_filter.last_comment.text):
            shape = int(empty[1]), int(empty[2])
            if 0 in shape:
                return np.zeros(shape)
        raise source.error("has no rows")

    table = _Table(source, top, delimiter, line_filter.last_comment)
    row_names = naming.RowNames(source, table.layout, table.delimiter, table.columns)
    rows = [line for line in top if line.number >= table.layout.first_line]
    pieces = [table.read_lines(rows)]
    if rows_named := 0 in source.namings:
        row_names.add(rows)
    count = len(pieces[0])
    for batch in remaining:
        # Comments can pass for rows when the first column is not being read.
        clean = 0 in table.columns or not any(mark in batch.text for mark in ("#", "%", "//"))
        piece = table.read_fast(batch.lines, batch.text) if clean else None
        pieces.append(table.read_lines(rows := line_filter.rows(batch)) if piece is None else piece)
        if rows_named:
            row_names.add(rows if piece is None else list(batch.numbered()))
        count += len(pieces[-1])
        source.check_size([count, len(table.columns)], pieces[-1].dtype, batch.start)
    line_filter.report(table.delimiter, table.layout.width, table.columns)
    if rows_named:
        source.namings[0] = row_names.namings()
    if 1 in source.namings:
        source.namings[1] = naming.of_columns(table.layout, table.names, table.columns)
    matrix = table.join(pieces)
    if _ends_in_totals(matrix, labelled=len(table.columns) < table.layout.width):
        source.note(
            "read the last row as data, though it is the sum of the others; remove it if it is a total"
        )
    return matrix


def _ends_in_totals(matrix: Array, *, labelled: bool) -> bool:
    """Return whether the last row is the sum of the others, with enough rows for that to be suspicious."""
    if len(matrix) < (3 if labelled else 4) or not matrix[-1].any():
        return False
    with np.errstate(all="ignore"):
        return bool(np.allclose(matrix[:-1].sum(axis=0), matrix[-1], rtol=1e-6, atol=0))


def _has_grouped_digits(source: Source, lines: list[Line]) -> bool:
    """Return whether the commas of rows such as 1,234.50 can only mark thousands.

    If they could also be delimiters, return False and leave a note.
    """
    texts = [line.text.strip() for line in lines]
    grouped = [text for text in texts if "," in text]
    if not grouped or not all(map(_GROUPED.fullmatch, grouped)):
        return False
    ragged = len({text.count(",") for text in texts if is_number(text)}) > 1
    if certain := any("." in text for text in grouped) and (ragged or any(",0" in text for text in grouped)):
        source.note(f"read commas as marks of thousands, as in {quote(grouped[0])}")
    elif not source.decimal:
        advice = f"set {source.option('delimiter')} to ';' and {source.option('decimal')} to '.'"
        source.note(f"read {quote(grouped[0])} as several numbers; if its commas mark thousands, {advice}")
    return certain


class _Table:
    """A table's layout, and what is learnt of its numbers as batches are read.

    Attributes:
        delimiter: The character between cells, where " " stands for any run of spaces and tabs.
        decimal: The decimal mark, or None until the caller or a cell has settled it. Once set, it stays.
        names: A name for each position in `layout.data`, from the header or a comment, or else [].
        columns: The positions of the cells that go into the matrix, in the matrix's order.
        _rounded: Whether an integer that was parsed cell by cell lost digits in becoming a float.
    """

    def __init__(self, source: Source, top: list[Line], delimiter: str | None, comment: Line) -> None:
        self.source = source
        size, count = 0, 0
        while count < len(top) and (size < _SAMPLE_CHARACTERS or count < _SAMPLE_LINES):
            size += len(top[count].text) + 100  # Short lines cost more than their length.
            count += 1
        self.delimiter = delimiter or find_delimiter(top[:count], source.decimal)
        self.decimal = source.decimal
        if self.delimiter == "," and not delimiter and _has_grouped_digits(source, top[:count]):
            self.delimiter, self.decimal = ";", "."
        rows = split(source, top, self.delimiter)
        sample = [row for _, row in zip(range(count), rows, strict=False)]
        self.layout = find_layout(source, sample, self.delimiter)
        self.names = self.layout.names or self._commented_names(comment)
        body = [row for row in sample if row.line >= self.layout.first_line]
        self.columns = default_columns(source, self.layout, body, self.names)
        self._rounded = False

    def _commented_names(self, comment: Line) -> list[str]:
        """Return the column names in a comment, where `numpy.savetxt` puts them, or [] if they do not fit."""
        names = comment.text.lstrip("#%/ ").split(self.delimiter.strip(" ") or None)
        fits = comment.number and len(names) == len(self.layout.data)
        return [name.strip(' "') for name in names] if fits else []

    def read_lines(self, lines: list[Line]) -> Array:
        """Read lines that are known to be rows."""
        texts = [line.text for line in lines]
        text = "\n".join(texts)
        if self.decimal is None:
            if (values := self.read_fast(texts, text)) is not None:
                return values
            self.decimal = self._find_decimal(self._cells(lines))
        if (values := self.read_fast(texts, text)) is not None:
            return values
        numbers = [self._parse(*cell) for cell in self._cells(lines)]
        return self._array(numbers).reshape(-1, len(self.columns))

    def read_fast(self, lines: list[str], text: str) -> Array | None:
        """Read lines with NumPy, or return None if they have to be parsed cell by cell.

        `text` is the same lines as one string. Lines that hold a point are read only as integers until the
        decimal mark is known, since the point could mark thousands.
        """
        if '"' in text and text.count('"') % 2:
            return None
        if self.decimal == ",":
            if self.delimiter == ",":
                return None
            lines = [line.replace(".", "?").replace(",", ".") for line in lines]
        # Unlike usecols, converters leave NumPy checking that every row has the same width.
        converters: dict[int, Any] = dict.fromkeys(set(range(self.layout.width)) - set(self.columns), len)
        converters |= dict.fromkeys(self.layout.margins, {"": 0}.__getitem__)
        options = {"delimiter": self.delimiter.strip(" ") or None, "converters": converters, "quotechar": '"'}
        for dtype in ("i8", "f8", "c16") if self.decimal or "." not in text else ("i8",):
            if dtype == "c16" and ("j" not in text or _BRACKETED.search(text)):
                break
            values = loadtxt(lines, dtype, ndmin=2, **options)
            if values is not None and values.shape[1] == self.layout.width:
                if dtype != "i8" and (np.abs(values) >= 2**53).any() and _HUGE.search(text):
                    break
                return values.take(self.columns, axis=1)
        return None

    def _cells(self, lines: list[Line]) -> Iterator[tuple[Row, int]]:
        """Yield each selected cell as its row and position, and raise if a row does not fit the layout."""
        end = self.layout.data.stop
        for row in split(self.source, lines, self.delimiter):
            if len(row.cells) < end or any(row.cells[end:]):
                cause = f"expected {end} cells but found {len(row.cells)} in {quote(row.text)}"
                if self.delimiter == "," and re.fullmatch(r"[+-]?\d+(,\d+)?", row.text) and end <= 2:
                    cause += f". If commas are decimal marks here, set {self.source.option('decimal')} to ','"
                raise self.source.error(cause + self._advice_on(row), row.line)
            for position in self.layout.margins:
                if any(row.cells[position : position + 1]):
                    raise self.source.error(f"{quote(row.cells[position])} is in an empty column", row.line)
            yield from ((row, position) for position in self.columns)

    def _find_decimal(self, cells: Iterator[tuple[Row, int]]) -> str | None:
        """Infer the decimal mark, or return None if no cell says anything about it.

        The first cell that can be read in only one way decides. 1,234 and 1.234 can be read in two, and if
        there are only such cells, the mark that is usual with the delimiter is taken. A cell with the other
        mark is then an error.
        """
        doubts: dict[str, tuple[Row, int]] = {}
        for row, position in cells:
            cell = row.cells[position]
            if mark := "," if "," in cell else "." if "." in cell else None:
                readings = [decimal for decimal in ".," if parse(cell, decimal) is not None]
                if readings == [","]:
                    self.source.note(f"read commas as decimal marks, as in {quote(cell)}", row.line)
                if len(readings) == 1:
                    return readings[0]
                if readings:
                    doubts.setdefault(mark, (row, position))
        # Semicolons go with decimal commas, and every other delimiter with points.
        usual, unusual = (",", ".") if self.delimiter == ";" else (".", ",")
        if unusual in doubts:
            row, position = doubts[unusual]
            raise self.source.error(
                f"the {unusual!r} in {quote(row.cells[position])} could mark decimals or thousands. "
                f"Set {self.source.option('decimal')} to '.' or ','",
                row.line,
            )
        if "," in doubts:
            self.source.note("read commas as decimal marks", doubts[","][0].line)
        elif doubts and self.delimiter != ",":
            row, position = doubts["."]
            advice = f"if it marks thousands, set {self.source.option('decimal')} to ','"
            self.source.note(f"read the point in {quote(row.cells[position])} as decimal; {advice}", row.line)
        return usual if doubts else None

    def _parse(self, row: Row, position: int) -> Number:
        """Return a cell's value, or raise an error that says what is wrong and how to get past it."""
        cell = row.cells[position]
        if (value := parse(cell, self.decimal or ".")) is not None:
            if self.delimiter == "\t" and not self.source.delimiter and re.search(r"\d \d", cell):
                option = self.source.option("delimiter")
                cause = f"{quote(cell)} could be one number or several. Set {option} to a tab or a space"
                raise self.source.error(cause, row.line)
            return value
        index = position - self.layout.data.start
        column = f"column {index}" + (f" ({quote(self.names[index])})" if self.names else "")
        remedy = f"Fill it in, or select other columns{self.source.by_flag('columns')}"
        if not cell:
            cause = f"{column} is empty. {remedy}"
        elif MISSING.fullmatch(cell):
            cause = f"{column} has the missing value {quote(cell)}. {remedy}"
        elif overflows(cell):
            cause = f"{column} has {quote(cell)}, which {OUT_OF_RANGE}"
        elif is_number(cell):
            cause = f"{column} has {quote(cell)}, but the file's decimal mark is {self.decimal!r}"
            if self.source.decimal:
                cause += f", which {self.source.option('decimal')} can change"
        else:
            cause = f"{column} has {quote(cell)}, which is not a number"
        if position in self.layout.numeric:
            cause += self._advice_on(row)
        elif not MISSING.fullmatch(cell):
            cause += self.layout.advice_to_leave_out(self.source)
        raise self.source.error(cause, row.line)

    def _advice_on(self, row: Row) -> str:
        """Return advice, to end a message, if a bad row is the first and may be a header, or else ""."""
        if row.line != self.layout.first_line or self.layout.names:
            return ""
        header, skip_lines = map(self.source.option, ("header", "skip_lines"))
        return f". If this line is not data, set {header} to yes or use {skip_lines}"

    def _array(self, numbers: list[Number]) -> Array:
        """Convert numbers to the first of int64, uint64, float64 and complex128 that suits them all."""
        integers = [number for number in numbers if isinstance(number, int)]
        if len(integers) == len(numbers):
            low, high = min(integers, default=0), max(integers, default=0)
            for dtype in (np.int64, np.uint64):
                if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
                    return np.array(integers, dtype)
        self._rounded |= any(float(integer) != integer for integer in integers)
        return np.array(numbers, complex if any(isinstance(number, complex) for number in numbers) else float)

    def join(self, pieces: list[Array]) -> Array:
        """Join the batches into one array, of the narrowest type that holds them all."""
        dtype = np.result_type(*{piece.dtype for piece in pieces})
        integers = [piece for piece in pieces if piece.dtype.kind in "iu"]
        if dtype.kind == "f" and len(integers) == len(pieces) and all((piece >= 0).all() for piece in pieces):
            dtype = np.dtype(np.uint64)
        if dtype.kind in "fc":
            large = (piece[(piece > 2**53) | (piece < -(2**53))].tolist() for piece in integers)
            if self._rounded or any(float(integer) != integer for integer in chain(*large)):
                self.source.note("rounded integers above 2^53, because no integer type holds every cell")
        self.source.check_size([sum(map(len, pieces)), len(self.columns)], dtype)
        return np.concatenate(pieces, dtype=dtype, casting="unsafe")
