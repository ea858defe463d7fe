"""Scoring of detected breaths, rates and events against the annotations of a real recording."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal, stats

from chestwave.core.annotations import Span, spans_to_array
from chestwave.dsp.arrays import Floats

#: The sample rate of every true flow and volume.
RATE_HZ = 25
# A window has a true rate if annotated breaths cover this much of it, and none is this many times the median.
MIN_ANNOTATED_S, MAX_PERIOD_RATIO = 24.0, 1.8
# A rate is correct within the larger of these tolerances.
TOLERANCE_BPM, TOLERANCE_FRACTION = 2.0, 0.05
# Annotations and onsets may be at different phases, so these shifts (in breaths) are tried.
PHASE_SHIFTS = np.arange(-4, 4) / 8
# A minute with this much of an event is classified as apnoea. A lower rate is that of the apnoea cycle.
MIN_APNOEA_OVERLAP_S, MIN_PLAUSIBLE_RATE_BPM = 5.0, 5.0
# This much of each end of an event is not scored.
MARGIN_S = 2.0
# An event is a false positive if the flow or the belt's range exceeds this fraction of its baseline.
MAX_PAUSE_FLOW_RATIO, MAX_PAUSE_BELT_RATIO, MAX_SHALLOW_BELT_RATIO = 0.7, 0.5, 0.8
MIN_DEPTH_BREATH_COUNT = 10


@dataclass(frozen=True, eq=False)
class Detections:
    """The output of a method for one recording."""

    onset_s: Floats
    amplitude: Floats
    #: A row of start and end for each rate. A withheld rate is NaN.
    windows_s: Floats
    rate_bpm: Floats
    pauses: Sequence[Span]
    shallow: Sequence[Span]
    #: All events except pauses, including the shallow ones.
    episodes: Sequence[Span]


@dataclass(frozen=True, eq=False)
class GroundTruth:
    """The annotations and the reference of one recording, which the methods do not receive."""

    #: Each has its kind as the ``reason``.
    annotations: Sequence[Span]
    #: The mask's flow or the belt, at `RATE_HZ`.
    trace: Floats


type Results = Sequence[tuple[GroundTruth, Detections]]


def compute_moving_range(trace: Floats, window_s: float) -> Floats:
    window_length = round(window_s * RATE_HZ)
    return np.asarray(
        ndimage.maximum_filter1d(trace, window_length) - ndimage.minimum_filter1d(trace, window_length)
    )


def integrate_flow(flow: Floats) -> Floats:
    """Integrate `flow` without the mask's leak, relative to the recent end-expiratory level."""
    integral = (flow - ndimage.uniform_filter1d(flow, 60 * RATE_HZ)).cumsum() / RATE_HZ
    end_expiratory_level = ndimage.minimum_filter1d(integral, 10 * RATE_HZ)
    return np.asarray(integral - ndimage.gaussian_filter1d(end_expiratory_level, 4 * RATE_HZ))


def _compute_overlap_s(first: Floats, second: Floats) -> Floats:
    """Return the overlap of each (start, end) row of `first` with each row of `second`."""
    overlap_start_s = np.maximum.outer(first[:, 0], second[:, 0])
    overlap_end_s = np.minimum.outer(first[:, 1], second[:, 1])
    overlap_s = overlap_end_s - overlap_start_s
    return np.asarray(np.maximum(overlap_s, 0))


def _to_intervals(*groups: Sequence[Span]) -> Floats:
    return spans_to_array(tuple(span for group in groups for span in group))


def _get_event_samples(trace: Floats, event: Span) -> Floats:
    return trace[int((event.start_s + MARGIN_S) * RATE_HZ) : int((event.end_s - MARGIN_S) * RATE_HZ)]


def _count_matches_and_errors(breaths_s: Floats, onset_s: Floats) -> tuple[int, int]:
    """Count the annotated breaths that contain an onset, and the missing plus the extra onsets."""
    shifted_s = np.add.outer(PHASE_SHIFTS * np.median(np.diff(breaths_s)), breaths_s)
    onset_counts = np.diff(np.searchsorted(onset_s, shifted_s))[..., 0]
    best_counts = onset_counts[abs(onset_counts - 1).sum(axis=1).argmin()]
    return int(np.count_nonzero(best_counts)), int(abs(best_counts - 1).sum())


def compute_true_rates_bpm(truth: GroundTruth, windows_s: Floats) -> dict[int, float]:
    """Return, by row index, the rate of each window covered by annotated breaths of similar length."""
    breaths_s, rates_bpm = _to_intervals(truth.annotations), {}
    length_s = np.diff(breaths_s)[:, 0]
    for row, overlap_s in enumerate(_compute_overlap_s(windows_s, breaths_s)):
        periods_s = length_s[overlap_s > 0]
        if overlap_s.sum() > MIN_ANNOTATED_S and periods_s.max() < MAX_PERIOD_RATIO * np.median(periods_s):
            rates_bpm[row] = float(np.average(60 / length_s, weights=overlap_s))
    return rates_bpm


