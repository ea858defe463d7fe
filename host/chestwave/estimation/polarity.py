"""Resolution of a blind estimate's sign ambiguity, so that inspiration is positive.

The sources, in order of priority, are inhale markers, the standard mounting, and the waveform's skewness.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from chestwave.core.positions import RIB_CAGE_SENSORS
from chestwave.dsp.arrays import Floats, Mask, compute_angle_deg
from chestwave.estimation.decimation import DecimatedAcceleration
from chestwave.estimation.spatial_filter import FilterOutput, PostureFit
from chestwave.estimation.waveform import Waveform

# The skewness of each window of this length is one vote.
VOTE_WINDOW_S = 15.0
MIN_VOTE_COUNT = 3
# The mean vote must be this many standard errors from zero, and at least this large.
MIN_VOTE_T_STATISTIC = 2.5
MIN_MEAN_SKEWNESS = 0.1
# The volume rises between these fractions of a period around an inhale marker, even a slightly mistimed one.
INHALE_PERIOD_FRACTIONS = (-0.15, 0.2)
INHALE_CONTEXT_S = 20.0
# The summed rise or fall at the markers must exceed this multiple of the volume's RMS.
MIN_MARKER_RISE_RATIO = 0.3
# Below this change of posture, a sensor's observed rotation axis is nearly the same in both.
SMALL_ROTATION_DEG = 30.0
# The minimum cosine similarity of two rotation axes that describe the same motion.
MIN_COSINE_SIMILARITY = 0.4
# The minimum product of the common component's fractions in two postures.
MIN_COMMON_COMPONENT = 0.1
# The minimum fraction of the steering vector on the rib cage, for the mounting to determine the sign.
MIN_RIB_CAGE_FRACTION = 0.1
# The steering vector of a shorter segment is too noisy to propagate its sign.
MIN_RELIABLE_POSTURE_S = 20.0
# The polarity is resolved if the sign is resolved for this fraction of the time.
MIN_RESOLVED_TIME_FRACTION = 0.9
FLOAT_TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class SegmentSigns:
    per_segment: list[int]
    #: Whether the signs make inspiration positive.
    is_resolved: bool
    #: Whether they make the polarity the same in all postures.
    is_consistent: bool
    #: Whether an inhale marker determined any of them.
    from_markers: bool


def invert_waveform(waveform: Waveform) -> Waveform:
    """Return `waveform` with the opposite sign."""
    unfiltered = waveform.unfiltered and replace(
        waveform.unfiltered, tilt_rate=-waveform.unfiltered.tilt_rate
    )
    return replace(waveform, flow=-waveform.flow, volume=-waveform.volume, unfiltered=unfiltered)


def orient_waveform(waveform: Waveform, inhale_s: tuple[float, ...] = ()) -> Waveform:
    """Make inspiration positive in `waveform`: by the markers `inhale_s`, or by skewness if it is unknown."""
    if waveform.polarity == "measured":
        return waveform
    votes = _sum_marker_votes(waveform.volume, waveform.sample_rate_hz, np.array(inhale_s))
    if sign := _threshold_sign(votes, MIN_MARKER_RISE_RATIO):
        return replace(waveform if sign > 0 else invert_waveform(waveform), polarity="measured")
    if waveform.polarity == "inferred":
        return waveform
    sign, is_resolved = _infer_sign_from_skewness([waveform.flow, waveform.volume], waveform.sample_rate_hz)
    return replace(
        waveform if sign > 0 else invert_waveform(waveform), polarity="inferred" if is_resolved else "unknown"
    )


def resolve_segment_signs(
    segments: list[tuple[slice, FilterOutput]], flow: Floats, volume: Floats, decimated: DecimatedAcceleration
) -> SegmentSigns:
    """Group the segments whose relative sign follows from geometry, then resolve the sign of each group.

    Parameters
    ----------
    segments
        The sample slice and the spatial filter output of each posture segment.
    flow, volume
        The estimate for the entire recording, with an arbitrary sign in each segment.
    decimated
        Provides the sample rate, the mounting and the inhale markers.
    """
    rate_hz, slices = decimated.sample_rate_hz, [sample_slice for sample_slice, _ in segments]
    rib_cage_mask = np.isin(decimated.sensors, RIB_CAGE_SENSORS) & decimated.standard_mounting
    lengths = np.array([sample_slice.stop - sample_slice.start for sample_slice in slices])
    reliable_mask = lengths >= MIN_RELIABLE_POSTURE_S * rate_hz
    signs, groups = np.ones(len(segments), int), np.arange(len(segments))
    for index, (_, output) in enumerate(segments):
        for earlier_index in np.flatnonzero(reliable_mask[:index])[::-1]:
            if relative_sign := _infer_relative_sign(output.first_fit, segments[earlier_index][1].last_fit):
                signs[index], groups[index] = relative_sign * signs[earlier_index], groups[earlier_index]
                break
    resolved_count, from_markers = 0, False
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        mounting_votes = sum(
            signs[i] * lengths[i] * _infer_sign_from_mounting(segments[i][1].first_fit, rib_cage_mask)
            for i in members
        )
        marker_votes = sum(
            signs[i]
            * _sum_marker_votes(
                volume[slices[i]], rate_hz, np.subtract(decimated.inhale_s, slices[i].start / rate_hz)
            )
            for i in members
        )
        from_markers |= bool(sign := _threshold_sign(marker_votes, MIN_MARKER_RISE_RATIO))
        sign, is_resolved = sign or int(np.sign(mounting_votes)), True
        if not sign:
            signals = [np.concatenate([signs[i] * x[slices[i]] for i in members]) for x in (flow, volume)]
            sign, is_resolved = _infer_sign_from_skewness(signals, rate_hz)
        signs[members] *= sign
        resolved_count += is_resolved * lengths[members].sum()
    return SegmentSigns(
        signs.tolist(),
        bool(resolved_count > MIN_RESOLVED_TIME_FRACTION * lengths.sum()),
        len(set(groups[reliable_mask])) < 2,
        from_markers,
    )


def _threshold_sign(value: float, threshold: float = MIN_COSINE_SIMILARITY) -> int:
    return int(np.sign(value)) if abs(value) > threshold else 0


def _infer_sign_from_skewness(signals: Sequence[Floats], sample_rate_hz: float) -> tuple[int, bool]:
    """Return the sign of the windowed skewness, and whether a t-test confirms it in each of `signals`.

    At rest the chest dwells at end-expiration, and inspiration is the shorter, faster phase. Both volume and
    flow are therefore skewed towards inspiration.
    """
    total, signal_signs = 0.0, []
    for values in signals:
        window_length = max(1, min(round(VOTE_WINDOW_S * sample_rate_hz), len(values)))
        windows = values[: len(values) // window_length * window_length].reshape(-1, window_length)
        centred = windows - windows.mean(axis=1, keepdims=True)
        skewness = np.mean(centred**3, axis=1) / (centred.std(axis=1) ** 3 + FLOAT_TINY)
        votes = skewness[~np.isnan(skewness)].clip(-1, 1)
        total += float(votes.sum())
        is_significant = len(votes) >= MIN_VOTE_COUNT and abs(votes.mean()) > max(
            MIN_VOTE_T_STATISTIC * votes.std(ddof=1) / np.sqrt(len(votes)), MIN_MEAN_SKEWNESS
        )
        signal_signs.append(np.sign(votes.sum()) if is_significant else 0)
    sign = -1 if total < 0 else 1
    return sign, all(signal_sign == sign for signal_sign in signal_signs)


def _sum_marker_votes(volume: Floats, sample_rate_hz: float, inhale_s: Floats) -> float:
    """Sum the rise of `volume` at the times `inhale_s` that it covers, in units of its local RMS."""
    total, half_window = 0.0, round(INHALE_CONTEXT_S * sample_rate_hz)
    for sample_index in np.round(inhale_s * sample_rate_hz).astype(int).tolist():
        if 0 <= sample_index < len(volume) and not np.isnan(volume[sample_index]):
            context = volume[max(0, sample_index - half_window) : sample_index + half_window]
            context = context[~np.isnan(context)]
            rms, slope_rms = context.std(), np.sqrt(np.sum(np.diff(context) ** 2) / len(context))
            ends = sample_index + np.multiply(
                INHALE_PERIOD_FRACTIONS, 2 * np.pi * rms / (slope_rms + FLOAT_TINY)
            )
            before, after = volume[np.clip(ends.round(), 0, len(volume) - 1).astype(int)]
            total += float(np.nan_to_num(np.clip((after - before) / (rms + FLOAT_TINY), -1, 1)))
    return total


def _compute_rotation_axes(fit: PostureFit) -> Floats:
    """Return the observable part of each sensor's rotation axis, scaled by its rotation."""
    return np.cross(fit.gravity_g, fit.spatial_filter.steering_vector.reshape(-1, 3))


