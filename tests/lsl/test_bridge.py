"""The clock, and the relay on an unpaced virtual board. No network is used."""

from collections import deque
from dataclasses import replace
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

from chestwave.device.link import BoardLink
from chestwave.device.recorder import Recorder, RecorderStatus
from chestwave.device.responses import SamplingConfiguration
from chestwave.device.stream import FrameStream, RecordingSettings
from chestwave.io.formats.cwr_read import read_cwr
from chestwave.lsl import bridge
from chestwave.lsl.bridge import BoardClock, LslBridge, LslRelay
from chestwave.pipeline.live import LivePipeline
from chestwave.simulation.board import VirtualBoard

RATE_HZ = 20
CLOCK_RATE_HZ = 80


class FakeOutlets:
    def __init__(self):
        self.raw, self.breathing, self.markers = [], [], []

    def push_raw(self, block, timestamps_s):
        row_mask = np.isfinite(timestamps_s)
        self.raw += zip(timestamps_s[row_mask], block.acceleration_g[row_mask, 0, 2], strict=True)

    def push_breathing(self, update, timestamps_s):
        row_mask = np.isfinite(timestamps_s)
        self.breathing += [
            (*pair, update.rate_bpm or 0) for pair in np.c_[timestamps_s, update.time_s][row_mask]
        ]

    def push_marker(self, text, timestamp_s):
        self.markers.append((text, timestamp_s))


@pytest.fixture
def run_relay(tmp_path, monkeypatch):
    def run_relay(seconds, script, publish_interval=1):
        """`script(board, recorder, received_markers)` is called between reads."""
        read_counter = count()
        board, outlets, received_markers = VirtualBoard(paced=False), FakeOutlets(), deque()
        settings = RecordingSettings(SamplingConfiguration({5: 2}, RATE_HZ))

        def read(stream):
            pipeline.poll()  # Like a display.
            if next(read_counter) % publish_interval == 0:
                relay.publish()
            script(board, recorder, received_markers)
            relay.import_markers(received_markers, board.now_s())
            board.sleep(0.003)  # The host takes time between reads.
            return replace(original_read(stream), received_s=board.now_s())

        original_read = FrameStream.read
        monkeypatch.setattr(FrameStream, "read", read)
        monkeypatch.setattr(bridge, "measure_clock_offset_s", lambda: 0.0)
        with BoardLink(board) as link:
            recorder = Recorder(link, tmp_path / "x.cwr", settings, seconds)
            pipeline = LivePipeline(recorder)
            relay = LslRelay(pipeline, lambda block: outlets)
            recorder.run()
        relay.publish(final=True)
        return outlets, read_cwr(tmp_path / "x.cwr")

    return run_relay


def make_unplug_script(outage_s, keep_power):
    unplugged_at_s = []

    def script(board, recorder, received_markers):
        if recorder.status.duration_s > 5 and not unplugged_at_s:
            board.unplug_cable(keep_power=keep_power)
            unplugged_at_s.append(board.now_s())
        elif unplugged_at_s and board.now_s() > unplugged_at_s[0] + outage_s:
            board.plug_cable()

    return script


@pytest.mark.parametrize("keep_power", [True, False])
def test_short_gap_is_published_as_evenly_spaced_nan(run_relay, keep_power):
    outlets, recording = run_relay(22, make_unplug_script(9, keep_power))
    timestamps_s, values_g = np.transpose(outlets.raw)
    (gap,) = recording.gaps
    np.testing.assert_array_equal(values_g, recording.acceleration_g[:, 0, 2])
    uneven = abs(np.diff(timestamps_s) - 1 / RATE_HZ) > 0.01 / RATE_HZ
    assert all(gap.start_s <= time_s <= gap.end_s for time_s in recording.time_s[1:][uneven])
    np.testing.assert_allclose(timestamps_s - timestamps_s[0], recording.time_s, atol=1 / RATE_HZ)
    assert [text.partition(":")[0] for text, _ in outlets.markers] == ["link lost", "link restored"]
    assert outlets.markers[0][1] - timestamps_s[0] == pytest.approx(recording.markers[0].time_s, abs=0.01)


def test_long_gap_is_a_timestamp_step_and_rate_returns(run_relay):
    outlets, recording = run_relay(95, make_unplug_script(50, keep_power=False))
    timestamps_s, values_g = np.transpose(outlets.raw)
    (gap,) = recording.gaps
    measured = (recording.time_s < gap.start_s) | (recording.time_s >= gap.end_s)
    np.testing.assert_array_equal(values_g, recording.acceleration_g[measured, 0, 2])
    np.testing.assert_allclose(timestamps_s - timestamps_s[0], recording.time_s[measured], atol=1 / RATE_HZ)
    waveform_s, time_s, rate_bpm = np.transpose(outlets.breathing)
    assert (np.diff(waveform_s) > 0).all()
    np.testing.assert_allclose(waveform_s - timestamps_s[0], time_s, atol=1 / RATE_HZ)
    assert rate_bpm[-1] == pytest.approx(15, abs=3)


