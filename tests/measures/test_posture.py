from dataclasses import replace

import numpy as np
import pytest

from chestwave.core.recording import Recording
from chestwave.estimation.decimation import decimate_recording
from chestwave.io.read import read_recording
from chestwave.measures.posture import UNKNOWN_MOUNTING_REASON, classify_posture
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso


def classify_recording(recording):
    return classify_posture(decimate_recording(recording)[0])


def make_static_recording(*gravity_g, sensors=(2,), seconds=20):
    acceleration_g = np.tile(np.array(gravity_g, dtype=float), (10 * seconds, len(sensors), 1))
    return Recording(acceleration_g, 10, sensors, standard_mounting=True)


@pytest.mark.parametrize(
    ("gravity_g", "label", "pitch_deg", "roll_deg"),
    [
        ((0, 1, 0), "sitting", 0, -90),
        ((0, 0.707, 0.707), "resting", 0, -45),
        ((0, 0, 1), "supine", 0, 0),
        ((-1, 0, 0), "left side", 90, 0),
        ((1, 0, 0), "right side", -90, 0),
        ((0, 0, -1), "prone", 0, 0),
    ],
)
def test_angles_match_fekr_table(gravity_g, label, pitch_deg, roll_deg):
    result = classify_recording(make_static_recording(*gravity_g))
    assert result.seconds == {label: 20}
    assert result.pitch_deg == pytest.approx(pitch_deg)
    assert result.roll_deg == pytest.approx(roll_deg)


def test_posture_changes_are_tracked_and_transitions_are_unlabelled():
    changes = [(21, "supine"), (41, "left-side"), (61, "right-side"), (81, "resting")]
    result = classify_recording(
        simulate_recording(Torso(2, posture_changes=changes), 102, sensors=(1, 2), sample_rate_hz=10)
    )
    assert [span.reason for span in result.spans] == [
        "sitting",
        "supine",
        "left side",
        "right side",
        "resting",
    ]
    assert [span.start_s for span in result.spans] == [0, 25, 45, 65, 85]
    assert set(result.reason) == {"", "movement"}
    assert (result.sensor, result.end_s[-1], result.unlabelled_reason) == (2, 102, "")


def test_unknown_mounting_gives_sensor_angles_without_label():
    result = classify_recording(replace(make_static_recording(0, -1, 0), standard_mounting=False))
    assert result.roll_deg == pytest.approx(-90)
    assert (result.spans, result.unlabelled_reason) == ((), UNKNOWN_MOUNTING_REASON)


def test_real_rig_has_angles_without_label(real_data):
    result = classify_recording(read_recording(real_data / "recordings/rig/regular.csv"))
    assert np.median(result.roll_deg) == pytest.approx(-82, abs=3)
    assert not any(result.label)


def test_inverted_orientation_has_no_label():
    assert (
        classify_recording(make_static_recording(0, -1, 0)).unlabelled_reason
        == "not near any of the postures"
    )


def test_gap_has_no_angle():
    recording = make_static_recording(0, 0, 1)
    recording.acceleration_g[50:100] = np.nan
    result = classify_recording(recording)
    assert result.reason == ("", "gap", "", "")
    assert np.isnan(result.pitch_deg).tolist() == [False, True, False, False]


@pytest.mark.parametrize("fault", [0, np.nan])
def test_failed_sensor_falls_back_to_next(fault):
    recording = make_static_recording(0, 0, 1, sensors=(1, 2, 5))
    recording.acceleration_g[100:, 1] = fault
    assert classify_recording(recording).sensor == 5


def test_no_gravity_gives_no_posture():
    assert classify_recording(make_static_recording(0, 0, 0.01)) is None
    assert classify_recording(make_static_recording(0, 0, 1, sensors=())) is None
    assert classify_recording(make_static_recording(0, 0, 1, seconds=0)) is None


@pytest.mark.parametrize(("sensor", "x"), [(6, -0.5), (4, 0.5)])
def test_lateral_sensor_is_rotated_to_midline(sensor, x):
    result = classify_recording(
        replace(
            make_static_recording(0, 0, 1, sensors=(sensor,)),
            acceleration_g=np.tile([x, 0, 0.75**0.5], (100, 1, 1)),
        )
    )
    assert (result.label[0], result.pitch_deg[0]) == ("supine", pytest.approx(0, abs=0.1))
