"""Detect a table's separator, decimal mark, header and first data row from its first lines."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from statistics import mode

from chestwave.io.formats.table.cells import (
    WHITESPACE_SEPARATOR,
    Opener,
    detect_decimal_mark,
    detect_separator,
    is_comment_line,
    is_number,
    is_timestamp,
    is_value,
    iter_text_blocks,
    parse_number,
    split_line,
)
from chestwave.io.formats.table.preamble import parse_preamble_names, parse_preamble_rate_hz, strip_header_key
from chestwave.io.importing.axes import count_recognized_names
from chestwave.io.importing.layout import NoSignalError
from chestwave.io.importing.limits import is_valid_sample_rate
from chestwave.io.importing.names import SECONDS_PER_UNIT, UNITS_PER_G, ChannelName, normalize_unit
from chestwave.io.importing.timestamps import is_unix_time

# Well beyond the longest preamble of a lab system.
MAX_PREAMBLE_LINE_COUNT = 400
SEPARATOR_PROBE_LINE_COUNT = 15
SHAPE_PROBE_ROW_COUNT = 50
MAX_PREVIEW_CELL_COUNT = 8


@dataclass(frozen=True)
class TableDialect:
    """The format of a table, and the metadata in the lines above its data rows."""

    separator: str
    decimal: str
    #: The number of lines before the first data row.
    skip_line_count: int
    #: The first data rows, padded to the table's width.
    preview_rows: list[list[str]]
    #: The most common number of cells in a row, and the minimum for a complete row.
    cell_count: int
    min_cell_count: int
    text_columns: set[int]
    #: None without a header.
    names: list[ChannelName] | None
    #: The cells of a line that names three axes but does not fit the rows.
    mismatched_header: list[str]
    #: The lines above the first data row, and the sample rate and start time that they state.
    preamble: list[str]
    rate_hz: float | None
    started: datetime | None
    notices: list[str]

    def get_column(self, column: int) -> list[str]:
        return [row[column] for row in self.preview_rows]

    @property
    def description(self) -> str:
        """The header and the first row as they were parsed, for error messages."""
        header = f"the header {_format_cells([n.text for n in self.names])}" if self.names else "no header"
        return f"it was read with {header} and the first row {_format_cells(self.preview_rows[0])}"


class _RowShape:
    """The shape of a data row, estimated from the later half of `rows`, where the preamble has ended."""

    def __init__(self, rows: dict[int, list[str]]) -> None:
        self.rows = rows
        self.get_value_columns = cache(lambda n: {c for c, cell in enumerate(rows[n]) if is_value(cell)})
        self.value_lines = [n for n, row in rows.items() if any(map(is_value, row))]
        tail_lines = self.value_lines[len(self.value_lines) // 2 :][-SHAPE_PROBE_ROW_COUNT:]
        self.width = mode(len(rows[n]) for n in tail_lines)
        self.probe_lines = [n for n in tail_lines if len(rows[n]) == self.width]
        value_counts = Counter(c for n in self.probe_lines for c in self.get_value_columns(n))
        filled_counts = Counter(c for n in self.probe_lines for c, cell in enumerate(rows[n]) if cell)
        self.numeric_columns: set[int] = {
            column for column, count in value_counts.items() if 2 * count > filled_counts[column]
        } or self.get_value_columns(self.probe_lines[0])
        self.min_value_count = min(map(self.count_values, self.probe_lines))
        self.number_columns = {
            c for c in self.numeric_columns if not any(is_timestamp(rows[n][c]) for n in self.probe_lines[:3])
        }

    def count_values(self, line_index: int) -> int:
        return len(self.get_value_columns(line_index) & self.numeric_columns)

    def is_row(self, line_index: int) -> bool:
        row = self.rows[line_index]
        has_key = row[0].endswith(("=", ":")) and 0 in self.numeric_columns
        return (
            len(row) > max(self.numeric_columns)
            and 2 * self.count_values(line_index) > sum(bool(row[c]) for c in self.numeric_columns)
            and not has_key
        )

    def is_complete_row(self, line_index: int) -> bool:
        # A date or a setting that a spreadsheet has padded can pass `is_row`, but has too few values.
        return (
            self.is_row(line_index)
            and 3 * self.count_values(line_index) > 2 * self.min_value_count
            and not any(is_timestamp(self.rows[line_index][c]) for c in self.number_columns)
        )

    def find_first_row(self, header_index: int | None) -> int:
        if header_index is None:
            return next(filter(self.is_complete_row, self.value_lines), self.probe_lines[0])
        # A row of dashes below the header stands for unknown units.
        candidates = (n for n in self.value_lines if n > header_index and "".join(self.rows[n]).strip("-"))
        return next(filter(self.is_row, candidates), self.probe_lines[-1])


def read_first_lines(opener: Opener) -> dict[int, str]:
    """Return the first non-empty lines of `opener` by their zero-based index."""
    lines = next(iter_text_blocks(opener), "").split("\n")
    indices = [n for n, line in enumerate(lines) if line.strip(' \t,;|"\x1a')]
    return {n: lines[n] for n in indices[:MAX_PREAMBLE_LINE_COUNT]}


def detect_dialect(opener: Opener) -> TableDialect:
    """Return the dialect of the table of `opener`, or raise `NoSignalError` if it has no data row."""
    lines = read_first_lines(opener)
    if not lines:
        raise NoSignalError("the file is empty: copy or export it again")
    body = {n: line for n, line in lines.items() if not is_comment_line(line)}
    separator = detect_separator(list(body.values())[-SEPARATOR_PROBE_LINE_COUNT:])
    cells = {n: split_line(body.get(n, line.strip().lstrip("#%/ ")), separator) for n, line in lines.items()}
    if not any(is_value(cell) for n in body for cell in cells[n]):
        raise NoSignalError(
            f"there are no rows of numbers in the lines that start with {next(iter(lines.values()))[:60]!r}: "
            "give a table with a row per sample"
        )
    shape = _RowShape({n: cells[n] for n in body})
    numeric_width = max(shape.numeric_columns) + 1
    header_index, names, mismatched_header = _find_header(lines, cells, shape, separator)
    started, rate_hz = _parse_start_and_rate([cells[n] for n in shape.value_lines[:3] if not names])
    skip_line_count = shape.value_lines[2] if rate_hz else shape.find_first_row(header_index)
    preamble = [line for n, line in lines.items() if n < skip_line_count]
    candidates = parse_preamble_names(preamble, separator, cells[shape.probe_lines[0]][:numeric_width])
    if preamble_names := _select_preamble_names(names, candidates):
        names, header_index = preamble_names, None
    rows = [cells[n] for n in body if n >= skip_line_count]
    cell_count = mode(map(len, rows))
    width = max(cell_count, len(names or ()))
    rows = [_pad_row(row, width) for row in rows if numeric_width <= len(row) <= width] or [[""] * width]
    skipped_count = sum(shape.is_complete_row(n) for n in body if n < (header_index or 0))
    # A slower channel may end before the probed rows, so a column is text only if some cell is no number.
    other_columns = set(range(width)) - shape.numeric_columns
    return TableDialect(
        separator=separator,
        decimal=detect_decimal_mark(row[c] for row in rows for c in shape.numeric_columns if c < width),
        skip_line_count=skip_line_count,
        preview_rows=rows,
        cell_count=cell_count,
        min_cell_count=min(cell_count, numeric_width),
        text_columns={c for c in other_columns if not all(is_number(row[c]) for row in rows)},
        names=names and names + [ChannelName.parse("")] * (width - len(names)),
        mismatched_header=mismatched_header,
        preamble=preamble,
        rate_hz=rate_hz or parse_preamble_rate_hz(preamble),
        started=started,
        notices=[f"left out the rows of numbers above the header ({skipped_count})"] if skipped_count else [],
    )


def _pad_row(row: list[str], width: int) -> list[str]:
    return row + [""] * (width - len(row))


def _format_cells(cells: Sequence[str]) -> str:
    suffix = " | ..." if len(cells) > MAX_PREVIEW_CELL_COUNT else ""
    return f"[{' | '.join(cell[:30] for cell in cells[:MAX_PREVIEW_CELL_COUNT])}{suffix}]"


def _select_preamble_names(
    header: list[ChannelName] | None, candidates: Iterable[list[ChannelName]]
) -> list[ChannelName] | None:
    names = max(candidates, key=count_recognized_names, default=None)
    if not header or not names or "=" in header[0].text or header[0].text.endswith(":"):
        return names
    if count_recognized_names(names) <= count_recognized_names(header):
        return None
    # A header that only numbers the channels may still state the time unit.
    return [header[0], *names[1:]] if header[0].is_time and names[0].is_time else names


def _parse_start_and_rate(rows: Sequence[list[str]]) -> tuple[datetime | None, float | None]:
    """Parse Empatica's header: the start time in each cell of one row, and the sample rate in the next."""
    if len(rows) < 3 or not is_valid_sample_rate(rate_hz := _parse_constant_row(rows[1])):
        return None, None
    if is_unix_time(start_s := _parse_constant_row(rows[0])):
        return datetime.fromtimestamp(start_s, UTC), rate_hz
    if not all(is_timestamp(cell) for cell in rows[0] if cell):
        return None, None
    try:
        return datetime.fromisoformat(rows[0][0]), rate_hz
    except ValueError:
        return None, rate_hz


