"""Rule-based detection of motion artifacts and of walking, once per motion frame."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from chestwave.dsp.arrays import Floats, Mask, find_runs
from chestwave.dsp.filters import apply_bandpass
from chestwave.dsp.parallel import map_in_threads
from chestwave.dsp.running import compute_running_percentile, dilate_mask, smooth_signal
from chestwave.estimation.decimation import DecimatedAcceleration, compute_sensor_median

# The deepest breaths rotate a sensor by about 15 degrees.
NEW_POSTURE_DEG = 25.0
# A rotation is measured from this long before a frame to this long after it.
ROTATION_HALF_WINDOW_S = 2.0
SLOW_ROTATION_HALF_WINDOW_S = 8.0
# Walking exceeds this variation of the vector norm, or this rotation rate about a second axis below the
# stride frequency. Forced breathing seldom reaches either.
WALKING_MAGNITUDE_RMS_G = 0.06
WALKING_SWAY_G_S = 0.02
# With less gravity along the trunk, the subject is recumbent and cannot be walking.
MIN_UPRIGHT_GRAVITY_G = 0.5
SWAY_CUTOFF_HZ = 0.5
SWAY_WINDOW_S = 3.0
# Motion is sustained if it lasts this long, with at most this fraction of rest.
MIN_WALK_S, MAX_WALK_REST_FRACTION = 40.0, 0.3
# A spectral peak in this range is the stride. One above it is the step, at twice the stride frequency.
STRIDE_RANGE_HZ, GAIT_FRAME_S = (0.55, 1.15), 16.0
# The minimum peak-to-background ratio of a stride. Without one, a motion index above this is an artifact.
MIN_STRIDE_PEAK_RATIO, GROSS_MOTION_INDEX = 5.0, 3.0
# A transient exceeds this variation of the vector norm, and this multiple of its running median.
MIN_TRANSIENT_G, MIN_TRANSIENT_RATIO = 0.035, 3.0
MOTION_BASELINE_WINDOW_S = 120.0


@dataclass(frozen=True, eq=False)
class Movement:
    #: Transients, rotations and gross motion, during which respiration is not observable.
    motion_artifact_mask: Mask
    #: The stride frequency while walking, below which respiration may be observable; otherwise 0.
    stride_hz: Floats


def detect_movement(decimated: DecimatedAcceleration) -> Movement:
    """Classify each motion frame of `decimated` as an artifact, as walking, or as neither."""
    frame_rate_hz, frame_length = decimated.motion_frame_rate_hz, decimated.motion_frame_length
    rotation_mask = _detect_rotation(decimated, ROTATION_HALF_WINDOW_S)
    # A slow rotation needs the longer window, which would blur the extent of a fast one.
    for start, stop in find_runs(_detect_rotation(decimated, SLOW_ROTATION_HALF_WINDOW_S)):
        rotation_mask[start:stop] |= not rotation_mask[start:stop].any()
    magnitude_rms_g = compute_sensor_median(decimated.magnitude_rms_g)
    recumbent_mask = decimated.standard_mounting & (
        compute_sensor_median(np.abs(decimated.gravity_2hz_g[:, :, 1])) < MIN_UPRIGHT_GRAVITY_G
    )
    motion_index = np.hypot(
        magnitude_rms_g * ~recumbent_mask / WALKING_MAGNITUDE_RMS_G,
        _compute_sway_g_s(decimated) / WALKING_SWAY_G_S,
    )
    sustained_mask = (
        compute_running_percentile(motion_index, frame_rate_hz, MIN_WALK_S, 100 * MAX_WALK_REST_FRACTION) > 1
    )
    baseline_g = compute_running_percentile(magnitude_rms_g, frame_rate_hz, MOTION_BASELINE_WINDOW_S, 50)
    transient_mask = magnitude_rms_g > np.maximum(MIN_TRANSIENT_G, MIN_TRANSIENT_RATIO * baseline_g)
    stride_hz = np.zeros(len(motion_index))
    for start, stop in find_runs(
        dilate_mask(sustained_mask, (0.5 - MAX_WALK_REST_FRACTION) * MIN_WALK_S * frame_rate_hz)
    ):
        stride_hz[start:stop] = _estimate_stride_hz(
            decimated, slice(start * frame_length, stop * frame_length)
        )
        transient_mask[start:stop] |= np.nanmedian(motion_index[start:stop]) > GROSS_MOTION_INDEX
    return Movement(dilate_mask(rotation_mask | transient_mask, 1) & (stride_hz == 0), stride_hz)


def compute_motion_mask(decimated: DecimatedAcceleration) -> Mask:
    """Return whether each sample of `decimated` is in a motion artifact or a walk."""
    movement = detect_movement(decimated)
    return (
        decimated.expand_frame_mask(movement.motion_artifact_mask | (movement.stride_hz > 0))
        & decimated.any_valid_mask
    )


def _compute_sway_g_s(decimated: DecimatedAcceleration) -> Floats:
    """Return the rate of rotation about a second axis. Respiration rotates each sensor about only one."""
    rate_hz = decimated.motion_frame_rate_hz

    def compute_sensor_sway(column: int) -> Floats:
        lowpassed_g = apply_bandpass(
            decimated.gravity_2hz_g[:, column], rate_hz, None, SWAY_CUTOFF_HZ, order=4
        ).T
        x, y, z = np.nan_to_num(np.diff(lowpassed_g, prepend=lowpassed_g[:, :1])) * rate_hz
        products = np.array([x * x, y * y, z * z, x * y, x * z, y * z])
        xx, yy, zz, xy, xz, yz = smooth_signal(products.T, SWAY_WINDOW_S * rate_hz).T
        # The second invariant of the covariance over its trace approximates its second eigenvalue.
        invariant = xx * yy + xx * zz + yy * zz - xy**2 - xz**2 - yz**2
        return np.asarray(np.sqrt(np.maximum(invariant, 0) / np.maximum(xx + yy + zz, 1e-12)), np.float32)

    sway: Floats = np.column_stack(
        map_in_threads(compute_sensor_sway, range(len(decimated.sensors)), len(decimated.gravity_g))
    )
    # The upper median, because a strap can keep one of two sensors steady during a walk.
    return -compute_sensor_median(
        np.where(np.isnan(decimated.magnitude_rms_g) | decimated.loose_mask, np.nan, -sway)
    )


def _detect_rotation(decimated: DecimatedAcceleration, half_window_s: float) -> Mask:
    """Return the frames around which most sensors rotate by more than `NEW_POSTURE_DEG`."""
    half_window = round(half_window_s * decimated.motion_frame_rate_hz)
    cosines = np.empty(decimated.magnitude_rms_g.shape, np.float32)
    for column in range(len(decimated.sensors)):
        axes = np.pad(decimated.gravity_2hz_g[:, column].T, [(0, 0), (half_window, half_window)], "edge")
        axes /= np.sqrt((axes**2).sum(axis=0))
        cosines[:, column] = (axes[:, : len(cosines)] * axes[:, 2 * half_window :]).sum(axis=0)
    return np.asarray(-compute_sensor_median(-cosines) < np.cos(np.radians(NEW_POSTURE_DEG)))


def _estimate_stride_hz(decimated: DecimatedAcceleration, sample_slice: slice) -> float:
    """Return the lower quartile of the stride frequency in the most complete sensor, or 0 without gait."""
    column = decimated.valid_mask[sample_slice].sum(axis=0).argmax()
    tilt_rate = np.nan_to_num(np.diff(decimated.gravity_g[sample_slice, column], axis=0)).T
    frame_length = round(GAIT_FRAME_S * decimated.sample_rate_hz)
    padded = np.pad(tilt_rate, [(0, 0), (0, max(0, frame_length - tilt_rate.shape[1]))])
    frequency_hz, _, power = signal.spectrogram(padded, decimated.sample_rate_hz, "hann", frame_length)
    if not (band_mask := frequency_hz >= STRIDE_RANGE_HZ[0]).any():
        return 0.0
    power = power.sum(axis=0)[band_mask]
    peak_index = power.argmax(axis=0)
    background = ndimage.median_filter(power, (len(power) // 4 | 1, 1), mode="mirror")
    if np.median(np.take_along_axis(power - MIN_STRIDE_PEAK_RATIO * background, peak_index[None], 0)) <= 0:
        return 0.0
    peak_hz = frequency_hz[band_mask][peak_index]
    return float(np.percentile(np.where(peak_hz > STRIDE_RANGE_HZ[1], peak_hz / 2, peak_hz), 25))
