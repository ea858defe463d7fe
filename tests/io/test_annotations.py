"""Exporting the events of an analysis, checked with third-party readers."""

import json
from dataclasses import replace

import mne
import pandas as pd
import pyedflib
import pytest

import chestwave
from chestwave.core.annotations import Span
from chestwave.io.formats.bids import get_bids_paths
from chestwave.pipeline.corrections import Correction
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso


@pytest.fixture(scope="module")
def analysed(tmp_path_factory):
    """Return a directory with a recording and its corrected results, and the analysis."""
    directory = tmp_path_factory.mktemp("annotations")
    recording = simulate_recording(Torso(3, pauses=[Span(30, 50), Span(100, 120)]), 200, sensors=(2,))
    chestwave.write(recording, directory / "night.csv")
    rows = [
        Correction(110, 110, "reject"),
        Correction(140, 160.5, "add", "shallow"),
        Correction(180, 190, "exclude"),
    ]
    analysis = chestwave.analyze(recording, corrections=rows)
    analysis.save(directory / "results", report=False)
    return directory, analysis


def run_export(cli, directory, out, *options):
    return cli("export", directory / "night.csv", out, "--annotations", directory / "results", *options)


def test_mne_and_pyedflib_read_corrected_events_from_edf(analysed, cli, tmp_path):
    directory, analysis = analysed
    path = tmp_path / "night.edf"
    assert run_export(cli, directory, path).status == 0
    (pause,), mne_annotations = analysis.pauses, mne.io.read_raw_edf(path, verbose="error").annotations
    with pyedflib.EdfReader(str(path)) as reader:
        reader_results = [
            (mne_annotations.onset, mne_annotations.duration, mne_annotations.description),
            reader.readAnnotations(),
        ]
    for onsets_s, durations_s, texts in reader_results:
        assert list(texts) == ["pause", "shallow", "BAD_excluded"]
        assert onsets_s == pytest.approx([pause.start_s, 140, 180], abs=0.011)
        assert durations_s == pytest.approx([pause.duration_s, 20.5, 10], abs=0.011)
    (api_path,) = chestwave.write(
        chestwave.read(directory / "night.csv"), tmp_path / "same.edf", annotations=analysis
    )
    assert api_path.read_bytes() == path.read_bytes()


BIDS_NAME = "sub-01_task-sleep_recording-chest_physio.tsv.gz"
EXPERIMENT_EVENTS = "onset\tduration\ttrial_type\n0\t2\tgo\n"


def read_physio_events(path):
    table, sidecar = get_bids_paths(path)[2:]
    return pd.read_csv(table, sep="\t", names=json.loads(sidecar.read_text())["Columns"])


def test_bids_events_are_replaced_and_removed_with_recording(analysed, cli, tmp_path):
    out, events = tmp_path / BIDS_NAME, tmp_path / "sub-01_task-sleep_events.tsv"
    assert (
        run_export(cli, analysed[0], out).status == run_export(cli, analysed[0], out, "--force").status == 0
    )
    table = pd.read_csv(events, sep="\t")
    assert list(table) == ["onset", "duration", "trial_type"]
    assert table.to_numpy().tolist()[1:] == [[140, 20.5, "shallow"], [180, 10, "excluded"]]
    assert set(json.loads(events.with_suffix(".json").read_text())["trial_type"]["Levels"]) == set(
        table.trial_type
    )
    assert cli("export", analysed[0] / "night.csv", out, "--force").status == 0
    assert sorted(tmp_path.iterdir()) == sorted(get_bids_paths(out)[:2])


@pytest.mark.parametrize("origin", ["own", "inherited", "merged", "other recording"])
def test_force_never_replaces_or_shadows_experiment_events(analysed, cli, tmp_path, origin):
    (tmp_path / "dataset_description.json").write_text("{}")
    (directory := tmp_path / "sub-01" / "func").mkdir(parents=True)
    out, events = directory / BIDS_NAME, directory / "sub-01_task-sleep_events.tsv"
    if origin == "own":
        events.write_text(EXPERIMENT_EVENTS)
    elif origin == "inherited":
        (tmp_path / "task-sleep_events.tsv").write_text(EXPERIMENT_EVENTS)
    elif origin == "merged":
        run_export(cli, analysed[0], out)
        events.write_text(events.read_text() + "190\t2\tgo\n")
    else:
        run_export(cli, analysed[0], directory / BIDS_NAME.replace("chest", "belly"))
    expected = {path: path.read_bytes() for path in tmp_path.rglob("*_events.*")}
    outcome = run_export(cli, analysed[0], out, "--force")
    assert (outcome.status, "_events." in outcome.out) == (0, False)
    table = read_physio_events(out)[["onset", "duration", "trial_type"]]
    assert table.to_numpy().tolist()[1:] == [[140, 20.5, "shallow"], [180, 10, "excluded"]]
    assert cli("export", analysed[0] / "night.csv", out, "--force").status == 0
    assert {path: path.read_bytes() for path in tmp_path.rglob("*_events.*")} == expected != {}


def test_event_onsets_include_start_time(analysed, tmp_path):
    recording = replace(analysed[1].recording, start_time_s=-22.345, markers=(chestwave.Marker(5, "go"),))
    chestwave.write(recording, tmp_path / BIDS_NAME, annotations=analysed[1])
    table = pd.read_csv(tmp_path / "sub-01_task-sleep_events.tsv", sep="\t")
    assert list(table.onset[1:]) == [117.655, 157.655]
    # These onsets are values of the time column, which StartTime shifts as a whole.
    assert list(read_physio_events(tmp_path / BIDS_NAME).onset) == [5]


def test_results_of_another_recording_of_same_duration_are_rejected(analysed, cli, tmp_path):
    other = simulate_recording(Torso(4), 200, sensors=(2,))
    source, _ = chestwave.write(other, tmp_path / "night.csv")
    outcome = cli("export", source, tmp_path / "a.edf", "--annotations", analysed[0] / "results", "--force")
    assert (outcome.status, "results of another recording" in outcome.err) == (1, True)
    with pytest.raises(chestwave.ChestwaveError, match="analysis of another recording"):
        chestwave.write(other, tmp_path / "a.edf", annotations=analysed[1])
    assert not (tmp_path / "a.edf").exists()


def test_mismatched_results_or_format_are_rejected(analysed, cli, tmp_path):
    directory, analysis = analysed
    assert "a table cannot hold annotations" in run_export(cli, directory, tmp_path / "a.csv").err
    error_text = cli("export", directory / "night.csv", tmp_path / "a.edf", "--annotations", directory).err
    assert "has no summary.json" in error_text
    with pytest.raises(chestwave.ChestwaveError, match="of 200 s, but the recording lasts 60 s"):
        chestwave.write(analysis.recording.between(0, 60), tmp_path / "a.edf", annotations=analysis)
    assert not list(tmp_path.iterdir())
