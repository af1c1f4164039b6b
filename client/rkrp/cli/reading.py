"""The options that say how to read a file. Each is for both operands, or with -a or -b for one."""

from dataclasses import dataclass
from typing import Any

import click

from rkrp._descriptors import STANDARD_INPUT
from rkrp.cli.options import SIZE, F
from rkrp.cli.sections import section

_DELIMITER_NAMES = {"tab": "\t", r"\t": "\t", "space": " "}
_SYMMETRIES = click.Choice(["general", "symmetric", "skew-symmetric"])
_OPTIONS: dict[str, dict[str, Any]] = {
    "columns": {"metavar": "LIST", "help": "Keep these names, indices from 0 and ranges: age,2-31."},
    "header": {"type": bool, "metavar": "yes|no", "help": "Whether the first row names the columns."},
    "comments": {"type": bool, "metavar": "yes|no", "help": "Whether #, % and // start comments."},
    "skip_lines": {"type": click.IntRange(min=0), "metavar": "N", "help": "Ignore the first N lines."},
    "delimiter": {
        "metavar": "CHAR",
        "callback": lambda _context, _option, text: _DELIMITER_NAMES.get(text, text),
        "help": "Between cells: one symbol, tab or space.",
    },
    "decimal": {"type": click.Choice([".", ","]), "metavar": ".|,", "help": "The decimal mark."},
    "encoding": {"metavar": "NAME", "help": "Of text with no byte-order mark."},
    "symmetry": {
        "type": _SYMMETRIES,
        "metavar": "KIND",
        "help": "Of a .mtx with no banner: general, symmetric or skew-symmetric.",
    },
    "max_bytes": {"type": SIZE, "help": "The most memory for one matrix.  [default: 16GiB]"},
}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def reading_options(command: F) -> F:
    """Add each reading option to a command, plain and with -a and -b. `Operand.take` collects the values."""
    options = [
        click.option(_flag(name) + side, hidden=bool(side), **attributes)
        for name, attributes in _OPTIONS.items()
        for side in ("", "-a", "-b")
    ]
    return section("Reading (add -a or -b for one file, as in --columns-a or --columns-b)", *options)(command)


def one_file_options(command: F) -> F:
    """Add the reading options, without -a and -b, to a command that reads only one file."""
    return section("Reading", *(click.option(_flag(name), **each) for name, each in _OPTIONS.items()))(
        command
    )


def flags(suffix: str) -> dict[str, str]:
    """Return the flag that the loader's messages should use for each option. `suffix` is "", "-a" or "-b"."""
    return {name: _flag(name) + suffix for name in _OPTIONS}


@dataclass(frozen=True)
class Operand:
    """One operand as the command line gives it.

    Attributes:
        path: FILE or FILE:NAME.
        options: The keyword arguments for `load`.
        transposed: Whether to transpose the matrix once it is read.
        stored: Whether `path` is instead the name of a matrix on the master.
    """

    path: str
    options: dict[str, Any]
    transposed: bool
    stored: bool = False

    @classmethod
    def take(cls, side: str, values: dict[str, Any]) -> "Operand":
        """Build operand "a" or "b" from the command's values. An option for that side beats one for both."""
        options = {
            name: value
            for name in _OPTIONS
            for key in (name, f"{name}_{side}")
            if (value := values.get(key)) is not None
        }
        stored = values.get(f"stored_{side}", False)
        path = STANDARD_INPUT if values[side] == "-" and not stored else values[side]
        return cls(path, options, values[f"transpose_{side}"], stored)
