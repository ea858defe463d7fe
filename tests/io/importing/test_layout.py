"""The roles and the units of columns."""

import re
import shlex

import numpy as np
import pytest

from chestwave.core.errors import ChestwaveError
from chestwave.io.read import read_recording
from tests.io.tables import assert_clean, save, signals, text

TIME_S = np.arange(400) / 80
XYZ, FLOW = signals(TIME_S)[:, :3], signals(TIME_S)[:, 3]


def save_table(directory, header, *columns):
    body = np.column_stack([TIME_S, *columns]).round(7).tolist()
    return save(directory, text(header and header.split(","), body))


@pytest.mark.parametrize(
    "header",
    [
        "t,x,y,z",
        "Zeit,Beschleunigung x,Beschleunigung y,Beschleunigung z",
        "timestamp,AccX,AccY,AccZ",
        "time_s,acc_x_g,acc_y_g,acc_z_g",
        "seconds,X-axis [g],Y-axis [g],Z-axis [g]",
        "time,xAccel,yAccel,zAccel",
        "time,accel(x),accel(y),accel(z)",
        "loggingTime(txt),accelerometerAccelerationX(G),accelerometerAccelerationY(G),accelerometerAccelerationZ(G)",
    ],
)
def test_common_axis_names_are_recognized(tmp_path, header):
    assert_clean(read_recording(save_table(tmp_path, header, XYZ)), reference=False)


@pytest.mark.parametrize(
    "header",
    [
        "time,ax,ay,az,gFx,gFy,gFz",
        "time,gx,gy,gz,ax,ay,az",
        "time,linear_acc_x,linear_acc_y,linear_acc_z,acc_x,acc_y,acc_z",
        "time,X (rad/s),Y (rad/s),Z (rad/s),X (g),Y (g),Z (g)",
        "time,max,index,heart rate,x,y,z",
    ],
)
def test_other_sensors_are_skipped(tmp_path, header):
    recording = read_recording(save_table(tmp_path, header, XYZ[:, ::-1], XYZ))
    assert_clean(recording, reference=False)
    assert recording.reference is None


def test_numbers_in_names_are_positions_and_zero_sensors_are_preserved(tmp_path):
    recording = read_recording(save_table(tmp_path, "time,ax10,ay10,az10,acc4_x,acc4_y,acc4_z", XYZ, 0 * XYZ))
    assert recording.sensors == (4, 10)
    assert not recording.acceleration_g[:, 0].any()
    np.testing.assert_allclose(recording.acceleration_g[:, 1], XYZ, atol=1e-6)


@pytest.mark.parametrize(
    ("header", "expected_error"),
    [
        ("time,chest_x,chest_y,chest_z,belly_x,belly_y,belly_z", "which of the positions"),
        ("time,a0_x,a0_y,a0_z,a1_x,a1_y,a1_z", "which of the positions"),
        ("time,x,y,z,x,y,z", "not one x, one y and one z"),
        ("time,a1_x,a1_y,a1_z,a2_x,a2_y,other", "not one x, one y and one z"),
        ("time,one,two,three,four,five,six", "none of its columns"),
    ],
)
def test_ambiguous_names_require_the_columns_option(tmp_path, header, expected_error):
    path = save_table(tmp_path, header, XYZ[:, ::-1], XYZ)
    with pytest.raises(ChestwaveError, match=f"{expected_error}.*--columns"):
        read_recording(path)
    assert_clean(read_recording(path, columns="x=5,y=6,z=7"), reference=False)


@pytest.mark.parametrize(
    "columns",
    [
        "time,-,z,y,x,flow",
        "x=c, Y=B ,z=a,flow=p,time=1",
        {"time": "when", "x": 5, "y": "b", "z": 3, "flow": "p"},
    ],
)
def test_columns_option_accepts_order_names_and_numbers(tmp_path, columns):
    assert_clean(
        read_recording(save_table(tmp_path, "when,n,a,b,c,p (Pa)", FLOW, XYZ[:, ::-1], FLOW), columns=columns)
    )


@pytest.mark.parametrize(
    ("columns", "expected_error"),
    [
        ("w=2", "use time, x"),
        ("flow=nose", "fits 0"),
        ("flow=9", "from 1 to 5"),
        ("x=2,y=3", "give x, y and z"),
        ("x=2,y=2,z=4", "repeats"),
        ("flow=5,belt=1", "choose one"),
    ],
)
def test_invalid_columns_option_is_rejected(tmp_path, columns, expected_error):
    with pytest.raises(ChestwaveError, match=expected_error):
        read_recording(save_table(tmp_path, "time,x,y,z,flow", XYZ, FLOW), columns=columns)


