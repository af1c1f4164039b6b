"""Which lines of a table are rows, and which are blank or comments."""

import csv
import re

from rkrp.files.cells import is_number
from rkrp.files.lines import Batch, Line
from rkrp.files.rows import BLANK, COMMENT, DELIMITERS, without_remark
from rkrp.files.source import Source, quote


class Sieve:
    """Takes out the lines that are not rows, and keeps count of them."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.last_comment = Line(0, "")
        self._skipped: dict[str, tuple[int, int]] = {}
        self._octave_types = 0
        self._header = self._last_row = ""
        self._doubted = False

    def rows(self, batch: Batch) -> list[Line]:
        kept: list[Line] = []
        for line in batch.numbered():
            if line.number <= self.source.skip_lines:
                continue
            if BLANK.fullmatch(line.text):
                self._count("blank line", line)
            elif self.source.comments is not False and COMMENT.match(line.text) and not self._is_row(line):
                self._count("comment", line)
                self._check_octave(line)
                self.last_comment = self.last_comment if kept else line
            elif self.source.comments is not False and (text := without_remark(line.text)) != line.text:
                self._count("comment", line)
                kept.append(Line(line.number, text))
            else:
                kept.append(line)
                self._header, self._last_row = self._header or line.text, line.text
        return kept

    def report(self) -> None:
        for kind, (first, count) in self._skipped.items():
            self.source.note(f"skipped a {kind}" + (f", and {count - 1:,} more" if count > 1 else ""), first)

    def _is_row(self, line: Line) -> bool:
        """Whether a comment's mark only begins a label, as in "% growth"."""
        for delimiter in "" if self.source.comments else self.source.delimiter or DELIMITERS:
            own, above, header = (
                _cells(text, delimiter) for text in (line.text, self._last_row, self._header)
            )
            if len(own) == len(above) > 1 and any(map(is_number, own[1:])) and not is_number(above[0]):
                if any(is_number(cell) > is_number(ours) for ours, cell in zip(own, above, strict=True)):
                    continue
                indexed = len(header) == len(own) and not header[0]
                if indexed or (own[0][0] != "#" and any(map(is_number, above))):
                    return True
                if not self._doubted:
                    self._doubted = True
                    advice = f"if it is a row, set {self.source.option('comments')} to no"
                    self.source.note(f"took {quote(line.text)} for a comment; {advice}", line.number)
        return False

    def _count(self, kind: str, line: Line) -> None:
        first, count = self._skipped.get(kind, (line.number, 0))
        self._skipped[kind] = first, count + 1

    def _check_octave(self, line: Line) -> None:
        """Octave's text files say in comments where a variable starts and how it is laid out."""
        self._octave_types += line.text.startswith("# name: ")
        packed = re.match(r"# (ndims: \d|type: .*(sparse|diagonal|permutation|range))", line.text)
        if self._octave_types > 1 or (self._octave_types and packed):
            raise self.source.error("is in Octave's own format; save it with save -v7", line.number)


def _cells(text: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([text], delimiter=delimiter), [])]
    except csv.Error:
        return []
