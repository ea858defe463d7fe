"""Thoracoabdominal asynchrony: the Lissajous phase angle of each breath (Fekr et al. 2014, section IV).

Deviations: the signals are the tilts of the best sensor on each compartment, each breath is detrended, the
low-pass cutoff rises for fast breathing, and an angle is withheld where the sign of a tilt is unknown.
"""

from collections import Counter
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from chestwave.core.annotations import Span
from chestwave.core.errors import ChestwaveError
from chestwave.core.positions import ABDOMEN_SENSORS, RIB_CAGE_SENSORS
from chestwave.core.tables import Tabular
from chestwave.dsp.arrays import Floats, Mask, compute_angle_deg, interpolate_at, is_gravity
from chestwave.dsp.filters import apply_bandpass, interpolate_gaps
from chestwave.dsp.parallel import make_chunk_slices
from chestwave.estimation.axis_fusion import BREATHING_BAND_HZ
from chestwave.estimation.decimation import WORKING_RATE_HZ, DecimatedAcceleration
from chestwave.estimation.waveform import Waveform
from chestwave.measures.results import Breaths

# Less than 6 degrees of the cycle apart, so linear interpolation between them is accurate.
CYCLE_POINT_COUNT = 64
CYCLE_BATCH_SIZE = 512
# Above this angle, the compartments move in opposite directions for most of the breath.
PARADOX_THRESHOLD_DEG = 90.0
# The paper's low-pass cutoff, and the multiple of the respiratory rate to which it is raised if that is more.
TILT_CUTOFF_HZ, TILT_CUTOFF_RATIO = 1.0, 2.0
# To determine its sign, a sensor must correlate this well with the volume over two or three breaths.
MIN_NORMAL_SPAN_S = 10.0
MIN_EXPANSION_CORRELATION = 0.6
# A sensor observes only rotation normal to gravity, so a fitted sign is valid in one posture only.
MAX_POSTURE_DEVIATION_DEG = 30.0
# In a lateral posture the chest wall rotates about the vertical, which an accelerometer cannot observe.
MIN_SAGITTAL_GRAVITY_G = 0.5
# A breath tilts the skin by more than the sensor's noise, and by less than a change of posture.
EXCURSION_RANGE_DEG = (0.2, 30.0)
MIN_FUNDAMENTAL_FRACTION = 0.6
MIN_PHASE_BREATH_QUALITY = 0.3

UNKNOWN_SIGN_REASON = (
    "the mounting is unknown, so 0 and 180 degrees cannot be told apart: name a stretch of normal breathing"
)


@dataclass(frozen=True, eq=False)
class Asynchrony(Tabular):
    """One row per breath, and the two signals whose Lissajous loop gives its phase angle.

    ``phase_deg`` is from 0 (in phase) to 180 (opposed), and is NaN where ``reason`` gives the cause. The
    signals are tilts from time 0, positive on expansion. They are empty if ``sign_source`` is None.
    """

    onset_s: Floats
    end_s: Floats
    phase_deg: Floats
    reason: tuple[str, ...]
    rib_cage_deg: Floats
    abdomen_deg: Floats
    sample_rate_hz: float
    rib_cage_sensors: tuple[int, ...] = ()
    abdomen_sensors: tuple[int, ...] = ()
    sign_source: Literal["mounting", "normal breathing"] | None = None
    #: Why no breath has an angle, and how to fix that. Empty if any breath has one.
    withheld_reason: str = ""

    @property
    def paradox(self) -> Mask:
        """Whether each breath is paradoxical. False if its angle is withheld."""
        return self.phase_deg > PARADOX_THRESHOLD_DEG

    @property
    def median_phase_deg(self) -> float | None:
        valid_deg = self.phase_deg[~np.isnan(self.phase_deg)]
        return float(np.median(valid_deg)) if len(valid_deg) else None

    @property
    def paradox_fraction(self) -> float | None:
        """The paradoxical fraction of the breaths that have an angle."""
        valid_mask = ~np.isnan(self.phase_deg)
        return float(self.paradox[valid_mask].mean()) if valid_mask.any() else None

    def _get_columns(self) -> dict[str, Any]:
        return {
            "onset_s": self.onset_s,
            "phase_deg": self.phase_deg,
            "paradox": np.where(np.isnan(self.phase_deg), np.nan, self.paradox),
            "reason": self.reason,
        }

    def get_loop(self, breath_index: int) -> tuple[Floats, Floats]:
        """Return the abdomen (x) and the rib cage (y) during the breath `breath_index`."""
        first, last = (round(t[breath_index] * self.sample_rate_hz) for t in (self.onset_s, self.end_s))
        sample_slice = slice(first, last + 1)
        return _detrend_cycle(self.abdomen_deg[sample_slice]), _detrend_cycle(self.rib_cage_deg[sample_slice])


