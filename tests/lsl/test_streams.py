"""The commands against stock pylsl, on loopback."""

import signal
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import chestwave
from chestwave.core.annotations import Marker
from chestwave.core.recording import build_table_columns
from chestwave.io.formats.cwr_read import read_cwr
from chestwave.lsl import inlet as inlet_module
from chestwave.lsl import outlets as outlets_module
from chestwave.lsl.inlet import MarkerInlet
from chestwave.lsl.outlets import LslOutlets, compute_source_id
from chestwave.pipeline.streaming import StreamingEstimator
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso
from tests.io.xdfs import xdf

TIMEOUT_S = 60
RECORD = ("record", "--port", "virtual", "--sensors", "2,7", "--out", "x.cwr")
STREAM_TYPES = ("Accelerometer", "Respiration", "Markers")
TWO_STEPS = """
rest_s = 0
[[step]]
posture = "sitting"
seconds = 3
cues = [{at_s = 1, text = "Дышите <b>"}]
[[step]]
posture = "sitting"
seconds = 1
"""


@pytest.fixture(autouse=True)
def _working_directory(pylsl, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def wait_until(condition):
    deadline_s = time.monotonic() + TIMEOUT_S
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.02)


def open_inlet(pylsl, stream_type):
    (info,) = pylsl.resolve_byprop("type", stream_type, timeout=TIMEOUT_S)
    inlet = pylsl.StreamInlet(info)
    inlet.open_stream(TIMEOUT_S)
    return SimpleNamespace(inlet=inlet, info=inlet.info(TIMEOUT_S), values=[], timestamps_s=[])


def create_outlet(pylsl, name, channel_format="string", rate_hz=0, channels=1):
    return pylsl.StreamOutlet(pylsl.StreamInfo(name, "Stimuli", channels, rate_hz, channel_format, ""))


def make_block(sensors=(5,)):
    block = simulate_recording(Torso(), 1, sensors=sensors)
    block.metadata["source"].update(board="b", platform="virtual")
    return block


@pytest.fixture
def session(cli, pylsl, monkeypatch):
    """Return the streams of a two-step protocol, as received from the start, and its recordings."""
    streams = {}
    monkeypatch.setattr(
        "builtins.input",
        lambda _: (
            streams
            or streams.update({stream_type: open_inlet(pylsl, stream_type) for stream_type in STREAM_TYPES})
        ),
    )
    Path("p.toml").write_text(TWO_STEPS, encoding="utf-8")
    options = "protocol p.toml --port virtual --sensors 2,7 --subject P1 --out . --lsl"
    assert cli(*options.split()).status == 0
    for stream in streams.values():
        stream.values, stream.timestamps_s = stream.inlet.pull_chunk()
        del stream.inlet
    return streams, [read_cwr(f"P1_sitting_run{run}.cwr") for run in (1, 2)]


def test_consumer_receives_every_sample_with_labels_and_even_timestamps(session):
    streams, (first, second) = session
    raw, breathing, markers = streams.values()
    columns = [list(build_table_columns(recording).values())[1:] for recording in (first, second)]
    np.testing.assert_array_equal(np.transpose(raw.values), np.hstack(columns))
    assert raw.info.get_channel_labels() == list(build_table_columns(first))[1:]
    assert raw.info.get_channel_units() == [*"gggggg", "V"]
    assert (raw.info.name(), raw.info.nominal_srate()) == ("Chestwave", 80)
    steps_s = np.diff(raw.timestamps_s)
    assert np.flatnonzero(abs(steps_s - 1 / 80) > 1e-4).tolist() == [first.samples - 1]

    assert markers.values == [["Дышите <b>"]]
    assert markers.timestamps_s[0] - raw.timestamps_s[0] == pytest.approx(first.markers[0].time_s, abs=0.001)
    assert breathing.timestamps_s[0] == pytest.approx(raw.timestamps_s[0], abs=0.11)
    assert np.median(np.diff(breathing.timestamps_s)) == pytest.approx(
        1 / breathing.info.nominal_srate(), rel=0.01
    )
    assert np.isnan(breathing.values)[:, breathing.info.get_channel_labels().index("rate")].all()


