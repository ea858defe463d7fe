"""Resample signals with one or several clocks onto a common uniform grid.

Signals are held in `SpooledArray`s and processed one at a time, so a long recording is never wholly in
memory.
"""

import os
import tempfile
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from chestwave.core.errors import ChestwaveError
from chestwave.dsp.arrays import Floats, Ints
from chestwave.dsp.resampling import is_sparse, resample_signal
from chestwave.io.importing.grid import (
    MIN_BURST_RATE_RATIO,
    NOMINAL_RATE_TOLERANCE,
    TIMESTAMP_PRECISION_S,
    InvalidTimestampsError,
    TimeGrid,
    Timestamps,
    find_rate_changes,
    fit_arrival_grid,
    fit_sample_grid,
)
from chestwave.io.importing.layout import REFERENCE_KINDS, ImportOptions
from chestwave.io.importing.limits import (
    MAX_ABS_VALUE,
    validate_duration,
    validate_sample_rate,
    validate_size,
)

# Nearly an hour of one signal at 80 Hz.
MAX_IN_MEMORY_BYTES = 1 << 20
# Rows may be slightly out of order. A longer backward step is a clock restart or a second recording.
MAX_BACKWARD_STEP_S = 1.0
# Samples within this distance of the grid are not resampled.
GRID_TOLERANCE_SAMPLES = 0.05