@dataclass(frozen=True, eq=False)
class _SensorTilt:
    sensor: int
    tilt_deg: Floats
    #: Each breath, resampled to `CYCLE_POINT_COUNT` intervals and detrended.
    cycles: Floats
    #: For each breath, the fraction of its power in the fundamental: near 1 if it is clear, and 0 in a gap.
    fundamental_fraction: Floats
    #: For each breath, whether the sign is valid in its posture.
    sign_valid_mask: Mask

    @property
    def breathing_mask(self) -> Mask:
        amplitude_mask = np.ptp(self.cycles, axis=1) >= EXCURSION_RANGE_DEG[0]
        return np.asarray(amplitude_mask & (self.fundamental_fraction >= MIN_FUNDAMENTAL_FRACTION))


def compute_asynchrony(
    decimated: DecimatedAcceleration, waveform: Waveform, breaths: Breaths, normal: Span | None = None
) -> Asynchrony:
    """Return the phase angle of each breath between the rib cage and the abdomen.

    Parameters
    ----------
    decimated
        The acceleration. The sensor with the clearest breaths in each compartment is used.
    waveform, breaths
        The estimate, and its breaths.
    normal
        An interval in which the compartments are in phase, which determines each sensor's sign. Without it
        the sign follows from the standard mounting; without either, every angle is withheld.
    """
    if normal is not None and not (
        normal.start_s >= 0 and min(normal.end_s, decimated.duration_s) - normal.start_s >= MIN_NORMAL_SPAN_S
    ):
        raise ChestwaveError(
            f"the interval of normal breathing is {normal.start_s:g} to {normal.end_s:g} s: "
            f"give {MIN_NORMAL_SPAN_S:g} s or more within the recording's {decimated.duration_s:.0f} s"
        )
    compartments = {"rib cage": RIB_CAGE_SENSORS, "abdomen": ABDOMEN_SENSORS}
    for name, positions in compartments.items():
        if not set(positions) & set(decimated.sensors):
            return _build_withheld_asynchrony(
                breaths, f"no sensor on the {name} (positions {', '.join(map(str, positions))})"
            )
    if normal is None and not decimated.standard_mounting:
        return _build_withheld_asynchrony(breaths, UNKNOWN_SIGN_REASON)
    if not len(breaths):
        return _build_withheld_asynchrony(breaths, "no breath was found")

    rate_hz = decimated.sample_rate_hz
    best_tilts = []
    for name, positions in compartments.items():
        # A generator, because each tilt is as long as the recording.
        tilts = (
            _compute_sensor_tilt(sensor, decimated.gravity_g[:, column], rate_hz, waveform, breaths, normal)
            for column, sensor in enumerate(decimated.sensors)
            if sensor in positions
        )
        best = max(
            filter(None, tilts),
            key=lambda tilt: (tilt.fundamental_fraction * tilt.sign_valid_mask).sum(),
            default=None,
        )
        if best is None:
            return _build_withheld_asynchrony(
                breaths, f"the {name} shows no clear breathing in the normal stretch: name a quieter one"
            )
        best_tilts.append(best)
    rib_cage, abdomen = best_tilts

    phase_deg = compute_loop_phase_deg(abdomen.cycles, rib_cage.cycles)
    reason = _select_withheld_reasons(rib_cage, abdomen, breaths, normal)
    return Asynchrony(
        breaths.onset_s,
        breaths.onset_s + breaths.ttot_s,
        np.where(np.array(reason) == "", phase_deg, np.nan),
        reason,
        apply_bandpass(rib_cage.tilt_deg, rate_hz, BREATHING_BAND_HZ[0], None),
        apply_bandpass(abdomen.tilt_deg, rate_hz, BREATHING_BAND_HZ[0], None),
        rate_hz,
        (rib_cage.sensor,),
        (abdomen.sensor,),
        "mounting" if normal is None else "normal breathing",
        Counter(reason).most_common(1)[0][0] if all(reason) else "",
    )


