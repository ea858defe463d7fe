"""Masking of unusable samples, and segmentation by posture. Each segment gets separate spatial filters."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from chestwave.dsp.arrays import Mask, compute_angle_deg, find_runs
from chestwave.estimation.decimation import DecimatedAcceleration, compute_sensor_median, detect_flatline
from chestwave.estimation.frequency_tracking import SearchBand
from chestwave.estimation.health import compute_reliable_mask
from chestwave.estimation.movement import NEW_POSTURE_DEG, detect_movement

# A shorter segment contains no complete breath.
MIN_POSTURE_SEGMENT_S = 3.0
# Exceeds the rounding error of a mean of equal float32 values.
ROUNDING_TOLERANCE_G = 1e-6
# While walking, the spectrum is limited to this fraction of the stride frequency, and to this frequency.
MAX_STRIDE_FREQUENCY_RATIO, MAX_WALKING_BREATHING_HZ = 0.8, 0.7
MIN_WALKING_BREATHING_HZ = 0.13


@dataclass(frozen=True)
class Segment:
    """An interval in one posture, either at rest or walking."""

    sample_slice: slice
    search_band: SearchBand
    is_walking: bool


@dataclass(frozen=True, eq=False)
class Segmentation:
    #: Shape (samples, sensors).
    usable_mask: Mask
    #: Where every sensor with data has a flatline.
    flatline_mask: Mask
    segments: list[Segment]


def segment_by_posture(decimated: DecimatedAcceleration) -> Segmentation:
    """Split `decimated` where walking starts or stops, and at each gap or artifact that rotates gravity."""
    rate_hz, gravity_g, movement = decimated.sample_rate_hz, decimated.gravity_g, detect_movement(decimated)
    active_mask = decimated.valid_mask.copy()
    for column in range(len(decimated.sensors)):
        active_mask[:, column] &= ~detect_flatline(
            gravity_g[:, column], rate_hz, tolerance=ROUNDING_TOLERANCE_G
        )
    usable_mask = (
        compute_reliable_mask(decimated, active_mask)
        & ~decimated.expand_frame_mask(movement.motion_artifact_mask)[:, None]
    )
    any_usable = np.asarray(usable_mask.any(axis=1))
    walking_mask = decimated.expand_frame_mask(movement.stride_hz > 0)
    runs = sorted(find_runs(any_usable & walking_mask) + find_runs(any_usable & ~walking_mask))
    starts, stops = np.array(runs, int).reshape(-1, 2).T
    rotation_deg = compute_sensor_median(compute_angle_deg(gravity_g[stops[:-1] - 1], gravity_g[starts[1:]]))
    # Trunk lean while walking is not a change of posture.
    boundary_mask = np.diff(walking_mask[starts]) | (
        (rotation_deg > NEW_POSTURE_DEG / 2) & ~walking_mask[starts[1:]]
    )
    segments = []
    for first, last in pairwise([0, *np.flatnonzero(boundary_mask) + 1, len(starts)] if len(starts) else []):
        sample_slice = slice(int(starts[first]), int(stops[last - 1]))
        if np.count_nonzero(any_usable[sample_slice]) >= MIN_POSTURE_SEGMENT_S * rate_hz:
            stride_hz = movement.stride_hz[sample_slice.start // decimated.motion_frame_length]
            segments.append(Segment(sample_slice, _select_search_band(decimated, stride_hz), bool(stride_hz)))
    return Segmentation(
        usable_mask, np.asarray(decimated.any_valid_mask & ~active_mask.any(axis=1)), segments
    )


def _select_search_band(decimated: DecimatedAcceleration, stride_hz: float) -> SearchBand:
    band = SearchBand.from_rate_range(decimated.rate_range_bpm)
    if not stride_hz:
        return band
    max_frequency_hz = min(round(MAX_STRIDE_FREQUENCY_RATIO * stride_hz, 2), MAX_WALKING_BREATHING_HZ)
    return replace(band, low_hz=max(band.low_hz, MIN_WALKING_BREATHING_HZ), max_frequency_hz=max_frequency_hz)
