"""Classification of each sensor's state, and selection of the sensors to analyse."""

from dataclasses import dataclass
from itertools import compress
from typing import Literal

import numpy as np

from chestwave.core.chunked import AnyRecording
from chestwave.core.positions import format_sensors
from chestwave.core.recording import Recording
from chestwave.dsp.arrays import GRAVITY_RANGE_G, Floats, Mask
from chestwave.dsp.filters import apply_bandpass
from chestwave.dsp.running import dilate_mask, smooth_signal
from chestwave.estimation.decimation import DecimatedAcceleration, SensorStatistics, decimate_recording

type SensorState = Literal["good", "dead", "constant", "loose", "intermittent", "clipping"]

# The window in which a loose sensor's fraction of vibration is evaluated.
LOOSE_WINDOW_S = 30.0
# The fractions of the recording above which a fault determines the sensor's state.
MAX_LOOSE_FRACTION = 0.1
MAX_MISSING_FRACTION = 0.01
MAX_CLIPPED_FRACTION = 0.001
VIBRATION_CUTOFF_HZ = 1.3
# The medians are computed from this many excerpts of this length.
EXCERPT_COUNT, EXCERPT_S = 100, 10.0


@dataclass(frozen=True)
class SensorHealth:
    """The state of one sensor. Values are NaN if it is dead. A gap in all sensors is not counted."""

    sensor: int
    state: SensorState
    gravity_g: float
    #: The median RMS above 1.3 Hz: noise, heartbeat and vibration.
    shake_g: float
    missing_fraction: float
    clipped_fraction: float
    #: The number of single-sample outliers, which the analysis removes.
    spikes: int = 0


def find_active_sensors(
    decimated: DecimatedAcceleration, statistics: SensorStatistics, sensors: tuple[int, ...]
) -> tuple[tuple[int, ...], tuple[str, ...]]:
    """Return those of `sensors` that are neither dead nor constant, and notices that name the others."""
    masks_by_symptom = {
        "no data, or only zeros": ~statistics.has_data,
        "a value that never changes": statistics.has_data & ~statistics.has_varied,
    }
    columns = [decimated.sensors.index(sensor) for sensor in sensors]
    notices = tuple(
        f"left out {format_sensors(inactive)}: {symptom}"
        for symptom, mask in masks_by_symptom.items()
        if (inactive := list(compress(sensors, mask[columns])))
    )
    return tuple(compress(sensors, statistics.has_varied[columns])), notices


def select_active_sensors[R: (Recording, AnyRecording)](recording: R) -> tuple[R, tuple[str, ...]]:
    """Return `recording` without its dead and constant sensors, and notices that name them."""
    sensors, notices = find_active_sensors(*decimate_recording(recording), recording.sensors)
    return recording.select(sensors), notices


def compute_reliable_mask(decimated: DecimatedAcceleration, valid_mask: Mask) -> Mask:
    """Return `valid_mask`, shape (samples, sensors), without the times around which a sensor is loose."""
    loose_mask, frame_rate_hz = decimated.loose_mask, decimated.motion_frame_rate_hz
    if not loose_mask.any():
        return valid_mask
    loose_fraction = smooth_signal(loose_mask.astype(np.float32), LOOSE_WINDOW_S * frame_rate_hz)
    unreliable_mask = dilate_mask(loose_mask, frame_rate_hz) | (loose_fraction > MAX_LOOSE_FRACTION)
    attached_mask = valid_mask & ~decimated.expand_frame_mask(unreliable_mask)
    # Loose sensors are used where there is no other.
    return np.where(attached_mask.any(axis=1, keepdims=True), attached_mask, valid_mask)


