"""Convert a serial log to a tab-separated table.

A serial monitor may prefix each line with its own timestamp. The firmware prints either bare rows or
labelled values, and may spread one sample over several lines.
"""

import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache, partial
from itertools import pairwise

from chestwave.io.formats.table.cells import (
    Opener,
    detect_separator,
    is_comment_line,
    is_value,
    iter_text_blocks,
    split_line,
)
from chestwave.io.formats.table.dialect import SEPARATOR_PROBE_LINE_COUNT, read_first_lines
from chestwave.io.formats.table.headerless import MIN_INCREASING_FRACTION
from chestwave.io.formats.table.preamble import MAX_PREAMBLE_LINE_LENGTH
from chestwave.io.importing.axes import count_recognized_names
from chestwave.io.importing.names import (
    NON_ACCELERATION_UNITS,
    SECONDS_PER_UNIT,
    UNITS_PER_G,
    UNITS_PER_LITRE,
    ChannelName,
    normalize_unit,
)

#: The label and the unit of a value, and how often that pair has occurred earlier in its line.
type _Field = tuple[str, str, int]

_TIME_REGEX = r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T])?\d\d?:\d\d:\d\d(?:[.,:]\d{1,9})?"
#: The Arduino IDE's arrow, PlatformIO's angle bracket, or the square brackets of other terminals.
DELIMITED_TIMESTAMP_PATTERN = re.compile(rf"\s*(?:({_TIME_REGEX}) ?(?:->|>|→)|\[({_TIME_REGEX})\]) ?")
LEADING_TIMESTAMP_PATTERN = re.compile(rf"\s*({_TIME_REGEX})[\s,;]")
#: A timestamp, whitespace, and then comma-separated values.
TIMESTAMPED_ROW_PATTERN = re.compile(rf"\s*{_TIME_REGEX}\s([-\d.]+, ?){{2,}}[-\d.]+,?\s*")
#: Excludes digits within a word, a unit or a label, as in ``x1:``, ``m/s^2`` and ``sensor 2:``.
LOG_VALUE_PATTERN = re.compile(
    r"((?:(?<![\w.^/-])|(?<=\b[xyzXYZ])(?=-?\d+(?:\.\d|\s*(?:[,;]|\s[yzYZ]-?\d|$))))"
    r"[-+]?(?>\d+(?:\.\d+)?(?:[eE][-+]?\d+)?|nan\b)(?!\"?\s*[:=]|_)|(?<=[:=])-?\d+(?:\.\d+)?)"
)
LABELLED_VALUE_PATTERN = re.compile(r"[^\W\d][\w)\]]{0,3}\"?\s*[:=]\s*[\[(\"]?\s*[-+]?\d")
#: Three values with axis labels but no colons, or with units but no labels.
AXIS_VALUES_PATTERN = re.compile(
    r"(?i)(\ba?[xyz][ ,;\t]?-?[\d.]+[ ,;\t]+){2}a?[xyz]|(\d ?(m/s\S{1,2}|m?g)[ ,;\t]+-?[\d.]*){2}\d"
)
SLASH_SEPARATED_PATTERN = re.compile(r"\s*-?[\d.]+(/-?[\d.]+){2,}\s*")
#: A printed tuple or list, or a row that ends in a semicolon.
BRACKETED_ROW_PATTERN = re.compile(r"\s*(?:[(\[<]([^()\[\]]*,[^()\[\]]*)[)\]>],?|([^;]*,[^;]*);)\s*")
LOG_UNITS = {
    *UNITS_PER_G, *SECONDS_PER_UNIT, *NON_ACCELERATION_UNITS, *UNITS_PER_LITRE["flow"],
    "c", "°c", "degc", "%", "v", "mv",
}  # fmt: skip
LABEL_PUNCTUATION = " \t,;|:=>\"'{}[]"
MONITOR_TIME_COLUMN = "monitor time"
LOG_PROBE_LINE_COUNT = 30
# A label is a column if its count reaches this fraction of the highest count. Rarer labels are messages.
MIN_LABEL_FREQUENCY_RATIO = 0.2


