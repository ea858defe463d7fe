from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from accuracy.decoys import simulate_decoy
from chestwave import ChestwaveError, Recording, Reference, Span, analyze, read
from chestwave.core.chunked import ChunkedRecording
from chestwave.core.progress import track_progress
from chestwave.estimation.methods import ESTIMATION_METHODS
from chestwave.estimation.model import fit_model
from chestwave.pipeline.offline import analyze_recording
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso


@pytest.fixture(scope="module")
def recording():
    return simulate_recording(Torso(1), 90, sensors=(1, 4, 5, 7))


def test_inactive_sensors_are_excluded_with_a_notice(recording):
    values = recording.acceleration_g.copy()
    values[:, 0], values[:, 3] = 0, [0, 1, 0]
    result = analyze(replace(recording, acceleration_g=values))
    assert result.waveform.sensors == (4, 5)
    assert [row.state for row in result.health] == ["dead", "good", "good", "constant"]
    assert [notice.split(":")[0] for notice in result.notices] == ["left out sensor 1", "left out sensor 7"]


def test_calibrated_mask_determines_the_polarity(recording):
    mirrored = replace(recording, acceleration_g=recording.acceleration_g * [1, 1, -1])
    result = analyze(mirrored)
    assert result.waveform.polarity == "measured"
    assert np.corrcoef(result.waveform.flow, recording.reference.values[::8])[0, 1] > 0.95
    assert abs(result.agreement.ti_s.bias) < 0.2


def test_reference_only_recording_gets_the_same_measures(recording):
    result = analyze(recording.select([]))
    assert result.settings.method == "reference"
    assert result.rate_bpm == analyze(recording).reference.rate_bpm
    assert result.measures.tidal_volume_l == pytest.approx(0.5, rel=0.15)


def test_low_rate_belt_is_upsampled_to_10_hz():
    belt = Reference(np.sin(2 * np.pi * 0.2 * np.arange(120)), "belt")
    result = analyze(Recording(np.empty((120, 0, 3)), 1, (), reference=belt))
    assert result.waveform.sample_rate_hz == 10
    assert result.rate_bpm == pytest.approx(12, abs=0.1)


def test_constant_reference_is_excluded(recording):
    result = analyze(replace(recording, reference=Reference(np.ones(recording.samples), "flow")))
    assert result.score is None
    assert result.rate_bpm
    assert "left out the reference" in result.notices[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ica"}, "no method 'ica': choose from auto, mmse"),
        ({"rate_method": "fft"}, "no rate method 'fft'"),
        ({"window_s": 0}, "window is 0 s: give 5 s or more"),
        ({"min_pause_s": float("nan")}, "minimum pause is nan s"),
        ({"min_quality": 60}, "minimum quality is 60: give a probability"),
        ({"inhale_at_s": 95}, "inhale time is 95 s: give one under 90 s"),
        ({"reference_sign": "+"}, "no reference sign '\\+': choose from up, down"),
        ({"sensors": [2]}, "sensor 2 is not in the recording"),
    ],
)
def test_invalid_option_names_its_value_and_the_fix(recording, options, message):
    with pytest.raises(ChestwaveError, match=message):
        analyze(recording, **options)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.empty((0, 1, 3)), "too short"),
        (np.ones((800, 1, 3)), "empty or constant"),
        (np.full((800, 1, 3), np.nan), "empty or constant"),
    ],
)
def test_recording_without_a_signal_is_rejected(values, message):
    with pytest.raises(ChestwaveError, match=message):
        analyze(Recording(values, 80, (1,)))


@settings(max_examples=80)
@given(
    method=st.sampled_from([*["auto"] * 6, *ESTIMATION_METHODS]),
    seconds=st.floats(2, 45),
    damaged_ranges=st.lists(st.tuples(st.floats(0, 1), st.floats(0, 1), st.integers(0, 4)), max_size=4),
    fill_value=st.sampled_from([np.nan, 0.0, 1.0, 16.0]),
)
def test_damaged_input_gives_a_consistent_result_or_a_user_error(
    recording, method, seconds, damaged_ranges, fill_value
):
    cropped = recording.between(0, seconds)
    values = cropped.acceleration_g.copy()
    for start, length, sensor in damaged_ranges:
        sample_slice = slice(int(start * len(values)), int((start + length) * len(values)))
        values[sample_slice, slice(None) if sensor == 4 else sensor] = fill_value
    try:
        result = analyze(replace(cropped, acceleration_g=values), method=method)
    except ChestwaveError:
        assert damaged_ranges or method != "auto"
        return
    assert np.isnan(result.rates.rate_bpm).tolist() == [bool(reason) for reason in result.rates.reason]
    assert (result.rate_bpm is None) == bool(result.measures.reason)
    assert (result.breaths.ti_s > 0).all()
    assert (result.breaths.te_s > 0).all()


