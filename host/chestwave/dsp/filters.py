"""Zero-phase filters that preserve gaps, numerical integration and short-time power spectra."""

from functools import lru_cache, partial

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft, signal

from chestwave.dsp.arrays import Floats, Ints, Mask, find_runs
from chestwave.dsp.parallel import PARALLEL_CHUNK_SAMPLE_COUNT, apply_in_chunks, make_chunk_slices
from chestwave.dsp.running import dilate_mask, upsample_linear

# The maximum cutoff as a fraction of the sample rate: a Butterworth design fails at the Nyquist frequency.
MAX_NORMALIZED_CUTOFF = 0.45
FILTERS_PER_OCTAVE = 2
# An edge transient has decayed after this many periods of the cutoff frequency.
SETTLING_PERIODS = 3
# The fixed cost of one filter call, expressed in filtered samples.
FILTER_OVERHEAD_SAMPLE_COUNT = 3000
# Frames per FFT call, which bounds the temporary memory.
FFT_BATCH_SIZE = 256


def interpolate_gaps(values: Floats, dtype: DTypeLike = np.float64) -> Floats:
    """Return a copy of `values` as `dtype` with NaN interpolated linearly. An all-NaN column becomes zero."""
    interpolated = np.array(values, dtype=dtype, order="C")
    columns = interpolated.reshape(len(interpolated), -1)
    for index in np.flatnonzero(np.isnan(columns).any(axis=0)):
        gap_mask = np.isnan(column := columns[:, index])
        knots = np.flatnonzero(dilate_mask(gap_mask, 1) & ~gap_mask)
        column[gap_mask] = np.interp(np.flatnonzero(gap_mask), knots, column[knots]) if len(knots) else 0.0
    return interpolated


def integrate_cumulative(values: Floats, sample_rate_hz: float) -> Floats:
    """Integrate `values` by the trapezoidal rule, which adds no delay. The signal starts from zero."""
    return np.asarray((np.cumsum(values, dtype=np.float64) - values / 2) / sample_rate_hz)


def apply_zero_phase_filter(
    sos: Floats, values: Floats, pad_length: int | None = None, pad_type: str = "odd"
) -> Floats:
    """Filter forwards and backwards. The signal may have gaps, or be shorter than the padding.

    This equals `scipy.signal.sosfiltfilt`, which solves for the filter's steady state in every call. Caching
    that state saves over a fifth of the CPU time of the streaming estimator, whose signals are short.

    Parameters
    ----------
    sos
        The filter, as second-order sections.
    values
        The signal. NaN is interpolated for filtering, and is NaN again in the result.
    pad_length, pad_type
        SciPy's ``padlen`` and ``padtype``.
    """
    pad_length = min(3 * (2 * len(sos) + 1) if pad_length is None else pad_length, len(values) - 1)
    interpolated = interpolate_gaps(values)
    left, right = interpolated[pad_length:0:-1], interpolated[-2 : -pad_length - 2 : -1]
    if pad_type == "odd":
        left, right = 2 * interpolated[0] - left, 2 * interpolated[-1] - right
    filtered: Floats = np.concatenate([left, interpolated, right])
    steady_state = _compute_steady_state(sos.tobytes()).reshape(-1, 2, *[1] * (values.ndim - 1))
    for _ in range(2):
        filtered = signal.sosfilt(sos, filtered, 0, steady_state * filtered[0])[0][::-1]
    filtered = filtered[pad_length : pad_length + len(values)]
    filtered[np.isnan(values)] = np.nan
    return filtered


@lru_cache(maxsize=256)
def _compute_steady_state(sos_bytes: bytes) -> Floats:
    return np.asarray(signal.sosfilt_zi(np.frombuffer(sos_bytes).reshape(-1, 6)))


def apply_bandpass(
    values: Floats, sample_rate_hz: float, low_hz: float | None, high_hz: float | None, order: int = 2
) -> Floats:
    """Apply a zero-phase Butterworth filter.

    Parameters
    ----------
    values, sample_rate_hz
        The signal and its sample rate. NaN stays NaN.
    low_hz, high_hz
        The cutoffs. With None for one of them, the filter is a low-pass or a high-pass.
    order
        The order at each cutoff, for one pass.
    """
    high_hz = high_hz and min(high_hz, MAX_NORMALIZED_CUTOFF * sample_rate_hz)
    cutoffs_hz = {kind: hz for kind, hz in (("highpass", low_hz), ("lowpass", high_hz)) if hz}
    sos = np.vstack([_design_butterworth(order, hz, kind, sample_rate_hz) for kind, hz in cutoffs_hz.items()])
    period = sample_rate_hz / min(cutoffs_hz.values())
    # Odd padding, SciPy's default, would pin the output to the noise of the end samples.
    apply_filter = partial(apply_zero_phase_filter, sos, pad_length=round(2 * period), pad_type="even")
    if values.ndim > 1 or len(values) <= PARALLEL_CHUNK_SAMPLE_COUNT:
        return apply_filter(values)
    # A gap can be longer than a chunk, so it is interpolated first.
    nan_mask = np.isnan(values)
    interpolated = interpolate_gaps(values, values.dtype) if nan_mask.any() else values
    margin = round(SETTLING_PERIODS * order * period)
    filtered = apply_in_chunks(lambda chunk: apply_filter(interpolated[chunk]), len(values), margin)
    filtered[nan_mask] = np.nan
    return filtered


