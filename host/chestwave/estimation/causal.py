"""Causal, sample-by-sample flow and volume for live streams, from a spatial filter fitted on past data."""

import numpy as np

from chestwave.dsp.arrays import Floats, Mask
from chestwave.estimation.frequency_tracking import DEFAULT_FUNDAMENTAL_HZ
from chestwave.estimation.spatial_filter import (
    ARTIFACT_WINDOW_S,
    FIT_BLOCK_S,
    LIMITER_POWER_RATIO,
    RESIDUAL_POWER_FRACTION,
    SpatialFilter,
)

# The half length of the smoothing window: at most the delay, and at most this fraction of a period.
CAUSAL_DELAY_S, HALF_WINDOW_PERIOD_FRACTION = 0.3, 0.2
# The cutoff of the two first-order high-pass filters (on flow and on volume), relative to the fundamental.
# Together they cause a phase lead of 20 degrees.
LEAK_CUTOFF_RATIO = 0.18


class CausalFilter:
    """A smoothing differentiator (parabolic window), MVDR weights, a limiter and a leaky integrator.

    After each refit, set `spatial_filter` and `attached_mask`, and call `set_frequency`.
    """

    def __init__(self, sensor_count: int, sample_rate_hz: float) -> None:
        self.spatial_filter: SpatialFilter | None = None
        self.attached_mask: Mask = np.ones(sensor_count, bool)
        #: In samples.
        self.delay = round(CAUSAL_DELAY_S * sample_rate_hz)
        self._rate_hz = sample_rate_hz
        self._differences = np.zeros((2 * self.delay, 3 * sensor_count))
        self._previous_g = np.full(3 * sensor_count, np.nan)
        self._drift = np.zeros(3 * sensor_count)
        self._volume = self._power = self._artifact_power = 0.0
        self._artifact_power_history = np.full(round(FIT_BLOCK_S * sample_rate_hz), np.nan)
        self._sample_count = 0
        self._weight_cache: tuple[SpatialFilter | None, bytes, Floats] = None, b"", self._drift
        self.set_frequency(DEFAULT_FUNDAMENTAL_HZ)

    def set_frequency(self, frequency_hz: float) -> None:
        """Tune the smoothing window and the high-pass filters to the fundamental `frequency_hz`."""
        half_window = max(1, HALF_WINDOW_PERIOD_FRACTION / frequency_hz * self._rate_hz)
        offsets = np.arange(2 * self.delay) - self.delay + 0.5
        taps = np.maximum(0, 1 - (offsets / min(self.delay + 0.5, half_window)) ** 2)
        self._taps = taps / taps.sum()
        self._leak = 2 * np.pi * LEAK_CUTOFF_RATIO * frequency_hz / self._rate_hz

    @property
    def flow_rms(self) -> float:
        """The RMS flow of about the last second."""
        return float(np.sqrt(self._power))

    def process_sample(self, gravity_g: Floats) -> tuple[float, float]:
        """Return flow and volume `delay` samples before `gravity_g`, shape (sensors, 3), or NaN."""
        tilt_rate, sensor_mask = self._update_tilt_rate(gravity_g)
        sensor_mask = (
            sensor_mask & self.attached_mask if (sensor_mask & self.attached_mask).any() else sensor_mask
        )
        if self.spatial_filter is None or not sensor_mask.any():
            self._volume = 0.0
            self._drift[:] = 0
            return np.nan, np.nan
        tilt_rate = (tilt_rate - self._drift) * sensor_mask.repeat(3)
        flow = float(tilt_rate @ self._get_weights(self.spatial_filter, sensor_mask))
        gain = self._update_limiter_gain(
            flow, float(tilt_rate @ tilt_rate - (tilt_rate @ self.spatial_filter.steering_vector) ** 2)
        )
        self._drift += self._leak * gain * tilt_rate
        self._volume += gain * flow / self._rate_hz - self._leak * self._volume
        return gain * flow, self._volume - gain * flow / self._rate_hz / 2

    def _update_tilt_rate(self, gravity_g: Floats) -> tuple[Floats, Mask]:
        difference = (gravity_g.ravel() - self._previous_g) * self._rate_hz
        self._previous_g, nan_mask = gravity_g.ravel(), np.isnan(difference)
        self._differences[self._sample_count % len(self._taps)] = np.where(nan_mask, 0, difference)
        self._sample_count += 1
        return np.roll(self._taps, self._sample_count) @ self._differences, ~nan_mask[::3]

    def _get_weights(self, spatial_filter: SpatialFilter, sensor_mask: Mask) -> Floats:
        if self._weight_cache[0] is not spatial_filter or self._weight_cache[1] != sensor_mask.tobytes():
            self._weight_cache = (
                spatial_filter,
                sensor_mask.tobytes(),
                spatial_filter.compute_mvdr_weights(sensor_mask),
            )
        return self._weight_cache[2]

    def _update_limiter_gain(self, flow: float, residual_power: float) -> float:
        """Return the causal counterpart of the artifact gain of `apply_spatial_filter`."""
        weight = 1 / (ARTIFACT_WINDOW_S / 2 * self._rate_hz)
        self._power += weight * (flow**2 - self._power)
        self._artifact_power += weight * (residual_power - self._artifact_power)
        self._artifact_power_history[self._sample_count % len(self._artifact_power_history)] = (
            self._artifact_power
        )
        # NaN sorts last.
        history = np.sort(self._artifact_power_history)
        baseline = float(history[np.searchsorted(history, np.inf) // 2])
        limit = LIMITER_POWER_RATIO * baseline + RESIDUAL_POWER_FRACTION * self._power
        return float(np.sqrt(limit / self._artifact_power)) if self._artifact_power > limit > 0 else 1.0
