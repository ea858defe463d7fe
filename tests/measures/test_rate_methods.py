import numpy as np
import pytest

from chestwave.measures.rate_methods import (
    RATE_METHODS,
    estimate_rate_by_cepstrum,
    estimate_rate_by_peak_count,
    estimate_rate_by_spectral_peak,
    estimate_rate_by_wavelet,
    select_wavelet_level,
)
from chestwave.simulation.torso import Torso

RANGE_BPM = dict.fromkeys(RATE_METHODS, (4, 13, 37, 58)) | {"cepstrum": (6, 13, 23), "wavelet": (6, 13, 25)}


def simulate_volume(rate_bpm, sample_rate_hz=10, seconds=60):
    time_s = np.arange(seconds * sample_rate_hz) / sample_rate_hz
    noise = np.random.default_rng(0).normal(0, 0.01, len(time_s))
    return Torso(1, rate_bpm=rate_bpm, variability=0).volume_l(time_s) + noise + 0.002 * time_s


@pytest.mark.parametrize("sample_rate_hz", [10, 80, 500])
@pytest.mark.parametrize("name", RATE_METHODS)
def test_method_is_accurate_over_its_range(name, sample_rate_hz):
    for rate_bpm in RANGE_BPM[name]:
        estimated_bpm = RATE_METHODS[name](simulate_volume(rate_bpm, sample_rate_hz), sample_rate_hz)
        assert estimated_bpm == pytest.approx(rate_bpm, abs=1 if name == "peak-count" else 0.3)


@pytest.mark.parametrize("name", RATE_METHODS)
def test_flat_short_or_incomplete_window_has_no_rate(name):
    with_gap = simulate_volume(15)
    with_gap[100:300] = np.nan
    for window in (
        np.zeros(600),
        np.full(600, 3.3),
        np.arange(600.0),
        simulate_volume(15)[:50],
        np.empty(0),
        with_gap,
    ):
        assert np.isnan(RATE_METHODS[name](window, 10))


@pytest.mark.parametrize("name", RATE_METHODS)
def test_short_gap_is_interpolated(name):
    volume = simulate_volume(15)
    volume[200:205] = np.nan
    assert RATE_METHODS[name](volume, 10) == pytest.approx(15, abs=1)


def test_peak_count_is_integer():
    assert estimate_rate_by_peak_count(simulate_volume(15, seconds=30), 10) in (14, 16)


def test_cepstrum_selects_fundamental_under_stronger_harmonic():
    angle = 2 * np.pi * 9 / 60 * np.arange(600) / 10
    volume = 0.8 * np.sin(angle) + np.sin(2 * angle) + 0.6 * np.sin(3 * angle)
    assert estimate_rate_by_spectral_peak(volume, 10) == pytest.approx(18, abs=0.3)
    assert estimate_rate_by_cepstrum(volume, 10) == pytest.approx(9, abs=0.3)


def test_cepstrum_does_not_halve_rate_above_its_range():
    assert np.isnan(estimate_rate_by_cepstrum(simulate_volume(34), 10))


def test_wavelet_level_scales_with_sample_rate():
    assert [select_wavelet_level(hz) for hz in (500, 1000, 80, 10)] == [9, 10, 6, 3]


def test_wavelet_rejects_heartbeat_that_dominates_spectrum():
    volume = simulate_volume(12, 500) + 0.5 * np.sin(2 * np.pi * 55 / 60 * np.arange(30000) / 500)
    assert estimate_rate_by_spectral_peak(volume, 500) == pytest.approx(55, abs=0.3)
    assert estimate_rate_by_wavelet(volume, 500) == pytest.approx(12, abs=0.3)
