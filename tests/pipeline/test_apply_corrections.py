"""Corrections, from their file to the result tables."""

import csv
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import chestwave
from chestwave import Span
from chestwave.pipeline.apply_corrections import apply_corrections
from chestwave.pipeline.corrections import Correction, revise_events
from chestwave.report.result_files import write_analysis_tables
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso

HEADER = "start_s,end_s,action,kind,note\n"


@pytest.fixture(scope="module")
def recording():
    torso = Torso(3, posture="supine", pauses=[Span(60, 80), Span(200, 225)], phase_changes=[(300, 175)])
    return replace(simulate_recording(torso, 360, sensors=(2, 8)), name="night")


@pytest.fixture(scope="module")
def analysis(recording):
    result = chestwave.analyze(recording)
    assert (len(result.pauses), result.episodes.kind) == (2, ("paradox",))
    return result


def read_rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def write_table(directory, text, encoding="utf-8"):
    (path := directory / "corrections.csv").write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize(("start_s", "end_s"), [(60, 80), (66, 90), (70, 70), (0, 150)])
def test_rejection_matches_its_pause_despite_shifted_edges(analysis, start_s, end_s):
    result = apply_corrections(analysis, [Correction(start_s, end_s, "reject", "pause")])
    assert result.pauses == analysis.pauses[1:]
    assert result.by_posture.compute_totals()["pauses"] == 1
    assert result.episodes.spans == analysis.episodes.spans
    assert "pause" not in result.rates.reason[:4]
    assert result.notices == analysis.notices
    assert result.uncorrected is analysis


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (Correction(76, 100, "reject", "pause"), "reject pause at 76 to 100 s matches no event"),
        (Correction(60, 80, "reject", "shallow"), "matches no event"),
        (Correction(400, 420, "exclude"), "beyond the end"),
        (Correction(400, 420, "add", "pause"), "beyond the end"),
    ],
)
def test_unmatched_correction_gets_a_notice_and_changes_nothing(analysis, row, message):
    result = apply_corrections(analysis, [row])
    assert message in result.notices[-1]
    assert (result.pauses, result.rate_bpm) == (analysis.pauses, analysis.rate_bpm)


def test_added_event_replaces_a_coinciding_detected_event(analysis):
    added = [Span(61, 79, "pause"), Span(120, 135, "pause"), Span(150, 170, "shallow")]
    result = apply_corrections(analysis, [Correction(s.start_s, s.end_s, "add", s.reason) for s in added])
    assert result.pauses == (*added[:2], analysis.pauses[1])
    assert not any((result.breaths.onset_s > 121) & (result.breaths.onset_s < 134))
    assert (result.episodes.kind, result.episodes.posture) == (("shallow", "paradox"), ("supine", "supine"))
    assert result.episodes.breaths[0] == pytest.approx(5, abs=1)
    assert result.by_posture.compute_totals()["shallow_s"] == 20


def test_added_event_is_clipped_by_neighbours_gaps_and_later_rows():
    def revise_pauses(*rows):
        rows = [Correction(start_s, end_s, "add", kind) for start_s, end_s, kind in rows]
        events = revise_events([Span(10, 30, "pause")], rows, ["pause"], [Span(100, 200, "gap")])
        return [(event.start_s, event.end_s) for event in events]

    assert revise_pauses((28, 50, "pause"), (90, 102, "pause")) == [(10, 30), (30, 50), (90, 100)]
    assert revise_pauses((110, 130, "pause"), (40, 60, "pause"), (42, 61, "pause")) == [(10, 30), (42, 61)]
    assert revise_pauses((10, 30, "shallow")) == []
    assert revise_pauses((10, 30, "paradox")) == [(10, 30)]


def test_exclusion_applies_to_every_measure_and_leaves_the_recording_unchanged(analysis, recording):
    before = recording.reference.values.copy()
    result = apply_corrections(analysis, [Correction(180, 220, "exclude"), Correction(210, 240, "exclude")])
    for measures in (result.measures, result.reference):
        assert measures.rates.reason[6:8] == ("excluded", "excluded")
        assert not any((measures.breaths.onset_s > 180) & (measures.breaths.onset_s < 240))
        assert len(measures.pauses) == 1
    assert result.measures.trusted_fraction == pytest.approx(
        analysis.measures.trusted_fraction - 1 / 6, abs=0.02
    )
    assert result.posture.seconds == {"supine": 300}
    assert result.review.dropped == analysis.pauses[1:]
    assert not np.isnan(analysis.waveform.volume[1900:2300]).any()
    assert np.array_equal(recording.reference.values, before)


