"""A seeded model of a breathing torso: sensor tilt follows lung volume, and the mask measures flow.

Axes: x to the subject's left, y to the head, z out of the skin. An accelerometer reads +1 g upwards.
Inspiration tilts each sensor's z axis towards the head: upright, z increases; supine, y decreases.

Every signal is a function of time alone, so results do not depend on the order of the times or on how they
are split over calls. Sensor noise is added by the chip models.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from chestwave.core.annotations import Span, sort_spans
from chestwave.core.errors import ChestwaveError
from chestwave.core.positions import ABDOMEN_SENSORS, ALL_SENSORS
from chestwave.dsp.arrays import Floats, Ints, Mask
from chestwave.simulation.breathing import (
    CENTRAL,
    BreathingModel,
    PeriodicBreathing,
    SeededNoise,
    build_breath_runs,
    smoothstep,
)


class Pose(NamedTuple):
    """Two of the four angles of Jin et al. 2009. The other two follow from each `SensorSite`."""

    #: The angle between gravity and the z axis.
    gamma_deg: float
    #: The azimuth of gravity from the y axis. Positive leans to the left.
    xi_deg: float
    #: The trunk's sway, relative to that when standing.
    sway: float


# The first seven are Table I of Jin et al. 2009. "resting" and the sides are named as in Fekr et al. 2014.
POSTURES = {
    "standing": Pose(86, 5, sway=1.0),
    "sitting": Pose(77, 5, sway=0.5),
    "resting": Pose(47, 5, sway=0.2),
    "leaning": Pose(86, 35, sway=0.5),
    "resting-leaning": Pose(57, 35, sway=0.2),
    "supine": Pose(5, 4, sway=0.1),
    "left-side": Pose(86, 80, sway=0.1),
    "right-side": Pose(86, -80, sway=0.1),
    "prone": Pose(175, 4, sway=0.1),
}
# The term that Siqueira et al. 2019 use.
POSTURES["lying"] = POSTURES["supine"]


class SensorSite(NamedTuple):
    #: Peak to peak, for a breath of `NOMINAL_TIDAL_VOLUME_L`.
    tilt_deg: float
    #: +1 on the subject's left, -1 on the right, 0 in the middle.
    side: int
    heartbeat_g: float


NOMINAL_TIDAL_VOLUME_L = 0.5
# Real recordings of six of these positions span 0.6 degrees at the nipple to 6 at the xiphoid process.
# The sites are symmetric, but the postures' lean of 5 degrees favours the right when upright, so
# tools/simulate_cohort.py mirrors half of its subjects.
SITES = {
    1: SensorSite(1.0, -1, 0.008),
    2: SensorSite(1.5, 0, 0.015),
    3: SensorSite(1.0, +1, 0.008),
    4: SensorSite(2.4, -1, 0.008),
    5: SensorSite(5.0, 0, 0.015),
    6: SensorSite(2.4, +1, 0.008),
    7: SensorSite(4.0, -1, 0.004),
    8: SensorSite(3.0, 0, 0.006),
    9: SensorSite(4.0, +1, 0.004),
    10: SensorSite(4.5, 0, 0.010),
}
# The trunk is round, so a lateral sensor faces outwards, and rotates further out as the ribs rise.
LATERAL_ANGLE_DEG = 12.0
LATERAL_ROTATION_RATIO = 0.45

MIN_RATE_BPM, MAX_RATE_BPM = 2, 150
# Longer than any recording, while a float still resolves a microsecond.
MAX_EVENT_TIME_S = 1e8

# Maximum differences between subjects and between sensor mountings.
TILT_GAIN_SPREAD = 0.35
ROTATION_AXIS_SPREAD = 0.2
MAX_MISALIGNMENT_DEG = 5.0

# Noise components, as (RMS, knots per second). The amplitudes match real recordings of a subject at rest.
SWAY_DEG = ((0.45, 0.08), (0.15, 0.7))
SKIN_DEG = ((0.2, 0.06), (0.07, 1.1))
TREMOR_G = ((0.003, 17.0),)
MOVEMENT_DEG = ((7.0, 0.9),)
MOVEMENT_G = ((0.08, 5.0),)
LOOSE_DEG = ((5.0, 0.3), (2.5, 3.0))
LOOSE_G = ((0.03, 23.0),)
# A loose sensor hangs forward from its tape and couples weakly to breathing.
LOOSE_DROOP_DEG = -20.0
LOOSE_COUPLING = 0.05

POSTURE_CHANGE_S = 3.0
PHASE_CHANGE_S = 2.0
FADE_S = 0.3
COUGH_S, COUGH_L, COUGH_G, COUGH_OSCILLATION_HZ = 0.6, 0.3, 0.35, 7.0
COUGH_DIRECTION = np.array([0.2, 0.6, 1.0])
# A heartbeat is a short oscillation, mostly normal to the skin, with jitter in its timing.
BEAT_OSCILLATION_COUNT, BEAT_SHARPNESS, BEAT_PHASE_JITTER, BEAT_JITTER_HZ = 9, 6, 0.1, 0.25
BEAT_DIRECTION = np.array([0.3, 0.6, 1.0])

AXES = np.arange(3)


@dataclass(frozen=True)
class Torso:
    """One simulated subject. `seed` determines the anatomy, the sensor mounting and every breath.

    The field names are stored in the header of a simulated recording.
    """

    seed: int = 0
    _: KW_ONLY
    rate_bpm: float = 15.0
    tidal_volume_l: float = NOMINAL_TIDAL_VOLUME_L
    #: The variation of breath duration and depth: 0 is none, 1 a subject at rest, 2 the maximum.
    variability: float = 1.0
    posture: str = "sitting"
    #: How far the abdomen lags the rib cage: 0 is normal, 180 paradoxical.
    phase_deg: float = 0.0
    #: Later values of `rate_bpm`, `posture` and `phase_deg`, each as (from_s, value).
    rate_changes: Sequence[tuple[float, float]] = ()
    posture_changes: Sequence[tuple[float, str]] = ()
    phase_changes: Sequence[tuple[float, float]] = ()
    #: (from_s, ratio): breaths that start from then on have this multiple of the tidal volume.
    depth_changes: Sequence[tuple[float, float]] = ()
    pauses: Sequence[Span] = ()
    periodic: Sequence[PeriodicBreathing] = ()
    movements: Sequence[Span] = ()
    coughs_s: Sequence[float] = ()
    #: The time at which each sensor comes loose, by position.
    loose: Mapping[int, float] = field(default_factory=dict)
    #: A multiplier of the respiratory tilt, by position.
    gains: Mapping[int, float] = field(default_factory=dict)
    #: 0 for no heartbeat.
    heart_rate_bpm: float = 68.0
    #: A multiplier of sway, skin drift and tremor.
    sway: float = 1.0

    def __post_init__(self) -> None:
        for _, rate in self._rates:
            _validate_range("the breathing rate", rate, MIN_RATE_BPM, MAX_RATE_BPM, "breaths a minute")
        for _, phase in self._phases:
            _validate_range("the phase", phase, 0, 180, "degrees")
        for _, posture in self._postures:
            if posture not in POSTURES:
                raise ChestwaveError(f"{posture!r} is not a posture: choose from {', '.join(POSTURES)}")
        _validate_range("the tidal volume", self.tidal_volume_l, 0, 3, "litres")
        for _, depth in self.depth_changes:
            _validate_range("the depth", depth, 0, 6, "times the default")
        _validate_range("the variability", self.variability, 0, 2, "times the default")
        for gain in self.gains.values():
            _validate_range("the gain", gain, 0, 20, "times the default")
        _validate_range("the heart rate", self.heart_rate_bpm, 0, 240, "beats a minute")
        for span in (*self.pauses, *self.movements):
            _validate_range(
                "the length of a pause or movement", span.duration_s, FADE_S, MAX_EVENT_TIME_S, "seconds"
            )
        changes_s = [time_s for time_s, _ in (*self.rate_changes, *self.phase_changes, *self.depth_changes)]
        starts_s = [span.start_s for span in (*self.pauses, *self.disturbances)]
        starts_s += [interval.start_s for interval in self.periodic]
        for time_s in (*changes_s, *starts_s, *self.loose.values()):
            _validate_range("the time of an event", time_s, 0, MAX_EVENT_TIME_S, "seconds")
        _validate_positions([*self.loose, *self.gains])
        for earlier, later in pairwise(sorted(self.periodic, key=lambda interval: interval.start_s)):
            if later.start_s < earlier.end_s:
                raise ChestwaveError(
                    f"two intervals of periodic breathing overlap at {later.start_s:g} s: "
                    "let one end before the other starts"
                )

    def volume_l(self, time_s: ArrayLike) -> Floats:
        """Return the lung volume above the resting level at `time_s`."""
        times = _to_time_array(time_s)
        cycle = self._breathing.compute_phase(times)
        volume = np.where(cycle.obstructed, 0.0, self.tidal_volume_l * cycle.compute_excursion())
        for cough_mask, angle in self._iter_coughs(times):
            volume[cough_mask] -= COUGH_L * np.sin(angle) ** 2
        return volume

    def flow_l_s(self, time_s: ArrayLike) -> Floats:
        """Return the derivative of the volume at `time_s`. Inspiration is positive."""
        times = _to_time_array(time_s)
        cycle = self._breathing.compute_phase(times)
        flow = np.where(cycle.obstructed, 0.0, self.tidal_volume_l * cycle.excursion_per_s)
        for cough_mask, angle in self._iter_coughs(times):
            flow[cough_mask] -= COUGH_L * np.pi / COUGH_S * np.sin(2 * angle)
        return flow

    def compute_onsets_s(self, start_s: float, end_s: float) -> Floats:
        """Return the inspiration onsets in [`start_s`, `end_s`), excluding obstructed efforts."""
        return self._breathing.compute_onsets_s(start_s, end_s)

    @property
    def apnoeas(self) -> tuple[Span, ...]:
        """The intervals without airflow, in order. The ``reason`` is "central" or "obstructive"."""
        breath_holds = [Span(pause.start_s, pause.end_s, CENTRAL) for pause in self.pauses]
        return sort_spans((*breath_holds, *(apnoea for apnoea, _ in self._cycles)))

    @property
    def disturbances(self) -> tuple[Span, ...]:
        """Every movement, change of posture and cough, in order."""
        coughs = [Span(start_s, start_s + COUGH_S, "cough") for start_s in self.coughs_s]
        return tuple(sorted([*self._movement_spans, *coughs], key=lambda span: span.start_s))

    def acceleration_g(self, time_s: ArrayLike, sensors: Sequence[int] = ALL_SENSORS) -> Floats:
        """Return the readings of ideal `sensors` at `time_s`, gravity included, shape (times, sensors, 3)."""
        _validate_positions(sensors)
        times, positions = _to_time_array(time_s), np.array(sensors, dtype=np.int64)
        # From here on, arrays are (axes, sensors, times).
        channels = 3 * positions + AXES[:, None]
        rotation_deg = self._compute_breath_rotation_deg(times, positions)
        vibration_g = self._compute_heartbeat_g(times, positions)
        if self.loose:
            loose_s = np.array([self.loose.get(sensor, np.inf) for sensor in sensors])
            loose = smoothstep((times - loose_s[:, None]) / FADE_S)
            rotation_deg *= 1 - (1 - LOOSE_COUPLING) * loose
            rotation_deg += loose * self._generate_noise("loose", LOOSE_DEG, times, channels)
            rotation_deg[0] -= loose * LOOSE_DROOP_DEG
            vibration_g += loose * self._generate_noise("rattle", LOOSE_G, times, channels)
        rotation_deg += self._compute_mounting_deg(positions)[..., None]
        rotation_deg += self.sway * self._generate_noise("skin", SKIN_DEG, times, channels)
        vibration_g += self.sway * self._generate_noise("tremor", TREMOR_G, times, channels)
        for mask, angle in self._iter_coughs(times):
            oscillation = np.sin(angle) ** 2 * np.sin(2 * COUGH_OSCILLATION_HZ * COUGH_S * angle)
            vibration_g[..., mask] += COUGH_G * COUGH_DIRECTION[:, None, None] * oscillation
        gravity_g = _rotate_vector(self._compute_trunk_g(times)[:, None], np.radians(rotation_deg))
        return np.ascontiguousarray((gravity_g + vibration_g).T)

    @property
    def _rates(self) -> list[tuple[float, float]]:
        return [(0.0, self.rate_bpm), *sorted(self.rate_changes)]

    @property
    def _phases(self) -> list[tuple[float, float]]:
        return [(0.0, self.phase_deg), *sorted(self.phase_changes)]

    @property
    def _postures(self) -> list[tuple[float, str]]:
        return [(0.0, self.posture), *sorted(self.posture_changes)]

    @property
    def _movement_spans(self) -> list[Span]:
        transitions = [
            Span(from_s, from_s + POSTURE_CHANGE_S, "change of posture") for from_s, _ in self.posture_changes
        ]
        return [*transitions, *(Span(span.start_s, span.end_s, "movement") for span in self.movements)]

    @cached_property
    def _cycles(self) -> list[tuple[Span, Span]]:
        return [
            cycle
            for interval in self.periodic
            for cycle in interval.generate_cycles(self.seed, self.variability)
        ]

    @cached_property
    def _breathing(self) -> BreathingModel:
        depths = sorted(self.depth_changes, key=lambda change: change[0])
        pauses = [apnoea for apnoea in self.apnoeas if apnoea.reason == CENTRAL]
        runs = [run for cycle in self._cycles for run in build_breath_runs(*cycle)]
        return BreathingModel(self.seed, self._rates, depths, pauses, runs, self.variability)

    def _iter_coughs(self, times: Floats) -> Iterator[tuple[Mask, Floats]]:
        """Yield each cough's mask over `times`, and its phase at those times, from 0 to pi."""
        for start_s in self.coughs_s:
            cough_mask = (start_s < times) & (times < start_s + COUGH_S)
            yield cough_mask, np.pi * (times[cough_mask] - start_s) / COUGH_S

    def _generate_noise(
        self, name: str, components: Sequence[tuple[float, float]], times: Floats, channels: Ints
    ) -> Floats:
        first, *rest = (
            rms * SeededNoise(self.seed, f"{name} {hz}").sample_smooth(times * hz, channels)
            for rms, hz in components
        )
        return sum(rest, first)

    def _generate_position_offsets(self, name: str, positions: Ints) -> Floats:
        """Return three time-invariant random values in -1..1 for each position."""
        return SeededNoise(self.seed, name).sample_uniform(positions, AXES)

    def _compute_mounting_deg(self, positions: Ints) -> Floats:
        mounting_deg = MAX_MISALIGNMENT_DEG * self._generate_position_offsets("seat", positions)
        mounting_deg[1] += [LATERAL_ANGLE_DEG * SITES[position].side for position in positions]
        return mounting_deg

    def _compute_breath_rotation_deg(self, times: Floats, positions: Ints) -> Floats:
        cycle = self._breathing.compute_phase(times)
        lag_rad = np.radians(_interpolate_steps(times, self._phases, PHASE_CHANGE_S))
        # Against a closed airway the diaphragm pushes the abdomen out and draws the rib cage in.
        ribs = np.where(cycle.obstructed, -1, 1) * cycle.compute_excursion()
        abdomen = cycle.compute_excursion(np.where(cycle.obstructed, 0, lag_rad))
        excursion = np.where(np.isin(positions, ABDOMEN_SENSORS)[:, None], abdomen, ribs)
        rotation_axis = ROTATION_AXIS_SPREAD * self._generate_position_offsets("hinge", positions)
        rotation_axis[0] = -1
        rotation_axis[1] += [LATERAL_ROTATION_RATIO * SITES[position].side for position in positions]
        tilt_deg = np.array([SITES[sensor].tilt_deg * self.gains.get(sensor, 1.0) for sensor in positions])
        anatomy_gain = np.exp(TILT_GAIN_SPREAD * self._generate_position_offsets("build", positions)[0])
        tilt_deg *= anatomy_gain * self.tidal_volume_l / NOMINAL_TIDAL_VOLUME_L
        full_rotation_deg = rotation_axis * tilt_deg / np.linalg.norm(rotation_axis, axis=0)
        rotation_deg: Floats = full_rotation_deg[..., None] * excursion
        return rotation_deg

    def _compute_heartbeat_g(self, times: Floats, positions: Ints) -> Floats:
        jitter = SeededNoise(self.seed, "heart").sample_smooth(times * BEAT_JITTER_HZ)[0]
        angle = np.pi * (times * self.heart_rate_bpm / 60 + BEAT_PHASE_JITTER * jitter)
        beat = np.sin(angle) ** (2 * BEAT_SHARPNESS) * np.sin(2 * BEAT_OSCILLATION_COUNT * angle)
        amplitude_g = BEAT_DIRECTION[:, None] * [SITES[position].heartbeat_g for position in positions]
        vibration_g: Floats = amplitude_g[..., None] * beat * (self.heart_rate_bpm > 0)
        return vibration_g

    def _compute_trunk_g(self, times: Floats) -> Floats:
        """Return the reading of a sensor aligned with the trunk, without breathing, shape (axes, times)."""
        gamma_deg, xi_deg, sway = (
            _interpolate_steps(
                times, [(from_s, POSTURES[name][index]) for from_s, name in self._postures], POSTURE_CHANGE_S
            )
            for index in range(len(Pose._fields))
        )
        gamma, xi = np.radians(gamma_deg), np.radians(xi_deg)
        gravity_g = np.stack([-np.sin(gamma) * np.sin(xi), np.sin(gamma) * np.cos(xi), np.cos(gamma)])
        motion_gain = np.zeros_like(times)
        for span in self._movement_spans:
            mask = (span.start_s < times) & (times < span.end_s)
            inside_s = np.minimum(times[mask] - span.start_s, span.end_s - times[mask])
            motion_gain[mask] = np.maximum(motion_gain[mask], smoothstep(inside_s / FADE_S))
        lean_deg = self.sway * sway * self._generate_noise("sway", SWAY_DEG, times, AXES)
        transient_g: Floats | float = 0.0
        if motion_gain.any():  # Most chunks have no movement, and its noise is expensive.
            lean_deg += motion_gain * self._generate_noise("lean", MOVEMENT_DEG, times, AXES)
            transient_g = motion_gain * self._generate_noise("jolt", MOVEMENT_G, times, AXES)
        return _rotate_vector(gravity_g, np.radians(lean_deg)) + transient_g


