"""Label-preserving data augmentation: time scaling, added motion, splicing and device simulation."""

from dataclasses import replace

import numpy as np
from scipy import ndimage, signal
from scipy.spatial.transform import Rotation

from accuracy.activity.dataset import COUGH, NONE, Clip, Random
from accuracy.decoys import sample_log_uniform
from accuracy.scoring import RATE_HZ
from chestwave.dsp.arrays import Floats


def _sample_unit_vector(rng: Random) -> Floats:
    vector = rng.normal(size=3)
    return np.asarray(vector / np.linalg.norm(vector))


def apply_time_scaling(clip: Clip, rng: Random) -> Clip:
    """Speed `clip` up or down. Quiet breathing may also become much slower and deeper."""
    if clip.group == "patch" and rng.random() < 0.5:
        breath = ndimage.gaussian_filter1d(clip.acceleration_g, 0.2 * RATE_HZ, axis=0)
        indices, mean = np.arange(len(breath)), breath.mean(axis=0)
        speed_factor = sample_log_uniform(rng, 0.25, 1)
        resampled_breath = np.column_stack(
            [np.interp(indices * speed_factor, indices, axis) for axis in breath.T]
        )
        scaled = mean + sample_log_uniform(rng, 1, 6) * (resampled_breath - mean)
        return replace(clip, acceleration_g=clip.acceleration_g - breath + scaled)
    upsampling_factor = int(rng.integers(*((14, 33) if clip.group == "fast" else (17, 25))))
    mean = clip.acceleration_g.mean(axis=0)
    resampled = signal.resample_poly(clip.acceleration_g - mean, upsampling_factor, 20)
    gain = sample_log_uniform(rng, 0.8, 2.2) if clip.labels[0] == NONE else 1.0
    return replace(
        clip, acceleration_g=mean + gain * resampled, labels=np.full(len(resampled), clip.labels[0])
    )