def test_supervised_fit_takes_the_polarity_of_its_reference(recording):
    reversed_mask = Reference(-recording.reference.values, "flow")
    result = analyze(replace(recording, reference=reversed_mask), method="mmse")
    assert not result.notices
    assert np.corrcoef(np.nan_to_num(result.waveform.flow), recording.reference.values)[0, 1] > 0.8


def test_thermistor_drift_does_not_affect_the_rate(real_data):
    rates_bpm = analyze(read(real_data / "imports" / "sleep.edf")).rates.rate_bpm
    assert 17 < np.nanmin(rates_bpm) <= np.nanmax(rates_bpm) < 24


def test_model_withholds_flow_during_movement(recording):
    with_movement = simulate_recording(Torso(1, movements=[Span(40, 52)]), 90, sensors=recording.sensors)
    waveform = analyze(with_movement, model=fit_model(recording)).waveform
    assert np.isnan(waveform.flow[(waveform.time_s > 42) & (waveform.time_s < 50)]).all()
    assert not np.isnan(waveform.flow[(waveform.time_s > 5) & (waveform.time_s < 30)]).any()


def test_min_quality_withholds_doubtful_rates():
    swaying = simulate_decoy("sway", 2)
    rate_counts = [
        np.count_nonzero(~np.isnan(analyze(swaying, min_quality=q).rates.rate_bpm)) for q in (0, 0.6)
    ]
    assert rate_counts == [4, 0]


def test_belt_determines_an_unknown_polarity():
    breath = np.sin(np.pi * np.arange(1200) / 40)
    for sign in (1, -1):
        gravity_g = np.outer(0.02 * sign * breath, [0, 1, 0])[:, None] + [0, 0, 1]
        waveform = analyze(Recording(gravity_g, 20, (1,), reference=Reference(breath, "belt"))).waveform
        assert waveform.polarity == "inferred"
        assert np.corrcoef(waveform.volume, breath[::2])[0, 1] > 0.95


@pytest.mark.parametrize("kind", ["flow", "belt"])
def test_results_are_independent_of_chunk_sizes(monkeypatch, kind):
    torso = Torso(2, pauses=[Span(300, 320)], posture_changes=[(500, "supine")])
    recording = simulate_recording(torso, 1500, sensors=(2, 5, 8), sample_rate_hz=20)
    recording = replace(recording, reference=replace(recording.reference, kind=kind))
    recording.acceleration_g[4000:4400] = recording.reference.values[4000:4300] = np.nan
    expected = analyze(recording)
    for name, size in (
        ("dsp.parallel.PARALLEL_CHUNK_SAMPLE_COUNT", 999),
        ("dsp.filters.PARALLEL_CHUNK_SAMPLE_COUNT", 999),
        ("pipeline.offline.PREPROCESS_CHUNK_SAMPLE_COUNT", 777),
        ("estimation.decimation.DECIMATOR_CHUNK_SAMPLE_COUNT", 123),
        ("estimation.spatial_filter.FIT_BATCH_SIZE", 3),
    ):
        monkeypatch.setattr(f"chestwave.{name}", size)
    fractions = []
    with track_progress(fractions.append):
        actual = analyze_recording(ChunkedRecording.from_recording(recording), expected.settings)
    assert actual.recording.gaps == recording.gaps != ()
    assert isinstance(actual.recording, ChunkedRecording)
    assert (actual.pauses, actual.rates.reason) == (expected.pauses, expected.rates.reason)
    assert actual.waveform.withheld == expected.waveform.withheld
    np.testing.assert_allclose(actual.waveform.flow, expected.waveform.flow, atol=1e-5)
    np.testing.assert_allclose(actual.breaths.onset_s, expected.breaths.onset_s, atol=0.002)
    np.testing.assert_allclose(actual.reference.rates.rate_bpm, expected.reference.rates.rate_bpm, atol=0.002)
    assert (actual.score.nmse, actual.score.delay_s) == pytest.approx(
        (expected.score.nmse, expected.score.delay_s), abs=1e-5
    )
    assert 0 < fractions[0] < 0.1 < 0.8 < fractions[-1] <= 1
