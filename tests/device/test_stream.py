"""Streams from non-standard builds and from the released firmware, and markers from the sync input."""

import numpy as np
import pytest

from chestwave import read_board
from chestwave.device import stream
from chestwave.device.doctor import run_diagnostics
from chestwave.device.link import BoardLink
from chestwave.device.recorder import Recorder
from chestwave.device.settings import DEFAULT_BOARD_SETTINGS, BoardSettings
from chestwave.device.stream import FRONT_END_MISMATCH_NOTICE, RecordingSettings
from chestwave.io.calibration import AirflowCalibration, Calibration
from chestwave.io.formats.cwr_read import read_cwr
from chestwave.simulation.board import VirtualBoard
from tests.hil.helpers import ScriptedPort, StaticSubject, read_released_files

STARTER = {"decoder": False, "sensors": [5], "airflow": "none"}


def create_board(**build):
    return VirtualBoard(StaticSubject(), paced=False, build=BoardSettings.from_mapping(STARTER | build))


@pytest.fixture
def record(tmp_path):
    def record(board, seconds, *events, settings=None):
        with BoardLink(board) as link:
            link.port = ScriptedPort(board, *events)
            status = Recorder(link, tmp_path / "x.cwr", settings, seconds).run()
        return read_cwr(tmp_path / "x.cwr"), status

    return record


@pytest.fixture
def old_board():
    board = VirtualBoard(StaticSubject(), paced=False)
    board.files = read_released_files()
    board.reset()
    return board


def test_released_firmware_supports_recording_and_diagnostics(old_board, record):
    recording, status = record(old_board, 1)
    assert (recording.metadata["source"]["firmware"], recording.metadata["format_version"]) == ("0.1.0", 1)
    assert (recording.samples, recording.notices, recording.markers, status.lost_frames) == (80, (), (), 0)
    assert recording.reference.values == pytest.approx(2.05, abs=0.003)
    assert np.linalg.norm(recording.acceleration_g, axis=2) == pytest.approx(1, abs=0.08)
    with BoardLink(old_board) as link:
        report = run_diagnostics(link)
    assert (report.identity.settings, report.faults, report.cables) == (DEFAULT_BOARD_SETTINGS, [], None)
    assert "run `chestwave flash`" in report.warnings[0]


def test_suspend_blocks_timer_of_released_firmware(old_board):
    with BoardLink(old_board) as link:
        link.start()
        link.read(0.2)
        old_board.stall(0, then_suspend_s=0.6)
        link.read(0.1)
        assert link.read_statistics().missed_count == pytest.approx(43, abs=2)


def test_starter_build_needs_no_options(record):
    recording, status = record(create_board(), 1)
    assert (recording.sensors, recording.reference) == ((5,), None)
    assert (recording.notices, status.missing_s) == ((), {})
    stored_settings = recording.metadata["source"]["settings"]
    assert BoardSettings.from_mapping(stored_settings) == BoardSettings.from_mapping(STARTER)


def test_unplugged_front_end_gives_airflow_gap_and_notice(record):
    board = create_board(airflow="sdp810")
    circuit = board.circuit
    recording, status = record(
        board, 2, (0.5, circuit.unplug_front_end), (1.5, lambda: circuit.plug_front_end(board.now_s()))
    )
    missing = np.isnan(recording.reference.values)
    assert recording.reference.values[~missing] == pytest.approx(40, abs=0.1)
    assert missing.sum() / 80 == pytest.approx(1.1, abs=0.1)
    assert (recording.metadata["front_end"], recording.lost_frames) == ("sdp810", 0)
    assert np.isfinite(recording.acceleration_g).all()
    assert [notice.startswith("The airflow input did not answer") for notice in recording.notices] == [True]
    assert ["does not respond" in notice for notice in status.notices] == [True]


def test_calibration_of_other_front_end_is_not_applied(record):
    settings = RecordingSettings(calibration=Calibration("b", airflow=AirflowCalibration(32768, 1e-4)))
    recording, status = record(create_board(airflow="ads1115"), 0.5, settings=settings)
    assert (recording.reference.calibrated, status.notices) == (False, (FRONT_END_MISMATCH_NOTICE,))
    assert recording.reference.values == pytest.approx(0.4, abs=0.001)


def test_sync_markers_have_microsecond_resolution_after_restart(record):
    board, sample_0_s = create_board(), []

    def schedule_pulse():
        # The next timer tick is an integer number of periods after sample 0.
        sample_0_s.append(board.pico.timer_deadline_us / 1e6 % 0.0125)
        board.circuit.toggle_sync(
            sample_0_s[-1] + 0.0125 * (board.now_s() // 0.0125) + np.array([0.050_123, 0.2])
        )

    recording, _ = record(board, 3, (0.5, schedule_pulse), (1, board.reset), (2, schedule_pulse))
    markers = [marker for marker in recording.markers if marker.text.startswith("sync")]
    assert [marker.text for marker in markers] == ["sync rising", "sync falling"] * 2
    times_s = np.array([marker.time_s for marker in markers])
    assert times_s[::2] % 0.0125 == pytest.approx(0.000_123, abs=3e-6)
    assert times_s[1::2] - times_s[::2] == pytest.approx(0.149_877, abs=2e-6)
    assert times_s[::2] == pytest.approx([0.5, 2], abs=0.12)


def test_read_board_yields_sync_markers():
    board = create_board()
    with BoardLink(board) as link:
        board.circuit.toggle_sync([board.now_s() + 0.5, board.now_s() + 0.700_001])
        blocks = list(read_board(link, seconds=1))
    starts_s = np.cumsum([0] + [block.duration_s for block in blocks])
    times_s = [
        start_s + marker.time_s
        for start_s, block in zip(starts_s, blocks, strict=False)
        for marker in block.markers
    ]
    assert np.diff(times_s) == pytest.approx([0.200_001], abs=2e-6)


@pytest.mark.parametrize(
    ("edges_per_s", "max_count"), [(100, 1), (20, stream.MAX_BURST_EDGE_COUNT + 30 * stream.MAX_EDGES_PER_S)]
)
def test_noisy_sync_input_is_rate_limited(record, edges_per_s, max_count):
    board = create_board()
    board.circuit.toggle_sync(0.5 + np.arange(30 * edges_per_s) / edges_per_s)
    recording, status = record(board, 30)
    texts = [marker.text for marker in recording.markers]
    assert texts.count(stream.NOISY_SYNC_NOTICE) == 1
    assert (status.notices, recording.lost_frames) == ((stream.NOISY_SYNC_NOTICE,), 0)
    assert 0.9 * max_count <= len(texts) - 1 <= max_count


def test_sync_marker_count_is_limited(record, monkeypatch):
    monkeypatch.setattr(stream, "MAX_EXTERNAL_MARKER_COUNT", 3)
    board = create_board()
    board.circuit.toggle_sync(0.5 + np.arange(10) / 10)
    recording, _ = record(board, 2)
    assert [marker.text for marker in recording.markers][2:] == ["sync rising", stream.SYNC_LIMIT_NOTICE]