def test_imported_markers_keep_their_times_and_are_not_echoed(run_relay):
    timestamps_by_text = {}

    def script(board, recorder, received_markers):
        if recorder.status.duration_s > 4 and not timestamps_by_text:
            now_s = board.now_s()
            timestamps_by_text.update(
                {"late": now_s - 2, "early": now_s + 1, "before": now_s - 9, "after": now_s + 9}
            )
            received_markers.extend((timestamp_s, text) for text, timestamp_s in timestamps_by_text.items())
            recorder.add_marker("key")

    outlets, recording = run_relay(7, script)
    times_s = {marker.text: marker.time_s for marker in recording.markers}
    assert (list(times_s), recording.duration_s) == (["late", "key", "early"], 7)
    for text in ("late", "early"):
        assert times_s[text] == pytest.approx(timestamps_by_text[text] - outlets.raw[0][0], abs=0.6 / RATE_HZ)
    assert [text for text, _ in outlets.markers] == ["key"]


def test_marker_flood_does_not_end_the_recording(run_relay, monkeypatch):
    monkeypatch.setattr("chestwave.io.formats.cwr_layout.MAX_MARKER_COUNT", 50)
    monkeypatch.setattr(bridge, "MAX_EXTERNAL_MARKER_COUNT", 45)
    _, recording = run_relay(
        3, lambda board, _, received_markers: received_markers.extend([(board.now_s(), "x")] * 100)
    )
    assert (len(recording.markers), recording.duration_s, recording.notices) == (45, 3, ())


def simulate_timestamps(true_s, stalled=lambda now_s: False):
    """Simulate a read about every 0.1 s, with a mean scheduling delay of 3 ms."""
    random, clock = np.random.default_rng(0), BoardClock()
    board_s, timestamps_s, now_s, first = np.arange(len(true_s)) / CLOCK_RATE_HZ, [], true_s[0], 0
    while (now_s := now_s + random.uniform(0.1, 0.103)) < true_s[-1]:
        if not stalled(now_s - true_s[0]):
            end = np.searchsorted(true_s, now_s)
            clock.record_arrival(board_s[end - 1], now_s + random.exponential(0.003))
            if len(clock.min_lag_points) >= 3:
                timestamps_s.append(clock.compute_timestamps(board_s[first:end]))
                first = end
    return clock, np.concatenate(timestamps_s)


@pytest.mark.parametrize("drift", [-150e-6, 0, 150e-6])
def test_timestamps_are_even_and_follow_drift(drift):
    true_s = 5000 + np.arange(300 * CLOCK_RATE_HZ) / CLOCK_RATE_HZ * (1 + drift)
    clock, timestamps_s = simulate_timestamps(true_s)
    error_s = timestamps_s - true_s[: len(timestamps_s)]
    assert abs(np.diff(timestamps_s) - 1 / CLOCK_RATE_HZ).max() < 20e-6
    assert abs(error_s).max() < 0.004
    assert abs(error_s[60 * CLOCK_RATE_HZ :]).max() < 0.002
    assert clock.drift == pytest.approx(drift, abs=10e-6)
    assert clock.to_board_time(clock.to_host_time(123.0)) == pytest.approx(123.0, abs=1e-9)


def test_timestamps_tolerate_changing_drift_and_host_stalls():
    drift = np.linspace(0, 20e-6, 600 * CLOCK_RATE_HZ)
    true_s = np.cumsum(1 + drift) / CLOCK_RATE_HZ
    _, timestamps_s = simulate_timestamps(true_s, stalled=lambda now_s: now_s % 20 > 16)
    assert abs(timestamps_s - true_s[: len(timestamps_s)])[60 * CLOCK_RATE_HZ :].max() < 0.002
    assert abs(np.diff(timestamps_s) - 1 / CLOCK_RATE_HZ).max() < 20e-6


def test_waveform_is_complete_when_a_display_polls_ahead_of_the_relay(run_relay):
    outlets, _ = run_relay(8, lambda *_: None, publish_interval=7)
    timestamps_s, time_s, _ = np.transpose(outlets.breathing)
    np.testing.assert_allclose(time_s, np.arange(len(time_s)) / 10, atol=1e-9)
    np.testing.assert_allclose(timestamps_s - outlets.raw[0][0], time_s, atol=0.01)
    assert time_s[-1] > 7.4


@pytest.mark.parametrize(
    ("hosts", "expected_summary", "expected_problem"),
    [
        ((), "", "no LSL stream is called task now: start it, or check its name"),
        (("a",), " on a", ""),
        (("b", "a"), " on a, b", "2 streams are called task, and the markers of all are recorded"),
    ],
)
def test_status_reports_missing_and_duplicate_streams(monkeypatch, hosts, expected_summary, expected_problem):
    monkeypatch.setattr(bridge, "load_pylsl", lambda: None)
    monkeypatch.setattr(
        bridge, "MarkerInlet", lambda name: SimpleNamespace(name=name, hosts=hosts, problem="")
    )
    lsl_bridge = LslBridge(publish=True, marker_stream="task")
    recorder = SimpleNamespace(status=RecorderStatus(elapsed_s=5))
    lsl_bridge._relay = SimpleNamespace(recorder=recorder, imported_marker_count=1, is_full=False)
    expected_summary = f"published, not read yet; 1 marker from task{expected_summary}"
    assert lsl_bridge.get_status() == (expected_summary, expected_problem)
