"""Splitting lines into rows of cells: comments, blank lines, the delimiter and quoting."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rkrp.files.cells import is_number
from rkrp.files.lines import Line
from rkrp.files.source import Source

# A spreadsheet's #N/A, #DIV/0! or #### is a bad cell. Taking it for a comment would lose a row.
_HASH = r"#(?!N/A|NV\b|[A-Z/0]+!|NAME\?|##+ *[,;\t] *[-\d#])"
COMMENT = re.compile(rf"\s*(?:{_HASH}|%|//|```)")
BLANK = re.compile(r'[\s,;|]*|(?:""[,;\t ])+""')
_REMARK = re.compile(rf'(?<=[\d.]) +{_HASH}[^"]*$|\t# [^"\t]*$')
"""A comment at the end of a line of data."""
_GAP_AFTER_QUOTE = re.compile(r'" +(?=[,;\t|]|$)')

# Commas come late because they are also decimal marks, and spaces last because they also pad cells.
DELIMITERS = "\t;|, "


class Row(NamedTuple):
    """A row of cells, with the number and the text of the line on which it starts."""

    line: int
    cells: list[str]
    text: str


def without_remark(text: str) -> str:
    """Return a line without the comment at its end, if it has one."""
    return _REMARK.sub("", text) if "#" in text else text


def split(source: Source, lines: Sequence[Line], delimiter: str) -> Iterator[Row]:
    """Split lines into rows of stripped cells. A row takes several lines if a quoted cell does."""
    reader = csv.reader(
        (_tidy(line.text, delimiter) + "\n" for line in lines),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=True,
    )
    while reader.line_num < len(lines):
        first = lines[reader.line_num]
        try:
            cells = next(reader)
        except csv.Error as error:
            raise source.error(f"a quote is misplaced or a cell too long ({error})", first.number) from None
        yield Row(first.number, [cell.strip() for cell in cells], first.text)


def _tidy(text: str, delimiter: str) -> str:
    """Normalise the white space that `csv` would misread: tabs among spaces, or spaces after a quote."""
    if delimiter == " ":
        return text.replace("\t", " ").strip()
    return _GAP_AFTER_QUOTE.sub('"', text) if '" ' in text else text


def find_delimiter(lines: Sequence[Line], decimal: str | None) -> str:
    """Infer the delimiter from a sample of lines.

    Each line votes for the delimiter that leaves the most of its digits in cells that are numbers.
    """
    votes: Counter[str] = Counter()
    for line in reversed(lines):  # A tie goes to the later lines, which are not titles.
        # Commas can be both marks only if cells are quoted.
        candidates = DELIMITERS.replace(",", "") if decimal == "," and '"' not in line.text else DELIMITERS
        scores = {delimiter: _score(line.text[:2000], delimiter) for delimiter in candidates}
        if re.search(r"[^\W\d]{2}", line.text[:2000]) and sum(scores.values()) > scores[" "]:
            scores[" "] = 0  # The spaces are those of text, as in: 12 Main St 4,5
        if scores["\t"] and re.search(r"(?<!\S)[^\W\d]\d", line.text[:2000]):
            scores[" "] = 0  # Likewise in a label such as Q1 2024, before a tab.
        if any(scores.values()):
            votes[max(scores, key=scores.__getitem__)] += 1
    # In a single column of numbers, the only spaces are those of titles.
    if votes[" "] <= sum(len(text.split()) == 1 and is_number(text.strip()) for _, text in lines):
        del votes[" "]
    if votes:
        return votes.most_common(1)[0][0]
    return ";" if decimal == "," else ","


def _score(text: str, delimiter: str) -> int:
    """Count the digits and letters that fall in numeric cells when a line is split at `delimiter`."""
    if delimiter not in (text := _tidy(text, delimiter)):
        return 0
    cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    numbers = [cell for cell in map(str.strip, cells) if is_number(cell)]
    return sum(sum(map(str.isalnum, cell)) for cell in numbers) if len(cells) > 1 else 0
