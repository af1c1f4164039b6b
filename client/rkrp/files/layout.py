"""Inferring a table's layout from its first rows: titles, the header, row labels and empty margins.

The rows that hold numbers give the table's width and its numeric columns. The data starts after the last row
of text above the first row of numbers. One of the rows above it may be the header, and the rest are titles.
Last, empty columns at the edges and the unnamed index of pandas or R are set aside. A position counts all of
a row's cells from 0, including those.

A row is dropped only on evidence. In doubt it counts as data, where any text in it is an error.
"""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise

from rkrp.files.cells import MISSING, is_number, parse
from rkrp.files.rows import Row
from rkrp.files.source import Source, quote

_RULED_LINE = re.compile(r"(?=.*([-=_*])\1\1)[-=_*+|:\s]+")
"""A line that is drawn with symbols, such as ----+---- under a header."""


@dataclass
class Layout:
    """Where a table's data lies among its lines and cells."""

    first_line: int
    """The number of the line on which the data starts."""
    width: int
    """The number of cells in a typical row."""
    data: range
    """The positions of the cells that are neither the index nor margins. Users number these from 0."""
    margins: list[int]
    """The positions at either edge whose cells are empty in every row."""
    names: list[str]
    """The header's name for each position in `data`, or [] if there is no header."""
    numeric: list[int]
    """The positions at which most rows have numbers."""
    index: list[int]
    """The positions of the row labels that pandas or R wrote, which come before `data`."""
    row_names: list[int] = field(default_factory=list)
    """The positions of such labels that lie inside `data`: left out by default, but numbered as columns."""
    unnamed: int = 0
    """How many leading cells would have no name if the row above the data, being short, were the header."""

    def advice_to_leave_out(self, source: Source) -> str:
        """Return advice, to end a message, on selecting only the numeric columns, or "" if none is simple."""
        numeric = set(self.numeric)
        marks = "".join("n" if position in numeric else " " for position in self.data)
        runs = [(run.start(), run.end() - 1) for run in re.finditer("n+", marks)]
        listed, flag = ",".join(f"{a}-{b}" if a < b else str(a) for a, b in runs), source.flags.get("columns")
        how = f"pass {flag}" if flag else "select columns"
        return f". To leave it out, {how} {listed}" if 0 < len(runs) <= 20 else ""


def find_layout(source: Source, rows: list[Row], delimiter: str) -> Layout:
    """Infer the layout from a sample of the first rows, and note whatever is skipped or in doubt."""
    width, numeric = _numeric_columns(source, rows)
    start = _first_data_row(source, rows, width, numeric)
    above, body = rows[:start], rows[start:]
    if delimiter == "," and width == 2 and not (source.delimiter or source.decimal):
        _check_two_columns(source, above, body)
    header, names = _find_header(source, above, body, width, delimiter)
    row_names: list[int] = []
    if (
        header is None
        and source.header is not False
        and (indented := _indented_header(above, body, width, delimiter))
    ):
        if indented is body[0]:
            above.append(body.pop(0))
        row_names = list(range(width - len(indented.cells)))
        header, names = indented, [""] * len(row_names) + indented.cells
    if header is None and body and (_heads_an_index(body) if source.header is None else source.header):
        header = body.pop(0)
        above.append(header)
        names = (header.cells + [""] * width)[:width]
    if not body:
        raise source.error("has a header but no rows", rows[-1].line)
    for row in above:
        source.note(f"skipped the {'header' if row is header else 'title'} {quote(row.text, 60)}", row.line)
    if header is None and source.header is None:
        _check_first_row(source, body, numeric)
    if header is None and width > 1 and all(row.text.count('"') == 2 for row in body):
        numbered = counts_from(1, [row.cells[0] for row in body]) and all(row.text[0] == '"' for row in body)
        row_names = [0] if numbered else []  # R quotes its row numbers, and no other number.
    if (
        header
        and len(body) > 1
        and not (names[0] or body[0].cells[0])
        and all(row.cells[0] for row in body[1:])
    ):
        advice = f"if it is part of the header, set {source.option('skip_lines')} to {body[0].line - 1}"
        source.note(f"read {quote(body[0].text)}, which has no label, as data; {advice}", body[0].line)

    def empty(position: int) -> bool:
        return not any(any(cells[position : position + 1]) for cells in [names, *(row.cells for row in body)])

    first = next((position for position in range(width) if not empty(position)), 0)
    end = next((position for position in range(width, 0, -1) if not empty(position - 1)), width)
    margins = [*range(first), *range(end, width)]
    if first:
        source.note("skipped the empty cells at the start of each row")
    if end < width:
        source.note("skipped the separator at the end of each row")
    index: list[int] = []
    while (
        not row_names
        and first + 1 < end
        and names
        and re.fullmatch(r"|Unnamed: 0(\.\d+)?", names[first])
        and names[end - 1]
    ):
        source.note("skipped the unnamed index column; columns are numbered without it")
        # Several blank names are the levels of one index. "Unnamed: 0" is an older index, saved again.
        index = [first] if names[first] else [*index, first]
        first += 1
    unnamed = 0 if index or row_names or not above else max(end - len(above[-1].cells), 0)
    data = range(first, end)
    return Layout(body[0].line, width, data, margins, names[first:end], numeric, index, row_names, unnamed)


