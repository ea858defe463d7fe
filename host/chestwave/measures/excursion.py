"""The amplitude envelope of respiration: a moving peak-to-peak range, divided by a running baseline.

Pauses and shallow episodes are two thresholds on this envelope. It covers the entire band of normal
respiration. The tracked ridge can only widen that band, so a tracking error hides no breath.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from chestwave.dsp.arrays import Floats, Ints
from chestwave.dsp.filters import apply_bandpass, apply_time_varying_filter, integrate_cumulative
from chestwave.dsp.running import upsample_linear
from chestwave.estimation.frequency_tracking import EPSILON, MIN_CARDIAC_HZ, SLOW_BREATHING_HZ
from chestwave.measures.preprocess import PreprocessedWaveform

# The low-pass cutoff is just below the cardiac band, or at this multiple of the fundamental if that is more.
ENVELOPE_CUTOFF_RATIO, ENVELOPE_FILTER_ORDER = 1.5, 4
# The first window is too short for drift to matter. Slow breaths need this fraction of their period.
ENVELOPE_WINDOWS_S, WINDOW_PERIOD_FRACTION = (2.0, 4.0, 8.0), 1 / 3
# A low amplitude for up to this long is the rest between two breaths.
MAX_INTERBREATH_REST_S = 6.0
# The baseline's window on each side. An episode of over half this length is only partly detected.
DEPTH_BASELINE_WINDOW_S = 270
# Seconds below this fraction of this percentile are excluded from the baseline, so that it is the depth of
# the breaths even where apnoeas fill most of the time.
MIN_BASELINE_DEPTH_RATIO, BASELINE_UPPER_PERCENTILE = 0.5, 80
# Other motion counts as effort if it lasts this long and exceeds a threshold, given as (factor, percentile).
MIN_SUSTAINED_MOTION_S = 9
RESIDUAL_EXCESS_THRESHOLD, FAST_BAND_EXCESS_THRESHOLD = (1.3, BASELINE_UPPER_PERCENTILE), (3.0, 50)
# Between the cutoff and this frequency, the heartbeat is constant, so an excess indicates fast breaths.
FAST_BAND_CUTOFF_HZ = 1.1


@dataclass(frozen=True, eq=False)
class Envelope:
    """Arrays with one value per sample of the trace. The amplitudes are zero where it is invalid."""

    #: The peak-to-peak range within ``window_s`` around each sample. A baseline breath is 1.
    normalized_amplitude: Floats
    #: Its morphological closing, which fills the rests between breaths.
    depth: Floats
    window_s: Floats
    #: The derivative of the low-passed signal, in baseline breaths per second.
    normalized_flow: Floats


def compute_envelope(trace: PreprocessedWaveform) -> Envelope:
    """Return the envelope of `trace`, normalized separately in each of its segments."""
    rate_hz, source, ridge = trace.sample_rate_hz, trace.unfiltered, trace.unfiltered.ridge
    fundamental_hz = upsample_linear(ridge.fundamental_hz, ridge.hop, len(trace.valid_mask))
    window_s = np.clip(WINDOW_PERIOD_FRACTION / fundamental_hz, ENVELOPE_WINDOWS_S[0], ENVELOPE_WINDOWS_S[-1])
    cutoff_hz = np.maximum(MIN_CARDIAC_HZ, ENVELOPE_CUTOFF_RATIO * ridge.fundamental_hz)
    unlimited = trace.unlimited_tilt_rate
    flow = apply_time_varying_filter(
        unlimited, rate_hz, cutoff_hz, ridge.hop, "lowpass", ENVELOPE_FILTER_ORDER
    )
    amplitude = _compute_moving_range(integrate_cumulative(flow, rate_hz), window_s, rate_hz)
    fast_band = apply_bandpass(
        unlimited - flow, rate_hz, None, FAST_BAND_CUTOFF_HZ, order=ENVELOPE_FILTER_ORDER
    )
    fast_band = _compute_moving_range(integrate_cumulative(fast_band, rate_hz), window_s, rate_hz)
    if trace.airflow_only:
        # The range of the flow itself, as in polysomnography. Only a slow breath flows steadily for a window.
        flow_amplitude = _compute_moving_range(flow, window_s, rate_hz) / np.float32(
            2 * np.pi * SLOW_BREATHING_HZ
        )
        amplitude = np.where(fundamental_hz < SLOW_BREATHING_HZ, amplitude, flow_amplitude)
        flow = np.gradient(flow)
    closing_length = round(MAX_INTERBREATH_REST_S * rate_hz) | 1
    normalized = np.zeros(len(amplitude), np.float32)
    # The limiter's gain keeps artifacts from raising the baseline.
    limited_depth = ndimage.grey_closing(amplitude * trace.artifact_power_gain, closing_length)
    for segment in trace.segments:
        indices = segment.start + np.flatnonzero(trace.valid_mask[segment])
        if not len(second_indices := indices[:: round(rate_hz)]):
            continue
        observed = amplitude[indices] + np.interp(
            indices,
            second_indices,
            _compute_sustained_excess(fast_band[second_indices], *FAST_BAND_EXCESS_THRESHOLD),
        )
        if source.residual_rms_g_s is not None:
            # Effort that is off the steering vector, in a paradox or a new posture, is not a pause.
            residual = ENVELOPE_WINDOWS_S[0] * _compute_sustained_excess(
                source.residual_rms_g_s[second_indices], *RESIDUAL_EXCESS_THRESHOLD
            )
            observed = np.maximum(observed, np.interp(indices, second_indices, residual))
        baseline = np.interp(indices, *_compute_baseline_depth(limited_depth, second_indices)) + EPSILON
        normalized[indices], flow[indices] = observed / baseline, flow[indices] / baseline
    return Envelope(normalized, ndimage.grey_closing(normalized, closing_length), window_s, flow)


def _compute_moving_range(values: Floats, window_s: Floats, sample_rate_hz: float) -> Floats:
    """Return the moving peak-to-peak range, interpolated between the fixed `ENVELOPE_WINDOWS_S`."""
    octave, total = np.log2(window_s / ENVELOPE_WINDOWS_S[0]), np.zeros(len(values), np.float32)
    for index, length_s in enumerate(ENVELOPE_WINDOWS_S):
        if (weight := np.maximum(0, 1 - np.abs(octave - index))).any():
            window_length = round(length_s * sample_rate_hz) | 1
            total += weight * (
                ndimage.maximum_filter1d(values, window_length)
                - ndimage.minimum_filter1d(values, window_length)
            )
    return total


def _compute_two_sided_baseline(levels: Floats, percentile: float) -> Floats:
    """Return the lower of the trailing and the leading moving `percentile` of `levels`, one per second.

    A lasting step in amplitude is therefore not detected as a reduction.
    """
    half_window = DEPTH_BASELINE_WINDOW_S // 2
    if len(levels) <= half_window:
        return np.full(len(levels), np.percentile(levels, percentile))
    baseline = ndimage.percentile_filter(levels, percentile, 2 * half_window + 1, mode="mirror")
    baseline = np.pad(baseline, half_window, "edge")
    before, after = baseline[: len(levels)], baseline[2 * half_window :]
    lower: Floats = np.minimum(before, after)
    return lower


def _compute_baseline_depth(depth: Floats, second_indices: Ints) -> tuple[Ints, Floats]:
    """Return the indices of the seconds that contain breaths, and the median depth around each."""
    upper_depth = _compute_two_sided_baseline(depth[second_indices], BASELINE_UPPER_PERCENTILE)
    breath_indices = second_indices[depth[second_indices] >= MIN_BASELINE_DEPTH_RATIO * upper_depth]
    breath_indices = breath_indices if len(breath_indices) else second_indices
    return breath_indices, _compute_two_sided_baseline(depth[breath_indices], 50)


def _compute_sustained_excess(amplitude: Floats, factor: float, percentile: float) -> Floats:
    """Return the sustained part of `amplitude` above `factor` times its `percentile`, in quadrature."""
    sustained = ndimage.median_filter(amplitude, min(MIN_SUSTAINED_MOTION_S, len(amplitude)), mode="mirror")
    # The erosion undoes the spread of one second on each side that the envelope's windows cause.
    sustained = ndimage.minimum_filter1d(sustained, 3)
    threshold = factor * _compute_two_sided_baseline(sustained, percentile)
    return np.asarray(np.sqrt(np.maximum(sustained**2 - threshold**2, 0)))
