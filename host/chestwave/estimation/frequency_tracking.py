"""Tracking of the respiratory fundamental frequency as a spectrogram ridge, by the Viterbi algorithm."""

from dataclasses import astuple, dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage, special

from chestwave.dsp.arrays import Floats, Ints, Mask, find_viterbi_path
from chestwave.dsp.filters import compute_frame_spectra

# 2 to 150 breaths per minute, with a margin; and the upper limit of every spectrum.
FUNDAMENTAL_RANGE_HZ, MAX_SPECTRUM_HZ = (0.03, 2.7), 3.5
DEFAULT_FUNDAMENTAL_HZ = 0.25
# (a, b, c): a peak at frequency f has a standard deviation of min(a + b f, c f) Hz.
PEAK_WIDTH = (0.015, 0.1, 0.25)
BACKGROUND_OCTAVES = 1.2
# The exponent of the peak-to-background term in a candidate's score, and the ratio at which it saturates.
PEAK_RATIO_EXPONENT, PEAK_RATIO_SATURATION = 2.5, 4.0
# Drift and rocking are large and slow, so power is weighted by frequency, and by its cube below the first
# limit. The weight is constant above the second, because forced breathing has strong harmonics.
SLOW_BREATHING_HZ, FAST_BREATHING_HZ = 0.125, 0.6
# The factors by which a user's rate range is widened for the search, and for the spectrum.
SEARCH_MARGIN_FACTOR, SPECTRUM_MARGIN_FACTOR = 1.15, 1.6
# A peak above this frequency and below this RMS per sensor may be cardiac.
MIN_CARDIAC_HZ, MAX_CARDIAC_RMS_G = 0.72, 0.003
RIDGE_BASELINE_WINDOW_S, RIDGE_BASELINE_PERCENTILE = 300.0, 75
# Frames resolve respiration from drift, yet are nearly stationary. Slow candidates use longer ones.
RIDGE_FRAME_S, SLOW_RIDGE_FRAME_S, RIDGE_HOP_S = 32.0, 96.0, 8.0
RIDGE_CANDIDATE_COUNT = 72
# In log power: the cost of a transition of an octave or more, and the maximum cost of one frame.
MAX_TRANSITION_COST, MAX_FRAME_COST = 20.0, 5.0
# A frame below this fraction of the baseline amplitude is down-weighted, so the ridge persists in a pause.
PAUSE_AMPLITUDE_RATIO = 0.35
# A ridge in the cardiac band is replaced by a slower one that, over minutes, has this peak-to-background
# ratio and this fraction of its amplitude. A logistic function with this slope gives the ambiguity.
COMPETING_PEAK_RATIO, COMPETING_AMPLITUDE_RATIO, COMPETING_LOGISTIC_SLOPE = 7.0, 0.1, 5.0
# The replaced ridge may still be respiration, for example of an infant who is being rocked.
MIN_AMBIGUITY_PROBABILITY = 0.15
# While walking, a ridge of this many times the maximum cardiac RMS (3 degrees RMS) over this window is as
# likely to be trunk lean. The ambiguity is logistic in the log amplitude, with this slope.
LEAN_AMPLITUDE_RATIO, LEAN_WINDOW_S, LEAN_LOGISTIC_SLOPE = 16.5, 120.0, 15.0
EPSILON = 1e-30


@dataclass(frozen=True)
class SearchBand:
    """The range of candidate frequencies. The spectrum above `max_frequency_hz` is ignored entirely."""

    low_hz: float = FUNDAMENTAL_RANGE_HZ[0]
    high_hz: float = FUNDAMENTAL_RANGE_HZ[1]
    max_frequency_hz: float = MAX_SPECTRUM_HZ

    @classmethod
    def from_rate_range(cls, rate_range_bpm: tuple[float, float] | None) -> SearchBand:
        if rate_range_bpm is None:
            return cls()
        low_hz, high_hz = (rate_bpm / 60 for rate_bpm in rate_range_bpm)
        max_frequency_hz = min(
            MAX_SPECTRUM_HZ, max(SPECTRUM_MARGIN_FACTOR * high_hz, SUBCARDIAC_BAND.max_frequency_hz)
        )
        return cls(low_hz / SEARCH_MARGIN_FACTOR, high_hz * SEARCH_MARGIN_FACTOR, max_frequency_hz)

    @property
    def min_cardiac_hz(self) -> float:
        """The frequency above which a peak may be cardiac. A range of only fast rates raises it."""
        return max(MIN_CARDIAC_HZ, self.high_hz) if self.low_hz > DEFAULT_FUNDAMENTAL_HZ else MIN_CARDIAC_HZ


