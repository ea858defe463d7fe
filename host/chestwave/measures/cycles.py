"""Breath-to-breath periods, and their robust statistics in arbitrary windows."""

from dataclasses import dataclass

import numpy as np

from chestwave.core.annotations import Span
from chestwave.dsp.arrays import Floats, Ints, compute_interval_means
from chestwave.measures.breaths import Inspirations
from chestwave.measures.preprocess import PreprocessedWaveform

# 2 to 150 breaths per minute, with a margin for the variation of single breaths.
PERIOD_RANGE_S = (0.25, 45.0)
# In natural logarithms. Half and twice the median period (a split or a missed breath) are well outside.
OUTLIER_LOG_RATIO = 0.5


@dataclass(frozen=True, eq=False)
class CycleStatistics:
    """One entry per window, NaN where it overlaps no cycle."""

    rate_bpm: Floats
    #: The fractional number of cycles, the number that overlap the window, and the fraction that they cover.
    cycle_count: Floats
    overlap_count: Ints
    coverage: Floats
    #: The coefficient of variation of the periods.
    variability: Floats


@dataclass(frozen=True, eq=False)
class BreathCycles:
    start_s: Floats
    end_s: Floats
    artifact_power_gain: Floats

    def summarize_windows(self, start_s: Floats, end_s: Floats) -> CycleStatistics:
        """Return the statistics of the cycles in each window from `start_s` to `end_s`."""
        first_index = np.searchsorted(self.end_s, start_s, "right")
        overlap_count = np.maximum(np.searchsorted(self.start_s, end_s) - first_index, 0)
        window = np.arange(len(start_s)).repeat(overlap_count)
        cycle = np.arange(len(window)) + (first_index - np.cumsum(overlap_count) + overlap_count)[window]
        period_s = self.end_s[cycle] - self.start_s[cycle]
        overlap_start_s = np.maximum(self.start_s[cycle], start_s[window])
        overlap_end_s = np.minimum(self.end_s[cycle], end_s[window])
        overlap_s = overlap_end_s - overlap_start_s
        fraction, power_gain = overlap_s / period_s, self.artifact_power_gain[cycle]

        def sum_by_window(values: Floats) -> Floats:
            return np.bincount(window, values, len(start_s)).astype(float)

        robust_mean_s = compute_robust_means(
            period_s, fraction * power_gain, overlap_s * power_gain, window, len(start_s)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            mean_s = sum_by_window(period_s) / overlap_count
            variability = (
                np.sqrt(sum_by_window((period_s - mean_s[window]) ** 2) / (overlap_count - 1)) / mean_s
            )
        coverage = sum_by_window(overlap_s) / (end_s - start_s)
        return CycleStatistics(
            60 / robust_mean_s, sum_by_window(fraction), overlap_count, coverage, variability
        )


def compute_robust_means(
    values: Floats, weights: Floats, median_weights: Floats, group_index: Ints, group_count: int
) -> Floats:
    """Return a one-step redescending M-estimate of each group's mean, started at its weighted median.

    Parameters
    ----------
    values
        Positive values. One whose log ratio to the median is well beyond `OUTLIER_LOG_RATIO` has no weight.
    weights, median_weights
        The weight of each value in the mean, and in the median.
    group_index, group_count
        The group of each value, and the number of groups.
    """
    if not len(values):
        return np.full(group_count, np.nan)
    order, totals = np.lexsort([values, group_index]), np.bincount(group_index, median_weights, group_count)
    # Each group's weights sum to 1, so its median is halfway through its unit of the cumulative sum.
    cumulative = np.cumsum((median_weights / totals[group_index])[order])
    median = values[order][np.searchsorted(cumulative, np.cumsum(totals > 0)[group_index] - 0.5 - 1e-9)]
    weights = weights * np.exp(-((np.log(values / median) / OUTLIER_LOG_RATIO) ** 4))
    with np.errstate(invalid="ignore"):
        return np.asarray(
            np.bincount(group_index, weights * values, group_count)
            / np.bincount(group_index, weights, group_count)
        )


def find_cycles(
    trace: PreprocessedWaveform, inspirations: Inspirations, interruptions: tuple[Span, ...]
) -> BreathCycles:
    """Return the cycles between consecutive mid-inspirations that cross neither a gap nor `interruptions`."""
    start_s, end_s = inspirations.middle_s[:-1], inspirations.middle_s[1:]
    period_s = end_s - start_s
    # A low-amplitude interval that is part of every slow breath is not an interruption.
    median_period_s = np.median(period_s) if len(period_s) else np.inf
    middles_s = sorted(span.start_s + span.duration_s / 2 for span in interruptions)
    interrupted = np.searchsorted(middles_s, end_s) > np.searchsorted(middles_s, start_s)
    interrupted &= period_s > np.exp(OUTLIER_LOG_RATIO) * median_period_s
    valid_mask = (
        (inspirations.run_index[1:] == inspirations.run_index[:-1])
        & ~interrupted
        & (period_s > PERIOD_RANGE_S[0])
        & (period_s < PERIOD_RANGE_S[1])
    )
    start_s, end_s = start_s[valid_mask], end_s[valid_mask]
    power_gain = compute_interval_means(trace.artifact_power_gain, start_s, end_s, trace.sample_rate_hz)
    return BreathCycles(start_s, end_s, np.maximum(power_gain, 1e-6))