def test_inferred_reference_has_a_notice_and_can_be_overridden(tmp_path):
    path = save_table(tmp_path, "time,x,y,z,Resp rate,Thorax,Nasal pressure", XYZ, 0 * FLOW, -FLOW, FLOW)
    assert_clean(read_recording(path))
    assert "'Nasal pressure' (not 'Thorax') as the flow" in read_recording(path).notices[0]
    assert read_recording(path, columns="belt=thorax").reference.kind == "belt"
    assert read_recording(path, columns="flow=none").reference is None


@pytest.mark.parametrize("extra", [[], [np.linalg.norm(XYZ, axis=1)], [FLOW * 0.01 + 3]])
def test_headerless_time_and_three_axes_are_recognized(tmp_path, extra):
    recording = read_recording(save_table(tmp_path, None, XYZ, *extra))
    assert_clean(recording, reference=False)
    assert "no header" in recording.notices[0]


@pytest.mark.parametrize(
    "columns", [[0.01 * FLOW, XYZ[:, ::-1]], [XYZ, 0.1 * XYZ], [np.arange(400), XYZ], [FLOW]]
)
def test_other_headerless_layouts_are_rejected(tmp_path, columns):
    with pytest.raises(ChestwaveError, match=r"no header.*--columns"):
        read_recording(save_table(tmp_path, None, *columns))


@pytest.mark.parametrize(("unit", "units_per_g"), [("g", 1), ("mg", 1000), ("m/s²", 9.80665)])
@pytest.mark.parametrize("is_stated", [True, False])
def test_unit_is_read_from_the_header_or_inferred_from_gravity(tmp_path, unit, units_per_g, is_stated):
    header = ",".join(["time", *(f"a1_{axis}" + f" ({unit})" * is_stated for axis in "xyz")])
    recording = read_recording(save_table(tmp_path, header, XYZ * units_per_g))
    assert_clean(recording, reference=False)
    assert len(recording.notices) == (not is_stated and unit != "g")


@pytest.mark.parametrize(
    ("header", "units_per_g"),
    [("time,a1_x,a1_y,a1_z", 256), ("time,x (g),y (g),z (g)", 9.80665), ("time,x (mg),y,z", 1)],
)
def test_unit_that_contradicts_gravity_requires_the_units_option(tmp_path, header, units_per_g):
    path = save_table(tmp_path, header, XYZ * units_per_g)
    with pytest.raises(ChestwaveError, match="--units"):
        read_recording(path)
    assert_clean(read_recording(path, units=units_per_g), reference=False)


def test_linear_acceleration_of_walking_is_rejected(tmp_path):
    steps = np.column_stack([np.sin(12 * TIME_S), np.cos(12 * TIME_S), 0 * TIME_S])
    with pytest.raises(ChestwaveError, match="gravity was removed"):
        read_recording(save_table(tmp_path, "time,ax,ay,az", steps))


@pytest.mark.parametrize(
    "options",
    [
        {"units": "furlong"},
        {"units": 0},
        {"time_unit": "h"},
        {"rate_hz": np.nan},
        {"zero": "1,2"},
        {"zero": "nan"},
    ],
)
def test_invalid_option_is_rejected(tmp_path, options):
    with pytest.raises(ChestwaveError, match="give"):
        read_recording(save_table(tmp_path, "time,x,y,z", XYZ), **options)


@pytest.mark.parametrize(
    "pattern",
    [
        "ADXL345_{}",
        "adxl345{}",
        "MPU6050Acc{}",
        "LIS3DH.{}",
        "Shimmer_AB7C_Accel_LN_{}_CAL",
        "Shimmer3_0007_Accel_{}",
        "Polar H10 acc {} [g]",
        "E4_ACC_{}",
        "AX3 {}",
        "Brother_A7_Accel_{}",
        "D4:22:CD:07:38:5A {}",
        "acc16_{}",
    ],
)
def test_device_name_is_not_a_position(tmp_path, pattern):
    recording = read_recording(save_table(tmp_path, ",".join(["time", *map(pattern.format, "XYZ")]), XYZ))
    assert_clean(recording, reference=False)
    assert "states no position" in recording.notices[0]


@pytest.mark.parametrize("pattern", ["a{}_{}", "Sensor {} {}", "IMU{}_Acc{}", "MPU6050_{}_a{}", "patch{}_{}"])
def test_sensor_number_is_the_position(tmp_path, pattern):
    header = ",".join(["time", *(pattern.format(n, axis) for n in (7, 2) for axis in "xyz")])
    assert read_recording(save_table(tmp_path, header, XYZ, -XYZ)).sensors == (2, 7)


