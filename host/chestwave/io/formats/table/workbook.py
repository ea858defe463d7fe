"""Convert the workbook on standard input to JSON: each sheet's name, and its cells as tab-separated text.

This file runs as a script in a child process. python-calamine allocates the full rectangle of each sheet
and aborts the process if that fails, which one distant or corrupt cell can cause.
"""

import csv
import io
import json
import sys
from contextlib import suppress
from datetime import date, timedelta

MAX_WORKBOOK_MEMORY_BYTES = 4 << 30
# A sheet with far more cells than the file has bytes is empty except for a distant cell.
MAX_CELLS_PER_BYTE, MAX_UNCHECKED_CELL_COUNT = 5, 1_000_000


def _format_cell(value: object) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")  # An integer is valid with either decimal mark.
    if isinstance(value, timedelta):
        return str(value.total_seconds())
    return f"{value} 00:00:00" if type(value) is date else " ".join(str(value).split())


def _convert_workbook(content: bytes) -> dict[str, str]:
    from python_calamine import CalamineWorkbook

    if sys.platform != "win32":
        import resource

        # Some systems do not let a process lower these limits.
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            resource.setrlimit(resource.RLIMIT_AS, (MAX_WORKBOOK_MEMORY_BYTES, MAX_WORKBOOK_MEMORY_BYTES))
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
    sheets = {}
    for name in workbook.sheet_names:
        sheet, text = workbook.get_sheet_by_name(name), io.StringIO()
        if sheet.height * sheet.width > max(MAX_UNCHECKED_CELL_COUNT, MAX_CELLS_PER_BYTE * len(content)):
            sys.exit(1)
        rows = (map(_format_cell, row) for row in sheet.to_python())
        csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
        sheets[name] = text.getvalue()
    return sheets


if __name__ == "__main__":
    json.dump(_convert_workbook(sys.stdin.buffer.read()), sys.stdout)