def _parse_constant_row(row: list[str]) -> float:
    decimal = detect_decimal_mark(row)
    values = {parse_number(cell, decimal) or 0 for cell in row if cell}
    return values.pop() if len(values) == 1 < len(row) else 0


def _is_units_row(row: Sequence[str]) -> bool:
    cells = [cell for cell in row if cell]
    units = UNITS_PER_G | SECONDS_PER_UNIT
    unit_count = sum(cell[0] in "([" or cell == "no units" or normalize_unit(cell) in units for cell in cells)
    return 2 * unit_count >= len(cells) > 0 and not any(ChannelName.parse(cell).axis for cell in cells)


def _find_header(
    lines: Mapping[int, str], cells: Mapping[int, list[str]], shape: _RowShape, separator: str
) -> tuple[int | None, list[ChannelName] | None, list[str]]:
    """Return the index and the names of the line that fits the rows best, or else a mismatched header."""
    numeric, width, first_row = shape.numeric_columns, shape.width, shape.find_first_row(None)
    outer_columns = slice(min(numeric), None, max(1, max(numeric) - min(numeric)))
    rows = {
        n: strip_header_key(
            _split_spaced_names(lines[n], row, width) if separator == WHITESPACE_SEPARATOR else row, width
        )
        for n, row in cells.items()
        if n < first_row or (n < shape.probe_lines[-1] and not any(map(is_value, row[outer_columns])))
    }

    def score_line(line_index: int) -> int:
        row = rows[line_index]
        if len(row) <= max(numeric) or (separator == WHITESPACE_SEPARATOR and len(row) != width):
            return 0
        name_count = sum(bool(row[column]) and not is_value(row[column]) for column in numeric)
        if 2 * name_count <= len(numeric) - (len(numeric) == 2):
            return 0
        recognized_count = count_recognized_names([ChannelName.parse(cell) for cell in row])
        if recognized_count < (2 if line_index > first_row else len(row) > width + 1):
            return 0
        return 1 if _is_units_row(row) else 1 + name_count + 2 * recognized_count

    # On a tie, prefer the nearest line above the data rows, and then the nearest among them.
    best = max(sorted(rows, key=lambda n: (n > first_row, abs(n - first_row))), key=score_line, default=None)
    if best is None or not score_line(best):
        mismatched_headers = (
            row
            for n, row in rows.items()
            if n < first_row and sum(bool(ChannelName.parse(cell).axis) for cell in row) >= 3
        )
        return None, None, next(mismatched_headers, [])
    following_rows = (row for n, row in rows.items() if best < n < shape.find_first_row(best))
    units = _pad_row(next(filter(_is_units_row, following_rows), []), len(rows[best]))
    return best, [*map(ChannelName.parse, rows[best], units, strict=False)], []


def _split_spaced_names(line: str, row: list[str], width: int) -> list[str]:
    # Names such as "Time (s)" contain the separator, so try stricter splits until `width` names result.
    line = line.strip().lstrip("#%/ ")
    splits = [re.split(pattern, line) for pattern in (r"\s{2,}|\t", r"\s+(?![\s(\[])", r"(?<=[)\]])\s+")]
    return next((names for names in (row, *splits) if len(names) == width), row)
