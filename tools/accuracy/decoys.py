"""Simulated negative examples: non-respiratory signals that an estimator might mistake for breathing."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import signal

from chestwave.core.recording import Recording
from chestwave.dsp.arrays import Floats
from chestwave.dsp.filters import apply_bandpass

RATE_HZ = 25.0
GRAVITY_G = np.array([0.1, 0.9, 0.42])


def sample_log_uniform(rng: Generator, low: float, high: float) -> float:
    """Draw a value between `low` and `high` whose logarithm is uniformly distributed."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _project_motions(rng: Generator, motions: Floats, sensor_count: int, rms_g: float) -> Floats:
    """Project each column of `motions` onto a random direction normal to gravity in each sensor."""
    directions = np.cross(GRAVITY_G, rng.normal(size=(motions.shape[1], sensor_count, 3)))
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    return np.tensordot(rms_g * motions / motions.std(axis=0), directions, 1)


def _simulate_phase(rng: Generator, sample_count: int, rate_per_minute: float) -> Floats:
    """Return the phase of an oscillation whose frequency varies by a few percent."""
    jitter = apply_bandpass(rng.normal(size=sample_count), RATE_HZ, None, 0.1)
    return np.asarray(
        2 * np.pi * np.cumsum(rate_per_minute / 60 * (1 + 0.03 * jitter / jitter.std())) / RATE_HZ
    )


def simulate_noise(rng: Generator, sample_count: int, sensor_count: int) -> Floats:
    """Simulate white or pink noise."""
    spectrum = np.fft.rfft(rng.normal(size=(sample_count, sensor_count, 3)), axis=0)
    spectrum /= np.arange(1, len(spectrum) + 1)[:, None, None] ** rng.choice([0, 0.5])
    values = np.fft.irfft(spectrum, sample_count, axis=0)
    return np.asarray(values / values.std() * sample_log_uniform(rng, 0.001, 0.04))


def simulate_drift(rng: Generator, sample_count: int, sensor_count: int) -> Floats:
    return rng.normal(0, sample_log_uniform(rng, 0.0001, 0.001), (sample_count, sensor_count, 3)).cumsum(
        axis=0
    )


def simulate_hum(rng: Generator, sample_count: int, sensor_count: int) -> Floats:
    """Simulate a weak, steady tone, as from a machine or from the sensor's electronics."""
    tone = np.sin(_simulate_phase(rng, sample_count, sample_log_uniform(rng, 6, 150)))
    return _project_motions(rng, tone[:, None], sensor_count, sample_log_uniform(rng, 0.0001, 0.0003))


def simulate_sway(rng: Generator, sample_count: int, sensor_count: int) -> Floats:
    motions = apply_bandpass(
        rng.normal(size=(sample_count, 2)), RATE_HZ, None, sample_log_uniform(rng, 0.1, 0.8), order=1
    )
    return _project_motions(rng, motions, sensor_count, sample_log_uniform(rng, 0.002, 0.02))


def simulate_rocking(rng: Generator, sample_count: int, sensor_count: int) -> Floats:
    """Simulate a damped resonator driven by noise. An undamped one is indistinguishable from breathing."""
    resonator = signal.iirpeak(sample_log_uniform(rng, 0.08, 0.8), rng.uniform(0.7, 2), RATE_HZ)
    motions = signal.lfilter(*resonator, rng.normal(size=(sample_count, 2)), axis=0)
    return _project_motions(rng, motions, sensor_count, sample_log_uniform(rng, 0.002, 0.02))


def simulate_heartbeat(rng: Generator, sample_count: int, sensor_count: int) -> Floats:
    """Simulate a heartbeat with a fundamental of up to 2 mg RMS per sensor. Real ones have about 1 mg."""
    phase, harmonics = _simulate_phase(rng, sample_count, sample_log_uniform(rng, 46, 140)), np.arange(1, 5)
    beat = np.sin(phase[:, None] * harmonics + rng.uniform(0, 7, 4)) * harmonics ** rng.uniform(-2, 1)
    rms_g = beat.std(axis=0) * sample_log_uniform(rng, 0.0004, 0.002) * np.sqrt(2)
    return np.asarray(
        np.sum(
            [_project_motions(rng, beat[:, [index]], sensor_count, rms_g[index]) for index in range(4)],
            axis=0,
        )
    )


def simulate_gait(rng: Generator, sample_count: int, sensor_count: int) -> Floats:
    """Simulate slow walking to jogging: vertical motion with each step, roll with each stride, and sway."""
    steps_per_minute = sample_log_uniform(rng, 75, 170)
    phase, vertical_rms_g = (
        _simulate_phase(rng, sample_count, steps_per_minute),
        0.07 * (steps_per_minute / 75) ** 2.5,
    )
    roll = _project_motions(
        rng, np.column_stack([np.sin(phase / 2), np.cos(phase)]), sensor_count, vertical_rms_g / 2
    )
    return np.asarray(
        roll
        + vertical_rms_g * np.sqrt(2) * np.sin(phase)[:, None, None] * GRAVITY_G
        + simulate_sway(rng, sample_count, sensor_count)
    )


def simulate_leaning_gait(rng: Generator, sample_count: int, sensor_count: int) -> Floats:
    """Simulate gait with a slow lateral lean of up to ten degrees."""
    slow_hz = sample_log_uniform(rng, 0.12, 0.25)
    lean = apply_bandpass(rng.normal(size=(sample_count, 1)), RATE_HZ, slow_hz / 3, slow_hz, order=3)
    return simulate_gait(rng, sample_count, sensor_count) + _project_motions(
        rng, lean, sensor_count, sample_log_uniform(rng, 0.03, 0.12)
    )


SIMULATORS: dict[str, Callable[[Generator, int, int], Floats]] = {
    "noise": simulate_noise,
    "sway": simulate_sway,
    "rocking": simulate_rocking,
    "heartbeat": simulate_heartbeat,
    "stride": simulate_gait,
    "hum": simulate_hum,
    "drift": simulate_drift,
    "leaning": simulate_leaning_gait,
}


def simulate_decoy(kind: str, seed: int) -> Recording:
    """Simulate the `kind` of `SIMULATORS`. `seed` also selects 1 to 10 sensors and 30 to 240 s."""
    rng = np.random.default_rng([seed, list(SIMULATORS).index(kind)])
    sample_count, sensor_count = round(RATE_HZ * (30, 60, 120, 240)[seed % 4]), (1, 1, 2, 1, 10)[seed % 5]
    noise_g = rng.normal(0, sample_log_uniform(rng, 0.0005, 0.004), (sample_count, sensor_count, 3))
    return Recording(
        GRAVITY_G + noise_g + SIMULATORS[kind](rng, sample_count, sensor_count),
        RATE_HZ,
        tuple(range(1, sensor_count + 1)),
    )
