"""Join a reference from another device, with its clock offset and drift estimated from the breathing.

As in Fekr et al. 2014, section II, one signal is time-scaled, and the peak of a cross-correlation gives the
offset. Unlike there, the correlation is the r^2 of the reference on the sensors' principal components, in
several segments of the recording. Breathing is nearly periodic and its sign is unknown, so a competing peak
occurs every half breath, and a match counts only if its likelihood clearly exceeds all of them.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, signal

from chestwave.core.errors import ChestwaveError
from chestwave.core.recording import Recording
from chestwave.dsp.arrays import Floats
from chestwave.dsp.resampling import resample_signal

ALIGNMENT_RATE_HZ = 8.0
ALIGNMENT_BAND_HZ = (0.1, 1.0)
# Fekr et al. measured a sensor clock that was 2 % fast.
MAX_CLOCK_DRIFT = 0.03
# From one candidate drift to the next, the ends of a segment move by this much.
DRIFT_STEP_S = 0.1
# Short enough that the posture, and so the respiratory axis, is usually constant.
SEGMENT_DURATION_S = 200.0
MAX_SEGMENT_COUNT = 8
MIN_OVERLAP_S = 30.0
COMPONENT_COUNT = 3
# Motion artifacts are limited to this multiple of the median envelope, whose window is about one breath.
MAX_ENVELOPE_RATIO, ENVELOPE_WINDOW_S = 1.5, 4.0
# The log-likelihood is -overlap_s * log(1 - r^2), which assumes about two independent samples per second.
MIN_LIKELIHOOD_MARGIN = 15.0
# A drift must raise the log-likelihood by this much, or a short segment would overfit it.
MIN_DRIFT_LIKELIHOOD_GAIN = 8.0
MIN_R_SQUARED = 0.3
# The largest residual of a segment's match from the clock model. The physiological lag varies with posture.
OFFSET_TOLERANCE_S = 0.5


class AlignmentError(ChestwaveError):
    """The signals do not determine the offset and the drift."""


@dataclass(frozen=True)
class ClockModel:
    """At the recording's time t, the reference's clock reads ``(t - offset_s) * (1 + drift)``."""

    offset_s: float
    drift: float = 0.0


@dataclass(frozen=True)
class _SegmentMatch:
    #: The centre of the segment on the recording's clock, and on the reference's.
    time_s: float
    reference_s: float
    drift: float
    r_squared: float
    #: The log-likelihood in excess of the highest competing peak.
    margin: float

    def predict_reference_s(self, time_s: float) -> float:
        return self.reference_s + (time_s - self.time_s) * (1 + self.drift)


def join_reference(
    recording: Recording, reference_recording: Recording, name: str, offset_s: float | None
) -> Recording:
    """Return `recording` with the reference of another file, resampled to its grid.

    Parameters
    ----------
    recording
        Holds the accelerometers.
    reference_recording
        Holds the flow or belt.
    name
        The file name of `reference_recording`, for notices and errors.
    offset_s
        The time in `recording` of the reference's first sample. If None, offset and drift are estimated.
    """
    if (reference := reference_recording.reference) is None:
        raise ChestwaveError(
            f"{name} holds no flow or belt: name its column with --reference-columns flow=NAME"
        )
    if not recording.sensors:
        raise ChestwaveError(
            "it has no accelerometer: give the sensors' file first, and this one as --reference"
        )
    if offset_s is None:
        try:
            clock, r_squared = estimate_clock_model(
                recording, reference.values, reference_recording.sample_rate_hz, reference.kind == "flow"
            )
        except AlignmentError as error:
            raise ChestwaveError(
                f"{name} cannot be aligned with it: {error}; give the time in the recording at which the "
                "reference starts with --reference-offset SECONDS"
                + _format_offset_hint(recording, reference_recording)
            ) from None
        description = (
            f"starts at {clock.offset_s:z.2f} s, and its clock runs {abs(clock.drift):.3%} "
            f"{'slow' if clock.drift < 0 else 'fast'}, judged by the breathing (r^2 {r_squared:.2f}); "
            "any true lag behind the chest is part of that offset"
        )
    elif math.isfinite(offset_s):
        clock, r_squared = ClockModel(offset_s), None
        description = f"starts at {offset_s:g} s, as given; clock drift is not corrected"
    else:
        raise ChestwaveError(f"--reference-offset is {offset_s}: give a number of seconds")

    values = np.full(recording.samples, np.nan, np.float32)
    if -reference_recording.duration_s * 2 < clock.offset_s < recording.duration_s:
        time_s = clock.offset_s + reference_recording.time_s / (1 + clock.drift)
        values[:] = resample_signal(time_s, reference.values, recording.sample_rate_hz, recording.samples)
    if not (coverage := np.isfinite(values).mean()):
        raise ChestwaveError(
            f"at {clock.offset_s:g} s, {name} lies outside the recording: check --reference-offset"
        )
    notices = [
        *recording.notices,
        *(f"{name}: {notice}" for notice in reference_recording.notices),
        f"the {reference.kind} of {name} covers {coverage:.0%} of the recording; it {description}",
    ]
    if recording.reference:
        notices.append(f"{name} replaces the recording's own {recording.reference.kind}")
    join_metadata = {"file": name, "offset_s": clock.offset_s, "drift": clock.drift, "r_squared": r_squared}
    return replace(
        recording,
        reference=replace(reference, values=values),
        notices=tuple(notices),
        metadata={**recording.metadata, "joined_reference": join_metadata},
    )


def estimate_clock_model(
    recording: Recording, values: Floats, rate_hz: float, is_flow: bool
) -> tuple[ClockModel, float]:
    """Return the reference's clock model and the median r^2 of the segments, or raise `AlignmentError`.

    Parameters
    ----------
    recording
        Holds the accelerometers.
    values
        The reference, sampled at `rate_hz` by its own clock.
    is_flow
        False if `values` is proportional to volume, as a belt is.
    """
    shorter_s, longer_s = sorted((recording.duration_s, len(values) / rate_hz))
    if shorter_s < MIN_OVERLAP_S:
        raise AlignmentError(f"one of them is shorter than {MIN_OVERLAP_S:.0f} s")
    # Tilt follows volume, which lags flow by a quarter of a breath, so both are compared as flows.
    reference = _filter_respiratory_band(values[:, None], rate_hz, differentiate=not is_flow)[:, 0]
    segment_count = max(1, round(recording.duration_s / SEGMENT_DURATION_S))
    segment_s = recording.duration_s / segment_count
    # A short reference may be anywhere, so enough segments are tested for it to overlap several.
    candidate_count = min(segment_count, math.ceil(MAX_SEGMENT_COUNT * recording.duration_s / shorter_s))
    # The longer the search range, the higher a chance peak can be.
    min_margin = MIN_LIKELIHOOD_MARGIN * (1 + math.log10(max(1.0, longer_s / SEGMENT_DURATION_S)))
    matches: list[_SegmentMatch] = []
    for index in np.linspace(0, segment_count - 1, candidate_count).round():
        start_s = index * segment_s
        components = _compute_principal_components(recording.between(start_s, (index + 1) * segment_s))
        # Searching near the previous match first is far faster in a long reference.
        local_ranges = [_predict_range(matches[-1], start_s)] if matches else []
        for search_range in [*local_ranges, slice(0, None)]:
            match = _match_segment(components, start_s, reference[search_range], search_range.start)
            if match and match.r_squared >= MIN_R_SQUARED and match.margin >= min_margin:
                matches.append(match)
                break
    if not matches:
        raise AlignmentError(
            "no offset fits clearly better than the others, as with very regular or unrelated breathing"
        )
    # A segment outside the reference has no true match, so a much weaker match there is spurious.
    best = max(matches, key=lambda match: match.margin)
    matches = [
        match
        for match in matches
        if 2 * match.margin > best.margin
        or 0 < best.predict_reference_s(match.time_s) < len(values) / rate_hz
    ]
    return _fit_clock_model(matches, shorter_s), float(np.median([match.r_squared for match in matches]))


def _predict_range(previous: _SegmentMatch, start_s: float) -> slice:
    """Return the reference's samples in which the segment at `start_s` is expected, with a margin."""
    bounds_s = previous.predict_reference_s(start_s) + np.array([-1, 2]) * SEGMENT_DURATION_S
    return slice(*(max(0, round(bound_s * ALIGNMENT_RATE_HZ)) for bound_s in bounds_s))


