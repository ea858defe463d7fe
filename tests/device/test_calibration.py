import numpy as np
import pytest

from chestwave.core.errors import ChestwaveError
from chestwave.device.calibration import (
    POSES,
    MisalignedPoseError,
    compute_pose_mean,
    estimate_airflow_zero,
    fit_airflow_calibration,
    fit_sensor_calibrations,
)

GAIN = np.array([[1.06, 0.01, -0.02], [0.015, 0.93, 0.01], [-0.01, 0.02, 1.04]])
# The maximum that the datasheet allows.
OFFSET_G = np.array([0.15, -0.15, 0.25])
ZERO_COUNTS, COUNTS_PER_L_S = 31000, -5000


def simulate_pose(gravity_g, gain=GAIN):
    noise_g = np.random.default_rng(0).normal(0, 0.003, (240, 1, 3))
    return np.array(gravity_g) @ gain + OFFSET_G + noise_g


def fit_poses(poses=POSES, gain=GAIN):
    readings_g = {pose: compute_pose_mean(pose, simulate_pose(up, gain), [4]) for pose, up in poses.items()}
    return fit_sensor_calibrations(readings_g, [4])[4]


def test_six_pose_fit_corrects_all_directions():
    directions = np.random.default_rng(1).normal(size=(100, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    corrected = np.c_[directions @ GAIN + OFFSET_G, np.ones(100)] @ np.array(fit_poses().matrix)
    assert abs(corrected - directions).max() < 0.001


@pytest.mark.parametrize(
    ("samples_g", "expected_text"),
    [
        (simulate_pose((0, 0, -1)), "sensor 4 is z down: turn it to z up"),
        (simulate_pose((0.62, 0, 0.78)), "degrees off"),
        (simulate_pose((0, 0, 1)) + np.linspace(0, 0.02, 240)[:, None, None], "sensor 4 moved"),
        (
            simulate_pose((0, 0, 1)) + 0.03 * np.sin(np.arange(240) * np.pi / 5)[:, None, None],
            "sensor 4 moved",
        ),
        (simulate_pose((0, 0, 1)) * 0, "reads 0.00 g"),
        (simulate_pose((0, 0, 1)) * np.nan, "dropped out"),
    ],
)
def test_wrong_or_moving_pose_is_rejected(samples_g, expected_text):
    with pytest.raises(ChestwaveError, match=expected_text):
        compute_pose_mean("z up", samples_g, [4])


@pytest.mark.parametrize("pose", POSES)
def test_pose_misaligned_by_five_degrees_is_detected(pose):
    angle = np.radians(5)
    misaligned = np.cos(angle) * np.array(POSES[pose]) + np.sin(angle) * np.roll(POSES[pose], 1)
    with pytest.raises(MisalignedPoseError) as raised:
        fit_poses({**POSES, pose: misaligned})
    assert raised.value.poses == (f"{pose[0]} up", f"{pose[0]} down")


def test_gain_outside_tolerance_is_rejected():
    with pytest.raises(ChestwaveError, match="sensitivity"):
        fit_poses(gain=np.diag([0.8, 1, 1]))


def to_counts(flow_l_s):
    noise = np.random.default_rng(2).normal(0, 20, len(flow_l_s))
    return np.rint(ZERO_COUNTS + COUNTS_PER_L_S * flow_l_s + noise).clip(0, 65535).astype(np.uint16)


def simulate_strokes(*volumes_l):
    """Return the flow of strokes of different speeds, each followed by a pause."""
    chunks = [np.zeros(40)]
    for index, volume_l in enumerate(volumes_l):
        shape = np.sin(np.linspace(0, np.pi, 160 + 70 * (index % 3)))
        chunks += [shape * volume_l * 80 / shape.sum(), np.zeros(20)]
    return np.concatenate(chunks)


def fit_strokes(flow_l_s):
    return fit_airflow_calibration(
        estimate_airflow_zero(to_counts(np.zeros(240))), to_counts(flow_l_s), 80, 3
    )


@pytest.mark.parametrize(
    "flow_l_s",
    [
        simulate_strokes(3, -3, 3, -3),
        simulate_strokes(3, -1, -2, 3, -3),
        simulate_strokes(3, -3, 3, -3, 3)[:-120],
        simulate_strokes(3, -3, 3, -3, 3)[120:],
    ],
    ids=["regular", "paused", "last truncated", "first truncated"],
)
def test_strokes_determine_zero_scale_and_sign(flow_l_s):
    calibration = fit_strokes(flow_l_s)
    assert calibration.zero_counts == pytest.approx(ZERO_COUNTS, abs=5)
    assert 1 / calibration.l_s_per_count == pytest.approx(COUNTS_PER_L_S, rel=0.003)


@pytest.mark.parametrize(
    ("flow_l_s", "expected_text"),
    [
        (np.zeros(800), "0 full strokes"),
        (simulate_strokes(3, -3), "2 full strokes"),
        (simulate_strokes(3, -2.5, 2.5, -3, 3), "from the mean"),
    ],
)
def test_invalid_strokes_are_rejected(flow_l_s, expected_text):
    with pytest.raises(ChestwaveError, match=expected_text):
        fit_strokes(flow_l_s)


def test_zero_with_airflow_is_rejected():
    with pytest.raises(ChestwaveError, match="not steady"):
        estimate_airflow_zero(to_counts(simulate_strokes(1)))
