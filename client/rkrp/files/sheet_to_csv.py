"""A program: `sheet_to_csv.py LIMIT DECIMAL [SHEET]` turns the workbook on standard input into CSV.

Calamine, the library that reads workbooks, makes room for every cell up to the last. So a tiny file can ask
for any amount of memory, and a failure to get it ends the process. That is why this runs as a process of its
own, limited to LIMIT bytes. It imports nothing of rkrp.
"""

import contextlib
import csv
import io
import json
import sys
from typing import Any


def _spelled(cell: Any, decimal: str) -> str:
    """Format a cell as a spreadsheet's own CSV would, but with every digit."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 2**53 else repr(cell).replace(".", decimal)
    return " ".join(str(cell).split())


def _has_numbers(row: list[Any]) -> bool:
    return any(isinstance(cell, int | float) for cell in row)


def _main(limit_bytes: int, decimal: str, wanted: str | None) -> None:
    """Print a line of JSON that lists the sheets, and then the CSV of the one to read, if that is clear.

    The JSON maps the name of each sheet that has cells to its shape, or to null if it is skipped as text.
    """
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    with contextlib.suppress(ImportError, OSError, ValueError, OverflowError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (limit_bytes, limit_bytes))
    book = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
    names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    sheets = {name: book.get_sheet_by_name(name) for name in ([wanted] if wanted in names else names)}
    filled = {name: sheet for name, sheet in sheets.items() if sheet.height}
    # Beside a sheet of numbers, one of text alone is a title page or a legend.
    usable = [name for name, sheet in filled.items() if any(map(_has_numbers, sheet.iter_rows()))] or [
        *filled
    ]
    shapes = {name: [sheet.height, sheet.width] if name in usable else None for name, sheet in filled.items()}
    with open(
        sys.stdout.fileno(), "w", encoding="utf-8", errors="replace", newline="", closefd=False
    ) as output:
        print(json.dumps(shapes), file=output)
        if len(usable) != 1:
            return
        sheet = filled[usable[0]]
        writer, in_numbers = csv.writer(output, lineterminator="\n"), False
        output.write("\n" * (sheet.start or (0, 0))[0])  # so that lines are numbered as the rows are
        for row in sheet.to_python():
            # In a single column of numbers, an empty row is a missing value and not a blank line.
            cells = [_spelled(cell, decimal) for cell in row]
            writer.writerow(cells if in_numbers or any(cells) else ())
            in_numbers |= _has_numbers(row)


if __name__ == "__main__":
    _main(int(sys.argv[1]), sys.argv[2], sys.argv[3] if len(sys.argv) > 3 else None)
