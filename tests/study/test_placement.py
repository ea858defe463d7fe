from dataclasses import replace

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from bench.placement import search_directly
from chestwave.core.errors import ChestwaveError
from chestwave.estimation import mmse
from chestwave.io.read import read_recording
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso
from chestwave.study.placement import search_placement


def make_recording(sensors=(1, 2, 4, 7), seconds=40):
    return simulate_recording(Torso(3), seconds, sensors=sensors)


def test_all_1023_subsets_equal_the_direct_solution():
    recording = simulate_recording(Torso(3), 35, sample_rate_hz=20)
    with threadpool_limits(1):
        nmse, delays = search_directly(recording)
    placement = search_placement(recording)
    np.testing.assert_allclose(placement.nmse[1:], nmse, rtol=0, atol=1e-8)
    np.testing.assert_array_equal(placement.delay_s[1:], delays / 20)
    assert [s.score.nmse for s in placement.best] == pytest.approx(
        [nmse[placement.sizes[1:] == size].min() for size in range(1, 11)], abs=1e-8
    )


@pytest.mark.parametrize(
    ("name", "all_six", "paper", "best_four", "xiphoid", "delay"),
    [("regular", 0.1192, 0.134, 0.1234, 0.1676, 51), ("holds", 0.2274, 0.304, 0.2326, 0.4104, 50)],
)
def test_rig_errors_equal_an_independent_implementation(
    real_data, name, all_six, paper, best_four, xiphoid, delay
):
    placement = search_placement(read_recording(real_data / f"recordings/rig/{name}.csv"))
    assert placement.sensors == (1, 2, 4, 5, 6, 7)
    assert (placement.best[3].sensors, placement.best[3].score.delay_s) == (
        (4, 5, 6, 7),
        pytest.approx(delay / 80),
    )
    errors = [placement.nmse_of(subset) for subset in (placement.sensors, (1, 4, 5, 7), (4, 5, 6, 7), (5,))]
    assert errors == pytest.approx([all_six, paper, best_four, xiphoid], abs=5e-4)


def test_best_subset_score_equals_its_separate_fit():
    recording = make_recording()
    best = search_placement(recording).best[1]
    assert best.cv_nmse == pytest.approx(mmse.estimate_mmse(recording.select(best.sensors)).fit.cv_nmse)


@pytest.mark.parametrize("gain", [1, -0.7])
def test_duplicated_sensor_does_not_change_the_error(gain):
    recording = make_recording()
    recording.acceleration_g[:, 2] = gain * recording.acceleration_g[:, 0, ::-1]
    placement = search_placement(recording)
    assert placement.nmse_of([1, 4]) == pytest.approx(placement.nmse_of([1]), abs=1e-8)
    assert placement.nmse_of([1, 2, 4, 7]) == pytest.approx(placement.nmse_of([1, 2, 7]), abs=1e-8)


def test_constant_axis_does_not_break_the_fit():
    recording = make_recording()
    recording.acceleration_g[:, 1, 0] = 0.25
    assert search_placement(recording).nmse[-1] == pytest.approx(
        mmse.estimate_mmse(recording).fit.nmse, abs=1e-8
    )


def test_dead_and_mostly_missing_sensors_are_excluded_with_a_notice():
    recording = make_recording()
    recording.acceleration_g[:, 0] = 0
    recording.acceleration_g[320:, 1] = np.nan
    placement = search_placement(recording)
    assert placement.sensors == (4, 7)
    assert [notice.split(":")[0] for notice in placement.notices] == [
        "left out sensor 1",
        "left out sensor 2",
    ]
    np.testing.assert_allclose(placement.nmse, search_placement(recording.select([7, 4])).nmse)
    assert np.isnan(placement.nmse_of([1, 4]))


def test_recording_without_active_sensors_is_rejected():
    recording = make_recording()
    with pytest.raises(ChestwaveError, match="no live sensor"):
        search_placement(replace(recording, acceleration_g=np.zeros_like(recording.acceleration_g)))


def test_unrelated_reference_gets_a_notice():
    other = simulate_recording(Torso(4, rate_bpm=25), 40, sensors=(1,))
    assert (
        "means little" in search_placement(replace(make_recording(), reference=other.reference)).notices[-1]
    )