def _numeric_columns(source: Source, rows: list[Row]) -> tuple[int, list[int]]:
    """Return the usual width of the rows that hold numbers, and the positions at which they mostly do."""
    numbers = [[position for position, cell in enumerate(row.cells) if is_number(cell)] for row in rows]
    widths: Counter[int] = Counter()
    for row, positions in zip(rows, numbers, strict=True):
        widths[len(row.cells)] += len(positions)
    if not widths.total():
        row = rows[min(1, len(rows) - 1)]
        raise source.error(f"found no plain numbers, only rows such as {quote(row.text, 60)}", row.line)
    width = widths.most_common(1)[0][0]
    usual = [found for row, found in zip(rows, numbers, strict=True) if found and len(row.cells) == width]
    counts = Counter(position for found in usual for position in found)
    most = max(counts.values())
    return width, sorted(position for position, count in counts.items() if 2 * count >= most)


def is_word(cell: str) -> bool:
    """Return whether a cell has letters, and is neither a number nor the mark of a missing value."""
    return any(map(str.isalpha, cell)) and not is_number(cell) and not MISSING.fullmatch(cell)


def _is_figure(cell: str) -> bool:
    """Return whether a cell is meant as a number, even if it is spelled like 5% or 1.2.3."""
    return any(map(str.isdigit, cell)) and not is_word(cell)


def _first_data_row(source: Source, rows: list[Row], width: int, numeric: list[int]) -> int:
    """Return the index in `rows` at which the data starts.

    This finds the first clean row of numbers, and then moves up over the rows that are not plainly text, so
    that a damaged first row is reported rather than skipped.
    """

    def cells(row: Row) -> list[str]:
        return [row.cells[position] for position in numeric if position < len(row.cells)]

    def is_text(row: Row) -> bool:
        if _RULED_LINE.fullmatch(row.text):
            return True
        if len(row.cells) != width and numeric[0] == 0 and is_word(row.cells[0]):
            return True
        if width == 1 and row is not rows[0] and any(map(is_number, row.text.split())):
            return False  # "about 1.5" under a header is a bad cell, not a second header.
        telling = cells(row) if len(row.cells) == width else row.cells
        return any(map(is_word, telling)) and not any(map(_is_figure, telling))

    def is_clean(row: Row) -> bool:
        return any(map(is_number, cells(row))) and not any(map(is_word, cells(row))) and not is_text(row)

    start = next((index for index, row in enumerate(rows) if is_clean(row)), len(rows))
    while start and not is_text(rows[start - 1]):
        # Under a header of several rows, pandas gives the index's name a row of its own.
        if (
            start > 2
            and not any(cells(rows[start - 1]))
            and all(len(row.cells) == width for row in rows[start - 3 : start])
        ):
            break
        start -= 1
    if source.header is False:
        full = (index for index, row in enumerate(rows[:start]) if len(row.cells) == width and all(row.cells))
        return next(full, start)
    return start


def counts_from(first: int, cells: list[str]) -> bool:
    """Return whether the cells are the consecutive integers from `first` on."""
    return cells == [str(first + step) for step in range(len(cells))]


def _heads_an_index(rows: list[Row]) -> bool:
    """Return whether the first row is a header although it holds numbers, as pandas' `,0,1,2` is."""
    corner, *names = rows[0].cells
    labels = [row.cells[0] for row in rows[1:]]
    if corner or not names or not labels or not all(labels):
        return False
    return (
        counts_from(0, labels)
        or labels == names
        or not any(map(is_number, labels))
        or (rows[0].text.startswith('""') and counts_from(1, labels))
        or (len(names) > 1 and counts_from(0, names) and len(set(labels)) == len(labels))
    )


def _indented_header(above: list[Row], body: list[Row], width: int, delimiter: str) -> Row | None:
    """Return the header of a space-separated table that has an unnamed index, or None if there is none.

    Between spaces, pandas' empty names for the index show only as the header's indentation.
    """
    if delimiter != " " or not body:
        return None
    header, *rows = body if len(body[0].cells) < width else [*above[-1:], *body]
    lacking, indent = width - len(header.cells), len(header.text) - len(header.text.lstrip(" "))
    if not (rows and 0 < lacking <= indent) or any(row.text[0] == " " for row in rows):
        return None
    # Any other numbers may as well be data under an indented title.
    labels = [row.cells[0] for row in rows]
    numbered = lacking == 1 and counts_from(0, labels)
    words = indent == lacking and not any(is_number(cell) for row in rows for cell in row.cells[:lacking])
    return header if numbered or words else None


