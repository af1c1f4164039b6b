"""Choosing which of a table's columns make the matrix, when some of them may only label its rows.

Leading columns of text are left out, since they could not be multiplied. Numbers may be data, so they stay,
with a note if they look like labels.
"""

import re
from collections.abc import Sequence
from itertools import pairwise, takewhile

from rkrp.files.cells import MISSING, is_number
from rkrp.files.columns import select_columns
from rkrp.files.layout import Layout, counts_from, is_evenly_spaced, is_word
from rkrp.files.naming import unmerged
from rkrp.files.rows import Row
from rkrp.files.source import Source, quote

_DATE_OR_RANGE = re.compile(r"\d+([-/.])\d+\1\d+.*|\d+[-/:]\d+.*|[(\[].+,.*[)\]]")
_NAME_OF_IDS = re.compile(r"(?i:(.*[\W_])?(id|idx|index|key|no|nr|row|#)\.?)|.*[a-z]I[dD]|level_\d+")
_WHOLE_NUMBER = re.compile(r"[+-]?\d+")
_MOST_COMPARED = 5
"""How many columns, the first included, are compared to see if the first stands out as labels.

The value is a judgement, not a measured optimum.
"""


def default_columns(source: Source, layout: Layout, rows: Sequence[Row], names: Sequence[str]) -> list[int]:
    """Return the positions of the columns that were asked for, or else of all but the leading labels.

    `rows` is a sample of the data, from which the labels are recognised.
    """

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
        if is_number(cells(labels[0])[0]):
            doubt = f"; to keep it, set {source.option('columns')} to 0-"
        source.note(f"left out {which} as labels, such as {quote(cells(labels[0])[0])}{doubt}")
    kept = data[len(labels) :]
    keys = list(zip(*(unmerged(cells(position)) for position in [*layout.index, *labels]), strict=False))
    columns = [cells(position) for position in kept[:_MOST_COMPARED]]
    first, name = len(labels), names[len(labels)] if names else ""
    lacks_a_name = layout.unnamed == kept[0] + 1 and len(set(columns[0])) == len(rows) > 1
    if len(kept) > 1 and (lacks_a_name or _may_be_labels(columns, name, keys)):
        source.note(
            f"read column {first}{f' ({quote(name)})' if name else ''} as data; if it labels the rows, "
            f"set {source.option('columns')} to {first + 1}-"
        )
    return list(kept)


def _if_header(source: Source) -> str:
    """Return advice, to end a note, for a table in which no header was found."""
    return f", and found no header; if the first row is one, set {source.option('header')} to yes"


def _may_be_labels(columns: list[list[str]], name: str, keys: list[tuple[str, ...]]) -> bool:
    """Return whether the first of `columns` stands out from the others as ids or as an axis.

    `name` is that column's name, and `keys` holds the labels that each row already has.
    """
    cells, *others = columns
    if cells and _NAME_OF_IDS.fullmatch(name):
        return True
    if len(cells) < 2 or len(set(keys)) == len(cells):
        return False
    if is_evenly_spaced(cells) and not any(map(is_evenly_spaced, others)):
        return True
    if not all(map(_WHOLE_NUMBER.fullmatch, cells)):
        return False
    if keys:  # The keys repeat, so this column may be their next level.
        return len(set(zip(keys, cells, strict=False))) == len(cells) > len(set(cells))
    fractions = not all(_WHOLE_NUMBER.fullmatch(cell) for column in others for cell in column)
    distinct, ordered = len(set(cells)) == len(cells), all(int(a) <= int(b) for a, b in pairwise(cells))
    if name:
        return (distinct and ordered) or (fractions and (distinct or ordered))
    return counts_from(0, cells) or (len(cells) > 2 and (counts_from(1, cells) or (fractions and distinct)))
