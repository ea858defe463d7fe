"""The preprocessing of Siqueira et al. 2019, section II-C: a Chebyshev II low-pass and piecewise detrending.

Deviations: any sample rate is accepted, and gaps are preserved. Time runs along the first axis.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import signal

from chestwave.dsp.arrays import Floats
from chestwave.dsp.filters import MAX_NORMALIZED_CUTOFF, apply_zero_phase_filter

STOP_BAND_HZ = 5.0
STOP_BAND_DB = 60.0
# The paper does not state the order.
CHEBYSHEV_ORDER = 8
DETREND_SEGMENT_S = 30.0
# The filter's slowest pole has decayed to rounding error after this time.
CHEBYSHEV_SETTLING_S = 15.0


def preprocess_signal(values: Floats, sample_rate_hz: float) -> Floats:
    """Low-pass and detrend `values`. The result is float64 with the same shape, and NaN stays NaN."""
    return detrend_segments(apply_chebyshev_lowpass(values, sample_rate_hz), sample_rate_hz)


def preprocess_slice(
    read_values: Callable[[int, int], Floats], sample_rate_hz: float, start: int, stop: int
) -> Floats:
    """Return ``preprocess_signal(values)[start:stop]``, calling `read_values` only for the samples needed."""
    segment_length = compute_detrend_length(sample_rate_hz)
    margin = round(CHEBYSHEV_SETTLING_S * sample_rate_hz)
    first, last = start - start % segment_length, stop + -stop % segment_length
    offset = max(0, first - margin)
    lowpassed = apply_chebyshev_lowpass(read_values(offset, last + margin), sample_rate_hz)
    return detrend_segments(lowpassed[first - offset : last - offset], sample_rate_hz)[
        start - first : stop - first
    ]


def compute_detrend_length(sample_rate_hz: float) -> int:
    return max(1, round(DETREND_SEGMENT_S * sample_rate_hz))


def apply_chebyshev_lowpass(values: Floats, sample_rate_hz: float) -> Floats:
    """Low-pass `values` with zero phase. At 11 Hz or less there is no stop band, and they are unchanged."""
    if len(values) < 2 or MAX_NORMALIZED_CUTOFF * sample_rate_hz <= STOP_BAND_HZ:
        return values.astype(np.float64)
    sos = signal.cheby2(CHEBYSHEV_ORDER, STOP_BAND_DB, STOP_BAND_HZ, fs=sample_rate_hz, output="sos")
    # Filtering relative to the first value keeps a constant signal exactly constant.
    offset = _get_first_valid_row(values).astype(np.float64)
    return np.asarray(apply_zero_phase_filter(sos, values - offset) + offset)


def detrend_segments(values: Floats, sample_rate_hz: float) -> Floats:
    """Subtract from each `DETREND_SEGMENT_S` of `values` the least-squares line through its valid samples."""
    columns = np.array(values, np.float64, order="C").reshape(len(values), math.prod(values.shape[1:]))
    length = compute_detrend_length(sample_rate_hz)
    # The complete segments of a single signal are detrended together, as the columns of one matrix.
    batch_length = len(columns) - len(columns) % length if columns.shape[1] == 1 else 0
    _remove_linear_trend(columns[:batch_length].reshape(-1, length).T)
    for start in range(batch_length, len(columns), length):
        _remove_linear_trend(columns[start : start + length])
    return columns.reshape(values.shape)


def _get_first_valid_row(values: Floats) -> Floats:
    return np.take_along_axis(values, np.isnan(values).argmin(axis=0, keepdims=True), axis=0)


def _remove_linear_trend(segment: Floats) -> None:
    # Subtracting a sample first makes a constant channel exactly zero, without rounding noise.
    segment -= _get_first_valid_row(segment)
    basis = np.stack([np.ones(len(segment)), np.linspace(-1, 1, len(segment))])
    count, sum_t, sum_tt = np.vstack([basis, basis[1] ** 2]) @ ~np.isnan(segment)
    sum_y, sum_ty = basis @ np.nan_to_num(segment)
    determinant = count * sum_tt - sum_t**2
    slope = np.divide(
        count * sum_ty - sum_t * sum_y, determinant, out=np.zeros_like(determinant), where=count > 1
    )
    offset = (sum_y - slope * sum_t) / np.maximum(count, 1)
    segment -= basis.T @ np.stack([offset, slope])