class SpooledArray:
    """A growable float32 array that moves to a temporary file when large. Out-of-range values become NaN."""

    def __init__(self, values: Floats | Sequence[float] = ()) -> None:
        self._file = tempfile.SpooledTemporaryFile(MAX_IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock, self._sample_count = threading.Lock(), 0
        self.append(values)

    def __len__(self) -> int:
        return self._sample_count

    def append(self, values: Floats | Sequence[float]) -> None:
        with np.errstate(all="ignore"):
            samples = np.array(values, np.float32)
        samples[np.abs(samples) >= MAX_ABS_VALUE] = np.nan
        try:
            self._file.seek(0, os.SEEK_END)
            self._file.write(samples.data)
        except OSError as error:
            raise ChestwaveError(
                f"its samples cannot be written to {tempfile.gettempdir()} ({error.strerror}): "
                "free space there, or set TMPDIR to another directory"
            ) from None
        self._sample_count += len(samples)

    def read(self, start: int = 0, stop: int | None = None) -> Floats:
        """Return a writable copy of the samples from `start` to `stop`."""
        values = np.empty(len(range(self._sample_count)[start:stop]), np.float32)
        with self._lock:
            self._file.seek(start * values.itemsize)
            self._file.readinto(values.data)
        return values


@dataclass(eq=False)
class SignalGroup:
    """Signals that share a clock. Without `times`, they are evenly spaced from `start_s` on."""

    #: By role, such as ``a1_x`` or ``belt``.
    signals: dict[str, SpooledArray]
    #: The rate that the file states.
    rate_hz: float | None
    times: Timestamps | None = None
    #: The group's name in messages, in a file with several groups.
    label: str = ""
    start_s: float = 0.0
    started: datetime | None = None


@dataclass(frozen=True, eq=False)
class UniformSignals:
    """Signals on one uniform grid, by role."""

    signals: dict[str, SpooledArray]
    rate_hz: float
    sample_count: int
    #: The reading of the file's own clock at the first sample.
    start_s: float = 0.0
    started: datetime | None = None

    @property
    def end_s(self) -> float:
        return self.start_s + self.sample_count / self.rate_hz


def align_to_common_grid(
    groups: Sequence[SignalGroup], options: ImportOptions, notices: list[str]
) -> UniformSignals:
    """Resample `groups` onto the grid of the fastest accelerometer, over the span of all accelerometers.

    The rate in `options` applies to the accelerometers, and to any group without timing of its own. The
    assumptions made are appended to `notices`.
    """
    primary_groups = [group for group in groups if group.signals.keys() - REFERENCE_KINDS] or groups
    uniform_by_group: dict[SignalGroup, UniformSignals] = {}
    for group in groups:
        is_secondary = group not in primary_groups and (group.rate_hz or group.times)
        group_notices: list[str] = []
        try:
            uniform_by_group[group] = _make_uniform(
                group, replace(options, rate_hz=None) if is_secondary else options, group_notices
            )
        except ChestwaveError as error:
            raise ChestwaveError(f"in {group.label!r}, {error}" if group.label else str(error)) from None
        notices += [f"{group.label}: {notice}" if group.label else notice for notice in group_notices]
    return _merge_uniform_signals(uniform_by_group, primary_groups, notices)


def discard_timestamps(
    group: SignalGroup, error: InvalidTimestampsError, options: ImportOptions, notices: list[str]
) -> None:
    """Append `error` to `notices` if `group` or `options` has a rate to use instead, or else raise it."""
    if not (rate_hz := options.rate_hz or group.rate_hz):
        raise InvalidTimestampsError(
            f"{error}: use the original file, or give {options.format_flag('rate')}"
        ) from None
    notices.append(f"took the rows as evenly spaced at {rate_hz:g} Hz: {error}")


def make_missing_time_error(options: ImportOptions) -> ChestwaveError:
    return ChestwaveError(
        f"there is no time column: give the sample rate with {options.format_flag('rate')}, "
        f"or name the column with {options.format_flag('columns')} time=NAME"
    )


def _make_uniform(group: SignalGroup, options: ImportOptions, notices: list[str]) -> UniformSignals:
    if (sample_count := max(map(len, group.signals.values()))) < 2:
        raise ChestwaveError("there are fewer than two samples: copy or export the file again")
    if group.times:
        try:
            return _resample_by_timestamps(group, group.times, options, notices)
        except InvalidTimestampsError as error:
            discard_timestamps(group, error, options, notices)
    if (rate_hz := options.rate_hz or group.rate_hz) is None:
        raise make_missing_time_error(options)
    validate_sample_rate(rate_hz, f"choose another channel with {options.format_flag('columns')}")
    if group.rate_hz and group.rate_hz != rate_hz:
        notices.append(f"took the rate as given, {rate_hz:g} Hz, though the file states {group.rate_hz:g} Hz")
    validate_duration(sample_count / rate_hz)
    return UniformSignals(group.signals, rate_hz, sample_count, group.start_s, group.started)


def _resample_by_timestamps(
    group: SignalGroup, times: Timestamps, options: ImportOptions, notices: list[str]
) -> UniformSignals:
    # `notices` must stay unchanged if the timestamps turn out to be invalid.
    new_notices = [*times.notices]
    rows, time_s = _find_timestamped_rows(times, next(iter(group.signals.values())), new_notices)
    with _annotate_time_jump(time_s, rows):
        validate_duration(float(np.ptp(time_s)))
    rows_in_order, grid = _select_grid(time_s, rows, options.rate_hz or group.rate_hz, options, new_notices)
    rate_error = abs(grid.rate_hz / group.rate_hz - 1) if group.rate_hz else 0
    if group.rate_hz and rate_error * grid.sample_count < GRID_TOLERANCE_SAMPLES:
        grid = replace(grid, rate_hz=group.rate_hz)
    validate_sample_rate(
        grid.rate_hz, f"give the unit with {options.format_flag('time-unit')}, or {options.ignore_time_hint}"
    )
    if options.rate_hz and abs(grid.rate_hz / options.rate_hz - 1) > NOMINAL_RATE_TOLERANCE:
        raise ChestwaveError(
            f"the timestamps show {grid.rate_hz:.4g} Hz, not {options.rate_hz:g} Hz: "
            f"omit {options.format_flag('rate')}, or {options.ignore_time_hint}"
        )
    with _annotate_time_jump(time_s, rows):
        validate_size(grid.sample_count, len(group.signals), len(time_s))
    notices += new_notices
    if rate_error > NOMINAL_RATE_TOLERANCE:
        notices.append(f"the file states {group.rate_hz:g} Hz, but its time stamps show {grid.rate_hz:g} Hz")
    is_identity = grid.index is not None and all(
        np.array_equal(indices, np.arange(len(times.seconds))) for indices in (grid.index, rows_in_order)
    )
    signals, sparse_roles = dict(group.signals), []
    for role, array in group.signals.items():
        values = array.read() if is_identity else array.read()[rows_in_order]
        if np.isnan(values).any() and is_sparse(np.isfinite(values)):
            sparse_roles.append(role)
        if role in sparse_roles or not is_identity:
            signals[role] = SpooledArray(grid.map_values(values))
    if sparse_roles:
        notices.append(f"interpolated {', '.join(sparse_roles)}, of which most rows have no value")
    started = times.origin and times.origin + timedelta(seconds=grid.start_s)
    return UniformSignals(signals, grid.rate_hz, grid.sample_count, times.offset_s + grid.start_s, started)


def _find_timestamped_rows(
    times: Timestamps, signal: SpooledArray, notices: list[str]
) -> tuple[Ints, Floats]:
    """Return the indices and the times of the rows that have a timestamp, oldest first."""
    time_s, valid_mask = times.seconds, np.isfinite(times.seconds)
    # If only the first row of each packet has a timestamp, the packet's other rows share it.
    if is_sparse(valid_mask) and np.isnan(signal.read()[~valid_mask]).mean() <= 0.5:
        time_s = time_s[np.maximum.accumulate(np.where(valid_mask, np.arange(len(time_s)), 0))]
    if len(rows := np.flatnonzero(np.isfinite(time_s))) < 2:
        raise InvalidTimestampsError("fewer than two rows have a time stamp")
    if (missing_count := len(time_s) - len(rows) - times.outlier_count) and len(rows) < len(time_s):
        notices.append(f"left out the rows without a time stamp ({missing_count})")
    if time_s[rows[-1]] < time_s[rows[0]] and (np.diff(time_s[rows]) <= 0).all():
        notices.append("the newest row came first: turned the rows round")
        rows = rows[::-1]
    return rows, time_s[rows]


def _select_grid(
    time_s: Floats, rows: Ints, nominal_hz: float | None, options: ImportOptions, notices: list[str]
) -> tuple[Ints, TimeGrid]:
    """Return `rows` in the order of sampling, and their grid.

    Evenly spaced timestamps are sampling times. Others are arrival times if a uniform grid explains them,
    and otherwise uneven sampling times.
    """
    if np.ptp(time_s) < TIMESTAMP_PRECISION_S:
        raise InvalidTimestampsError("the time stamps do not advance, as when a spreadsheet has rounded them")
    backward_count = np.count_nonzero(np.diff(time_s) < 0)
    order: Ints | slice = np.argsort(time_s, kind="stable") if backward_count else slice(None)
    # A misplaced row or packet causes three irregular steps, which sorting removes. An overlap does not.
    is_overlapping = (
        backward_count
        and _count_irregular_steps(time_s) - _count_irregular_steps(time_s[order]) < 2 * backward_count
    )
    grid = None
    with suppress(InvalidTimestampsError):
        grid = None if is_overlapping else fit_sample_grid(time_s[order])
    if not (grid and _is_plausible_grid(grid, nominal_hz)) and not find_rate_changes(time_s):
        arrival_order = slice(None) if is_overlapping else order
        if arrival_grid := fit_arrival_grid(time_s[arrival_order], nominal_hz):
            notices.append(
                "the time stamps jitter or come in bursts: took the samples as even, "
                f"at {arrival_grid.rate_hz:g} Hz, with gaps only where some are missing"
            )
            return rows[arrival_order], arrival_grid
    backward_s = np.maximum.accumulate(time_s) - time_s
    if is_overlapping and backward_s.max() > MAX_BACKWARD_STEP_S:
        index = np.argmax(backward_s > MAX_BACKWARD_STEP_S)
        raise ChestwaveError(
            f"the time goes back by {backward_s[index]:.4g} s at data row {rows[index] + 1}: "
            f"split the file there, or {options.ignore_time_hint}"
        )
    grid = grid or fit_sample_grid(time_s[order])
    if backward_count:
        notices.append(f"sorted the rows that were out of order ({np.count_nonzero(backward_s)})")
    notices += grid.build_notices()
    return rows[order], grid


def _count_irregular_steps(time_s: Floats) -> int:
    steps_s = np.diff(time_s)
    return int(np.count_nonzero(np.abs(steps_s - np.median(steps_s)) > np.median(steps_s) / 2))


def _is_plausible_grid(grid: TimeGrid, nominal_hz: float | None) -> bool:
    # Regular bursts also fit a grid, but one that is far too fine, or has both gaps and duplicate rows.
    if grid.index is None:
        return False
    steps = np.diff(grid.index)
    is_oversampled = grid.rate_hz > 1.5 * (
        nominal_hz or np.inf
    ) or grid.sample_count > MIN_BURST_RATE_RATIO * len(grid.index)
    return not ((steps > 1).any() and (is_oversampled or (steps == 0).any()))


@contextmanager
def _annotate_time_jump(time_s: Floats, rows: Ints) -> Iterator[None]:
    # If one step makes up much of a rejected span, the error names its rows.
    try:
        yield
    except ChestwaveError as error:
        steps_s = np.diff(time_s)
        if abs(steps_s[index := np.abs(steps_s).argmax()]) < np.ptp(time_s) / 4:
            raise
        raise ChestwaveError(
            f"the time jumps by {steps_s[index]:.4g} s from data row {rows[index] + 1} to "
            f"{rows[index + 1] + 1}, so {error}"
        ) from None


def _merge_uniform_signals(
    uniform_by_group: dict[SignalGroup, UniformSignals],
    primary_groups: Sequence[SignalGroup],
    notices: list[str],
) -> UniformSignals:
    primaries = [uniform_by_group[group] for group in primary_groups]
    main = max(primaries, key=lambda uniform: round(uniform.rate_hz))
    rate_hz = main.rate_hz
    lead_s = round((main.start_s - min(uniform.start_s for uniform in primaries)) * rate_hz) / rate_hz
    start_s = main.start_s - lead_s
    span_s = max(uniform.end_s for uniform in primaries) - start_s
    if not span_s < 2 * sum(uniform.end_s - uniform.start_s for uniform in primaries):
        raise ChestwaveError(
            f"the clocks of {' and '.join(repr(group.label) for group in primary_groups)} are too far apart "
            f"to be one clock: read one sensor at a time, as in --columns a1={primary_groups[0].label}"
        )
    validate_duration(span_s)
    sample_count = round(span_s * rate_hz)
    signals: dict[str, SpooledArray] = {}
    validate_size(sample_count, sum(len(uniform.signals) for uniform in uniform_by_group.values()))
    for group, uniform in uniform_by_group.items():
        ends = (np.array([uniform.start_s, uniform.end_s - 1 / uniform.rate_hz]) - start_s) * rate_hz
        shift = round(ends[0])
        if np.abs(ends - [shift, shift + uniform.sample_count - 1]).max() < GRID_TOLERANCE_SAMPLES:
            signals |= {role: _shift_signal(a, shift, sample_count) for role, a in uniform.signals.items()}
            continue
        for role, array in uniform.signals.items():
            time_s = uniform.start_s - start_s + np.arange(len(array)) / uniform.rate_hz
            signals[role] = SpooledArray(resample_signal(time_s, array.read(), rate_hz, sample_count))
        notices.append(
            f"resampled {group.label!r} from {uniform.rate_hz:g} Hz to the moments of the other signals"
        )
    started = main.started and main.started - timedelta(seconds=lead_s)
    return UniformSignals(signals, rate_hz, sample_count, start_s, started)


def _shift_signal(array: SpooledArray, shift: int, sample_count: int) -> SpooledArray:
    if not shift and len(array) == sample_count:
        return array
    values = np.full(sample_count, np.nan, np.float32)
    overlap = array.read(min(len(array), max(0, -shift)), max(0, sample_count - shift))
    values[max(0, shift) :][: len(overlap)] = overlap
    return SpooledArray(values)
