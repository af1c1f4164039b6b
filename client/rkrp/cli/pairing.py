"""Choosing which labels of two tables to match, since a file does not say which of its cells are labels.

Each table offers candidate labels for its inner axis, the likeliest first, and the first pair that shares a
label is used. A candidate from a comment or from a column of whole numbers is weak evidence. It counts only
if both sides hold the same set of labels, or if the two columns have the same name.
"""

from collections.abc import Sequence
from itertools import product

from rkrp._operands import labels
from rkrp.cli import terminal
from rkrp.cli.reading import Operand
from rkrp.files.cells import parse
from rkrp.files.source import Naming
from rkrp_codes.errors import InvalidArgumentError

_WAY_OUT = "pass --by-position"


def row_order(a: Operand, of_a: Sequence[Naming], b: Operand, of_b: Sequence[Naming]) -> list[int] | None:
    """Return the row of B that goes with each column of A, or None to multiply by position.

    `of_a` and `of_b` are the candidate labels of each operand's inner axis. The result is `labels.row_order`
    for the first pair that shares a label.
    """
    wording = labels.Wording(
        f"the {'rows' if a.transposed else 'columns'} of {a.path}",
        f"the {'columns' if b.transposed else 'rows'} of {b.path}",
        _WAY_OUT,
    )
    unrelated = []
    for left, right in product(of_a, of_b):
        ours, theirs = _comparable(left.labels, right.labels)
        kinds = {left.kind, right.kind}
        # A comment may be prose, and a column of whole numbers may be data that was left out.
        if kinds & {"comment", "numbers"} and not (left.title and left.title == right.title):
            both_rows = not kinds & {"header", "comment"}
            if set(ours) != set(theirs) or (both_rows and ours == theirs):
                continue
            if both_rows:
                raise InvalidArgumentError(
                    f"{wording.left} and {wording.right} have the same numbers in different orders, in a "
                    "column that is left out and may label them. To align the rows, give that column the "
                    f"same name in both files. To multiply by position, {_WAY_OUT}"
                )
        if not set(ours).isdisjoint(theirs):
            return _match(ours, theirs, wording)
        unrelated.append((ours, theirs))
    return _match(*unrelated[0], wording) if unrelated else None


def _match(ours: Sequence[object], theirs: Sequence[object], wording: labels.Wording) -> list[int] | None:
    """Return `labels.row_order` for two lists of labels, and tell the user if it reorders anything."""
    order = labels.row_order(labels.Axis(ours), labels.Axis(theirs), wording, terminal.note)
    if order is not None:
        terminal.note(f"aligned {wording.right} with {wording.left} by their labels")
    return order


def _comparable(ours: Sequence[str], theirs: Sequence[str]) -> tuple[Sequence[object], Sequence[object]]:
    """Return both lists of labels as text if they match so, or else with 1, 01 and 1.0 as one label."""
    if set(ours) == set(theirs):
        return ours, theirs
    return [_value(label) for label in ours], [_value(label) for label in theirs]


def _value(label: str) -> object:
    """Return a label's number if it spells one, or else its text. NaN stays text, to equal itself."""
    number = parse(label, ".")
    return number if number is not None and number == number else label
