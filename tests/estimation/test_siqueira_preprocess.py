import numpy as np
import pytest
from scipy import signal

from chestwave.estimation.siqueira_preprocess import (
    apply_chebyshev_lowpass,
    detrend_segments,
    preprocess_signal,
    preprocess_slice,
)


def make_noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def test_preprocessing_equals_scipy_without_gaps():
    values = 1 + make_noise(5700, 2, 3)
    lowpassed = signal.sosfiltfilt(signal.cheby2(8, 60, 5, fs=80, output="sos"), values, axis=0)
    expected = signal.detrend(lowpassed, axis=0, bp=[2400, 4800])
    np.testing.assert_allclose(preprocess_signal(values, 80.0), expected, atol=1e-11)


@pytest.mark.parametrize("rate_hz", [1.0, 10.0, 10.2, 11.2, 25.0, 80.0, 1000.0])
def test_respiratory_band_passes_at_any_sample_rate(rate_hz):
    time_s = np.arange(round(60 * rate_hz)) / rate_hz
    breath = np.cos(2 * np.pi * 0.2 * time_s)
    assert np.std(preprocess_signal(breath + 1 + 0.1 * time_s, rate_hz) - breath) < 0.07


def test_stop_band_starts_at_5_hz():
    tone = np.sin(2 * np.pi * 5 * np.arange(2400) / 80)
    assert abs(apply_chebyshev_lowpass(tone, 80.0)[800:1600]).max() < 2e-6


def test_gap_is_preserved_exactly():
    values = make_noise(4800, 3)
    values[100:3000, 0] = values[:, 1] = values[:-1, 2] = np.nan
    np.testing.assert_array_equal(np.isnan(preprocess_signal(values, 80.0)), np.isnan(values))


def test_trend_is_fitted_to_valid_samples_only():
    line = 5 + np.arange(300.0)
    line[20:200] = np.nan
    assert np.nanmax(abs(detrend_segments(line, 10.0))) < 1e-9


def test_constant_becomes_exactly_zero():
    assert not preprocess_signal(np.full((3000, 2), 0.9137, np.float32), 80.0).any()


@pytest.mark.parametrize("sample_count", [0, 1, 2, 20, 2401])
def test_any_length_is_accepted(sample_count):
    result = preprocess_signal(make_noise(sample_count, 3), 80.0)
    assert result.shape == (sample_count, 3)
    assert np.isfinite(result).all()


@pytest.mark.parametrize(("start", "stop"), [(0, 10), (2399, 2401), (5000, 9700), (11000, 12345)])
def test_slice_equals_slice_of_full_result(start, stop):
    values = make_noise(12345, 2)
    np.testing.assert_allclose(
        preprocess_slice(lambda first, last: values[first:last], 80.0, start, stop),
        preprocess_signal(values, 80.0)[start:stop],
        atol=1e-11,
    )