def _infer_sign_from_mounting(fit: PostureFit, rib_cage_mask: Mask) -> int:
    """Return the sign of the rib cage's rotation about x, which is positive in inspiration; 0 if unclear."""
    axes = _compute_rotation_axes(fit)
    if np.linalg.norm(axes[rib_cage_mask, 0]) < MIN_RIB_CAGE_FRACTION * np.linalg.norm(axes):
        return 0
    return _threshold_sign(
        axes[rib_cage_mask, 0].sum() / (np.linalg.norm(axes[rib_cage_mask], axis=1).sum() + FLOAT_TINY)
    )


def _infer_relative_sign(new_fit: PostureFit, old_fit: PostureFit) -> int:
    """Return +1 if two fits rotate the sensors in the same direction, -1 if opposite, and 0 if unclear.

    Rotation about gravity is unobservable, so two postures have in common only the axis normal to both.
    """
    new_axes, old_axes = _compute_rotation_axes(new_fit), _compute_rotation_axes(old_fit)
    normal = np.cross(new_fit.gravity_g, old_fit.gravity_g)
    normal /= np.linalg.norm(normal, axis=1, keepdims=True) + FLOAT_TINY
    collinear_mask = (
        np.abs(compute_angle_deg(new_fit.gravity_g, old_fit.gravity_g) - 90) > 90 - SMALL_ROTATION_DEG
    )
    new_common, old_common = (
        np.where(collinear_mask[:, None], axes, np.vecdot(axes, normal)[:, None] * normal)
        for axes in (new_axes, old_axes)
    )
    norm_product = np.linalg.norm(new_common) * np.linalg.norm(old_common)
    if norm_product <= MIN_COMMON_COMPONENT * np.linalg.norm(new_axes) * np.linalg.norm(old_axes):
        return 0
    return _threshold_sign(np.sum(new_common * old_common) / norm_product)
