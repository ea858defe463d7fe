import numpy as np
import pytest

from chestwave.dsp import resampling
from chestwave.dsp.resampling import DECIMATION_CHUNK_ROW_COUNT, decimate_vectors, resample_signal


def measure_amplitude(values):
    return np.sqrt(2) * values[20:-20].std()


@pytest.mark.parametrize("tone_hz", [7, 9.8, 50, 99.7])
def test_resampling_does_not_alias(tone_hz):
    time_s = np.arange(20_000) / 400
    assert measure_amplitude(resample_signal(time_s, np.sin(2 * np.pi * tone_hz * time_s), 10, 500)) < 0.01


@pytest.mark.parametrize(("tone_hz", "min_gain"), [(0.5, 0.995), (1, 0.99), (2, 0.95)])
def test_slow_nonuniform_source_keeps_bandwidth(tone_hz, min_gain):
    time_s = np.cumsum(np.random.default_rng(0).choice([0.096] * 7 + [0.112], 2000))
    assert (
        min_gain
        < measure_amplitude(resample_signal(time_s, np.sin(2 * np.pi * tone_hz * time_s), 10.2, 1990))
        < 1.005
    )


def test_single_missing_sample_is_not_interpolated():
    values = np.sin(np.arange(100.0))
    values[50] = np.nan
    missing = np.flatnonzero(np.isnan(resample_signal(np.arange(100) / 10, values, 40, 397)))
    assert missing.tolist() == list(range(197, 204))


def test_resampling_is_independent_of_block_size(monkeypatch):
    time_s, values = np.arange(5000) / 97, np.random.default_rng(0).normal(size=5000)
    expected = resample_signal(time_s, values, 30, 1500)
    monkeypatch.setattr(resampling, "RESAMPLE_BLOCK_POINT_COUNT", 1000)
    np.testing.assert_allclose(resample_signal(time_s, values, 30, 1500), expected, atol=1e-6)


def test_decimation_has_no_delay_across_chunks():
    ramp = np.arange(8 * DECIMATION_CHUNK_ROW_COUNT + 100)[:, None, None] * np.ones((1, 1, 3)) + 1
    np.testing.assert_allclose(decimate_vectors(ramp, 8)[1:-1], ramp[::8][1:-1], rtol=1e-6)


def test_decimation_attenuates_frequencies_that_alias_to_breathing():
    tone = np.sin(2 * np.pi * 10.25 * np.arange(4000) / 80)[:, None, None] + np.full((1, 1, 3), 2)
    assert np.abs(decimate_vectors(tone, 8)[1:-1] - 2).max() < 0.002


@pytest.mark.parametrize("invalid_value", [np.nan, 0.0, np.inf])
def test_decimation_omits_single_invalid_sample_and_preserves_gap(invalid_value):
    values = np.ones((400, 1, 3))
    values[41] = values[160:240] = invalid_value
    decimated = decimate_vectors(values, 8)[:, 0, 0]
    assert np.flatnonzero(np.isnan(decimated)).tolist() == list(range(20, 30))
    np.testing.assert_allclose(decimated[~np.isnan(decimated)], 1, rtol=1e-6)
