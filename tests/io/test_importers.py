"""Reading the exports of phone apps and lab systems: synthetic files, then real ones."""

import sys
from datetime import UTC, datetime

import edfio
import numpy as np
import pyedflib
import pytest

from chestwave.core.annotations import Marker
from chestwave.core.errors import ChestwaveError
from chestwave.io.read import read_recording
from tests.io.tables import HEADER, assert_clean, rows, save, signals, text, workbook, zipped

TIME_S = np.arange(400) / 80
XYZ_M_S2 = signals(TIME_S)[:, :3] * 9.80665
START_NS = 1_700_000_000 * 10**9


def make_phyphox_table(values, unit="m/s^2"):
    return text(
        ["Time (s)", *(f"{axis} ({unit})" for axis in "XYZ")], np.column_stack([TIME_S, values]).tolist()
    )


def make_logger_table(values):
    body = [[START_NS + round(t * 1e9), t, *row[::-1]] for t, row in zip(TIME_S, values, strict=True)]
    return text(["time", "seconds_elapsed", "z", "y", "x"], body)


def test_workbook_equals_its_table(tmp_path):
    assert_clean(read_recording(workbook(tmp_path, [["Day two"], HEADER, *rows()])))


def test_workbook_with_distant_cell_is_rejected(tmp_path):
    distant_cell = '0</v></c><c r="XFD1048576"><v>1'
    with pytest.raises(ChestwaveError, match="too many cells"):
        read_recording(workbook(tmp_path, [HEADER, *rows(), [distant_cell]]))


def test_phyphox_accelerometer_is_selected_among_sensors(tmp_path):
    members = {
        "Gyroscope.csv": make_phyphox_table(XYZ_M_S2, "rad/s"),
        "Linear Accelerometer.csv": make_phyphox_table(0 * XYZ_M_S2),
        "Gravity.csv": make_phyphox_table(XYZ_M_S2[::-1]),
        "Accelerometer.csv": make_phyphox_table(XYZ_M_S2),
        "__MACOSX/._Accelerometer.csv": "\0\5",
    }
    assert_clean(read_recording(zipped(tmp_path, members)), reference=False)


def test_phyphox_pause_is_gap(tmp_path):
    events = "event;experiment time;system time\nSTART;0;1,7E9\nPAUSE;2;1700000002\nSTART;2,0;1700000012\n"
    recording = read_recording(
        zipped(tmp_path, {"Raw Data.csv": make_phyphox_table(XYZ_M_S2), "meta/time.csv": events})
    )
    assert [(gap.start_s, gap.end_s) for gap in recording.gaps] == [(2, 12)]
    assert recording.started == datetime.fromtimestamp(1.7e9, UTC)


@pytest.mark.parametrize("is_zipped", [True, False])
def test_sensor_logger_gravity_and_annotations_are_added(tmp_path, is_zipped):
    gravity = np.broadcast_to(XYZ_M_S2.mean(axis=0), XYZ_M_S2.shape)
    members = {
        "Accelerometer.csv": make_logger_table(XYZ_M_S2 - gravity),
        "Gravity.csv": make_logger_table(gravity),
        "Annotation.csv": f'time,seconds_elapsed,text\n{START_NS + 2 * 10**9},2,"hold, now"\n',
    }
    for name, content in members.items():
        save(tmp_path, content, name)
    recording = read_recording(
        zipped(tmp_path, {f"night/{n}": c for n, c in members.items()}) if is_zipped else tmp_path
    )
    assert_clean(recording, reference=False)
    assert recording.markers == (Marker(2, "hold, now"),)


def test_sensor_logger_without_gravity_names_required_file(tmp_path):
    path = save(tmp_path, make_logger_table(XYZ_M_S2 - XYZ_M_S2.mean(axis=0)), "Accelerometer.csv")
    for source in (path, tmp_path):
        with pytest.raises(ChestwaveError, match=r"gravity was removed.*TotalAcceleration\.csv"):
            read_recording(source)


def test_archive_with_several_recordings_is_rejected(tmp_path):
    with pytest.raises(ChestwaveError, match="several recordings"):
        read_recording(zipped(tmp_path, {"one.csv": text(), "two.csv": text()}))