def _to_time_array(time_s: ArrayLike) -> Floats:
    return np.atleast_1d(np.asarray(time_s, dtype=np.float64))


def _interpolate_steps(times: Floats, steps: Sequence[tuple[float, float]], change_s: float) -> Floats:
    """Return a signal that moves smoothly to each (from_s, value) of `steps` within `change_s`."""
    values = np.full(len(times), float(steps[0][1]))
    for from_s, value in steps[1:]:
        values += (value - values) * smoothstep((times - from_s) / change_s)
    return values


def _rotate_vector(vector: Floats, rotation_rad: Floats) -> Floats:
    """Return `vector` in a frame rotated by `rotation_rad`. The Cayley transform preserves its length."""
    first_order = np.cross(vector, rotation_rad, axis=0)
    second_order = np.cross(first_order, rotation_rad, axis=0) / 2
    rotated: Floats = vector + (first_order + second_order) / (1 + (rotation_rad**2).sum(axis=0) / 4)
    return rotated


def _validate_range(label: str, value: float, low: float, high: float, unit: str) -> None:
    if not low <= value <= high:
        raise ChestwaveError(f"{label} is {value:g}: give {low:g} to {high:g} {unit}")


def _validate_positions(sensors: Sequence[int]) -> None:
    for sensor in sensors:
        if sensor not in SITES:
            raise ChestwaveError(f"the torso has no position {sensor}: give numbers from 1 to 10")
