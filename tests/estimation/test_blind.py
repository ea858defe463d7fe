"""The default estimator on the simulated torso. Real recordings are in test_real_recordings."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from accuracy.decoys import simulate_decoy
from chestwave import ChestwaveError, Marker, Recording, Span, analyze
from chestwave.dsp.filters import apply_bandpass
from chestwave.estimation.blind import estimate_auto
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso

FOUR_SENSORS = (3, 4, 5, 7)


def correlate_with_truth(waveform, torso, start_s=0.0, end_s=np.inf):
    """Return the signed correlation of the estimated flow with the true flow."""
    time_s = waveform.time_s
    mask = (time_s >= start_s) & (time_s < end_s) & ~np.isnan(waveform.flow)
    return np.corrcoef(waveform.flow[mask], torso.flow_l_s(time_s[mask]))[0, 1]


def compute_true_rate_bpm(torso, seconds):
    return 60 / np.diff(torso.compute_onsets_s(0, seconds)).mean()


@pytest.mark.parametrize("sensors", [(5,), FOUR_SENSORS, tuple(range(1, 11))])
@pytest.mark.parametrize("rate_bpm", [2, 3, 6, 15, 35, 60, 100, 150])
def test_rate_is_accurate_for_any_rate_and_sensor_count(rate_bpm, sensors):
    torso = Torso(rate_bpm, rate_bpm=rate_bpm)
    result = analyze(simulate_recording(torso, 150, sensors=sensors, reference=False))
    assert result.rate_bpm == pytest.approx(compute_true_rate_bpm(torso, 150), rel=0.06)
    assert abs(correlate_with_truth(result.waveform, torso)) > 0.85
    assert result.pauses == ()


@pytest.mark.parametrize("sample_rate_hz", [10, 12.5, 25, 64, 200])
def test_waveform_has_no_delay_at_any_sample_rate(sample_rate_hz):
    torso = Torso(1)
    waveform = estimate_auto(
        simulate_recording(torso, 60, sensors=FOUR_SENSORS, sample_rate_hz=sample_rate_hz)
    )
    assert 10 <= waveform.sample_rate_hz < 20
    assert correlate_with_truth(waveform, torso) > 0.97


def test_estimate_is_invariant_to_sensor_orientation():
    recording = replace(simulate_recording(Torso(2), 90, sensors=FOUR_SENSORS), standard_mounting=False)
    rotations = Rotation.random(4, np.random.default_rng(0)).as_matrix()
    rotated = replace(
        recording, acceleration_g=np.einsum("sij,tsj->tsi", rotations, recording.acceleration_g)
    )
    np.testing.assert_allclose(estimate_auto(rotated).flow, estimate_auto(recording).flow, atol=1e-3)


def test_estimate_is_independent_of_reference():
    recording = simulate_recording(Torso(3), 60, sensors=FOUR_SENSORS)
    blind = analyze(replace(recording, reference=None)).waveform
    np.testing.assert_array_equal(analyze(recording).waveform.flow, blind.flow)
    assert blind.polarity == "inferred"


@pytest.mark.parametrize("standard_mounting", [True, False])
def test_polarity_is_consistent_across_postures(standard_mounting):
    torso = Torso(4, posture_changes=[(60, "supine"), (120, "left-side"), (180, "prone")])
    waveform = estimate_auto(replace(simulate_recording(torso, 240), standard_mounting=standard_mounting))
    assert min(correlate_with_truth(waveform, torso, start, start + 60) for start in range(0, 240, 60)) > 0.9
    assert [span.reason for span in waveform.withheld] == ["movement"] * 3


def test_symmetric_signal_with_unknown_mounting_has_unknown_polarity():
    time_s = np.arange(2400) / 20
    noise = np.random.default_rng(0).normal(0, 0.002, (2400, 1, 3))
    wave = 0.02 * np.sin(2 * np.pi * 0.25 * time_s)[:, None, None] * [1, 0, 0] + [0, 0, 1]
    assert estimate_auto(Recording(wave + noise, 20, (1,))).polarity == "unknown"


def test_motion_artifacts_do_not_affect_other_intervals():
    torso = Torso(5, movements=[Span(0, 8), Span(112, 120)], coughs_s=[50])
    result = analyze(simulate_recording(torso, 120, sensors=FOUR_SENSORS))
    assert np.isnan(result.waveform.flow[[40, 1160]]).all()
    assert correlate_with_truth(result.waveform, torso, 15, 45) > 0.97
    assert correlate_with_truth(result.waveform, torso, 55, 105) > 0.97
    assert result.pauses == ()


def test_loose_sensor_is_reported_and_ignored():
    torso = Torso(6, loose={5: 30})
    result = analyze(simulate_recording(torso, 120))
    assert [row.sensor for row in result.health if row.state != "good"] == [5]
    assert any("sensor 5 shakes" in notice for notice in result.notices)
    assert correlate_with_truth(result.waveform, torso) > 0.97


def test_gap_is_preserved_and_sensor_dropout_is_tolerated():
    torso = Torso(7)
    recording = simulate_recording(torso, 150, sensors=FOUR_SENSORS, reference=False)
    recording.acceleration_g[2400:4800] = np.nan
    recording.acceleration_g[8000:, 2] = np.nan
    result = analyze(recording)
    assert np.isnan(result.waveform.flow[301:600]).all()
    assert not np.isnan(result.waveform.flow[601:]).any()
    assert result.rates.reason == ("", "gap", "", "", "")
    assert result.pauses == ()
    assert correlate_with_truth(result.waveform, torso, 100) > 0.95


@pytest.mark.parametrize("sensors", [1, 2, 10])
@pytest.mark.parametrize("kind", ["white", "random walk", "sway"])
def test_noise_gives_no_rate_and_no_pause(kind, sensors):
    rng, shape = np.random.default_rng(sensors), (3600, sensors, 3)
    noise = rng.normal(0, 0.002, shape)
    if kind == "random walk":
        noise += rng.normal(0, 6e-4, shape).cumsum(axis=0)
    if kind == "sway":
        sway = apply_bandpass(rng.normal(0, 0.025, (3600, 2)), 20, None, 0.4, order=1)
        noise += np.tensordot(sway, rng.normal(size=(2, sensors, 3)), 1)
    result = analyze(Recording(np.add(noise, [0, 0, 1]), 20, tuple(range(1, sensors + 1))))
    assert result.rate_bpm is None
    assert np.isnan(result.rates.rate_bpm).all()
    assert all(result.rates.reason)
    assert result.pauses == ()


def test_polarity_persists_through_pause_longer_than_block():
    torso = Torso(8, posture="left-side", pauses=[Span(300, 420), Span(900, 990)], heart_rate_bpm=63)
    waveform = estimate_auto(
        simulate_recording(torso, 1400, sensors=(2,), sample_rate_hz=25, reference=False)
    )
    assert abs(sum(np.sign(correlate_with_truth(waveform, torso, s, s + 200)) for s in (50, 450, 1100))) == 3


def test_slow_heartbeat_gives_no_rate():
    torso = Torso(8, posture="supine", heart_rate_bpm=55, pauses=[Span(0, 120)])
    assert analyze(simulate_recording(torso, 120, reference=False)).rate_bpm is None


def test_low_sample_rate_error_states_limit():
    with pytest.raises(ChestwaveError, match="2 Hz, under the 5 Hz"):
        estimate_auto(Recording(np.ones((100, 1, 3)), 2, (1,)))


def make_tilt_recording(angle_rad, sensors=1):
    """Return sensors at 20 Hz that rotate about x, each by its column of `angle_rad`."""
    angle_rad = np.reshape(angle_rad, (len(angle_rad), -1)) * np.ones(sensors)
    gravity_g = np.stack([0 * angle_rad, np.sin(angle_rad), np.cos(angle_rad)], axis=-1)
    noise_g = np.random.default_rng(0).normal(0, 0.002, gravity_g.shape)
    return Recording(gravity_g + noise_g, 20, tuple(range(1, sensors + 1)))


TIME_S = np.arange(2400) / 20


def make_sine(rate_bpm):
    return np.sin(2 * np.pi * rate_bpm / 60 * TIME_S)


def test_slow_rotation_is_withheld_as_movement():
    rates = analyze(make_tilt_recording(0.01 * make_sine(15) + 0.05 * np.clip(TIME_S - 55, 0, 30))).rates
    assert rates.reason[2] == "movement"
    np.testing.assert_allclose(rates.rate_bpm[[0, 3]], 15, atol=0.5)


def test_slow_rocking_does_not_replace_respiration():
    angles_rad = np.outer(make_sine(15), [0.01, 0.015, 0.02]) + 0.04 * make_sine(4.5)[:, None]
    assert analyze(make_tilt_recording(angles_rad, 3)).rate_bpm == pytest.approx(15, abs=0.3)


def test_rate_above_maximum_is_withheld():
    assert analyze(make_tilt_recording(0.02 * make_sine(175))).measures.reason == "too fast for breathing"


@pytest.mark.parametrize("kind", ["heartbeat", "stride", "hum"])
def test_heartbeat_gait_and_hum_give_no_rate(kind):
    # Seeds that the quality model was not fitted on.
    assert [analyze(simulate_decoy(kind, seed)).rate_bpm for seed in range(100, 108)] == [None] * 8


def test_heartbeat_during_breath_hold_is_pause():
    hold_mask = (TIME_S > 40) & (TIME_S < 100)
    result = analyze(make_tilt_recording(0.03 * make_sine(15) * ~hold_mask + 0.004 * make_sine(72)))
    assert [(p.start_s, p.end_s) for p in result.pauses] == [pytest.approx((40, 100), abs=1.5)]
    assert np.nanmax(result.rates.rate_bpm) < 16


def test_walk_has_rate_only_if_it_contains_breathing():
    steps = np.stack([0.1 * make_sine(52), 0.05 * make_sine(104), 0.25 * make_sine(104)], axis=-1)[:, None]
    breathing, rigid = make_tilt_recording(0.03 * make_sine(22)), make_tilt_recording(0 * TIME_S)
    assert analyze(
        replace(breathing, acceleration_g=breathing.acceleration_g + steps)
    ).rate_bpm == pytest.approx(22, abs=0.5)
    result = analyze(replace(rigid, acceleration_g=rigid.acceleration_g + steps))
    assert result.measures.reason == "movement"
    assert np.isnan(result.waveform.flow).all()


def test_forced_breathing_is_not_movement():
    recording = make_tilt_recording(0.08 * make_sine(110))
    recording.acceleration_g[:, 0, 2] += 0.05 * make_sine(110)
    result = analyze(recording)
    assert result.rate_bpm == pytest.approx(110, abs=1)
    assert result.waveform.withheld == ()


@pytest.mark.parametrize("step_g", [None, 1 / 64])
def test_stalled_or_coarsely_quantized_sensor_gives_no_pause(step_g):
    recording = make_tilt_recording(0.02 * make_sine(15))
    values = recording.acceleration_g
    if step_g:
        amplitude = np.where((TIME_S > 50) & (TIME_S < 80), 0.003, 0.012)
        values[:] = np.round(np.outer(amplitude * make_sine(15), [0, 1, 0])[:, None] / step_g) * step_g + [
            0,
            0,
            1,
        ]
    else:
        values[1000:1600] = values[1000]
    result = analyze(recording)
    assert result.pauses == ()
    assert result.rates.reason[2] == "off scale, stalled or too coarse"


@pytest.mark.parametrize(("ti_s", "te_s"), [(10, 10), (3, 17), (4, 8)])
def test_slow_phases_are_timed_within_5_percent_and_are_not_pauses(ti_s, te_s):
    period_s = ti_s + te_s
    time_s = (np.arange(20 * 12 * period_s) / 20 + ti_s + 0.1) % period_s
    volume = np.where(time_s < ti_s, -np.cos(np.pi * time_s / ti_s), np.cos(np.pi * (time_s - ti_s) / te_s))
    result = analyze(make_tilt_recording(0.025 * volume), inhale_at_s=te_s + 0.3 * ti_s)
    assert np.median(result.breaths.ti_s) == pytest.approx(ti_s, rel=0.05)
    assert np.median(result.breaths.te_s) == pytest.approx(te_s, rel=0.05)
    assert result.pauses == ()


@pytest.mark.parametrize("method", ["auto", "pca"])
@pytest.mark.parametrize("sign", [1, -1])
def test_inhale_marker_or_option_determines_polarity(sign, method):
    recording = make_tilt_recording(0.02 * sign * make_sine(15))
    marked = replace(recording, markers=(Marker(31, " Inhale"),))
    for result in (analyze(marked, method=method), analyze(recording, method=method, inhale_at_s=32)):
        assert result.waveform.polarity == "measured"
        assert (
            np.corrcoef(result.waveform.volume, np.interp(result.waveform.time_s, TIME_S, make_sine(15)))[
                0, 1
            ]
            > 0.9
        )


def test_inhale_marker_in_gap_gives_notice():
    recording = make_tilt_recording(0.02 * make_sine(15))
    recording.acceleration_g[500:700] = np.nan
    result = analyze(recording, inhale_at_s=30)
    assert result.waveform.polarity == "unknown"
    assert any("do not settle the sign" in notice for notice in result.notices)


@pytest.mark.parametrize("method", ["auto", "pca"])
def test_spikes_are_counted_and_removed(method):
    recording = simulate_recording(Torso(9), 60, sensors=FOUR_SENSORS, reference=False)
    clean = analyze(recording, method=method)
    for sample, axis, size_g in ((700, 0, 0.4), (2047, 2, -8.0), (4096, 1, 0.125)):
        recording.acceleration_g[sample, 2, axis] += size_g
    result = analyze(recording, method=method)
    assert [row.spikes for row in clean.health + result.health] == [0, 0, 0, 0, 0, 0, 3, 0]
    assert "sensor 5 has 3 lone spikes" in result.notices[0]
    np.testing.assert_allclose(
        result.waveform.volume, clean.waveform.volume, atol=0.03 * clean.waveform.volume.std()
    )


def test_long_dropout_of_strong_sensors_is_not_pause():
    recording = simulate_recording(
        Torso(1, posture="supine"), 600, sensors=(1, 3, 5, 7), sample_rate_hz=20, reference=False
    )
    recording.acceleration_g[4000:8000, 2:] = np.nan
    result = analyze(recording)
    assert result.pauses == ()
    assert not any(result.rates.reason)
