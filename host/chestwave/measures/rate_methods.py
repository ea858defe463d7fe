"""The published estimators of the rate in one window of volume (Lee et al. 2020, Hughes et al. 2020).

As published, they have no quality check. The result is NaN only if the window is too short, is flat, has too
many gaps, or has no peak in the method's range. Deviation: peaks are refined by parabolic interpolation.
"""

import functools

import numpy as np
from scipy import fft, signal

from chestwave.dsp.arrays import Floats
from chestwave.dsp.filters import apply_bandpass, interpolate_gaps
from chestwave.estimation.axis_fusion import BREATHING_BAND_HZ
from chestwave.measures.rates import RateMethod

# Two typical breaths.
MIN_RATE_METHOD_WINDOW_S = 8.0
# A larger missing fraction of a window can hide a breath.
MAX_WINDOW_MISSING_FRACTION = 0.1
# The rounding error that detrending leaves of a straight line, relative to its magnitude.
FLAT_WINDOW_TOLERANCE = 1e-6
# The minimum prominence in standard deviations: a sixth of a sinusoid's peak-to-peak range.
PROMINENCE_SD = 0.5
# Finer bins for the parabolic interpolation of a spectral peak.
ZERO_PADDING_FACTOR = 8
# Lee's search from 1251 to 6000 samples at 500 Hz, which is 5 to 24 breaths per minute.
QUEFRENCY_RANGE_S = (2.5, 12.0)
# Without a floor, the logarithm gives a filter's stop band as much weight as the respiratory band.
CEPSTRUM_FLOOR_DB = -30.0
# A peak within this tolerance of half the quefrency, and with this relative height, is the true period.
HARMONIC_TOLERANCE, MIN_HARMONIC_HEIGHT_RATIO = 0.1, 0.5
# Hughes's level 9 applies at 500 Hz, where the approximation band ends at 0.49 Hz.
WAVELET, WAVELET_LEVEL, WAVELET_RATE_HZ = "db6", 9, 500.0
WAVELET_CUTOFF_HZ = 0.9


def _require_valid_window(method: RateMethod) -> RateMethod:
    """Decorate `method` to receive an interpolated, detrended window, and to give NaN for an unusable one."""

    @functools.wraps(method)
    def wrapper(volume: Floats, sample_rate_hz: float) -> float:
        if (
            len(volume) < MIN_RATE_METHOD_WINDOW_S * sample_rate_hz
            or np.isnan(volume).mean() > MAX_WINDOW_MISSING_FRACTION
        ):
            return np.nan
        interpolated = interpolate_gaps(volume)
        detrended = signal.detrend(interpolated)
        return (
            method(detrended, sample_rate_hz)
            if detrended.std() > FLAT_WINDOW_TOLERANCE * np.abs(interpolated).max()
            else np.nan
        )

    return wrapper


@_require_valid_window
def estimate_rate_by_peak_count(volume: Floats, sample_rate_hz: float) -> float:
    """Count the peaks of `volume` (Lee et al. 2020). A window of 30 s gives only even rates."""
    lowpassed = apply_bandpass(volume, sample_rate_hz, None, BREATHING_BAND_HZ[1], order=4)
    # Padding with the minimum gives a peak near an end its prominence. The end samples are excluded.
    padded = np.pad(lowpassed, 1, constant_values=lowpassed.min())
    peaks = signal.find_peaks(padded, prominence=PROMINENCE_SD * lowpassed.std())[0]
    peak_count = int(((peaks > 1) & (peaks < len(lowpassed))).sum())
    return 60 * peak_count * sample_rate_hz / len(volume) if peak_count else np.nan


@_require_valid_window
def estimate_rate_by_spectral_peak(volume: Floats, sample_rate_hz: float) -> float:
    """Return the highest peak of the Hann-windowed spectrum (Jin et al. 2009, Lee et al. 2020)."""
    magnitude, fft_size = _compute_magnitude_spectrum(volume)
    bin_hz = sample_rate_hz / fft_size
    peak_index, _ = _find_highest_peak(
        magnitude, BREATHING_BAND_HZ[0] / bin_hz, BREATHING_BAND_HZ[1] / bin_hz
    )
    return 60 * bin_hz * peak_index


