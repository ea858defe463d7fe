"""The default estimator: blind spatial filtering, for any number and orientation of sensors.

It is this project's own combination of standard algorithms, and is in none of the papers (docs/estimator.md):

1. `segmentation` masks motion artifacts, and splits the recording by posture.
2. `spatial_filter` estimates the steering vector of respiration by generalized eigendecomposition (GEVD),
   and combines the axes with minimum-variance distortionless response (MVDR) weights.
3. `frequency_tracking` tracks the fundamental frequency as a spectrogram ridge, by the Viterbi algorithm.
4. `shaping` derives flow and volume with band-pass filters that follow that ridge.
5. `polarity` resolves the sign.
"""

import numpy as np

from chestwave.core.annotations import Span, mask_to_spans, sort_spans
from chestwave.core.chunked import AnyRecording
from chestwave.core.errors import ChestwaveError
from chestwave.core.progress import scale_progress
from chestwave.dsp.arrays import Mask, find_runs
from chestwave.dsp.parallel import map_in_threads
from chestwave.estimation.decimation import FLATLINE_REASON, DecimatedAcceleration, decimate_recording
from chestwave.estimation.frequency_tracking import (
    Ridge,
    SearchBand,
    add_lean_ambiguity,
    compute_hop_length,
    compute_max_cardiac_rms_g,
    concatenate_ridges,
    track_ridge,
)
from chestwave.estimation.polarity import resolve_segment_signs
from chestwave.estimation.segmentation import Segment, segment_by_posture
from chestwave.estimation.shaping import (
    UnfilteredSignal,
    apply_tracking_lowpass,
    compute_flow_and_volume,
    interpolate_short_gaps,
)
from chestwave.estimation.spatial_filter import FilterOutput, SpatialFilter, apply_spatial_filter
from chestwave.estimation.waveform import Waveform

# Leaves a band above respiration in which to measure noise and motion.
MIN_SAMPLE_RATE_HZ = 5.0
# During a shorter dropout of one sensor, the other sensors maintain the amplitude scale.
MIN_SENSOR_DROPOUT_S = 15.0


def validate_sample_rate(sample_rate_hz: float) -> None:
    """Raise `ChestwaveError` if `sample_rate_hz` is below `MIN_SAMPLE_RATE_HZ`."""
    if sample_rate_hz < MIN_SAMPLE_RATE_HZ:
        raise ChestwaveError(
            f"the sample rate is {sample_rate_hz:.3g} Hz, under the {MIN_SAMPLE_RATE_HZ:g} Hz that "
            "--method auto needs: record at 10 Hz or more, or check the unit of the time column"
        )


def estimate_auto(recording: AnyRecording) -> Waveform:
    """Estimate the waveform of `recording`. Volume is the tilt along the steering vector, in g."""
    return estimate_from_decimated(decimate_recording(recording)[0])[0]


def estimate_from_decimated(decimated: DecimatedAcceleration) -> tuple[Waveform, SpatialFilter | None]:
    """Return the waveform of `decimated`, and the last spatial filter with the waveform's sign.

    The filter is None if nothing could be fitted, or if the last segment is a walk.
    """
    validate_sample_rate(decimated.sample_rate_hz)
    rate_hz, segmentation = decimated.sample_rate_hz, segment_by_posture(decimated)
    usable_mask = np.asarray(segmentation.usable_mask.any(axis=1))
    signals = np.full((5, len(usable_mask)), np.nan, np.float32)
    flow, volume, tilt_rate, power_gain, residual_rms = signals
    cardiac_rms_g = compute_max_cardiac_rms_g(len(decimated.sensors))

    def estimate_segment(segment: Segment) -> tuple[slice, FilterOutput, Ridge]:
        rows = segment.sample_slice
        with scale_progress(rows.start / len(usable_mask), rows.stop / len(usable_mask)):
            output = apply_spatial_filter(decimated, segmentation.usable_mask, segment)
        tilt_rate[rows], valid_mask = interpolate_short_gaps(output.tilt_rate_g_s, usable_mask[rows], rate_hz)
        ridge = track_ridge(tilt_rate[rows], valid_mask, rate_hz, segment.search_band, cardiac_rms_g)
        if segment.is_walking:
            ridge = add_lean_ambiguity(ridge, cardiac_rms_g)
        else:
            tilt_rate[rows] = apply_tracking_lowpass(tilt_rate[rows], ridge, rate_hz)
        flow[rows], volume[rows] = compute_flow_and_volume(tilt_rate[rows], ridge, rate_hz)
        power_gain[rows], residual_rms[rows] = output.artifact_power_gain, output.residual_rms_g_s
        # Views of `signals`, so that the segment's arrays are freed.
        views = tilt_rate[rows], power_gain[rows], residual_rms[rows]
        return rows, FilterOutput(*views, output.first_fit, output.last_fit), ridge

    results = map_in_threads(estimate_segment, segmentation.segments, len(usable_mask))
    outputs = [(rows, output) for rows, output, _ in results]
    ridges = [(rows.start, ridge) for rows, _, ridge in results]
    flow[~usable_mask] = volume[~usable_mask] = power_gain[~usable_mask] = np.nan

    signs = resolve_segment_signs(outputs, flow, volume, decimated)
    for (rows, _), sign in zip(outputs, signs.per_segment, strict=True):
        signals[:3, rows] *= sign
    # Without any segment, the usable samples are too few to fit, which is not motion.
    unestimated_mask = np.isnan(flow) if outputs else ~usable_mask
    motion_mask = decimated.any_valid_mask & unestimated_mask & ~segmentation.flatline_mask
    has_uniform_sign = signs.is_resolved or signs.is_consistent
    waveform = Waveform(
        flow,
        volume,
        rate_hz,
        sensors=decimated.sensors,
        polarity="unknown" if not signs.is_resolved else "measured" if signs.from_markers else "inferred",
        unfiltered=UnfilteredSignal(
            np.nan_to_num(tilt_rate, copy=False),
            concatenate_ridges(ridges, len(usable_mask), compute_hop_length(rate_hz)),
            cardiac_rms_g,
            SearchBand.from_rate_range(decimated.rate_range_bpm).min_cardiac_hz,
            np.nan_to_num(residual_rms, copy=False),
        ),
        artifact_power_gain=power_gain,
        withheld=sort_spans(
            mask_to_spans(motion_mask, rate_hz, "movement")
            + mask_to_spans(segmentation.flatline_mask, rate_hz, FLATLINE_REASON)
        ),
        walking_spans=tuple(
            Span(segment.sample_slice.start / rate_hz, segment.sample_slice.stop / rate_hz, "movement")
            for segment in segmentation.segments
            if segment.is_walking
        ),
        sensor_changes_s=_find_sensor_changes_s(segmentation.usable_mask, rate_hz),
        notices=() if has_uniform_sign else ("the sign may differ from one posture to the next",),
    )
    if not outputs or segmentation.segments[-1].is_walking:
        return waveform, None
    return waveform, outputs[-1][1].last_fit.spatial_filter.with_sign(signs.per_segment[-1])


def _find_sensor_changes_s(usable_mask: Mask, sample_rate_hz: float) -> tuple[float, ...]:
    edges = {
        index
        for sensor_mask in usable_mask.T
        for run in find_runs(~sensor_mask, MIN_SENSOR_DROPOUT_S * sample_rate_hz)
        for index in run
    }
    return tuple(index / sample_rate_hz for index in sorted(edges - {0, len(usable_mask)}))