@pytest.mark.parametrize("method", ["auto", "mmse"])
def test_excluded_reference_fault_does_not_affect_the_score(method):
    recording = simulate_recording(seconds=120, sensors=(2, 8))
    recording.reference.values[3200:5600] = np.random.default_rng(0).normal(0, 3, 2400)
    uncorrected_nmse, corrected = (
        chestwave.analyze(recording, method=method, corrections=rows).score.nmse
        for rows in ([], [Correction(39, 71, "exclude")])
    )
    assert corrected < 0.2 < 0.3 < uncorrected_nmse


@pytest.mark.parametrize(("start_s", "end_s"), [(100, 160), (76, 100), (68, 72), (230, 260)])
def test_exclusion_keeps_events_that_lie_mostly_outside_it(analysis, start_s, end_s):
    result = apply_corrections(analysis, [Correction(start_s, end_s, "exclude")])
    assert (result.pauses, result.episodes.spans) == (analysis.pauses, analysis.episodes.spans)
    assert result.review.added == result.review.dropped == ()


def test_activity_corrections_change_the_withheld_windows(analysis):
    with_speech = apply_corrections(
        analysis, [Correction(100, 160, "add", "speech"), Correction(20, 22, "add", "cough")]
    )
    assert with_speech.activity.seconds == {"speech": 60, "cough": 2, "laugh": 0}
    assert (with_speech.rates.reason[4], analysis.rates.reason[4]) == ("speech", "")
    detected = replace(with_speech, review=None)
    corrected = apply_corrections(detected, [Correction(130, 130, "reject", "speech")])
    assert (corrected.activity.kind, corrected.rates.reason[4]) == (("cough",), "")
    assert (corrected.review.rejected, corrected.review.added) == ((Span(100, 160, "speech"),), ())


def test_complete_recording_can_be_excluded(analysis, tmp_path):
    result = apply_corrections(analysis, [Correction(0, 1e6, "exclude")])
    assert (result.rate_bpm, result.measures.reason, len(result.pauses)) == (None, "excluded", 0)
    write_analysis_tables(result, tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["corrections"]["excluded_s"] == 360


def test_result_tables_record_the_corrections(cli, recording, tmp_path):
    chestwave.write(recording, tmp_path / "night.edf")
    path = write_table(
        tmp_path, HEADER + "0:01:00,0:01:20,Reject,apnoea,=1+1\n120,135,add,pause,\n5,6,reject,,\n"
    )
    outcome = cli("analyze", tmp_path / "night.edf", "--out", tmp_path, "--corrections", path, "--no-report")
    assert outcome.status == 0
    summary = json.loads((tmp_path / "night/summary.json").read_text())
    assert summary["corrections"]["rejected"] == summary["corrections"]["added"] == {"pause": 1}
    assert summary["corrections"]["uncorrected"]["pauses"] == 2
    assert [row["source"] for row in read_rows(tmp_path / "night/pauses.csv")] == ["added", "found"]
    first, _, last = read_rows(tmp_path / "night/corrections_applied.csv")
    assert (first["note"], first["outcome"], last["outcome"]) == ("'=1+1", "applied", "matches no event")

    manifest = "file,subject,posture,corrections\nnight.edf,a,supine,\nnight.edf,b,supine,corrections.csv\n"
    (tmp_path / "cohort.csv").write_text(manifest + "night.edf,c,supine,lost.csv\n")
    write_table(tmp_path, HEADER + "60,80,reject,pause,\n100,130,exclude,,\n")
    assert cli("study", tmp_path / "cohort.csv", "--out", tmp_path, "--jobs", "1", "--no-report").status == 1
    unchanged, changed, failed = read_rows(tmp_path / "recordings.csv")
    assert (unchanged["pauses"], unchanged["rejected_events"]) == ("2", "")
    assert (changed["pauses"], changed["rejected_events"], changed["excluded_s"]) == ("1", "1", "30")
    assert failed["error"].startswith("lost.csv: ")


def test_api_accepts_a_path_or_data_frame_and_notices_another_recording_name(recording, tmp_path):
    path = write_table(tmp_path, "start_s,end_s,action,kind,recording\n60,80,reject,,day\n")
    for source in (str(path), pd.read_csv(path)):
        result = chestwave.analyze(recording.between(0, 120), corrections=source)
        assert (len(result.pauses), list(result.corrections.to_pandas()["outcome"])) == (0, ["applied"])
        assert "made for the recording 'day'" in result.notices[-1]
