"""The axis fusion methods of Jin et al. 2009 (doi:10.1109/IEMBS.2009.5333116), section IV.

Each ``fuse_*`` function is an `axis_fusion.FusionFunction`. The paper uses one sensor, and each docstring
says how several are combined. It describes Full Angle and Hybrid PCA in prose only, so those two are
interpretations. Philips' patent US9510775B2 concerns such fusion of axes.
"""

import numpy as np

from chestwave.dsp.arrays import Floats
from chestwave.estimation.axis_fusion import apply_breathing_bandpass, select_highest_snr

# The tilt of a breath. With less gravity in a plane, its angle is meaningless and must be kept finite.
MIN_IN_PLANE_GRAVITY_G = 0.05


def fuse_best_axis(acceleration_g: Floats, sample_rate_hz: float) -> Floats:
    """Return the band-passed axis with the highest SNR of all sensors: the paper's baseline."""
    axes = apply_breathing_bandpass(acceleration_g.reshape(len(acceleration_g), -1), sample_rate_hz)
    return select_highest_snr(axes, sample_rate_hz)


def fuse_pca(acceleration_g: Floats, sample_rate_hz: float) -> Floats:
    """Return the first principal component of the band-passed axes of all sensors."""
    return _compute_first_principal_component(apply_breathing_bandpass(acceleration_g, sample_rate_hz))


def fuse_full_angle(acceleration_g: Floats, sample_rate_hz: float) -> Floats:
    """Return the magnitude of the rotations in three planes (Full Angle), of the sensor with the best SNR.

    Deviation: a magnitude would have two peaks per breath, so it takes the sign of the dominant plane.
    """
    rotations_rad, in_plane_g2 = _compute_plane_rotations(acceleration_g, sample_rate_hz)
    dominant_plane = np.nanvar(rotations_rad * in_plane_g2, axis=0).argmax(axis=1)
    sign = np.sign(rotations_rad[:, np.arange(len(dominant_plane)), dominant_plane])
    return select_highest_snr(sign * np.linalg.norm(rotations_rad, axis=2), sample_rate_hz)


def fuse_hybrid_pca(acceleration_g: Floats, sample_rate_hz: float) -> Floats:
    """Return the first principal component of the plane rotations of all sensors (Hybrid PCA).

    Deviation: each rotation is weighted by its precision, or PCA would select the noisiest plane.
    """
    rotations_rad, in_plane_g2 = _compute_plane_rotations(acceleration_g, sample_rate_hz)
    return _compute_first_principal_component(rotations_rad * in_plane_g2)


def _compute_plane_rotations(acceleration_g: Floats, sample_rate_hz: float) -> tuple[Floats, Floats]:
    """Return the rotation of gravity in the planes yz, zx and xy, and its squared norm in each plane.

    A plane with little gravity has a noisy angle, so Full Angle degrades when gravity is near an axis.
    """
    gravity_g = np.nanmean(acceleration_g, axis=0)
    in_plane_g2 = np.sum(gravity_g**2, axis=1, keepdims=True) - gravity_g**2
    in_plane_g2 = np.maximum(in_plane_g2, MIN_IN_PLANE_GRAVITY_G**2)
    bandpassed_g = apply_breathing_bandpass(acceleration_g, sample_rate_hz)
    return np.cross(gravity_g, bandpassed_g) / in_plane_g2, in_plane_g2


def _compute_first_principal_component(signals: Floats) -> Floats:
    columns = signals.reshape(len(signals), -1)
    centred = np.nan_to_num(columns - np.nanmean(columns, axis=0))
    return np.asarray(columns @ np.linalg.eigh(centred.T @ centred).eigenvectors[:, -1])
