"""Parse the sample rate, the column names and the units from the text or JSON above a table."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from chestwave.io.documents import MALFORMED_DATA_ERRORS, Document
from chestwave.io.formats.table.cells import WHITESPACE_SEPARATOR, is_value, split_line
from chestwave.io.importing.axes import AXISLESS_NAME_PATTERN, count_recognized_names
from chestwave.io.importing.limits import is_valid_sample_rate
from chestwave.io.importing.names import SECONDS_PER_UNIT, ChannelName, normalize_unit

# Longer lines are split at commas or truncated, which bounds the run time of the patterns.
MAX_PREAMBLE_LINE_LENGTH = 2000
_NUMBER_REGEX = r"(?P<value>\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)"
_RATE_REGEX = r"(?:rate|freq(?:uency)?)"
#: The text after a key, as in "(Hz):= 25" or " is 0.04 s".
_QUANTITY_REGEX = (
    r"(?:[\s_]*(?:[(\[]|in )?(?P<unit_before>k?hz|[mu]?s)[)\]]?)?(?: is| of| was)?[\s:=,;\"']*"
    rf"{_NUMBER_REGEX}[\s,;\"]*(?P<unit>k?hz|[mu]?s(?:ec(?:onds?)?)?\b|min\b)?"
)
#: Whether the value is a period, and its pattern, in order of reliability. A chip's "data rate" is
#: deliberately absent: it is not the rate at which the samples were logged.
RATE_PATTERNS = (
    (False, rf"(?:sampl(?:e|ing)|update|output|measurement)[ _]?{_RATE_REGEX}{_QUANTITY_REGEX}"),
    (True, rf"(?:sampl(?:e|ing)[ _]?(?:interval|period)|^interval(?==)){_QUANTITY_REGEX}"),
    (False, rf"(?:^|[,;{{] *)\"?(?:fs|s_?rate|sfreq|{_RATE_REGEX}){_QUANTITY_REGEX}"),
    (True, rf"^{_NUMBER_REGEX} ?(?P<unit>m?s)ec/sample"),
    (False, rf"(?<![\d.,]){_NUMBER_REGEX} ?samples(?:/| per )s"),
    (False, rf"^{_NUMBER_REGEX} ?(?P<unit>k?hz)$"),
    (False, rf"^(?:(?!filter|pass|cut|notch|band).)*(?:\bat|@) ?{_NUMBER_REGEX} ?(?P<unit>k?hz)"),
)
NAMES_KEY_PATTERN = re.compile(
    r"(data|signal|channel|col|column|field)?(titles?|names?|labels?)"
    r"|columns?|channels|fields|signals|format|headers?"
)
UNITS_KEY_PATTERN = re.compile(r"(channel|column)?units?(names?)?|range")
KEY_VALUE_PATTERN = re.compile(r"(?:.{0,200}?[,;.] )??([^\W\d][\w ]{0,30}?)\s*(?::=|[:=])(.*)")
NUMBERED_COLUMN_PATTERN = re.compile(r"(?i)col(?:umn)?\s*(\d{1,3})\s*[:=-]\s*(.*)")


def parse_preamble_rate_hz(lines: Sequence[str]) -> float | None:
    """Return the sample rate that `lines` state, or None if they state none or several."""
    texts = [
        text.casefold().replace("\N{GREEK SMALL LETTER MU}", "u")[:MAX_PREAMBLE_LINE_LENGTH]
        for line in map(_strip_comment_marks, lines)
        for text in ([line] if len(line) < MAX_PREAMBLE_LINE_LENGTH else line.split(","))
    ]
    for is_period, pattern in RATE_PATTERNS:
        rates = (_parse_rate_hz(match, is_period) for text in texts for match in re.finditer(pattern, text))
        if valid_rates := set(filter(is_valid_sample_rate, rates)):
            return valid_rates.pop() if len(valid_rates) == 1 else None
    return None


def parse_preamble_names(
    lines: Sequence[str], separator: str, row: Sequence[str]
) -> Iterator[list[ChannelName]]:
    """Yield each list of column names in `lines` that fits `row`, a data row split at `separator`."""
    stripped_lines = [_strip_comment_marks(line) for line in lines]
    lists = [*_parse_json_lists(lines).items(), *_parse_key_value_lists(stripped_lines, separator)]
    for key, texts in lists:
        if not NAMES_KEY_PATTERN.fullmatch(key) or any(map(is_value, texts)):
            continue
        unit_lists = [
            cells for k, cells in lists if UNITS_KEY_PATTERN.fullmatch(k) and len(cells) == len(texts)
        ]
        # A range such as "10.00 L/s" ends in the unit, which applies unless an earlier list states one.
        units = [
            next((unit for cell in cells if (unit := re.sub(r"^[-+±\d.,]+ *|^\*$", "", cell))), "")
            for cells in zip([""] * len(texts), *unit_lists, strict=True)
        ]
        names = [*map(ChannelName.parse, texts, units, strict=True)]
        if len(names) == 1 and len(row) >= 3 and AXISLESS_NAME_PATTERN.fullmatch("".join(names[0].tokens)):
            names *= 3
        # Programs list only their channels, which follow the time, or the date and the time.
        implicit_count = len(row) - len(names)
        has_date = implicit_count == 2 and any(re.search(r"\d[-/.]\d+[-/.]\d", cell) for cell in row[:2])
        # "Name:" or "Label:" may also introduce the subject or the posture.
        is_plausible = key.startswith(("column", "channeltitle")) or count_recognized_names(names)
        if is_plausible and (implicit_count in (0, 1) or has_date):
            yield [*map(ChannelName.parse, ["date", "time"][2 - implicit_count :]), *names]


def strip_header_key(row: list[str], width: int) -> list[str]:
    """Return `row` without a leading key, such as ``Headers``, that precedes `width` column names."""
    has_key = (
        len(row) == width + 1 and row[-1] and NAMES_KEY_PATTERN.fullmatch(row[0].lstrip("; ").casefold())
    )
    return row[1:] if has_key else row


def _strip_comment_marks(line: str) -> str:
    # A spreadsheet also adds empty cells and quotation marks.
    line = line.strip(" \t,;")
    return (re.sub(r'"("?)', r"\1", line) if line.startswith('"') else line).lstrip("#%/*; \t")


def _parse_rate_hz(match: re.Match[str], is_period: bool) -> float:
    parts = match.groupdict()
    # "1,000" has a thousands separator, since a rate of 1 Hz is not stated to three decimals.
    value = float(re.sub(r"^(\d),000$", r"\g<1>000", parts["value"]).replace(",", "."))
    unit = parts.get("unit") or parts.get("unit_before") or ""
    if period_s := value * SECONDS_PER_UNIT.get(normalize_unit(unit), 0):
        return float(f"{1 / period_s:.9g}")
    return 0.0 if is_period else value * (1000 if unit == "khz" else 1)


def _normalize_key(text: str) -> str:
    return re.sub(r"[\W_]", "", text.casefold())


def _parse_key_value_lists(lines: list[str], separator: str) -> Iterator[tuple[str, list[str]]]:
    """Yield the key and the items of each list in `lines`, such as ``Labels: a, b, c``. Ranges come last."""
    matches = filter(None, map(KEY_VALUE_PATTERN.fullmatch, lines))
    pairs = [(_normalize_key(match[1]), match[2].strip(" \t,;[]")) for match in matches]
    for key, text in sorted(pairs, key=lambda pair: pair[0] == "range"):
        delimiter = next((d for d in f"\t{separator.strip()},;" if d in text), WHITESPACE_SEPARATOR)
        yield key, [cell.strip("'") for cell in split_line(text, delimiter)]
        if delimiter == WHITESPACE_SEPARATOR:
            yield key, [text]
    if numbered := {int(m[1]): m[2] for m in map(NUMBERED_COLUMN_PATTERN.fullmatch, lines) if m}:
        yield "columns", [numbered[n] for n in sorted(numbered)]
    for n, line in enumerate(lines, 1):
        # AcqKnowledge follows this line with the name and the unit of each channel.
        if match := re.fullmatch(r"(\d{1,2}) channels", line):
            listing = lines[n : n + 2 * int(match[1])]
            yield from (("names", listing[::2]), ("units", listing[1::2]))


def _parse_json_lists(lines: Sequence[str]) -> dict[str, list[str]]:
    # The second attempt removes the quoting that a spreadsheet has added.
    for text in ("\n".join(s.lstrip("#%/*; ") for s in lines), "\n".join(map(_strip_comment_marks, lines))):
        with suppress(*MALFORMED_DATA_ERRORS):
            devices = _find_devices(json.JSONDecoder().raw_decode(text, text.index("{"))[0])
            # The columns of several devices follow each other in the table.
            lists = [_get_device_lists(d) for d in sorted(devices, key=lambda d: str(d.get("position")))]
            return {key: [item for d in lists for item in d.get(key, [])] for d in lists for key in d}
    return {}


def _find_devices(document: Document) -> list[Document]:
    if _get_device_lists(document):
        return [document]
    return [
        device for value in document.values() if isinstance(value, dict) for device in _find_devices(value)
    ]


def _get_device_lists(device: Document) -> dict[str, list[str]]:
    """Return the lists of names and units in `device` by key, or nothing if it names no columns."""
    lists: dict[str, list[str]] = {}
    for key, items in device.items():
        if isinstance(items, list) and items and all(isinstance(item, str) for item in items):
            lists[_normalize_key(key)] = items
        elif isinstance(items, list) and items and all(isinstance(item, dict) and item for item in items):
            lists[_normalize_key(key)] = [str(item.get("name", item.get("label", ""))) for item in items]
            lists["units"] = [str(item.get("unit", item.get("units", ""))) for item in items]
    columns, sensors = lists.get("column", []), lists.get("sensor", [])
    if 0 < len(sensors) <= len(columns):
        # OpenSignals names its last columns after the input ports, and lists their sensors separately.
        labels = lists.pop("label", [])
        labels = labels if len(labels) == len(sensors) else columns[-len(sensors) :]
        lists["column"] = columns[: -len(sensors)] + [
            label if sensor in ("RAW", "CUSTOM") or ChannelName.parse(label).axis else sensor
            for sensor, label in zip(sensors, labels, strict=True)
        ]
    return lists if any(map(NAMES_KEY_PATTERN.fullmatch, lists)) else {}
