import gzip
import sys

import numpy as np
import pytest

from chestwave.core.annotations import Marker
from chestwave.core.errors import ChestwaveError
from chestwave.io.read import read_recording
from tests.io.tables import assert_clean, save, signals, text
from tests.io.xdfs import encode_footer, info, xdf

TIME_S = np.arange(2400) / 80
VALUES = signals(TIME_S)
XYZ = VALUES[:, :3]
START_S = 5000.0
CHESTWAVE_ACQUISITION = "<acquisition><manufacturer>Chestwave</manufacturer></acquisition>"
AXIS_CHANNELS = [(f"a1_{axis}", "g", "Accelerometer") for axis in "xyz"]
SENSOR = (info("Chest", "Accelerometer", 80, AXIS_CHANNELS), START_S + TIME_S, XYZ)


def read_streams(directory, *streams, **options):
    return read_recording(save(directory, xdf(*streams), "run.xdf"), **options)


def make_belt_stream(header=None, rate_hz=50):
    """Return a stream that starts 2 s before the sensor, on a clock an hour behind and 200 ppm fast."""
    time_s = np.arange(-2 * rate_hz, 33 * rate_hz) / rate_hz
    local_time_s = START_S - 3600 + time_s * 1.0002
    offsets = [
        (local_time_s[n], START_S + time_s[n] - local_time_s[n]) for n in range(0, len(time_s), 5 * rate_hz)
    ]
    return header or info("Belt", "Respiration", rate_hz, 1), local_time_s, signals(time_s)[:, 3:], offsets


def test_chestwave_streams_are_read_without_estimate_as_reference(tmp_path):
    mounted = CHESTWAVE_ACQUISITION + "<setup><standard_mounting>true</standard_mounting></setup>"
    raw = info("Chestwave", "Accelerometer", 80, [*AXIS_CHANNELS, ("flow", "L/s", "Airflow")], more=mounted)
    estimate = (
        info(
            "Chestwave breathing",
            "Respiration",
            80,
            [("flow_estimate", "a.u.", "Respiration")],
            more=CHESTWAVE_ACQUISITION,
        ),
        START_S + TIME_S,
        -VALUES[:, 3:],
    )
    markers = (info("Cues", "Markers", 0, 1, "string"), [START_S - 9, START_S + 2.5], [["early"], ["hold é"]])
    recording = read_streams(tmp_path, estimate, markers, (raw, START_S + TIME_S, VALUES))
    assert_clean(recording, 2400)
    assert (recording.reference.calibrated, recording.standard_mounting) == (True, True)
    assert recording.markers == (Marker(2.5, "hold é"),)
    assert read_streams(tmp_path, estimate, SENSOR).reference is None


@pytest.mark.parametrize(
    "header",
    [
        None,
        info("RB-1", "Misc", 50, [("Resp", "V")]),
        info("Amp", "EEG", 50, [("AUX1", "V", "Respiration")]),
        info("GDX-RB respiration belt", "", 50, [("Force", "N")]),
    ],
)
def test_belt_on_another_clock_is_aligned(tmp_path, header):
    sensor_stream = (
        info("Chest", "Accelerometer", 80, [*AXIS_CHANNELS, ("flow", "V")]),
        START_S + TIME_S,
        VALUES * [1, 1, 1, 0],
    )
    recording = read_streams(tmp_path, make_belt_stream(header), sensor_stream)
    assert (recording.samples, recording.reference.kind) == (2400, "belt")
    np.testing.assert_allclose(recording.reference.values, VALUES[:, 3], atol=2e-3)


