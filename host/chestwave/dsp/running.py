"""Sliding-window operations: smoothing, dilation, percentiles and despiking. Lengths are in samples."""

import numpy as np
from scipy import ndimage

from chestwave.dsp.arrays import Floats, Ints, Mask

# A spike exceeds the change in its neighbours and in the other two axes by this factor. An impact does not.
MIN_SPIKE_ISOLATION_RATIO = 4.0


def smooth_signal(values: Floats, window_length: float) -> Floats:
    """Apply a moving average of `window_length` twice to `values`, which gives a triangular kernel."""
    for _ in range(2):
        values = ndimage.uniform_filter1d(values, int(window_length / 2) * 2 + 1, axis=0)
    return values


def smooth_power(power: Floats, window_length: float) -> Floats:
    """Apply `smooth_signal` to `power`, and clip the negative rounding errors of its running sum."""
    return np.maximum(smooth_signal(power, window_length), 0)


def dilate_mask(mask: Mask, radius: float) -> Mask:
    """Extend each run of True in `mask` by `radius` at both ends."""
    return np.asarray(ndimage.maximum_filter1d(mask, 2 * round(radius) + 1, axis=0))


def upsample_linear(values: Floats, factor: int, sample_count: int) -> Floats:
    """Upsample `values` linearly by `factor` to `sample_count` float32 samples, holding the last value."""
    knots = values[np.minimum(np.arange(-(-sample_count // factor) + 1), len(values) - 1)].astype(np.float32)
    upsampled = np.diff(knots)[:, None] * (np.arange(factor, dtype=np.float32) / factor)
    upsampled += knots[:-1, None]
    return upsampled.ravel()[:sample_count]


def compute_running_percentile(
    values: Floats, sample_rate_hz: float, window_s: float, percentile: float
) -> Floats:
    """Return a moving `percentile` of `values` over `window_s` of valid samples. NaN stays NaN.

    The signal must vary slowly, because it is subsampled to 1 Hz.
    """
    valid_mask = ~np.isnan(values)
    step = max(1, round(sample_rate_hz))
    subsampled = values[valid_mask][::step]
    window_length = int(window_s * sample_rate_hz / step) | 1
    level = np.full(len(values), np.nan, np.float32)
    if len(subsampled) > window_length:
        subsampled = ndimage.percentile_filter(subsampled, percentile, window_length, mode="mirror")
        level[valid_mask] = upsample_linear(subsampled, step, int(np.count_nonzero(valid_mask)))
    elif len(subsampled):
        level[valid_mask] = np.percentile(values[valid_mask], percentile)
    return level


def remove_spikes(vectors: Floats, threshold: float) -> tuple[Floats, Ints]:
    """Replace single-sample outliers, such as bit errors on a cable, by the mean of their two neighbours.

    Returns the despiked copy and the number of spikes in each sensor.

    Parameters
    ----------
    vectors
        Shape (samples, sensors, 3). The first and last samples serve only as neighbours.
    threshold
        The minimum step from both neighbours.
    """
    with np.errstate(invalid="ignore"):
        jump_mask = np.abs(vectors[1:] - vectors[:-1]) > threshold
        row, sensor, axis = np.unravel_index(np.flatnonzero(jump_mask[1:] & jump_mask[:-1]), vectors.shape)
        before, current, after = (vectors[row + step, sensor].astype(float) for step in range(3))
        neighbor_mean = (before + after) / 2
        deviation = np.abs(current - neighbor_mean)
        jump_index = np.arange(len(row)), axis
        background = np.abs(after - before).max(axis=1) + deviation.sum(axis=1) - deviation[jump_index]
        spike_mask = deviation[jump_index] > MIN_SPIKE_ISOLATION_RATIO * background
    despiked = vectors.copy()
    despiked[row + 1, sensor, axis] = np.where(spike_mask, neighbor_mean[jump_index], current[jump_index])
    return despiked, np.bincount(sensor[spike_mask], minlength=vectors.shape[1])