def _compute_rate_errors(truth: GroundTruth, detections: Detections) -> list[float]:
    """Return the error over the tolerance in each window with a true rate, or NaN if it is withheld."""
    return [
        abs(detections.rate_bpm[row] - true_bpm) / max(TOLERANCE_BPM, TOLERANCE_FRACTION * true_bpm)
        for row, true_bpm in compute_true_rates_bpm(truth, detections.windows_s).items()
    ]


def _compute_depth_correlation(volume: Floats, detections: Detections) -> float:
    """Return the Spearman correlation of detected and true amplitudes, over breaths with one true peak."""
    low, high = np.percentile(volume, (5, 95))
    peaks, properties = signal.find_peaks(volume, prominence=(high - low) / 10, wlen=12 * RATE_HZ)
    base = np.maximum(volume[properties["left_bases"]], ndimage.minimum_filter1d(volume, 5 * RATE_HZ)[peaks])
    first_peak = np.searchsorted(peaks / RATE_HZ, detections.onset_s)
    single_peak_mask = np.diff(first_peak, append=len(peaks)) == 1
    return float(
        stats.spearmanr(
            (volume[peaks] - base)[first_peak[single_peak_mask]], detections.amplitude[single_peak_mask]
        )[0]
    )


def score_breaths(results: Results) -> dict[str, float]:
    """Score against annotated breaths. A pause is a false positive if it contains a complete breath."""
    match_count, error_count = np.sum(
        [
            _count_matches_and_errors(_to_intervals(truth.annotations), detections.onset_s)
            for truth, detections in results
        ],
        axis=0,
    )
    errors = np.concatenate([_compute_rate_errors(truth, detections) for truth, detections in results])
    return {
        "f1": 2 * match_count / (2 * match_count + error_count),
        "windows": len(errors),
        "right": float(np.mean(errors <= 1)),
        "wrong": float(np.mean(errors > 1)),
        "false_pauses": sum(
            any(
                pause.start_s < annotation.start_s and annotation.end_s < pause.end_s
                for annotation in truth.annotations
            )
            for truth, detections in results
            for pause in detections.pauses
        ),
    }


def score_apnoeas(results: Results) -> dict[str, float]:
    """Score against annotated apnoeas. An apnoea is detected if pauses cover over half of it."""
    covered = np.concatenate(
        [
            _compute_overlap_s(_to_intervals(truth.annotations), _to_intervals(detections.pauses)).sum(1)
            / np.diff(_to_intervals(truth.annotations))[:, 0]
            for truth, detections in results
        ]
    )
    return {
        "apnoeas": len(covered),
        "found": float(np.mean(covered > 0.5)),
        "false_pauses": sum(
            bool(
                _get_event_samples(truth.trace, pause).max()
                > MAX_PAUSE_FLOW_RATIO * np.percentile(truth.trace, 90)
            )
            for truth, detections in results
            for pause in detections.pauses
        ),
        "depth": float(
            np.median(
                [
                    _compute_depth_correlation(integrate_flow(truth.trace), detections)
                    for truth, detections in results
                ]
            )
        ),
    }


def score_minutes(results: Results) -> dict[str, float]:
    """Score against annotations that label each minute as apnoea or normal."""
    apnoea_mask = np.array(
        [annotation.reason == "apnoea" for truth, _ in results for annotation in truth.annotations]
    )
    events_s = [
        _compute_overlap_s(
            _to_intervals(truth.annotations), _to_intervals(detections.pauses, detections.episodes)
        ).sum(axis=1)
        for truth, detections in results
    ]
    detected_mask = np.concatenate(events_s) >= MIN_APNOEA_OVERLAP_S
    return {
        "minutes": len(apnoea_mask),
        "sensitivity": float(np.mean(detected_mask[apnoea_mask])),
        "specificity": float(np.mean(~detected_mask[~apnoea_mask])),
        "under_5": sum(
            int(np.count_nonzero(detections.rate_bpm < MIN_PLAUSIBLE_RATE_BPM)) for _, detections in results
        ),
    }


def score_against_belt(results: Results) -> dict[str, float]:
    """Score subjects who breathe continuously, as their belt confirms."""
    sos = signal.butter(2, (0.05, 1), "band", fs=RATE_HZ, output="sos")
    false_pauses, false_shallow, depths = 0, 0, []
    for truth, detections in results:
        belt = signal.sosfiltfilt(sos, truth.trace)
        amplitude = compute_moving_range(belt, 5)
        amplitude /= np.median(amplitude)
        false_pauses += sum(
            float(np.median(_get_event_samples(amplitude, event))) > MAX_PAUSE_BELT_RATIO
            for event in detections.pauses
        )
        false_shallow += sum(
            float(np.median(_get_event_samples(amplitude, event))) > MAX_SHALLOW_BELT_RATIO
            for event in detections.shallow
        )
        if len(detections.onset_s) >= MIN_DEPTH_BREATH_COUNT:
            depths.append(_compute_depth_correlation(belt, detections))
    return {
        "minutes": sum(len(truth.trace) for truth, _ in results) / RATE_HZ / 60,
        "false_pauses": false_pauses,
        "false_shallow": false_shallow,
        "depth": float(np.nanmedian(depths)),
    }