def compute_loop_phase_deg(x: Floats, y: Floats) -> Floats:
    """Return the phase angle of the loop of each row of `x` against `y`, or NaN for a flat cycle.

    The angle is arcsin(m / s), where m is the loop's width at half height and s is its full width. It is the
    supplement of that where the loop has a negative slope.
    """
    height = y - (y.max(axis=1, keepdims=True) + y.min(axis=1, keepdims=True)) / 2
    before, after = height[:, :-1], height[:, 1:]
    with np.errstate(divide="ignore", invalid="ignore"):
        crossing = x[:, :-1] + np.diff(x) * before / (before - after)
        # Noise can cross the half height more than once on a side.
        rising, falling = (
            np.where(crossing_mask, crossing, 0).sum(axis=1) / crossing_mask.sum(axis=1)
            for crossing_mask in ((before < 0) & (after >= 0), (before >= 0) & (after < 0))
        )
        opening: Floats = np.abs(rising - falling) / np.ptp(x, axis=1)
    opening_deg = np.degrees(np.arcsin(np.minimum(1, opening)))
    negative_slope = (_detrend_cycle(x) * _detrend_cycle(y)).sum(axis=1) < 0
    return np.asarray(np.where(negative_slope, 180 - opening_deg, opening_deg))


def _detrend_cycle(cycle: Floats) -> Floats:
    """Subtract the line between the ends of `cycle`, which closes its loop, and then its mean."""
    drift: Floats = np.linspace(cycle[..., 0], cycle[..., -1], cycle.shape[-1], axis=-1)
    detrended = cycle - drift
    return np.asarray(detrended - detrended.mean(axis=-1, keepdims=True))


def _compute_fundamental_fraction(points: Floats) -> Floats:
    phase_rad = 2 * np.pi * np.arange(CYCLE_POINT_COUNT, dtype=np.float32) / CYCLE_POINT_COUNT
    fundamental_power = (points @ np.cos(phase_rad)) ** 2 + (points @ np.sin(phase_rad)) ** 2
    total_power = np.maximum(CYCLE_POINT_COUNT**2 / 2 * points.var(axis=1), np.finfo(np.float32).tiny)
    return np.asarray(np.nan_to_num(fundamental_power / total_power))


def _build_withheld_asynchrony(breaths: Breaths, reason: str) -> Asynchrony:
    return Asynchrony(
        breaths.onset_s,
        breaths.onset_s + breaths.ttot_s,
        np.full(len(breaths), np.nan),
        (reason,) * len(breaths),
        np.empty(0),
        np.empty(0),
        WORKING_RATE_HZ,
        withheld_reason=reason,
    )


