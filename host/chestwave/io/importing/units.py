"""Determine the unit of acceleration from the options, the column names or the magnitude of gravity."""

from collections.abc import Iterable, Sequence

import numpy as np

from chestwave.core.errors import ChestwaveError
from chestwave.dsp.arrays import Floats, Ints, Mask
from chestwave.io.importing.axes import GRAVITY_HINT
from chestwave.io.importing.layout import ImportOptions
from chestwave.io.importing.names import STANDARD_GRAVITY_M_S2, UNITS_PER_G, ChannelName

#: The units that are inferred from gravity, by the value of 1 g in each.
ACCELERATION_UNIT_NAMES = {1.0: "g", STANDARD_GRAVITY_M_S2: "m/s^2", 1000.0: "mg"}
# An uncalibrated ADXL345 may misread gravity by a third.
MIN_GRAVITY_G, MAX_GRAVITY_G = 0.6, 1.5
# Steps and vibration average out over this window, and gravity does not.
GRAVITY_WINDOW_S = 2.0
# Gravity is estimated from a subsample, so that its cost does not depend on the duration.
GRAVITY_PROBE_COUNT, GRAVITY_WINDOW_COUNT, SAMPLES_PER_HALF_WINDOW = 2000, 41, 20
# A large rotation by hand takes longer than this.
ROTATION_WINDOW_S = 0.4
# The interquartile range of a rotating sensor's norm, relative to its median. Without gravity it is 0.6.
MAX_ROTATION_RELATIVE_IQR = 0.4
# With a mid-scale offset, all axes are positive and the smallest exceeds this fraction of the largest.
# Gravity alone meets that condition in one of 40 directions.
MIN_OFFSET_AXIS_RATIO = 0.55
# Gravity is large, and its mean retains this fraction of its norm. The residual without gravity is neither.
MIN_STATIC_MAGNITUDE, MIN_STATIC_FRACTION = 0.05, 0.9
# "G" may be g or gauss. Only gravity is certain to measure 1 within this tolerance.
GAUSS_CHECK_TOLERANCE_G = 0.1
ZERO_OFFSET_MESSAGE = (
    "all three axes are positive and alike, as counts or volts are whose zero is at mid-scale: from the "
    "sensor's data sheet or calibration, give what an axis reads at 0 g with --zero, and how much more at "
    "1 g with --units; if they have no offset, give --zero 0"
)


def is_plausible_gravity(magnitude_g: float) -> bool:
    return MIN_GRAVITY_G <= magnitude_g <= MAX_GRAVITY_G


def compute_nonzero_mask(vectors: Floats) -> Mask:
    """Return which of `vectors` are measurements: neither NaN nor zero on all three axes."""
    return np.asarray(np.abs(vectors) @ np.ones(3) > 0)


