"""Excel and OpenDocument workbooks. A sheet is read as the CSV that it would be saved as.

`sheet_to_csv.py` does the conversion, in a child process with a memory limit, and `table` reads the result.
"""

import io
import json
import re
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import IO

from rkrp.files import table
from rkrp.files.source import Array, Source, Variable, dimensions, quote
from rkrp_runtime import machine

_BYTES_FOR_EACH = 24
"""The memory allowed for reading a workbook, in bytes for each byte of the size limit.

A cell takes far more room while it is read than in the matrix. The value is a judgement.
"""
_LEAST_BYTES = 256 << 20
"""The memory that the child process gets however low the size limit, so that Python can run.

The value is a judgement, not a measured optimum.
"""


def read(source: Source, stream: IO[bytes]) -> Array:
    source.library("python_calamine", "sheets", "a spreadsheet")
    limit = _LEAST_BYTES + min(_BYTES_FOR_EACH * source.max_bytes, machine.memory_bytes() // 2)
    workbook = b"".join(source.pieces(stream, _BYTES_FOR_EACH))
    decimal = source.decimal or "."  # It matters only to numbers that are stored as text.
    program = [sys.executable, "-P", str(Path(__file__).with_name("sheet_to_csv.py")), str(limit), decimal]
    done = subprocess.run([*program, *filter(None, [source.name])], input=workbook, capture_output=True)
    if done.returncode:
        words = done.stderr.decode(errors="replace").strip()
        if re.search("memory allocation|MemoryError|capacity overflow|Cell limit", words):
            raise source.error("has cells so many, or so far apart, that it is over the size limit")
        last = words.rpartition("\n")[2].partition(": ")[2]
        raise source.error(f"cannot be read: it is damaged, encrypted or no spreadsheet ({quote(last, 120)})")
    listing, _, text = done.stdout.partition(b"\n")
    source.delimiter, source.decimal, source.encoding = ",", decimal, "utf-8"
    source.comments = bool(source.comments)
    read_sheet = partial(table.read, source, io.BytesIO(text))
    sheets = {
        name: Variable(dimensions(shape), read_sheet) if shape else Variable("text")
        for name, shape in json.loads(listing).items()
    }
    matrix: Array = source.choose(sheets)
    return matrix
