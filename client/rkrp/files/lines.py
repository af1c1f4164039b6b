"""Decoding bytes into batches of numbered lines: the one place that handles encodings and line endings."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import IO, NamedTuple

from rkrp.files.source import Source

_BATCH_CHARACTERS = 2**18
"""The size of a batch, before it is extended to the end of a line.

Larger batches mean fewer calls to NumPy, but one odd cell sends its whole batch to the slow parser. The value
is a judgement.
"""
_LINE_CHARACTERS = 2**28
"""The longest line, which bounds the memory that a file with no line breaks takes.

The value is a judgement, not a measured optimum.
"""
_CELL_LINES = 100
"""How many more lines a batch takes in search of a closing quote, which may never come.

The value is a judgement, not a measured optimum.
"""

# Byte-order marks. UTF-32's come first because one of them starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class Line(NamedTuple):
    number: int
    text: str


class Batch(NamedTuple):
    """A run of whole lines.

    Attributes:
        start: The number of the first line, where the file's lines count from 1.
        lines: The lines, without their endings.
        text: The same lines as one string, for searching.
    """

    start: int
    lines: list[str]
    text: str

    def numbered(self) -> Iterator[Line]:
        return (Line(number, text) for number, text in enumerate(self.lines, self.start))


def _encoding(head: bytes, declared: str | None) -> str:
    """Choose the encoding by the byte-order mark, or else as declared, or else by guessing from `head`."""
    if encoding := next((name for mark, name in _MARKS.items() if head.startswith(mark)), declared):
        return encoding
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(head) / 3:
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess can only garble names.
        return "cp1252"
    return "utf-8"


def batches(source: Source, stream: IO[bytes]) -> Iterator[Batch]:
    """Decode a stream and yield its lines in batches. Raises on a NUL byte or an overlong line."""
    encoding = _encoding(stream.read(2**16), source.encoding)
    stream.seek(0)
    start = 1
    with io.TextIOWrapper(stream, encoding, errors="replace") as file:
        while text := file.read(_BATCH_CHARACTERS):
            if "\0" in text:
                line = start + text.count("\n", 0, text.index("\0"))
                raise source.error(
                    "has a NUL byte: the file is damaged, or binary in an unknown format", line
                )
            text += (rest := file.readline(_LINE_CHARACTERS))
            if len(rest) == _LINE_CHARACTERS:
                raise source.error(f"has a line of more than {_LINE_CHARACTERS:,} characters")
            if '"' in text and text.count('"') % 2:  # Finish a quoted cell that has line breaks in it.
                for _ in range(_CELL_LINES):
                    text += (rest := file.readline(_BATCH_CHARACTERS))
                    if rest.count('"') % 2:
                        break
                text += "" if text.endswith("\n") else file.readline(_LINE_CHARACTERS)
            if not text.isascii():
                text = re.sub("[\x85\u2028\u2029]", "\n", text.replace("\ufeff", ""))
            lines = text.removesuffix("\x1a").removesuffix("\n").split("\n")  # DOS ends files with Ctrl-Z.
            yield Batch(start, lines, text)
            start += len(lines)