def _compute_sensor_tilt(
    sensor: int, axes_g: Floats, rate_hz: float, waveform: Waveform, breaths: Breaths, normal: Span | None
) -> _SensorTilt | None:
    """Return the sensor's tilt, positive on expansion, or None if `normal` does not determine its sign."""
    onset_s, ttot_s = breaths.onset_s, breaths.ttot_s
    # A breath of unknown duration has no loop.
    end_s = onset_s + np.nan_to_num(ttot_s)
    gravity_g = axes_g[np.minimum(((onset_s + end_s) / 2 * rate_hz).astype(int), len(axes_g) - 1)]
    if normal is None:
        # On expansion the skin rotates towards the head, from y towards z.
        tilt_rad = np.arctan2(axes_g[:, 2], axes_g[:, 1])
        if np.fmax.reduce(tilt_rad) - np.fmin.reduce(tilt_rad) > np.pi:
            valid_mask = ~np.isnan(tilt_rad)
            tilt_rad[valid_mask] = np.unwrap(tilt_rad[valid_mask])
        sign_valid_mask = np.hypot(gravity_g[:, 1], gravity_g[:, 2]) >= MIN_SAGITTAL_GRAVITY_G
    else:
        indices = np.arange(round(normal.start_s * rate_hz), round(min(normal.end_s * rate_hz, len(axes_g))))
        volume = np.interp(indices / rate_hz, waveform.time_s, waveform.volume)
        if (direction := _fit_expansion_direction(axes_g[indices], volume, rate_hz)) is None:
            return None
        tilt_rad = axes_g @ direction
        sign_valid_mask = (
            compute_angle_deg(gravity_g, interpolate_gaps(axes_g[indices]).mean(axis=0))
            <= MAX_POSTURE_DEVIATION_DEG
        )
    cutoff_hz = max(TILT_CUTOFF_HZ, TILT_CUTOFF_RATIO / float(np.percentile(ttot_s, 10)))
    tilt_deg = apply_bandpass(np.degrees(tilt_rad), rate_hz, None, cutoff_hz, order=4)
    cycles = np.empty((len(onset_s), CYCLE_POINT_COUNT + 1), np.float32)
    for batch in make_chunk_slices(len(cycles), CYCLE_BATCH_SIZE):
        time_s = np.linspace(onset_s[batch], end_s[batch], CYCLE_POINT_COUNT + 1, axis=1)
        cycles[batch] = _detrend_cycle(interpolate_at(tilt_deg, time_s * rate_hz))
    return _SensorTilt(
        sensor,
        tilt_deg,
        cycles,
        _compute_fundamental_fraction(cycles[:, :-1]),
        sign_valid_mask & is_gravity(gravity_g),
    )


def _fit_expansion_direction(axes_g: Floats, volume: Floats, rate_hz: float) -> Floats | None:
    """Return the unit vector along which `axes_g` covary with `volume`, or None if the correlation is low."""
    filtered = apply_bandpass(np.column_stack([axes_g, volume]), rate_hz, *BREATHING_BAND_HZ)
    filtered = filtered[~np.isnan(filtered).any(axis=1)]
    direction = filtered[:, 3] @ filtered[:, :3]
    projection = filtered[:, :3] @ direction
    threshold = MIN_EXPANSION_CORRELATION * np.linalg.norm(projection) * np.linalg.norm(filtered[:, 3])
    if len(filtered) < MIN_NORMAL_SPAN_S * rate_hz / 2 or projection @ filtered[:, 3] <= threshold:
        return None
    return np.asarray(direction / np.linalg.norm(direction))


def _select_withheld_reasons(
    rib_cage: _SensorTilt, abdomen: _SensorTilt, breaths: Breaths, normal: Span | None
) -> tuple[str, ...]:
    max_excursion_deg = np.maximum(np.ptp(rib_cage.cycles, axis=1), np.ptp(abdomen.cycles, axis=1))
    sign_reason = (
        "lying on a side hides the sign: name a stretch of normal breathing in this posture"
        if normal is None
        else "the posture is not that of the normal stretch"
    )
    masks_by_reason = {
        "gap": np.isnan(max_excursion_deg) | np.isnan(breaths.ttot_s),
        "movement or an unclear breath": (max_excursion_deg > EXCURSION_RANGE_DEG[1])
        | ~(breaths.quality >= MIN_PHASE_BREATH_QUALITY),
        sign_reason: ~(rib_cage.sign_valid_mask & abdomen.sign_valid_mask),
        "the rib cage shows no clear breath": ~rib_cage.breathing_mask,
        "the abdomen shows no clear breath": ~abdomen.breathing_mask,
    }
    return tuple(np.select(list(masks_by_reason.values()), list(masks_by_reason), "").tolist())