def _filter_respiratory_band(values: Floats, rate_hz: float, differentiate: bool) -> Floats:
    """Resample, band-pass filter and amplitude-limit the columns of `values`. Gaps become zero."""
    indices = np.arange(int(len(values) / rate_hz * ALIGNMENT_RATE_HZ))
    time_s = np.arange(len(values)) / rate_hz
    sos = signal.butter(2, ALIGNMENT_BAND_HZ, "bandpass", fs=ALIGNMENT_RATE_HZ, output="sos")
    result = np.zeros((len(indices), values.shape[1]))
    for column in range(values.shape[1]):
        resampled = resample_signal(time_s, values[:, column], ALIGNMENT_RATE_HZ, len(indices))
        valid_mask = np.isfinite(resampled)
        if valid_mask.any() and np.ptp(resampled[valid_mask]):
            filtered = signal.sosfiltfilt(sos, np.interp(indices, indices[valid_mask], resampled[valid_mask]))
            result[:, column] = valid_mask * (np.gradient(filtered) if differentiate else filtered)
    if result.any():
        power = ndimage.uniform_filter1d(
            (result**2).sum(axis=1), round(ENVELOPE_WINDOW_S * ALIGNMENT_RATE_HZ)
        )
        envelope = np.sqrt(power.clip(0))
        result /= envelope.clip(MAX_ENVELOPE_RATIO * np.median(envelope[result.any(axis=1)]))[:, None]
    return result


