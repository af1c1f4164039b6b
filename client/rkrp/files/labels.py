"""Which of a table's columns make the matrix, when some of them may only label its rows.

Text is left out, since it could not be multiplied. Whole numbers may be data, so they stay, with a note.
"""

import re
from collections.abc import Sequence
from itertools import pairwise, takewhile

from rkrp.files.cells import MISSING, is_number
from rkrp.files.columns import select_columns
from rkrp.files.layout import Layout, counts_from, is_word
from rkrp.files.rows import Row
from rkrp.files.source import Source, quote

_DATE_OR_RANGE = re.compile(r"\d+([-/.])\d+\1\d+.*|\d+[-/:]\d+.*|[(\[].+,.*[)\]]")
_NAME_OF_IDS = re.compile(r"(?i:(.*[\W_])?(id|idx|index|key|no|nr|row|#)\.?)|.*[a-z]I[dD]|level_\d+")
_WHOLE_NUMBER = re.compile(r"[+-]?\d+")


def default_columns(source: Source, layout: Layout, rows: Sequence[Row], names: Sequence[str]) -> list[int]:
    """The positions of those that were asked for, or else of all but the labels, judged from some rows."""

    def cells(position: int) -> list[str]:
        return [row.cells[position] for row in rows if position < len(row.cells)]

    def is_label(position: int) -> bool:
        if position in layout.row_names:
            return True
        filled = [cell for cell in cells(position) if not (MISSING.fullmatch(cell) or is_number(cell))]
        named = (is_word(cell) or _DATE_OR_RANGE.fullmatch(cell) for cell in filled)
        return position not in layout.numeric and bool(filled) and all(named)

    data = layout.data
    if source.columns is not None:
        return [data[index] for index in select_columns(source, len(data), names)]
    labels = list(takewhile(is_label, data[:-1]))
    if labels:
        which = "column 0" if len(labels) == 1 else f"columns 0 to {len(labels) - 1}"
        doubt = "" if layout.names or source.header is not None else _if_header(source)
        source.note(f"left out {which} as labels, such as {quote(cells(labels[0])[0])}{doubt}")
    first, *others = data[len(labels) :]
    name = names[first - data.start] if names else ""
    fractions = any(
        not _WHOLE_NUMBER.fullmatch(cell) for row in rows for cell in row.cells[first + 1 :] if cell
    )
    if others and _may_be_ids(cells(first), name, fractions=fractions, labelled=bool(labels or layout.index)):
        index = first - data.start
        source.note(
            f"read column {index}{f' ({quote(name)})' if name else ''} as data; if it numbers the rows, "
            f"set {source.option('columns')} to {index + 1}-"
        )
    return [first, *others]


def _if_header(source: Source) -> str:
    return f", and found no header; if the first row is one, set {source.option('header')} to yes"


def _may_be_ids(cells: list[str], name: str, *, fractions: bool, labelled: bool) -> bool:
    if not (cells and all(map(_WHOLE_NUMBER.fullmatch, cells))):
        return False
    if _NAME_OF_IDS.fullmatch(name):
        return True
    distinct, ordered = len(set(cells)) == len(cells), all(int(a) <= int(b) for a, b in pairwise(cells))
    if len(cells) < 2 or (labelled and not fractions):
        return False
    if name:
        return (distinct and ordered) or (fractions and (distinct or ordered or labelled))
    return counts_from(0, cells) or (len(cells) > 2 and (counts_from(1, cells) or (fractions and distinct)))
