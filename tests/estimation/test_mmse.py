import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from chestwave.core.errors import ChestwaveError
from chestwave.core.recording import Recording, Reference
from chestwave.dsp.filters import apply_bandpass
from chestwave.estimation import mmse
from chestwave.estimation.siqueira_preprocess import preprocess_signal
from chestwave.io.read import read_recording

RATE_HZ = 20.0


def make_delayed_recording(delay=12, seconds=120, sensors=2, noise=0.05, kind="flow", calibrated=False):
    """Return sensors that follow an irregular reference with a lag of `delay` samples."""
    rng = np.random.default_rng(1)
    samples = round(seconds * RATE_HZ)
    breath = apply_bandpass(rng.standard_normal(samples + 400), RATE_HZ, 0.2, 0.6)
    breath /= breath.std()
    delayed = breath[200 - delay :][:samples, None, None] * rng.uniform(0.5, 1, (sensors, 3))
    acceleration_g = 1 + 0.01 * (delayed + noise * rng.standard_normal(delayed.shape))
    reference = Reference(breath[200:][:samples].copy(), kind, calibrated)
    return Recording(
        acceleration_g.astype(np.float32), RATE_HZ, tuple(range(1, sensors + 1)), reference=reference
    )


@pytest.mark.parametrize(
    ("name", "sensors", "nmse", "delay"),
    [
        ("regular", (1, 2, 4, 5, 6, 7), 0.1192, 53),
        ("regular", (5,), 0.1676, 51),
        ("holds", (1, 2, 4, 5, 6, 7), 0.2274, 50),
        ("holds", (1, 4, 5, 7), 0.304, 53),
    ],
)
def test_rig_scores_match_independent_implementation(real_data, name, sensors, nmse, delay):
    fit = mmse.estimate_mmse(read_recording(real_data / f"recordings/rig/{name}.csv").select(sensors)).fit
    assert fit.nmse == pytest.approx(nmse, abs=2e-4)
    assert fit.delay_s == pytest.approx(delay / 80)


@pytest.mark.parametrize("delay", [-12, 0, 12])
@pytest.mark.parametrize(("kind", "attribute"), [("flow", "flow"), ("belt", "volume")])
def test_estimate_has_kind_and_time_base_of_reference(delay, kind, attribute):
    recording = make_delayed_recording(delay, kind=kind)
    waveform = mmse.estimate_mmse(recording)
    assert waveform.fit.delay_s == delay / RATE_HZ
    error = getattr(waveform, attribute) - preprocess_signal(recording.reference.values, RATE_HZ)
    assert np.isnan(error).sum() == abs(delay)
    assert np.nanmean(error**2) < 0.02


@pytest.mark.parametrize(("calibrated", "polarity"), [(True, "measured"), (False, "unknown")])
def test_units_and_polarity_require_calibrated_reference(calibrated, polarity):
    waveform = mmse.estimate_mmse(make_delayed_recording(calibrated=calibrated))
    assert (waveform.calibrated, waveform.polarity) == (calibrated, polarity)


def test_cross_validation_detects_overfitting():
    recording = make_delayed_recording(seconds=40, sensors=10)
    unrelated = apply_bandpass(np.random.default_rng(2).standard_normal((800, 10, 3)), RATE_HZ, 0.2, 0.6)
    fit = mmse.estimate_mmse(replace(recording, acceleration_g=unrelated)).fit
    assert fit.nmse < 0.4
    assert fit.cv_nmse > 1


def test_cross_validation_equals_explicit_refitting():
    recording = make_delayed_recording(noise=3, seconds=50)
    x = preprocess_signal(recording.acceleration_g, RATE_HZ).reshape(1000, -1)
    b = preprocess_signal(recording.reference.values, RATE_HZ)
    shifted = np.column_stack([np.pad(b, 100)[100 - delay :][:1000] for delay in range(-100, 101)])
    error = 0
    for fold in np.split(np.arange(1000), 5):
        weights, residuals, *_ = np.linalg.lstsq(np.delete(x, fold, 0), np.delete(shifted, fold, 0))
        error += np.sum((x[fold] @ weights[:, residuals.argmin()] - shifted[fold, residuals.argmin()]) ** 2)
    assert mmse.estimate_mmse(recording).fit.cv_nmse == pytest.approx(error / (b @ b), abs=1e-10)


def test_duplicate_and_constant_sensors_do_not_change_fit():
    recording = make_delayed_recording(sensors=4, noise=1)
    recording.acceleration_g[:, 2] = recording.acceleration_g[:, 0]
    recording.acceleration_g[:, 3] = 0.3
    redundant, independent = mmse.estimate_mmse(recording), mmse.estimate_mmse(recording.select([1, 2]))
    assert redundant.fit.nmse == pytest.approx(independent.fit.nmse, abs=1e-10)
    np.testing.assert_allclose(redundant.flow, independent.flow, atol=1e-8)


@pytest.mark.parametrize("gap", [slice(500, 900), slice(3, None, 25)])
def test_gaps_are_preserved_and_do_not_bias_fit(gap):
    recording = make_delayed_recording()
    recording.acceleration_g[gap] = recording.reference.values[gap] = np.nan
    waveform = mmse.estimate_mmse(recording)
    assert waveform.fit.nmse < 0.02
    assert waveform.fit.delay_s == 12 / RATE_HZ
    np.testing.assert_array_equal(np.isnan(waveform.flow[:-12]), np.isnan(recording.reference.values[12:]))
    assert "of 2400 samples" in waveform.notices[0]


def test_delay_at_search_limit_gives_notice():
    assert "share a clock" in mmse.estimate_mmse(make_delayed_recording(delay=102)).notices[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"reference": None}, "no reference"),
        ({"reference": Reference(np.ones(2400), "flow")}, "constant"),
        ({"reference": Reference(np.full(2400, np.nan), "belt")}, "empty"),
        ({"acceleration_g": np.ones((2400, 2, 3))}, "no sensor moves"),
        ({"acceleration_g": np.full((2400, 2, 3), np.nan)}, "only 0.0 s"),
        ({"acceleration_g": np.ones((2400, 0, 3)), "sensors": ()}, "no live sensor"),
    ],
)
def test_invalid_input_error_names_cause(change, message):
    with pytest.raises(ChestwaveError, match=message):
        mmse.estimate_mmse(replace(make_delayed_recording(), **change))


def test_chunking_bounds_memory_and_preserves_result(monkeypatch):
    recording = make_delayed_recording(seconds=3600, sensors=10)
    expected = mmse.estimate_mmse(recording)
    monkeypatch.setattr(mmse, "MOMENTS_CHUNK_SAMPLE_COUNT", 2000)
    tracemalloc.start()
    chunked = mmse.estimate_mmse(recording)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < recording.acceleration_g.nbytes
    np.testing.assert_allclose(chunked.flow, expected.flow, atol=1e-7)
