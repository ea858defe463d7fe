from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from chestwave.core.annotations import Span
from chestwave.core.errors import ChestwaveError
from chestwave.dsp.resampling import compute_block_means
from chestwave.estimation.decimation import DecimatedAcceleration, get_decimation_factor
from chestwave.estimation.waveform import build_waveform_from_volume
from chestwave.measures.asynchrony import CYCLE_POINT_COUNT, compute_asynchrony, compute_loop_phase_deg
from chestwave.measures.results import Breaths, Measures, Rates
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso

SENSORS = (2, 5, 7, 8)


def measure_asynchrony(recording, measures, normal=None):
    factor = get_decimation_factor(recording.sample_rate_hz)
    gravity_g = compute_block_means(recording.acceleration_g, factor)
    rate_hz = recording.sample_rate_hz / factor
    decimated = DecimatedAcceleration(gravity_g, rate_hz, recording.sensors, recording.standard_mounting)
    return compute_asynchrony(decimated, measures.waveform, measures.breaths, normal)


def simulate_case(seconds=60, sensors=SENSORS, **parameters):
    """Return a simulated recording, and measures with its true breaths."""
    torso = Torso(3, **parameters)
    recording = simulate_recording(torso, seconds, sensors=sensors, sample_rate_hz=20)
    onsets_s = torso.compute_onsets_s(0, seconds)
    half_s, ones = np.diff(onsets_s) / 2, np.ones(len(onsets_s) - 1)
    breaths = Breaths(onsets_s[:-1], half_s, half_s, ones, ones)
    waveform = build_waveform_from_volume(torso.volume_l(recording.time_s), 20)
    return recording, Measures(waveform, breaths, Rates(*[np.empty(0)] * 5, ()), (), None, "", 0.0)


def randomize_mounting(recording):
    rotations = Rotation.random(len(recording.sensors), random_state=1).as_matrix()
    rotated = np.einsum("sij,tsj->tsi", rotations, recording.acceleration_g)
    return replace(recording, acceleration_g=rotated, standard_mounting=False)


def test_loop_phase_of_sinusoids_is_independent_of_amplitude():
    lag_deg = np.array([0, 10, 45, 80, 100, 135, 170, 180])
    angle = np.linspace(0, 2 * np.pi, CYCLE_POINT_COUNT + 1) + 0.3 + np.zeros((len(lag_deg), 1))
    for lead_or_lag in (1, -1):
        x = 7 * np.sin(angle + lead_or_lag * np.radians(lag_deg)[:, None])
        assert compute_loop_phase_deg(x, np.sin(angle)) == pytest.approx(lag_deg, abs=0.5)


@pytest.mark.parametrize("posture", ["sitting", "supine", "prone"])
@pytest.mark.parametrize("phase_deg", [0, 45, 135, 180])
def test_standard_mounting_gives_angle_and_paradox_flag(posture, phase_deg):
    result = measure_asynchrony(*simulate_case(posture=posture, phase_deg=phase_deg))
    assert result.sign_source == "mounting"
    assert result.median_phase_deg == pytest.approx(phase_deg, abs=10)
    assert result.paradox_fraction == (phase_deg > 90)


def test_unknown_mounting_withholds_all_angles():
    recording, measures = simulate_case(phase_deg=180)
    result = measure_asynchrony(randomize_mounting(recording), measures)
    assert np.isnan(result.phase_deg).all()
    assert result.median_phase_deg is result.paradox_fraction is result.sign_source is None
    assert "normal breathing" in result.withheld_reason


@pytest.mark.parametrize("posture", ["sitting", "left-side"])
def test_normal_interval_determines_sign_in_any_mounting(posture):
    recording, measures = simulate_case(90, posture=posture, phase_changes=[(40, 180)])
    result = measure_asynchrony(randomize_mounting(recording), measures, Span(0, 30))
    assert result.sign_source == "normal breathing"
    assert np.nanmedian(result.phase_deg[result.end_s < 40]) < 15
    assert np.nanmedian(result.phase_deg[result.onset_s > 42]) > 165


def test_fitted_sign_is_not_applied_in_other_posture():
    result = measure_asynchrony(*simulate_case(90, posture_changes=[(40, "supine")]), Span(0, 30))
    assert {r for r, t in zip(result.reason, result.onset_s, strict=True) if t > 43} == {
        "the posture is not that of the normal stretch"
    }


def test_lateral_posture_withholds_angle():
    assert "on a side" in measure_asynchrony(*simulate_case(posture="right-side")).withheld_reason


def test_normal_interval_without_breathing_gives_no_sign():
    recording, measures = simulate_case(gains={7: 0, 8: 0}, posture="supine")
    assert (
        "abdomen shows no clear breathing"
        in measure_asynchrony(recording, measures, Span(0, 50)).withheld_reason
    )


def test_motionless_compartment_gives_no_angle():
    result = measure_asynchrony(*simulate_case(gains={7: 0, 8: 0}, sway=0))
    assert result.withheld_reason == "the abdomen shows no clear breath"


def test_loose_sensor_is_not_selected():
    result = measure_asynchrony(*simulate_case(loose={5: 20, 7: 0}))
    assert (result.rib_cage_sensors, result.abdomen_sensors) == ((2,), (8,))


def test_breath_with_gap_has_no_angle():
    recording, measures = simulate_case()
    recording.acceleration_g[600:620] = np.nan
    result = measure_asynchrony(recording, measures)
    gap_mask = (result.onset_s < 31) & (result.end_s > 30)
    assert (np.isnan(result.phase_deg) == gap_mask).all()
    assert set(np.array(result.reason)[gap_mask]) == {"gap"}


def test_paradoxical_loop_is_closed_with_negative_slope():
    x, y = measure_asynchrony(*simulate_case(phase_deg=180)).get_loop(5)
    assert (x[0], y[0]) == pytest.approx((x[-1], y[-1]))
    assert np.corrcoef(x, y)[0, 1] < -0.9


def test_missing_compartment_is_reported():
    assert "no sensor on the abdomen" in measure_asynchrony(*simulate_case(sensors=(2, 5))).withheld_reason


@pytest.mark.parametrize(
    "normal", [Span(0, 5), Span(55, 90), Span(-5, 20), Span(np.nan, 20), Span(0, np.nan)]
)
def test_invalid_normal_interval_raises_error(normal):
    with pytest.raises(ChestwaveError, match="10 s or more"):
        measure_asynchrony(*simulate_case(), normal)
