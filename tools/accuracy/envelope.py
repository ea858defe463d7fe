"""A simple baseline for irregular breathing: NeuroKit2's breaths, and thresholds on the envelope.

It has no handling of noise, motion or slow breathing, and withholds nothing. Chestwave should outperform it.
"""

import neurokit2
import numpy as np
from scipy import ndimage, signal

from accuracy.recordings import WINDOW_S
from accuracy.scoring import RATE_HZ, Detections, compute_moving_range
from chestwave.core.annotations import mask_to_spans
from chestwave.core.recording import Recording
from chestwave.dsp.arrays import Floats

BANDPASS_SOS = signal.butter(2, (0.1, 0.8), "band", fs=RATE_HZ, output="sos")
RANGE_WINDOW_S = 4.0
# The baseline is this percentile of the peak-to-peak range, in a centred window of this length.
BASELINE_PERCENTILE, BASELINE_WINDOW_S = 80, 180
# (maximum ratio to the baseline, minimum duration in seconds)
PAUSE_THRESHOLD, SHALLOW_THRESHOLD = (0.25, 10.0), (0.45, 12.0)


def _extract_signal(recording: Recording) -> Floats:
    """Return the reference, or else the first principal component of the axes in the respiratory band."""
    table = recording.reference.values if recording.reference else recording.acceleration_g
    table = table.reshape(recording.samples, -1)
    valid_mask, grid_s = np.isfinite(table).all(axis=1), np.arange(0, recording.duration_s, 1 / RATE_HZ)
    resampled = np.array(
        [np.interp(grid_s, recording.time_s[valid_mask], column) for column in table[valid_mask].T]
    )
    if recording.reference:
        return np.asarray(resampled[0])
    first_component = np.linalg.eigh(np.cov(signal.sosfiltfilt(BANDPASS_SOS, resampled)))[1][:, -1]
    return np.asarray(first_component @ resampled)


def detect_with_envelope(recording: Recording) -> Detections:
    trace = _extract_signal(recording)
    amplitude = compute_moving_range(signal.sosfiltfilt(BANDPASS_SOS, trace), RANGE_WINDOW_S)
    baseline = ndimage.percentile_filter(amplitude[::RATE_HZ], BASELINE_PERCENTILE, BASELINE_WINDOW_S).repeat(
        RATE_HZ
    )[: len(amplitude)]
    # A small range applies to its entire window.
    eroded = ndimage.minimum_filter1d(amplitude, round(RANGE_WINDOW_S * RATE_HZ))
    pauses, low_spans = (
        mask_to_spans(eroded < ratio * baseline, RATE_HZ, "", min_duration_s)
        for ratio, min_duration_s in (PAUSE_THRESHOLD, SHALLOW_THRESHOLD)
    )
    shallow = tuple(
        span for span in low_spans if not any(span.start_s <= pause.start_s < span.end_s for pause in pauses)
    )

    cleaned = neurokit2.rsp_clean(trace, RATE_HZ)
    extrema = neurokit2.rsp_findpeaks(cleaned, RATE_HZ)
    troughs, peaks = extrema["RSP_Troughs"], extrema["RSP_Peaks"]
    onset_s, start_s = troughs / RATE_HZ, np.arange(0, recording.duration_s - WINDOW_S / 2, WINDOW_S)
    window_onsets = [onset_s[(first_s <= onset_s) & (onset_s < first_s + WINDOW_S)] for first_s in start_s]
    rate_bpm = np.array(
        [60 / np.diff(onsets).mean() if len(onsets) > 1 else np.nan for onsets in window_onsets]
    )
    windows_s = np.column_stack([start_s, start_s + WINDOW_S])
    return Detections(
        onset_s, cleaned[peaks] - cleaned[troughs], windows_s, rate_bpm, pauses, shallow, low_spans
    )
