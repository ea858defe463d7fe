from dataclasses import replace

import numpy as np
import pytest

from chestwave import analyze
from chestwave.core.annotations import Span, spans_to_array
from chestwave.core.recording import Recording
from chestwave.measures.by_posture import summarize_by_posture
from chestwave.measures.episodes import Episodes
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso


@pytest.fixture(scope="module")
def recording():
    torso = Torso(
        4,
        posture="supine",
        rate_bpm=12,
        posture_changes=[(600, "left-side")],
        rate_changes=[(600, 18)],
        pauses=[Span(100, 120), Span(200, 220), Span(750, 770)],
        depth_changes=[(300, 0.35), (340, 1)],
    )
    recording = simulate_recording(torso, 900, sensors=(2, 5, 8), sample_rate_hz=20, reference=False)
    recording.acceleration_g[450 * 20 : 510 * 20] = np.nan
    return recording


@pytest.fixture(scope="module")
def night_analysis(recording):
    return analyze(recording)


def make_episodes(*spans):
    start_s, end_s = spans_to_array(spans).T
    kinds, nan_column = tuple(span.reason for span in spans), np.full(len(spans), np.nan)
    return Episodes(
        start_s, end_s, kinds, ("",) * len(spans), np.zeros(len(spans), int), nan_column, nan_column
    )


def test_posture_rows_have_duration_rate_and_hourly_pauses(night_analysis):
    table = night_analysis.by_posture
    assert table.posture == ("supine", "left side", "not named")
    assert table.time_s == pytest.approx([540, 295, 65], abs=5)
    assert table.rate_bpm[:2] == pytest.approx([12, 18], abs=0.5)
    assert table.pauses.tolist() == [2, 1, 0]
    assert table.pauses_per_h[:2] == pytest.approx([2 * 3600 / 540, 3600 / 295], rel=0.12)
    assert np.isnan([table.pauses_per_h[2], table.rate_bpm[2]]).all()
    assert table.compute_totals()["trusted_s"] == pytest.approx(
        900 * night_analysis.measures.trusted_fraction, abs=1
    )
    assert table.shallow_episodes[:2].tolist() == [1, 0]
    # A lateral posture has no angle, so the count is NaN and not zero.
    assert table.paradox_episodes[:2] == pytest.approx([0, np.nan], nan_ok=True)


def test_hourly_events_count_pauses_and_episodes(night_analysis):
    table = night_analysis.by_posture
    assert table.events[:2].tolist() == [3, 1]
    assert table.judged_s[:2] == pytest.approx([540, 295], rel=0.12)
    assert table.events_per_h[:2] == pytest.approx([3, 1] * (3600 / table.judged_s[:2]))
    assert table.compute_totals()["events_per_h"] == pytest.approx(4 * 3600 / table.judged_s.sum())


@pytest.mark.parametrize(
    ("episodes", "events"),
    [
        ([], 2),
        ([Span(85, 99.5, "shallow")], 2),
        ([Span(85, 97, "shallow")], 3),
        ([Span(30, 60, "shallow"), Span(35, 45, "paradox"), Span(55, 70, "paradox")], 3),
        ([Span(120, 200, "shallow")], 1),
    ],
)
def test_adjacent_or_overlapping_events_are_merged(night_analysis, episodes, events):
    measures = replace(night_analysis.measures, pauses=(Span(100, 120), Span(200, 220)))
    totals = summarize_by_posture(
        measures, night_analysis.posture, night_analysis.asynchrony, make_episodes(*episodes)
    ).compute_totals()
    assert (totals["events"], totals["pauses"]) == (events, 2)


def test_episode_counts_without_scorable_time(night_analysis):
    table = summarize_by_posture(
        night_analysis.measures,
        night_analysis.posture,
        night_analysis.asynchrony,
        make_episodes(Span(800, 830, "paradox")),
    )
    side = table.to_rows()["left side"]
    assert (side["paradox_episodes"], side["paradox_s"], side["paradox_judged_s"]) == (1, 30, 0)


def test_recording_without_rate_has_no_posture_rate_but_has_events(night_analysis):
    table = summarize_by_posture(
        replace(night_analysis.measures, rate_bpm=None),
        night_analysis.posture,
        night_analysis.asynchrony,
        night_analysis.episodes,
    )
    assert np.isnan(table.rate_bpm).all()
    assert (
        table.compute_totals()["events_per_h"] == night_analysis.by_posture.compute_totals()["events_per_h"]
    )


def test_unknown_mounting_gives_single_row(recording):
    table = analyze(replace(recording, standard_mounting=False)).by_posture
    assert (table.posture, table.time_s[0], table.pauses[0]) == (("not named",), 900, 3)
    assert table.shallow_episodes[0] == 1


def test_movement_is_not_trusted_time_with_published_method():
    recording = simulate_recording(Torso(1, movements=[Span(40, 44)]), 120, sensors=(5,), sample_rate_hz=20)
    analysis = analyze(recording, method="pca")
    trusted_s = analysis.by_posture.compute_totals()["trusted_s"]
    assert 100 < trusted_s < 117
    assert trusted_s == pytest.approx(120 * analysis.measures.trusted_fraction, abs=0.5)


def test_noise_has_no_scorable_time():
    noise_g = np.random.default_rng(0).normal((0, 0, 1), 0.003, (4800, 1, 3))
    totals = analyze(Recording(noise_g, 20, (1,))).by_posture.compute_totals()
    assert totals["trusted_s"] == totals["judged_s"] == 0
    names = ("pauses_per_h", "shallow_episodes", "paradox_episodes", "events", "events_per_h")
    assert np.isnan([totals[name] for name in names]).all()