@pytest.mark.parametrize(
    ("header", "scale"),
    [
        (info("Muse", "ACC", 80, [(axis, "g", "accelerometer") for axis in "XYZ"]), 1),
        (info("Polar H10 7A", "Accelerometer", 80, 3, "int16"), 1000),
        (info("phone accelerometer", "other", 0, 3), 9.80665),
        (
            info(
                "Band",
                "Mocap",
                80,
                [(f"c{a}", "meters_per_second_squared", f"Acceleration{a}") for a in "XYZ"],
            ),
            9.80665,
        ),
        (info("OpenSignals", "00:07:80", 80, [(f"ACC{n}", "g") for n in range(3)]), 1),
    ],
)
def test_third_party_accelerometer_is_detected_beside_gyroscope(tmp_path, header, scale):
    gyroscope = (info("Turning", "Gyroscope", 80, [(axis, "") for axis in "XYZ"]), START_S + TIME_S, XYZ / 50)
    eeg = (info("Cap", "EEG", 80, [("Fz", "microvolts"), ("Cz",), ("Pz",)]), START_S + TIME_S, XYZ * 30)
    recording = read_streams(tmp_path, gyroscope, eeg, (header, START_S + TIME_S, XYZ * scale))
    assert (recording.sensors, recording.reference) == ((1,), None)
    np.testing.assert_allclose(recording.acceleration_g[:, 0], XYZ, atol=1.1e-3)


@pytest.mark.parametrize("max_delay_s", [0, 0.01, 0.1])
def test_short_gap_is_preserved_under_timestamp_jitter(tmp_path, max_delay_s):
    received_indices = np.r_[:1000, 1040:2400]
    delay_s = np.repeat(np.random.default_rng(0).uniform(0, max_delay_s, 300), 8)
    recording = read_streams(
        tmp_path, (SENSOR[0], (START_S + TIME_S + delay_s)[received_indices], XYZ[received_indices])
    )
    (gap,) = recording.gaps
    assert (gap.start_s, gap.end_s) == pytest.approx((12.5, 13), abs=0.03)
    assert recording.sample_rate_hz == pytest.approx(80, rel=2e-3)
    assert np.nanmax(np.abs(recording.acceleration_g[:, 0] - signals(recording.time_s)[:, :3])) < 0.003


