from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from chestwave import analyze
from chestwave.core.annotations import Span
from chestwave.core.recording import Recording, Reference
from chestwave.io.read import read_recording
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso


def simulate_supine(seconds=600, sensors=(2, 5, 8), **events):
    torso = Torso(4, **{"posture": "supine"} | events)
    return simulate_recording(torso, seconds, sensors=sensors, sample_rate_hz=20, reference=False)


def get_episodes(analysis):
    return [(span.reason, span.start_s, span.end_s) for span in analysis.episodes.spans]


def approx_episode(kind, start_s, end_s):
    return kind, pytest.approx(start_s, abs=8), pytest.approx(end_s, abs=8)


@pytest.fixture(scope="module")
def shallow_analysis():
    return analyze(simulate_supine(depth_changes=[(280, 0.35), (340, 1)]))


def test_shallow_episode_has_times_depth_and_posture(shallow_analysis):
    assert get_episodes(shallow_analysis) == [approx_episode("shallow", 280, 340)]
    assert shallow_analysis.episodes.depth == pytest.approx([0.35], abs=0.08)
    assert shallow_analysis.episodes.posture == ("supine",)


@pytest.mark.parametrize("name", ["episodes", "by_posture"])
def test_data_frame_equals_csv_file(shallow_analysis, tmp_path, name):
    frame = getattr(shallow_analysis, name).to_pandas()
    stored = pd.read_csv(shallow_analysis.save(tmp_path, report=False) / f"{name}.csv")
    pd.testing.assert_frame_equal(frame, stored, check_dtype=False, atol=0.006)


def test_paradox_is_one_episode_and_not_shallow():
    analysis = analyze(simulate_supine(phase_changes=[(200, 180), (300, 0)]))
    assert get_episodes(analysis) == [approx_episode("paradox", 200, 300)]
    assert analysis.episodes.phase_deg[0] > 150


@pytest.mark.parametrize("mounted", [True, False])
def test_shallow_baseline_is_per_posture(mounted):
    turns = [(200, "left-side"), (520, "supine")]
    recording = simulate_supine(720, posture_changes=turns, depth_changes=[(330, 0.3), (390, 1)])
    analysis = analyze(replace(recording, standard_mounting=mounted))
    onset_s, amplitude = analysis.breaths.onset_s, analysis.breaths.amplitude
    assert np.median(amplitude[(onset_s > 220) & (onset_s < 320)]) < np.median(amplitude[onset_s < 190]) / 2
    assert get_episodes(analysis) == [approx_episode("shallow", 330, 390)]


@pytest.mark.parametrize(
    "events",
    [
        {"pauses": [Span(200, 230), Span(300, 308), Span(380, 440)]},
        {"depth_changes": [(200, 3), (210, 1), (260, 3), (270, 1)]},
        {"depth_changes": [(400, 0.35)]},
        {"depth_changes": [(0, 0.35), (150, 1)]},
        {"depth_changes": [(200, 0.35), (330, 1)], "movements": [Span(196, 204), Span(326, 334)]},
        {"coughs_s": [300, 303, 306, 309, 312, 315]},
    ],
    ids=["pauses", "sighs", "a step down", "a step up", "two shifts", "coughs"],
)
def test_other_amplitude_changes_are_not_episodes(events):
    analysis = analyze(simulate_supine(**events))
    assert analysis.by_posture.compute_totals()["shallow_judged_s"] > 400
    assert get_episodes(analysis) == []


@pytest.mark.parametrize(("columns", "end_s"), [(slice(1, None), 500), (slice(None), 340)])
def test_sensor_dropout_and_gap_are_not_episodes(columns, end_s):
    recording = simulate_supine(800)
    recording.acceleration_g[300 * 20 : end_s * 20, columns] = np.nan
    assert get_episodes(analyze(recording)) == []


def test_limiter_attenuation_is_not_shallow():
    recording = simulate_supine()
    motion_noise = np.random.default_rng(0).normal(0, 0.01, recording.acceleration_g[5600:6400].shape)
    recording.acceleration_g[5600:6400] += motion_noise
    analysis = analyze(recording)
    assert np.nanmedian(analysis.waveform.artifact_power_gain[2850:3150]) < 0.3
    assert get_episodes(analysis) == []


def test_small_body_shift_resets_baseline():
    recording = simulate_supine(depth_changes=[(280, 0.35), (340, 1)])
    roll_deg = np.interp(recording.time_s, [276, 282, 338, 344], [0, 25, 25, 0])
    turns = Rotation.from_rotvec(np.outer(roll_deg, [0, 1, 0]), degrees=True).as_matrix()
    rolled = np.einsum("tij,tsj->tsi", turns, recording.acceleration_g)
    assert get_episodes(analyze(replace(recording, acceleration_g=rolled))) == []


def test_belt_shallow_for_half_of_time_gives_all_episodes():
    time_s = np.arange(6400) / 10
    belt = np.sin(2 * np.pi * time_s / 4) * np.where(time_s % 120 > 59, 0.4, 1)
    analysis = analyze(Recording(np.empty((len(belt), 0, 3)), 10, (), reference=Reference(belt, "belt")))
    assert get_episodes(analysis) == [
        approx_episode("shallow", start_s, start_s + 60) for start_s in range(60, 600, 120)
    ]


def test_real_breath_holds_and_unworn_shirt_give_no_episodes(real_data):
    for name in ("rig/holds.csv", "unworn/s13.csv"):
        assert get_episodes(analyze(read_recording(real_data / "recordings" / name), min_pause_s=6)) == []
