"""The viewer's data, and the tiles and tables that are served with it."""

from base64 import b64decode
from dataclasses import replace

import numpy as np
import pytest

import chestwave
from chestwave.core.annotations import Span
from chestwave.core.recording import Recording, Reference
from chestwave.measures.activity import Activity
from chestwave.pipeline.corrections import Correction
from chestwave.report import findings, tables
from chestwave.report.viewer.data import (
    MAX_CODE,
    MISSING_CODE,
    QUANTIZATION_BLOCK_SIZE,
    build_viewer_events,
    project_principal_motion_mg,
    quantize_signal,
)
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso


@pytest.fixture(scope="module")
def recording():
    return simulate_recording(Torso(3, posture="supine", pauses=[Span(60, 80)]), 240, sensors=(2, 8))


def select_events(analysis, kind):
    return [event for event in build_viewer_events(analysis)["events"] if event["kind"] == kind]


def test_quantization_preserves_gaps_and_small_breaths_beside_a_movement():
    values = 1e-3 * np.sin(np.arange(1000) / 6)
    values[200:220], values[500:700] = 50, np.nan
    signal = quantize_signal(values, 10, 1)
    codes = np.frombuffer(b64decode(signal["codes"]), np.uint8)
    low, high = (
        np.frombuffer(b64decode(signal[end]), "<f4").repeat(QUANTIZATION_BLOCK_SIZE)[:1000]
        for end in ("low", "high")
    )
    decoded = np.where(codes == MISSING_CODE, np.nan, low + codes * (high - low) / MAX_CODE)
    assert decoded[4 * QUANTIZATION_BLOCK_SIZE :] == pytest.approx(
        values[4 * QUANTIZATION_BLOCK_SIZE :], abs=1e-5, nan_ok=True
    )
    assert decoded[200:220] == pytest.approx(50)


def test_principal_projection_follows_breathing_across_a_posture_change():
    breath_g = 0.01 * np.sin(np.arange(12_000) / 6)
    gravity_g = np.repeat([[0.0, 0, 1], [1, 0, 0]], 6000, axis=0)
    gravity_g[:6000, 0] += breath_g[:6000]
    gravity_g[6000:, 1] += breath_g[6000:]
    gravity_g[100:150] = np.nan
    motion_mg = project_principal_motion_mg(gravity_g, 10)
    assert np.flatnonzero(np.isnan(motion_mg)).tolist() == list(range(100, 150))
    for part in (slice(500, 5000), slice(7000, 11_500)):
        assert np.abs(motion_mg[part]) == pytest.approx(1000 * np.abs(breath_g[part]), abs=0.5)


def test_unmatched_pause_and_different_rate_are_disagreements(recording):
    flow = np.sin(2 * np.pi * recording.time_s * 24 / 60)
    disagreements = select_events(
        chestwave.analyze(replace(recording, reference=Reference(flow, "flow"))), "disagreement"
    )
    (pause,) = [event for event in disagreements if event["text"] == "a pause in the estimate alone"]
    assert pause["start_s"] == pytest.approx(60, abs=4)
    assert sum(event["text"].endswith("the reference 24.0") for event in disagreements) >= 5
    assert select_events(chestwave.analyze(recording), "disagreement") == []


def test_event_in_an_excluded_interval_remains_in_the_viewer_data(recording):
    rows = [Correction(50, 90, "exclude"), Correction(150, 170, "add", "pause")]
    analysis = chestwave.analyze(recording, corrections=rows)
    assert [event["start_s"] for event in select_events(analysis, "pause")] == [pytest.approx(60, abs=4)]
    note = " ".join(findings.build_summary_tiles(analysis)[-1].note.split())
    assert note == "1 pause added, 40 s excluded with 1 event. As found: 1 pause and 0 episodes."


