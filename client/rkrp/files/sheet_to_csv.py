"""A program: `sheet_to_csv.py LIMIT [SHEET]` reads a workbook on standard input, and prints JSON and CSV.

Calamine makes room for every cell up to the last, so a tiny file can ask for any amount of memory, and its
failure to get that ends the process. Hence a process of its own, with a limit. It imports nothing of rkrp.
"""

import contextlib
import csv
import io
import json
import sys
from typing import Any


def _spelled(cell: Any) -> str:
    """As a spreadsheet's own CSV has it, but with every digit."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 2**53 else repr(cell)
    return " ".join(str(cell).split())


def _main(limit_bytes: int, wanted: str | None) -> None:
    """The first line lists the sheets that have cells. If one is chosen, its rows follow."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    with contextlib.suppress(ImportError, OSError, ValueError, OverflowError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (limit_bytes, limit_bytes))
    book = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
    names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    sheets = {name: book.get_sheet_by_name(name) for name in ([wanted] if wanted in names else names)}
    filled = {name: sheet for name, sheet in sheets.items() if sheet.height}
    with open(
        sys.stdout.fileno(), "w", encoding="utf-8", errors="replace", newline="", closefd=False
    ) as output:
        print(json.dumps({name: [sheet.height, sheet.width] for name, sheet in filled.items()}), file=output)
        if len(filled) != 1:
            return
        (sheet,) = filled.values()
        writer, in_numbers = csv.writer(output, lineterminator="\n"), False
        output.write("\n" * (sheet.start or (0, 0))[0])  # so that lines are numbered as the rows are
        for row in sheet.to_python():
            # Among numbers, an empty row is missing values and not a blank line.
            writer.writerow(map(_spelled, row) if in_numbers or any(cell != "" for cell in row) else ())
            in_numbers |= any(isinstance(cell, int | float) for cell in row)


if __name__ == "__main__":
    _main(int(sys.argv[1]), sys.argv[2] if len(sys.argv) > 2 else None)
