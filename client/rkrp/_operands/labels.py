"""Matching the labels of A's columns with those of B's rows, so that a product pairs like with like.

| the two sides' labels | the product |
|---|---|
| are missing on either side, or are the same sequence | goes by position |
| are the same set, with no repeats | is aligned |
| share none | goes by position, with a warning |
| partly overlap, or repeat in different orders | is refused |

Containers are known by their attributes, so no library of theirs is imported.
"""

import re
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from rkrp_codes.errors import InvalidArgumentError, LabelWarning

_MOST_NAMED = 4
"""The most labels that a message lists."""
_LONGEST_NAME = 60
"""The most characters of one label that a message shows."""
_UNNAMED_DIMENSION = re.compile(r"dim_\d+")
"""Matches the names that xarray makes up for dimensions that were given none."""


@dataclass(frozen=True)
class Axis:
    """The labels and names that an operand has for its inner dimension.

    Attributes:
        labels: A label for each position, or None if the operand has none.
        dimensions: The names of all the operand's dimensions, as xarray has them.
    """

    labels: Sequence[Any] | None = None
    dimensions: tuple[Hashable, ...] = ()


@dataclass(frozen=True)
class Wording:
    """The phrases for warnings and errors about labels, which differ between the library and the command.

    Attributes:
        left: What to call A's columns.
        right: What to call B's rows.
        advice: The advice on how to ask for a product by position.
    """

    left: str = "the columns of a"
    right: str = "the rows of b"
    advice: str = "drop the labels of either, with .to_numpy() or numpy.asarray"


def computed(value: Any) -> Any:
    """Compute a Dask frame or series into a pandas one, and return any other value as it is.

    The row labels of a Dask frame are not known until it is computed.
    """
    return value.compute() if all(hasattr(type(value), name) for name in ("divisions", "compute")) else value


def columns_of(value: Any) -> Axis:
    """Return the inner axis of a left operand."""
    return _axis(value, -1)


def rows_of(value: Any) -> Axis:
    """Return the inner axis of a right operand."""
    return _axis(value, -2 if hasattr(type(value), "dims") and len(value.dims) > 2 else 0)


def _axis(value: Any, axis: int) -> Axis:
    def has(*names: str) -> bool:
        # Of the type, since a frame also gives its columns as attributes, and one may be named "dims".
        return all(hasattr(type(value), name) for name in names)

    if has("dims", "indexes"):  # xarray
        name = value.dims[axis]
        coordinate = value.coords[name].to_index() if name in set(value.coords) else None
        return Axis(coordinate, tuple(value.dims))
    if has("axes", "iloc"):  # pandas, and the libraries that copy it
        return Axis(value.axes[axis])
    if axis == -1:  # Other tables name only their columns. Arrow's `columns` are the data.
        for attribute in filter(has, ("column_names", "columns")):
            if isinstance(names := getattr(value, attribute), Iterable):
                return Axis(list(names))
    return Axis()


def _warn(message: str) -> None:
    """Issue a `LabelWarning` at the first caller outside rkrp, so that each of its lines warns once."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("rkrp."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, LabelWarning, stacklevel=level)


def row_order(
    left: Axis, right: Axis, wording: Wording | None = None, warn: Callable[[str], None] = _warn
) -> list[int] | None:
    """Return, for each of A's columns, the row of B that goes with it, or None to pair them by position.

    The two axes must have the same length. Raises `InvalidArgumentError` if their labels cannot be aligned.

    >>> row_order(Axis(["x", "y", "z"]), Axis(["z", "x", "y"]))
    [1, 2, 0]
    """
    wording = wording or Wording()
    _check_dimensions(left.dimensions, right.dimensions, wording)
    if left.labels is None or right.labels is None or _equal_indexes(left.labels, right.labels):
        return None
    ours, theirs = _keys(left.labels), _keys(right.labels)
    if ours == theirs or len(ours) != len(theirs):  # then one side's are not a label for each position
        return None
    columns, rows = Counter(ours), Counter(theirs)
    if columns.keys().isdisjoint(rows):
        warn(
            f"{wording.left} ({_some(columns)}) and {wording.right} ({_some(rows)}) share no label, so they "
            f"are paired by position. If that is meant, {wording.advice}"
        )
        return None
    if columns.keys() != rows.keys():
        sides = ((wording.left, columns, rows), (wording.right, rows, columns))
        cause = "partly overlap: " + ", and ".join(
            f"only {side} have {_some(key for key in own if key not in other)}"
            for side, own, other in sides
            if own.keys() - other.keys()
        )
    elif len(columns) < len(ours):
        repeated = (key for key in columns if max(columns[key], rows[key]) > 1)
        cause = f"are in different orders, and repeat {_some(repeated)}, so they cannot be aligned"
    else:
        positions = {key: position for position, key in enumerate(theirs)}
        return [positions[key] for key in ours]
    raise InvalidArgumentError(
        f"the labels of {wording.left} and {wording.right} {cause}. "
        f"Make them agree, or to multiply by position, {wording.advice}"
    )


def _check_dimensions(left: tuple[Hashable, ...], right: tuple[Hashable, ...], wording: Wording) -> None:
    """Raise if two xarray operands share one named dimension, and the product would not sum over it.

    xarray itself sums over the dimension that two arrays share, wherever it is.
    """
    shared = [name for name in left if name in right and not _UNNAMED_DIMENSION.fullmatch(str(name))]
    if len(shared) == 1 and max(len(left), len(right)) <= 2 and left[-1] != right[0]:
        raise InvalidArgumentError(
            f"a has the dimensions {left} and b has {right}, so the product would not sum over the one that "
            f"they share. Transpose them so that {shared[0]!r} is last in a and first in b, "
            f"or to multiply by position, {wording.advice}"
        )


def _equal_indexes(left: Any, right: Any) -> bool:
    """Return whether two indexes are known to be equal, without making an object of each label.

    This is the usual case, and there may be millions of labels.
    """
    return left is right or (type(left) is type(right) and hasattr(left, "equals") and left.equals(right))


def _keys(labels: Any) -> list[Hashable]:
    return [_key(label) for label in (labels.tolist() if hasattr(labels, "tolist") else labels)]


def _key(label: Any) -> Hashable:
    """Return a label in a hashable form that equals itself. NaN, NaT and NA all become None."""
    if isinstance(label, str | int):
        return label
    if isinstance(label, tuple | list):
        return _key(label[0]) if len(label) == 1 else tuple(map(_key, label))
    if not isinstance(label, Hashable):
        return repr(label)
    try:
        return label if label == label else None
    except TypeError:  # pandas' NA is neither true nor false
        return None


def _some(keys: Iterable[Hashable]) -> str:
    """Return the first few labels as text for a message."""
    names = [repr(key)[:_LONGEST_NAME] for key in islice(keys, _MOST_NAMED + 1)]
    return ", ".join(names[:_MOST_NAMED]) + (", ..." if len(names) > _MOST_NAMED else "")