def test_streams_round_trip_through_xdf(session):
    streams, (first, second) = session
    # As a recorder on another computer would store them, whose clock is an hour ahead.
    xdf_streams = [
        (s.info.as_xml(), s.timestamps_s, s.values, [(s.timestamps_s[0], 3600)]) for s in streams.values()
    ]
    Path("x.xdf").write_bytes(xdf(*xdf_streams))
    imported = chestwave.read("x.xdf")
    assert (imported.sensors, imported.reference.kind, imported.standard_mounting) == ((2, 7), "flow", True)
    assert imported.sample_rate_hz == pytest.approx(80, rel=0.002)
    (gap,) = imported.gaps
    rest_s = np.diff(streams["Accelerometer"].timestamps_s).max()
    assert (gap.start_s, gap.duration_s) == pytest.approx((first.duration_s, rest_s), abs=0.03)
    for recorded, start_s in ((first, 0), (second, gap.end_s)):
        cropped = imported.between(start_s, start_s + 0.9)
        np.testing.assert_array_equal(cropped.acceleration_g, recorded.acceleration_g[: cropped.samples])
        np.testing.assert_array_equal(cropped.reference.values, recorded.reference.values[: cropped.samples])
    assert imported.markers == (Marker(pytest.approx(first.markers[0].time_s, abs=0.002), "Дышите <b>"),)


def test_experiment_markers_are_recorded_at_their_timestamps(cli, pylsl):
    def run_experiment():
        raw, outlet = open_inlet(pylsl, "Accelerometer"), create_outlet(pylsl, "it's mine")
        assert outlet.wait_for_consumers(TIMEOUT_S)
        values, timestamp_s = raw.inlet.pull_sample(TIMEOUT_S)
        outlet.push_sample(["go"], timestamp_s + 0.5)
        wait_until(lambda: read_cwr("x.cwr").markers)
        return values

    with ThreadPoolExecutor() as pool:
        future = pool.submit(run_experiment)
        future.add_done_callback(lambda _: signal.raise_signal(signal.SIGINT))
        outcome = cli(*RECORD, "--lsl", "--lsl-markers", "it's mine")
    recording = read_cwr("x.cwr")
    rows = np.column_stack(list(build_table_columns(recording).values())[1:])
    (sample,) = np.flatnonzero(np.isclose(rows, future.result(), 0, 0, equal_nan=True).all(axis=1))[:1]
    assert [(m.text, round(m.time_s * 80)) for m in recording.markers] == [("go", sample + 40)]
    assert "Recorded 1 marker from it's mine." in outcome.out


def test_markers_of_any_format_are_received_across_outlet_restarts(pylsl):
    with closing(MarkerInlet("task")) as inlet:
        for channel_format, values, text in (
            ("string", [b"\xff" + b"a" * 2000], "\ufffd" + "a" * 999),
            ("float32", [7, 0.1], "7 0.1"),
            ("int32", [1234567], "1234567"),
        ):
            outlet = create_outlet(pylsl, "task", channel_format, channels=len(values))
            wait_until(lambda: inlet.hosts)
            outlet.push_sample(values, timestamp_s := pylsl.local_clock() - 5)
            wait_until(lambda: inlet.received_markers)
            assert inlet.received_markers.pop() == (pytest.approx(timestamp_s, abs=0.02), text)
            del outlet
            wait_until(lambda: not inlet.hosts)


@pytest.mark.parametrize(
    ("channel_format", "values_sent", "last", "is_recorded"),
    [
        ("string", ["go"], "", False),
        ("int32", [0, 7], 0, False),
        ("int32", range(1, 201), 73, False),
        ("int32", range(1, 201), 74, True),
        ("string", ["go", "go"], "go", True),
        ("string", ["go"], "end", True),
    ],
)
def test_spurious_closing_sample_of_old_liblsl_is_dropped(
    pylsl, monkeypatch, channel_format, values_sent, last, is_recorded
):
    """The dropped values are those that liblsl 1.16.2 sends. The outlet has closed when they arrive."""

    def decode_and_close(values):
        if len(arrived) == len(values_sent):
            wait_until(lambda: pushed)
            outlets.clear()
        arrived.append(values)
        return decode_text(values)

    decode_text, arrived, pushed = inlet_module._decode_marker_text, [], False
    monkeypatch.setattr(inlet_module, "_decode_marker_text", decode_and_close)
    with closing(MarkerInlet("task")) as inlet:
        outlets = [create_outlet(pylsl, "task", channel_format)]
        wait_until(lambda: inlet.hosts)
        for value in values_sent:
            outlets[0].push_sample([value])
        wait_until(lambda: len(inlet.received_markers) == len(values_sent))
        outlets[0].push_sample([last])
        pushed = True
        wait_until(lambda: not inlet.hosts)
    assert [text for _, text in inlet.received_markers] == [
        *map(str, values_sent),
        *[str(last)] * is_recorded,
    ]
    assert ("is left out" in inlet.problem) == (last == 73)


