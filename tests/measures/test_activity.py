"""The default network was trained on the real clips used here, so these tests do not measure accuracy."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

import chestwave
from accuracy.activity.training import write_network
from chestwave.core.annotations import Span
from chestwave.core.errors import ChestwaveError
from chestwave.core.recording import Recording
from chestwave.measures.activity import (
    Activity,
    ActivityClassifier,
    decode_activity_intervals,
    load_default_model,
    read_network,
    subtract_sorted_spans,
)
from chestwave.pipeline.corrections import Correction
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso

COUGH_S = 50


@cache
def simulate_cough(rate_hz=80, sensors=(2, 6, 8)):
    return simulate_recording(
        Torso(3, posture="supine", coughs_s=[COUGH_S]), 120, sensors=sensors, sample_rate_hz=rate_hz
    )


def classify_recording(recording, block_size=10**9):
    classifier = ActivityClassifier(recording.sample_rate_hz, recording.sensors)
    for start in range(0, recording.samples, block_size):
        classifier.push(recording.acceleration_g[start : start + block_size])
    return classifier.classify_interval(0, recording.duration_s)


def replace_samples(recording, index, value):
    acceleration_g = recording.acceleration_g.copy()
    acceleration_g[index] = value
    return replace(recording, acceleration_g=acceleration_g)


def is_simulated_cough(activity):
    return (
        activity.kind == ("cough",) and COUGH_S - 2 <= activity.start_s[0] < activity.end_s[0] <= COUGH_S + 3
    )


@pytest.mark.parametrize(
    ("rate_hz", "sensors"), [(25, (8,)), (31.25, (2,)), (80, tuple(range(1, 11))), (200, (6,))]
)
def test_cough_is_detected_at_any_sample_rate_with_any_sensors(rate_hz, sensors):
    assert is_simulated_cough(classify_recording(simulate_cough(rate_hz, sensors)))


def test_result_is_invariant_to_mounting():
    recording = simulate_cough()
    rotated = replace(
        recording, acceleration_g=recording.acceleration_g @ Rotation.random(None, 1).as_matrix()
    )
    assert classify_recording(rotated).spans == classify_recording(recording).spans
    assert classify_recording(rotated).probability == pytest.approx(
        classify_recording(recording).probability, abs=1e-3
    )


@pytest.mark.parametrize("block_size", [7, 333])
def test_result_is_independent_of_block_and_chunk_sizes(block_size, monkeypatch):
    expected = classify_recording(simulate_cough(31.25))
    monkeypatch.setattr("chestwave.measures.activity.INFERENCE_CHUNK_S", 17)
    chunked = classify_recording(simulate_cough(31.25), block_size)
    assert (chunked.spans, chunked.scorable_spans) == (expected.spans, expected.scorable_spans)
    assert chunked.probability == pytest.approx(expected.probability, abs=1e-4)


def test_live_classification_is_causal_with_low_latency():
    recording = simulate_cough()
    incremental, complete = (ActivityClassifier(80, recording.sensors) for _ in range(2))
    complete.push(recording.acceleration_g)
    detected_s = []
    for now_s in range(2, 120, 2):
        incremental.push(recording.acceleration_g[80 * (now_s - 2) : 80 * now_s])
        actual, expected = (
            classifier.classify_interval(max(0, now_s - 30), now_s) for classifier in (incremental, complete)
        )
        assert actual.spans == expected.spans
        detected_s += [now_s] * ("cough" in actual.kind)
    assert COUGH_S < detected_s[0] <= COUGH_S + 4
    assert detected_s[-1] <= COUGH_S + 33


@pytest.mark.parametrize("value", [np.nan, 0.0, (0.0, 0.0, 1.0)])
def test_missing_or_stuck_sensors_are_replaced(value):
    assert is_simulated_cough(
        classify_recording(replace_samples(simulate_cough(), np.s_[20 * 80 :, 1:], value))
    )


def test_gap_is_unscorable_and_single_sample_faults_are_tolerated():
    recording = replace_samples(simulate_cough(), np.s_[80 * 80 : 100 * 80], np.nan)
    recording = replace_samples(
        replace_samples(recording, np.s_[::50], np.nan), np.s_[20 * 80 + 5, :, 0], 1.9
    )
    activity = classify_recording(recording)
    assert is_simulated_cough(activity)
    assert [(s.start_s, s.end_s) for s in activity.scorable_spans] == [(0, 79), (101, 120)]


@pytest.mark.parametrize(
    "events",
    [
        {"pauses": [Span(40, 70)], "depth_changes": [(70, 3), (80, 1)]},
        {"posture_changes": [(60, "left-side")]},
        {"movements": [Span(50, 60)]},
        {"loose": {6: 30}},
        {"rate_bpm": 90},
        {"rate_bpm": 4, "tidal_volume_l": 2},
    ],
)
def test_other_motion_and_extreme_breathing_are_not_activity(events):
    activity = classify_recording(
        simulate_recording(Torso(5, posture="supine", **events), 120, sensors=(6, 8), reference=False)
    )
    assert (activity.spans, activity.scorable_s) == ((), 120)


def test_decoding_rejects_brief_speech_and_keeps_cough_within_speech():
    probability = np.tile([0.97, 0.01, 0.01, 0.01], (60, 1))
    probability[5:7] = probability[20:50] = 0.1, 0.88, 0.01, 0.01
    probability[30] = 0.7, 0.28, 0.01, 0.01
    probability[35:38] = 0.01, 0.01, 0.97, 0.01
    assert [row[:3] for row in decode_activity_intervals(probability)] == [
        (20, 35, "speech"),
        (35, 38, "cough"),
        (38, 50, "speech"),
    ]


def test_adjacent_coughs_are_one_bout_and_unscorable_hour_has_no_count():
    start_s = np.array([10.0, 13, 60, 100, 7300])
    kinds = ("cough", "cough", "speech", "cough", "cough")
    activity = Activity(start_s, start_s + 2, kinds, np.ones(5), (Span(0, 3600), Span(7200, 9000)))
    assert activity.cough_bout_starts_s.tolist() == [10, 100, 7300]
    assert activity.cough_bouts_per_hour == 2
    assert activity.count_cough_bouts_by_hour(9000) == [2, None, 1]
    assert activity.seconds == {"speech": 2, "cough": 8, "laugh": 0}


def test_subtract_sorted_spans_returns_remainders():
    remainders = subtract_sorted_spans(
        [Span(0, 10, "a"), Span(20, 22, "b")], [Span(-1, 1), Span(4, 6), Span(10, 22)]
    )
    assert remainders == (Span(1, 4, "a"), Span(6, 10, "a"))


@pytest.mark.parametrize("method", ["auto", "pca"])
def test_cough_is_withheld_with_its_kind_and_saved(method, tmp_path):
    result = chestwave.analyze(simulate_cough(), method=method)
    (cough,) = result.activity.spans
    assert [s for s in result.waveform.withheld if s.start_s < cough.end_s and s.end_s > cough.start_s] == [
        cough
    ]
    assert result.reference.waveform.withheld == ()
    result.save(tmp_path, report=False)
    table = pd.read_csv(tmp_path / "activity.csv")
    assert table[["start_s", "end_s", "kind"]].values.tolist() == [[cough.start_s, cough.end_s, "cough"]]
    totals = json.loads((tmp_path / "summary.json").read_text())["activity"]
    assert (totals["cough_s"], totals["cough_bouts"], totals["cough_bouts_per_hour"]) == (
        cough.duration_s,
        1,
        30,
    )


def test_only_selected_sensors_are_used():
    quiet = simulate_recording(Torso(3, posture="supine"), 120, sensors=(2, 6, 8))
    recording = replace_samples(simulate_cough(), np.s_[:, 0], quiet.acceleration_g[:, 0])
    assert is_simulated_cough(chestwave.analyze(recording).activity)
    assert len(chestwave.analyze(recording, sensors=[2]).activity) == 0


def test_exclusion_removes_activity_and_scorable_time():
    result = chestwave.analyze(simulate_cough(), corrections=[Correction(40, 60, "exclude")])
    assert (len(result.activity), result.activity.scorable_s) == (0, 100)
    assert is_simulated_cough(result.uncorrected.activity)


def test_low_sample_rate_is_reported_as_reason(tmp_path):
    result = chestwave.analyze(simulate_cough(20))
    assert result.activity.reason == "the sample rate is 20 Hz, and 25 Hz or more is needed"
    assert any(result.activity.reason in notice for notice in result.notices)
    totals = json.loads((result.save(tmp_path, report=False) / "summary.json").read_text())["activity"]
    assert (totals["not_judged"], totals["speech_s"], totals["cough_bouts"]) == (
        result.activity.reason,
        None,
        None,
    )


def test_written_network_is_read_unchanged(tmp_path):
    write_network(load_default_model(), path := tmp_path / "network.npz")
    with path.open("rb") as file:
        np.testing.assert_equal(vars(read_network(file)), vars(load_default_model()))


def test_unknown_network_format_version_raises_error(tmp_path):
    np.savez(path := tmp_path / "network.npz", format_version=2)
    with path.open("rb") as file, pytest.raises(ChestwaveError, match="format_version 2, expected 1"):
        read_network(file)


def read_real_clip(real_data, name):
    if not (real_data / "irregular" / "acts").is_dir():
        pytest.skip("the real activity recordings are absent")
    return chestwave.read(real_data / name)


@pytest.mark.parametrize(
    ("pattern", "kind"),
    [
        ("irregular/acts/s{}-sitting-talking.csv", "speech"),
        ("irregular/acts/s{}-supine-coughing.csv", "cough"),
        ("recordings/patch/s{}-left.csv", None),
        ("recordings/fast/s{}-sitting.csv", None),
    ],
)
def test_real_clips_are_classified_correctly(real_data, pattern, kind):
    clips = [
        classify_recording(read_real_clip(real_data, pattern.format(subject)))
        for subject in (1, 3, 5, 7, 9, 11, 13, 15, 17, 21)
    ]
    names = [max(clip.seconds, key=clip.seconds.get) if len(clip) else None for clip in clips]
    assert names.count(kind) >= 8


def test_real_speech_withholds_rate_and_is_not_pause(real_data):
    speech = read_real_clip(real_data, "irregular/acts/s71-sitting-talking.csv").acceleration_g[:750, 0]
    breath = simulate_recording(Torso(2), 210, sensors=(6,), sample_rate_hz=25).acceleration_g[:, 0]
    index = slice(90 * 25, 90 * 25 + len(speech))
    breath[index] = Rotation.align_vectors(breath[index].mean(axis=0), speech.mean(axis=0))[0].apply(speech)
    result = chestwave.analyze(Recording(breath[:, None], 25, (6,)))
    assert result.rates.reason == ("", "", "", "speech", "", "", "")
    assert (result.activity.start_s[0], result.activity.end_s[-1]) == pytest.approx((90, 120), abs=4)
    assert (len(result.pauses), len(result.episodes.spans)) == (0, 0)