def get_probe_indices(sample_count: int) -> Ints:
    return np.arange(0, sample_count, max(1, sample_count // GRAVITY_PROBE_COUNT))


def get_window_indices(
    nonzero_indices: Ints, sample_count: int, rate_hz: float, window_s: float = GRAVITY_WINDOW_S
) -> Ints:
    """Return the sample indices of windows of `window_s` around some `nonzero_indices`, a row each."""
    half_window = max(1, round(window_s * rate_hz / 2))
    offsets = np.arange(-half_window, half_window + 1)
    offsets = offsets[offsets % max(1, half_window // SAMPLES_PER_HALF_WINDOW) == 0]
    centers = nonzero_indices[np.linspace(0, len(nonzero_indices) - 1, GRAVITY_WINDOW_COUNT).astype(int)]
    return (centers[:, None] + offsets).clip(0, sample_count - 1)


def estimate_gravity(vectors: Floats, rate_hz: float, has_unit: bool = True) -> float:
    """Return the magnitude of the static component of one sensor, or NaN if it has no measurements.

    Parameters
    ----------
    vectors
        Acceleration in any unit, shape (samples, 3).
    rate_hz
        The sample rate.
    has_unit
        If False, a constant norm counts as gravity only if the direction changes slowly.
    """
    if not len(indices := _find_nonzero_probes(vectors)):
        return np.nan
    windows, short_windows = (
        vectors[get_window_indices(indices, len(vectors), rate_hz, window_s)]
        for window_s in (GRAVITY_WINDOW_S, ROTATION_WINDOW_S)
    )
    return estimate_gravity_from_probes(vectors[indices], windows, None if has_unit else short_windows)


def estimate_gravity_from_probes(
    probes: Floats, windows: Floats, short_windows: Floats | None = None
) -> float:
    """Return the median norm of the means of `windows`, or that of `probes` if the sensor rotates.

    Parameters
    ----------
    probes
        The nonzero vectors at `get_probe_indices`.
    windows
        The vectors at `get_window_indices`.
    short_windows
        The same for `ROTATION_WINDOW_S`. If given, they distinguish a slow rotation from circular motion
        without gravity, which also has a constant norm.
    """
    magnitude = _compute_static_magnitude(windows)
    low, median_norm, high = np.percentile(np.linalg.norm(probes.astype(float), axis=1), [25, 50, 75])
    is_rotating = (
        magnitude < (1 - MAX_ROTATION_RELATIVE_IQR / 2) * median_norm
        and high - low < MAX_ROTATION_RELATIVE_IQR * median_norm
        and (short_windows is None or _compute_static_magnitude(short_windows) > MIN_GRAVITY_G * median_norm)
    )
    return float(median_norm) if is_rotating else magnitude


def infer_acceleration_unit(magnitudes: Floats) -> float:
    """Return the value of 1 g in the unit in which most of `magnitudes` are plausible gravity."""
    return max(ACCELERATION_UNIT_NAMES, key=lambda unit: sum(map(is_plausible_gravity, magnitudes / unit)))


def infer_axis_scales(
    sensors: Iterable[Floats],
    rate_hz: float,
    names: Sequence[ChannelName],
    options: ImportOptions,
    notices: list[str],
) -> Floats:
    """Return the value of 1 g on each axis, shape (sensors, 3), after checking it against gravity.

    Parameters
    ----------
    sensors
        Each sensor's acceleration in the file's unit, shape (samples, 3). The arrays are modified.
    rate_hz
        The sample rate.
    names
        The names of all axes, which may state units.
    options
        Its `units` overrides those of `names`.
    notices
        Receives the assumptions made.
    """
    declared = [
        options.units_per_g if options.units else UNITS_PER_G.get(name.unit, np.nan) for name in names
    ]
    scales = np.reshape(declared, (-1, 3))
    # A unit stated for one axis applies to the whole sensor.
    scales = np.where(np.isnan(scales), np.fmax.reduce(scales, axis=1, keepdims=True), scales)
    no_unit_mask, scales = np.isnan(scales[:, 0]), np.nan_to_num(scales, nan=1.0)
    magnitudes, has_offset, is_integer, is_static = np.empty(len(scales)), False, True, False
    for index, vectors in enumerate(sensors):
        has_offset |= options.zero is None and _has_zero_offset(vectors)
        is_integer &= not np.nan_to_num(vectors[:GRAVITY_PROBE_COUNT] % 1).any()
        vectors /= scales[index]
        magnitudes[index] = magnitude = estimate_gravity(vectors, rate_hz, not no_unit_mask[index])
        norms = np.linalg.norm(vectors[_find_nonzero_probes(vectors)].astype(float), axis=1)
        is_static |= magnitude > MIN_STATIC_MAGNITUDE and bool(
            magnitude > MIN_STATIC_FRACTION * np.percentile(norms, 75)
        )
    unit = infer_acceleration_unit(magnitudes[no_unit_mask])
    if unit == UNITS_PER_G["mg"] and has_offset and is_integer:
        raise ChestwaveError(ZERO_OFFSET_MESSAGE)
    if unit != 1:
        notices.append(
            f"took the unit to be {ACCELERATION_UNIT_NAMES[unit]}, as gravity measures "
            f"{np.nanmedian(magnitudes[no_unit_mask]):.4g}; --units gives another"
        )
        scales[no_unit_mask] *= unit
        magnitudes[no_unit_mask] /= unit
    if (
        not options.units
        and names
        and names[0].may_be_gauss
        and abs(magnitudes[0] - 1) > GAUSS_CHECK_TOLERANCE_G
    ):
        raise ChestwaveError(
            f"{names[0].text!r} measures {magnitudes[0]:.2g} G, so it seems to be a magnetometer in gauss: "
            "give the accelerometer's file, or if this is one, its unit with --units"
        )
    if np.isfinite(magnitudes).any() and not any(map(is_plausible_gravity, magnitudes)):
        magnitude = float(np.nanmedian(magnitudes))
        if has_offset and (magnitude > MAX_GRAVITY_G or is_integer):
            raise ChestwaveError(ZERO_OFFSET_MESSAGE)
        # The unit is trusted if the user gives it, or if the names are those of the standard table.
        is_standard = no_unit_mask.all() and all(
            n.axis and n.axis.stem == "a" and n.axis.number for n in names
        )
        if not options.units and not (is_standard and magnitude < 2 * MAX_GRAVITY_G):
            raise _make_gravity_error(magnitude, is_static, None if no_unit_mask.all() else scales[0, 0])
        cause = (
            "the scale is wrong, which --units mends" if is_static else "it was removed, or the unit is wrong"
        )
        notices.append(f"gravity measures {magnitude:.2g} g, not 1 g: {cause}")
    elif has_offset and (
        unit == UNITS_PER_G["mg"] or (options.units and options.units_per_g not in (1, STANDARD_GRAVITY_M_S2))
    ):
        notices.append(
            f"this scale may give 1 g only by chance, and then every angle is wrong: {ZERO_OFFSET_MESSAGE}"
        )
    return np.asarray(scales)


def _find_nonzero_probes(vectors: Floats) -> Ints:
    indices = get_probe_indices(len(vectors))
    return indices[compute_nonzero_mask(vectors[indices])]


def _compute_static_magnitude(windows: Floats) -> float:
    means = windows.mean(axis=1, dtype=np.float64, where=compute_nonzero_mask(windows)[..., None])
    return float(np.median(np.linalg.norm(means, axis=1)))


def _has_zero_offset(vectors: Floats) -> bool:
    rows = vectors[_find_nonzero_probes(vectors)]
    return bool(
        len(rows)
        and rows.min() >= 0
        and np.median(rows.min(axis=1) / rows.max(axis=1)) > MIN_OFFSET_AXIS_RATIO
    )


def _make_gravity_error(magnitude: float, is_static: bool, units_per_g: float | None) -> ChestwaveError:
    """Explain an implausible `magnitude`. `units_per_g` is None if the file states no unit."""
    if is_static or (not units_per_g and magnitude >= MIN_GRAVITY_G):
        scale = f"{magnitude:.3g} g in the unit that the file states" if units_per_g else f"{magnitude:.4g}"
        return ChestwaveError(
            f"gravity measures {scale}, so the scale is {'wrong' if units_per_g else 'not g, mg or m/s^2'}: "
            "check the columns, or give the counts in 1 g from the sensor's data sheet with --units (here "
            f"about {magnitude * (units_per_g or 1):.3g}), and with --zero what an axis reads at 0 g if that "
            "is not 0"
        )
    fits_other_unit = units_per_g and any(
        is_plausible_gravity(magnitude * u) for u in ACCELERATION_UNIT_NAMES
    )
    if magnitude < MIN_GRAVITY_G and not fits_other_unit:
        return ChestwaveError(
            f"gravity was removed from this acceleration ({magnitude:.2g} is left): {GRAVITY_HINT}"
        )
    return ChestwaveError(
        f"in the unit that the file states, gravity measures {magnitude:.3g} g: give the true unit with "
        f"--units, unless gravity was removed; {GRAVITY_HINT}"
    )
