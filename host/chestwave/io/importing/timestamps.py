"""Convert a time column to seconds: numbers in any unit, dates, times of day, or a sample counter."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta, timezone
from typing import TYPE_CHECKING

import numpy as np

from chestwave.core.errors import ChestwaveError
from chestwave.dsp.arrays import Floats
from chestwave.dsp.resampling import compute_mean_rate_hz
from chestwave.io.importing.grid import (
    MIN_BURST_RATE_RATIO,
    NOMINAL_RATE_TOLERANCE,
    InvalidTimestampsError,
    Timestamps,
)
from chestwave.io.importing.layout import ChannelLayout, ImportOptions
from chestwave.io.importing.limits import DAY_S, MIN_SAMPLE_RATE_HZ
from chestwave.io.importing.names import SECONDS_PER_UNIT, normalize_unit

if TYPE_CHECKING:
    import pyarrow as pa

HOUR_S = 3600
TIMESTAMP_PATTERN = (
    r"(?i)^\s*(?:(?P<date>.*?\d)[T ,_]+)??(?P<hour>\d{1,2}):(?P<minute>\d\d?)(?::(?P<second>\d\d?))?"
    r"(?:[.,](?P<fraction>\d{1,12})|:(?P<milli>\d{1,3}))?\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?P<utc>Z|UTC|GMT)?\s*(?:(?P<sign>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?\s*$"
)
MONTH_ABBREVIATIONS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# As in POSIX, two-digit years from this one on are in the 1900s.
PIVOT_YEAR = 69
TIME_UNIT_NAMES = {1.0: "s", 1e-3: "ms", 1e-6: "us", 1e-9: "ns"}
# Unix time in the years 2001 to 2096, and spreadsheet serial dates in about the same years.
UNIX_TIME_RANGE_S = (1e9, 4e9)
SERIAL_DATE_RANGE = (36_000, 72_000)
SERIAL_DATE_ORIGIN = datetime(1899, 12, 30)
# The units differ by factors of 1000, so at most one of them gives a rate in this range.
PLAUSIBLE_RATE_RANGE_HZ = (2.0, 900.0)
# Seconds, the standard table's unit, have a wider range. Smaller steps may be minutes or hours.
MAX_RATE_FOR_SECONDS_HZ = 2500
# Other clock periods of loggers, which only a nominal rate can identify.
TICK_PERIODS_S = (1e-4, 1 / 32768, 1e-7)
# A standard table whose time spans less than this is in seconds, not milliseconds.
MIN_DURATION_MS = 10_000
#: The values at which a clock wraps. A 32-bit clock may have been divided down to ms or s.
WRAP_PERIODS: dict[float, str] = {
    **{2**bits: f"{bits}-bit clock" for bits in (32, 31, 30, 24, 16)},
    **{2**32 / divisor: "32-bit clock" for divisor in (1e3, 1e6)},
}
# A clock advances by at most this many typical steps across a wrap. More indicates a restart.
MAX_WRAP_STEP_COUNT = 10
MAX_TIME_OUTLIER_COUNT, MAX_TIME_OUTLIER_FRACTION, MIN_TIMESTAMP_COUNT = 50, 0.02, 8
# The minimum fraction of a sample counter's steps that equal 1.
MIN_UNIT_STEP_FRACTION = 0.8


def is_unix_time(time_s: float) -> bool:
    return UNIX_TIME_RANGE_S[0] < time_s < UNIX_TIME_RANGE_S[1]


def parse_timestamps(
    timestamps: Floats | pa.ChunkedArray,
    layout: ChannelLayout,
    column: int,
    options: ImportOptions,
    nominal_hz: float | None,
) -> Timestamps:
    """Convert a time column to seconds, unwrap its clock and remove its outliers.

    Parameters
    ----------
    timestamps
        Numbers, which are modified in place, or text for `parse_datetimes`.
    layout, column
        The file's layout and the index of the time column, whose name may state the unit.
    options
        Its `time_unit` overrides that of the name.
    nominal_hz
        The rate that the file states, if any. It helps to infer the unit.
    """
    if not isinstance(timestamps, np.ndarray):
        times = parse_datetimes(timestamps)
        outlier_count, notices = _invalidate_outliers(times.seconds)
        return replace(times, notices=(*times.notices, *notices), outlier_count=outlier_count)
    timestamps[~(np.abs(timestamps) < np.finfo(np.float32).max)] = np.nan
    wrap_notices = _unwrap_clock(timestamps)
    outlier_count, notices = _invalidate_outliers(timestamps)
    ordered = np.sort(timestamps[np.isfinite(timestamps)])
    if len(ordered) < 2 or ordered[0] == ordered[-1]:
        raise InvalidTimestampsError("the time stamps do not advance, as when a spreadsheet has rounded them")
    name = layout.names[column]
    unit_s = (
        SECONDS_PER_UNIT[normalize_unit(options.time_unit)] if options.time_unit else name.seconds_per_unit
    )
    if unit_s is None:
        # The standard table is in seconds, but beside acceleration, integers may be a row counter.
        is_standard_table = (
            name.text == "time"
            and all(layout.names[c].text == role for role, c in layout.signal_columns.items())
            and (not layout.sensor_columns or bool((ordered[:MIN_TIMESTAMP_COUNT] % 1).any()))
        )
        unit_s = _infer_time_unit_s(ordered, options, options.rate_hz or nominal_hz, is_standard_table)
        if unit_s != 1:
            unit = TIME_UNIT_NAMES.get(unit_s, "days" if unit_s == DAY_S else f"steps of {unit_s:.4g} s")
            notices.append(
                f"took the time to count {unit}; {options.format_flag('time-unit')} gives another unit"
            )
    elif (
        max(unit_s, ordered[-1] * unit_s) < 1 and np.count_nonzero(np.diff(timestamps) < -ordered[-1] / 2) > 1
    ):
        raise InvalidTimestampsError(f"{name.text!r} counts only the parts of a second")
    start_s = float(ordered[0] * unit_s)
    if unit_s == DAY_S:
        origin: datetime | None = SERIAL_DATE_ORIGIN + timedelta(seconds=start_s)
    else:
        origin = datetime.fromtimestamp(start_s, UTC) if is_unix_time(start_s) else None
    seconds = (timestamps - ordered[0]) * unit_s
    return Timestamps(seconds, origin, (*wrap_notices, *notices), start_s, outlier_count)


def parse_datetimes(texts: pa.ChunkedArray) -> Timestamps:
    """Parse `texts` as times of day, with an optional date and UTC offset. Unparsable rows become NaN."""
    from pyarrow import compute

    # Loggers that also use the time in file names replace its colons.
    texts = compute.replace_substring_regex(texts, r"T(\d\d)[.-](\d\d)[.-]", r"T\1:\2:")
    matches = compute.extract_regex(texts, TIMESTAMP_PATTERN)
    valid_mask = matches.is_valid().to_numpy()
    if not valid_mask.any():
        example = next((cell for chunk in texts.chunks for cell in chunk.to_pylist() if cell), "")
        raise InvalidTimestampsError(
            f"the time stamp {example[:40]!r} is not spelled like 2025-12-31 23:59:59.123"
        )
    matches = matches.drop_null()
    first = matches[0].as_py()
    fields = dict(zip(first, matches.flatten(), strict=True))

    def parse_field(name: str, prefix: str = "0") -> Floats:
        return np.asarray(compute.binary_join_element_wise(prefix, fields[name], "").cast("float64"))

    hour = parse_field("hour")
    if first["half"]:
        hour = hour % 12 + 12 * compute.starts_with(fields["half"], "p", ignore_case=True).to_numpy()
    clock_s, period_s = HOUR_S * hour + 60 * parse_field("minute") + parse_field("second"), DAY_S
    if not first["second"] and not first["date"]:
        if not compute.max(fields["fraction"]).as_py():
            raise InvalidTimestampsError(
                f"the time stamp {first['hour']}:{first['minute']} may be hours or minutes"
            )
        # A spreadsheet displays a time with a fraction as minutes and seconds, and saves it that way.
        clock_s, period_s = clock_s / 60, HOUR_S
    fraction_s, digits = parse_field("fraction", "0."), parse_field("fraction")
    if digits.max() < 1000:
        # Milliseconds may lack their leading zeros, so that 30.5 precedes 30.45.
        fraction_s = min(fraction_s, digits / 1000, key=lambda s: np.count_nonzero(np.diff(clock_s + s) < 0))
    clock_s += fraction_s + parse_field("milli") / 1000
    zone_sign = np.where(compute.equal(fields["sign"], "-"), -1, 1)
    zone_s = zone_sign * (HOUR_S * parse_field("zone_hour") + 60 * parse_field("zone_minute"))
    seconds = np.full(len(valid_mask), np.nan)
    if not first["date"]:
        seconds[valid_mask] = np.unwrap(clock_s - zone_s, period=period_s)
        return Timestamps(seconds)

    dates = fields["date"].combine_chunks().dictionary_encode()
    days, is_ambiguous = _parse_date_ordinals(dates.dictionary.to_pylist())
    seconds[valid_mask] = (days - days[0])[dates.indices.to_numpy()] * DAY_S + clock_s - (zone_s - zone_s[0])
    if is_ambiguous:
        notice = f"the date {first['date']} may start with the day or the month: left it out"
        return Timestamps(seconds, None, (notice,), days[0] * DAY_S)
    has_zone = (first["utc"] or first["sign"]) and abs(zone_s[0]) < DAY_S
    zone = timezone(timedelta(seconds=zone_s[0])) if has_zone else None
    return Timestamps(seconds, datetime.fromordinal(int(days[0])).replace(tzinfo=zone), (), days[0] * DAY_S)


def compute_times_from_counter(counter: Floats, rate_hz: float) -> Timestamps | None:
    """Return row times at `rate_hz` from the sample `counter`, or None if it shows no lost samples."""
    steps = np.diff(counter)
    if np.mean(steps == 1) < MIN_UNIT_STEP_FRACTION:
        return None
    period = 2.0 ** np.ceil(np.log2(np.nanmax(np.abs(counter)) + 1))
    if np.nanmax(counter) > 7 / 8 * period:
        steps[steps < 0] += period
    # A counter that stalls, restarts or is corrupt in one row does not indicate a loss.
    unit_mask = np.pad(steps == 1, 1, constant_values=True)
    gap_mask = (steps > 1) & (steps < len(counter)) & unit_mask[:-2] & unit_mask[2:]
    seconds = np.cumulative_sum(np.where(gap_mask, steps.round(), 1), include_initial=True) / rate_hz
    notice = f"kept as gaps the samples that the counter skips ({(steps[gap_mask] - 1).sum():.0f})"
    return Timestamps(seconds, notices=(notice,)) if gap_mask.any() else None


def _parse_date_ordinals(texts: Sequence[str]) -> tuple[Floats, bool]:
    """Return the ordinals of `texts` in the day-month order with the shortest span, and whether it ties."""
    parsed = (
        np.array([_parse_date_ordinal(text, day_first) for text in texts]) for day_first in (True, False)
    )
    if not (candidates := [days for days in parsed if np.isfinite(days[0])]):
        raise InvalidTimestampsError(
            f"the date {texts[0][:40]!r} is not spelled like 2025-12-31 or 31.12.2025"
        )
    costs = [(np.isnan(days).sum(), np.nanmax(days) - np.nanmin(days)) for days in candidates]
    return candidates[costs.index(min(costs))], costs[0] == costs[-1] and candidates[0][0] != candidates[-1][
        0
    ]


def _parse_date_ordinal(text: str, day_first: bool) -> float:
    numbers = re.findall(r"[0-9]+", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text))
    named_months = [str(n) for n, month in enumerate(MONTH_ABBREVIATIONS, 1) if month in text.casefold()]
    numbers[1:1] = named_months
    try:
        day, month, year = map(int, numbers)
        if len(numbers[0]) == 4:
            day, year = year, day
        elif not (day_first or named_months or "." in text):
            day, month = month, day
        century = 0 if year >= 100 else 1900 if year >= PIVOT_YEAR else 2000
        return date(century + year, month, day).toordinal()
    except ValueError, OverflowError:
        return np.nan


def _unwrap_clock(timestamps: Floats) -> list[str]:
    """Undo the integer overflows of `timestamps` in place, and return the notices."""
    if not (np.diff(timestamps) < 0).any():
        return []
    rows = np.flatnonzero(np.isfinite(timestamps))
    steps = np.diff(timestamps[rows])
    typical_step = float(np.percentile(steps, 95))
    for period, kind in WRAP_PERIODS.items():
        tolerance = min(period / 16, max(MAX_WRAP_STEP_COUNT * typical_step, period / 1000))
        wrap_mask = (steps + period > 0) & (steps + period < tolerance)
        # A wrap right after the first row is more likely an outlier.
        if wrap_mask[1:].any() and np.ptp(timestamps[rows]) < period:
            timestamps[rows[1:]] += period * np.cumsum(wrap_mask)
            return [f"continued the {kind}, which wraps at data row {rows[1:][wrap_mask][0] + 1}"]
    return []


def _invalidate_outliers(timestamps: Floats) -> tuple[int, list[str]]:
    """Set spikes and leading outliers in `timestamps` to NaN. Return the count of the latter, and notices."""
    steps = np.diff(timestamps)
    if (steps < 0).any() and np.count_nonzero(steps > 0) > MIN_TIMESTAMP_COUNT:
        threshold, bridges = MAX_TIME_OUTLIER_COUNT * np.median(steps[steps > 0]), steps[:-1] + steps[1:]
        large_mask = np.abs(steps) > threshold
        timestamps[1:-1][large_mask[:-1] & large_mask[1:] & (bridges >= 0) & (bridges < threshold)] = np.nan
    # A file may start with zeros, a truncated line or the end of an earlier run.
    rows = np.flatnonzero(np.isfinite(timestamps[: 4 * MAX_TIME_OUTLIER_COUNT]))
    max_count = min(MAX_TIME_OUTLIER_COUNT, max(1, int(MAX_TIME_OUTLIER_FRACTION * len(timestamps))))
    if len(rows) < max_count + MIN_TIMESTAMP_COUNT:
        return 0, []
    steps, baseline = np.diff(timestamps[rows[: max_count + 1]]), timestamps[rows[max_count:]]
    remaining_spans = np.nanmax(timestamps[rows[max_count] :]) - timestamps[rows[1 : max_count + 1]]
    jump_mask = (steps < -MAX_TIME_OUTLIER_COUNT * (np.ptp(baseline) / len(baseline))) | (
        steps > remaining_spans
    )
    if baseline[-1] <= baseline[0] or not jump_mask.any():
        return 0, []
    count = int(np.flatnonzero(jump_mask)[-1]) + 1
    timestamps[rows[:count]] = np.nan
    description = f"data row {rows[0] + 1}" if count == 1 else f"the first {count} data rows"
    return count, [f"left out {description}, whose time is far from that of all the rest"]


def _infer_time_unit_s(
    timestamps: Floats, options: ImportOptions, rate_hz: float | None, is_standard_table: bool
) -> float:
    """Return the unit in which the sorted `timestamps` give `rate_hz`, or else a plausible rate or date."""
    steps = np.diff(timestamps)
    # In bursts, the median step is that of the link, and only the mean is that of the sensor.
    mean_step = float(steps[steps <= 2 * np.percentile(steps, 99.5)].mean())
    is_bursty = MIN_BURST_RATE_RATIO * np.median(steps) < mean_step
    rate = 1 / mean_step if is_bursty else compute_mean_rate_hz(timestamps)
    min_hz, max_hz = PLAUSIBLE_RATE_RANGE_HZ
    is_low_rate = is_standard_table and MIN_SAMPLE_RATE_HZ <= round(rate, 6) <= min_hz
    # Each unit and whether it fits, from the strongest evidence to the weakest.
    candidates = [
        (DAY_S, SERIAL_DATE_RANGE[0] < timestamps[0] < SERIAL_DATE_RANGE[1] and rate > DAY_S / 2),
        *(
            (unit_s, rate_hz and abs(rate / unit_s / rate_hz - 1) < NOMINAL_RATE_TOLERANCE)
            for unit_s in (*TIME_UNIT_NAMES, *TICK_PERIODS_S)
        ),
        *([(1 / rate_hz, np.median(steps) == 1)] if rate_hz else []),
        (
            1.0,
            min_hz < rate < MAX_RATE_FOR_SECONDS_HZ or (is_low_rate and np.ptp(timestamps) < MIN_DURATION_MS),
        ),
        *((unit_s, min_hz < rate / unit_s < max_hz) for unit_s in TIME_UNIT_NAMES),
        *((unit_s, is_unix_time(timestamps[0] * unit_s)) for unit_s in TIME_UNIT_NAMES),
        (1.0, is_low_rate and rate != 1),
    ]
    for unit_s, is_match in candidates:
        if is_match:
            return unit_s
    raise ChestwaveError(
        f"the time rises by {1 / rate:.4g} per row, which does not determine its unit: give "
        f"{options.format_flag('time-unit')} s, ms, us, ns or min, "
        f"or {options.format_flag('rate')} if it counts samples"
    )