def test_selectors_assign_devices_by_substring(tmp_path):
    header = ",".join(["time", *(f"Shimmer_{id}_Accel_{axis}" for id in ("AB7C", "AB3C") for axis in "XYZ")])
    path = save_table(tmp_path, header, XYZ, -XYZ)
    with pytest.raises(ChestwaveError, match="which of the positions"):
        read_recording(path)
    recording = read_recording(path, columns="a8=AB3C,a2=ab7c")
    np.testing.assert_allclose(recording.acceleration_g, np.stack([XYZ, -XYZ], 1), atol=1e-6)
    for columns, expected_error in (("a1=Shimmer", "single out"), ("a1=FFFF", "must each be a part")):
        with pytest.raises(ChestwaveError, match=expected_error):
            read_recording(
                save_table(tmp_path, header if "single" in expected_error else "t,x,y,z,p,q,r", XYZ, -XYZ),
                columns=columns,
            )


@pytest.mark.parametrize(
    "header",
    [
        "time,EXG Channel 0,EXG Channel 1,EXG Channel 2,Accel Channel 0,Accel Channel 1,Accel Channel 2",
        "time,gyro[0],gyro[1],gyro[2],acc[0],acc[1],acc[2]",
        "time,gyr_1,gyr_2,gyr_3,acc_1,acc_2,acc_3",
    ],
)
def test_numbered_axes_are_recognized(tmp_path, header):
    recording = read_recording(save_table(tmp_path, header, -XYZ, XYZ))
    assert_clean(recording, reference=False)
    assert "as x, y and z" in recording.notices[0]


@pytest.mark.parametrize(
    ("unit", "units_per_g"),
    [("mm/s^2", 9806.65), ("cm/s²", 980.665), ("m/(s^2)", 9.80665), ("ft/s2", 32.17405)],
)
def test_other_acceleration_units_are_converted(tmp_path, unit, units_per_g):
    assert_clean(
        read_recording(save_table(tmp_path, f"time,x [{unit}],y,z ({unit})", XYZ * units_per_g)),
        reference=False,
    )


@pytest.mark.parametrize(
    ("name", "units_per_litre"),
    [("Flow (L/s)", 1), ("flow_lpm", 60), ("Airflow [mL/s]", 1000), ("Volume (mL)", 1000)],
)
def test_volume_unit_is_converted_to_litres(tmp_path, name, units_per_litre):
    recording = read_recording(save_table(tmp_path, f"time,x,y,z,{name}", XYZ, FLOW * units_per_litre))
    assert_clean(recording)
    assert (recording.reference.calibrated, "inspiration as positive" in recording.notices[-1]) == (
        True,
        True,
    )


@pytest.mark.parametrize(
    ("zero", "units_per_g"), [(512, 102), (338, 68), (2048, 410), (32768, 5000), (1.65, 0.33)]
)
def test_mid_scale_offset_is_detected_and_can_be_specified(tmp_path, zero, units_per_g):
    counts = (zero + XYZ * units_per_g).round(4 * (zero < 2))
    counts[7] = 0
    path = save_table(tmp_path, "time,x,y,z", counts)
    for options in ({}, {"units": units_per_g}):
        with pytest.raises(ChestwaveError, match=r"mid-scale.*--zero") as raised:
            read_recording(path, **options)
        assert not re.search(r"--units (\d|mg)", str(raised.value))
    assert "only by chance" in read_recording(path, units=np.linalg.norm(counts[0])).notices[0]
    for zero_option in (zero, f"{zero},{zero},{zero}", [zero] * 3):
        recording = read_recording(path, units=units_per_g, zero=zero_option)
        assert recording.lost_frames == 1
        np.testing.assert_allclose(recording.acceleration_g[8:, 0], XYZ[8:], atol=0.008)


def test_zero_option_disables_the_offset_check(tmp_path):
    path = save_table(tmp_path, "time,x,y,z", (570 + 20 * XYZ).round())
    np.testing.assert_allclose(
        read_recording(path, zero=0).acceleration_g[0, 0], [0.576, 0.56, 0.586], atol=1e-6
    )


@pytest.mark.parametrize(
    ("header", "units_per_g"), [("time,x (g),y,z", 1), ("time,x,y,z", 1), ("time,x,y,z", 9.80665)]
)
@pytest.mark.parametrize("rotation_hz", [0.3, 0.45, 0.8])
def test_gravity_is_detected_in_a_rotating_sensor(tmp_path, header, units_per_g, rotation_hz):
    angle = 2 * np.pi * rotation_hz * TIME_S
    rotating_g = np.column_stack([0 * angle, np.sin(angle), np.cos(angle)])
    np.testing.assert_allclose(
        read_recording(save_table(tmp_path, header, rotating_g * units_per_g)).acceleration_g[:, 0],
        rotating_g,
        atol=1e-6,
    )