def test_signal_stream_is_rejected_and_foreign_clock_uses_arrival_time(pylsl):
    with closing(MarkerInlet("task")) as inlet:
        outlet = create_outlet(pylsl, "task", "float32", 500)
        wait_until(lambda: "a signal at 500 Hz" in inlet.problem)
        assert not outlet.have_consumers()
        outlet, before_s = create_outlet(pylsl, "task"), pylsl.local_clock()
        wait_until(lambda: inlet.hosts)
        outlet.push_sample(["by the wall clock"], time.time())
        wait_until(lambda: inlet.received_markers and "timed by their arrival" in inlet.problem)
        assert before_s < inlet.received_markers[0][0] < pylsl.local_clock()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_frozen_consumer_blocks_neither_push_nor_close():
    script = (
        "import pylsl, time\n"
        "inlet = pylsl.StreamInlet(pylsl.resolve_byprop('type', 'Accelerometer', timeout=60)[0])\n"
        "inlet.open_stream(60); print(flush=True); time.sleep(120)"
    )
    block = make_block(range(1, 11))

    def push_an_hour_and_close(outlets):
        for start_s in range(1, 3601):
            outlets.push_raw(block, start_s + block.time_s)
        return outlets.has_consumers

    with (
        ThreadPoolExecutor() as pool,
        subprocess.Popen([sys.executable, "-c", script], stdout=-1) as consumer,
    ):
        try:
            outlets = [LslOutlets(block)]
            consumer.stdout.readline()
            consumer.send_signal(signal.SIGSTOP)
            assert pool.submit(lambda: push_an_hour_and_close(outlets.pop())).result(TIMEOUT_S)
        finally:
            consumer.kill()


@pytest.mark.parametrize(
    "target", ["pylsl.StreamOutlet", "pylsl.ContinuousResolver", "chestwave.lsl.bridge.LslRelay"]
)
def test_lsl_error_is_reported_and_recording_continues(cli, monkeypatch, target):
    monkeypatch.setattr(target, lambda *_: 1 / 0)
    Path("p.toml").write_text('[[step]]\nposture = "sitting"\nseconds = 1')
    options = "protocol p.toml --port virtual --sensors 2 --subject P1 --out . --yes --lsl --lsl-markers task"
    outcome = cli(*options.split())
    assert (outcome.status, read_cwr("P1_sitting_run1.cwr").samples) == (0, 80)
    assert "LSL has stopped (ZeroDivisionError" in outcome.err


def test_source_id_depends_on_sensors():
    assert (
        compute_source_id(make_block((5,)))
        == compute_source_id(make_block((5,)))
        != compute_source_id(make_block((4,)))
    )


@pytest.mark.parametrize("missing", ["extra", "config"])
def test_missing_extra_or_config_gives_one_line_and_no_file(cli, monkeypatch, tmp_path, missing):
    outlets_module.load_pylsl.cache_clear()
    if missing == "extra":
        monkeypatch.setitem(sys.modules, "pylsl", None)
    else:
        monkeypatch.setitem(sys.modules, "pylsl", SimpleNamespace())
        monkeypatch.setenv("LSLAPICFG", "absent.cfg")
    outcome = cli(*RECORD, "--lsl")
    assert (outcome.status, outcome.err.count("\n"), list(tmp_path.iterdir())) == (1, 1, [])
    assert {"extra": '".[lsl]"', "config": "absent.cfg"}[missing] in outcome.err


@pytest.mark.parametrize("has_config", [True, False])
def test_liblsl_log_is_silenced_only_without_config_file(monkeypatch, has_config):
    configs = []
    monkeypatch.setitem(sys.modules, "pylsl", SimpleNamespace(set_config_content=configs.append))
    monkeypatch.delenv("LSLAPICFG")
    monkeypatch.setattr(outlets_module, "LSL_CONFIG_PATHS", outlets_module.LSL_CONFIG_PATHS[:1])
    if has_config:
        Path("lsl_api.cfg").touch()
    outlets_module.load_pylsl.__wrapped__()
    assert configs == [outlets_module.SILENT_LOG_CONFIG] * (not has_config)


def test_window_terminal_and_lsl_use_one_estimator(cli, monkeypatch):
    pytest.importorskip("PySide6", reason="needs the gui extra")
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    monkeypatch.setattr("chestwave.gui.process.WINDOW_STARTUP_TIMEOUT_S", TIMEOUT_S)
    sample_counts, push = Counter(), StreamingEstimator.push

    def count_samples(estimator, block):
        sample_counts[estimator] += block.samples
        return push(estimator, block)

    monkeypatch.setattr(StreamingEstimator, "push", count_samples)
    outcome = cli(*RECORD, "--live", "--lsl", "--seconds", 1)
    assert (outcome.status, "window" in outcome.err, "LSL" in outcome.err) == (0, False, False)
    assert list(sample_counts.values()) == [80]
