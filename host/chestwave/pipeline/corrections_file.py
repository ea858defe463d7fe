"""Reading and writing ``corrections.csv``, as the viewer or a spreadsheet saves it (docs/corrections.md)."""

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from chestwave.core.errors import ChestwaveError, prefix_errors
from chestwave.io.output import write_csv
from chestwave.io.sheet import SheetSchema, is_comment_row, iter_sheet_rows
from chestwave.measures.activity import COUGH, LAUGH, SPEECH
from chestwave.measures.episodes import PARADOX, SHALLOW
from chestwave.pipeline.corrections import EXCLUDE, MAX_ROW_COUNT, PAUSE, Correction

CORRECTIONS_FORMAT_VERSION = 1
TIME_COLUMNS = ("start_s", "end_s")
TEXT_COLUMNS = ("kind", "note", "by", "at", "recording")
CORRECTION_COLUMNS = (*TIME_COLUMNS, "action", *TEXT_COLUMNS, "format_version")
COLUMN_ALIASES = {"start_s": ["start"], "end_s": ["end"], "note": ["notes", "comment"]}
CORRECTIONS_SCHEMA = SheetSchema(
    {name: [name.replace("_", ""), *COLUMN_ALIASES.get(name, [])] for name in CORRECTION_COLUMNS},
    (*TIME_COLUMNS, "action"),
)
KIND_ALIASES = {
    "apnea": PAUSE,
    "apnoea": PAUSE,
    "hypopnea": SHALLOW,
    "hypopnoea": SHALLOW,
    "paradoxical": PARADOX,
    "talking": SPEECH,
    "coughing": COUGH,
    "laughter": LAUGH,
}
# Above the size of MAX_ROW_COUNT rows with the longest notes. A larger file is refused before it is read.
MAX_FILE_BYTES = 50_000_000

#: A number whose separator may be a decimal separator or a thousands separator.
AMBIGUOUS_NUMBER = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
#: A number with optional thousands separators, which differ from its decimal separator.
NUMBER = re.compile(r"(?P<integer>\d*|[1-9]\d{0,2}([.,])\d{3}(?:\2\d{3})*)(?!\2)(?P<fraction>[.,]\d+)?")
# A spreadsheet stores 1:00:00 as 0.0416667 days. No recording is expected to last longer than this.
MAX_DAY_COUNT = 7
# With more decimal digits than milliseconds need, a small number is more likely in days than in seconds.
MAX_SECOND_DECIMALS = 3


def read_corrections(path: Path) -> tuple[Correction, ...]:
    """Read the corrections at `path`. An invalid row raises an error with its line number."""
    try:
        if (size_bytes := path.stat().st_size) > MAX_FILE_BYTES:
            raise ChestwaveError(
                f"{path} has {size_bytes:,} bytes, and corrections have at most {MAX_FILE_BYTES:,}: "
                "check the path of the corrections"
            )
        text = CORRECTIONS_SCHEMA.read_text(path)
    except OSError as error:
        raise ChestwaveError(f"{path}: {error.strerror}: check the path of the corrections") from None
    with prefix_errors(path):
        return _parse_table(text)


def write_corrections(path: Path, corrections: Sequence[Correction]) -> None:
    rows = [vars(row) | {"format_version": CORRECTIONS_FORMAT_VERSION} for row in corrections]
    write_csv(path, {name: [row[name] for row in rows] for name in CORRECTION_COLUMNS})


def to_corrections(source: Any) -> tuple[Correction, ...]:
    """Convert `source`: None, a path, a DataFrame, or the ``corrections`` of an earlier result."""
    if source is None:
        return ()
    if isinstance(source, str | os.PathLike):
        return read_corrections(Path(source).expanduser())
    if hasattr(source, "iterrows"):
        return tuple(
            _parse_row(
                f"row {label} of the corrections", {k: str(v).strip() for k, v in row.dropna().items()}
            )
            for label, row in _collect_rows(source.iterrows())
        )
    rows = _collect_rows(source) if isinstance(source, Iterable) else (source,)
    if invalid_rows := [row for row in rows if not isinstance(row, Correction)]:
        raise ChestwaveError(f"the corrections hold {invalid_rows[0]!r:.60}: give a path or a DataFrame")
    return rows


def attribute_corrections(
    text: str, saved: Sequence[Correction], author: str, timestamp: str
) -> tuple[Correction, ...]:
    """Parse the CSV `text`, and give `author` and `timestamp` to each row that is not among `saved`.

    The ``by`` and ``at`` cells of `text` are ignored, since a client can write anything there.
    """

    def strip_attribution(row: Correction) -> Correction:
        return replace(row, by="", at="", recording="")

    saved_by_content = {strip_attribution(row): row for row in saved}
    rows = _parse_table(io.StringIO(text.replace("\0", ""), newline=None).read())
    return tuple(
        saved_by_content.get(strip_attribution(row)) or replace(row, by=author, at=timestamp) for row in rows
    )


def _collect_rows[Row](rows: Iterable[Row]) -> tuple[Row, ...]:
    """Return `rows` as a tuple. Raise at the first row beyond `MAX_ROW_COUNT`, without reading further."""
    collected = tuple(islice(rows, MAX_ROW_COUNT + 1))
    if len(collected) > MAX_ROW_COUNT:
        raise ChestwaveError(
            f"there are more than {MAX_ROW_COUNT:,} corrections, the limit for one recording: "
            "merge adjacent rows, or split the recording"
        )
    return collected


