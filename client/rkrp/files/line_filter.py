"""Telling a table's rows from its blank lines and comments."""

import csv
import re
from collections import deque
from collections.abc import Sequence

from rkrp.files.cells import is_number
from rkrp.files.lines import Batch, Line
from rkrp.files.rows import BLANK, COMMENT, DELIMITERS, without_remark
from rkrp.files.source import Source, quote

_COMMENTS_KEPT = 1000
"""How many of the latest comments are kept, to check whether one could be a row.

The limit bounds memory, and its value is a judgement.
"""


class LineFilter:
    """A filter that takes out the lines that are not rows, and remembers enough to report on them.

    Attributes:
        last_comment: The latest comment that came before any row of its batch, or line 0 if there is none. At
            the top of a file it may hold the columns' names.
        _skipped: For "blank line" and "comment", the number of the first such line and how many there were.
        _octave_variables: How many of Octave's "# name:" comments have been seen, one for each variable.
        _last_row: The text of the latest row that was kept unchanged, for `_is_row` to compare with.
        _marked_row: The first line that starts like a comment but was kept as a row.
        _comments: The latest lines that were dropped as comments.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        self.last_comment = Line(0, "")
        self._skipped: dict[str, tuple[int, int]] = {}
        self._octave_variables = 0
        self._last_row = ""
        self._marked_row: Line | None = None
        self._comments: deque[Line] = deque(maxlen=_COMMENTS_KEPT)

    def rows(self, batch: Batch) -> list[Line]:
        """Return the lines of a batch that are rows, without any comments at their ends."""
        kept: list[Line] = []
        for line in batch.numbered():
            if line.number <= self.source.skip_lines:
                continue
            if BLANK.fullmatch(line.text):
                self._count("blank line", line)
            elif self.source.comments is not False and COMMENT.match(line.text) and not self._is_row(line):
                self._count("comment", line)
                self._check_octave(line)
                self._comments.append(line)
                self.last_comment = self.last_comment if kept else line
            elif self.source.comments is not False and (text := without_remark(line.text)) != line.text:
                self._count("comment", line)
                kept.append(Line(line.number, text))
            else:
                kept.append(line)
                self._last_row = line.text
        return kept

    def report(self, delimiter: str, width: int, columns: Sequence[int]) -> None:
        """Note what was skipped, and what could have been either a comment or a row of this table."""
        for kind, (first, count) in self._skipped.items():
            self.source.note(f"skipped a {kind}" + (f", and {count - 1:,} more" if count > 1 else ""), first)
        option = self.source.option("comments")
        if row := self._marked_row:
            advice = f"if it is a comment, set {option} to yes"
            self.source.note(f"read {quote(row.text)} as a row; {advice}", row.number)
        for line in self._comments if self.source.comments is None else ():
            cells = _cells(line.text, delimiter)
            if len(cells) == width and all(is_number(cells[position]) for position in columns):
                advice = f"if it is a row, set {option} to no"
                self.source.note(f"took {quote(line.text)} for a comment; {advice}", line.number)
                break

    def _is_row(self, line: Line) -> bool:
        """Return whether a line that starts like a comment is a row with a label such as "% growth".

        It must have the same form as the row above. Only "% " counts, since the other marks are more often
        used to comment a row out.
        """
        if self.source.comments or not re.match(r"% [^\W\d]", line.text):
            return False
        for delimiter in self.source.delimiter or DELIMITERS:
            own, above = _cells(line.text, delimiter), _cells(self._last_row, delimiter)
            if len(own) == len(above) > 1 and not is_number(above[0]):
                numbers, expected = list(map(is_number, own)), list(map(is_number, above))
                if (numbers == expected and any(numbers)) or (not above[0] and all(numbers[1:])):
                    self._marked_row = self._marked_row or line
                    return True
        return False

    def _count(self, kind: str, line: Line) -> None:
        first, count = self._skipped.get(kind, (line.number, 0))
        self._skipped[kind] = first, count + 1

    def _check_octave(self, line: Line) -> None:
        """Raise if the comments show a text file of Octave's that is not one plain table.

        Such files say in comments where each variable starts and how it is laid out.
        """
        self._octave_variables += line.text.startswith("# name: ")
        packed = re.match(r"# (ndims: \d|type: .*(sparse|diagonal|permutation|range))", line.text)
        if self._octave_variables > 1 or (self._octave_variables and packed):
            raise self.source.error("is in Octave's own format; save it with save -v7", line.number)


def _cells(text: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([text], delimiter=delimiter), [])]
    except csv.Error:
        return []
