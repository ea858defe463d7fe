"""Anti-aliased sample rate conversion that preserves gaps: block means, decimation and regridding."""

import math
import sys
from itertools import pairwise

import numpy as np

from chestwave.dsp.arrays import Floats, Ints, Mask
from chestwave.dsp.parallel import make_chunk_slices

# Output rows per chunk, which bounds the temporary memory.
DECIMATION_CHUNK_ROW_COUNT = 512
# Phones and radio links deliver samples late and in bursts. A gap exceeds this many typical time steps.
GAP_STEP_RATIO = 4
# The maximum time step of a bursty source: a longer one could hide part of a breath.
MAX_JITTER_S = 0.25
# Points of the oversampled grid per block, which bounds the temporary memory.
RESAMPLE_BLOCK_POINT_COUNT = 1 << 20
# The half length of the filter of `scipy.signal.resample_poly`, in output samples.
FILTER_HALF_LENGTH = 10


class TriangularDecimator:
    """Streaming decimation of 3-D vectors by `factor`, with a centred triangular (second-order CIC) kernel.

    The kernel has double zeros at the frequencies that would alias to 0 Hz. Invalid vectors are omitted
    (normalized convolution), and the output is NaN where they have over half of the kernel's weight.
    """

    def __init__(self, factor: int, sensor_count: int) -> None:
        self._factor = factor
        ramp = np.arange(factor, dtype=np.float32) / factor
        self._half_kernels = np.stack([1 - ramp, ramp]) / factor
        self._pending_vectors = np.empty((0, sensor_count, 3), np.float32)
        # The contribution of past samples to the next output row.
        self._carried_sums: Floats = np.zeros((1, sensor_count, 3), np.float32)
        self._carried_weights: Floats = np.zeros((1, sensor_count), np.float32)

    def push(self, vectors: Floats, *, final: bool = False) -> Floats:
        """Return the rows that `vectors`, shape (samples, sensors, 3), complete. `final` flushes the rest."""
        if len(self._pending_vectors):
            vectors = np.concatenate([self._pending_vectors, vectors])
        if final and (padding_length := -len(vectors) % self._factor):
            vectors = np.pad(vectors, [(0, padding_length), (0, 0), (0, 0)])
        output = np.empty((len(vectors) // self._factor, *vectors.shape[1:]), np.float32)
        self._pending_vectors = vectors[len(output) * self._factor :].astype(np.float32)
        for rows in make_chunk_slices(len(output), DECIMATION_CHUNK_ROW_COUNT):
            chunk = vectors[rows.start * self._factor : rows.stop * self._factor].astype(np.float32)
            valid_mask = is_valid_vector(chunk)
            chunk[~valid_mask] = 0
            sums, self._carried_sums = self._convolve(chunk, self._carried_sums)
            weights, self._carried_weights = self._convolve(valid_mask, self._carried_weights)
            # Just under 0.5, so that rounding does not decide when exactly half is valid.
            weights[weights <= 0.499] = np.nan
            output[rows] = sums / weights[..., None]
        return output

    def _convolve(self, values: Floats | Mask, carried: Floats) -> tuple[Floats, Floats]:
        """Return the decimated rows by overlap-add, and the contribution to the row after them."""
        row_count = len(values) // self._factor
        blocks: np.ndarray = values.reshape(row_count, self._factor, values[0].size)
        half_sums = (self._half_kernels @ blocks).reshape(row_count, 2, *values.shape[1:])
        return half_sums[:, 0] + np.concatenate([carried, half_sums[:-1, 1]]), half_sums[-1:, 1]


def decimate_vectors(vectors: Floats, factor: int) -> Floats:
    """Decimate all of `vectors` by `factor` with a `TriangularDecimator`."""
    return TriangularDecimator(factor, vectors.shape[1]).push(vectors, final=True)


def compute_block_means(values: Floats, block_size: int) -> Floats:
    """Return the mean of each `block_size` rows of `values`, or NaN where over half of them are NaN.

    The last block may be shorter.
    """
    columns = values.reshape(len(values), math.prod(values.shape[1:]))
    complete, remainder = np.split(columns, [len(values) - len(values) % block_size])
    blocks = complete.reshape(len(values) // block_size, block_size, columns.shape[1])
    groups = [blocks, remainder[None]] if len(remainder) else [blocks]
    means = np.concatenate([_average_blocks(group) for group in groups], dtype=np.float64)
    return means.reshape(len(means), *values.shape[1:])


def compute_vector_norm(vectors: Floats) -> Floats:
    """Return the norm of 3-D `vectors`. `np.linalg.norm` is several times slower on this shape."""
    squares = vectors * vectors
    return np.sqrt(squares[..., 0] + squares[..., 1] + squares[..., 2])


def is_valid_vector(vectors: Floats) -> Mask:
    """Return which `vectors` are measurements: an absent sensor reads NaN, or zero on all three axes."""
    with np.errstate(over="ignore"):
        norm = compute_vector_norm(vectors)
    return np.asarray((norm > 0) & (norm < np.inf))


def compute_gap_threshold_s(time_s: Floats) -> float:
    """Return the maximum step between the timestamps `time_s` that is not a gap."""
    steps = np.diff(time_s)
    median, upper_percentile = np.percentile(steps[steps > 0], [50, 99])
    return float(max(GAP_STEP_RATIO * median, min(GAP_STEP_RATIO * upper_percentile, MAX_JITTER_S)))


def compute_mean_rate_hz(time_s: Floats) -> float:
    """Return the mean sample rate of the timestamps `time_s`, excluding gaps."""
    steps = np.diff(time_s)
    return 1 / max(float(steps[steps <= compute_gap_threshold_s(time_s)].mean()), sys.float_info.min)


def merge_duplicate_timestamps[Timestamps: (Floats, Ints)](
    time_s: Timestamps, values: Floats
) -> tuple[Timestamps, Floats]:
    """Return the unique timestamps of the sorted `time_s`, and the mean of `values` at each."""
    first_indices = np.flatnonzero(np.diff(time_s, prepend=-np.inf))
    if len(first_indices) == len(time_s):
        return time_s, values
    sums = np.add.reduceat(values, first_indices, dtype=np.float64)
    return time_s[first_indices], sums / np.diff(first_indices, append=len(time_s))


def resample_signal(time_s: Floats, values: Floats, rate_hz: float, sample_count: int) -> Floats:
    """Resample a nonuniformly sampled signal onto ``arange(sample_count) / rate_hz``, without aliasing.

    The result is NaN where the source has a gap, is NaN, or has no samples.

    Parameters
    ----------
    time_s, values
        The sorted timestamps, and the signal at them.
    rate_hz, sample_count
        The sample rate and the length of the result.
    """
    result = np.full(sample_count, np.nan, np.float32)
    valid_mask = np.isfinite(values)
    times, values = merge_duplicate_timestamps(time_s[valid_mask], values[valid_mask])
    if len(times) < 2:
        return result
    gap_mask = np.diff(times) > compute_gap_threshold_s(times)
    if not valid_mask.all() and not is_sparse(valid_mask):
        gap_mask |= np.diff(np.searchsorted(time_s[~valid_mask], times)) > 0
    source_hz = compute_mean_rate_hz(times)
    # A sample covers half a source step on each side, but at most half an output step.
    half_step = 0.5 * min(1.0, rate_hz / source_hz)
    edges = [0, *(np.flatnonzero(gap_mask) + 1).tolist(), len(times)]
    for start, stop in pairwise(edges):
        first = max(0, math.ceil(times[start] * rate_hz - half_step))
        last = min(sample_count, math.floor(times[stop - 1] * rate_hz + half_step) + 1)
        if first < last:
            position = times[start:stop] * rate_hz - first
            _resample_segment(result[first:last], position, values[start:stop], source_hz / rate_hz)
    return result


def is_sparse(valid_mask: Mask) -> bool:
    """Return whether `valid_mask` describes a column that is sampled more slowly than its table."""
    steps = np.diff(np.flatnonzero(valid_mask))
    return len(steps) >= FILTER_HALF_LENGTH and bool(np.median(steps) > 1)


def _average_blocks(blocks: Floats) -> Floats:
    block_size = blocks.shape[1]
    with np.errstate(invalid="ignore"):
        means: Floats = np.ones(block_size, dtype=blocks.dtype) @ blocks / block_size
    nan_mask = np.isnan(means).any(axis=1)
    valid_counts = (~np.isnan(blocks[nan_mask])).sum(axis=1)
    divisors = np.where(2 * valid_counts >= block_size, valid_counts, np.nan)
    means[nan_mask] = np.nansum(blocks[nan_mask], axis=1) / divisors
    return means


def _resample_segment(result: Floats, position: Floats, values: Floats, rate_ratio: float) -> None:
    """Fill `result` from a gap-free segment: interpolate onto an oversampled grid, low-pass and decimate."""
    # Imported here, because SciPy would slow the start of every command.
    from scipy import interpolate, signal

    if np.ptp(values) == 0:
        result[:] = values[0]
        return
    factor = 1 if rate_ratio < 0.5 else math.ceil(3 * rate_ratio)
    for block in make_chunk_slices(len(result), max(1, RESAMPLE_BLOCK_POINT_COUNT // factor)):
        padded_length = block.stop - block.start + FILTER_HALF_LENGTH
        grid = block.start + np.arange(-FILTER_HALF_LENGTH * factor, padded_length * factor) / factor
        low, high = np.searchsorted(position, grid[[0, -1]])
        source = slice(max(0, low - 2), high + 2)
        # PCHIP loses less bandwidth than linear interpolation, and cannot overshoot at close timestamps.
        interpolator = interpolate.PchipInterpolator(position[source], values[source].astype(np.float64))
        decimated = signal.resample_poly(interpolator(np.clip(grid, position[0], position[-1])), 1, factor)
        result[block] = decimated[FILTER_HALF_LENGTH:padded_length]