@_require_valid_window
def estimate_rate_by_autocorrelation(volume: Floats, sample_rate_hz: float) -> float:
    """Return the highest peak of the biased autocorrelation (Lee et al. 2020), which favours one period."""
    correlation = signal.correlate(volume, volume, method="fft")[len(volume) - 1 :]
    # A peak before the first negative value is ripple on the peak at lag zero.
    min_lag = max(sample_rate_hz / BREATHING_BAND_HZ[1], int((correlation < 0).argmax()))
    lag, _ = _find_highest_peak(correlation, min_lag, sample_rate_hz / BREATHING_BAND_HZ[0])
    return 60 * sample_rate_hz / lag


@_require_valid_window
def estimate_rate_by_cepstrum(volume: Floats, sample_rate_hz: float) -> float:
    """Return the highest peak of the real cepstrum in `QUEFRENCY_RANGE_S` (Lee et al. 2020).

    Deviations: the log spectrum has a floor, and a peak at twice the true period is halved. The result is NaN
    if that period is below the range.
    """
    magnitude, fft_size = _compute_magnitude_spectrum(volume)
    floor = magnitude.max() * 10 ** (CEPSTRUM_FLOOR_DB / 20)
    coefficients = fft.irfft(np.log(np.maximum(magnitude / floor, 1)), fft_size)[: len(volume)]
    min_period, max_period = (seconds * sample_rate_hz for seconds in QUEFRENCY_RANGE_S)
    period, peak_height = _find_highest_peak(coefficients, min_period, max_period)
    half_period, half_height = _find_highest_peak(
        coefficients, period / 2 * (1 - HARMONIC_TOLERANCE), period / 2 * (1 + HARMONIC_TOLERANCE)
    )
    if half_height > MIN_HARMONIC_HEIGHT_RATIO * peak_height:
        period = half_period if half_period >= min_period else np.nan
    return 60 * sample_rate_hz / period


def select_wavelet_level(sample_rate_hz: float) -> int:
    """Return the level whose approximation band at `sample_rate_hz` is nearest to Hughes's."""
    return max(0, round(WAVELET_LEVEL + float(np.log2(sample_rate_hz / WAVELET_RATE_HZ))))


@_require_valid_window
def estimate_rate_by_wavelet(volume: Floats, sample_rate_hz: float) -> float:
    """Return the spectral peak of the low-passed db6 approximation (Hughes et al. 2020).

    Deviation: the decomposition level is scaled with `sample_rate_hz`.
    """
    import pywt

    # One level at a time, because pywt.wavedec warns about boundary effects at these levels.
    approximation, lengths = volume, []
    for _ in range(select_wavelet_level(sample_rate_hz)):
        lengths.append(len(approximation))
        approximation = pywt.dwt(approximation, WAVELET)[0]
    for length in reversed(lengths):
        approximation = pywt.idwt(approximation, None, WAVELET)[:length]
    return estimate_rate_by_spectral_peak(
        apply_bandpass(approximation, sample_rate_hz, None, WAVELET_CUTOFF_HZ), sample_rate_hz
    )


def _find_highest_peak(values: Floats, low: float, high: float) -> tuple[float, float]:
    """Return the fractional index and the height of the highest positive peak in a range, or two NaNs."""
    peaks = signal.find_peaks(values, height=0)[0]
    peaks = peaks[(np.floor(low) <= peaks) & (peaks <= np.ceil(high))]
    if not len(peaks):
        return np.nan, np.nan
    peak_index = peaks[values[peaks].argmax()]
    before, height, after = values[peak_index - 1 : peak_index + 2]
    curvature = before - 2 * height + after
    return float(peak_index + ((before - after) / (2 * curvature) if curvature else 0)), float(height)


def _compute_magnitude_spectrum(volume: Floats) -> tuple[Floats, int]:
    fft_size = fft.next_fast_len(ZERO_PADDING_FACTOR * len(volume), real=True)
    return np.abs(fft.rfft(volume * np.hanning(len(volume)), fft_size)), fft_size


RATE_METHODS: dict[str, RateMethod] = {
    "peak-count": estimate_rate_by_peak_count,
    "spectral-peak": estimate_rate_by_spectral_peak,
    "autocorrelation": estimate_rate_by_autocorrelation,
    "cepstrum": estimate_rate_by_cepstrum,
    "wavelet": estimate_rate_by_wavelet,
}
