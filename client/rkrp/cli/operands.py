"""Reading the command's operands as arrays that can be multiplied, with errors that name the file."""

from pathlib import Path
from typing import Any

from rkrp._descriptors import STANDARD_INPUT
from rkrp._operands import inputs
from rkrp._operands.pair import aligned, turned
from rkrp._presentation import words
from rkrp.cli import pairing, terminal
from rkrp.cli.output import MAPS_FILES
from rkrp.cli.reading import Operand, flags
from rkrp.client import Client
from rkrp.files import loading
from rkrp.files.source import Naming, Source
from rkrp_codes.errors import InvalidArgumentError

_Namings = dict[int, list[Naming]]
"""The candidate labels of a table, by axis."""


def read(a: Operand, b: Operand, *, by_position: bool = False) -> tuple[Any, Any]:
    """Read two files, transpose them as asked, and align their labels unless `by_position` is set.

    One file on both sides, with the same options, gives two views of one array, which the client sends once.
    """
    (a_file, a_name), (b_file, b_name) = loading.split_name(a.path), loading.split_name(b.path)
    same_file = _same_file(a_file, b_file)
    a_axis, b_axis = int(not a.transposed), int(b.transposed)
    # A table's rows are in the same order as themselves, whichever of its columns are read.
    labelled = not by_position and not (same_file and a_axis == b_axis == 0)
    if same_file and a_name == b_name and a.options == b.options:
        left, of_a = right, of_b = _load(a, "", {a_axis, b_axis} if labelled else set())
    elif same_file and _is_pipe(a_file):
        raise InvalidArgumentError(f"{a_file} is a pipe, which cannot be read in two ways; save it to a file")
    else:
        left, of_a = _load(a, "-a", {a_axis} if labelled else set())
        right, of_b = _load(b, "-b", {b_axis} if of_a.get(a_axis) else set())
    _check_shapes(a, left, b, right)
    order = pairing.row_order(a, of_a.get(a_axis, []), b, of_b.get(b_axis, []))
    return aligned(_turned(left, a.transposed), _turned(right, b.transposed), order)


def read_one(operand: Operand) -> Any:
    """Read one file, and transpose it if asked. Its labels are ignored."""
    return _turned(_load(operand, "", set())[0], operand.transposed)


def beside_stored(a: Operand, b: Operand, client: Client) -> tuple[Any, Any]:
    """Return the operands of a job in which at least one is a stored matrix.

    They are multiplied by position, since the stored one has no labels.
    """
    opened = {each.path: client.stored(each.path) for each in (a, b) if each.stored}
    left, right = (
        opened[each.path] if each.stored else _load(each, suffix, set())[0]
        for each, suffix in ((a, "-a"), (b, "-b"))
    )
    _check_shapes(a, left, b, right)
    return _turned(left, a.transposed), _turned(right, b.transposed)


def _same_file(first: str, second: str) -> bool:
    try:
        return first == second or Path(first).samefile(second)
    except OSError:
        return False  # The loader says why.


def _is_pipe(path: str) -> bool:
    return Path(path).is_fifo() or (path == STANDARD_INPUT and not Path(path).is_file())


def _load(operand: Operand, suffix: str, named_axes: set[int]) -> tuple[Any, _Namings]:
    """Read an operand's file, and return its array, not yet transposed, and the labels of `named_axes`.

    `suffix` is what messages add to the name of a flag: "", "-a" or "-b".
    """
    file, name = loading.split_name(operand.path)
    namings: _Namings = {axis: [] for axis in named_axes}
    source = Source(
        file, name, mmap=MAPS_FILES, flags=flags(suffix), namings=namings, sparse=True, **operand.options
    )
    return inputs.as_operand(operand.path, loading.read(source, terminal.note)), namings


def _turned(array: Any, transposed: bool) -> Any:
    return turned(array) if transposed and array.ndim > 1 else array


def _check_shapes(a: Operand, left: Any, b: Operand, right: Any) -> None:
    """Raise if the inner dimensions differ, and say so if transposing one operand would make them match."""

    def inner(turn_a: bool, turn_b: bool) -> tuple[int, int]:
        return _turned(left, turn_a).shape[-1], _turned(right, turn_b).shape[-min(right.ndim, 2)]

    def describe(operand: Operand, array: Any) -> str:
        shape = words.shape(_turned(array, operand.transposed).shape)
        return f"{operand.path} ({shape}{', once transposed' if operand.transposed else ''})"

    columns, rows = inner(a.transposed, b.transposed)
    if columns == rows:
        return
    remedies = [
        f"{'without' if operand.transposed else 'with'} --transpose-{side}"
        for operand, side, turns in (
            (a, "a", (not a.transposed, b.transposed)),
            (b, "b", (a.transposed, not b.transposed)),
        )
        if len(set(inner(*turns))) == 1
    ]
    raise InvalidArgumentError(
        f"cannot multiply {describe(a, left)} by {describe(b, right)}: the inner dimensions, {columns} and "
        f"{rows}, do not match" + (f". They would {' or '.join(remedies)}" if remedies else "")
    )