def _compute_principal_components(segment: Recording) -> Floats:
    axes = segment.acceleration_g.reshape(segment.samples, -1)
    filtered = _filter_respiratory_band(axes, segment.sample_rate_hz, differentiate=True)
    vectors, singular_values, _ = np.linalg.svd(filtered, full_matrices=False)
    rank = int(np.count_nonzero(singular_values > 1e-6 * singular_values[0]))
    return np.asarray(vectors[:, : min(rank, COMPONENT_COUNT)])


def _match_segment(
    components: Floats, start_s: float, reference: Floats, reference_start: int
) -> _SegmentMatch | None:
    """Find the best lag and drift of `components` in `reference`, a slice from `reference_start` on."""
    if not components.size or not reference.any():
        return None
    overlap_s = min(len(components), len(reference)) / ALIGNMENT_RATE_HZ
    step_count = math.ceil(MAX_CLOCK_DRIFT * overlap_s / 2 / DRIFT_STEP_S)
    drifts = np.arange(-step_count, step_count + 1) * MAX_CLOCK_DRIFT / step_count
    # The segment is time-scaled about its centre, so that a lag has the same meaning at every drift.
    center = (len(components) - 1) / 2
    half_length = math.ceil(center * (1 + MAX_CLOCK_DRIFT))

    def evaluate_drift(drift: float) -> tuple[Floats, Floats]:
        positions = center + np.arange(-half_length, half_length + 1) / (1 + drift)
        scaled = [np.interp(positions, np.arange(len(column)), column, 0, 0) for column in components.T]
        return _compute_log_likelihood(np.stack(scaled, axis=1), reference)

    max_likelihood, peaks = np.zeros(len(reference) + 2 * half_length), []
    for candidate_drift in drifts:
        likelihood, _ = evaluate_drift(candidate_drift)
        np.maximum(max_likelihood, likelihood, out=max_likelihood)
        peaks.append(likelihood.max())
    has_drift = max(peaks) - peaks[step_count] >= MIN_DRIFT_LIKELIHOOD_GAIN
    drift = float(drifts[np.argmax(peaks)]) if has_drift else 0.0
    likelihood, r_squared = evaluate_drift(drift)
    lag = int(np.argmax(likelihood))
    peak_lags, _ = signal.find_peaks(max_likelihood)
    competing_lags = peak_lags[np.abs(peak_lags - lag) > OFFSET_TOLERANCE_S * ALIGNMENT_RATE_HZ]
    position = lag + _interpolate_peak_offset(likelihood[max(0, lag - 1) : lag + 2]) - half_length
    return _SegmentMatch(
        time_s=start_s + center / ALIGNMENT_RATE_HZ,
        reference_s=(position + reference_start) / ALIGNMENT_RATE_HZ,
        drift=drift,
        r_squared=float(r_squared[lag]),
        margin=float(likelihood[lag] - max_likelihood[competing_lags].max(initial=0)),
    )


