"""Flow and volume from a tilt rate, by tracking filters whose cutoffs follow the respiratory ridge."""

from dataclasses import dataclass

import numpy as np

from chestwave.dsp.arrays import Floats, Mask, find_runs
from chestwave.dsp.filters import apply_time_varying_filter, integrate_cumulative, interpolate_gaps
from chestwave.dsp.running import dilate_mask, smooth_power
from chestwave.estimation.frequency_tracking import (
    EPSILON,
    MAX_SPECTRUM_HZ,
    MIN_CARDIAC_HZ,
    RIDGE_FRAME_S,
    RIDGE_HOP_S,
    Ridge,
)

# The high-pass cutoffs, relative to the fundamental. Integration amplifies sway, so volume needs a higher
# cutoff than flow, which must stay flat in a pause.
VOLUME_CUTOFF_RATIO, FLOW_CUTOFF_RATIO = 0.65, 0.2
# The low-pass cutoff admits harmonics until noise is this fraction of the flow's power.
MAX_NOISE_POWER_FRACTION = 0.005
LOWPASS_CUTOFF_RATIO_RANGE = (2.0, 10.0)
# Steep enough to reject a stride or a heartbeat, and pass respiration at half of its frequency.
TRACKING_LOWPASS_ORDER = 8
# Less than half of a typical breath.
MAX_INTERPOLATED_GAP_S = 1.5


@dataclass(frozen=True, eq=False)
class UnfilteredSignal:
    """The input of the tracking filters, which the measures filter again in other bands."""

    #: Zero where there is no data.
    tilt_rate: Floats
    ridge: Ridge
    #: The maximum RMS of the heartbeat in the volume's unit, or 0 if that unit is unknown.
    max_cardiac_rms_g: float = 0.0
    #: The frequency above which a ridge may be cardiac.
    min_cardiac_hz: float = MIN_CARDIAC_HZ
    #: The RMS tilt rate of all sensors that `tilt_rate` does not explain, for each sample.
    residual_rms_g_s: Floats | None = None


def compute_lowpass_cutoff_hz(ridge: Ridge) -> Floats:
    """Return the cutoff for each frame of `ridge` at which noise reaches `MAX_NOISE_POWER_FRACTION`."""
    power, density = (
        smooth_power(level, 2 * RIDGE_FRAME_S / RIDGE_HOP_S) for level in (ridge.power, ridge.noise_density)
    )
    noise_limited_hz = np.cbrt(3 * MAX_NOISE_POWER_FRACTION * power / (4 * np.pi**2 * density + EPSILON))
    min_hz, max_hz = (ratio * ridge.fundamental_hz for ratio in LOWPASS_CUTOFF_RATIO_RANGE)
    return np.asarray(np.clip(noise_limited_hz, min_hz, max_hz))


def interpolate_short_gaps(tilt_rate: Floats, valid_mask: Mask, sample_rate_hz: float) -> tuple[Floats, Mask]:
    """Interpolate the short gaps of `tilt_rate`, and return it with `valid_mask` extended over them.

    This prevents filter transients around a gap. The gaps are masked again in the output.
    """
    gap_mask = np.zeros(len(valid_mask), bool)
    for start, stop in find_runs(~valid_mask):
        gap_mask[start:stop] = (
            start > 0 and stop < len(valid_mask) and stop - start <= MAX_INTERPOLATED_GAP_S * sample_rate_hz
        )
    if not gap_mask.any():
        return tilt_rate, valid_mask
    # The difference next to a gap depends on a missing sample.
    masked = np.where(dilate_mask(gap_mask, 1), np.nan, tilt_rate)
    return interpolate_gaps(masked, np.float32), valid_mask | gap_mask


def apply_tracking_lowpass(tilt_rate: Floats, ridge: Ridge, sample_rate_hz: float) -> Floats:
    """Remove from `tilt_rate` the frequencies above the spectrum in which `ridge` was tracked."""
    if ridge.max_frequency_hz.min() >= MAX_SPECTRUM_HZ:
        return tilt_rate
    return apply_time_varying_filter(
        tilt_rate, sample_rate_hz, ridge.max_frequency_hz, ridge.hop, "lowpass", TRACKING_LOWPASS_ORDER
    )


def compute_flow_and_volume(tilt_rate: Floats, ridge: Ridge, sample_rate_hz: float) -> tuple[Floats, Floats]:
    """Return the flow (`tilt_rate` band-passed around `ridge`) and the volume (its high-passed integral)."""
    lowpassed = apply_time_varying_filter(
        tilt_rate, sample_rate_hz, compute_lowpass_cutoff_hz(ridge), ridge.hop, "lowpass"
    )
    flow = apply_time_varying_filter(
        lowpassed, sample_rate_hz, FLOW_CUTOFF_RATIO * ridge.fundamental_hz, ridge.hop, "highpass"
    )
    position = integrate_cumulative(flow, sample_rate_hz)
    return flow, apply_time_varying_filter(
        position, sample_rate_hz, VOLUME_CUTOFF_RATIO * ridge.fundamental_hz, ridge.hop, "highpass"
    )
