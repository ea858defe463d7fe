"""Tokenize a table: bytes into lines, lines into cells, and cells into numbers."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from statistics import median
from typing import IO

from chestwave.core.errors import ChestwaveError
from chestwave.io.documents import detect_encoding
from chestwave.io.importing.limits import MAX_LINE_LENGTH

#: Opens a file, an archive member or a worksheet at its start.
type Opener = Callable[[], IO[bytes]]

# Small enough that a block with one malformed line is parsed quickly line by line.
BLOCK_CHARACTERS = 1 << 20
# A serial log may start with one or two null characters. More within the probe indicate a binary file.
MAX_NULL_COUNT, NULL_PROBE_BYTES = 2, 4096
#: Stands for any run of whitespace.
WHITESPACE_SEPARATOR = " "
MISSING_VALUE_TEXTS = [
    "", "-", "--", "?", "nan", "NaN", "NAN", "na", "NA", "n/a", "N/A", "null", "NULL", "None", "#N/A",
]  # fmt: skip
TIME_OF_DAY_PATTERN = re.compile(r"\d:\d|\dT\d\d[.-]\d\d[.-]\d")
#: The words that a timestamp may contain. Any other word marks prose, such as "Start Time 10:20".
DATE_TOKEN_PATTERN = re.compile(
    r"(?i)\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun)[a-z]*"
    r"|[ap]\.?m|utc|gmt|(?<=\d)[tz]|(?-i:\b[A-Z]{2,3}T\b)"
)
NUMBER_PATTERN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
THOUSANDS_PATTERNS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}' ]\d{{3}})+(?!\d)") for mark in ".,"}
# No number or timestamp is longer. The limit bounds the run time of the patterns.
MAX_VALUE_LENGTH = 64
CELL_PROBE_COUNT = 300


class NotTextError(ChestwaveError):
    """The file is binary."""


def open_text(opener: Opener) -> IO[str]:
    """Return the content of `opener` as a text stream, in the encoding of its first block."""
    with opener() as file:
        sample = file.read(BLOCK_CHARACTERS) + file.readline(MAX_LINE_LENGTH)
    # In UTF-16 and UTF-32, the sample may end before the null bytes of its last line feed.
    encoding = detect_encoding(sample + b"\0" * (-len(sample) % 4))
    if sample[:NULL_PROBE_BYTES].decode(encoding, "replace").rstrip("\0").count("\0") > MAX_NULL_COUNT:
        raise NotTextError(
            "its format is unknown: export a text table or an EDF, or another format that docs/files.md lists"
        )
    return io.TextIOWrapper(opener(), encoding, "replace")


def iter_text_blocks(opener: Opener) -> Iterator[str]:
    """Yield the text of `opener` in blocks of whole lines. The last line may lack its line feed."""
    with open_text(opener) as text:
        while block := text.read(BLOCK_CHARACTERS) + text.readline(MAX_LINE_LENGTH + 1):
            # A logger that loses power leaves null bytes at the end of its file.
            block = block.replace("\0", "")
            if max(map(len, block.split("\n"))) > MAX_LINE_LENGTH:
                raise ChestwaveError(
                    f"a line exceeds the limit of {MAX_LINE_LENGTH:,} characters: "
                    "give a table with a row per sample"
                )
            yield block


def read_small_table(opener: Opener) -> list[list[str]]:
    """Return the non-empty rows of the metadata table of `opener`, the header included."""
    text = re.sub(r'\A"?sep=.*', "", "".join(iter_text_blocks(opener))).lstrip(" \t\n,;")
    separator = detect_separator([text.partition("\n")[0]], ",;\t", bool)
    rows: list[list[str]] = []
    # After an unclosed quotation mark, a cell may exceed the parser's limit. The rows before it are kept.
    with suppress(csv.Error):
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        rows.extend([cell.strip() for cell in row] for row in reader if any(row))
    return rows


def split_line(line: str, separator: str) -> list[str]:
    """Return the stripped cells of `line`. A quoted cell may contain `separator`."""
    if '"' not in line:
        return [cell.strip() for cell in line.split(None if separator == WHITESPACE_SEPARATOR else separator)]
    line = " ".join(line.split()) if separator == WHITESPACE_SEPARATOR else line
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def is_comment_line(line: str) -> bool:
    return re.match(r'[ "]*(#(?!N/A)|%|//|```)', line) is not None


def parse_number(cell: str, decimal: str) -> float | None:
    """Parse `cell` with the decimal mark `decimal`. Return NaN for a missing value, and None for text."""
    if cell in MISSING_VALUE_TEXTS:
        return math.nan
    if len(cell) > MAX_VALUE_LENGTH:
        return None
    cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    group_mark = "," if decimal == "." else "."
    if match := THOUSANDS_PATTERNS[group_mark].match(cell):
        cell = re.sub(r"[.,' ]", "", match[0]) + cell[match.end() :]
    number = cell.replace(",", ".")
    return float(number) if group_mark not in cell and NUMBER_PATTERN.fullmatch(number) else None


def is_number(cell: str) -> bool:
    """Return whether `cell` is a number with either decimal mark, or a missing value."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def is_timestamp(cell: str) -> bool:
    """Return whether `cell` is a time of day, with or without a date."""
    has_time = len(cell) <= MAX_VALUE_LENGTH and TIME_OF_DAY_PATTERN.search(cell) and cell.count(":") <= 4
    return bool(has_time and not re.search(r"[a-zA-Z=]", DATE_TOKEN_PATTERN.sub("", cell)))