def _parse_table(text: str) -> tuple[Correction, ...]:
    try:
        header_line, delimiter, header = CORRECTIONS_SCHEMA.find_header(text)
    except csv.Error:
        raise ChestwaveError(f"a cell is too long for a table: {CORRECTIONS_SCHEMA.format_hint}") from None
    rows = dict(_collect_rows(_iter_rows(text, header_line, delimiter, header)))
    decimal_separator = _detect_decimal_separator(rows.values(), delimiter)
    return tuple(
        _parse_row(location, cells, delimiter, decimal_separator) for location, cells in rows.items()
    )


def _iter_rows(
    text: str, line_count: int, delimiter: str, header: Sequence[str]
) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield the location and the cells by column of each row after the first `line_count` lines."""
    columns = CORRECTIONS_SCHEMA.find_column_indices(header)
    try:
        for lines, cells in iter_sheet_rows(text, delimiter, line_count, strict=True):
            location, line_count = f"line {lines.start + 1}", lines.stop
            if (
                not any(cells)
                or is_comment_row(cells)
                or CORRECTIONS_SCHEMA.find_column_indices(cells) == columns
            ):
                continue
            if any(cells[len(header) :]):
                raise ChestwaveError(
                    f"{location}: it has more cells than the header: quote a cell with {delimiter!r}"
                )
            yield location, {name: cells[index] for name, index in columns.items() if index < len(cells)}
    except csv.Error:
        raise ChestwaveError(
            f"line {line_count + 1}: a quotation mark is not closed: close it, or double it"
        ) from None


def _parse_row(
    location: str, cells: Mapping[str, str], delimiter: str = ",", decimal_separator: str = "."
) -> Correction:
    """Parse `cells`, and start any error with `location`. `decimal_separator` is "" if it is unknown."""
    version = cells.get("format_version", "")
    if not re.fullmatch(rf"({CORRECTIONS_FORMAT_VERSION}([.,]0*)?)?", version):
        raise ChestwaveError(
            f"{location}: format_version is {version!r:.20}, and this Chestwave reads "
            f"{CORRECTIONS_FORMAT_VERSION}: upgrade Chestwave, or correct the cell"
        )
    action = cells.get("action", "").casefold()
    texts = {name: cells.get(name, "") for name in TEXT_COLUMNS}
    if action != EXCLUDE:
        kind = texts["kind"].casefold().removesuffix(" episode")
        texts["kind"] = KIND_ALIASES.get(kind, kind)
    with prefix_errors(location):
        start_s, end_s = _parse_interval(cells, delimiter, decimal_separator)
        return Correction(start_s, end_s, action, **texts)


def _parse_interval(cells: Mapping[str, str], delimiter: str, decimal_separator: str) -> tuple[float, float]:
    """Return ``start_s`` and ``end_s``. Refuse values that may be a spreadsheet's fractions of a day."""
    has_version = bool(cells.get("format_version"))
    # Chestwave's own output is always in seconds with a decimal point.
    is_native = has_version and delimiter == ","
    texts = [cells.get(column, "") for column in TIME_COLUMNS]
    start_s, end_s = (
        _parse_seconds(column, text, "." if is_native else decimal_separator)
        for column, text in zip(TIME_COLUMNS, texts, strict=True)
    )
    has_unit = any(":" in text or text.endswith("s") for text in texts)
    if not (is_native or has_unit) and 0 < end_s < min(start_s + 1, MAX_DAY_COUNT):
        is_precise = any(round(time_s, MAX_SECOND_DECIMALS) != time_s for time_s in (start_s, end_s))
        if is_precise or (end_s < 1 and not has_version):
            raise ChestwaveError(
                f"start_s and end_s are {texts[0]!r:.24} and {texts[1]!r:.24}, which is ambiguous: "
                "if they are fractions of a day, format the cells as [h]:mm:ss and save again; "
                f"if they are seconds, add the unit, as in '{end_s:g} s'"
            )
    return start_s, end_s


def _parse_seconds(column: str, text: str, decimal_separator: str) -> float:
    digits = _normalize_time(text)
    if clock := re.fullmatch(r"(\d{1,6}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)", digits):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    if (ambiguous := AMBIGUOUS_NUMBER.fullmatch(digits)) and ambiguous[1] != decimal_separator:
        as_thousands = digits.replace(ambiguous[1], "")
        # A point groups thousands only if the decimal separator is known to be a comma.
        if decimal_separator == ",":
            return float(as_thousands)
        raise ChestwaveError(
            f"{column} is {text!r}, which is ambiguous: write {as_thousands} if {ambiguous[1]!r} separates "
            f"thousands, or {digits}0 if it is the decimal separator"
        )
    if not ambiguous and (number := NUMBER.fullmatch(digits)):
        digits = re.sub(r"[.,]", "", number["integer"]) + (number["fraction"] or "")
    try:
        return float(digits.replace(",", "."))
    except ValueError:
        raise ChestwaveError(
            f"{column} is {text!r:.40}: give seconds from the first sample, as in 3725.5 or 1:02:05.5"
        ) from None


def _detect_decimal_separator(rows: Iterable[Mapping[str, str]], delimiter: str) -> str:
    """Return the decimal separator that the unambiguous times in `rows` use, or "" if it is unknown."""
    # Rows with a format_version were written by Chestwave, so they do not show the user's locale.
    texts = (row.get(column, "") for row in rows if not row.get("format_version") for column in TIME_COLUMNS)
    separators = {
        number["fraction"][0]
        for text in map(_normalize_time, texts)
        if not AMBIGUOUS_NUMBER.fullmatch(text) and (number := NUMBER.fullmatch(text)) and number["fraction"]
    }
    if not separators and delimiter == ",":
        return "."
    return separators.pop() if len(separators) == 1 else ""


def _normalize_time(text: str) -> str:
    """Remove the unit from `text`, and spaces or apostrophes between thousands."""
    return re.sub(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))|\s?s$", "", text)