def _compute_log_likelihood(components: Floats, reference: Floats) -> tuple[Floats, Floats]:
    """Return the log-likelihood and r^2 at each lag. At lag 0, the segment ends where `reference` starts."""

    def correlate(series: Floats, kernel: Floats) -> Floats:
        return np.asarray(signal.oaconvolve(series, kernel[::-1], axes=0))

    segment_mask = np.asarray(components.any(axis=1, keepdims=True), float)
    reference_mask = np.asarray(reference[:, None] != 0, float)
    overlap_s = correlate(reference_mask, segment_mask)[:, 0] / ALIGNMENT_RATE_HZ
    reference_power = correlate(reference[:, None] ** 2, segment_mask)[:, 0]
    # In a partial overlap a weak component can be collinear with the others, so its power has a floor.
    mean_power = overlap_s * ALIGNMENT_RATE_HZ / segment_mask.sum()
    component_power = np.maximum(correlate(reference_mask, components**2), mean_power[:, None])
    explained_power = correlate(reference[:, None], components) ** 2 / np.maximum(component_power, 1e-3)
    r_squared = np.clip(explained_power.sum(axis=1) / np.maximum(reference_power, 1e-6), 0, 0.99)
    r_squared[overlap_s < max(MIN_OVERLAP_S, float(overlap_s.max())) / 2] = 0
    return -overlap_s * np.log1p(-r_squared), r_squared


def _interpolate_peak_offset(values: Floats) -> float:
    """Return the vertex of the parabola through three `values`, relative to the middle one."""
    if len(values) < 3 or not (curvature := values[0] - 2 * values[1] + values[2]):
        return 0.0
    return float((values[0] - values[2]) / (2 * curvature))


def _fit_clock_model(matches: list[_SegmentMatch], shorter_s: float) -> ClockModel:
    time_s, reference_s = np.array([(match.time_s, match.reference_s) for match in matches]).T
    slope = 1 + matches[0].drift if len(matches) == 1 else float(np.polyfit(time_s, reference_s, 1)[0])
    offset_s = float(np.mean(time_s - reference_s / slope))
    max_residual_s = np.abs((time_s - offset_s) * slope - reference_s).max()
    # Any two matches lie on a line, so its slope must also agree with the drift within each segment.
    drift_error_s = max(abs(slope - 1 - match.drift) for match in matches) * SEGMENT_DURATION_S / 2
    if max(max_residual_s, drift_error_s) > OFFSET_TOLERANCE_S:
        raise AlignmentError(
            "its segments match at offsets that no steady drift explains, as when a device has paused"
        )
    if np.ptp(time_s) + 1.5 * SEGMENT_DURATION_S < shorter_s / 2:
        raise AlignmentError("only a short part of it matches, which does not determine the drift")
    return ClockModel(offset_s, slope - 1)


def _format_offset_hint(recording: Recording, reference_recording: Recording) -> str:
    first, second = recording.started, reference_recording.started
    if first and second and bool(first.tzinfo) == bool(second.tzinfo):
        return f" (the files' start times suggest {(second - first).total_seconds():.2f})"
    return ""
