from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from accuracy.model import RIG_SENSORS, compute_tidal_volume_ratio
from chestwave.core.annotations import Span
from chestwave.core.errors import ChestwaveError
from chestwave.core.recording import Reference
from chestwave.estimation.model import apply_model, fit_model
from chestwave.estimation.score import compute_blind_score
from chestwave.io.read import read_recording
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso

SENSORS = (4, 5, 7)
TORSO = Torso(5)


def simulate_subject(seconds=60, sample_rate_hz=40, **changes):
    return simulate_recording(
        replace(TORSO, **changes), seconds, sensors=SENSORS, sample_rate_hz=sample_rate_hz
    )


@pytest.fixture(scope="module")
def model():
    return fit_model(simulate_subject())


@pytest.mark.parametrize(("rate_bpm", "tidal_volume_l"), [(15, 0.5), (6, 1.0), (40, 0.3)])
def test_tidal_volume_generalizes_to_other_rates_and_depths(model, rate_bpm, tidal_volume_l):
    torso = replace(TORSO, rate_bpm=rate_bpm, tidal_volume_l=tidal_volume_l)
    later = simulate_recording(torso, 150, sensors=(2, *SENSORS), sample_rate_hz=25, reference=False).between(
        60, 150
    )
    waveform = apply_model(model, later)
    assert compute_tidal_volume_ratio(waveform, torso, 60) == pytest.approx(1, abs=0.1)
    truth = torso.flow_l_s(60 + waveform.time_s)
    assert waveform.flow @ truth / (truth @ truth) == pytest.approx(1, abs=0.1)
    assert (waveform.calibrated, waveform.polarity, waveform.notices) == (True, "measured", ())


def test_cross_validated_error_exceeds_training_error(model):
    assert 0 < model.score.nmse < model.score.cv_nmse < 0.1


def test_uncalibrated_mask_gives_uncalibrated_model(model):
    recording = simulate_subject()
    fitted = fit_model(replace(recording, reference=Reference(7 - 3 * recording.reference.values, "flow")))
    assert fitted.weights == pytest.approx(-3 * model.weights, rel=1e-3, abs=1e-3)
    waveform = apply_model(fitted, recording)
    assert (waveform.calibrated, waveform.polarity) == (False, "unknown")


def test_calibrated_belt_gives_calibrated_model():
    recording = simulate_subject()
    belt = Reference(TORSO.volume_l(recording.time_s), "belt", calibrated=True)
    waveform = apply_model(fit_model(replace(recording, reference=belt)), recording)
    assert compute_tidal_volume_ratio(waveform, TORSO) == pytest.approx(1, abs=0.1)


def test_fit_uses_only_requested_interval(model):
    recording = simulate_subject(120)
    recording.reference.values[60 * 40 :] = 0
    assert fit_model(recording, Span(0, 60)).weights == pytest.approx(model.weights, rel=0.1, abs=0.1)


def test_fit_excludes_gaps_and_posture_change():
    recording = simulate_subject(120, posture_changes=[(90, "supine")])
    recording.reference.values[400:470] = recording.acceleration_g[1000:1200, 1] = np.nan
    fitted = fit_model(recording)
    assert 75 < fitted.fitted_s < 85
    assert compute_tidal_volume_ratio(apply_model(fitted, simulate_subject()), TORSO) == pytest.approx(
        1, abs=0.1
    )


def test_gap_in_one_sensor_is_gap_in_waveform(model):
    recording = simulate_subject()
    recording.acceleration_g[100:300, 2] = np.nan
    assert np.flatnonzero(np.isnan(apply_model(model, recording).flow)).tolist() == list(range(100, 300))


def rotate_sensor(recording, sensor, rotation_rad):
    column = recording.sensors.index(sensor)
    recording.acceleration_g[:, column] = Rotation.from_rotvec(rotation_rad).apply(
        recording.acceleration_g[:, column]
    )
    return recording


def test_displaced_sensor_gives_notice(model):
    (notice,) = apply_model(model, rotate_sensor(simulate_subject(), 5, [0, 0, 0.4])).notices
    assert "sensor 5 moved" in notice


def test_rotation_about_gravity_gives_notice(model):
    (notice,) = apply_model(model, rotate_sensor(simulate_subject(), 7, 1.5 * model.gravity_g[2])).notices
    assert "tilts sensor 7 in another direction" in notice


def test_interval_in_other_posture_is_withheld(model):
    waveform = apply_model(model, simulate_subject(120, posture_changes=[(70, "left-side")]))
    assert "sensors 4, 5, 7" in waveform.notices[0]
    assert "first at 70 s" in waveform.notices[0]
    assert waveform.withheld == (Span(60, 120, "the sensors have moved since the fit"),)
    assert (np.isnan(waveform.volume) == (waveform.time_s >= 60)).all()
    assert compute_tidal_volume_ratio(replace(waveform, flow=waveform.flow[:2400]), TORSO) == pytest.approx(
        1, abs=0.1
    )


def test_recording_in_other_posture_is_uncalibrated(model):
    waveform = apply_model(model, simulate_subject(posture="supine"))
    assert (waveform.calibrated, waveform.polarity, waveform.withheld) == (False, "unknown", ())
    assert "arbitrary" in waveform.notices[-1]


def test_other_subject_and_high_error_give_notices(model):
    subject_notice, error_notice = apply_model(
        replace(model, subject="A", cv_nmse=0.6), replace(simulate_subject(), subject="B")
    ).notices
    assert "fitted on 'A'" in subject_notice
    assert "NMSE 0.60" in error_notice


def test_missing_sensors_error_names_them(model):
    with pytest.raises(ChestwaveError, match="needs sensors 4, 7"):
        apply_model(model, simulate_subject().select([5]))


@pytest.mark.parametrize(
    ("corrupt", "message"),
    [
        (lambda r: replace(r, reference=None), "no reference"),
        (lambda r: r.select([]), "no live sensor"),
        (lambda r: r.between(0, 10), "needs 20 s"),
        (lambda r: replace(r, acceleration_g=r.acceleration_g * np.nan), "only 0 s"),
        (lambda r: replace(r, reference=simulate_subject(rate_bpm=27).reference), "do not predict"),
        (lambda r: replace(r, acceleration_g=np.ones_like(r.acceleration_g)), "do not predict"),
    ],
)
def test_invalid_input_error_names_cause(corrupt, message):
    with pytest.raises(ChestwaveError, match=message):
        fit_model(corrupt(simulate_subject()))


def test_interval_outside_recording_raises_error():
    with pytest.raises(ChestwaveError, match="within the recording's 60 s"):
        fit_model(simulate_subject(), Span(70, 100))


def test_model_transfers_between_real_recordings_with_displacement_notice(real_data):
    holds, regular = (
        read_recording(real_data / f"recordings/rig/{n}.csv").select(RIG_SENSORS)
        for n in ("holds", "regular")
    )
    waveform = apply_model(fit_model(holds), regular)
    assert compute_blind_score(waveform, regular).nmse < 0.2
    assert "moved" in waveform.notices[0]
