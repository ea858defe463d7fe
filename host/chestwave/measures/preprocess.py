"""Preparation of a waveform for the measures: decimation to 10 Hz, ridge tracking and baseline amplitude."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from chestwave.core.annotations import mask_to_spans, sort_spans, spans_to_mask
from chestwave.dsp.arrays import Floats, Mask, find_runs
from chestwave.dsp.filters import (
    apply_bandpass,
    apply_time_varying_filter,
    integrate_cumulative,
    interpolate_gaps,
)
from chestwave.dsp.running import compute_running_percentile, smooth_power
from chestwave.estimation.decimation import get_decimation_factor
from chestwave.estimation.frequency_tracking import EPSILON, Ridge, SearchBand, track_ridge
from chestwave.estimation.shaping import (
    MAX_INTERPOLATED_GAP_S,
    UnfilteredSignal,
    apply_tracking_lowpass,
    compute_flow_and_volume,
    interpolate_short_gaps,
)
from chestwave.estimation.waveform import FLOW_BANDWIDTH_HZ, Waveform
from chestwave.measures.activity import ACTIVITY_KINDS

# A gap of up to this fraction of a period hides no breath, so a breath may be timed across it.
MAX_GAP_PERIOD_FRACTION = 0.4
# The low-pass cutoff for counting, relative to the fundamental. It rejects ripple, noise and the heartbeat.
COUNTING_CUTOFF_RATIO, COUNTING_FILTER_ORDER = 2.0, 4
# The high-pass cutoff for timing, relative to the fundamental. A higher one would overshoot after a breath.
DRIFT_CUTOFF_RATIO = 0.1
# A thermistor also follows the slow warming and cooling around each apnoea. Its ridge is tracked above this.
THERMAL_DRIFT_CUTOFF_HZ = 0.12
RMS_WINDOW_S = 10.0
# The baseline is the median over a minute, clipped to these multiples of the upper tertile over five
# minutes, so that a long pause or an artifact cannot become the baseline.
SHORT_BASELINE_S, SHORT_BASELINE_PERCENTILE = 60.0, 50
LONG_BASELINE_S, LONG_BASELINE_PERCENTILE, BASELINE_RATIO_RANGE = 300.0, 67, (0.65, 1.2)
MIN_BASELINE_SEGMENT_S = 30.0
# A limiter gain this low for this long indicates a shift of the body.
BODY_SHIFT_POWER_GAIN, MIN_BODY_SHIFT_S = 0.1, 2.0
# For the skewness, signals are divided by their RMS in this window and clipped, so no transient dominates.
NORMALIZATION_WINDOW_S, MAX_NORMALIZED_VALUE = 20.0, 3
PEAK_TO_PEAK_PER_RMS = 2 * np.sqrt(2)


@dataclass(frozen=True, eq=False)
class PreprocessedWaveform:
    """Arrays of equal length without NaN, which are meaningful only where ``valid_mask`` is True."""

    #: With as many harmonics as the noise allows.
    flow: Floats
    #: Low-passed to the fundamental, for counting.
    volume: Floats
    #: The waveform's signals, without the tracking band-pass.
    input_flow: Floats
    input_volume: Floats
    unfiltered: UnfilteredSignal
    valid_mask: Mask
    walking_mask: Mask
    artifact_power_gain: Floats
    baseline_peak_to_peak: Floats
    sample_rate_hz: float
    segments: list[slice]
    airflow_only: bool
    #: Whether the signal is a tilt of the body, and not a mask or a belt.
    is_accelerometric: bool
    rate_range_bpm: tuple[float, float] | None

    @property
    def unlimited_tilt_rate(self) -> Floats:
        """The tilt rate before the artifact limiter."""
        return self.unfiltered.tilt_rate / np.sqrt(np.maximum(self.artifact_power_gain, 1e-4))

    @cached_property
    def normalized_signals(self) -> tuple[Floats, Floats]:
        """Volume and flow, each divided by its local RMS."""
        ridge, rate_hz = self.unfiltered.ridge, self.sample_rate_hz

        def normalize_rms(values: Floats) -> Floats:
            rms = np.sqrt(smooth_power(values.astype(float) ** 2, NORMALIZATION_WINDOW_S * rate_hz) + EPSILON)
            return np.asarray((values / rms).clip(-MAX_NORMALIZED_VALUE, MAX_NORMALIZED_VALUE), np.float32)

        volume = remove_drift(
            remove_drift(integrate_cumulative(self.flow, rate_hz), ridge, rate_hz), ridge, rate_hz
        )
        return normalize_rms(volume * self.valid_mask), normalize_rms(self.flow * self.valid_mask)

    @property
    def duration_s(self) -> float:
        return len(self.valid_mask) / self.sample_rate_hz

    def get_sample_slice(self, start_s: float, end_s: float) -> slice:
        return slice(round(start_s * self.sample_rate_hz), round(end_s * self.sample_rate_hz))

    def interpolate_frames(self, values: Floats, time_s: Floats) -> Floats:
        """Interpolate `values`, which has one entry per ridge frame, at `time_s`."""
        return np.interp(
            time_s * self.sample_rate_hz / self.unfiltered.ridge.hop, np.arange(len(values)), values
        )


def preprocess_waveform(
    waveform: Waveform, rate_range_bpm: tuple[float, float] | None = None
) -> PreprocessedWaveform:
    """Prepare `waveform` for the measures. If it has no ridge, track one within `rate_range_bpm`."""
    search_band = SearchBand.from_rate_range(rate_range_bpm)
    step = get_decimation_factor(waveform.sample_rate_hz)
    rate_hz = waveform.sample_rate_hz / step

    def downsample(values: Floats) -> Floats:
        interpolated = interpolate_gaps(values, np.float32)
        if step > 1:
            interpolated = apply_bandpass(
                interpolated, waveform.sample_rate_hz, None, FLOW_BANDWIDTH_HZ, order=4
            )[::step]
        return np.ascontiguousarray(interpolated, np.float32)

    input_flow, input_volume = downsample(waveform.flow), downsample(waveform.volume)
    present_mask = ~np.isnan(waveform.volume[::step])
    withheld_mask = spans_to_mask(waveform.withheld, len(present_mask), rate_hz)
    unfiltered, flow, volume = waveform.unfiltered, input_flow, input_volume
    if unfiltered is None:
        tilt_rate, valid_mask = interpolate_short_gaps(input_flow * present_mask, present_mask, rate_hz)
        tilt_rate, valid_mask = tilt_rate * ~withheld_mask, valid_mask & ~withheld_mask
        tracked = (
            apply_bandpass(tilt_rate, rate_hz, THERMAL_DRIFT_CUTOFF_HZ, None, 1)
            if waveform.airflow_only
            else tilt_rate
        )
        tracked_ridge = track_ridge(tracked, valid_mask, rate_hz, search_band, 0.0)
        unfiltered = UnfilteredSignal(
            apply_tracking_lowpass(tilt_rate, tracked_ridge, rate_hz),
            tracked_ridge,
            min_cardiac_hz=search_band.min_cardiac_hz,
        )
        flow, volume = compute_flow_and_volume(unfiltered.tilt_rate, tracked_ridge, rate_hz)
        input_flow = apply_tracking_lowpass(input_flow, tracked_ridge, rate_hz)
    valid_mask = present_mask.copy()
    for start, stop in find_runs(~present_mask):
        max_gap_s = min(
            MAX_INTERPOLATED_GAP_S,
            MAX_GAP_PERIOD_FRACTION / unfiltered.ridge.fundamental_hz[start // unfiltered.ridge.hop],
        )
        valid_mask[start:stop] = start > 0 and stop < len(valid_mask) and stop - start <= max_gap_s * rate_hz
    valid_mask &= ~withheld_mask
    # A walk has a separate spatial filter, so no breath is tracked across its boundaries.
    walking_mask = spans_to_mask(waveform.walking_spans, len(valid_mask), rate_hz)
    valid_mask[1:] &= walking_mask[1:] == walking_mask[:-1]
    volume = apply_time_varying_filter(
        volume,
        rate_hz,
        COUNTING_CUTOFF_RATIO * unfiltered.ridge.fundamental_hz,
        unfiltered.ridge.hop,
        "lowpass",
        COUNTING_FILTER_ORDER,
    )
    power_gain = (
        np.ones(len(valid_mask), np.float32)
        if waveform.artifact_power_gain is None
        else interpolate_gaps(waveform.artifact_power_gain[::step], np.float32)
    )
    segments = _find_baseline_segments(waveform, power_gain, rate_hz)
    peak_to_peak = PEAK_TO_PEAK_PER_RMS * np.concatenate(
        [_compute_baseline_rms(volume[segment], valid_mask[segment], rate_hz) for segment in segments]
    )
    # The limiter attenuated the breaths together with the artifact.
    peak_to_peak *= np.sqrt(power_gain)
    return PreprocessedWaveform(
        flow,
        volume,
        input_flow,
        input_volume,
        unfiltered,
        valid_mask,
        walking_mask,
        power_gain,
        peak_to_peak,
        rate_hz,
        segments,
        waveform.airflow_only,
        bool(waveform.sensors),
        rate_range_bpm,
    )


def remove_drift(values: Floats, ridge: Ridge, sample_rate_hz: float) -> Floats:
    """High-pass `values` at `DRIFT_CUTOFF_RATIO` times the fundamental of `ridge`."""
    return apply_time_varying_filter(
        values, sample_rate_hz, DRIFT_CUTOFF_RATIO * ridge.fundamental_hz, ridge.hop, "highpass"
    )


def _find_baseline_segments(waveform: Waveform, power_gain: Floats, sample_rate_hz: float) -> list[slice]:
    """Split the waveform at movements and sensor changes, after which the amplitude scale may differ."""
    sample_count, min_length, boundaries = len(power_gain), MIN_BASELINE_SEGMENT_S * sample_rate_hz, [0]
    shifts = mask_to_spans(
        power_gain < BODY_SHIFT_POWER_GAIN, sample_rate_hz, min_duration_s=MIN_BODY_SHIFT_S
    )
    for span in sort_spans(
        tuple(span for span in waveform.withheld if span.reason not in ACTIVITY_KINDS) + shifts
    ):
        boundary = round(span.start_s * sample_rate_hz)
        if (
            boundary - boundaries[-1] >= min_length
            and sample_count - span.end_s * sample_rate_hz >= min_length
        ):
            boundaries.append(boundary)
    boundaries += [
        round(time_s * sample_rate_hz)
        for walk in waveform.walking_spans
        for time_s in (walk.start_s, walk.end_s)
    ]
    boundaries += [round(time_s * sample_rate_hz) for time_s in waveform.sensor_changes_s]
    return [
        slice(start, stop)
        for start, stop in pairwise(sorted({*np.minimum(boundaries, sample_count).tolist(), sample_count}))
    ]


def _compute_baseline_rms(values: Floats, valid_mask: Mask, sample_rate_hz: float) -> Floats:
    rms = np.full(len(values), np.nan, np.float32)
    rms[valid_mask] = np.sqrt(
        smooth_power(values[valid_mask].astype(float) ** 2, RMS_WINDOW_S * sample_rate_hz)
    )
    short_baseline = compute_running_percentile(
        rms, sample_rate_hz, SHORT_BASELINE_S, SHORT_BASELINE_PERCENTILE
    )
    long_baseline = compute_running_percentile(rms, sample_rate_hz, LONG_BASELINE_S, LONG_BASELINE_PERCENTILE)
    low, high = (ratio * long_baseline for ratio in BASELINE_RATIO_RANGE)
    return np.asarray(np.nan_to_num(np.clip(short_baseline, low, high)), np.float32)
