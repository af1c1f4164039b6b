"""From two files to two arrays that can be multiplied, or to an error that names the file."""

from pathlib import Path

from rkrp import inputs, summary
from rkrp.cli import terminal
from rkrp.cli.reading import Operand, flags
from rkrp.files import load
from rkrp.files.loading import split_name
from rkrp_codes.errors import InvalidArgumentError
from rkrp_codes.partition import Array


def read(a: Operand, b: Operand) -> tuple[Array, Array]:
    """One file on both sides gives two views of one array, which the client sends once."""
    (a_file, a_name), (b_file, b_name) = split_name(a.path), split_name(b.path)
    same_file = _same_file(a_file, b_file)
    if same_file and a_name == b_name and a.options == b.options:
        left = right = _load(a, "")
    elif same_file and Path(a_file).is_fifo():
        raise InvalidArgumentError(f"{a_file} is a pipe, which cannot be read in two ways; save it to a file")
    else:
        left, right = _load(a, "-a"), _load(b, "-b")
    _check_shapes(a, left, b, right)
    return _turned(left, a.transposed), _turned(right, b.transposed)


def _same_file(first: str, second: str) -> bool:
    try:
        return Path(first).samefile(second)
    except OSError:
        return False  # The loader says why.


def _load(operand: Operand, suffix: str) -> Array:
    array = load(operand.path, mmap=True, notify=terminal.note, flags=flags(suffix), **operand.options)
    return inputs.as_array(operand.path, array)


def _turned(array: Array, transposed: bool) -> Array:
    return array.T if transposed else array


def _check_shapes(a: Operand, left: Array, b: Operand, right: Array) -> None:
    def inner(turn_a: bool, turn_b: bool) -> tuple[int, int]:
        return _turned(left, turn_a).shape[-1], _turned(right, turn_b).shape[0]

    def describe(operand: Operand, array: Array) -> str:
        shape = summary.shape(_turned(array, operand.transposed).shape)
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
