"""Pitch, roll and body posture from the gravity vector (Fekr et al. 2014, section III and Table I).

Deviations: a window takes the posture with the nearest gravity vector, a lateral sensor is rotated to the
midline first, and "prone" is added.
"""

from collections import Counter
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from chestwave.core.annotations import Span
from chestwave.core.positions import LEFT_SENSORS, RIGHT_SENSORS
from chestwave.core.tables import Tabular
from chestwave.dsp.arrays import Floats, compute_angle_deg, is_gravity
from chestwave.dsp.resampling import compute_block_means
from chestwave.estimation.decimation import DecimatedAcceleration

# About one breath, so that respiration averages out of the angles.
POSTURE_WINDOW_S = 5.0
# The paper's mid sternum first, then the rest of the midline, because lateral sensors face outwards.
POSTURE_SENSOR_PREFERENCE = (2, 5, 10, 8, 1, 3, 4, 6, 7, 9)
# The angle by which the curvature of the trunk rotates a lateral sensor outwards.
LATERAL_SENSOR_ANGLE_DEG = 30.0
# A less preferred sensor is used only if the preferred one lacks more than this fraction of its valid data.
MAX_SENSOR_LOSS_FRACTION = 0.1
# The paper's x points to the subject's right and its y to the feet: the standard mounting rotated about z.
STANDARD_TO_PAPER = np.array([-1.0, -1.0, 1.0])
# Table I as gravity vectors in the paper's axes. Prone has the same pitch and roll as supine.

POSTURE_GRAVITY = {
    "sitting": (0.0, -1.0, 0.0),
    "resting": (0.0, -(0.5**0.5), 0.5**0.5),
    "supine": (0.0, 0.0, 1.0),
    "left side": (1.0, 0.0, 0.0),
    "right side": (-1.0, 0.0, 0.0),
    "prone": (0.0, 0.0, -1.0),
}
# Slightly more than the 45 degrees halfway between lateral and supine.
MAX_POSTURE_DISTANCE_DEG = 50.0
# The maximum rotation between the halves of a window. Respiration and sway cause a few degrees.
MAX_WINDOW_ROTATION_DEG = 15.0

UNKNOWN_MOUNTING_REASON = "the file does not say which way the sensors were mounted"


@dataclass(frozen=True, eq=False)
class Posture(Tabular):
    """One row per window. ``label`` is empty where ``reason`` is not, and an angle without data is NaN.

    With the standard mounting, the angles are those of the paper's Table I (sitting has a roll of -90, and
    the left side a pitch of +90). Otherwise the same formulas are applied to the sensor's axes.
    """

    sensor: int
    start_s: Floats
    end_s: Floats
    pitch_deg: Floats
    roll_deg: Floats
    label: tuple[str, ...]
    reason: tuple[str, ...]

    def _get_columns(self) -> dict[str, Any]:
        return {
            "start_s": self.start_s,
            "end_s": self.end_s,
            "pitch_deg": self.pitch_deg,
            "roll_deg": self.roll_deg,
            "posture": self.label,
            "reason": self.reason,
        }

    @property
    def spans(self) -> tuple[Span, ...]:
        """The intervals in one posture, each with its label as the ``reason``."""
        groups = (
            (label, list(rows)) for label, rows in groupby(range(len(self.label)), self.label.__getitem__)
        )
        return tuple(
            Span(float(self.start_s[rows[0]]), float(self.end_s[rows[-1]]), label)
            for label, rows in groups
            if label
        )

    @property
    def seconds(self) -> dict[str, float]:
        """The total duration of each posture, in decreasing order."""
        totals: dict[str, float] = {}
        for span in self.spans:
            totals[span.reason] = totals.get(span.reason, 0.0) + span.duration_s
        return dict(sorted(totals.items(), key=lambda item: -item[1]))

    @property
    def unlabelled_reason(self) -> str:
        """The most common reason if no window has a label, and otherwise empty."""
        return "" if any(self.label) else Counter(self.reason).most_common(1)[0][0]


def classify_posture(decimated: DecimatedAcceleration) -> Posture | None:
    """Return the posture of `decimated` in each `POSTURE_WINDOW_S`, or None if no sensor measures gravity."""
    half_window = max(1, round(POSTURE_WINDOW_S / 2 * decimated.sample_rate_hz))
    if (selection := _select_posture_sensor(decimated, half_window)) is None:
        return None
    sensor, halves_g = selection
    if decimated.standard_mounting:
        halves_g = _rotate_to_midline(halves_g, sensor) * STANDARD_TO_PAPER
    gravity_g = compute_block_means(halves_g, 2)
    rotation_mask = np.zeros(len(gravity_g), dtype=bool)
    rotation_mask[: len(halves_g) // 2] = (
        compute_angle_deg(halves_g[:-1:2], halves_g[1::2]) > MAX_WINDOW_ROTATION_DEG
    )
    distance_deg = compute_angle_deg(gravity_g[:, None], np.array(list(POSTURE_GRAVITY.values())))
    masks_by_reason = {
        "gap": np.isnan(gravity_g).any(axis=1),
        UNKNOWN_MOUNTING_REASON: np.full(len(gravity_g), not decimated.standard_mounting),
        "movement": rotation_mask | ~is_gravity(gravity_g),
        "not near any of the postures": distance_deg.min(axis=1) > MAX_POSTURE_DISTANCE_DEG,
    }
    reason = np.select(list(masks_by_reason.values()), list(masks_by_reason), "")
    nearest_label: np.ndarray = np.array(list(POSTURE_GRAVITY))[distance_deg.argmin(axis=1)]
    x, y, z = np.where(is_gravity(gravity_g), gravity_g.T, np.nan)
    start_s = np.arange(len(gravity_g)) * 2 * half_window / decimated.sample_rate_hz
    return Posture(
        sensor,
        start_s,
        np.append(start_s[1:], len(decimated.gravity_g) / decimated.sample_rate_hz),
        pitch_deg=np.degrees(np.arctan2(x, np.hypot(y, z))),
        roll_deg=np.degrees(np.arctan2(y, np.hypot(x, z))),
        label=tuple(np.where(reason == "", nearest_label, "").tolist()),
        reason=tuple(reason.tolist()),
    )


def _rotate_to_midline(gravity_g: Floats, sensor: int) -> Floats:
    angle = np.radians(LATERAL_SENSOR_ANGLE_DEG) * ((sensor in LEFT_SENSORS) - (sensor in RIGHT_SENSORS))
    x, y, z = gravity_g.T
    return np.column_stack([x * np.cos(angle) + z * np.sin(angle), y, z * np.cos(angle) - x * np.sin(angle)])


def _select_posture_sensor(decimated: DecimatedAcceleration, block_size: int) -> tuple[int, Floats] | None:
    """Return the most preferred working sensor, and its block means."""
    ranked = [sensor for sensor in POSTURE_SENSOR_PREFERENCE if sensor in decimated.sensors]
    ranked += [sensor for sensor in decimated.sensors if sensor not in ranked]
    best, best_fraction = None, 0.0
    for sensor in ranked if len(decimated.gravity_g) else ():
        means_g = compute_block_means(decimated.gravity_g[:, decimated.sensors.index(sensor)], block_size)
        valid_fraction = float(is_gravity(means_g).mean())
        if valid_fraction * (1 - MAX_SENSOR_LOSS_FRACTION) > best_fraction:
            best, best_fraction = (sensor, means_g), valid_fraction
        if best_fraction >= 1 - MAX_SENSOR_LOSS_FRACTION:
            break
    return best