def _find_header(
    source: Source, above: list[Row], body: list[Row], width: int, delimiter: str
) -> tuple[Row | None, list[str]]:
    """Return the row of `above` that names the columns and a name for each position, or (None, [])."""
    if source.header is False or not above or not body:
        return None, []
    filled = max((i + 1 for row in body for i, cell in enumerate(row.cells[:width]) if cell), default=1)
    fitting = [row for row in above if len(row.cells) >= filled and not any(row.cells[width:])]
    if fitting:
        header = max(
            reversed(fitting), key=lambda row: sum(any(map(str.isalnum, cell)) for cell in row.cells)
        )
        if filled == 1 or any(header.cells[1:]):  # A spreadsheet pads a title with separators.
            return header, (header.cells + [""] * width)[:width]

    # R's write.table gives the row labels no cell in the header.
    header, labels = above[-1], [row.cells[0] for row in body]
    if len(header.cells) == filled - 1 and all(header.cells):
        names = ["", *header.cells, *[""] * (width - filled)]
        only_labels_quoted = (row.text[0] == '"' and row.text.count('"') < 2 * filled for row in body)
        text_labels = not any(map(is_number, labels)) and (filled > 2 or source.header)
        if text_labels or (header.text[0] == '"' and all(only_labels_quoted)):
            return header, names
        if len(labels) > 1 and counts_from(1, labels):
            if source.header or header.cells[0] == "V1" or (filled > 2 and delimiter != " "):
                return header, names
            raise source.error(
                f"{quote(header.text)} could be a title, or a header above numbered rows. "
                f"Set {source.option('header')} to yes to drop the row numbers, or to no to keep them",
                header.line,
            )
    return None, []


def _check_first_row(source: Source, body: list[Row], numeric: list[int]) -> None:
    """Raise or leave a note if the first row of data could be a header of numbers.

    Such a header may be years, wavelengths, or the 0, 1, 2 that pandas writes as names.
    """
    first, *rest = ([row.cells[i] for i in numeric if i < len(row.cells)] for row in body)
    if not (rest and first):
        return
    counted = bool(re.fullmatch(r"0|(19|20)\d\d", first[0])) and counts_from(int(first[0]), first)
    fractions = not any(re.fullmatch(r"[+-]?\d+", cell) for cells in rest for cell in cells)
    text, line = quote(body[0].text), body[0].line
    labelled_years = first[0] != "0" and any(map(is_word, body[0].cells))
    if counted and len(first) > 1 and (fractions or labelled_years):
        raise source.error(
            f"{text} could be column names or data. Set {source.option('header')} to yes or no", line
        )
    whole = all(re.fullmatch(r"[+-]?\d+", cell) for cell in first) and len(set(first)) == len(first)
    stands_out = (whole and fractions) or (is_evenly_spaced(first) and not any(map(is_evenly_spaced, rest)))
    if stands_out or (counted and len(first) > 1):
        source.note(
            f"read {text} as data; if it names the columns, set {source.option('header')} to yes", line
        )


def is_evenly_spaced(cells: list[str]) -> bool:
    """Return whether the cells are three or more distinct, evenly spaced numbers."""
    values = [value for cell in cells if isinstance(value := parse(cell.replace(",", "."), "."), int | float)]
    steps = [b - a for a, b in pairwise(values)]
    return len(values) == len(cells) > 2 and all(
        abs(step - steps[0]) < 1e-6 * abs(steps[0]) for step in steps
    )


def _check_two_columns(source: Source, above: list[Row], body: list[Row]) -> None:
    """Refuse rows such as 1,05 if something suggests that they are one column with decimal commas."""
    if not body or (above and len(above[-1].cells) > 1):
        return
    if not all(re.fullmatch(r"[+-]?\d+,\d+([eE][+-]\d+)?", row.text) for row in body):
        return
    odd = next((row for row in body if re.match(r"-0,|.*,0\d", row.text)), None)
    if odd or above or source.path.lower().endswith(".tsv"):
        row = odd or body[0]
        raise source.error(
            f"{quote(row.text)} could be two numbers or one with a decimal comma. "
            f"Set {source.option('decimal')} to '.' or ','",
            row.line,
        )
    if all(len(row.cells[1]) > 2 for row in body):
        advice = f"if its comma marks decimals, set {source.option('decimal')} to ','"
        source.note(f"read {quote(body[0].text)} as two numbers; {advice}", body[0].line)
