"""Long-format tables, in which a label column identifies the sensor of each row."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from chestwave.core.errors import ChestwaveError
from chestwave.io.read import read_recording
from tests.io.tables import assert_clean, save, signals, text

TIME_S = np.arange(400) / 80
XYZ = signals(TIME_S)[:, :3]
ANGULAR_RATE = np.random.default_rng(0).normal(0, 0.02, XYZ.shape)
MAGNETIC_FIELD = np.broadcast_to([20, -5, 40], XYZ.shape)


def save_long_table(directory, parts, name="sensor", packet_size=1, delay_s=0.0):
    """Save `parts`, the values by label. Each label's timestamps lag the previous one's by `delay_s`."""
    body = [
        [f"{TIME_S[n] + order * delay_s:.4f}", *label.split(","), *np.round(values[n], 6)]
        for first in range(0, 400, packet_size)
        for order, (label, values) in enumerate(parts.items())
        for n in range(first, min(400, first + packet_size))
    ]
    return save(directory, text(name and ["time", name, "x", "y", "z"], body))


@pytest.mark.parametrize("packet_size", [1, 400])
@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("sensor", {"GYRO": ANGULAR_RATE, "ACC": XYZ}),
        ("type", {"TYPE_GRAVITY": -XYZ, "TYPE_LINEAR_ACCELERATION": ANGULAR_RATE, "TYPE_ACCELEROMETER": XYZ}),
        ("Sensor Name", {"BMI160 Accelerometer Uncalibrated": -XYZ, "BMI160 Accelerometer": XYZ}),
        ("tag", {"G": ANGULAR_RATE, "A": XYZ, "M": MAGNETIC_FIELD}),
        ("sensor_type", {"4": ANGULAR_RATE, "1": XYZ, "9": -XYZ}),
        ("device,sensor", {"phone,gyro": ANGULAR_RATE, "phone,acc": XYZ}),
    ],
)
def test_rows_of_other_sensors_are_skipped(tmp_path, name, parts, packet_size):
    recording = read_recording(save_long_table(tmp_path, parts, name, packet_size))
    assert_clean(recording, reference=False)
    assert "passed over" in recording.notices[0]


@pytest.mark.parametrize("name", ["capteur", None])
def test_labels_are_detected_in_an_unnamed_column(tmp_path, name):
    assert_clean(
        read_recording(save_long_table(tmp_path, {"gyr": ANGULAR_RATE, "acc": XYZ}, name)), reference=False
    )
    assert read_recording(save_long_table(tmp_path, {"thorax": XYZ, "ventre": -XYZ}, name)).sensors == (1, 2)


def test_signal_distinguishes_sensor_numbers_from_packet_indices(tmp_path):
    assert read_recording(save_long_table(tmp_path, {"3": XYZ, "4": XYZ + 0.02}, "capteur")).sensors == (3, 4)
    body = [[n // 4 / 20, n % 4, *XYZ[n]] for n in range(400)]
    assert_clean(read_recording(save(tmp_path, text(["time", "slot", "x", "y", "z"], body))), reference=False)


@pytest.mark.parametrize(("other", "delay_s"), [(XYZ + 0.02, 0), (ANGULAR_RATE, 0.004)])
def test_alternating_sensors_without_labels_are_rejected(tmp_path, other, delay_s):
    body = [row for n, t in enumerate(TIME_S) for row in ([t, *XYZ[n]], [t + delay_s, *other[n]])]
    with pytest.raises(ChestwaveError, match="alternate among 2 sensors"):
        read_recording(save(tmp_path, text(["time", "x", "y", "z"], body)))


def test_other_sensors_may_have_different_cell_counts(tmp_path):
    parts = {"LIGHT": XYZ[:, :1], "ACC": XYZ, "ROT": np.hstack([XYZ, XYZ])}
    assert_clean(read_recording(save_long_table(tmp_path, parts)), reference=False)


@settings(max_examples=30)
@given(
    labels=st.sampled_from(
        [("5", "8", (5, 8)), ("imu2", "imu10", (2, 10)), ("0", "1", (1, 2)), ("AB3C", "AB7C", (1, 2))]
    ),
    name=st.sampled_from(["sensor", "device_id", "DeviceName", "id", "position"]),
    packet_size=st.sampled_from([1, 3, 20, 400]),
    delay_s=st.sampled_from([0, 0.004, 0.0125]),
)
def test_devices_are_never_merged(tmp_path_factory, labels, name, packet_size, delay_s):
    first, second, sensors = labels
    parts = {first: XYZ, second: -signals(TIME_S + delay_s)[:, :3]}
    recording = read_recording(
        save_long_table(tmp_path_factory.getbasetemp(), parts, name, packet_size, delay_s)
    )
    assert (recording.sensors, recording.sample_rate_hz) == (sensors, 80)
    np.testing.assert_allclose(recording.acceleration_g[1:399], np.stack([XYZ, -XYZ], 1)[1:399], atol=2e-4)


def test_devices_with_dates_or_without_time_are_split(tmp_path):
    path = save_long_table(tmp_path, {"a": XYZ, "b": -XYZ})
    untimed = read_recording(path, columns="time=none", rate_hz=80)
    path.write_text(path.read_text().replace("\n", "\n2024-03-14 10:20:").removesuffix("2024-03-14 10:20:"))
    for recording in (untimed, read_recording(path)):
        np.testing.assert_allclose(recording.acceleration_g, np.stack([XYZ, -XYZ], 1), atol=2e-6)


def test_columns_option_assigns_and_selects_labels(tmp_path):
    path = save_long_table(tmp_path, {"chest": XYZ, "belly": -XYZ, "wrist": XYZ[:, ::-1]})
    assert "state no position" in read_recording(path).notices[0]
    recording = read_recording(path, columns="a8=belly,a2=chest")
    assert recording.sensors == (2, 8)
    np.testing.assert_allclose(recording.acceleration_g, np.stack([XYZ, -XYZ], 1), atol=2e-6)
    assert_clean(read_recording(path, columns="a1=chest"), reference=False)
    assert read_recording(path, columns="sensor=none").sensors == (1,)
    with pytest.raises(ChestwaveError, match="fits 0 of the rows' labels"):
        read_recording(path, columns="a1=ankle")


@pytest.mark.parametrize("name", ["position", "label", "id", "activity"])
def test_consecutive_labels_are_one_sensor(tmp_path, name):
    body = [[t, ("supine", "trunk rotation", "supine")[n // 150], *XYZ[n]] for n, t in enumerate(TIME_S)]
    assert_clean(read_recording(save(tmp_path, text(["time", name, "x", "y", "z"], body))), reference=False)


def test_irregular_label_with_one_clock_is_one_sensor(tmp_path):
    states = np.random.default_rng(0).choice(["rest", "walk", ""], 400, p=[0.6, 0.3, 0.1])
    body = [[t, states[n], *XYZ[n]] for n, t in enumerate(TIME_S)]
    assert_clean(
        read_recording(save(tmp_path, text(["time", "label", "x", "y", "z"], body))), reference=False
    )


def test_gyroscope_only_table_is_rejected(tmp_path):
    with pytest.raises(ChestwaveError, match="'GYRO', not of an accelerometer"):
        read_recording(save_long_table(tmp_path, {"GYRO": ANGULAR_RATE}))


def test_devices_with_distant_clocks_are_rejected(tmp_path):
    with pytest.raises(ChestwaveError, match=r"too far apart.*a1=a"):
        read_recording(save_long_table(tmp_path, {"a": XYZ, "b": -XYZ}, delay_s=500))


def test_log_of_two_numbered_sensors_is_split(tmp_path):
    for pattern in ("Sensor {}: X={} Y={} Z={}\n", "id:{} x:{} y:{} z:{}\n"):
        lines = [pattern.format(s, *(sign * row).round(6)) for row in XYZ for s, sign in ((2, 1), (8, -1))]
        recording = read_recording(save(tmp_path, "".join(lines)), rate_hz=80)
        assert recording.sensors == (2, 8)
        np.testing.assert_allclose(recording.acceleration_g, np.stack([XYZ, -XYZ], 1), atol=2e-6)
