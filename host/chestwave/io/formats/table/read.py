"""Read a table as a recording.

`load_table` selects each signal's time column and parses the rows. `table_to_recording` resamples and
validates them. Between the two steps, the caller can apply an app's auxiliary files.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np

from chestwave.core.annotations import Marker
from chestwave.core.chunked import ChunkedRecording
from chestwave.core.errors import ChestwaveError
from chestwave.io.formats.table.cells import Opener, detect_decimal_mark, is_timestamp, parse_number
from chestwave.io.formats.table.dialect import TableDialect, detect_dialect
from chestwave.io.formats.table.headerless import infer_columns
from chestwave.io.formats.table.labels import find_label_columns, split_by_sensor
from chestwave.io.formats.table.rows import RowReader, TableColumns, UnreadableRowsError
from chestwave.io.formats.table.serial_log import convert_serial_log
from chestwave.io.importing.assemble import assemble_recording
from chestwave.io.importing.grid import MAX_PACKET_DURATION_S, InvalidTimestampsError, Timestamps
from chestwave.io.importing.layout import ChannelLayout, ImportOptions, find_layout
from chestwave.io.importing.limits import DAY_S
from chestwave.io.importing.names import TIME_NAMES, TIME_TOKENS, ChannelName
from chestwave.io.importing.timeline import (
    SignalGroup,
    align_to_common_grid,
    discard_timestamps,
    make_missing_time_error,
)
from chestwave.io.importing.timestamps import (
    SERIAL_DATE_ORIGIN,
    SERIAL_DATE_RANGE,
    compute_times_from_counter,
    parse_datetimes,
    parse_timestamps,
)

#: A time column, preceded by the date column if that is separate, and whether they are parsed as text.
type _TimeSource = tuple[list[int], bool]

# The steps of a sensor's clock vary by less than this fraction. Those of arrival times vary by more.
STEP_TOLERANCE_FRACTION = 0.25
DEVICE_CLOCK_TOKENS = {"sensor", "device", "chip", "board", "hardware", "hw", "imu"}
HOST_CLOCK_TOKENS = {
    "phone",
    "host",
    "pc",
    "computer",
    "system",
    "arrival",
    "received",
    "receive",
    "recv",
    "rx",
}
BLOCK_START_PATTERN = re.compile(r"ExcelDateTime=[\s,;]*(\d+[.,]?\d*(?:[eE]\+?\d+)?)")


@dataclass
class LoadedTable:
    """The signals of a table with their timestamps, before resampling."""

    dialect: TableDialect
    layout: ChannelLayout
    #: One for each time column, and in a long-format table for each sensor.
    groups: list[SignalGroup]
    notices: list[str]
    #: In the table's own time base.
    markers: Sequence[Marker] = ()


def find_table_layout(dialect: TableDialect, options: ImportOptions) -> ChannelLayout:
    """Return the roles of the columns of `dialect`, from `options`, the header or else the values."""
    with _annotate_with_dialect(dialect):
        width = len(dialect.preview_rows[0])
        names = dialect.names or [ChannelName(f"column {n + 1}", (), "") for n in range(width)]
        if dialect.names or options.columns:
            return find_layout(names, options, dialect.text_columns)
        columns, notice = infer_columns(dialect, options)
        return replace(find_layout(names, replace(options, columns=columns)), notices=[notice])


def load_table(opener: Opener, options: ImportOptions, dialect: TableDialect | None = None) -> LoadedTable:
    """Parse the signals and the timestamps of a table or a serial log.

    Parameters
    ----------
    opener
        Opens the table. It is called several times.
    options
        The user's import options.
    dialect
        The table's format, if it is known. By default, it is detected.
    """
    import pyarrow as pa

    opener = opener if dialect else convert_serial_log(opener)
    dialect = dialect or detect_dialect(opener)
    layout = find_table_layout(dialect, options)
    tables = []
    with _annotate_with_dialect(dialect):
        for signals, time_columns in _group_by_time_column(dialect, layout):
            sources, errors = _rank_time_sources(dialect, layout, signals, time_columns), []
            # A spreadsheet may have corrupted the best time column after the preview rows, but not the next.
            for index in range(len(sources) or 1):
                try:
                    tables.append(_load_signals(opener, dialect, layout, signals, sources[index:], options))
                    break
                except (UnreadableRowsError, InvalidTimestampsError) as error:
                    errors.append(error)
            else:
                raise errors[0]
    # PyArrow would otherwise keep the memory of the parsed blocks during resampling.
    pa.default_memory_pool().release_unused()
    groups = [group for table in tables for group in table.groups]
    return replace(tables[0], groups=groups, notices=[notice for table in tables for notice in table.notices])


def table_to_recording(table: LoadedTable, options: ImportOptions, file_format: str) -> ChunkedRecording:
    """Resample and validate the signals of `table` under `options`. `file_format` goes into the metadata."""
    kind = table.layout.reference_kind
    # In a long-format table, the reference is in the rows of one sensor or of all. Keep the most complete.
    if len(groups := [group for group in table.groups if kind in group.signals]) > 1:
        for group in sorted(groups, key=lambda group: np.isnan(group.signals[kind].read()).sum())[1:]:
            del group.signals[kind]
    with _annotate_with_dialect(table.dialect):
        uniform = align_to_common_grid(table.groups, options, table.notices)
        return assemble_recording(
            uniform,
            table.layout,
            options,
            file_format=file_format,
            notices=table.notices,
            markers=table.markers,
        )


@contextmanager
def _annotate_with_dialect(dialect: TableDialect) -> Iterator[None]:
    # Any error may result from a misdetected dialect, so the message shows how the first lines were parsed.
    try:
        yield
    except ChestwaveError as error:
        raise type(error)(f"{error}; {dialect.description}") from None


def _group_by_time_column(
    dialect: TableDialect, layout: ChannelLayout
) -> list[tuple[dict[str, int], list[int]]]:
    """Return the columns, by role, of each set of signals that share a clock, and its candidate columns."""
    other_columns = (c for c in range(len(layout.names)) if c not in layout.time_columns)
    dedicated = {column: _find_dedicated_time_column(layout, column) for column in other_columns}
    shared = [c for c in layout.time_columns if c not in dedicated.values()] or layout.time_columns
    groups: dict[object, tuple[dict[str, int], list[int]]] = {}
    for role, column in layout.signal_columns.items():
        clock = dedicated[column]
        # Each axis of a sensor often has an identical copy of one time column.
        key = None if clock is None else (role.partition("_")[0], *dialect.get_column(clock))
        groups.setdefault(key, ({}, shared if clock is None else [clock]))[0][role] = column
    return list(groups.values())


def _find_dedicated_time_column(layout: ChannelLayout, column: int) -> int | None:
    """Return the time column that precedes `column` in a repeating pattern, or that is named after it."""
    if len(layout.time_columns) < 2:
        return None
    clocks = sorted(layout.time_columns, key=lambda clock: (clock > column, abs(clock - column)))
    words = {clock: [token for token in layout.names[clock].tokens if token.isalpha()] for clock in clocks}
    if clocks[0] < column and any(abs(c - clocks[0]) > 1 and words[c] == words[clocks[0]] for c in clocks):
        return clocks[0]
    qualifiers = {
        c: {*layout.names[c].tokens} - TIME_TOKENS - TIME_NAMES - {"series", "stamp"} for c in clocks
    }
    matching = [c for c in clocks if qualifiers[c] and qualifiers[c] <= {*layout.names[column].tokens}]
    return max(matching, key=lambda clock: len(qualifiers[clock]), default=None)


def _rank_time_sources(
    dialect: TableDialect, layout: ChannelLayout, signals: Mapping[str, int], time_columns: list[int]
) -> list[_TimeSource]:
    """Return the best of `time_columns`, followed by the other readable ones in order of preference."""
    decimal = detect_decimal_mark(
        c for n in (*signals.values(), *time_columns) for c in dialect.get_column(n)
    )
    scores = {c: _score_time_column(dialect.get_column(c), layout.names[c], decimal) for c in time_columns}
    dates = [
        c for c in layout.time_columns if c in dialect.text_columns and layout.names[c].tokens == ("date",)
    ]
    sources: list[_TimeSource] = []
    for column in sorted(time_columns, key=scores.__getitem__, reverse=True):
        cells = dialect.get_column(column)
        lacks_date = is_timestamp(cells[0]) and 0 <= cells[0].find(":") <= 2
        date_columns = [c for c in dates if c != column and lacks_date][:1]
        is_datetime = column in dialect.text_columns or any(map(is_timestamp, cells[-3:]))
        if not sources or scores[column][0]:
            sources.append(([*date_columns, column], is_datetime))
    return sources


def _score_time_column(cells: list[str], name: ChannelName, decimal: str) -> tuple[bool, int, int, float]:
    """Return a sort key of `cells`: readability, device clock over host clock, resolution, regularity."""
    values = np.array(
        [_parse_seconds(c) if is_timestamp(c) else parse_number(c, decimal) for c in cells], float
    )
    steps = np.diff(values[np.isfinite(values)].clip(-1e30, 1e30))
    median_step = np.median(steps) if len(steps) else 0
    regular_mask = np.abs(steps - median_step) < STEP_TOLERANCE_FRACTION * median_step
    is_readable = (2 * len(steps) >= len(cells) or is_timestamp(cells[-1])) and len(set(cells)) > 1
    device_score = bool(DEVICE_CLOCK_TOKENS & {*name.tokens}) - bool(HOST_CLOCK_TOKENS & {*name.tokens})
    return is_readable, device_score, len(set(cells)), round(int(regular_mask.sum()) / max(1, len(steps)), 2)


def _parse_seconds(timestamp: str) -> float | None:
    # The seconds field suffices to measure the steps of a clock.
    match = re.search(r"\d:\d\d?:(\d\d?)(?:[.,](\d+)|:(\d+))?", timestamp)
    return float(f"{match[1]}.{match[2] or 0}") + int(match[3] or 0) / 1000 if match else None


def _load_signals(
    opener: Opener,
    dialect: TableDialect,
    layout: ChannelLayout,
    signals: dict[str, int],
    sources: list[_TimeSource],
    options: ImportOptions,
) -> LoadedTable:
    """Load `signals`, timed by the first of `sources`, or by the sample rate if there is none."""
    rate_hz, has_all_signals = options.rate_hz or dialect.rate_hz, signals == layout.signal_columns
    if not sources and not rate_hz:
        raise make_missing_time_error(options)
    labels = find_label_columns(dialect, layout) if has_all_signals else []
    counter = (
        [] if layout.counter_column is None or layout.counter_column in labels else [layout.counter_column]
    )
    columns, is_datetime = sources[0] if sources else (counter, False)
    numeric_columns = [*signals.values(), *([] if is_datetime else columns)]
    dialect = replace(
        dialect, decimal=detect_decimal_mark(cell for c in numeric_columns for cell in dialect.get_column(c))
    )
    rows = RowReader(dialect, [*signals.values()], columns, labels, is_datetime, bool(sources)).read(opener)
    if len(layout.time_columns) > 1 and not labels:
        _drop_trailing_padding(rows)
    if len(rows.values[0]) < 2:
        raise ChestwaveError("there are fewer than two rows of numbers: give a table with a row per sample")
    notices = [*dialect.notices, *rows.notices]
    if not sources and not options.rate_hz:
        notices.append(
            f"took the rate that the file states, {rate_hz:g} Hz; {options.format_flag('rate')} gives another"
        )
    parts, groups = split_by_sensor(rows, layout, bool(sources), notices), []
    for label, part_layout, part in parts:
        group = SignalGroup(
            dict(zip(part_layout.signal_columns if has_all_signals else signals, part.values, strict=True)),
            dialect.rate_hz,
            label=label if has_all_signals else layout.names[numeric_columns[0]].text,
            started=dialect.started,
        )
        try:
            if sources and part.timestamps is not None:
                times = parse_timestamps(part.timestamps, layout, columns[-1], options, dialect.rate_hz)
                times = _apply_block_offsets(times, dialect.preamble, rows.settings)
                group.times = _apply_other_sources(times, dialect, sources[1:], options)
            elif rate_hz and isinstance(part.timestamps, np.ndarray):
                group.times = compute_times_from_counter(part.timestamps, rate_hz)
        except InvalidTimestampsError as error:
            if len(sources) > 1:
                raise
            discard_timestamps(group, error, options, notices)
        groups.append(group)
    sensor_columns = {sensor: axes for _, part, _ in parts for sensor, axes in part.sensor_columns.items()}
    table = LoadedTable(dialect, replace(parts[0][1], sensor_columns=sensor_columns), groups, notices)
    if rows.comments and parts[0][2] is rows:
        times = groups[0].times or Timestamps(np.arange(len(rows.values[0])) / (rate_hz or 1))
        table.markers = [
            Marker(times.offset_s + times.seconds[row], text)
            for row, text in rows.comments
            if row < len(times.seconds) and times.seconds[row] >= 0
        ]
    return table


def _drop_trailing_padding(rows: TableColumns) -> None:
    # A channel with its own time column may end before the table does, padded with empty cells or zeros.
    if isinstance(rows.timestamps, np.ndarray) and (timestamps := np.nan_to_num(rows.timestamps)).any():
        trimmed = rows.select_rows(np.arange(len(np.trim_zeros(timestamps, "b"))))
        rows.timestamps, rows.values = trimmed.timestamps, trimmed.values


def _apply_block_offsets(
    times: Timestamps, preamble: Sequence[str], settings: Sequence[tuple[int, str]]
) -> Timestamps:
    # LabChart restarts its time at 0 in each block, below settings that state the block's start date.
    days = {
        row: float(match[1].replace(",", "."))
        for row, line in [*((0, line) for line in preamble), *settings]
        if (match := BLOCK_START_PATTERN.match(line)) and row < len(times.seconds)
    }
    if 0 not in days or not all(SERIAL_DATE_RANGE[0] < day < SERIAL_DATE_RANGE[1] for day in days.values()):
        return times
    seconds = times.seconds.copy()
    restart_rows = [row for row in days if row and seconds[row] < seconds[row - 1]]
    for row in restart_rows:
        seconds[row:] = times.seconds[row:] + (days[row] - days[0]) * DAY_S
    notices = [f"kept the stops between the blocks ({len(restart_rows)}) as gaps"] if restart_rows else []
    origin = SERIAL_DATE_ORIGIN + timedelta(seconds=round(days[0] * DAY_S + times.offset_s, 3))
    return replace(times, seconds=seconds, origin=times.origin or origin, notices=(*times.notices, *notices))


def _apply_other_sources(
    times: Timestamps, dialect: TableDialect, sources: list[_TimeSource], options: ImportOptions
) -> Timestamps:
    """Take the start date from the remaining `sources`, or defer to them if `times` restarts."""
    import pyarrow as pa

    if sources and (np.diff(times.seconds) < -MAX_PACKET_DURATION_S).any():
        raise InvalidTimestampsError(
            f"the time goes back: split the file there, or {options.ignore_time_hint}"
        )
    # A sensor's clock rarely has a date, but a host clock beside it dates the first row.
    for columns, is_datetime in sources:
        if is_datetime and not times.origin and np.isfinite(times.seconds[0]):
            with suppress(InvalidTimestampsError, OverflowError):
                first_text = " ".join(dialect.preview_rows[0][c] for c in columns)
                host_times = parse_datetimes(pa.chunked_array([[first_text]]))
                offset = timedelta(seconds=host_times.seconds[0] - times.seconds[0])
                times = replace(times, origin=host_times.origin and host_times.origin + offset)
    return times