@pytest.mark.parametrize(
    ("suffix", "file_type"), [("edf", pyedflib.FILETYPE_EDFPLUS), ("bdf", pyedflib.FILETYPE_BDFPLUS)]
)
def test_third_party_edf_is_resampled_to_accelerometer_rate(tmp_path, suffix, file_type):
    path = tmp_path / f"lab.{suffix}"
    channels = {"EEG": np.zeros(1000), "Abdo": signals(np.arange(1000) / 200)[:, 3]}
    channels |= {f"Acc {axis}": 1000 * signals(TIME_S)[:, n] for n, axis in enumerate("XYZ")}
    headers = [
        pyedflib.highlevel.make_signal_header(
            name, "mg", len(data) // 5, -1.1 * abs(data).max() // 1 - 1, 1000
        )
        | ({} if "Acc" in name else {"physical_max": 2, "dimension": "V"})
        for name, data in channels.items()
    ]
    metadata = {"startdate": datetime(2025, 1, 2, 3, 4, 5), "annotations": [[1.5, -1, "gap"]]}
    pyedflib.highlevel.write_edf(
        str(path),
        [np.ascontiguousarray(data) for data in channels.values()],
        headers,
        metadata,
        file_type=file_type,
    )
    recording = read_recording(path)
    assert (recording.sample_rate_hz, recording.reference.kind, recording.lost_frames) == (80, "belt", 0)
    assert (recording.started, recording.markers) == (metadata["startdate"], (Marker(1.5, "gap"),))
    np.testing.assert_allclose(recording.acceleration_g[:, 0], signals(TIME_S)[:, :3], atol=1e-4)
    np.testing.assert_allclose(recording.reference.values, signals(TIME_S)[:, 3], atol=3e-3)


def make_flow_edf():
    return edfio.Edf([edfio.EdfSignal(signals(TIME_S)[:, 3], 80, label="Flow")], annotations=[]).to_bytes()


def test_discontinuous_edf_keeps_gap(tmp_path):
    content = (
        make_flow_edf()
        .replace(b"EDF+C", b"EDF+D")
        .replace(b"+4\x14", b"+8\x14")
        .replace(b"+3\x14", b"+7\x14")
    )
    recording = read_recording(save(tmp_path, content, "night.rec"))
    assert [(gap.start_s, gap.end_s) for gap in recording.gaps] == [(3, 7)]
    np.testing.assert_allclose(recording.reference.values[560:], signals(TIME_S)[240:, 3], atol=1e-4)


def test_truncated_edf_gives_complete_records_with_notice(tmp_path):
    recording = read_recording(save(tmp_path, make_flow_edf()[:-10], "cut.edf"))
    assert (recording.duration_s, "not as long" in recording.notices[0]) == (4, True)


@pytest.mark.parametrize(
    ("library", "name", "content"),
    [("bioread", "a.acq", b"\0\0\0"), ("python_calamine", "a.xls", b"\xd0\xcf\x11\xe0")],
)
def test_missing_extra_error_has_install_command(tmp_path, monkeypatch, library, name, content):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ChestwaveError, match=r'pip install "\.\[formats\]"'):
        read_recording(save(tmp_path, content, name))


@pytest.mark.parametrize(
    ("name", "duration_s", "first_g"),
    [
        ("phyphox-with-g.zip", 18.23, [0.0383, 0.0034, 1.0044]),
        ("phyphox-tab.csv", 10.0, [0.0042, -0.0122, 1.0049]),
        ("phyphox.xls", 5.55, [0.0118, 0.0096, 1.0020]),
        ("sensor-logger", 81.0, [0.0129, -0.0002, 0.9856]),
        ("sensor-logger/TotalAcceleration.csv", 81.0, [0.0129, -0.0002, 0.9856]),
    ],
)
def test_real_phone_files_give_one_sensor_in_g(real_data, name, duration_s, first_g):
    recording = read_recording(real_data / "imports" / name)
    assert (recording.sensors, recording.gaps) == ((1,), ())
    assert recording.duration_s == pytest.approx(duration_s, abs=0.02)
    np.testing.assert_allclose(recording.acceleration_g[0, 0], first_g, atol=5e-4)


@pytest.mark.parametrize("name", ["phyphox-without-g.zip", "physics-toolbox-linear.csv"])
def test_real_files_without_gravity_name_required_export(real_data, name):
    with pytest.raises(ChestwaveError, match=r"gravity was removed.*Acceleration with g.*g-Force"):
        read_recording(real_data / "imports" / name)


@pytest.mark.parametrize(
    ("name", "kind", "rate_hz", "samples"),
    [("biopac.acq", "belt", 3.90625, 241), ("sleep.edf", "flow", 1, 300)],
)
def test_real_lab_files_give_reference(real_data, name, kind, rate_hz, samples):
    recording = read_recording(real_data / "imports" / name)
    assert (recording.sensors, recording.reference.kind) == ((), kind)
    assert (recording.sample_rate_hz, recording.samples) == (rate_hz, samples)


