import threading
import time
from pathlib import Path

import numpy as np
import pytest
import wakepy

from chestwave import read_board
from chestwave.core.errors import ChestwaveError
from chestwave.device import recorder as recorder_module
from chestwave.device import stream
from chestwave.device.link import BoardLink
from chestwave.device.port import BoardDisconnectedError
from chestwave.device.recorder import SLEEP_NOT_INHIBITED_NOTICE, Recorder
from chestwave.device.responses import SamplingConfiguration
from chestwave.device.stream import RecordingSettings, get_suspended_time_s
from chestwave.io.formats.cwr_read import read_cwr
from chestwave.simulation.board import VirtualBoard
from chestwave.simulation.torso import Torso

TWO_SENSORS = RecordingSettings(SamplingConfiguration({2: 2, 5: 4}))
RAMP_G_PER_S = 0.05


class RampSubject:
    """A subject whose x acceleration is proportional to the true time."""

    def acceleration_g(self, time_s, sensors):
        return np.broadcast_to(time_s[:, None, None] * [RAMP_G_PER_S, 0, 0], (len(time_s), len(sensors), 3))

    def flow_l_s(self, time_s):
        return 0 * time_s


class ScriptedBoard(VirtualBoard):
    """An unpaced board that runs each (time_s, action) of `script` at its time."""

    def __init__(self, *script, subject=None):
        super().__init__(subject or RampSubject(), paced=False)
        self.script = list(script)
        for chip in self.circuit.chips.values():
            chip.gain = np.ones(3)

    def run_pending_events(self):
        while self.script and self.script[0][0] <= self.now_s():
            self.script.pop(0)[1](self)

    def read(self, wait_s):
        self.run_pending_events()
        return super().read(wait_s)

    def sleep(self, seconds):
        self.run_pending_events()
        super().sleep(seconds)


def record(tmp_path, seconds, *script, settings=TWO_SENSORS):
    with BoardLink(ScriptedBoard(*script)) as link:
        status = Recorder(link, tmp_path / "x.cwr", settings, seconds).run()
    recording = read_cwr(tmp_path / "x.cwr")
    assert (status.duration_s, status.lost_frames) == (recording.duration_s, recording.lost_frames)
    return recording, status


def measure_drift_s(recording):
    """Return the drift of the file's time axis against the true time, from its start to its end."""
    ahead_s = recording.acceleration_g[:, 0, 0] / RAMP_G_PER_S - recording.time_s
    return ahead_s[-60:].mean() - ahead_s[:60].mean()


def test_file_has_true_signals_and_metadata(tmp_path):
    settings = RecordingSettings(SamplingConfiguration({5: 4, 2: 2}, 50), subject="P1", posture="sitting")
    with BoardLink(VirtualBoard(torso := Torso(3), paced=False)) as link:
        status = Recorder(link, tmp_path / "x.cwr", settings, 8).run()
        assert not link.identify().streaming
    recording = read_cwr(tmp_path / "x.cwr")
    assert (recording.samples, recording.sensors, recording.notices) == (400, (2, 5), ())
    assert (recording.subject, recording.posture, recording.metadata["ranges_g"]) == ("P1", "sitting", [2, 4])
    assert recording.metadata["source"]["board"] == link.identity.board_id
    assert np.isfinite(recording.acceleration_g).all()
    assert (status.state, status.rate_hz) == ("finished", pytest.approx(50, abs=0.3))
    times = recording.time_s + 0.12
    assert np.corrcoef(recording.reference.values, torso.flow_l_s(times))[0, 1] > 0.99
    assert np.corrcoef(recording.acceleration_g[:, 1, 2], torso.volume_l(times))[0, 1] > 0.95


@pytest.mark.parametrize(
    ("script", "gap_s"),
    [
        ([(2, ScriptedBoard.unplug_cable), (5, ScriptedBoard.plug_cable)], (3, 3.5)),
        ([(2, ScriptedBoard.reset)], (0.2, 0.5)),
    ],
    ids=["cable", "reset"],
)
def test_disconnection_leaves_marked_gap_of_true_length(tmp_path, script, gap_s):
    recording, status = record(tmp_path, 8, *script)
    (gap,), (lost, restored) = recording.gaps, recording.markers
    assert (recording.duration_s, status.link_error) == (8, "")
    assert gap_s[0] <= gap.duration_s <= gap_s[1]
    assert (lost.text[:9], restored.text[:13]) == ("link lost", "link restored")
    assert (lost.time_s, restored.time_s) == pytest.approx((gap.start_s, gap.end_s), abs=0.15)
    assert abs(measure_drift_s(recording)) < 0.03


