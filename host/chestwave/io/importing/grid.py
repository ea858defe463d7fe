"""Fit a uniform sample grid to timestamps.

`fit_sample_grid` takes the timestamps as sampling times. `fit_arrival_grid` takes them as the times at
which evenly sampled packets arrived over a link.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise

import numpy as np

from chestwave.core.errors import ChestwaveError
from chestwave.dsp.arrays import Floats, Ints, Mask, find_runs
from chestwave.dsp.resampling import (
    compute_gap_threshold_s,
    compute_mean_rate_hz,
    is_sparse,
    merge_duplicate_timestamps,
    resample_signal,
)
from chestwave.io.importing.limits import MIN_SAMPLE_RATE_HZ

# The peak-to-peak deviation up to which timestamps lie on a grid.
MAX_JITTER_SAMPLES = 0.2
# The same for rows that share a timestamp, whose times are uncertain by a sample at each end of their group.
MAX_COARSE_JITTER_SAMPLES = 2.0
# 80 Hz rounded to 0.01 s resembles 100 Hz with missing rows, but rounding makes irregular steps frequent.
MIN_ROUNDED_STEP_FRACTION = 0.02
# Four times the precision of Unix time in float64.
TIMESTAMP_PRECISION_S = 1e-6
# A larger fraction of doubled or zero steps indicates a coarse clock, not missing rows.
MAX_IRREGULAR_STEP_FRACTION = 0.1
# With a coarser clock, uneven rows cannot be timed accurately enough to measure a breath.
MAX_TICK_S = 2.0
RATE_PROBE_COUNT = 1000
# The maximum relative difference between a nominal rate and that of the timestamps.
NOMINAL_RATE_TOLERANCE = 0.1
# Long steps that persist for this many rows and seconds are a lower rate, not losses.
MIN_RATE_CHANGE_ROWS, MIN_RATE_CHANGE_S = 15, 3.0

# Also the limit on how early a timestamp is, and on how late the first one is.
MAX_PACKET_DURATION_S = 4.0
# Within a burst, the rate of the timestamps exceeds the sample rate by at least this factor.
MIN_BURST_RATE_RATIO = 4
# A link clears its backlog within this time. A longer increase of the delay is a loss.
MAX_DELAY_RECOVERY_S = 10.0
# Timestamps with a larger persistent residual do not belong to a uniform grid.
MAX_TIMING_RESIDUAL_S = 0.5
# The fraction of packets that a loss may follow. Without a nominal rate, more indicates a slower sensor.
MAX_LOSS_FRACTION, MAX_LOSS_FRACTION_WITH_RATE = 0.2, 0.5
# A sender may date the samples of a packet by a nominal rate with this relative error.
NOMINAL_RATE_ERROR_FRACTION = 0.05
# This many consecutive packets include some with a minimal delay.
DELAY_WINDOW_PACKET_COUNT = 25
MIN_PACKET_COUNT = 8


class InvalidTimestampsError(ChestwaveError):
    """The timestamps do not determine the sample rate. If a rate is known, the message becomes a notice."""


@dataclass(frozen=True)
class Timestamps:
    """The time of each row."""

    #: NaN where a row has no timestamp.
    seconds: Floats
    #: The date and time at which `seconds` is 0, if it is known.
    origin: datetime | None = None
    notices: tuple[str, ...] = ()
    #: The reading of the file's own clock when `seconds` is 0.
    offset_s: float = 0.0
    #: The number of leading timestamps that were set to NaN as outliers.
    outlier_count: int = 0


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """A mapping of rows to uniformly spaced samples."""

    rate_hz: float
    sample_count: int
    #: The time of each row since the first sample, whose timestamp is `start_s`.
    time_s: Floats
    #: The sample index of each row, or None if the rows must be resampled.
    index: Ints | None
    start_s: float
    #: The rows at which the rate changes.
    rate_changes: tuple[int, ...] = ()

    def build_notices(self) -> list[str]:
        if self.index is not None:
            repeat_count = np.count_nonzero(np.diff(self.index) == 0)
            return [f"averaged the rows that repeat a time stamp ({repeat_count})"] if repeat_count else []
        if not self.rate_changes:
            return [f"the time stamps are uneven: resampled to {self.rate_hz:g} Hz"]
        segments = _split_at_rate_changes(self.rate_changes, len(self.time_s))
        return [
            f"the rate changes, first at {self.time_s[self.rate_changes[0]]:.0f} s, and is as low as "
            f"{min(compute_mean_rate_hz(self.time_s[rows]) for rows in segments):.3g} Hz: "
            f"resampled to {self.rate_hz:g} Hz"
        ]

    def map_values(self, values: Floats) -> Floats:
        """Return the samples for `values`, which has one element per row. Gaps are NaN."""
        output = np.full(self.sample_count, np.nan, np.float32)
        if self.index is not None and not is_sparse(np.isfinite(values)):
            output.put(*merge_duplicate_timestamps(self.index, values))
            return output
        # Each rate has its own gap threshold.
        for rows in _split_at_rate_changes(self.rate_changes, len(values)):
            time_s = self.time_s[rows]
            start = int(time_s[0] * self.rate_hz)
            target = output[start : int(time_s[-1] * self.rate_hz) + 2]
            resampled = resample_signal(
                time_s - start / self.rate_hz, values[rows], self.rate_hz, len(target)
            )
            np.copyto(target, resampled, where=np.isnan(target))
        return output


def fit_sample_grid(timestamps_s: Floats) -> TimeGrid:
    """Return the grid for the sorted `timestamps_s`. Evenly spaced rows keep their values and exact rate."""
    start_s = float(timestamps_s[0])
    # Steps below a nanosecond would overflow the sample count.
    time_s = (timestamps_s - start_s).round(9)
    if is_coarse := bool(np.median(np.diff(time_s)) == 0):
        time_s = _interpolate_repeated_times(time_s)
    if not (changes := find_rate_changes(time_s)):
        for index, tolerance_s in _iter_candidate_indices(time_s, is_coarse):
            if rate_hz := _find_rounded_rate_hz(time_s, index, tolerance_s):
                return TimeGrid(rate_hz, int(index[-1]) + 1, time_s, index, start_s)
    if is_coarse and np.diff(np.unique(timestamps_s.round(9))).min() > MAX_TICK_S:
        raise InvalidTimestampsError(
            "the time stamps are too coarse to place the rows, as when a spreadsheet cuts them"
        )
    main_segment_s = max((time_s[rows] for rows in _split_at_rate_changes(changes, len(time_s))), key=len)
    rate_hz = float(f"{compute_mean_rate_hz(main_segment_s):.3g}")
    return TimeGrid(rate_hz, int(time_s[-1] * rate_hz + 0.5) + 1, time_s, None, start_s, changes)


def find_rate_changes(time_s: Floats) -> tuple[int, ...]:
    """Return the rows that bound the intervals of `time_s` whose rate stays below the median."""
    steps = np.diff(time_s)
    slow_mask = (steps > 1.5 * abs(np.median(steps))) & (steps <= 1 / MIN_SAMPLE_RATE_HZ)
    padded_mask = np.pad(slow_mask, MIN_RATE_CHANGE_ROWS // 2, "edge")
    slow_counts = np.convolve(padded_mask, np.ones(MIN_RATE_CHANGE_ROWS, np.int8), "valid")
    changes: set[int] = set()
    for start, stop in find_runs(2 * slow_counts > MIN_RATE_CHANGE_ROWS, MIN_RATE_CHANGE_ROWS):
        if np.median(steps[start:stop]) * (stop - start) >= MIN_RATE_CHANGE_S and stop - start < len(steps):
            changes |= {start, stop, *(start + row for row in find_rate_changes(time_s[start : stop + 1]))}
    return tuple(sorted(changes - {0, len(steps)}))


def fit_arrival_grid(time_s: Floats, nominal_hz: float | None) -> TimeGrid | None:
    """Return the uniform grid that explains arrival times, or None if there is none.

    A packet's delay is its timestamp minus its row index times the sample period. Link delays are
    transient, whereas lost samples raise the delay permanently, so only a lasting step becomes a gap.

    Parameters
    ----------
    time_s
        The timestamps in file order, which is the order of sampling.
    nominal_hz
        The rate that the file or the user states, if any.
    """
    steps_s = np.diff(time_s)
    short_steps_s = steps_s[np.abs(steps_s) < MAX_PACKET_DURATION_S]
    if not short_steps_s.sum() > 0:
        return None
    if nominal_hz and (grid := _fit_packet_grid(time_s, 1 / nominal_hz, is_nominal=True)):
        return grid
    mean_step_s = float(short_steps_s.mean())
    is_bursty = MIN_BURST_RATE_RATIO * np.median(short_steps_s) < mean_step_s
    rows = _find_packet_ends(time_s, 2 * mean_step_s if is_bursty else 0)
    # Without overlaps, bursts or backlogs, uneven timestamps may be true sampling times.
    if len(rows) < MIN_PACKET_COUNT or not (is_bursty or (steps_s < 0).any() or _has_backlog(time_s)):
        return None
    median_step_s = _estimate_period_s(time_s, rows, [0, len(rows)], 1)
    return _fit_packet_grid(time_s, median_step_s) or _fit_packet_grid(time_s, mean_step_s)


def _split_at_rate_changes(changes: tuple[int, ...], row_count: int) -> list[slice]:
    # The row at a change belongs to both segments.
    return [slice(start, stop + 1) for start, stop in pairwise([0, *changes, row_count - 1])]


def _interpolate_repeated_times(time_s: Floats) -> Floats:
    """Spread the rows that share a timestamp in `time_s`, as with a coarse clock or packets."""
    ticks, first_rows, counts = np.unique(time_s, return_index=True, return_counts=True)
    if len(ticks) < 4:
        raise InvalidTimestampsError("the time stamps hardly advance, as when a spreadsheet has rounded them")
    steps = np.diff(ticks, append=np.inf)
    contiguous_mask = steps < 1.5 * np.median(steps[:-1])
    start_mask = np.append(True, ~contiguous_mask[:-1])
    full_mask = contiguous_mask & ~start_mask
    if not full_mask.any():
        raise InvalidTimestampsError("the time stamps repeat and jump, so they do not show a sample rate")
    # The groups at either end of a segment are incomplete, so they take the mean period of the others.
    mean_period_s = steps[full_mask].sum() / counts[full_mask].sum()
    period_s = np.minimum(steps / counts, np.where(full_mask, np.inf, mean_period_s))
    starts = np.where(start_mask & contiguous_mask, ticks + steps - counts * period_s, ticks)
    offsets = np.arange(len(time_s)) - first_rows.repeat(counts)
    return np.asarray((starts - starts[0]).repeat(counts) + offsets * period_s.repeat(counts))


def _iter_candidate_indices(time_s: Floats, is_coarse: bool) -> Iterator[tuple[Ints, float]]:
    """Yield sample indices for `time_s`, each with its timing tolerance, in order of likelihood."""
    steps = np.diff(time_s)
    median_step = float(np.median(steps[steps > 0]))
    # Some writers keep a fixed number of significant digits, so the last timestamps show the resolution.
    tail_s = time_s[-1000:] - time_s[-1]
    errors_s = {s: np.abs(tail_s - np.rint(tail_s / s) * s).max() for s in (1, 0.1, 0.01, 1e-3, 1e-4, 1e-5)}
    resolution_s = next((s for s in errors_s if errors_s[s] < TIMESTAMP_PRECISION_S), TIMESTAMP_PRECISION_S)
    irregular_mask = (np.abs(steps - median_step) > median_step / 4) & (steps < 2.5 * median_step)
    if np.count_nonzero(irregular_mask) > max(2, MIN_ROUNDED_STEP_FRACTION * len(steps)):
        single_mask = steps <= max(1.5 * median_step, median_step + 1.01 * resolution_s)
        yield _count_periods(steps, single_mask), resolution_s + TIMESTAMP_PRECISION_S
    index = _count_periods(steps, (steps > 0) & (steps <= 1.5 * median_step))
    if np.count_nonzero(np.diff(index) != 1) <= max(2, MAX_IRREGULAR_STEP_FRACTION * len(steps)):
        jitter_s = (MAX_COARSE_JITTER_SAMPLES if is_coarse else MAX_JITTER_SAMPLES) * median_step
        yield index, min(resolution_s, jitter_s) + TIMESTAMP_PRECISION_S
        yield index, jitter_s


def _count_periods(steps: Floats, single_mask: Mask) -> Ints:
    counts = np.where(single_mask, 1, np.rint(steps / steps[single_mask].mean()))
    return np.cumulative_sum(counts, dtype=np.int64, include_initial=True)


def _find_rounded_rate_hz(time_s: Floats, index: Ints, tolerance_s: float) -> float | None:
    """Return the least-squares rate, with the fewest digits in rate or period that meet `tolerance_s`."""
    centred = index - index.mean()
    fitted_hz = float(centred @ centred / (centred @ time_s))
    del centred  # As long as the recording, and this function is at the peak of its memory.
    # A subsample rejects most candidates without a pass over all rows.
    subsets = slice(None, None, max(1, len(index) // RATE_PROBE_COUNT)), slice(None)
    for digits in range(2, 13):
        for rate_hz in (float(f"{fitted_hz:.{digits}g}"), 1 / float(f"{1 / fitted_hz:.{digits}g}")):
            if all(np.ptp(time_s[rows] - index[rows] / rate_hz) <= tolerance_s for rows in subsets):
                return rate_hz
    return None


def _has_backlog(time_s: Floats) -> bool:
    """Return whether some gap in the sorted `time_s` is followed by rows at over twice the median rate."""
    steps_s = np.diff(time_s)
    median_step_s = np.median(steps_s[steps_s > 0])
    starts: Ints = np.flatnonzero(steps_s > compute_gap_threshold_s(time_s)) + 1
    counts: Ints = np.minimum(steps_s[starts - 1] / median_step_s / 2, len(time_s)).astype(int)
    recovery_s: Floats = time_s.take(starts + counts, mode="clip") - time_s[starts]
    return bool(((recovery_s < counts * median_step_s / 2) & (starts + counts < len(time_s))).any())


def _find_packet_ends(time_s: Floats, period_s: float) -> Ints:
    # The last row of a burst did not wait for later samples. Without bursts, every row qualifies.
    next_s = np.minimum.accumulate(time_s[::-1])[::-1][1:]
    return np.flatnonzero(next_s - time_s[:-1] > period_s / 2)


def _estimate_period_s(time_s: Floats, rows: Ints, edges: list[int], lag: int) -> float:
    """Return the weighted median period between packet `rows` up to `lag` apart, not across `edges`."""
    lengths = np.diff(edges)
    partners = np.arange(len(rows)) + np.clip(lengths // 2, 1, lag).repeat(lengths)
    pair_mask = partners < np.repeat(edges[1:], lengths)
    first, second = rows[pair_mask], rows[partners[pair_mask]]
    periods_s = (time_s[second] - time_s[first]) / (second - first)
    return float(np.quantile(periods_s, 0.5, weights=second - first, method="inverted_cdf"))


def _fit_packet_grid(time_s: Floats, initial_period_s: float, is_nominal: bool = False) -> TimeGrid | None:
    """Alternate between loss detection and period estimation, starting from `initial_period_s`."""
    rows = _find_packet_ends(time_s, initial_period_s)
    if len(rows) < MIN_PACKET_COUNT:
        return None
    packet_s = float(np.median(np.diff(rows))) * initial_period_s
    threshold_s, window = _compute_loss_threshold(
        time_s[rows] - rows * initial_period_s, initial_period_s, packet_s
    )
    # An overestimated period would hide losses, so the search starts from the shorter estimate.
    period_s = min(
        initial_period_s, _estimate_period_s(time_s, rows, [0, len(rows)], max(1, round(1 / packet_s)))
    )
    for lag in (window, len(rows), len(rows)):
        edges, jitter_s = _detect_packet_losses(time_s[rows] - rows * period_s, threshold_s, window)
        if len(edges) - 2 > len(rows) * (MAX_LOSS_FRACTION_WITH_RATE if is_nominal else MAX_LOSS_FRACTION):
            return None
        period_s = _estimate_period_s(time_s, rows, edges, lag)
        if not abs(period_s / initial_period_s - 1) < NOMINAL_RATE_TOLERANCE:
            return None
    max_run_length = int(np.diff(np.append(rows, len(time_s))[edges]).max())
    rates_hz = [1 / initial_period_s] * is_nominal + [float(f"{1 / period_s:.{n}g}") for n in range(2, 18)]
    rate_hz = next(
        hz for hz in rates_hz if abs(1 / hz - period_s) * max_run_length < max(period_s / 2, jitter_s)
    )

    delays_s = time_s[rows] - rows * (1 / rate_hz)
    baselines_s = np.array(
        [_estimate_baseline_delay(delays_s[start:stop]) for start, stop in pairwise(edges)]
    )
    residuals_s = delays_s - np.repeat(baselines_s, np.diff(edges))
    if (
        find_runs(np.abs(residuals_s) > MAX_TIMING_RESIDUAL_S + jitter_s, min(window, len(rows) / 3))
        or residuals_s.min() < -MAX_PACKET_DURATION_S
        or time_s[0] - baselines_s[0] > MAX_PACKET_DURATION_S + packet_s
    ):
        return None
    lost_counts = np.maximum.accumulate(np.rint((baselines_s - baselines_s[0]) * rate_hz)).astype(np.int64)
    start_rows = [0, *(rows[edge - 1] + 1 for edge in edges[1:-1]), len(time_s)]
    index = np.arange(len(time_s)) + np.repeat(lost_counts, np.diff(start_rows))
    return TimeGrid(
        float(f"{rate_hz:.12g}"), int(index[-1]) + 1, index / rate_hz, index, float(baselines_s[0])
    )


def _compute_loss_threshold(delays_s: Floats, period_s: float, packet_s: float) -> tuple[float, int]:
    """Return the minimum step in `delays_s` that is a loss, and the comparison window in packets."""
    # A sender may date a packet's samples back from its arrival, so that they share one delay.
    change_count = np.count_nonzero(np.abs(np.diff(delays_s, 2)) > period_s / 50) / 2
    batch_s = packet_s * len(delays_s) / (1 + change_count)
    drift_s = NOMINAL_RATE_ERROR_FRACTION * batch_s if batch_s < MAX_PACKET_DURATION_S else 0
    window_s = max(
        MAX_DELAY_RECOVERY_S, DELAY_WINDOW_PACKET_COUNT * max(packet_s, min(batch_s, MAX_PACKET_DURATION_S))
    )
    return max(0.75 * period_s, packet_s / 2, drift_s), round(window_s / packet_s)


def _estimate_baseline_delay(delays_s: Floats) -> float:
    # The lower quartile, since many packets may be late and a few early.
    return float(np.partition(delays_s, len(delays_s) // 4)[len(delays_s) // 4])


def _detect_packet_losses(delays_s: Floats, threshold_s: float, window: int) -> tuple[list[int], float]:
    """Return the edges of the loss-free runs of packets, and the jitter of `delays_s`."""
    from scipy.ndimage import minimum_filter1d

    # Timestamps that are nanoseconds apart would give a `window` of gigabytes.
    filter_size = min(window, len(delays_s)) | 1
    floor_s = minimum_filter1d(delays_s, filter_size, origin=-(filter_size // 2), mode="nearest")
    excess_s = delays_s - floor_s
    jitter_s = 4 * _estimate_baseline_delay(excess_s)
    threshold_s, max_excess_s = max(threshold_s, jitter_s), float(excess_s.max())
    rises = np.flatnonzero(np.diff(floor_s) > threshold_s) + 1
    edges = [0]
    for edge, stop in pairwise([*rises.tolist(), len(delays_s)]):
        baseline_s = _estimate_baseline_delay(delays_s[max(edges[-1], edge - window) : edge])
        rise_s = _estimate_baseline_delay(delays_s[edge : min(stop, edge + window)]) - baseline_s
        # Just before a loss or the end of the file, a link has no time to clear its backlog.
        is_transient = stop - edge < window / 8 and rise_s < 1.5 * max_excess_s
        if rise_s > threshold_s and not is_transient:
            edges.append(edge)
    return [*edges, len(delays_s)], jitter_s