def test_paradox_denominator_states_the_unscored_fraction(recording):
    asynchrony = chestwave.analyze(recording).asynchrony
    asynchrony = replace(asynchrony, phase_deg=np.r_[np.zeros(56), np.full(44, np.nan)])
    assert (
        findings.describe_paradox_denominator(asynchrony)
        == "of the 56 breaths with an angle; 44 % of all breaths have none"
    )


def test_activity_is_tabulated_by_kind_and_by_hour():
    belt = np.sin(np.arange(3 * 3600 * 2) * np.pi / 5)
    analysis = chestwave.analyze(
        Recording(np.empty((len(belt), 0, 3)), 2, (), reference=Reference(belt, "belt"))
    )
    start_s, end_s = np.array([[10, 12, 100, 3590.0], [11, 13, 101, 3620]])
    kinds = ("cough", "cough", "cough", "speech")
    activity = Activity(start_s, end_s, kinds, np.full(4, 0.9), (Span(0, 7200),))
    analysis = replace(analysis, signals=replace(analysis.signals, activity=activity))
    assert [
        [" ".join(cell.split()) for cell in row[1:]] for row in tables.build_activity_table(analysis).rows
    ] == [
        ["1 h", "10 s", "3 s", "0 s", "2", "2.0"],
        ["1 h", "20 s", "0 s", "0 s", "0", "0.0"],
        ["none", *"\N{EN DASH}" * 5],
        ["2 h", "30 s", "3 s", "0 s", "2", "1.0"],
    ]
    tiles = {tile["name"]: tile["note"] for tile in tables.build_report_content(analysis)["tiles"]}
    assert tiles["Activity"].endswith("2 bouts of coughing, 1.0 an hour.")
    assert "No diagnosis" in tiles["Events"]
    assert len(select_events(analysis, "cough")) == 3


def test_activity_is_tabulated_by_posture_or_reported_as_absent():
    torso = Torso(3, posture="supine", posture_changes=[(120, "prone")])
    analysis = chestwave.analyze(simulate_recording(torso, 300, sensors=(2,)))

    def build_table(*coughs_s):
        start_s, count = np.array(coughs_s, float), len(coughs_s)
        activity = Activity(start_s, start_s + 2, ("cough",) * count, np.ones(count), (Span(0, 300),))
        return tables.build_activity_table(
            replace(analysis, signals=replace(analysis.signals, activity=activity))
        )

    bouts = {row[0]: row[-2] for row in build_table(30, 200, 250).rows}
    assert (bouts["Supine"], bouts["Prone"], bouts["Whole recording"]) == ("1", "2", "3")
    assert build_table().note.split() == ["None", "was", "found", "in", "the", "5", "min", "judged."]


def test_pauses_missing_from_the_reference_give_a_warning():
    recording = simulate_recording(Torso(3, pauses=[Span(60, 80), Span(160, 180)]), 240, sensors=(2, 8))
    steady_reference = Reference(np.sin(2 * np.pi * recording.time_s / 4), "flow")
    warning = "2 pauses are in the estimate alone"
    assert warning in findings.collect_warnings(
        chestwave.analyze(replace(recording, reference=steady_reference))
    )
    assert warning not in findings.collect_warnings(chestwave.analyze(recording))


def test_unscorable_kinds_are_not_displayed_as_zero():
    noise_g = np.random.default_rng(0).normal((0, 0, 1), 0.003, (4800, 1, 3))
    analysis = chestwave.analyze(Recording(noise_g, 80, (1,)))
    assert {"Pauses", "Shallow", "Paradox"} <= set(build_viewer_events(analysis)["unjudged"])
    assert tables.build_posture_table(analysis).rows[-1][3:5] == ["no rate", "not judged"]


def test_warning_and_viewer_count_the_same_disagreeing_windows(recording):
    flow = np.sin(2 * np.pi * recording.time_s * 24 / 60)
    analysis = chestwave.analyze(replace(recording, reference=Reference(flow, "flow")))
    window_count = sum("breaths/min" in event["text"] for event in select_events(analysis, "disagreement"))
    assert f"reference's in {window_count} of " in " ".join(findings.collect_warnings(analysis))
