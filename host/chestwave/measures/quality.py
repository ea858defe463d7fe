"""The signal quality index: the probability that a counted rate is correct (docs/estimator.md).

It is the product of two logistic regression models, for whether the rhythm is respiration and for whether it
was counted accurately. Their features are device independent. tools/accuracy/quality.py fits the weights, and
rewrites them in this file.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import fft, ndimage, special

from chestwave.dsp.arrays import Floats, Mask, compute_interval_means
from chestwave.dsp.filters import compute_frame_spectra
from chestwave.dsp.running import dilate_mask
from chestwave.estimation.frequency_tracking import (
    DEFAULT_FUNDAMENTAL_HZ,
    EPSILON,
    MAX_SPECTRUM_HZ,
    SLOW_BREATHING_HZ,
    compute_band_weights,
)
from chestwave.measures.cycles import BreathCycles
from chestwave.measures.preprocess import PreprocessedWaveform

# A rate is correct within the larger of this absolute and this relative tolerance.
RATE_TOLERANCE_BPM, RATE_TOLERANCE_FRACTION = 2.0, 0.05
# Features are computed on epochs of this length, or of this many periods if that is more, for any window.
QUALITY_EPOCH_S, MIN_EPOCH_PERIOD_COUNT = 30.0, 4
# Some also use this context, because noise is occasionally periodic, but not for minutes.
QUALITY_CONTEXT_S = 300.0
# A Hann window is about as effective as a rectangular one that is shorter by this factor.
HANN_LENGTH_FACTOR = 1.4
# The features saturate at these limits.
LOG_PEAK_RATIO_RANGE, MAX_CYCLE_COUNT, MAX_NORMALIZED_ERROR = (-1, 3), 10, 2
MAX_SKEWNESS_SCORE = 4
# A period is compared with the median of this many, with this standard deviation in natural logarithms.
PERIOD_MEDIAN_LENGTH, PERIOD_LOG_SD = 15, 0.2
# Breaths are seldom smaller than this fraction of the maximum heartbeat.
MIN_BREATH_TO_CARDIAC_RATIO = 1 / 3
# Drift produces a few slow cycles, but not this many.
MIN_SLOW_CYCLE_COUNT = 15
# Events are scorable where a nearby epoch has at least this probability of being respiration.
MIN_BREATHING_PROBABILITY = 0.6


BREATHING_MODEL_WEIGHTS = {
    "bias": -13.59,
    "mean_log_snr": 4.7,
    "period_regularity": 5.7,
    "drift_score": -2.26,
    "skewness_score": 1.42,
    "log_cycle_count": 1.17,
    "low_amplitude_score": -6.32,
    "cardiac_score": -14.9,
    "walking": 0.82,
}

COUNT_ACCURACY_MODEL_WEIGHTS = {
    "bias": -4.01,
    "log_peak_ratio": 1.13,
    "period_regularity": 7.35,
    "rate_error": -1.06,
    "is_direct_sensor": 2.38,
    "walking": -0.96,
}


def compute_tolerance_bpm(rate_bpm: Floats) -> Floats:
    """Return the maximum error of a correct estimate of `rate_bpm`."""
    return np.asarray(np.maximum(RATE_TOLERANCE_BPM, RATE_TOLERANCE_FRACTION * rate_bpm))


def compute_quality_features(
    trace: PreprocessedWaveform, cycles: BreathCycles, middle_s: Floats
) -> dict[str, Floats]:
    """Return the features of the epoch around each `middle_s`. Some are NaN if it contains no cycle."""
    rate_bpm = np.nan_to_num(
        cycles.summarize_windows(*_make_centred_windows(trace, middle_s, QUALITY_EPOCH_S)).rate_bpm,
        nan=60 * DEFAULT_FUNDAMENTAL_HZ,
    )
    length_s = np.maximum(QUALITY_EPOCH_S, MIN_EPOCH_PERIOD_COUNT * 60 / rate_bpm)
    epoch = _make_centred_windows(trace, middle_s, length_s)
    statistics = cycles.summarize_windows(*epoch)
    power, peak_ratio = _measure_spectral_peaks(trace, np.mean(epoch, axis=0), length_s, rate_bpm / 60)
    rms = np.sqrt(power + EPSILON) / (2 * np.pi * rate_bpm / 60)
    context = _make_centred_windows(trace, middle_s, QUALITY_CONTEXT_S)
    mean_log_snr, period_regularity = _compute_context_means(trace, cycles, *context)
    slow_starts_s = cycles.start_s[cycles.end_s - cycles.start_s > 1 / SLOW_BREATHING_HZ]
    slow_count = np.searchsorted(slow_starts_s, context[1]) - np.searchsorted(slow_starts_s, context[0])
    # The ratio is 0 for a signal of unknown unit.
    cardiac_ratio = np.minimum(trace.unfiltered.max_cardiac_rms_g / rms, 100)
    standard_error_bpm = statistics.variability * rate_bpm / np.sqrt(statistics.cycle_count + EPSILON)
    return {
        "log_peak_ratio": _compute_clipped_log(peak_ratio),
        "mean_log_snr": np.where(statistics.overlap_count > 0, mean_log_snr, np.nan),
        "period_regularity": period_regularity,
        "skewness_score": _compute_skewness_score(trace, cycles, *context),
        "is_direct_sensor": np.full(len(middle_s), float(not trace.unfiltered.max_cardiac_rms_g)),
        "log_cycle_count": np.log(np.clip(statistics.cycle_count, 1, MAX_CYCLE_COUNT)),
        "drift_score": np.log(MIN_SLOW_CYCLE_COUNT / np.clip(slow_count, 1, MIN_SLOW_CYCLE_COUNT))
        * (rate_bpm < 60 * SLOW_BREATHING_HZ),
        "rate_error": np.fmin(standard_error_bpm / compute_tolerance_bpm(rate_bpm), MAX_NORMALIZED_ERROR),
        "low_amplitude_score": np.log(np.maximum(MIN_BREATH_TO_CARDIAC_RATIO * cardiac_ratio, 1)),
        "cardiac_score": (1 - 1 / (1 + cardiac_ratio**6)) * (rate_bpm > 60 * trace.unfiltered.min_cardiac_hz),
        "unambiguous_probability": 1
        - trace.interpolate_frames(trace.unfiltered.ridge.ambiguity_probability, middle_s),
        "walking": compute_interval_means(trace.walking_mask, *epoch, trace.sample_rate_hz),
    }


def compute_quality(features: Mapping[str, Floats], models: Sequence[Mapping[str, float]]) -> Floats:
    """Return the product of the logistic `models` and of the probability that the ridge is unambiguous."""
    return np.asarray(
        np.prod([_evaluate_logistic_model(weights, features) for weights in models], 0)
        * features["unambiguous_probability"]
    )


def detect_breathing_context(trace: PreprocessedWaveform, cycles: BreathCycles) -> Mask:
    """Return for each sample whether an epoch within a few minutes is probably respiration."""
    middle_s = np.arange(0.5, max(1, trace.duration_s / QUALITY_EPOCH_S + 0.5)) * QUALITY_EPOCH_S
    probability = np.nan_to_num(
        _evaluate_logistic_model(BREATHING_MODEL_WEIGHTS, compute_quality_features(trace, cycles, middle_s))
    )
    context_mask = dilate_mask(
        probability > MIN_BREATHING_PROBABILITY, QUALITY_CONTEXT_S / 2 / QUALITY_EPOCH_S
    )
    epoch_indices = (np.arange(len(trace.valid_mask)) / (QUALITY_EPOCH_S * trace.sample_rate_hz)).astype(int)
    return np.asarray(context_mask[epoch_indices])


def compute_window_quality(
    trace: PreprocessedWaveform, cycles: BreathCycles, start_s: Floats, end_s: Floats
) -> Floats:
    """Return for each window from `start_s` to `end_s` the mean quality of its epochs that have a cycle."""
    epoch_counts = np.maximum(1, np.round((end_s - start_s) / QUALITY_EPOCH_S)).astype(int)
    window = np.arange(len(epoch_counts)).repeat(epoch_counts)
    position = (
        np.arange(len(window)) - (np.cumsum(epoch_counts) - epoch_counts)[window] + 0.5
    ) / epoch_counts[window]
    features = compute_quality_features(trace, cycles, start_s[window] + position * (end_s - start_s)[window])
    epoch_quality = compute_quality(features, (BREATHING_MODEL_WEIGHTS, COUNT_ACCURACY_MODEL_WEIGHTS))
    return np.bincount(window, np.nan_to_num(epoch_quality)) / np.maximum(
        np.bincount(window, ~np.isnan(epoch_quality)), 1
    )


def _evaluate_logistic_model(weights: Mapping[str, float], features: Mapping[str, Floats]) -> Floats:
    return np.asarray(special.expit(sum(w * features.get(name, 1.0) for name, w in weights.items())))


def _make_centred_windows(
    trace: PreprocessedWaveform, middle_s: Floats, length_s: Floats | float
) -> tuple[Floats, Floats]:
    start_s = np.clip(middle_s - length_s / 2, 0, np.maximum(trace.duration_s - length_s, 0))
    return start_s, np.minimum(start_s + length_s, trace.duration_s)


def _measure_spectral_peaks(
    trace: PreprocessedWaveform, middle_s: Floats, length_s: Floats, fundamental_hz: Floats
) -> Floats:
    """Return the power and the peak-to-background ratio of the tilt rate at each `fundamental_hz`."""
    rate_hz, tilt_rate = trace.sample_rate_hz, trace.unfiltered.tilt_rate * np.sqrt(trace.artifact_power_gain)
    centres = np.minimum(np.round(middle_s * rate_hz).astype(int), len(tilt_rate) - 1)
    max_frequency_hz = trace.interpolate_frames(trace.unfiltered.ridge.max_frequency_hz, middle_s)
    peak_features = np.empty((2, len(centres)))
    # Epochs are binned by length, so that a few long ones do not lengthen every FFT.
    length_bins_s = QUALITY_EPOCH_S * np.ceil(length_s / QUALITY_EPOCH_S)
    for max_length_s in np.unique(length_bins_s):
        fft_size = fft.next_fast_len(round(HANN_LENGTH_FACTOR * max_length_s * rate_hz), real=True)
        mask = length_bins_s == max_length_s
        frequency_hz = np.arange(int(min(MAX_SPECTRUM_HZ / rate_hz, 0.5) * fft_size)) * rate_hz / fft_size
        power = compute_frame_spectra(
            tilt_rate,
            trace.valid_mask,
            centres[mask],
            HANN_LENGTH_FACTOR * length_s[mask] * rate_hz,
            fft_size,
            len(frequency_hz),
        )
        bands = compute_band_weights(fundamental_hz[mask], frequency_hz, max_frequency_hz[mask])
        peak = np.vecdot(power, bands.peak)
        peak_features[:, mask] = peak, peak / (np.vecdot(power, bands.background) + EPSILON)
    return peak_features


def _compute_clipped_log(peak_ratio: Floats) -> Floats:
    return np.asarray(np.log(peak_ratio + EPSILON).clip(*LOG_PEAK_RATIO_RANGE))


def _compute_context_means(
    trace: PreprocessedWaveform, cycles: BreathCycles, start_s: Floats, end_s: Floats
) -> Floats:
    """Return the mean log SNR of the ridge and the mean period regularity, over each window's cycles."""
    period_s = median_period_s = cycles.end_s - cycles.start_s
    if len(period_s) > PERIOD_MEDIAN_LENGTH:
        median_period_s = ndimage.median_filter(period_s, PERIOD_MEDIAN_LENGTH, mode="mirror")
    elif len(period_s):
        median_period_s = np.median(period_s, keepdims=True)
    regularity = np.exp(-0.5 * (np.log(period_s / median_period_s) / PERIOD_LOG_SD) ** 2)
    log_snr = _compute_clipped_log(
        trace.interpolate_frames(
            trace.unfiltered.ridge.peak_to_background_ratio, cycles.start_s + period_s / 2
        )
    )
    weighted = (
        np.array([log_snr, regularity, np.ones(len(regularity))]) * period_s * cycles.artifact_power_gain
    )
    cumulative = np.cumsum(np.pad(weighted, [(0, 0), (1, 0)]), axis=1)
    sums = (
        cumulative[:, np.searchsorted(cycles.start_s, end_s)]
        - cumulative[:, np.searchsorted(cycles.end_s, start_s)]
    )
    return np.asarray(sums[:-1] / (sums[-1] + EPSILON))