SUBCARDIAC_BAND = SearchBand(0.1, 0.55, 0.7)


@dataclass(frozen=True, eq=False)
class BandWeights:
    """Weights over the spectral bins of each candidate: a peak band, and a background band of equal sum."""

    centre_hz: Floats
    peak: Floats
    background: Floats


@dataclass(frozen=True, eq=False)
class Ridge:
    """A spectrogram ridge. Each array has one value per `hop` samples, starting at the first sample."""

    hop: int
    fundamental_hz: Floats
    #: The upper limit of the spectrum in which the ridge was tracked.
    max_frequency_hz: Floats
    #: The power of the peak in the tilt rate.
    power: Floats
    peak_to_background_ratio: Floats
    #: The power spectral density of the noise in the tilt.
    noise_density: Floats
    #: The probability that respiration is a different ridge.
    ambiguity_probability: Floats

    @property
    def rms(self) -> Floats:
        """The RMS tilt of the fundamental."""
        return np.asarray(np.sqrt(self.power) / (2 * np.pi * self.fundamental_hz))


def compute_band_weights(
    centre_hz: Floats, frequency_hz: Floats, max_frequency_hz: Floats | float
) -> BandWeights:
    """Return Gaussian bands at each `centre_hz`, over the bins `frequency_hz` up to `max_frequency_hz`."""
    centre, bins = centre_hz[:, None].astype(np.float32), frequency_hz.astype(np.float32)
    band_mask = bins <= np.reshape(max_frequency_hz, (-1, 1))
    width_hz = np.minimum(PEAK_WIDTH[0] + PEAK_WIDTH[1] * centre, PEAK_WIDTH[2] * centre)
    # The exponent is clipped, because subnormal float32 arithmetic is slow.
    peak = np.exp(-0.5 * np.minimum(((bins - centre) / width_hz) ** 2, 30)) * band_mask
    offset_bins = bins + FUNDAMENTAL_RANGE_HZ[0]
    octaves = np.log2(offset_bins) - np.log2(centre + FUNDAMENTAL_RANGE_HZ[0])
    background = np.exp(-0.5 * (octaves / BACKGROUND_OCTAVES) ** 2) / offset_bins * (1 - peak) * band_mask
    return BandWeights(centre_hz, peak, background * (peak.sum(axis=1) / background.sum(axis=1))[:, None])


@lru_cache(maxsize=16)
def build_candidate_bands(
    fft_size: int, sample_rate_hz: float, search_band: SearchBand, candidate_count: int
) -> BandWeights:
    """Return the bands of the log-spaced candidates within `search_band`, or of the nearest if none is."""
    frequency_hz, max_hz = fft.rfftfreq(fft_size, 1 / sample_rate_hz), search_band.max_frequency_hz
    centre_hz = np.geomspace(*FUNDAMENTAL_RANGE_HZ, candidate_count)
    centre_hz = centre_hz[centre_hz < 0.9 * min(max_hz, sample_rate_hz / 2)]
    log_distance = np.abs(np.log(centre_hz / centre_hz.clip(search_band.low_hz, search_band.high_hz)))
    candidate_mask = log_distance <= log_distance.min() + 1e-9
    return compute_band_weights(centre_hz[candidate_mask], frequency_hz[frequency_hz <= max_hz], max_hz)


