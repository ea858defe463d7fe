"""The respiratory rate in each window, or the reason why it is withheld."""

from collections.abc import Callable, Sequence

import numpy as np

from chestwave.core.annotations import Span
from chestwave.dsp.arrays import Floats
from chestwave.measures.cycles import BreathCycles
from chestwave.measures.preprocess import PreprocessedWaveform
from chestwave.measures.quality import compute_window_quality
from chestwave.measures.results import Rates

#: Maps a window's volume and its sample rate to breaths per minute, or NaN.
type RateMethod = Callable[[Floats, float], float]

MIN_QUALITY = 0.6
# Complete cycles must cover this fraction of a window.
MIN_CYCLE_COVERAGE = 0.4
# An interruption is reported as the reason if it covers this fraction of a window.
MIN_INTERRUPTION_FRACTION = 0.15
# A shorter remainder at the end of a recording gets no row.
MIN_LAST_WINDOW_FRACTION = 1 / 3
MIN_VARIABILITY_CYCLE_COUNT = 3
# 150 breaths per minute, or 60 for the published methods, with a margin for the variation between windows.
MAX_RATE_BPM, MAX_PUBLISHED_RATE_BPM = 165.0, 65.0

NO_BREATHING_REASON = "no breathing seen"
NO_RHYTHM_REASON = "no steady rhythm"
TOO_FAST_REASON = "too fast for breathing"
OUT_OF_RANGE_REASON = "outside the expected range"
#: The reasons that describe the observed signal, as opposed to an interruption.
SIGNAL_QUALITY_REASONS = (NO_BREATHING_REASON, NO_RHYTHM_REASON, TOO_FAST_REASON, OUT_OF_RANGE_REASON)


def make_rate_windows(duration_s: float, window_s: float) -> tuple[Floats, Floats]:
    """Return the starts and ends of consecutive windows of `window_s` that cover `duration_s`."""
    window_count = max(1, int(duration_s / window_s + 1 - MIN_LAST_WINDOW_FRACTION))
    start_s = np.arange(window_count) * float(window_s)
    return start_s, np.minimum(start_s + window_s, duration_s)


def compute_window_overlap_s(spans: Sequence[Span], start_s: Floats, end_s: Floats) -> Floats:
    """Return the total overlap of `spans` with each window from `start_s` to `end_s`."""
    starts, ends = np.sort([[span.start_s for span in spans], [span.end_s for span in spans]])

    def sum_elapsed_s(edges: Floats, time_s: Floats) -> Floats:
        edge_count = np.searchsorted(edges, time_s)
        return np.asarray(edge_count * time_s - np.r_[0, np.cumsum(edges)][edge_count])

    return (
        sum_elapsed_s(starts, end_s)
        - sum_elapsed_s(ends, end_s)
        - sum_elapsed_s(starts, start_s)
        + sum_elapsed_s(ends, start_s)
    )


def compute_window_rates(
    trace: PreprocessedWaveform,
    cycles: BreathCycles,
    interruptions: tuple[Span, ...],
    start_s: Floats,
    end_s: Floats,
    min_quality: float = MIN_QUALITY,
    method: RateMethod | None = None,
) -> Rates:
    """Return the rate of each window from the robust mean of its cycles' periods.

    Parameters
    ----------
    trace, cycles
        The waveform and its breath cycles.
    interruptions
        The gaps, movements and pauses, whose reasons explain a missing rate.
    start_s, end_s
        The windows.
    min_quality
        A window of lower quality has no rate.
    method
        Replaces the rate in the windows that have one. It does not affect the quality.
    """
    statistics = cycles.summarize_windows(start_s, end_s)
    covered = statistics.coverage >= MIN_CYCLE_COVERAGE
    too_fast = statistics.rate_bpm > (MAX_PUBLISHED_RATE_BPM if method else MAX_RATE_BPM)
    lowest_bpm, highest_bpm = trace.rate_range_bpm or (0, np.inf)
    out_of_range = (statistics.rate_bpm < lowest_bpm) | (statistics.rate_bpm > highest_bpm)
    plausible_mask = covered & ~too_fast & ~out_of_range
    quality = np.where(plausible_mask, compute_window_quality(trace, cycles, start_s, end_s), 0)
    rate_bpm = np.where(plausible_mask & (quality >= min_quality), statistics.rate_bpm, np.nan)
    if method:
        volume = np.where(trace.valid_mask, trace.input_volume, np.nan).astype(float)
        for row in np.flatnonzero(~np.isnan(rate_bpm)):
            rate_bpm[row] = method(
                volume[trace.get_sample_slice(start_s[row], end_s[row])], trace.sample_rate_hz
            )
    rated_mask = ~np.isnan(rate_bpm)
    interrupted_fraction, interruption_reasons = _find_dominant_interruption(interruptions, start_s, end_s)
    reason = np.select(
        [rated_mask, interrupted_fraction > MIN_INTERRUPTION_FRACTION, ~covered, too_fast, out_of_range],
        ["", np.array(interruption_reasons), NO_BREATHING_REASON, TOO_FAST_REASON, OUT_OF_RANGE_REASON],
        NO_RHYTHM_REASON,
    )
    variability = np.where(
        rated_mask & (statistics.overlap_count >= MIN_VARIABILITY_CYCLE_COUNT), statistics.variability, np.nan
    )
    return Rates(start_s, end_s, rate_bpm, quality, variability, tuple(reason.tolist()))


def _find_dominant_interruption(
    interruptions: tuple[Span, ...], start_s: Floats, end_s: Floats
) -> tuple[Floats, list[str]]:
    """Return the covered fraction and the reason of the interruption that covers most of each window."""
    reasons = ["", *sorted({span.reason for span in interruptions})]
    overlaps_s = np.array(
        [
            compute_window_overlap_s(
                [span for span in interruptions if span.reason == reason], start_s, end_s
            )
            for reason in reasons
        ]
    )
    return overlaps_s.max(axis=0) / (end_s - start_s), [reasons[index] for index in overlaps_s.argmax(axis=0)]