@pytest.mark.parametrize(("name", "rate_hz"), [("rig/holds.csv", 80), ("shirt/slow.csv", 64)])
def test_real_uniform_tables_are_read_exactly(real_data, name, rate_hz):
    path = real_data / "recordings" / name
    recording, table = read_recording(path), np.loadtxt(path, np.float32, delimiter=",", skiprows=1)
    assert (recording.sample_rate_hz, recording.notices) == (rate_hz, ())
    np.testing.assert_array_equal(recording.acceleration_g.reshape(len(table), -1), table[:, 1:-1])


@pytest.mark.parametrize(
    ("name", "duration_s"),
    [("paced/2s-pos1.txt", 28.7), ("still/m1-sit.csv", 197.1), ("still/w5-stand.csv", 187.3)],
)
def test_real_nonuniform_tables_keep_duration(real_data, name, duration_s):
    """The last file stalls for 1.7 s, and then delivers the 17 delayed rows at once."""
    recording = read_recording(real_data / "recordings" / name)
    assert (recording.duration_s, len(recording.gaps)) == (pytest.approx(duration_s, abs=0.1), 0)


@pytest.mark.parametrize(
    ("platform", "standardisation", "sign"),
    [("ios", ",false", -1), ("ios", "", -1), ("ios", ",true", 1), ("android", ",false", 1)],
)
def test_sensor_logger_sign_is_platform_independent(tmp_path, platform, standardisation, sign):
    metadata = (
        f"version,platform{',standardisation' * bool(standardisation)}\n3,{platform}{standardisation}\n"
    )
    members = {
        "Accelerometer.csv": make_logger_table(sign * XYZ_M_S2 / 4),
        "Gravity.csv": make_logger_table(sign * XYZ_M_S2 * 3 / 4),
        "Metadata.csv": metadata,
    }
    assert_clean(read_recording(zipped(tmp_path, members)), reference=False)
    save(tmp_path, metadata, "Metadata.csv")
    table_path = save(tmp_path, make_logger_table(sign * XYZ_M_S2), "AccelerometerUncalibrated.csv")
    for source in (table_path, tmp_path):
        assert_clean(read_recording(source), reference=False)


def padded_edf(fill_value, selection, labels=("Acc X", "Acc Y", "Acc Z", "Resp"), annotations=None):
    """Return an EDF with an asymmetric physical range, in which a digital zero is 1 g."""
    digital = np.rint((signals(TIME_S) - 1) / 3 * 2000).astype(np.int16)[:, -len(labels) :]
    channels = [
        edfio.EdfSignal(np.zeros(400), 80, label=label, physical_range=(-2, 4), digital_range=(-2000, 2000))
        for label in labels
    ]
    digital[selection] = fill_value
    for channel, values in zip(channels, digital.T, strict=True):
        channel.digital[:] = values
    return edfio.Edf(channels, annotations=annotations).to_bytes()


@pytest.mark.parametrize("fill_value", [0, -667, -2000, -32768, 32767])
def test_third_party_edf_padding_is_missing_data(tmp_path, fill_value):
    recording = read_recording(save(tmp_path, padded_edf(fill_value, np.r_[160:240, 382:400]), "lab.edf"))
    assert (recording.samples, [(gap.start_s, gap.end_s) for gap in recording.gaps]) == (382, [(2, 3)])
    assert "as missing (1.23 s)" in recording.notices[1]
    belt = read_recording(save(tmp_path, padded_edf(fill_value, np.s_[382:], ["Resp"]), "belt.edf"))
    np.testing.assert_allclose(belt.reference.values, signals(TIME_S)[:382, 3], atol=1e-3)


def test_edf_flow_at_zero_is_not_padding(tmp_path):
    assert read_recording(save(tmp_path, padded_edf(-667, np.s_[100:300], ["Flow"]), "flow.edf")).gaps == ()


def test_edf_skip_annotation_is_missing_data(tmp_path):
    skips = [edfio.EdfAnnotation(onset_s, 0.5, "BAD_ACQ_SKIP") for onset_s in (1, 4.5)]
    recording = read_recording(save(tmp_path, padded_edf(7, np.s_[360:], annotations=skips), "mne.edf"))
    assert (recording.samples, recording.lost_frames, recording.markers) == (360, 40, ())