def apply_time_varying_filter(
    values: Floats, sample_rate_hz: float, cutoff_hz: Floats, hop: int, filter_type: str, order: int = 2
) -> Floats:
    """Apply a zero-phase filter with a time-varying cutoff, by cross-fading a bank of Butterworth filters.

    Parameters
    ----------
    values, sample_rate_hz
        The signal, without NaN, and its sample rate.
    cutoff_hz, hop
        The cutoff at every `hop`-th sample.
    filter_type, order
        "lowpass" or "highpass", and the order of each filter in the bank.
    """
    bank_position = FILTERS_PER_OCTAVE * np.log2(
        np.minimum(cutoff_hz, MAX_NORMALIZED_CUTOFF * sample_rate_hz)
    )
    filtered = np.zeros(len(values), np.float32)
    for index in range(int(np.floor(bank_position.min())), int(np.ceil(bank_position.max())) + 1):
        weight, fixed_hz = np.maximum(0, 1 - np.abs(bank_position - index)), 2 ** (index / FILTERS_PER_OCTAVE)
        low_hz, high_hz = (None, fixed_hz) if filter_type == "lowpass" else (fixed_hz, None)
        # Each filter runs only where it has weight. The margin also merges runs that are close together.
        margin = max(SETTLING_PERIODS * sample_rate_hz / fixed_hz, FILTER_OVERHEAD_SAMPLE_COUNT) / hop + 1
        for start, stop in find_runs(dilate_mask(weight > 0, margin)):
            sample_slice = slice(start * hop, stop * hop if stop < len(bank_position) else len(values))
            if len(segment := values[sample_slice]):
                crossfade = upsample_linear(weight[start:stop], hop, len(segment))
                crossfade *= apply_bandpass(segment, sample_rate_hz, low_hz, high_hz, order)
                filtered[sample_slice] += crossfade
    return filtered


def compute_frame_spectra(
    values: Floats, valid_mask: Mask, centres: Ints, lengths: Floats | float, fft_size: int, bin_count: int
) -> Floats:
    """Return Hann-windowed periodograms with shape (frames, bins), scaled to sum to the valid mean square.

    Parameters
    ----------
    values, valid_mask
        The signal, which must be zero where `valid_mask` is False.
    centres, lengths
        The centre and the window length of each frame, in samples.
    fft_size, bin_count
        The transform length, and the number of bins to return.
    """
    window_lengths = np.minimum(np.broadcast_to(lengths, centres.shape), fft_size).astype(np.float32)
    offsets = np.arange(fft_size, dtype=np.float32) - fft_size // 2
    power = np.empty((len(centres), bin_count), np.float32)
    for batch in make_chunk_slices(len(centres), FFT_BATCH_SIZE):
        # Frames of equal length use a single window.
        length = window_lengths[batch, None] if np.ptp(window_lengths[batch]) else window_lengths[batch.start]
        window = np.cos(np.float32(np.pi) * np.clip(offsets / length, -0.5, 0.5)) ** 2
        spectra = fft.rfft(_extract_frames(values, centres[batch], fft_size) * window)[:, :bin_count]
        weight = np.vecdot(_extract_frames(valid_mask, centres[batch], fft_size), window**2)
        power[batch] = (spectra.real**2 + spectra.imag**2) * (2 / fft_size / np.maximum(weight[:, None], 1))
    return power


@lru_cache(maxsize=256)
def _design_butterworth(order: int, cutoff_hz: float, filter_type: str, sample_rate_hz: float) -> Floats:
    return np.asarray(signal.butter(order, cutoff_hz, filter_type, fs=sample_rate_hz, output="sos"))


def _extract_frames(values: Floats | Mask, centres: Ints, frame_length: int) -> Floats:
    """Return a row of `frame_length` samples around each of `centres`, zero-padded beyond the signal."""
    first = int(centres.min()) - frame_length // 2
    padded = np.zeros(np.ptp(centres) + frame_length, np.float32)
    padded[max(0, -first) : len(values) - first] = values[max(0, first) : first + len(padded)]
    return np.asarray(np.lib.stride_tricks.sliding_window_view(padded, frame_length)[centres - centres.min()])
