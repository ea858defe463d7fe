"""The default estimator keeps its accuracy on real recordings."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from accuracy import irregular, recordings
from chestwave import Recording, analyze, read


@pytest.fixture
def score_default_method(real_data):
    def score_group(group):
        cases = recordings.load_cases(real_data / "recordings", (group,))[group]
        return recordings.score_cases(
            group, [(case, recordings.analyze_blind(case, "auto").measures) for case in cases]
        )

    return score_group


def test_rig_nmse_and_breath_hold_detection(score_default_method):
    rig = score_default_method("rig")
    assert rig["nmse_regular"] <= 0.07
    assert rig["nmse_holds"] <= 0.15
    assert rig["hold_found"]
    assert rig["false_pauses"] == 0


def test_stationary_subjects_have_accurate_rates_and_waveforms(score_default_method):
    still = score_default_method("still")
    assert still["right"] >= 0.80
    assert still["wrong"] <= 0.08
    assert still["nmse"] <= 0.35


def test_restless_subject_has_accurate_rates(score_default_method):
    shirt = score_default_method("shirt")
    assert shirt["right"] >= 0.75
    assert shirt["wrong"] <= 0.08


@pytest.mark.parametrize(
    ("group", "min_correct", "max_wrong"),
    [
        ("patch", 0.91, 0.02),
        ("fast", 0.9, 0.02),
        ("noisy", 0.7, 0.12),
        ("keyed", 0.96, 0),
        ("walking", 0.1, 0.07),
        ("exercise", 0.25, 0.05),
    ],
)
def test_other_devices_have_accurate_rates(score_default_method, group, min_correct, max_wrong):
    scores = score_default_method(group)
    assert scores["right"] >= min_correct
    assert scores["wrong"] <= max_wrong


def test_shallow_breaths_are_counted(score_default_method):
    assert score_default_method("shallow")["right"] == 1


def test_unworn_shirt_has_no_rate_and_no_pause(real_data):
    (case,) = recordings.load_cases(real_data / "recordings", ("unworn",))["unworn"]
    result = recordings.analyze_blind(case, "auto")
    assert (result.rate_bpm, result.pauses) == (None, ())


def test_breath_hold_is_detected_by_all_but_one_sensor_subset(real_data):
    recording = replace(read(real_data / "recordings/rig/holds.csv"), reference=None)
    subsets = [s for size in (3, 4, 5) for s in combinations((1, 2, 4, 5, 6, 7), size)]
    pauses_by_subset = [
        [(p.start_s, p.end_s) for p in analyze(recording, sensors=s, min_pause_s=6).pauses] for s in subsets
    ]
    assert sum(pauses != [pytest.approx(recordings.LONG_HOLD_S, abs=1.6)] for pauses in pauses_by_subset) <= 1


@pytest.mark.parametrize("method", ["auto", "robustica", "best-axis"])
@pytest.mark.parametrize("time_scale", [0.85, 1, 1.25])
def test_breath_hold_is_detected_after_rotation_and_time_scaling(real_data, method, time_scale):
    rig = read(real_data / "recordings/rig/holds.csv").select((1, 2, 4, 5, 6, 7))
    # Only the default method is rotation invariant.
    rotation = Rotation.random(rng=np.random.default_rng(1)).as_matrix() if method == "auto" else np.eye(3)
    transformed = Recording(rig.acceleration_g @ rotation, rig.sample_rate_hz / time_scale, rig.sensors)
    main_pause = max(
        analyze(transformed, method=method, min_pause_s=6).pauses, key=lambda pause: pause.duration_s
    )
    assert np.divide((main_pause.start_s, main_pause.end_s), time_scale) == pytest.approx(
        recordings.LONG_HOLD_S, abs=2.5
    )


@pytest.mark.parametrize(
    ("group", "minima", "maxima"),
    [
        ("icu", {"f1": 0.98, "right": 0.93}, {"wrong": 0.01}),
        ("manoeuvres", {"f1": 0.97, "right": 0.9}, {"wrong": 0.02, "false_pauses": 0}),
        ("cpap", {"found": 12 / 13}, {"false_pauses": 0}),
        ("cpap_worn", {"found": 11 / 13}, {"false_pauses": 0}),
        ("nights_flow", {"sensitivity": 0.95, "specificity": 0.93}, {"under_5": 20}),
        ("shirt", {"depth": 0.35}, {"false_pauses": 0, "false_shallow": 2}),
    ],
)
def test_irregular_breathing_scores_are_within_limits(real_data, group, minima, maxima):
    if not (real_data / "irregular").is_dir():
        pytest.skip("the real data have no directory irregular")
    (scores,) = irregular.score_group(real_data, group, irregular.detect_with_chestwave)
    assert {name: scores[name] for name, minimum in minima.items() if scores[name] < minimum} == {}
    assert {name: scores[name] for name, maximum in maxima.items() if scores[name] > maximum} == {}


def test_paced_rates_from_3_to_30_bpm_are_accurate(score_default_method):
    assert score_default_method("paced")["right"] >= 15 / 16