def decode_viterbi_path(
    power: Floats,
    peak_ratio: Floats,
    centre_hz: Floats,
    hop_s: float,
    cardiac_rms_g: float,
    min_cardiac_hz: float,
) -> Ints:
    """Return the best candidate of each frame by the Viterbi algorithm (Viterbi 1967).

    The scores are heuristic, not the log-likelihoods of a fitted hidden Markov model. A transition costs in
    proportion to its size in octaves, up to one octave. Frames in a pause are down-weighted.

    Parameters
    ----------
    power, peak_ratio
        The peak power of the tilt rate and its ratio to the background, shape (frames, candidates).
    centre_hz
        The frequency of each candidate.
    hop_s
        The time between frames.
    cardiac_rms_g, min_cardiac_hz
        A peak below this RMS and above this frequency is penalized as cardiac.
    """
    rms = np.sqrt(power) / (2 * np.pi * centre_hz)
    score = _score_candidates(rms, peak_ratio, centre_hz, cardiac_rms_g, min_cardiac_hz)
    best_rms = rms[np.arange(len(rms)), score.argmax(axis=1)]
    window_length = min(round(RIDGE_BASELINE_WINDOW_S / hop_s), len(power)) | 1
    baseline = ndimage.percentile_filter(best_rms, RIDGE_BASELINE_PERCENTILE, window_length, mode="mirror")
    weight = np.minimum(1, best_rms / (PAUSE_AMPLITUDE_RATIO * baseline + EPSILON)) ** 2 * hop_s / RIDGE_HOP_S
    relative_score = np.maximum(score - score.max(axis=1, keepdims=True), -MAX_FRAME_COST)
    octaves: Floats = np.abs(np.log2(centre_hz[:, None] / centre_hz))
    transition_cost = MAX_TRANSITION_COST * np.minimum(1, octaves).astype(np.float32)
    return find_viterbi_path((weight[:, None] * relative_score).astype(np.float32), transition_cost)


def compute_max_cardiac_rms_g(sensor_count: int) -> float:
    """Return the maximum cardiac RMS along a unit steering vector over `sensor_count` sensors."""
    return MAX_CARDIAC_RMS_G * float(np.sqrt(sensor_count))


def compute_hop_length(sample_rate_hz: float) -> int:
    return round(RIDGE_HOP_S * sample_rate_hz)


def track_ridge(
    tilt_rate: Floats, valid_mask: Mask, sample_rate_hz: float, search_band: SearchBand, cardiac_rms_g: float
) -> Ridge:
    """Track the respiratory ridge in the spectrogram of a signal, with `decode_viterbi_path`.

    A heartbeat in a belt, or an interfering tone, can be far larger than respiration and dominate its
    background. So a ridge in the cardiac band competes with the best ridge of the spectrum below that band.

    Parameters
    ----------
    tilt_rate, valid_mask, sample_rate_hz
        A flow-like signal, which is zero where `valid_mask` is False, and its sample rate.
    search_band
        The range of candidate frequencies.
    cardiac_rms_g
        The maximum RMS of the heartbeat, or 0 if the signal's unit is unknown.
    """
    primary = _track_strongest_ridge(tilt_rate, valid_mask, sample_rate_hz, search_band, cardiac_rms_g)
    cardiac_mask = primary.fundamental_hz > search_band.min_cardiac_hz
    if not cardiac_mask.any() or search_band.low_hz > SUBCARDIAC_BAND.high_hz:
        return primary
    lower_band = replace(SUBCARDIAC_BAND, low_hz=max(SUBCARDIAC_BAND.low_hz, search_band.low_hz))
    competing = _track_strongest_ridge(tilt_rate, valid_mask, sample_rate_hz, lower_band, cardiac_rms_g)
    ratios = [
        competing.peak_to_background_ratio / COMPETING_PEAK_RATIO,
        competing.rms / (COMPETING_AMPLITUDE_RATIO * primary.rms + EPSILON),
    ]
    mean_log_ratios = ndimage.uniform_filter1d(
        np.log(np.add(ratios, EPSILON))[:, cardiac_mask], round(RIDGE_BASELINE_WINDOW_S / RIDGE_HOP_S)
    )
    probability = np.zeros(len(cardiac_mask))
    probability[cardiac_mask] = special.expit(COMPETING_LOGISTIC_SLOPE * mean_log_ratios.min(axis=0))
    primary = replace(primary, ambiguity_probability=probability)
    competing = replace(
        competing, ambiguity_probability=np.maximum(1 - probability, MIN_AMBIGUITY_PROBABILITY)
    )
    return Ridge(primary.hop, *np.where(probability > 0.5, astuple(competing)[1:], astuple(primary)[1:]))


