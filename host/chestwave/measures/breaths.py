"""Breath detection by peak prominence in the volume, and phase timing by threshold crossings in the flow."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from chestwave.dsp.arrays import (
    Floats,
    Ints,
    Mask,
    compute_interval_means,
    find_falling_crossings,
    find_runs,
    find_segment_argmax,
)
from chestwave.dsp.filters import apply_time_varying_filter
from chestwave.estimation.shaping import compute_lowpass_cutoff_hz
from chestwave.measures.preprocess import PreprocessedWaveform, remove_drift
from chestwave.measures.results import Breaths

# A peak below this fraction of the baseline amplitude is ripple, not a breath.
MIN_RELATIVE_PROMINENCE = 0.25
# A flow's onset and end are extrapolated as a sinusoid from its crossings of these fractions of its peak.
HIGH_FLOW_FRACTION, LOW_FLOW_FRACTION = 0.55, 0.25

EDGE_EXTRAPOLATION_FACTOR = np.arcsin(LOW_FLOW_FRACTION) / (
    np.arcsin(HIGH_FLOW_FRACTION) - np.arcsin(LOW_FLOW_FRACTION)
)
# The low-pass cutoff for edge timing in cycles per inspiration, and its limit relative to the flow's cutoff.
EDGE_CYCLES_PER_INSPIRATION, MAX_BANDWIDTH_RATIO = 3.0, 4.0
INSPIRATION_MEDIAN_LENGTH = 7
# Longer than the longest breath.
PEAK_HALF_WINDOW_S = 40.0
# The band in which the amplitude of an accelerometric breath is measured, relative to the fundamental.
DEPTH_CUTOFF_RATIOS = (0.3, 3.0)


@dataclass(frozen=True, eq=False)
class Inspirations:
    """One row per rise of the volume. ``run_index`` identifies the gap-free run that contains it."""

    onset_s: Floats
    end_s: Floats
    #: The time of half the rise, which is the most precise fiducial point of a breath.
    middle_s: Floats
    amplitude: Floats
    run_index: Ints

    def select(self, mask: Mask) -> Inspirations:
        return Inspirations(*(column[mask] for column in vars(self).values()))


def find_inspirations(trace: PreprocessedWaveform) -> Inspirations:
    """Detect the inspirations in each gap-free run of `trace`."""
    turning_points = [_find_turning_points(trace, start, stop) for start, stop in find_runs(trace.valid_mask)]
    run_index = np.arange(len(turning_points)).repeat([len(rows) for rows in turning_points])
    before, trough, peak, after = np.concatenate([np.empty((0, 4), int), *turning_points]).T
    onset, end = _find_flow_edges(trace.flow, trough, peak, before, after)
    # The high-passed volume drifts upwards during a pause, so the rise is measured from the onset.
    onset_index = np.clip(np.round(onset).astype(int), trough, peak)
    middle = find_falling_crossings(
        trace.volume, (trace.volume[onset_index] + trace.volume[peak]) / 2, peak, onset_index
    )
    if len(onset):
        onset, end = _find_flow_edges(_filter_for_edge_timing(trace, onset, end), trough, peak, before, after)
    onset_s, end_s, middle_s = (row / trace.sample_rate_hz for row in (onset, end, middle))
    half_sample_s = 0.5 / trace.sample_rate_hz
    amplitude = compute_interval_means(
        trace.input_flow, onset_s + half_sample_s, end_s + half_sample_s, trace.sample_rate_hz
    ) * (end_s - onset_s)
    return Inspirations(onset_s, end_s, middle_s, amplitude, run_index).select(
        (amplitude > 0) & (end > onset)
    )


def build_breaths(inspirations: Inspirations, trace: PreprocessedWaveform) -> Breaths:
    """Return the `inspirations` that have a next onset as breaths. Te extends to it, including any pause."""
    complete_mask = (inspirations.run_index[1:] == inspirations.run_index[:-1]) & (
        inspirations.end_s[:-1] < inspirations.onset_s[1:]
    )
    onset_s, end_s, amplitude = (
        values[:-1][complete_mask]
        for values in (inspirations.onset_s, inspirations.end_s, inspirations.amplitude)
    )
    next_onset_s, rate_hz = inspirations.onset_s[1:][complete_mask], trace.sample_rate_hz
    # A clean breath rises once and falls once, so any additional path length is ripple.
    path_length = compute_interval_means(np.abs(trace.flow), onset_s, next_onset_s, rate_hz) * (
        next_onset_s - onset_s
    )
    path_efficiency = np.minimum(1, (amplitude + inspirations.amplitude[1:][complete_mask]) / path_length)
    quality = path_efficiency * compute_interval_means(
        trace.artifact_power_gain, onset_s, next_onset_s, rate_hz
    )
    if trace.unfiltered.residual_rms_g_s is not None:  # Only the default estimator gives the unfiltered tilt.
        amplitude = _compute_tilt_amplitude(trace, onset_s, next_onset_s)
    return Breaths(onset_s, end_s - onset_s, next_onset_s - end_s, amplitude, np.clip(quality, 0, 1))


def _find_flow_edges(
    flow: Floats, first: Ints, last: Ints, before: Ints, after: Ints
) -> tuple[Floats, Floats]:
    """Return the onset and end of each flow peak from `first` to `last`, limited to `before` and `after`."""
    peak = flow[find_segment_argmax(flow, first, last)]
    peak = np.minimum(np.maximum(peak, 0.0), 0.9 * peak / HIGH_FLOW_FRACTION)
    edges = []
    for inner, opposite, outer in ((first, last, before), (last, first, after)):
        # The search starts at the outermost high flow, so that a two-step inspiration counts as one.
        crossing = find_falling_crossings(-flow, -HIGH_FLOW_FRACTION * peak, inner, opposite)
        start = np.where(inner < opposite, np.ceil(crossing), np.floor(crossing)).astype(int)
        high_crossing, low_crossing = (
            find_falling_crossings(flow, fraction * peak, start, outer)
            for fraction in (HIGH_FLOW_FRACTION, LOW_FLOW_FRACTION)
        )
        # The limit applies to a flow that approaches zero slowly.
        limit = np.abs(last - first) / 4
        extrapolation = np.clip(EDGE_EXTRAPOLATION_FACTOR * (low_crossing - high_crossing), -limit, limit)
        edges.append(np.clip(low_crossing + extrapolation, before, after))
    return edges[0], edges[1]


def _find_turning_points(trace: PreprocessedWaveform, start: int, stop: int) -> Ints:
    """Return the indices of the previous peak, the trough, the peak and the next trough of each rise."""
    volume = trace.volume[start:stop]
    min_prominence = MIN_RELATIVE_PROMINENCE * trace.baseline_peak_to_peak[start:stop]
    peaks = signal.find_peaks(
        volume, prominence=min_prominence, wlen=2 * PEAK_HALF_WINDOW_S * trace.sample_rate_hz
    )[0]
    if not len(peaks):
        return np.empty((0, 4), int)
    # A rise that is truncated by the end of the run still ends the previous breath.
    last_trough = peaks[-1] + volume[peaks[-1] :].argmin()
    if volume[last_trough:].max() - volume[last_trough] > min_prominence[-1]:
        peaks = np.append(peaks, last_trough + volume[last_trough:].argmax())
    bounds = np.r_[0, peaks, len(volume) - 1]
    troughs = find_segment_argmax(-volume, bounds[:-1], bounds[1:])
    return start + np.column_stack([bounds[:-2], troughs[:-1], peaks, troughs[1:]])[troughs[:-1] > 0]


def _filter_for_edge_timing(trace: PreprocessedWaveform, onset: Floats, end: Floats) -> Floats:
    """Return the flow with a bandwidth matched to the inspirations. A narrower one would lengthen them."""
    ridge, rate_hz = trace.unfiltered.ridge, trace.sample_rate_hz
    lengths = ndimage.median_filter(
        np.maximum(end - onset, 1), min(INSPIRATION_MEDIAN_LENGTH, len(end)), mode="mirror"
    )
    required_hz = np.interp(
        np.arange(len(ridge.fundamental_hz)) * ridge.hop,
        onset,
        EDGE_CYCLES_PER_INSPIRATION / (lengths / rate_hz),
    )
    cutoff_hz = np.minimum(required_hz, MAX_BANDWIDTH_RATIO * compute_lowpass_cutoff_hz(ridge))
    flow = apply_time_varying_filter(trace.unfiltered.tilt_rate, rate_hz, cutoff_hz, ridge.hop, "lowpass")
    return remove_drift(flow, ridge, rate_hz)


def _compute_tilt_amplitude(trace: PreprocessedWaveform, onset_s: Floats, next_onset_s: Floats) -> Floats:
    """Return half the path length of each accelerometric breath, in which a steady drift cancels.

    A deep breath moves the body and triggers the artifact limiter, so half of its attenuation is undone.
    """
    ridge, rate_hz = trace.unfiltered.ridge, trace.sample_rate_hz
    tilt_rate: Floats = trace.unfiltered.tilt_rate / np.maximum(trace.artifact_power_gain, 1e-3) ** 0.25
    for cutoff_ratio, filter_type in zip(DEPTH_CUTOFF_RATIOS, ("highpass", "lowpass"), strict=True):
        tilt_rate = apply_time_varying_filter(
            tilt_rate, rate_hz, cutoff_ratio * ridge.fundamental_hz, ridge.hop, filter_type
        )
    # Noise in a pause does not count towards the previous breath.
    end_s = np.minimum(next_onset_s, onset_s + 2 / trace.interpolate_frames(ridge.fundamental_hz, onset_s))
    mean_rate = compute_interval_means(np.abs(tilt_rate), onset_s, end_s, rate_hz)
    return np.asarray(mean_rate * (end_s - onset_s) / 2)
