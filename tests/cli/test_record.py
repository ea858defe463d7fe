import os
import signal
import subprocess
import sys
import time
from contextlib import nullcontext

import pytest

from chestwave.device.link import BoardLink
from chestwave.io.formats.cwr_read import read_cwr
from chestwave.pipeline import live
from chestwave.pipeline.live import LiveEstimator
from chestwave.pipeline.settings import AnalysisSettings
from chestwave.simulation.board import VirtualBoard

requires_posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def start_record_process(prelude=""):
    command = "main('record --port virtual --sensors 5 --out x.cwr'.split())"
    code = f"from chestwave.cli.app import main\n{prelude}\n{command}"
    # Without -B, a limit on the size of files would leave truncated bytecode for every later test to import.
    return subprocess.Popen(
        [sys.executable, "-B", "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


@requires_posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_signal_keeps_all_written_samples(tmp_path, name):
    path = tmp_path / "x.cwr"
    with start_record_process() as process:
        try:
            while process.poll() is None and not (path.exists() and path.stat().st_size > 1000):
                time.sleep(0.05)
            sample_count = read_cwr(path).samples
        finally:
            process.send_signal(getattr(signal, name))
        out, err = process.communicate()
    recording = read_cwr(path)
    assert recording.samples >= sample_count > 0
    assert "Traceback" not in err
    if name == "SIGKILL":
        assert "cut short" in recording.notices[0]
    else:
        assert (process.returncode, recording.notices) == (0, ())
        assert f"Wrote x.cwr: {recording.duration_s:.1f} s of 1 sensor at 80 Hz" in out


@requires_posix
def test_full_disk_keeps_the_reported_duration(tmp_path):
    # The system truncates one write and fails the next, as it does on a full disk. The board is unpaced,
    # so that the first block's size does not depend on the load.
    with start_record_process(
        "import resource; from chestwave.simulation.board import VirtualBoard\n"
        "VirtualBoard.__init__.__kwdefaults__['paced'] = False\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (1300, 1300))"
    ) as process:
        _, err = process.communicate()
    recording = read_cwr(tmp_path / "x.cwr")
    assert (process.returncode, (tmp_path / "x.cwr").stat().st_size) == (1, 1300)
    assert recording.samples > 0
    assert f"keeps its first {recording.duration_s:.1f} s: free some space" in err.splitlines()[-1]


def test_options_are_stored_in_the_file(cli):
    options = "--seconds 0.5 --sensors 2,7 --range 4,7:16 --sample-rate 40 --no-airflow --posture prone"
    assert (
        cli("record", "--port", "virtual", "--out", "new/x.cwr", "--subject", "[b]", *options.split()).status
        == 0
    )
    recording = read_cwr("new/x.cwr")
    assert (recording.samples, recording.sensors, recording.metadata["ranges_g"]) == (20, (2, 7), [4, 16])
    assert (recording.subject, recording.posture, recording.reference) == ("[b]", "prone", None)
    assert recording.acceleration_g[:, 0, 2].max() < -0.9


def test_faults_are_reported_at_once_and_lost_board_is_an_error(cli, monkeypatch):
    board = VirtualBoard(paced=False)
    board.circuit.unplug(7)
    notices = []

    def read(wait_s):
        if notices:
            board.unplug_cable()
        return VirtualBoard.read(board, wait_s)

    def sleep(seconds):
        VirtualBoard.sleep(board, 1e6 if any("when it reconnects" in text for text in notices) else 0)

    monkeypatch.setattr(board, "read", read)
    monkeypatch.setattr(board, "sleep", sleep)
    monkeypatch.setattr("chestwave.device.recorder.inhibit_sleep", lambda: nullcontext(False))
    monkeypatch.setattr("chestwave.cli.console.print_notice", notices.append)
    monkeypatch.setattr("chestwave.pipeline.acquisition.open_board", lambda *_: BoardLink(board))
    outcome = cli("record", "--sensors", "2,7", "--out", "x.cwr")
    assert outcome.status == 1
    assert "ended without the board" in outcome.err
    assert "cannot be kept awake" in notices[0]
    assert "sensor 7 does not answer" in notices[1]
    assert sum("kept awake" in text for text in notices) == 1
    assert read_cwr("x.cwr").samples > 0


@pytest.mark.parametrize(
    ("target", "option", "expected"),
    [
        ("chestwave.gui.controller.CaptureSession.get_view", "--no-airflow", "the display has failed"),
        ("chestwave.cli.recording_session.WindowProcess", "--live", "the window cannot open"),
    ],
)
@pytest.mark.parametrize("is_terminal_closed", [False, True])
def test_display_failure_does_not_stop_the_recording(
    cli, monkeypatch, target, option, expected, is_terminal_closed
):
    monkeypatch.setattr(target, lambda *_: 1 / 0)
    if is_terminal_closed:
        monkeypatch.setattr("chestwave.cli.console.print_notice", lambda _: sys.exit(1))
    outcome = cli("record", "--port", "virtual", "--sensors", "5", "--out", "x.cwr", "--seconds", 0.6, option)
    recording = read_cwr("x.cwr")
    assert (outcome.status, recording.samples, recording.notices) == (0, 48, ())
    assert is_terminal_closed or f"{expected} (ZeroDivisionError" in outcome.err


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--out existing.cwr", "never overwritten"),
        ("--out x.csv", "end its name in .cwr"),
        ("--seconds -1", "cannot last -1 s"),
        ("--rate-range 90-30", "--rate-range"),
        ("--range 3", "give 2, 4, 8 or 16"),
        ("--range 2g", "not understood"),
        ("--sensors 1 --range 2:4", "not in use"),
        ("--sample-rate 79", "cannot sample at 79"),
        ("--port no-such-port", "no port no-such-port"),
    ],
)
def test_invalid_option_gives_one_line_and_no_file(cli, tmp_path, options, expected):
    (tmp_path / "existing.cwr").write_text("existing data")
    outcome = cli("record", "--port", "virtual", *options.split())
    assert (outcome.status, outcome.err.count("\n")) == (1, 1)
    assert expected in outcome.err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["existing data"]


@pytest.mark.parametrize("command", ["record --seconds 0.1", "protocol p.toml --subject P1 --out . --yes"])
def test_analysis_options_are_passed_to_the_estimator(cli, monkeypatch, tmp_path, command):
    (tmp_path / "p.toml").write_text('[[step]]\nposture = "sitting"\nseconds = 0.1')
    received = []
    monkeypatch.setattr(live, "LiveEstimator", lambda settings: received.append(settings) or LiveEstimator())
    options = "--port virtual --sensors 5 --min-pause 6 --min-quality 0.8 --rate-range 30-90"
    assert cli(*command.split(), *options.split()).status == 0
    assert received == [AnalysisSettings(min_pause_s=6, min_quality=0.8, rate_range_bpm=(30, 90))]