def add_lean_ambiguity(ridge: Ridge, cardiac_rms_g: float) -> Ridge:
    """Raise the ambiguity of a walker's `ridge` where it is large enough to be slow trunk lean."""
    log_ratio = ndimage.uniform_filter1d(
        np.log(ridge.rms / (LEAN_AMPLITUDE_RATIO * cardiac_rms_g) + 1e-9), round(LEAN_WINDOW_S / RIDGE_HOP_S)
    )
    probability = special.expit(LEAN_LOGISTIC_SLOPE * log_ratio)
    return replace(ridge, ambiguity_probability=np.maximum(ridge.ambiguity_probability, probability))


def concatenate_ridges(ridges: list[tuple[int, Ridge]], sample_count: int, hop: int) -> Ridge:
    """Join `ridges`, given as (first sample, ridge) of each segment, into one over `sample_count` samples."""
    frame_starts = np.arange(0, sample_count, hop)
    columns = np.repeat(
        [[DEFAULT_FUNDAMENTAL_HZ], [MAX_SPECTRUM_HZ], [0], [1], [0], [0]], len(frame_starts), axis=1
    )
    for start, ridge in ridges:
        frame_slice = slice(round(start / hop), None)
        nearest = np.clip(
            np.round((frame_starts[frame_slice] - start) / hop).astype(int), 0, len(ridge.fundamental_hz) - 1
        )
        columns[:, frame_slice] = np.array(astuple(ridge)[1:])[:, nearest]
    return Ridge(hop, *columns)


def _score_candidates(
    rms: Floats, peak_ratio: Floats, centre_hz: Floats, cardiac_rms_g: float, min_cardiac_hz: float
) -> Floats:
    log_rms = np.log(rms + EPSILON)
    snr_term = np.maximum(peak_ratio - 1, 0.05) / (peak_ratio + PEAK_RATIO_SATURATION)
    cardiac_penalty = (centre_hz > min_cardiac_hz) * np.maximum(
        8 * (np.log(cardiac_rms_g + EPSILON) - log_rms), 0
    )
    weight = np.minimum(centre_hz, FAST_BREATHING_HZ) * np.minimum(1, centre_hz / SLOW_BREATHING_HZ) ** 2
    return np.asarray(2 * log_rms + np.log(weight) + PEAK_RATIO_EXPONENT * np.log(snr_term) - cardiac_penalty)


def _track_strongest_ridge(
    tilt_rate: Floats, valid_mask: Mask, sample_rate_hz: float, search_band: SearchBand, cardiac_rms_g: float
) -> Ridge:
    hop, band_powers = compute_hop_length(sample_rate_hz), []
    centres = np.arange(0, len(tilt_rate), hop)
    for length_s in (SLOW_RIDGE_FRAME_S, RIDGE_FRAME_S):
        fft_size = fft.next_fast_len(round(1.3 * length_s * sample_rate_hz), real=True)
        band_weights = build_candidate_bands(fft_size, sample_rate_hz, search_band, RIDGE_CANDIDATE_COUNT)
        power = compute_frame_spectra(
            tilt_rate, valid_mask, centres, length_s * sample_rate_hz, fft_size, band_weights.peak.shape[1]
        )
        candidate_mask = (band_weights.centre_hz < SLOW_BREATHING_HZ) == (length_s == SLOW_RIDGE_FRAME_S)
        band_powers.append(
            [power @ band_weights.peak[candidate_mask].T, power @ band_weights.background[candidate_mask].T]
        )
    peak, background = np.concatenate(band_powers, axis=2)
    peak_ratio = peak / (background + EPSILON)
    path = decode_viterbi_path(
        peak, peak_ratio, band_weights.centre_hz, RIDGE_HOP_S, cardiac_rms_g, search_band.min_cardiac_hz
    )
    path_index = np.arange(len(path)), path
    # The median of the upper half of the spectrum estimates the noise between the cardiac harmonics.
    upper_bins = np.arange(power.shape[1] // 2, power.shape[1], 2)
    differentiator_gain = (2 * sample_rate_hz * np.sin(np.pi * upper_bins / fft_size)) ** 2
    density = (
        np.median(power[:, upper_bins] / differentiator_gain, axis=1) / np.log(2) * fft_size / sample_rate_hz
    )
    return Ridge(
        hop,
        band_weights.centre_hz[path],
        np.full(len(path), search_band.max_frequency_hz),
        peak[path_index],
        peak_ratio[path_index],
        density,
        ambiguity_probability=np.zeros(len(path)),
    )
