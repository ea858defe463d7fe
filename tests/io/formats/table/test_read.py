"""The formats of devices, apps and serial logs, each with the same ten seconds of signal."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from chestwave.core.annotations import Marker
from chestwave.core.errors import ChestwaveError
from chestwave.io.read import read_recording
from tests.io.tables import save, signals

RATE_HZ, ROW_COUNT = 50, 500
VALUES = signals(np.arange(ROW_COUNT) / RATE_HZ)
START = datetime(2024, 3, 14, 10, 20, 55)
EPOCH_MS = 1_710_411_655_000


def format_table(preamble_text, pattern, rows=range(ROW_COUNT)):
    """Return `preamble_text` and `pattern` for each of `rows`. x, y, z are in g, and X, Y, Z in m/s^2."""
    lines = []
    for n in rows:
        x, y, z, flow = VALUES[n]
        sample_time = START + timedelta(seconds=n / RATE_HZ)
        fields = {"x": x, "y": y, "z": z, "f": flow, "X": x * 9.80665, "Y": y * 9.80665, "Z": z * 9.80665}
        fields = {key: f"{value:.5f}" for key, value in fields.items()}
        fields |= {
            "n": n,
            "seq": n % 16,
            "s": n / RATE_HZ,
            "ms": 20 * n,
            "epoch": EPOCH_MS + 20 * n,
            "at": sample_time,
        }
        fields |= {"tick": 200 * n, "us": (20_000 * n - 3_000_000) % 2**32, "ms16": (20 * n + 60_000) % 2**16}
        fields["whole"] = n // RATE_HZ
        arrival_time = START + timedelta(seconds=(n // 4 * 4 + 4) / RATE_HZ + n % 4 / 1000)
        fields |= {
            "clock": f"{sample_time:%H:%M:%S.%f}"[:-3],
            "late": f"{arrival_time:%H:%M:%S.%f}"[:-3],
            "milli": 20 * n % 1000,
        }
        lines.append(pattern.format(**fields) + "\n")
    return preamble_text + "".join(lines)


def assert_matches_signal(recording, sensors=(1,)):
    assert (recording.sensors, recording.samples, recording.sample_rate_hz) == (sensors, ROW_COUNT, RATE_HZ)
    np.testing.assert_allclose(recording.acceleration_g[:, 0], VALUES[:, :3], atol=2e-5)


def describe_device(sensors, **extra_fields):
    labels = [f"CH{n + 1}" for n in range(len(sensors))]
    return {
        "sensor": sensors,
        "label": labels,
        "column": ["nSeq", "DI", *labels],
        "sampling rate": 50,
    } | extra_fields


ACTIGRAPH = (
    "------ Data File Created By ActiGraph GT3X+ date format M/d/yyyy at 50 Hz  Filter Normal ------\n"
    "Serial Number: TAS1H4519\nStart Time 09:06:00\nStart Date 8/18/2023\nEpoch Period (hh:mm:ss) 00:00:00\n"
    "Download Time 15:16:26\nDownload Date 8/30/2023\nCurrent Memory Address: 0\n"
    "Current Battery Voltage: 3.75     Mode = 12\n--------\n"
)
SHIMMER = "\t".join(
    f"Shimmer_B7A5_{name}_CAL"
    for name in ("Timestamp_Unix", *(f"Accel_{kind}_{axis}" for kind in ("WR", "LN") for axis in "XYZ"))
)
DEVICE_FORMATS = {
    "ActiGraph": (ACTIGRAPH + "Accelerometer X,Accelerometer Y,Accelerometer Z\n", "{x},{y},{z}"),
    "ActiGraph without a header": (ACTIGRAPH, "{x},{y},{z}"),
    "ActiGraph, padded, y first": (ACTIGRAPH.replace("\n", ",,\n") + "Acc Y,Acc X,Acc Z\n", "{y},{x},{z}"),
    "padded, without a header": (ACTIGRAPH.replace("\n", ",,\n"), "{x},{y},{z}"),
    "calibration rows": ("gain\n" + "1,0,0,0\n" * 30 + "notes\n" * 9 + "time,z,y,x\n", "{s},{z},{y},{x}"),
    "GENEActiv": (
        "Device Type,GENEActiv\nMeasurement Frequency,50.0 Hz\nStart Time,2024-03-14 10:20:55:000\n"
        "Range,-8 to 8\nResolution,0.0039\nUnits,g\n",
        "{at:%Y-%m-%d %H:%M:%S}:{milli:03d},{x},{y},{z}",
    ),
    "Shimmer": (f'"sep=\t"\n{SHIMMER}\t\nms' + "\tm/(s^2)" * 6 + "\t\n", "{epoch}\t1\t2\t9\t{X}\t{Y}\t{Z}\t"),
    "Xsens MT": (
        "// Update Rate: 50.0Hz\n// Filter Profile: human (46.1)\n"
        "PacketCounter\tSampleTimeFine\tAcc_X\tAcc_Y\tAcc_Z\tFreeAcc_X\tFreeAcc_Y\tFreeAcc_Z\n",
        "{n:05d}\t{tick}\t{X}\t{Y}\t{Z}\t0\t0\t0",
    ),
    "Xsens MT, empty clocks": (
        "// Update Rate: 50.0Hz\nPacketCounter\tSampleTimeFine\tSecond\tUTC_Second\tAcc_X\tAcc_Y\tAcc_Z\n",
        "{n:05d}\t\t\t\t{X}\t{Y}\t{Z}",
    ),
    "Xsens DOT": (
        "sep=,\nDeviceTag:,Xsens DOT,\nOutputRate:,50Hz,\nStartTime:,2024-03-14_10:20:55_123 CET,\n\n"
        "PacketCounter,SampleTimeFine,Euler_X,Euler_Y,Euler_Z,Acc_X,Acc_Y,Acc_Z,\n",
        "{n}, {us}, 1, 2, 3, {X}, {Y}, {Z}, ",
    ),
    "MetaWear": (
        "time (01:00),x-axis (g),y-axis (g),z-axis (g)\n",
        "{at:%Y-%m-%dT%H.%M.%S.%f},{x},{y},{z}",
    ),
    "Polar": (
        "Phone timestamp;sensor timestamp [ms];X [g];Y [g];Z [g]\n",
        "2024-03-14T{late};{ms};{x};{y};{z}",
    ),
    "WitMotion": (
        "Time,Device name,Chip Time(),Acceleration X(g),Acceleration Y(g),Acceleration Z(g),Angle X(°)\n",
        " {late},WT901(c3:5a:11:2f:08:e1),2015-1-1 {at.hour}:{at.minute}:{at.second}:{milli},{x},{y},{z},3",
    ),
    "an address in each row": ("time,mac,x,y,z\n", "{s},D4:22:CD:00:38:5A,{x},{y},{z}"),
    "unpadded after a point": ("time,x,y,z\n", "{at.hour}:{at.minute}:{at.second}.{milli},{x},{y},{z}"),
    "16-bit clock": ("millis,x,y,z\n", "{ms16},{x},{y},{z}"),
    "Empatica": ("1710411655.0, 1710411655.0, 1710411655.0\n50.0, 50.0, 50.0\n", "{x},{y},{z}"),
    "Empatica, dated": (",".join(["2024-03-14 10:20:55"] * 3) + "\n50.0,50.0,50.0\n", "{x},{y},{z}"),
    "OpenSignals": (
        f"# Text\n# {json.dumps({'00:07': describe_device(['ECG', 'XYZ', 'XYZ', 'XYZ'])})}\n# EndOfHeader\n",
        "{seq}\t0\t7\t{x}\t{y}\t{z}\t",
    ),
    "OpenSignals, two devices": (
        "# "
        + json.dumps(
            {
                "b": describe_device(["ACC"] * 3, position=1),
                "a": describe_device(["EDA"], position=0),
            }
        )
        + "\n",
        "{seq}\t0\t7\t{seq}\t0\t{x}\t{y}\t{z}\t",
    ),
    "JSON over many lines": (
        json.dumps({"fs": 50, "columns": ["az", "ay", "ax"], "units": ["m/s2"] * 3}, indent=1) + "\n",
        "{Z},{Y},{X}",
    ),
    "names in other separators": ("# Columns: t, az, ay, ax\n", "{s} {z} {y} {x}"),
    "names after a key": ("Fields: az,ay,ax\nSampling interval: 20 ms\n", "{z},{y},{x}"),
    "a line for each name": (
        "% column 1: acc z\n% column 2: acc y\n% column 3: acc x\n% fs=50\n",
        "{z} {y} {x}",
    ),
    "AcqKnowledge": (
        "a.acq\n20 msec/sample\n3 channels\nAccel Z\ng\nAccel Y\ng\nAccel X\ng\nmilliSec\tCH1\tCH2\tCH3\t\n",
        "{ms}\t{z}\t{y}\t{x}\t",
    ),
    "filter cutoff in the preamble": (
        "Low-pass at 5 Hz\nHeart rate: 61\nRecorded at 50 Hz\nx,y,z\n",
        "{x},{y},{z}",
    ),
    "a key before the names": (";SampleRate, 50,Hz\n;Headers, time,Az,Ay,Ax\n", "{s},{z},{y},{x}"),
    "one name for three axes": ("# Sampling Rate (Hz):= 50.00\n# Labels:= ACC\n", "{x}\t{y}\t{z}"),
    "names within a sentence": ("# sampled at 50Hz, columns: z y x\n", "{z} {y} {x}"),
    "subject name in the preamble": ("# Name: Jo van Dam\n# 50 Hz\n", "{x},{y},{z}"),
    "Shimmer, raw and calibrated": (
        "Timestamp,Accel X,Accel X,Accel Y,Accel Y,Accel Z,Accel Z\nCAL,RAW,CAL,RAW,CAL,RAW,CAL\n"
        "mSecs" + ",no units,m/(sec^2)" * 3 + "\n",
        "{ms},2000,{X},2100,{Y},2500,{Z}",
    ),
    "another language": (
        "时间,磁场X,磁场Y,磁场Z,加速度X(g),加速度Y(g),加速度Z(g)\n",
        "{clock},1,2,3,{x},{y},{z}",
    ),
    "chips of other kinds": (
        "time,ITG3200_X,ITG3200_Y,ITG3200_Z,ADXL345_X,ADXL345_Y,ADXL345_Z\n",
        "{s},1,2,3,{x},{y},{z}",
    ),
    "ROS": ("%time," + ",".join(f"field.linear_acceleration.{a}" for a in "xyz") + "\n", "{s},{X},{Y},{Z}"),
    "Android": (
        "#\tstartTime:1\n",
        "{epoch}\tTYPE_ACCELEROMETER\t{X}\t{Y}\t{Z}\t2\n{epoch}\tTYPE_GYROSCOPE\t0.1\t0\t0\t3",
    ),
    "numbered values": (
        "time,sensor,value0,value1,value2\n",
        "{s},Accelerometer,{X},{Y},{Z}\n{s},Gyro,0,1,0",
    ),
    "seconds and their parts": ("sec,ms,x,y,z\n", "{whole},{milli},{x},{y},{z}"),
    "maximum timestamp first": ("time,x,y,z\n4294967295,1,1,1\n", "{ms},{x},{y},{z}"),
    "a clock before the labels": ("", "{ms} X:{x} Y:{y} Z:{z}"),
    "monitor, a banner like a header": (
        "10:20:54.000 -> ADXL345, hook up, guide\n",
        "{clock} -> {x}, {y}, {z}",
    ),
    "zeros first": ("timestamp,x,y,z\n0,0,0,0\n", "{epoch},{x},{y},{z}"),
    "an unset clock first": (
        "time,x,y,z\n1970-01-01 00:00:00.0,0,0,1\n",
        "{at:%Y-%m-%d %H:%M:%S.%f},{x},{y},{z}",
    ),
    "an earlier run first": ("81200,0,0,1\n81220,0,0,1\nreset\n", "{ms},{x},{y},{z}"),
    "truncated first line": ("51,0.8\n", "{ms},{x},{y},{z}"),
    "corrupt time column": ("time,seconds_elapsed,x,y,z\n", '"1,7104116{ms:06d}E+18",{s},{x},{y},{z}'),
    "decimal commas in unused columns": (
        "time,x,y,z,a,b,c,d\n",
        '{s},{x},{y},{z},"0,{n}","1,{n}","2,{n}","3,{n}"',
    ),
    "rows that end in a semicolon": ("", "{ms},{x},{y},{z};"),
    "monitor": ("10:20:54.100 -> ADXL345 ready\n", "{clock} -> {x},{y},{z}"),
    "monitor, header": ("10:20:54.100 -> Z\tY\tX\n", "{clock} -> {z}\t{y}\t{x}"),
    "monitor and board clock": ("", "{late} -> {ms},{x},{y},{z}"),
    "monitor and named clock": ("10:20:54.100 -> millis,ax,ay,az\n", "{late} -> {ms},{x},{y},{z}"),
    "monitor, slashes": ("", "{clock} -> {x}/{y}/{z}"),
    "PlatformIO": ("--- Terminal on COM3 | 115200 8-N-1\n", "{clock} > {x} {y} {z}"),
    "brackets": ("", "[2024-03-14 {clock}] {x}, {y}, {z}"),
    "Bluetooth terminal": ("", "{clock} {x},{y},{z}"),
    "Adafruit ADXL345": (
        "10:20:54.000 -> Sensor:       ADXL345\n10:20:54.000 -> Max Value:    -156.91 m/s^2\n"
        "10:20:54.000 -> Data Rate:    100  Hz\n10:20:54.000 -> Range:         +/- 16  g\n",
        "{clock} -> X: {X}  Y: {Y}  Z: {Z}  m/s^2 ",
    ),
    "Adafruit MPU6050": (
        "MPU6050 Found!\n",
        "{clock} -> Acceleration X: {X}, Y: {Y}, Z: {Z} m/s^2\n"
        "{clock} -> Rotation X: 0.1, Y: 0.0, Z: 0.3 rad/s\n"
        "{clock} -> Temperature: 25.1 degC\n{clock} -> ",
    ),
    "labelled time": ("", "t={ms} ms x={x}g y={y}g z={z}g"),
    "bars": ("", "Time = {ms} | AcX = {x} | AcY = {y} | AcZ = {z} | Tmp = 25 | GyX = 1 | GyY = 2 | GyZ = 3"),
    "JSON lines": ("", '{{"ts": {epoch}, "acc": {{"x": {x}, "y": {y}, "z": {z}}}, "gyro": [1, 2, 3]}}'),
    "labels in cells of their own": ("", "time,{ms},z,{z},y,{y},x,{x}"),
}
UNTIMED_FORMATS = {
    "plotter": "ax:{x},ay:{y},az:{z}",
    "plotter, tabs": "X:{x}\tY:{y}\tZ:{z}",
    "suffixed": "Xa= {x}   Ya= {y}   Za= {z}",
    "raw and scaled": " Xraw = 77 Yraw = -128 Zraw = 205\n Xnorm = {X} Ynorm = {Y} Znorm = {Z}",
    "a line for each axis": ">z:{z}\n>y:{y}\n>x:{x}",
    "headings": "Gyroscope:\n X = 1\n Y = 2\n Z = 3\nAccelerometer:\n X = {x}\n Y = {y}\n Z = {z}\n",
    "distinguished by units": "X: 1 Y: 2 Z: 3 rad/s\nX: {X} Y: {Y} Z: {Z} m/s^2",
    "one label": "accel: {x}, {y}, {z}",
    "one label for each sensor": "Acc(g):\t{x}\t{y}\t{z}\tGyro(dps):\t1\t2\t3",
    "axes before the values": "X,Y,Z = {x}, {y}, {z}",
    "no colons": "X {x} Y {y} Z {z}",
    "no space after the label": "X{x} Y{y} Z{z}",
    "tuples": "({X}, {Y}, {Z})",
    "units after the values": "{X} m/s^2, {Y} m/s^2, {Z} m/s^2",
}


@pytest.mark.parametrize("format_name", DEVICE_FORMATS)
def test_device_format_needs_no_option(tmp_path, format_name):
    assert_matches_signal(read_recording(save(tmp_path, format_table(*DEVICE_FORMATS[format_name]))))


@pytest.mark.parametrize("format_name", UNTIMED_FORMATS)
def test_log_without_time_needs_only_the_rate(tmp_path, format_name):
    path = save(tmp_path, format_table("Data Rate: 100 Hz\n", UNTIMED_FORMATS[format_name]))
    assert_matches_signal(read_recording(path, rate_hz=RATE_HZ))
    with pytest.raises(ChestwaveError, match="--rate"):
        read_recording(path)


WORDS = st.sampled_from(["Start Time 10:20:30", "3/14/2024", "Gain", "12", "0.5", "", "Battery", "Day", "x"])


@given(preamble=st.lists(st.lists(WORDS, min_size=1, max_size=4), max_size=30), order=st.permutations("xyz"))
def test_header_is_detected_below_any_preamble(tmp_path_factory, preamble, order):
    preamble_text = "".join(",".join((line + [""] * 4)[:4]) + "\n" for line in preamble)
    content = format_table(
        f"{preamble_text}time,{','.join(order)}\n", "{s}," + ",".join(f"{{{axis}}}" for axis in order)
    )
    assert_matches_signal(read_recording(save(tmp_path_factory.getbasetemp(), content)))


@settings(max_examples=25)
@given(
    order=st.permutations("xyz"),
    label=st.sampled_from(["{}", "a{}", "Accel {}", "ADXL345_{}", "{}-axis"]),
    assignment=st.sampled_from([":", ": ", "=", " = "]),
    separator=st.sampled_from([",", ", ", " ", "\t", " | ", "\n{clock} -> "]),
)
def test_labelled_log_reads_in_any_syntax(tmp_path_factory, order, label, assignment, separator):
    pattern = "{clock} -> " + separator.join(f"{label.format(axis)}{assignment}{{{axis}}}" for axis in order)
    assert_matches_signal(read_recording(save(tmp_path_factory.getbasetemp(), format_table("", pattern))))


def test_log_with_a_truncated_first_value_loses_only_that_sample(tmp_path):
    recording = read_recording(save(tmp_path, format_table("30,-0.48,0.8\n", "{x},{y},{z}")), rate_hz=RATE_HZ)
    assert np.isnan(recording.acceleration_g[0]).all()
    assert_matches_signal(recording.between(1 / RATE_HZ, 99))


def test_malformed_log_line_becomes_a_gap(tmp_path):
    lines = format_table("", UNTIMED_FORMATS["plotter"]).splitlines(keepends=True)
    lines[100], lines[200] = "ax:0.3,a?\n", "?\x7f?\n"
    recording = read_recording(save(tmp_path, "".join(lines)), rate_hz=RATE_HZ)
    assert [gap.start_s for gap in recording.gaps] == [2]
    assert "skipped lines without numbers (1)" in recording.notices[0]


def test_corrupt_timestamp_drops_only_its_row(tmp_path):
    content = format_table("time,x,y,z\n", "{epoch},{x},{y},{z}").replace(str(EPOCH_MS + 2000), "17")
    assert [(gap.start_s, gap.end_s) for gap in read_recording(save(tmp_path, content)).gaps] == [(2, 2.02)]


@pytest.mark.parametrize(
    ("header", "pattern"),
    [("time,belt", "{at:%Y-%m-%dT%H:%M:%S.%f}+01:00,{f}"), ("time,belt,note", "{s},{f},mode=1 gain=2")],
)
def test_label_like_cell_does_not_make_a_table_a_log(tmp_path, header, pattern):
    recording = read_recording(save(tmp_path, format_table(f"{header}\n", pattern)))
    np.testing.assert_allclose(recording.reference.values, VALUES[:, 3], atol=1e-5)


def test_counter_reveals_lost_samples(tmp_path):
    rows = [n for n in range(ROW_COUNT) if not 110 <= n < 115]
    recording = read_recording(
        save(tmp_path, format_table("# Sample rate: 50 Hz\nnSeq,x,y,z\n", "{seq},{x},{y},{z}", rows))
    )
    assert [(gap.start_s, gap.end_s) for gap in recording.gaps] == [(2.2, 2.3)]


def test_rate_option_and_timestamps_override_the_stated_rate(tmp_path):
    untimed = read_recording(
        save(tmp_path, format_table("# fs = 100\nx,y,z\n", "{x},{y},{z}")), rate_hz=RATE_HZ
    )
    timed = read_recording(save(tmp_path, format_table("# fs = 100\ntime,x,y,z\n", "{s},{x},{y},{z}")))
    for recording in (untimed, timed):
        assert_matches_signal(recording)
        assert "states 100 Hz" in recording.notices[0]


def test_conflicting_stated_rates_require_the_rate_option(tmp_path):
    with pytest.raises(ChestwaveError, match="--rate"):
        read_recording(
            save(tmp_path, format_table("ECG sample rate: 500\nACC sample rate: 50\nx,y,z\n", "{x},{y},{z}"))
        )


def test_stated_rate_overrides_arrival_times(tmp_path):
    content = format_table("%Sample Rate = 50 Hz\ntime,x,y,z\n", "{late},{x},{y},{z}")
    np.testing.assert_allclose(
        read_recording(save(tmp_path, content)).acceleration_g[:, 0], VALUES[:, :3], atol=2e-4
    )


def test_zero_padded_accelerometer_is_interpolated(tmp_path):
    rows = format_table("", "{s},{x},{y},{z}").split()
    lines = [row.partition(",")[0] + ",0,0,0" if n % 5 else row for n, row in enumerate(rows)]
    recording = read_recording(save(tmp_path, "\n".join(["time,x,y,z", *lines[:496], ""])))
    np.testing.assert_allclose(recording.acceleration_g[:, 0], VALUES[:496, :3], atol=2e-4)


def format_labchart_header(day, titles="Pulse\tFlow"):
    return (
        f"Interval=\t0.02 s\nExcelDateTime=\t{day:.14e}\t14/03/2024 12:00:00\nTimeFormat=\tStartOfBlock\n"
        f"DateFormat=\t\nChannelTitle=\t{titles}\nRange=\t2.000 V\t10.00 V\nUnitName=\t*\tL/min\n"
        "TopValue=\t2\t600\nBottomValue=\t-2\t-600\n"
    )


@pytest.mark.parametrize("decimal", ".,")
@pytest.mark.parametrize("pattern", ["{s}\t{x}\t{f}", "{x}\t{f}"])
def test_labchart_flow_is_calibrated_and_comments_become_markers(tmp_path, pattern, decimal):
    lines = format_table(format_labchart_header(45365.5), pattern).replace(".", decimal).splitlines()
    lines[9 + 100] += "\t#* deep breath "
    recording = read_recording(save(tmp_path, "\n".join([*lines, ""])))
    np.testing.assert_allclose(recording.reference.values, VALUES[:, 3] / 60, atol=1e-6)
    assert (recording.sample_rate_hz, recording.reference.calibrated) == (RATE_HZ, True)
    assert recording.markers == (Marker(2, "deep breath"),)


def test_pause_between_labchart_blocks_is_a_gap(tmp_path):
    blocks = [
        format_table(format_labchart_header(45365.5 + start_s / 86400), "{s}\t{x}\t{f}")
        for start_s in (0, 15)
    ]
    recording = read_recording(save(tmp_path, "".join(blocks)))
    assert [(gap.start_s, gap.end_s) for gap in recording.gaps] == [(10, 15)]
    assert recording.started == datetime(2024, 3, 14, 12)


def test_start_time_is_read_from_the_preamble(tmp_path):
    assert read_recording(save(tmp_path, format_table(*DEVICE_FORMATS["Empatica"]))).started == START.replace(
        tzinfo=UTC
    )


def test_error_names_the_row_and_shows_the_parsed_header(tmp_path):
    content = format_table("timestamp,x,y,z\n", "{epoch},{x},{y},{z}") + "9710411655000,0,0,1\n"
    with pytest.raises(ChestwaveError) as raised:
        read_recording(save(tmp_path, content))
    assert "from data row 500 to 501" in str(raised.value)
    assert "header [timestamp | x | y | z] and the first row [1710411655000 | 0.30000 |" in str(raised.value)


@pytest.mark.parametrize("rate_hz", [0.5, 1, 2])
def test_standard_table_is_in_seconds_at_low_rates(tmp_path, rate_hz):
    content = "time,belt\n" + "".join(f"{n / rate_hz},{n % 4}\n" for n in range(240))
    assert read_recording(save(tmp_path, content)).sample_rate_hz == rate_hz
