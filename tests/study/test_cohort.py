from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from chestwave import analyze
from chestwave.core.chunked import ChunkedRecording
from chestwave.core.positions import LEFT_SENSORS, RIGHT_SENSORS
from chestwave.io.read import read_chunked
from chestwave.pipeline.corrections import Correction
from chestwave.simulation.simulate import simulate_recording, write_simulation
from chestwave.simulation.torso import Torso
from chestwave.study.cohort import RecordingResult, rank_positions_by_posture, summarize_cohort
from chestwave.study.examine import (
    FirstPassResult,
    ValidationResult,
    evaluate_ranking,
    run_first_pass,
)
from chestwave.study.manifest import ManifestEntry
from chestwave.study.placement import search_placement
from simulate_cohort import create_subject


def make_entry(subject="s", site=""):
    return ManifestEntry(f"{subject}.cwr", Path(f"{subject}.cwr"), subject, "lying", site)


def make_first_pass(placement):
    return FirstPassResult(placement, (), (), 120, placement.sensors, None, None)


def study_lying_cohort(planted):
    results = []
    for number in range(20):
        placement = search_placement(
            simulate_recording(create_subject(0, number, "lying", planted), 120, sample_rate_hz=20)
        )
        validation = ValidationResult(tuple(subset.cv_nmse for subset in placement.best), (), ())
        results.append(RecordingResult(make_entry(str(number)), make_first_pass(placement), validation))
    (posture,) = summarize_cohort(results, rank_positions_by_posture(results)).postures
    return posture


def test_planted_positions_and_their_side_are_detected():
    posture = study_lying_cohort((2, 3, 6, 9))
    assert posture.recommended == (2, 3, 6, 9)
    assert set() < set(posture.significant_positions) <= {2, 3, 6, 9}
    assert posture.side_test.winner == "left"
    assert [len(size.nmse) for size in posture.sizes[:3]] == [200, 900, 2400]


def test_unplanted_cohort_has_no_significant_position_or_side():
    posture = study_lying_cohort(())
    assert posture.significant_positions == ()
    assert (posture.side_test.winner, posture.side_test.subject_count) == (None, 20)
    # The tenth sensor always lowers the in-sample error, but must not win on held-out data.
    assert posture.size_tests[-1].winner != "10"


def test_unplanted_upright_cohort_is_symmetric():
    time_s = np.arange(0, 30, 0.25)
    torsos = [
        replace(create_subject(0, number, "standing"), sway=0, heart_rate_bpm=0) for number in range(200)
    ]
    amplitudes = np.array(
        [torso.acceleration_g(time_s, RIGHT_SENSORS + LEFT_SENSORS)[..., 1].std(axis=0) for torso in torsos]
    )
    assert amplitudes[:, :3].mean() == pytest.approx(amplitudes[:, 3:].mean(), rel=0.1)


@pytest.mark.parametrize(
    ("cv_errors", "count"),
    [((0.2, 0.2, 0.2, 0.2, 0.19), 4), ((0.6, 0.5, 0.4, 0.3, 0.2), 5), ((0.9, 0.8, 0.7, 0.7, 0.7), 0)],
)
def test_recommendation_has_four_positions_or_more_or_none(cv_errors, count):
    placement = search_placement(simulate_recording(Torso(), 30, sensors=(1, 2, 3, 4, 5), sample_rate_hz=20))
    results = [RecordingResult(make_entry(), make_first_pass(placement), ValidationResult(cv_errors, (), ()))]
    assert len(summarize_cohort(results, rank_positions_by_posture(results)).postures[0].recommended) == count


def test_single_sensor_at_a_named_site_gives_rates_but_no_placement():
    result = run_first_pass(
        make_entry(site="clavicle"),
        simulate_recording(Torso(rate_bpm=12), 70, sensors=(5,), sample_rate_hz=20),
    )
    pairs = {pair.axis: pair for pair in result.rates}
    assert result.placement is None
    assert {pair.site for pair in result.rates} == {"clavicle"}
    assert sorted(pairs) == ["auto", "x", "y", "z"]
    for axis in ("z", "auto"):
        assert (pairs[axis].reference_bpm, pairs[axis].estimate_bpm) == pytest.approx((12, 12), abs=1)


def test_ranking_is_evaluated_with_the_active_sensors():
    recording = simulate_recording(Torso(), 40, sensors=(1, 4, 5), sample_rate_hz=20)
    validation = evaluate_ranking([7, 5, 8, 4, 1], recording)
    assert {(trial.size, trial.sensors) for trial in validation.trials} == {(4, (4, 5)), (5, (1, 4, 5))}
    assert [trial.method for trial in validation.trials] == ["mmse", "robustica", "auto"] * 2
    for trial in validation.trials[:3]:
        assert trial.nmse == pytest.approx(analyze(recording, method=trial.method, sensors=[4, 5]).score.nmse)
    assert validation.cv_nmse[1] == validation.cv_nmse[2] != validation.cv_nmse[3]


def test_long_recording_gives_the_same_values_without_being_loaded(tmp_path, monkeypatch):
    write_simulation(path := tmp_path / "a.cwr", Torso(), 130, sensors=(1, 4, 5))
    rows = [Correction(20, 30, "exclude")]

    def compute_values():
        first_pass = run_first_pass(make_entry(), read_chunked(path), rows)
        validation = evaluate_ranking([5, 7, 8, 9, 1], read_chunked(path))
        rates = [pair.estimate_bpm for pair in first_pass.rates]
        return [
            *first_pass.placement.nmse,
            *rates,
            *validation.cv_nmse,
            *(trial.nmse for trial in validation.trials),
        ]

    expected = compute_values()
    monkeypatch.setattr("chestwave.study.examine.MAX_IN_MEMORY_BYTES", 0)
    monkeypatch.setattr("chestwave.estimation.mmse.MOMENTS_CHUNK_SAMPLE_COUNT", 3000)
    monkeypatch.delattr(ChunkedRecording, "load")
    assert compute_values() == pytest.approx(expected, rel=1e-5, nan_ok=True)