@pytest.mark.parametrize(("disconnected_s", "lost_s"), [(3, 0), (10, 3.7)])
def test_disconnection_with_power_loses_only_ring_overflow(tmp_path, disconnected_s, lost_s):
    script = [
        (2, lambda board: board.unplug_cable(keep_power=True)),
        (2 + disconnected_s, ScriptedBoard.plug_cable),
    ]
    recording, _ = record(tmp_path, disconnected_s + 5, *script)
    assert recording.lost_frames / 80 == pytest.approx(lost_s, rel=0.1, abs=0.02)
    assert [marker.text[:9] for marker in recording.markers] == ["link lost", "link rest"]
    assert abs(measure_drift_s(recording)) < 0.02


@pytest.mark.parametrize(
    ("variable", "notices"), [("FAKE_SUCCESS", ()), ("FORCE_FAILURE", (SLEEP_NOT_INHIBITED_NOTICE,))]
)
def test_sleep_is_inhibited_or_notice_is_added(tmp_path, monkeypatch, variable, notices):
    monkeypatch.setenv(f"WAKEPY_{variable}", "1")
    modes = []
    _, status = record(
        tmp_path, 1, (0.5, lambda _: modes.extend(mode.active for mode in wakepy.global_modes()))
    )
    assert (status.notices, modes, wakepy.modecount()) == (notices, [not notices], 0)


def test_inhibitor_failure_does_not_affect_recording(tmp_path, monkeypatch):
    monkeypatch.setattr(wakepy.keep, "running", lambda **_: 1 / 0)
    recording, status = record(tmp_path, 1)
    assert (recording.samples, status.notices) == (80, (SLEEP_NOT_INHIBITED_NOTICE,))


@pytest.mark.parametrize(("slept_s", "set_ahead_s"), [(60, 0), (1, 0), (0, 3600)])
def test_gap_includes_system_sleep_but_not_clock_change(tmp_path, monkeypatch, slept_s, set_ahead_s):
    def sleep(board):
        board.reset()
        monkeypatch.setattr(stream, "get_suspended_time_s", lambda: get_suspended_time_s() + slept_s)
        monkeypatch.setattr(time, "time", lambda: wall_s() + slept_s + set_ahead_s)

    wall_s = time.time
    recording, _ = record(tmp_path, slept_s + 4, (2, sleep))
    assert [round(gap.duration_s) for gap in recording.gaps] == [slept_s]


@pytest.mark.parametrize("stall_at_s", [2.35, 2.4, 2.45])
def test_gap_is_timed_despite_host_stall_at_restart(tmp_path, stall_at_s):
    recording, _ = record(tmp_path, 6, (2, ScriptedBoard.reset), (stall_at_s, lambda board: board.stall(1.5)))
    assert abs(measure_drift_s(recording)) < 0.03


def test_excess_markers_are_discarded_without_ending_recording(tmp_path, monkeypatch):
    monkeypatch.setattr("chestwave.io.formats.cwr_layout.MAX_MARKER_COUNT", 3)
    with BoardLink(
        ScriptedBoard((0.5, lambda _: [recorder.add_marker(str(index)) for index in range(5)]))
    ) as link:
        recorder = Recorder(link, tmp_path / "x.cwr", TWO_SENSORS, 2)
        (notice,) = recorder.run().notices
    recording = read_cwr(tmp_path / "x.cwr")
    assert (recording.samples, [marker.text for marker in recording.markers]) == (160, ["0", "1", "2"])
    assert "later ones are discarded" in notice


def test_stream_of_other_program_is_not_spliced_in(tmp_path):
    def start_other_stream(board):
        board.close()
        other = BoardLink(board)
        other.start()
        board.close()

    recording, _ = record(tmp_path, 6, (2, start_other_stream))
    assert len(recording.gaps) == 1
    assert abs(measure_drift_s(recording)) < 0.03


def test_permanent_disconnection_ends_file_at_last_sample(tmp_path):
    recording, status = record(tmp_path, 20, (2, ScriptedBoard.unplug_cable))
    assert recording.duration_s == pytest.approx(1.9, abs=0.15)
    assert (recording.notices, recording.lost_frames) == ((), 0)
    assert "cable" in status.link_error


@pytest.mark.parametrize(("stall_s", "lost_s"), [(5, 0), (9, 2.6)])
def test_host_stall_loses_only_ring_overflow(tmp_path, stall_s, lost_s):
    recording, _ = record(tmp_path, 12, (1, lambda board: board.stall(stall_s)))
    assert recording.lost_frames / 80 == pytest.approx(lost_s, rel=0.1)
    assert abs(measure_drift_s(recording)) < 0.02


def test_unplugged_sensor_is_nan_until_reconnected(tmp_path):
    script = [(1, lambda board: board.circuit.unplug(5)), (3, lambda board: board.circuit.plug(5))]
    recording, status = record(tmp_path, 5, *script)
    missing = np.isnan(recording.acceleration_g[:, :, 0])
    assert not missing[:, 0].any()
    assert not missing[-40:].any()
    assert status.missing_s == {5: missing.sum() / 80} == {5: pytest.approx(2.2, abs=0.25)}
    assert recording.notices[0].startswith("Sensor 5 did not answer for 2.")


