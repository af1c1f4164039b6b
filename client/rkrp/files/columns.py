"""Resolving the names, indices and ranges of the `columns` option to positions."""

import csv
import operator
import re
from collections.abc import Sequence

from rkrp.files.source import Source, listing, quote


def select_columns(source: Source, width: int, names: Sequence[str] = ()) -> list[int]:
    """Return the positions of `source.columns` among `width` columns, in the order asked for."""
    wanted = source.columns
    if wanted is None:
        return list(range(width))
    if isinstance(wanted, str):
        wanted = [wanted] if wanted in names else next(csv.reader([wanted], skipinitialspace=True))
    positions: list[int] = []
    for item in wanted:
        span = _span(source, item, width, names)
        if not span or span[0] < 0 or span[-1] >= width:
            raise source.error(f"cannot select {quote(str(item))}: the columns run from 0 to {width - 1}")
        positions += span
    if not positions:
        raise source.error("no columns are selected")
    return positions


def _span(source: Source, item: int | str, width: int, names: Sequence[str]) -> range:
    """Return the positions that one name, index or inclusive range stands for. The caller checks bounds."""
    if not isinstance(item, str):
        if isinstance(item, bool) or not hasattr(item, "__index__"):
            raise source.error(f"a column is a name, an index or a range, not {item!r}")
        return range(operator.index(item), operator.index(item) + 1)
    item = item.strip()
    if named := [position for position, name in enumerate(names) if name == item]:
        meanings = sorted({*named, int(item)}) if item.isdecimal() and int(item) < width else named
        if len(meanings) > 1:
            choices = " or ".join(f"{position}-{position}" for position in meanings[:5])
            raise source.error(f"{quote(item)} could mean more than one column; write {choices}")
        return range(named[0], named[0] + 1)
    if match := re.fullmatch(r"(\d+)(?: *(-) *(\d+)?)?", item):
        first, dash, last = match.groups()
        return range(int(first), int(last or (width - 1 if dash else first)) + 1)
    known = f"the names are {listing(map(quote, names))}" if names else "there is no header"
    raise source.error(f"no column is named {quote(item)}: {known}. Indices and ranges look like 0,2-5")
