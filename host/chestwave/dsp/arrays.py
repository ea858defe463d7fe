"""Array type aliases, and vectorized operations on runs, segments, state sequences and 3-D vectors."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.floating[Any]]
type Ints = NDArray[np.integer[Any]]
type Mask = NDArray[np.bool_]

# Accepts an uncalibrated ADXL345 (offsets of up to 0.25 g), and rejects the zeros of a dead one.
GRAVITY_RANGE_G = (0.7, 1.3)


class RunFinder:
    """Incremental `find_runs`: collects in `ranges` the runs of a mask that arrives in chunks."""

    def __init__(self) -> None:
        self.ranges: list[tuple[int, int]] = []
        self._sample_count = 0

    def add(self, mask: Mask) -> None:
        """Append the runs of the next chunk `mask`, merging a run that crosses the chunk boundary."""
        offset = self._sample_count
        for start, stop in find_runs(mask):
            is_continuation = self.ranges and self.ranges[-1][1] == offset + start
            self.ranges.append((self.ranges.pop()[0] if is_continuation else offset + start, offset + stop))
        self._sample_count += len(mask)


def find_runs(mask: Mask, min_length: float = 0) -> list[tuple[int, int]]:
    """Return (start, exclusive stop) of each run of True in `mask` with at least `min_length` samples."""
    starts, stops = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).T
    long_mask = stops - starts >= min_length
    return list(zip(starts[long_mask].tolist(), stops[long_mask].tolist(), strict=True))


def find_segment_argmax(values: Floats, start: Ints, end: Ints) -> Ints:
    """Return the index of the first maximum of `values` in each segment from `start` to `end`, inclusive."""
    indices, lengths, offsets = _expand_segments(start, end)
    maxima = np.maximum.reduceat(values[indices], offsets)
    max_indices = np.flatnonzero(values[indices] == maxima.repeat(lengths))
    return np.asarray(indices[max_indices[np.searchsorted(max_indices, offsets)]])


def find_falling_crossings(values: Floats, levels: Floats, start: Ints, end: Ints) -> Floats:
    """Return the fractional index at which `values` first falls below `levels` in each segment.

    A segment is scanned from `start` to `end` inclusive, backwards if `end` is smaller. Without a crossing,
    the result is `end`.
    """
    indices, lengths, offsets = _expand_segments(start, end)
    below_indices = np.r_[np.flatnonzero(values[indices] < levels.repeat(lengths)), len(indices)]
    crossing = below_indices[np.searchsorted(below_indices, offsets)]
    clamped = np.minimum(crossing, offsets + lengths - 1)
    current, previous = indices[clamped], indices[np.maximum(clamped - 1, offsets)]
    drop = values[previous] - values[current]
    fraction = np.divide(
        levels - values[current], drop, out=np.zeros(len(drop)), where=(crossing == clamped) & (drop > 0)
    )
    return np.asarray(current + fraction * (previous - current))


def compute_interval_means(
    values: Floats | Mask, start_s: Floats, end_s: Floats, sample_rate_hz: float
) -> Floats:
    """Return the mean of `values` from each `start_s` to `end_s`, weighting partly covered samples."""
    cumulative = np.cumulative_sum(values, dtype=float, include_initial=True)
    start, end = (np.clip(time_s * sample_rate_hz, 0, len(values)) for time_s in (start_s, end_s))
    sums = interpolate_at(cumulative, end) - interpolate_at(cumulative, start)
    return np.asarray(sums / np.maximum(end - start, np.finfo(float).eps))


def interpolate_at(values: Floats, position: Floats) -> Floats:
    """Interpolate `values` linearly at the fractional indices `position`, clamped to the array."""
    lower_index = np.clip(position.astype(int), 0, max(len(values) - 2, 0))
    upper_index = np.minimum(lower_index + 1, len(values) - 1)
    return np.asarray(
        values[lower_index]
        + np.clip(position - lower_index, 0, 1) * (values[upper_index] - values[lower_index])
    )


def find_viterbi_path(scores: Floats, transition_cost: Floats) -> Ints:
    """Return the state sequence with the highest total score, by the Viterbi algorithm (Viterbi 1967).

    Parameters
    ----------
    scores
        The score of each state in each frame, shape (frames, states).
    transition_cost
        Subtracted for each transition from the row's state to the column's state.
    """
    totals = scores.copy()
    for frame in range(1, len(totals)):
        best_totals = (totals[frame - 1, :, None] - transition_cost).max(axis=0)
        # Only differences matter, and small totals keep their precision.
        totals[frame] += best_totals - best_totals[0]
    path = [totals[-1].argmax()]
    for frame_totals in totals[-2::-1]:
        path.append((frame_totals - transition_cost[:, path[-1]]).argmax())
    return np.array(path[::-1])


def is_gravity(mean_g: Floats) -> Mask:
    """Return whether the norm of each vector in `mean_g` is within `GRAVITY_RANGE_G`. NaN gives False."""
    norm_g = np.linalg.norm(mean_g, axis=-1)
    return np.asarray((GRAVITY_RANGE_G[0] < norm_g) & (norm_g < GRAVITY_RANGE_G[1]))


def compute_angle_deg(first: Floats, second: Floats) -> Floats:
    """Return the angle between the vectors `first` and `second`, along the last axis."""
    sine: Floats = np.linalg.norm(np.cross(first, second), axis=-1)
    cosine: Floats = np.sum(first * second, axis=-1)
    return np.asarray(np.degrees(np.arctan2(sine, cosine)))


def _expand_segments(start: Ints, end: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the concatenated indices of all segments, and each segment's length and offset in them."""
    lengths = np.abs(end - start) + 1
    offsets = np.cumsum(lengths) - lengths
    steps = np.arange(lengths.sum()) - offsets.repeat(lengths)
    return start.repeat(lengths) + np.sign(end - start).repeat(lengths) * steps, lengths, offsets
