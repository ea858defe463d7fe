"""The contract that every published blind method fulfils."""

from dataclasses import replace

import numpy as np
import pytest

from chestwave.core.errors import ChestwaveError
from chestwave.core.recording import Recording
from chestwave.dsp.filters import apply_bandpass
from chestwave.dsp.resampling import compute_block_means
from chestwave.estimation.axis_fusion import make_overlapping_slices
from chestwave.estimation.methods import ESTIMATION_METHODS
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso

PUBLISHED_METHODS = [name for name, method in ESTIMATION_METHODS.items() if method.blind and name != "auto"]
# The root sum square does not respond to tilt.
TILT_METHODS = [name for name in PUBLISHED_METHODS if name != "rss"]
TORSO = Torso(4, posture="resting")


def simulate_two_sensors(seconds=40, sample_rate_hz=20, torso=TORSO):
    return simulate_recording(torso, seconds, sensors=(5, 7), sample_rate_hz=sample_rate_hz, reference=False)


def correlate_with_truth(waveform, start_s=0, end_s=np.inf, torso=TORSO):
    """Return the signed correlation with the true volume."""
    time_s = waveform.time_s
    volumes = np.column_stack([waveform.volume, torso.volume_l(time_s)])
    volumes = apply_bandpass(volumes, waveform.sample_rate_hz, 0.1, None)
    return np.corrcoef(volumes[(start_s <= time_s) & (time_s < end_s) & ~np.isnan(waveform.volume)].T)[0, 1]


@pytest.mark.parametrize("sample_rate_hz", [10, 80])
@pytest.mark.parametrize("name", TILT_METHODS)
def test_volume_matches_simulation_at_any_sample_rate(name, sample_rate_hz):
    waveform = ESTIMATION_METHODS[name].estimate(simulate_two_sensors(sample_rate_hz=sample_rate_hz))
    assert abs(correlate_with_truth(waveform)) > 0.9
    assert (waveform.polarity, waveform.calibrated, waveform.sensors) == ("unknown", False, (5, 7))


@pytest.mark.parametrize("name", TILT_METHODS)
def test_sign_is_consistent_across_segments(name):
    waveform = ESTIMATION_METHODS[name].estimate(
        simulate_two_sensors(600 if name == "robustica" else 200, 10)
    )
    correlations = np.array(
        [correlate_with_truth(waveform, t, t + 30) for t in range(0, int(waveform.time_s[-1]) - 30, 30)]
    )
    assert (correlations * np.sign(correlations[0]) > 0.8).all()


def test_posture_change_is_refitted():
    torso = Torso(4, posture_changes=[(100, "supine")])
    assert (
        abs(
            correlate_with_truth(
                ESTIMATION_METHODS["best-axis"].estimate(simulate_two_sensors(240, 10, torso)),
                150,
                torso=torso,
            )
        )
        > 0.9
    )


@pytest.mark.parametrize("name", PUBLISHED_METHODS)
def test_gap_is_preserved_exactly(name):
    recording = simulate_two_sensors(200, 10)
    recording.acceleration_g[[0, 77]] = recording.acceleration_g[500:1400] = np.nan
    waveform = ESTIMATION_METHODS[name].estimate(recording)
    gap = np.isnan(recording.acceleration_g[:, 0, 0])
    assert (np.isnan(waveform.volume) == gap).all()
    assert (np.isnan(waveform.flow) == gap).all()


@pytest.mark.parametrize("fault", [np.nan, 0.0])
@pytest.mark.parametrize("name", TILT_METHODS)
def test_dead_sensor_does_not_mask_other_sensors(name, fault):
    recording = simulate_two_sensors()
    recording.acceleration_g[:, 0] = fault
    waveform = ESTIMATION_METHODS[name].estimate(recording)
    assert not np.isnan(waveform.volume).any()
    assert abs(correlate_with_truth(waveform)) > 0.9


@pytest.mark.parametrize("name", TILT_METHODS)
def test_constant_and_duplicate_axes_are_tolerated(name):
    recording = simulate_two_sensors().select([5])
    duplicated = np.repeat(recording.acceleration_g * [0, 1, 1], 2, axis=1)
    assert (
        abs(correlate_with_truth(ESTIMATION_METHODS[name].estimate(Recording(duplicated, 20, (1, 2))))) > 0.9
    )


@pytest.mark.parametrize("name", PUBLISHED_METHODS)
def test_insufficient_data_raises_error(name):
    recording = simulate_two_sensors(5)
    assert len(ESTIMATION_METHODS[name].estimate(recording).volume) == 100
    constant = replace(recording, acceleration_g=np.ones_like(recording.acceleration_g))
    for insufficient in (recording.between(0, 2), recording.between(0, 0), constant):
        with pytest.raises(ChestwaveError, match="record for longer"):
            ESTIMATION_METHODS[name].estimate(insufficient)
    with pytest.raises(ChestwaveError, match="no accelerometers"):
        ESTIMATION_METHODS[name].estimate(recording.select([]))


def test_slices_overlap_by_half_and_cover_signal():
    assert make_overlapping_slices(200, 100) == [slice(0, 100), slice(50, 150), slice(100, 200)]
    assert make_overlapping_slices(120, 100) == [slice(0, 120)]


def test_block_mean_requires_half_of_its_samples():
    values = np.array([1, 2, 3, 6, 1, np.nan, 3, np.nan, 1, np.nan, np.nan, np.nan, 9])
    np.testing.assert_array_equal(compute_block_means(values, 4), [3, 2, np.nan, 9])