def add_trunk_motion(acceleration_g: Floats, rng: Random) -> Floats:
    """Add simulated trunk rotations, each with some vibration. Some are reversed later."""
    time_s = np.arange(len(acceleration_g)) / RATE_HZ
    rotation_deg, motion_envelope = np.zeros((len(time_s), 3)), np.zeros(len(time_s))
    typical_deg, typical_axis = sample_log_uniform(rng, 1, 12), _sample_unit_vector(rng)
    for _ in range(rng.integers(1, 2 + len(time_s) // (6 * RATE_HZ))):
        lean_deg = typical_deg * rng.normal() * (typical_axis + 0.6 * _sample_unit_vector(rng))
        start_s = rng.uniform(0, time_s[-1])
        transitions = [(start_s, 1.0), (start_s + sample_log_uniform(rng, 0.7, 8), -rng.uniform(0.7, 1.1))]
        for middle_s, fraction in transitions[: 1 + (rng.random() < 0.7)]:
            progress = np.tanh((time_s - middle_s) / sample_log_uniform(rng, 0.15, 0.7))
            rotation_deg += np.outer((1 + progress) / 2, fraction * lean_deg)
            motion_envelope += np.sqrt(1 - progress**2) * np.linalg.norm(lean_deg) ** 0.7
    vibration = ndimage.gaussian_filter1d(rng.normal(size=rotation_deg.shape), rng.uniform(0.5, 2), axis=0)
    vibration *= (
        motion_envelope[:, None]
        * sample_log_uniform(rng, 0.001, 0.007)
        * rng.uniform(0.4, 1.3, 3)
        / vibration.std()
    )
    return np.asarray(Rotation.from_rotvec(rotation_deg, degrees=True).apply(acceleration_g) + vibration)


def add_heartbeat(acceleration_g: Floats, rng: Random) -> Floats:
    """Add a simulated heartbeat, up to the amplitude that a sensor on the sternum measures."""
    periods = RATE_HZ * 60 / rng.uniform(45, 110) * rng.normal(1, 0.04, len(acceleration_g))
    beats = np.bincount(periods.cumsum().astype(int))[: len(acceleration_g), None]
    impulse_response = (
        rng.normal(size=(10, 3)) * signal.windows.hann(10)[:, None] * rng.uniform(0.1, 1, 3) ** 2
    )
    heartbeat = signal.fftconvolve(beats, impulse_response - impulse_response.mean(axis=0), axes=0)[
        : len(beats)
    ]
    return np.asarray(acceleration_g + heartbeat * sample_log_uniform(rng, 0.001, 0.007) / heartbeat.std())


def splice_clips(
    background: Clip, foreground: Clip, rng: Random, overlay_gain: float, is_burst: bool
) -> Clip:
    """Cross-fade an excerpt of `foreground` into `background`, which gives labels with exact boundaries.

    With `is_burst`, the excerpt is short and contains a strong transient. With an `overlay_gain`, it is
    scaled and added instead, as a sensor far from the ribs would measure it.
    """
    if is_burst:
        transient_power = ndimage.uniform_filter1d(
            (np.diff(foreground.acceleration_g, axis=0) ** 2).sum(axis=1), 10
        )
        peak = rng.choice(np.flatnonzero(transient_power >= np.percentile(transient_power, 90)))
        length = round(rng.uniform(*((1.2, 3) if foreground.labels[0] == COUGH else (3, 6))) * RATE_HZ)
        foreground = foreground.get_excerpt(max(0, int(peak) - length // 2), length)
    else:
        foreground = foreground.sample_excerpt(round(rng.uniform(8, 22) * RATE_HZ), rng)
    start = int(rng.integers(max(1, len(background.labels) - len(foreground.labels))))
    foreground = foreground.get_excerpt(0, len(background.labels) - start)
    sample_slice = slice(start, start + len(foreground.labels))
    acceleration_g, labels = background.acceleration_g.copy(), background.labels.copy()
    background_gravity, foreground_gravity = (
        acceleration_g[sample_slice].mean(axis=0),
        foreground.acceleration_g.mean(axis=0),
    )
    rotated = (
        Rotation.align_vectors(background_gravity, foreground_gravity)[0].apply(
            foreground.acceleration_g - foreground_gravity
        )
        + background_gravity
    )
    window = signal.windows.tukey(len(rotated), min(1, 0.6 * RATE_HZ / len(rotated)))[:, None]
    if overlay_gain:
        acceleration_g[sample_slice] += overlay_gain * window * (rotated - background_gravity)
    else:
        acceleration_g[sample_slice] += window * (rotated - acceleration_g[sample_slice])
    labels[sample_slice] = foreground.labels
    return replace(foreground, acceleration_g=acceleration_g, labels=labels)


def simulate_device(
    acceleration_g: Floats, rate_hz: int, noise_g: float, step_g: float, rng: Random
) -> Floats:
    """Rotate `acceleration_g` randomly, resample it to `rate_hz`, add `noise_g` and quantize to `step_g`."""
    mean = acceleration_g.mean(axis=0)
    resampled = signal.resample_poly(acceleration_g - mean, rate_hz, RATE_HZ) + mean
    rotated = Rotation.from_quat(rng.normal(size=4)).apply(resampled)
    return np.asarray(np.round(rng.normal(rotated, noise_g) / step_g) * step_g)


def simulate_random_device(acceleration_g: Floats, rng: Random) -> tuple[Floats, int]:
    """Simulate a random device, gain and anti-aliasing filter. Returns the samples and their rate."""
    mean = acceleration_g.mean(axis=0)
    lowpassed = ndimage.gaussian_filter1d(acceleration_g, 1.0, axis=0)
    filtered = lowpassed - mean + rng.uniform(0.4, 1.3) * (acceleration_g - lowpassed)
    rate_hz = int(rng.choice([25, 25, 32, 50, 64, 80]))
    noise_g = 0.004 * rng.random() ** 2 * np.sqrt(rate_hz / RATE_HZ)
    step_g = rng.choice([0.00025, 0.001, 0.004, 0.004, 0.008])
    return simulate_device(mean + rng.lognormal(0, 0.25) * filtered, rate_hz, noise_g, step_g, rng), rate_hz