def _compute_window_skewness(
    normalized: Floats, trace: PreprocessedWaveform, start_s: Floats, end_s: Floats
) -> Floats:
    rate_hz = trace.sample_rate_hz
    valid_fraction = compute_interval_means(trace.valid_mask, start_s, end_s, rate_hz) + 1e-9
    mean, square, cube = (
        compute_interval_means(power, start_s, end_s, rate_hz) / valid_fraction
        for power in (normalized, normalized * normalized, normalized * normalized * normalized)
    )
    return np.asarray((cube - 3 * mean * square + 2 * mean**3) / (np.abs(square - mean**2) + 1e-9) ** 1.5)


def _compute_skewness_score(
    trace: PreprocessedWaveform, cycles: BreathCycles, start_s: Floats, end_s: Floats
) -> Floats:
    """Return the joint skewness of volume and flow, scaled so that it is about 1 by chance.

    Inspiration is faster than expiration, and the volume rests at its minimum. Sway is symmetric in both.
    """
    skew = np.hypot(
        *(
            _compute_window_skewness(normalized, trace, start_s, end_s)
            for normalized in trace.normalized_signals
        )
    )
    cycle_count = np.searchsorted(cycles.start_s, end_s) - np.searchsorted(cycles.end_s, start_s) + 1
    return np.asarray(np.minimum(skew * np.sqrt(np.maximum(cycle_count, 0)), MAX_SKEWNESS_SCORE))