def test_clipping_is_flagged_per_sensor_range(tmp_path):
    with BoardLink(board := ScriptedBoard()) as link:
        board.sleep(2.5 / RAMP_G_PER_S)
        status = Recorder(link, tmp_path / "x.cwr", TWO_SENSORS, 1).run()
    assert read_cwr(tmp_path / "x.cwr").clipped.mean(axis=0).tolist() == [1, 0]
    assert (status.clipped_s, status.sensors) == ({2: 1}, {2: "clipped", 5: "ok"})


def test_no_file_is_created_without_sensors(tmp_path):
    with pytest.raises(ChestwaveError, match="none of the sensors"):
        record(tmp_path, 1, (0, lambda board: [board.circuit.unplug(index) for index in (2, 5)]))
    assert not list(tmp_path.iterdir())


def test_file_lags_by_under_a_second(tmp_path):
    lags_s = []

    def measure_lag(board):
        lags_s.append(board.now_s() - read_cwr(tmp_path / "x.cwr").duration_s)

    record(tmp_path, 3, *((time_s, measure_lag) for time_s in np.arange(0.5, 3, 0.1)))
    assert max(lags_s) < 0.7


def test_other_thread_can_add_marker_and_stop(tmp_path):
    def wrap_in_thread(action):
        def run(_):
            (thread := threading.Thread(target=action)).start()
            thread.join()

        return run

    board = ScriptedBoard(
        (1.1, wrap_in_thread(lambda: recorder.add_marker("cough"))),
        (2.1, wrap_in_thread(lambda: recorder.stop())),
    )
    with BoardLink(board) as link:
        recorder = Recorder(link, tmp_path / "x.cwr", TWO_SENSORS)
        recorder.run()
    recording = read_cwr(tmp_path / "x.cwr")
    assert [(marker.time_s, marker.text) for marker in recording.markers] == [
        (pytest.approx(1, abs=0.11), "cough")
    ]
    assert (recording.duration_s, recording.lost_frames) == (pytest.approx(2.1, abs=0.15), 0)
    with pytest.raises(ChestwaveError, match="has ended"):
        recorder.add_marker("late")


def test_queues_match_file_and_stalled_queue_does_not_block(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder_module, "MAX_QUEUED_CHUNK_COUNT", 5)
    blocks, states = [], set()

    def drain_queue(_):
        blocks.extend(active_queue.drain())
        states.add(recorder.status.state)

    script = [
        (2, ScriptedBoard.unplug_cable),
        (14, ScriptedBoard.plug_cable),
        *((t / 5, drain_queue) for t in range(1, 90)),
    ]
    with BoardLink(ScriptedBoard(*sorted(script, key=lambda event: event[0]))) as link:
        recorder = Recorder(link, tmp_path / "x.cwr", TWO_SENSORS, 16)
        active_queue, stalled_queue = recorder.subscribe(), recorder.subscribe()
        recorder.run()
    expected = read_cwr(tmp_path / "x.cwr").acceleration_g
    np.testing.assert_array_equal(
        np.concatenate([block.acceleration_g for block in [*blocks, *active_queue.drain()]]), expected
    )
    assert states == {"recording", "waiting"}
    stalled_g = np.concatenate([block.acceleration_g for block in stalled_queue.drain()])
    assert stalled_g.shape == expected.shape
    assert np.isnan(stalled_g[:-45]).all()
    np.testing.assert_array_equal(stalled_g[-30:], expected[-30:])


def test_existing_file_is_rejected_before_board_access():
    with pytest.raises(ChestwaveError, match="never overwritten"):
        Recorder(None, Path(__file__))


def test_read_board_yields_contiguous_blocks_in_g():
    with BoardLink(ScriptedBoard((1, ScriptedBoard.reset))) as link:
        blocks = list(read_board(link, seconds=3, sensors=[4]))
    values_g = np.concatenate([block.acceleration_g[:, 0, 0] for block in blocks])
    assert len(values_g) == 240
    assert 20 <= sum(block.lost_frames for block in blocks) == np.isnan(values_g).sum() < 50
    assert values_g[-40:].mean() - values_g[:40].mean() == pytest.approx(2.5 * RAMP_G_PER_S, abs=0.003)


def test_leaving_read_board_loop_stops_stream():
    with BoardLink(ScriptedBoard()) as link:
        for _ in read_board(link, sensors=[4]):
            break
        assert not link.identify().streaming


def test_read_board_raises_after_reconnect_timeout():
    with (
        BoardLink(ScriptedBoard((1, ScriptedBoard.unplug_cable))) as link,
        pytest.raises(BoardDisconnectedError, match="cable"),
    ):
        list(read_board(link, sensors=[4]))