def is_value(cell: str) -> bool:
    """Return whether `cell` is a number, a timestamp or an explicit missing value."""
    return bool(cell) and (is_number(cell) or is_timestamp(cell))


def detect_separator(
    lines: Sequence[str], candidates: str = "\t;|, ", is_expected: Callable[[str], object] = is_value
) -> str:
    """Return the separator that splits `lines` into the most expected or empty cells.

    `csv.Sniffer` is not used because it takes decimal commas for separators.

    Parameters
    ----------
    lines
        Data rows, or a header.
    candidates
        The possible separators. On a tie, the first is returned.
    is_expected
        Recognizes a correctly split cell: a value in a data row, or a column name in a header.
    """
    scores = {}
    for separator in candidates:
        rows = [row for line in lines if any(map(is_expected, row := split_line(line, separator)))]
        scores[separator] = median([sum(not c or bool(is_expected(c)) for c in row) for row in rows] or [0])
    if WHITESPACE_SEPARATOR not in candidates:
        return max(candidates, key=scores.__getitem__)
    # Commas and spaces also occur inside numbers and dates, so in data rows the other candidates come first.
    if separators := [separator for separator in "\t;|" if scores[separator] > 1]:
        return separators[0]
    has_separating_comma = any(re.search(r", |,.*:|:.*,|,[^ ]*,", line) for line in lines[-2:])
    if scores[WHITESPACE_SEPARATOR] > 1 and not has_separating_comma:
        return WHITESPACE_SEPARATOR
    # In a single column under a header, a comma can only be a decimal mark.
    if len(lines) > 1 and not is_value(lines[0]) and all(is_value(s.strip()) for s in lines if "," in s):
        return ";"
    return "," if scores[","] >= min(2, scores[WHITESPACE_SEPARATOR]) else WHITESPACE_SEPARATOR


def detect_decimal_mark(cells: Iterable[str]) -> str:
    """Return the decimal mark that most of `cells` require. ``1,234`` fits both and only breaks a tie."""
    unique_cells = set(cells).difference(MISSING_VALUE_TEXTS)
    # Sorting prevents the stride from aliasing with the column count and skipping a column.
    marked_cells = sorted(cell for cell in unique_cells if "." in cell or "," in cell)
    probes = marked_cells[:: max(1, len(marked_cells) // CELL_PROBE_COUNT)]
    valid_marks = [[mark for mark in ".," if parse_number(cell, mark) is not None] for cell in probes]
    if required_marks := [marks[0] for marks in valid_marks if len(marks) == 1]:
        return max(".,", key=required_marks.count)
    # A thousands separator is absent from numbers below 1000, whereas a decimal mark is in nearly all.
    has_grouping = any(re.fullmatch(r"-?[1-9]\d\d", cell) for cell in unique_cells)
    if any("," in cell for cell in marked_cells):
        return "." if has_grouping else ","
    return "," if has_grouping and marked_cells else "."