@pytest.mark.parametrize(("samples", "gap_interval", "gap_s"), [(320, 240, 0.305), (2400, 200, 0.1537)])
def test_uniform_segments_keep_gaps_and_values_at_any_phase(tmp_path, samples, gap_interval, gap_s):
    time_s = TIME_S[:samples] + gap_s * (np.arange(samples) // gap_interval)
    recording = read_streams(tmp_path, (SENSOR[0], START_S + time_s, XYZ[:samples]))
    assert (recording.sample_rate_hz, len(recording.gaps)) == (80, (samples - 1) // gap_interval)
    valid_mask = np.isfinite(recording.acceleration_g[:, 0, 0])
    np.testing.assert_array_equal(recording.acceleration_g[valid_mask, 0], XYZ[:samples].astype(np.float32))
    np.testing.assert_allclose(recording.time_s[valid_mask], time_s, atol=0.5 / 80)


def test_two_accelerometers_are_selected_by_stream_name(tmp_path):
    chest = (info("Chest", "ACC", 80, 3), START_S + TIME_S, XYZ)
    abdomen = (info("Belly", "ACC", 80, 3), START_S + TIME_S + 1, -XYZ)
    with pytest.raises(ChestwaveError, match="positions"):
        read_streams(tmp_path, chest, abdomen)
    recording = read_streams(tmp_path, chest, abdomen, columns="a8=chest,a2=belly")
    assert (recording.sensors, recording.samples) == ((2, 8), 2480)
    np.testing.assert_allclose(recording.acceleration_g[80:, 0], -XYZ, atol=1e-6)
    assert_clean(read_streams(tmp_path, abdomen, SENSOR), 2400, reference=False)


def test_stream_named_chest_is_not_belt(tmp_path):
    assert (
        read_streams(tmp_path, SENSOR, make_belt_stream(info("Chest strap", "ECG", 50, 1))).reference is None
    )


def test_belt_stream_may_include_rate_channel(tmp_path):
    header = info("GDX", "Respiration", 80, [("Breaths", "bpm"), ("Force", "N")])
    assert_clean(read_streams(tmp_path, SENSOR, (header, START_S + TIME_S, VALUES[:, 2:])), 2400)


def test_numeric_triggers_are_markers(tmp_path):
    triggers = (info("Port", "Markers", 0, 1, "int16"), [START_S + 1], [[17]])
    assert read_streams(tmp_path, SENSOR, triggers).markers == (Marker(1, "17"),)


def test_xdf_is_accepted_as_reference_file(tmp_path):
    reference = save(tmp_path, gzip.compress(xdf(SENSOR, make_belt_stream())), "lab.xdfz")
    recording = read_recording(save(tmp_path, text()), reference=reference, reference_offset_s=-2)
    np.testing.assert_allclose(recording.reference.values, VALUES[:400, 3], atol=2e-3)


def test_damage_loses_only_its_chunk(tmp_path):
    content = bytearray(xdf(SENSOR))
    offset = content.index(np.float64(START_S + 2.5).tobytes()) - 17
    content[offset] = 99
    recording = read_recording(save(tmp_path, bytes(content[:-100]), "cut.xdf"))
    assert [(gap.start_s, gap.end_s) for gap in recording.gaps] == [(2.5, 5)]
    assert (recording.samples, "damaged or cut short" in recording.notices[0]) == (2200, True)


def test_error_without_signal_lists_streams(tmp_path):
    with pytest.raises(ChestwaveError, match=r"its streams are 'Cap \(EEG\)'"):
        read_streams(tmp_path, (info("Cap", "EEG", 80, 3), TIME_S, XYZ))


def test_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyxdf", None)
    with pytest.raises(ChestwaveError, match=r'pip install "\.\[lsl\]"'):
        read_streams(tmp_path, SENSOR)


def add_source_id(header, name):
    return header.replace("<type>", f"<source_id>{name}</source_id><type>", 1)


@pytest.mark.parametrize("order", [1, -1])
def test_restarted_stream_is_one_sensor_with_gap(tmp_path, order):
    header = add_source_id(info("Strap", "ACC", 80, 3), "7A")
    parts = [(header, START_S + TIME_S[part], XYZ[part]) for part in (np.s_[:800], np.s_[1200:])]
    recording = read_streams(tmp_path, *parts[::order])
    assert (recording.sensors, [(gap.start_s, gap.end_s) for gap in recording.gaps]) == ((1,), [(10, 15)])
    np.testing.assert_allclose(recording.acceleration_g[1200:, 0], XYZ[1200:], atol=1e-6)


@pytest.mark.parametrize(("second_source_id", "start_offset_s"), [("7B", 40), ("7A", 1)])
def test_same_name_with_other_source_or_overlap_is_not_merged(tmp_path, second_source_id, start_offset_s):
    header = info("Strap", "ACC", 80, 3)
    with pytest.raises(ChestwaveError, match="positions"):
        read_streams(
            tmp_path,
            (add_source_id(header, "7A"), START_S + TIME_S, XYZ),
            (add_source_id(header, second_source_id), START_S + start_offset_s + TIME_S, XYZ),
        )


def test_options_suggested_by_error_work(tmp_path):
    reset_clock_stream = (SENSOR[0], START_S + TIME_S % 20, XYZ)
    with pytest.raises(ChestwaveError, match="--columns time=none and --rate"):
        read_streams(tmp_path, reset_clock_stream)
    assert_clean(
        read_streams(tmp_path, reset_clock_stream, columns="time=none", rate_hz=80), 2400, reference=False
    )
    assert read_streams(tmp_path, reset_clock_stream, columns="time=none", rate_hz=40).duration_s == 60
    in_ms = (SENSOR[0], 1000 * TIME_S, XYZ)
    with pytest.raises(ChestwaveError, match="--time-unit"):
        read_streams(tmp_path, in_ms)
    assert_clean(read_streams(tmp_path, in_ms, time_unit="ms"), 2400, reference=False)


def test_footer_excludes_invalid_clock_offset(tmp_path):
    offsets = [(300 + 5 * n, START_S - 300 + 1e-5 * (n % 3)) for n in range(6)] + [(7e5, -7e5)]
    marker_stream = (
        info("Cues", "Markers", 0, 1, "string"),
        [305, 320, 9e5],
        [["in"], ["out"], ["?"]],
        offsets,
    )
    content = xdf(SENSOR, marker_stream) + encode_footer(2, samples=2)
    markers = read_recording(save(tmp_path, content, "run.xdf")).markers
    assert [(round(marker.time_s, 3), marker.text) for marker in markers] == [(5, "in"), (20, "out")]