@pytest.mark.parametrize(
    "derived_name", ["Flow Limitation", "FlowLim.2s", "Flow leak", "Peak flow", "Blood flow"]
)
def test_derived_flow_signal_is_not_the_reference(tmp_path, derived_name):
    assert_clean(
        read_recording(save_table(tmp_path, f"time,x,y,z,{derived_name},Flow Patient", XYZ, FLOW**2, FLOW))
    )
    assert read_recording(save_table(tmp_path, f"time,x,y,z,{derived_name}", XYZ, FLOW**2)).reference is None


@pytest.mark.parametrize("chest", ["Thorax", "Chest RIP", "Chest $HOME"])
def test_notice_shows_how_to_select_another_reference(tmp_path, chest):
    path = save_table(tmp_path, f"time,{chest},Abdomen,Airflow", FLOW, 2 * FLOW, 3 * FLOW)
    (notice,) = read_recording(path).notices
    assert notice.startswith(f"took 'Airflow' (not '{chest}', 'Abdomen') as the flow")
    suggested_columns = notice.rpartition("--columns ")[2].partition(" takes ")[0]
    assert shlex.quote(suggested_columns) == suggested_columns
    other = read_recording(path, columns=suggested_columns).reference
    assert (other.kind, other.values[0]) == ("belt", 1)


@pytest.mark.parametrize(
    "header",
    [
        "time,X [gauss],Y [gauss],Z [gauss]",
        "time,X (µT),Y (µT),Z (µT)",
        "time,mag_x [G],mag_y [G],mag_z [G]",
        "sensor timestamp [s],X [G],Y [G],Z [G]",
    ],
)
def test_magnetometer_with_unit_magnitude_is_rejected(tmp_path, header):
    with pytest.raises(ChestwaveError, match="acceleration"):
        read_recording(save_table(tmp_path, header, XYZ))


def test_capital_g_is_gauss_unless_it_measures_gravity(tmp_path):
    assert_clean(read_recording(save_table(tmp_path, "time,X [G],Y [G],Z [G]", XYZ)), reference=False)
    path = save_table(tmp_path, "time,X [G],Y [G],Z [G]", 0.7 * XYZ)
    with pytest.raises(ChestwaveError, match=r"magnetometer in gauss.*--units"):
        read_recording(path)
    assert_clean(read_recording(path, units=0.7), reference=False)


@pytest.mark.parametrize(
    "header",
    ["4145:accel_X,4146:accel_Y,4147:accel_Z", "1: AccX,2: AccY,3: AccZ", "CH4 Acc X,CH5 Acc Y,CH6 Acc Z"],
)
def test_channel_numbers_are_not_sensor_numbers(tmp_path, header):
    assert_clean(read_recording(save_table(tmp_path, f"time,{header}", XYZ)), reference=False)


def test_force_is_a_belt_only_beside_a_respiration_rate(tmp_path):
    header = "Data Set 1:Time(s),Data Set 1:Force(N),Data Set 1:Respiration Rate(bpm)"
    reference = read_recording(save_table(tmp_path, header, 12 + FLOW, 15 + 0 * FLOW)).reference
    assert (reference.kind, reference.values[0]) == ("belt", 13)
    with pytest.raises(ChestwaveError, match="belt=2"):
        read_recording(save_table(tmp_path, "Time(s),Force(N)", FLOW))


@pytest.mark.parametrize(
    ("header", "units_per_g"), [("x,y,z", 0.5), ("x (g),y,z", 0.125), ("x (m/s2),y,z", 4.9)]
)
def test_static_gravity_of_wrong_magnitude_is_a_scale_error(tmp_path, header, units_per_g):
    path = save_table(tmp_path, f"time,{header}", XYZ * units_per_g)
    with pytest.raises(ChestwaveError, match=r"scale.*--units") as raised:
        read_recording(path)
    assert "removed" not in str(raised.value)
    assert float(re.search(r"about ([\d.]+)", str(raised.value))[1]) == pytest.approx(units_per_g, rel=0.02)
    assert_clean(read_recording(path, units=units_per_g), reference=False)


@pytest.mark.parametrize("row_count", [300, 320, 400])
@pytest.mark.parametrize(("mark", "separator"), [".,", ",;"])
def test_decimal_mark_detection_covers_all_columns(tmp_path, row_count, mark, separator):
    body = [[f"{n}{mark}0", 100 + n] for n in range(row_count)]
    recording = read_recording(save(tmp_path, text(["time", "belt"], body, separator)))
    assert (recording.samples, recording.sample_rate_hz) == (row_count, 1)