def convert_serial_log(opener: Opener) -> Opener:
    """Return an opener of the converted table if `opener` is a serial log, or else `opener` itself."""
    lines = [
        s[:MAX_PREAMBLE_LINE_LENGTH] for s in read_first_lines(opener).values() if not is_comment_line(s)
    ]
    probes = [line for line in lines[len(lines) // 2 :] if re.search(r"\d", line)][-LOG_PROBE_LINE_COUNT:]
    if any(len(line) == MAX_PREAMBLE_LINE_LENGTH for line in probes):
        return opener
    bodies = [_split_timestamp(line)[1] for line in probes]
    row_matchers = (
        DELIMITED_TIMESTAMP_PATTERN.match,
        BRACKETED_ROW_PATTERN.fullmatch,
        SLASH_SEPARATED_PATTERN.fullmatch,
        TIMESTAMPED_ROW_PATTERN.fullmatch,
    )
    if 2 * sum(map(_is_labelled, bodies)) > len(probes) and not any(_is_header(s, probes[-1]) for s in lines):
        rows = _convert_labelled_lines(_iter_log_lines(opener), lines)
    elif any(2 * sum(bool(match(line)) for line in probes) > len(probes) for match in row_matchers):
        separator = detect_separator([*map(_strip_row_delimiters, bodies[-SEPARATOR_PROBE_LINE_COUNT:])])
        rows = (_convert_unlabelled_line(line, separator) for line in _iter_log_lines(opener))
    else:
        return opener
    table = io.BytesIO()
    table.writelines(row.encode(errors="replace") for row in rows)
    return partial(io.BytesIO, table.getvalue())


def _is_labelled(line: str) -> bool:
    # A table's cell can resemble a label, as a MAC address or the T of an ISO date does.
    cells = [cell.strip() for cell in re.split(r"[,;\t]", line)]
    text_cells = [cell for cell in cells if not is_value(cell)]
    has_key = cells[0] in text_cells and re.search(r"[:=]\s*([\[(]|[-+]?[\d.]+$|$)", cells[0])
    has_label = (
        text_cells and LABELLED_VALUE_PATTERN.search(line) and (has_key or len(cells) - len(text_cells) < 3)
    )
    return bool(has_label or AXIS_VALUES_PATTERN.search(line))


def _is_header(line: str, row: str) -> bool:
    separator = next((s for s in ",;\t" if line.count(s) == row.count(s) > 0), None)
    return (
        separator is not None
        and not LOG_VALUE_PATTERN.search(line)
        and count_recognized_names([*map(ChannelName.parse, line.split(separator))]) >= 2
        and any(map(is_value, split_line(row, separator)))
    )


def _iter_log_lines(opener: Opener) -> Iterator[str]:
    lines = (line for block in iter_text_blocks(opener) for line in io.StringIO(block))
    return (line if len(line) < MAX_PREAMBLE_LINE_LENGTH else "an endless line\n" for line in lines)


def _split_timestamp(line: str) -> tuple[str, str]:
    match = DELIMITED_TIMESTAMP_PATTERN.match(line) or LEADING_TIMESTAMP_PATTERN.match(line)
    return (match[match.lastindex or 0], line[match.end() :]) if match else ("", line)


def _strip_row_delimiters(line: str) -> str:
    if match := BRACKETED_ROW_PATTERN.fullmatch(line):
        return match[1] or match[2]
    return line.strip().replace("/", ",") if SLASH_SEPARATED_PATTERN.fullmatch(line) else line.rstrip("\n")


def _convert_unlabelled_line(line: str, separator: str) -> str:
    timestamp, body = _split_timestamp(line)
    cells = split_line(_strip_row_delimiters(body), separator)
    if is_comment_line(body) or (len(cells) < 2 and not any(map(is_value, cells))):
        cells = [body.strip()]
    elif timestamp and any(map(is_value, cells)):
        cells.insert(0, timestamp)
    elif timestamp and count_recognized_names([*map(ChannelName.parse, cells)]):
        cells.insert(0, MONITOR_TIME_COLUMN)
    return "\t".join(cells) + ("\n" if line.endswith("\n") else "")


def _convert_labelled_lines(lines: Iterable[str], first_lines: Sequence[str]) -> Iterator[str]:
    """Yield a header, and a row for each cycle in `lines` of the labels that recur in `first_lines`."""
    probes = [values for _, _, values in _parse_log_lines(first_lines)]
    counts = Counter(field for values in probes for field in values)
    min_count = max(1, MIN_LABEL_FREQUENCY_RATIO * max(counts.values(), default=0))
    fields = [field for field, count in counts.items() if count > min_count]
    names = [f"{label} ({unit})" if unit else label for label, unit, _ in fields]
    if names[:1] == ["column #001"]:
        # An unlabelled first value that increases, unlike a counter, by steps other than 1 is a timestamp.
        leading = [float(values[fields[0]]) for values in probes if fields[0] in values]
        steps = [after - before for before, after in pairwise(leading)]
        if sum(0 < step != 1 for step in steps) > MIN_INCREASING_FRACTION * len(steps):
            names[0] = "time"
    line_counts = Counter(" ".join(_split_timestamp(line)[1].split()) for line in first_lines)
    has_timestamp = bool(_split_timestamp(first_lines[-1])[0])
    header = "\t".join([MONITOR_TIME_COLUMN] * has_timestamp + names) + "\n"
    row: dict[_Field, str] = {}
    row_timestamp = line = ""

    def format_row() -> str:
        return "\t".join([row_timestamp] * has_timestamp + [row.get(field, "") for field in fields])

    for line, timestamp, all_values in _parse_log_lines(lines):
        if values := {field: value for field, value in all_values.items() if field in fields}:
            yield header
            header = ""
            if not row.keys().isdisjoint(values):
                yield format_row() + "\n"
                row = {}
            row_timestamp = row_timestamp if row else timestamp
            row |= values
        # Headings recur with every sample. Other text is passed on, so that `RowReader` reports it.
        elif (text := " ".join(_split_timestamp(line)[1].split())) and line_counts[text] < 3:
            yield f"# {text}\n" if header else f"unlabelled: {text}\n"
    yield format_row() + ("\n" if line.endswith("\n") else "")


def _parse_log_lines(lines: Iterable[str]) -> Iterator[tuple[str, str, dict[_Field, str]]]:
    heading = ""
    for line in lines:
        timestamp, body = _split_timestamp(line)
        parts = [""] if is_comment_line(body) else LOG_VALUE_PATTERN.split(body.strip())
        fields, heading = _parse_log_fields(tuple(parts[::2]), heading)
        yield line, timestamp, dict(zip(fields, parts[1::2], strict=True))


@lru_cache(256)
def _parse_log_fields(texts: tuple[str, ...], heading: str) -> tuple[list[_Field], str]:
    """Return the field of each value between `texts`, and the next `heading`, which qualifies bare axes."""
    if len(texts) == 1:
        return [], texts[0].strip(LABEL_PUNCTUATION) if texts[0].endswith(":") else heading
    units, label_texts = map(list, zip(*map(_split_unit_and_label, texts[1:]), strict=True))
    labels = [_clean_label(text) for text in (texts[0], *label_texts[:-1])]
    starts = [n for n, label in enumerate(labels) if label or not n]
    for start, stop in pairwise([*starts, len(labels)]):
        label = labels[start]
        if stop - start == 3 and (label or len(labels) == 3):
            stem = re.sub(r"(?i)\W*x\W*y\W*z\W*$", "", label)
            labels[start:stop] = [f"{stem} {axis}".strip() for axis in "xyz"]
        elif stop - start > 1 or not label:
            labels[start:stop] = [f"{label or 'column'} #{n + 1:03d}" for n in range(start, stop)]
    for n, label in enumerate(labels):
        if match := re.fullmatch(r"(?i)(?:(.*)[ _])?([xyz])", label):
            heading = match[1] or heading
            labels[n] = f"{heading} {match[2]}".strip()
            # A unit after z applies to all three axes.
            if match[2] in "zZ":
                heading = ""
                units[max(0, n - 2) : n] = [unit or units[n] for unit in units[max(0, n - 2) : n]]
    pairs = list(zip(labels, units, strict=True))
    return [(*pair, pairs[:n].count(pair)) for n, pair in enumerate(pairs)], heading


def _clean_label(text: str) -> str:
    label = " ".join(re.sub(r"[\"{}:=]", " ", text).strip(LABEL_PUNCTUATION + "(").split())
    return label if re.search(r"\w", label) else ""


def _split_unit_and_label(text: str) -> tuple[str, str]:
    # The text between two values holds the unit of the first and the label of the second.
    match = re.match(r"\s*([^\s,;|:=]+)(?=$|[,;|]|\s(?!\s*[:=]))", text)
    if match and normalize_unit(match[1]) in LOG_UNITS:
        return match[1].strip("()[]"), text[match.end() :]
    return "", text