def classify_sensor_states(
    decimated: DecimatedAcceleration, statistics: SensorStatistics
) -> dict[int, SensorState]:
    """Return the state of each sensor of `decimated`: the first fault that applies, or "good"."""
    frame_counts = np.maximum(np.count_nonzero(~np.isnan(decimated.magnitude_rms_g), axis=0), 1)
    faults: dict[SensorState, Mask] = {
        "constant": statistics.has_data & ~statistics.has_varied,
        "dead": np.asarray(~(statistics.has_data & decimated.valid_mask.any(axis=0))),
        "loose": np.count_nonzero(decimated.loose_mask, axis=0) / frame_counts > MAX_LOOSE_FRACTION,
        "intermittent": _compute_missing_fraction(decimated) > MAX_MISSING_FRACTION,
        "clipping": statistics.clipped_counts > MAX_CLIPPED_FRACTION * statistics.sample_count,
    }
    return {
        sensor: next((state for state, fault_mask in faults.items() if fault_mask[column]), "good")
        for column, sensor in enumerate(decimated.sensors)
    }


def assess_sensor_health(
    decimated: DecimatedAcceleration, statistics: SensorStatistics
) -> tuple[SensorHealth, ...]:
    """Return the state and the statistics of each sensor of `decimated`."""
    if not decimated.sensors:
        return ()
    missing_fraction = _compute_missing_fraction(decimated)
    return tuple(
        SensorHealth(
            sensor,
            state,
            *_measure_gravity_and_vibration_g(
                decimated.gravity_g[:, column], decimated.valid_mask[:, column], decimated.sample_rate_hz
            ),
            float(missing_fraction[column]),
            int(statistics.clipped_counts[column]) / statistics.sample_count,
            int(statistics.spike_counts[column]),
        )
        for column, (sensor, state) in enumerate(classify_sensor_states(decimated, statistics).items())
    )


def build_health_notices(health: tuple[SensorHealth, ...]) -> tuple[str, ...]:
    """Return a notice with advice for each fault of an active sensor in `health`."""
    notices = []
    for row in health:
        advice = {
            "loose": "shakes far more than the others: tape it down again",
            "intermittent": f"is missing for {row.missing_fraction:.0%} of the time: check its cable",
            "clipping": f"clips in {row.clipped_fraction:.1%} of its samples: record with a wider range",
        }.get(row.state)
        if row.state == "good" and not GRAVITY_RANGE_G[0] < row.gravity_g < GRAVITY_RANGE_G[1]:
            advice = f"reads {row.gravity_g:.2f} g where gravity is 1: check the unit, or calibrate it"
        if advice:
            notices.append(f"sensor {row.sensor} {advice}")
        if row.spikes:
            notices.append(
                f"sensor {row.sensor} has {row.spikes} lone spike{'s' * (row.spikes > 1)}, "
                "which the analysis passes over: check its cable"
            )
    return tuple(notices)


def _compute_missing_fraction(decimated: DecimatedAcceleration) -> Floats:
    recorded_count = max(1, int(np.count_nonzero(decimated.any_valid_mask)))
    return np.asarray(1 - np.count_nonzero(decimated.valid_mask, axis=0) / recorded_count)


def _measure_gravity_and_vibration_g(
    gravity_g: Floats, valid_mask: Mask, sample_rate_hz: float
) -> tuple[float, float]:
    indices = np.flatnonzero(valid_mask)
    if len(indices) < 2:
        return np.nan, np.nan
    excerpt_length = min(round(EXCERPT_S * sample_rate_hz) + 1, len(indices))
    starts = np.linspace(
        0, len(indices) - excerpt_length, min(EXCERPT_COUNT, len(indices) // excerpt_length)
    ).astype(int)
    excerpts = gravity_g[indices[np.arange(excerpt_length)[:, None] + starts]]
    highpassed = excerpts - apply_bandpass(excerpts, sample_rate_hz, None, VIBRATION_CUTOFF_HZ, order=4)
    shake_g = np.sqrt(np.median(smooth_signal((highpassed**2).sum(axis=2), sample_rate_hz)).clip(0))
    return float(np.median(np.linalg.norm(excerpts, axis=2))), float(shake_g)
