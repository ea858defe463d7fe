"""Ownership of output directories. A recording is identified by its content."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import chestwave
from chestwave import ChestwaveError
from chestwave.core.provenance import format_recording_label
from chestwave.io.identity import compute_identity, read_file_identity
from chestwave.simulation.simulate import write_simulation
from chestwave.simulation.torso import Torso
from tests.api.recordings import create_recording

RELEASED_DIRECTORY = Path(__file__).with_name("data") / "version-0.3"
RESULT_DIRECTORY = Path("chestwave-results/night")


@pytest.fixture(autouse=True)
def _write_recordings(tmp_path, monkeypatch):
    """Write the files of two people, with equal names, lengths and sensors, and without a subject."""
    monkeypatch.chdir(tmp_path)
    for seed in (1, 2):
        write_simulation(Path(f"P0{seed}/night.cwr"), Torso(seed), 40, sensors=(4, 5))
        chestwave.write(create_recording(seed), f"P0{seed}/resp.csv")
        for name, file in (("nights", "night.cwr"), ("cohort", "resp.csv")):
            Path(f"P0{seed}/{name}.csv").write_text(f"file,subject,posture\n{file},A,sitting\n")


@pytest.fixture
def run_command(cli):
    return lambda command: cli(*command.split(), *["--no-report"] * (not command.startswith("export")))


def read_files(directory="."):
    return {path: path.read_bytes() for path in Path(directory).rglob("*") if path.is_file()}


def assert_rejected(run_command, command, expected="another recording"):
    original_files = read_files()
    outcome = run_command(command)
    assert (outcome.status, outcome.err.count("\n"), expected in outcome.err) == (1, 1, True), outcome
    assert read_files() == original_files


@pytest.mark.parametrize(
    "command",
    ["analyze {}/night.cwr", "analyze {}/resp.csv", "placement {}/night.cwr", "study {}/nights.csv"],
)
def test_only_force_replaces_the_results_of_another_recording(run_command, command):
    assert run_command(command.format("P01")).status == 0
    Path("P01").rename("moved")
    assert run_command(command.format("moved")).status == 0
    assert_rejected(run_command, command.format("P02"))
    assert run_command(command.format("P02") + " --force").status == 0
    assert_rejected(run_command, command.format("moved"))


def test_file_replaced_at_the_same_path_is_another_recording(run_command):
    run_command("analyze P01/night.cwr")
    shutil.copy("P02/night.cwr", "P01/night.cwr")
    assert_rejected(run_command, "analyze P01/night.cwr")


def test_equal_samples_of_another_subject_are_another_recording(run_command):
    for subject in ("P01", "P02"):
        write_simulation(Path(subject, "night.cwr"), Torso(), 40, sensors=(5,), subject=subject)
    run_command("analyze P01/night.cwr")
    assert_rejected(run_command, "analyze P02/night.cwr", "another recording (P01 night)")


def test_recording_is_recognized_with_any_options_and_in_an_exact_export(run_command):
    for command in (
        "analyze P01/resp.csv --sensors 4",
        "analyze P01/resp.csv --sensors 5 --method pca --standard-mounting",
        "analyze P01/resp.csv --zero 0.01 --columns time=none --rate 21",
        "analyze P01/resp.csv --reference P02/resp.csv --reference-offset 0",
        "analyze P01/night.cwr",
        "export P01/night.cwr night.csv",
        "export night.csv night.edf --annotations chestwave-results/night",
        "analyze night.csv",
    ):
        assert run_command(command).status == 0, command


@pytest.mark.parametrize("command", ["analyze night.cwr", "study nights.csv"])
def test_extended_recording_replaces_its_results_but_a_prefix_does_not(run_command, command):
    shutil.copy("P01/nights.csv", ".")
    write_simulation(Path("night.cwr"), Torso(1), 100, sensors=(4, 5))
    content = Path("night.cwr").read_bytes()
    for size in (len(content) // 2, len(content)):
        Path("night.cwr").write_bytes(content[:size])
        assert run_command(command).status == 0
    Path("night.cwr").write_bytes(content[: len(content) // 2])
    assert_rejected(run_command, command)


def test_shared_samples_do_not_identify_a_recording():
    first, second = create_recording(1, 3600), create_recording(2, 3600)
    # A dead sensor, the reference, and all but the last two minutes.
    first.acceleration_g[:, 0] = second.acceleration_g[:, 0] = 0
    second.acceleration_g[:-2400] = first.acceleration_g[:-2400]
    second = replace(second, reference=first.reference)
    assert not compute_identity(second).matches_any(compute_identity(first).digests)


def test_equal_headers_do_not_identify_their_sample_files():
    for seed in (1, 2):
        Path(f"P0{seed}/rest.vhdr").write_text("Brain Vision Data Exchange Header File Version 1.0")
        assert read_file_identity(Path(f"P0{seed}/rest.vhdr")).digests == []
        Path(f"P0{seed}/rest.eeg").write_bytes(np.random.default_rng(seed).bytes(1000))
    digests = read_file_identity(Path("P01/rest.vhdr")).digests
    matches = [read_file_identity(Path(name, "rest.vhdr")).matches_any(digests) for name in ("P01", "P02")]
    assert matches == [True, False]


def test_stored_digests_stay_valid():
    path = Path(__file__).parents[1] / "io" / "data" / "version-1.cwr"
    assert read_file_identity(path).digests == ["952-ad215fc88b3c50c7"]
    assert compute_identity(create_recording(1)).digests[0] == "2424-c277b73dd05e3434"


@pytest.mark.parametrize("function", [chestwave.analyze, chestwave.placement])
def test_save_replaces_another_recording_only_with_overwrite(function):
    recording = chestwave.read("P01/resp.csv")
    for same in (recording.select([4]), recording.select([5]), create_recording(1)):
        function(same).save("out", report=False)
    original_files = read_files("out")
    for other in (
        create_recording(2),
        recording.between(5, 40),
        replace(recording, acceleration_g=create_recording(2).acceleration_g),
    ):
        with pytest.raises(ChestwaveError, match="overwrite=True"):
            function(other).save("out", report=False)
    assert read_files("out") == original_files
    function(other).save("out", report=False, overwrite=True)
    assert read_files("out") != original_files


def test_another_command_needs_force_and_leaves_no_stale_table(run_command):
    run_command("analyze P01/night.cwr")
    (RESULT_DIRECTORY / "corrections.csv").write_text("the user's")
    assert_rejected(run_command, "placement P01/night.cwr --out chestwave-results", "results of `analyze`")
    assert_rejected(run_command, f"study P01/nights.csv --out {RESULT_DIRECTORY}", "results of `analyze`")
    assert run_command("placement P01/night.cwr --out chestwave-results --force").status == 0
    assert {path.name for path in RESULT_DIRECTORY.iterdir()} == {
        "best.csv",
        "subsets.csv",
        "summary.json",
        "corrections.csv",
    }


@pytest.mark.parametrize(
    ("name", "expected"), [("posture.csv", "would be replaced"), ("summary.json", "unknown")]
)
def test_user_file_with_the_name_of_a_result_is_preserved(run_command, name, expected):
    RESULT_DIRECTORY.mkdir(parents=True)
    (RESULT_DIRECTORY / name).write_text("the user's")
    assert_rejected(run_command, "analyze P01/night.cwr", expected)


def test_force_does_not_replace_the_input(run_command):
    chestwave.write(create_recording(1), "waveform/waveform.csv")
    assert_rejected(run_command, "analyze waveform/waveform.csv --out . --force", "overwrite the input")


def test_in_progress_and_interrupted_results_retain_their_owner(run_command, monkeypatch):
    def interrupt(*_):
        assert_rejected(run_command, "analyze P02/night.cwr")
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("chestwave.report.result_files.write_json", interrupt)
        assert "No space" in run_command("analyze P01/night.cwr").err
    assert_rejected(run_command, "analyze P02/night.cwr")
    assert run_command("analyze P01/night.cwr").status == 0
    assert not (RESULT_DIRECTORY / "incomplete.json").exists()


def test_inputs_with_one_name_are_distinguished_in_directories_and_messages(run_command):
    Path("P03").mkdir()
    Path("P03/resp.csv").touch()
    outcome = run_command("analyze P01/resp.csv P02/resp.csv P03/resp.csv --out out")
    assert sorted(path.name for path in Path("out").iterdir()) == ["P01-resp", "P02-resp"]
    assert outcome.out.startswith(f"{Path('P01/resp.csv')}: ")
    assert f"error: {Path('P03/resp.csv')}: the file is empty" in outcome.err


def test_study_may_gain_recordings_but_not_lose_them(run_command):
    Path("both.csv").write_text("file,subject,posture\nP01/night.cwr,A,sitting\nP02/night.cwr,B,sitting\n")
    assert [run_command(f"study {name} --jobs 1").status for name in ("P01/nights.csv", "both.csv")] == [0, 0]
    assert_rejected(run_command, "study P01/nights.csv")


def test_model_is_replaced_only_by_a_fit_to_the_same_recording(run_command):
    for options in ("", "--fit 0-30"):
        assert run_command(f"analyze P01/night.cwr --save-model model.json {options}").status == 0
    assert_rejected(run_command, "analyze P02/night.cwr --save-model model.json --out other")
    assert run_command("analyze P02/night.cwr --save-model model.json --force").status == 0
    assert chestwave.load_model("model.json").sensors == (4, 5)


def test_demo_does_not_replace_existing_results(cli, run_command):
    run_command("analyze P01/night.cwr")
    original_files = read_files()
    assert cli("demo", "--out", RESULT_DIRECTORY).status == 1
    assert read_files() == original_files


def test_simulation_removes_its_stale_truth_table_and_preserves_a_user_file(cli):
    truth_path, command = Path("a.apnoeas.csv"), ("simulate", "--seconds", 5, "--out", "a.cwr")
    assert (cli(*command, "--truth").status, truth_path.exists()) == (0, True)
    assert (cli(*command).status, truth_path.exists()) == (0, False)
    truth_path.write_text("the user's")
    assert [cli(*command).status, cli(*command, "--truth").status] == [0, 1]
    assert truth_path.read_text() == "the user's"


def test_corrections_apply_only_to_their_recording(run_command):
    label = format_recording_label(chestwave.read("P01/night.cwr"))
    Path("corrections.csv").write_text(f"start_s,end_s,action,recording\n5,10,exclude,{label}\n")
    assert_rejected(run_command, "analyze P02/night.cwr --corrections corrections.csv --force")
    with pytest.raises(ChestwaveError, match="another recording"):
        chestwave.analyze(chestwave.read("P02/night.cwr"), corrections="corrections.csv")
    Path("m.csv").write_text("file,subject,posture,corrections\nP02/night.cwr,B,sitting,corrections.csv\n")
    assert "made for another recording" in run_command("study m.csv").err
    Path("P01/night.cwr").rename("renamed.cwr")
    assert "after 1 correction" in run_command("analyze renamed.cwr --corrections corrections.csv").out


@pytest.mark.parametrize(
    "command",
    [
        "analyze {}/resp.csv --out analyze --sensors 5 --window 20",
        "analyze {}/belt.csv --out analyze --reference-sign down",
        "analyze {}/resp.csv --save-model model.json --fit 0-30",
        "export {}/resp.csv a.edf --annotations analyze/resp",
        "placement {}/resp.csv --out placement --sensors 4",
        "study {}/cohort.csv --out study",
    ],
)
def test_results_of_version_0_3_are_recognized_by_their_values(run_command, command):
    shutil.copytree(RELEASED_DIRECTORY, ".", dirs_exist_ok=True)
    for seed in (1, 2):
        chestwave.write(create_recording(seed).select([]), f"P0{seed}/belt.csv")
    assert_rejected(run_command, command.format("P02"))
    assert run_command(command.format("P01")).status == 0


def test_recording_extended_since_version_0_3_is_recognized():
    shutil.copytree(RELEASED_DIRECTORY / "analyze" / "resp", "out")
    with pytest.raises(ChestwaveError, match="another recording"):
        chestwave.analyze(create_recording(2, 60)).save("out", report=False)
    chestwave.analyze(create_recording(1, 60)).save("out", report=False)
    assert json.loads(Path("out/summary.json").read_text())["duration_s"] == 60


def test_recording_with_an_undecodable_name_owns_its_results():
    analysis = chestwave.analyze(replace(create_recording(1), name="caf\udce9"))
    for _ in range(2):
        analysis.save("out", report=False)
    assert json.loads(Path("out/summary.json").read_text())["name"] == "caf\udce9"
