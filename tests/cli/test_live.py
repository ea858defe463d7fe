"""`live` and `record --live`, and the failures of the window's process."""

import os
import signal
import sys
import threading
import time
from contextlib import nullcontext
from pathlib import Path

import pytest

from chestwave.cli import console
from chestwave.gui import process
from chestwave.io.formats.cwr_read import read_cwr
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso

pytest.importorskip("PySide6", reason="needs the gui extra")
requires_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs POSIX signals, or X11")

RECORD = ("record", "--live", "--port", "virtual", "--sensors", "5", "--out", "x.cwr")
TIMEOUT_S = 60


@pytest.fixture(autouse=True)
def offscreen(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    monkeypatch.setattr(process, "WINDOW_STARTUP_TIMEOUT_S", TIMEOUT_S)
    monkeypatch.setattr("chestwave.device.recorder.inhibit_sleep", lambda: nullcontext(True))
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)


def use_scripted_window(monkeypatch, script):
    """Replace the window with a process without Qt that runs `script`."""
    prelude = (
        "import pickle, sys\n"
        "from chestwave.pipeline.acquisition import RecordOptions\n"
        "def send_request(action, value=None):\n"
        "    pickle.dump((action, value), sys.stdout.buffer); sys.stdout.flush()\n"
        "    return pickle.load(sys.stdin.buffer)\n"
    )
    monkeypatch.setattr(process, "WINDOW_COMMAND", (sys.executable, "-c", prelude + script))


@requires_linux
@pytest.mark.parametrize(
    ("name", "is_reported"), [("SIGSTOP", False), ("SIGKILL", True)], ids=["frozen", "killed"]
)
def test_frozen_or_killed_window_loses_no_samples(cli, monkeypatch, name, is_reported):
    dispatch_request, signalled_at_s, children = process.dispatch_request, [], []
    popen = process.subprocess.Popen
    monkeypatch.setattr(
        process.subprocess, "Popen", lambda *a, **k: children.append(popen(*a, **k)) or children[-1]
    )

    def signal_window(handler, action, value):
        reply = dispatch_request(handler, action, value)
        if action == "poll" and reply.traces and not signalled_at_s:
            signalled_at_s.append(reply.status.duration_s)
            children[-1].send_signal(getattr(signal, name))
        return reply

    def has_continued():
        is_exit_detected = not is_reported or all(thread.name != "window" for thread in threading.enumerate())
        return signalled_at_s and is_exit_detected and read_cwr("x.cwr").duration_s > signalled_at_s[0] + 1

    def press_ctrl_c():
        deadline_s = time.monotonic() + 2 * TIMEOUT_S
        while time.monotonic() < deadline_s and not has_continued():
            time.sleep(0.1)
        os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(process, "dispatch_request", signal_window)
    threading.Thread(target=press_ctrl_c, daemon=True).start()
    outcome = cli(*RECORD)
    recording = read_cwr("x.cwr")
    assert (outcome.status, recording.lost_frames, recording.notices) == (0, 0, ())
    assert recording.duration_s > signalled_at_s[0] + 1
    assert ("the window has failed" in outcome.err) == is_reported
    assert children[-1].poll() is not None


@pytest.mark.parametrize(
    ("missing", "expected"),
    [
        ("extra", 'pip install ".[gui]"'),
        pytest.param("display", "no display", marks=requires_linux),
        pytest.param("server", "cannot open", marks=requires_linux),
        ("library", "libEGL.so.1"),
    ],
)
def test_unavailable_window_gives_one_line_and_recording_continues(
    cli, monkeypatch, tmp_path, missing, expected
):
    if missing == "extra":
        monkeypatch.setitem(sys.modules, "pyqtgraph", None)
    elif missing == "display":
        monkeypatch.delenv("QT_QPA_PLATFORM")
    elif missing == "server":
        monkeypatch.setenv("QT_QPA_PLATFORM", "xcb")  # With no DISPLAY, this makes Qt abort.
    else:
        (tmp_path / "PySide6.py").write_text(
            "raise ImportError('libEGL.so.1: cannot open shared object file')"
        )
        monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    outcome = cli(*RECORD, "--seconds", 0.3)
    (line,) = (line for line in outcome.err.splitlines() if not line.startswith("Recording to"))
    assert (outcome.status, read_cwr("x.cwr").samples) == (0, 24)
    assert expected in line

    outcome = cli("live")
    assert (outcome.status, outcome.err.count("\n")) == (1, 1)
    assert expected in outcome.err


def test_recording_outlasts_its_window(cli, monkeypatch):
    def print_and_interrupt(text):
        print_notice(text)
        signal.raise_signal(signal.SIGINT)

    print_notice = console.print_notice
    monkeypatch.setattr(console, "print_notice", print_and_interrupt)
    use_scripted_window(
        monkeypatch,
        f"send_request('record', RecordOptions(port='virtual', sensors='5', seconds={TIMEOUT_S}))",
    )
    outcome = cli("live")
    assert outcome.status == 0
    assert "the window is closed. The recording continues" in outcome.err
    assert " s of 1 sensor at 80 Hz, 0 frames lost" in outcome.out


def test_preview_ends_with_its_window(cli, monkeypatch, tmp_path):
    use_scripted_window(
        monkeypatch, "assert send_request('preview', RecordOptions(port='virtual', sensors='5')).is_acquiring"
    )
    assert (cli("live").status, list(tmp_path.iterdir())) == (0, [])


def test_unreadable_replay_file_gives_one_line(cli):
    outcome = cli("live", "absent.cwr")
    assert (outcome.status, outcome.err.count("\n")) == (1, 1)
    assert "absent.cwr" in outcome.err


def test_analysis_options_are_passed_to_a_replay(cli, monkeypatch):
    recording = simulate_recording(Torso(1), 20, sensors=(5,), sample_rate_hz=20)
    monkeypatch.setattr("chestwave.cli.options.InputReader.__call__", lambda *_: recording)
    script = "print(send_request('seek', 20).measures.rate_bpm, file=open('rate.txt', 'w'), flush=True)"
    use_scripted_window(monkeypatch, script)
    assert cli("live", "x.cwr").status == 0
    assert float(Path("rate.txt").read_text()) == pytest.approx(15, abs=2)
    assert cli("live", "x.cwr", "--rate-range", "30-90").status == 0
    assert Path("rate.txt").read_text() == "None\n"
