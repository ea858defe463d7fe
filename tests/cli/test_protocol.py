import signal
from pathlib import Path

import pytest

import chestwave.api  # noqa: F401  If imported later, it would keep the patched `open_board`.
from chestwave.device.link import BoardLink
from chestwave.io.formats.cwr_read import read_cwr
from chestwave.simulation.board import VirtualBoard
from chestwave.study.manifest import read_manifest

TWO_STEPS = """
rest_s = 0.01
[[step]]
posture = "standing"
seconds = 0.5
[[step]]
posture = "left side"
seconds = 1
prompt = "Turn [b]over[/b]."
"""


@pytest.fixture
def run_protocol(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Only a test that names the port waits for real time to pass.
    monkeypatch.setattr(
        "chestwave.pipeline.acquisition.open_board",
        lambda port, *_: BoardLink(VirtualBoard(paced=bool(port))),
    )

    def run_protocol(*options, text=TWO_STEPS, subject="P1", encoding="utf-8-sig"):
        Path("p.toml").write_text(text, encoding=encoding)
        return cli("protocol", "p.toml", "--subject", subject, "--out", "data", "--sensors", "5", *options)

    return run_protocol


def test_default_protocol_is_the_papers_session(cli, run_protocol, monkeypatch):
    events = []
    monkeypatch.setattr("builtins.input", lambda prompt: events.append("Enter"))
    monkeypatch.setattr("chestwave.cli.record_commands._wait_rest_period", events.append)
    monkeypatch.setattr(
        "chestwave.cli.record_commands._record_step",
        lambda recorder, *_: events.append((recorder.settings.posture, recorder.seconds)),
    )
    assert cli("protocol", "--subject", "P1", "--out", "data").status == 0
    assert events == ["Enter", ("standing", 360), 30, "Enter", ("sitting", 360), 30, "Enter", ("lying", 360)]


def test_each_step_is_listed_and_repeat_is_run_2(run_protocol):
    assert "Turn [b]over[/b]." in run_protocol("--yes").out
    assert run_protocol("--yes", "--from-step", 2).status == 0
    assert Path("data/manifest.csv").read_text().splitlines() == [
        "file,subject,posture,run",
        "P1_standing_run1.cwr,P1,standing,1",
        "P1_left-side_run1.cwr,P1,left side,1",
        "P1_left-side_run2.cwr,P1,left side,2",
    ]
    recording = read_cwr("data/P1_left-side_run2.cwr")
    assert (recording.subject, recording.posture, recording.duration_s) == ("P1", "left side", 1)


@pytest.mark.parametrize("subject", ["../../x", '=cmd|"a",b', "-1", "CON", "呼" * 300, "***"])
def test_subject_name_is_not_interpreted(run_protocol, subject):
    assert run_protocol("--yes", "--from-step", 2, "--manifest", "lists/all.csv", subject=subject).status == 0
    (entry,) = read_manifest(Path("lists/all.csv")).entries
    assert entry.subject == read_cwr(entry.path).subject == subject
    assert entry.path.resolve().parent == Path("data").resolve()
    assert ',"=' not in Path("lists/all.csv").read_text(encoding="utf-8")


def test_spreadsheet_manifest_keeps_its_format(run_protocol):
    original = "\ufeffSubject;Site;Run;File;Posture\r\np1;chest;4;old.csv;Left side".encode()
    Path("m.csv").write_bytes(original)
    assert run_protocol("--yes", "--from-step", 2, "--manifest", "m.csv").status == 0
    assert Path("m.csv").read_bytes() == original + b"\nP1;;5;data/P1_left-side_run5.cwr;left side\n"


@pytest.mark.parametrize("content", [b"time,flow\n", "file,subject,posture\n".encode("utf-16")])
def test_invalid_manifest_is_rejected_before_recording(run_protocol, content):
    Path("m.csv").write_bytes(content)
    assert run_protocol("--yes", "--manifest", "m.csv").status == 1
    assert (Path("m.csv").read_bytes(), Path("data").exists()) == (content, False)


def test_cue_is_a_marker_and_interrupted_step_is_kept_but_not_listed(run_protocol, monkeypatch):
    def press_ctrl_c():
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("chestwave.cli.console.stderr_console.bell", press_ctrl_c)
    outcome = run_protocol(
        "--yes", text=TWO_STEPS.replace("= 1\n", '= 9999\ncues = [{at_s = 0.2, text = "Hold"}]\n')
    )
    assert outcome.status == 1
    assert ">>> Hold" in outcome.err
    assert "--from-step 2" in outcome.err
    assert [entry.posture for entry in read_manifest(Path("data/manifest.csv")).entries] == ["standing"]
    assert [marker.text for marker in read_cwr("data/P1_left-side_run1.cwr").markers] == ["Hold"]
    assert run_protocol("--yes", "--from-step", 2).status == 0
    assert read_manifest(Path("data/manifest.csv")).entries[1].file == "P1_left-side_run1-2.cwr"


def test_cues_and_manifest_survive_display_failure(run_protocol, monkeypatch):
    monkeypatch.setattr("chestwave.gui.controller.CaptureSession.get_view", lambda _: 1 / 0)
    text = '[[step]]\nposture = "sitting"\nseconds = 2\ncues = [{at_s = 0.2, text = "Hold"}]\n'
    outcome = run_protocol("--yes", "--port", "virtual", text=text)
    assert (outcome.status, ">>> Hold" in outcome.err) == (0, True)
    assert len(read_manifest(Path("data/manifest.csv")).entries) == 1


def test_inhale_cue_follows_exhale_cue(run_protocol):
    text = '[[step]]\nposture = "sitting"\nseconds = 4\ninhale_at_s = 3.1\n'
    outcome = run_protocol("--yes", "--port", "virtual", text=text)
    exhale, inhale = read_cwr("data/P1_sitting_run1.cwr").markers
    assert (exhale.text, inhale.text) == ("breathe out, and wait", "inhale")
    assert 3.1 <= inhale.time_s <= 4
    assert ">>> inhale" in outcome.err


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", "has no step"),
        ("steps: 3", "is not TOML"),
        ("[step]\nposture = 'a'", "double brackets"),
        (TWO_STEPS.replace("seconds = 1", "minutes = 1"), "unknown field `minutes` - at `$.step[1]`"),
        (TWO_STEPS.replace("0.5", "'0.5'"), "got `str` - at `$.step[0].seconds`"),
        (TWO_STEPS.replace('"standing"', "1"), "got `int` - at `$.step[0].posture`"),
        (TWO_STEPS + "cues = [{at_s = 2, text = 'a'}]", "cue at 2 s is after the step's end at 1 s"),
    ],
)
def test_invalid_protocol_gives_one_line(run_protocol, text, expected):
    outcome = run_protocol("--yes", text=text)
    assert (outcome.status, outcome.err.count("\n")) == (1, 1)
    assert expected in outcome.err


def test_protocol_encoding_follows_bom_and_code_page_is_not_guessed(run_protocol):
    text = TWO_STEPS.replace("Turn", "Дышите")
    assert "Дышите" in run_protocol("--yes", "--from-step", 2, text=text, encoding="utf-16").out
    assert "save it as UTF-8" in run_protocol("--yes", text=text, encoding="cp1251").err
