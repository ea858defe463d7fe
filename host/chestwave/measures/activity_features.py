"""Features for the activity classifier, invariant to the sample rate and to the sensors' orientation.

`DescriptorExtractor` reduces each second of full-rate samples to a few descriptors with an FIR filter bank.
`compute_activity_features` derives from those the statistics of each second and of its context.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from chestwave.dsp.arrays import Floats, Ints, Mask
from chestwave.dsp.filters import interpolate_gaps
from chestwave.dsp.parallel import make_chunk_slices
from chestwave.dsp.resampling import is_valid_vector
from chestwave.dsp.running import remove_spikes
from chestwave.estimation.decimation import SPIKE_THRESHOLD_G

# The frame of each second extends this far beyond both of its ends.
FRAME_MARGIN_S = 0.5
# The frequencies of the spectrum, and the index at which each band starts.
SPECTRUM_HZ = np.arange(1, 10.6, 0.5)
BAND_START_INDICES = (0, 2, 4, 7, 11, 15)
# Derivative-of-Gaussian filters at three scales: (values per second, standard deviation in seconds).
TILT_RATE_SCALES = {"slow": (2, 0.25), "medium": (4, 0.13), "fast": (8, 0.06)}
# Transients are a difference of Gaussians with these widths (about 2 to 8 Hz), at this many points a second.
TRANSIENT_WIDTHS_S, TRANSIENT_POINT_COUNT = (0.025, 0.08), 16
# With two sensors, a loose one cannot decide alone. The lower ribs and the abdomen are preferred, because
# speech and coughing move them most.
MAX_ACTIVITY_SENSOR_COUNT, ACTIVITY_SENSOR_PREFERENCE = 2, (6, 8, 4, 7, 5, 9, 10, 2, 1, 3)
# The number of samples per frame that are tested to select working sensors.
PROBE_COUNT = 4
# A frame with a larger fraction of missing samples is invalid.
MAX_FRAME_MISSING_FRACTION = 0.1
# A frame with smaller transients contains no significant spike.
SPIKE_CHECK_THRESHOLD_G = 0.015
# Frames per chunk, which bounds the temporary memory.
CHUNK_FRAME_COUNT = 128

# The one-sided window that locates onsets and offsets, and the two centred windows that identify the class.
SIDE_WINDOW_S, SHORT_CONTEXT_S, LONG_CONTEXT_S = 5, 9, 21
# The maximum autocorrelation lag of each tilt rate, in samples at that scale.
MAX_AUTOCORRELATION_LAGS = {"fast": 22, "slow": 14}
#: The maximum distance at which a second affects the features of another.

FEATURE_HALF_WINDOW_S = (
    LONG_CONTEXT_S // 2 + MAX_AUTOCORRELATION_LAGS["slow"] // TILT_RATE_SCALES["slow"][0] + 1
)
# Smaller powers are the device's noise, and carry no information about the subject.
POWER_FLOOR_G2, TILT_POWER_FLOOR_G2_S2 = 0.0004**2, 0.004**2
ROTATION_FLOOR = 0.01

#: The descriptors of one sensor in one second. All are NaN if its frame is invalid.

DESCRIPTOR_DTYPE = np.dtype(
    [
        ("gravity", np.float32, 3),
        # The power in each band, parallel and normal to gravity.
        ("bands", np.float32, 2 * len(BAND_START_INDICES)),
        # The second, third and fourth moment of the transients.
        ("transients", np.float32, 3),
        *((name, np.float32, (3, count)) for name, (count, _) in TILT_RATE_SCALES.items()),
    ]
)


class DescriptorExtractor:
    """Converts blocks of samples to `DESCRIPTOR_DTYPE` rows. The result is independent of the block sizes."""

    def __init__(
        self, sample_rate_hz: float, sensors: Sequence[int], selected_sensors: Sequence[int]
    ) -> None:
        self._rate_hz = sample_rate_hz
        self._frame_length = round((1 + 2 * FRAME_MARGIN_S) * sample_rate_hz)
        filters = _build_filter_bank((np.arange(self._frame_length) + 0.5) / sample_rate_hz - FRAME_MARGIN_S)
        self._weights = np.hstack(list(filters.values()), dtype=np.float32)
        stops = np.cumsum([weights.shape[1] for weights in filters.values()])
        self._filter_slices = dict(zip(filters, map(slice, [0, *stops], stops, strict=False), strict=False))
        self._columns = np.array(
            [sensors.index(sensor) for sensor in ACTIVITY_SENSOR_PREFERENCE if sensor in selected_sensors]
        )
        self._sensor_count = min(MAX_ACTIVITY_SENSOR_COUNT, len(self._columns))
        # The samples from the start of the next frame on. The first frame starts before the recording.
        self._pending_samples: Floats = np.full(
            (round(FRAME_MARGIN_S * sample_rate_hz), len(sensors), 3), np.nan, np.float32
        )
        self._second_count = 0

    def push(self, acceleration_g: Floats) -> np.ndarray:
        """Return the descriptors of the seconds that `acceleration_g` completes, shape (seconds, sensors)."""
        samples = np.concatenate([self._pending_samples, acceleration_g], dtype=np.float32)
        seconds = self._second_count + np.arange(int(len(samples) / self._rate_hz) + 2)
        starts = np.round((seconds - FRAME_MARGIN_S) * self._rate_hz).astype(int)
        starts -= starts[0]
        frame_count = int(np.count_nonzero(starts + self._frame_length <= len(samples)))
        descriptors = np.empty((frame_count, self._sensor_count), DESCRIPTOR_DTYPE)
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            for chunk in make_chunk_slices(frame_count, CHUNK_FRAME_COUNT):
                frames = self._extract_frames(samples, starts[chunk])
                descriptors[chunk] = self._compute_descriptors(frames).reshape(-1, self._sensor_count)
        self._pending_samples = samples[starts[frame_count] :].copy()
        self._second_count += frame_count
        return descriptors

    def _extract_frames(self, samples: Floats, starts: Ints) -> Floats:
        """Return the frame at each of `starts` from the preferred sensors that are present and not stuck."""
        probe_indices = starts + np.linspace(0, self._frame_length - 1, PROBE_COUNT).astype(int)[:, None]
        probes: Floats = samples[probe_indices[..., None], self._columns]
        present_mask = is_valid_vector(probes).sum(axis=0) > PROBE_COUNT / 2
        varying_mask = present_mask & is_valid_vector(probes[1:] - probes[0]).any(axis=0)
        columns = self._columns[np.lexsort((~present_mask, ~varying_mask))[:, : self._sensor_count]]
        frames = sliding_window_view(samples, self._frame_length, axis=0)[starts[:, None], columns]
        return np.asarray(frames.reshape(-1, 3, self._frame_length))

    def _apply_filter_bank(self, frames: Floats) -> Floats:
        values: Floats = frames.reshape(-1, self._frame_length) @ self._weights
        return values.reshape(len(frames), 3, self._weights.shape[1])

    def _compute_descriptors(self, frames: Floats) -> np.ndarray:
        values = self._apply_filter_bank(frames)
        peak_g = np.abs(values[..., self._filter_slices["transients"]]).max(axis=(1, 2))
        if (suspect_mask := ~(peak_g < SPIKE_CHECK_THRESHOLD_G)).any():
            values[suspect_mask] = self._apply_filter_bank(_repair_frames(frames[suspect_mask]))
        gravity, spectrum, transients = (
            values[..., self._filter_slices[name]] for name in ("gravity", "spectrum", "transients")
        )
        descriptors = np.empty(len(frames), DESCRIPTOR_DTYPE)
        gravity_direction = gravity[..., 0] / np.linalg.norm(gravity, axis=1)
        descriptors["gravity"] = gravity_direction
        parallel_power = np.einsum("fa,fak->fk", gravity_direction, spectrum) ** 2
        normal_power = np.einsum("fak,fak->fk", spectrum, spectrum) - parallel_power
        power = np.stack([parallel_power, normal_power], axis=1).reshape(len(frames), 2, 2, -1).sum(axis=2)
        descriptors["bands"] = np.add.reduceat(power, BAND_START_INDICES, axis=2).reshape(len(frames), -1)
        squares = np.einsum("fak,fak->fk", transients, transients)
        third_moment = np.linalg.norm(np.einsum("fak,fk->fa", transients, squares), axis=1)
        descriptors["transients"] = (
            np.column_stack([squares.sum(axis=1), third_moment, (squares**2).sum(axis=1)])
            / TRANSIENT_POINT_COUNT
        )
        for name in TILT_RATE_SCALES:
            descriptors[name] = values[..., self._filter_slices[name]]
        flat_view = descriptors.view(np.float32).reshape(len(frames), -1)
        # The transients of a stuck sensor are only rounding error.
        flat_view[~(np.isfinite(flat_view.sum(axis=1)) & (descriptors["transients"][:, 0] > 1e-12))] = np.nan
        return descriptors


class _MaskedMovingAverage:
    """A moving average over the valid seconds. The ends of a recording are treated like gaps."""

    def __init__(self, valid_mask: Mask) -> None:
        self._valid_weights = valid_mask.astype(np.float32)

    def __call__(self, values: Floats, window_length: int, side: int = 0) -> Floats:
        """Average over a centred window, or with `side` 1 a trailing one, or with -1 a leading one."""
        total, valid_fraction = (
            ndimage.uniform_filter1d(
                series, window_length, mode="constant", origin=side * (window_length // 2)
            )
            for series in (values * self._valid_weights, self._valid_weights)
        )
        return np.asarray(total / np.maximum(valid_fraction, 0.5 / window_length))


def compute_activity_features(descriptors: np.ndarray) -> Floats:
    """Return a row of features for each of one sensor's `descriptors`. An invalid second's is arbitrary."""
    valid_mask = ~np.isnan(descriptors["gravity"][:, 0])
    moving_average = _MaskedMovingAverage(valid_mask)
    descriptors = descriptors.copy()
    descriptors[~valid_mask] = 0
    tilt_rates = {name: descriptors[name].transpose(1, 0, 2).reshape(3, -1) for name in TILT_RATE_SCALES}
    power, third_moment, fourth_moment = descriptors["transients"].T
    power = power + POWER_FLOOR_G2
    levels = np.array(
        [
            *np.log(descriptors["bands"].T + POWER_FLOOR_G2),
            *(
                np.log(
                    _average_per_second((tilt_rate**2).sum(axis=0), TILT_RATE_SCALES[name][0])
                    + TILT_POWER_FLOOR_G2_S2
                )
                for name, tilt_rate in tilt_rates.items()
            ),
            third_moment / power**1.5,
            np.log1p(fourth_moment / power**2),
        ]
    )
    before, after = (moving_average(levels, SIDE_WINDOW_S, side) for side in (1, -1))
    std = np.sqrt(
        np.abs(moving_average(levels**2, SHORT_CONTEXT_S) - moving_average(levels, SHORT_CONTEXT_S) ** 2)
    )
    # Speech is continuous, whereas a brief movement has quiet seconds next to it.
    minima = ndimage.minimum_filter1d(np.where(valid_mask, levels[:-2], np.inf), SHORT_CONTEXT_S)
    rows = [
        *levels,
        *np.minimum(before, after),
        *np.maximum(before, after),
        *moving_average(levels, LONG_CONTEXT_S),
        *std,
        *np.where(valid_mask, minima, 0),
    ]
    for name, tilt_rate in tilt_rates.items():
        rows += _iter_shape_features(tilt_rate, TILT_RATE_SCALES[name][0], moving_average)
    for name, max_lag in MAX_AUTOCORRELATION_LAGS.items():
        rows += _iter_autocorrelation_features(
            tilt_rates[name], TILT_RATE_SCALES[name][0], max_lag, moving_average
        )
    # A change of posture rotates gravity, and a cough does not.
    gravity = descriptors["gravity"].T
    for window_s in (SIDE_WINDOW_S, SHORT_CONTEXT_S):
        rotation = moving_average(gravity, window_s, 1) - moving_average(gravity, window_s, -1)
        rows.append(np.log(np.linalg.norm(rotation, axis=0) + ROTATION_FLOOR))
    return np.array(rows, np.float32).T


def _build_filter_bank(time_s: Floats) -> dict[str, Floats]:
    """Return FIR weights, one column per output, for a frame at `time_s` around the second from 0 to 1."""

    def make_gaussians(count: int, width_s: float) -> Floats:
        gaussian = np.exp(-0.5 * ((time_s[:, None] - (np.arange(count) + 0.5) / count) / width_s) ** 2)
        return np.asarray(gaussian / gaussian.sum(axis=0))

    def make_derivatives(count: int, width_s: float) -> Floats:
        gaussian = make_gaussians(count, width_s)
        offset_s = time_s[:, None] - time_s @ gaussian
        return np.asarray(gaussian * offset_s / (time_s @ (gaussian * offset_s)))

    hann = np.cos(np.pi * (time_s - 0.5) / (1 + 2 * FRAME_MARGIN_S))[:, None] ** 2
    hann /= hann.sum()
    phase = 2 * np.pi * np.outer(time_s, SPECTRUM_HZ)
    fourier_basis = hann * np.hstack([np.cos(phase), np.sin(phase)])
    # The basis is detrended, so that neither gravity nor a steady rotation leaks into the spectrum.
    trend_basis = np.column_stack([np.ones(len(time_s)), time_s])
    weighted_trend = hann * trend_basis
    fourier_basis -= weighted_trend @ np.linalg.solve(
        trend_basis.T @ weighted_trend, trend_basis.T @ fourier_basis
    )
    return {
        "gravity": make_gaussians(1, FRAME_MARGIN_S),
        "spectrum": fourier_basis,
        "transients": make_gaussians(TRANSIENT_POINT_COUNT, TRANSIENT_WIDTHS_S[0])
        - make_gaussians(TRANSIENT_POINT_COUNT, TRANSIENT_WIDTHS_S[1]),
        **{name: make_derivatives(*scale) for name, scale in TILT_RATE_SCALES.items()},
    }


def _repair_frames(frames: Floats) -> Floats:
    """Despike `frames`, shape (frames, 3, samples), and interpolate their short gaps."""
    vectors = frames.transpose(2, 0, 1)
    missing_mask = ~is_valid_vector(vectors)
    vectors, _ = remove_spikes(np.where(missing_mask[..., None], np.nan, vectors), SPIKE_THRESHOLD_G)
    repairable_mask = missing_mask.mean(axis=0) <= MAX_FRAME_MISSING_FRACTION
    vectors[:, repairable_mask] = interpolate_gaps(vectors[:, repairable_mask])
    return vectors.transpose(1, 2, 0)


def _average_per_second(values: Floats, values_per_second: int) -> Floats:
    return np.asarray(
        values.reshape(*values.shape[:-1], -1, values_per_second)
        @ np.full(values_per_second, 1 / values_per_second, np.float32)
    )


def _iter_shape_features(
    tilt_rate: Floats, values_per_second: int, moving_average: _MaskedMovingAverage
) -> Iterator[Floats]:
    """Yield the tilt rate's sparsity, asymmetry and anisotropy. Speech inhales fast and exhales slowly."""
    x, y, z = tilt_rate
    squared_norm = x * x + y * y + z * z
    norm = np.sqrt(squared_norm)
    terms = [squared_norm, norm, x * norm, y * norm, z * norm, x * x, y * y, z * z, x * y, x * z, y * z]
    moments = np.array([_average_per_second(term, values_per_second) for term in terms])
    for window_s in (SHORT_CONTEXT_S, LONG_CONTEXT_S):
        means = moving_average(moments, window_s)
        power = np.abs(means[0]) + TILT_POWER_FLOOR_G2_S2 / 10
        ratios = (means[2:] / power) ** 2
        yield means[1] / np.sqrt(power)
        yield np.sqrt(ratios[:3].sum(axis=0))
        yield ratios[3:6].sum(axis=0) + 2 * ratios[6:].sum(axis=0)


def _iter_autocorrelation_features(
    tilt_rate: Floats, values_per_second: int, max_lag: int, moving_average: _MaskedMovingAverage
) -> Iterator[Floats]:
    """Yield periodicity features. The amplitude is compressed, so that one transient does not dominate."""
    tilt_rate = tilt_rate / ((tilt_rate**2).sum(axis=0) + TILT_POWER_FLOOR_G2_S2) ** 0.25
    length, padded = tilt_rate.shape[1], np.pad(tilt_rate, [(0, 0), (max_lag, max_lag)])
    products = np.empty((max_lag + 1, length // values_per_second), np.float32)
    for lag in range(max_lag + 1):
        earlier, later = (padded[:, max_lag + shift :][:, :length] for shift in (-(lag // 2), lag - lag // 2))
        products[lag] = _average_per_second(np.einsum("at,at->t", earlier, later), values_per_second)
    for window_s in (SHORT_CONTEXT_S, LONG_CONTEXT_S):
        means = moving_average(products, window_s)
        autocorrelation = means[1:] / (np.abs(means[0]) + 1e-5)
        yield from autocorrelation[:3]
        yield autocorrelation.min(axis=0)
        yield autocorrelation[2:].max(axis=0)
        yield (autocorrelation - np.minimum.accumulate(autocorrelation)).max(axis=0)
        yield from (
            np.sqrt((lag_group**2).mean(axis=0)) for lag_group in np.array_split(autocorrelation[2:], 2)
        )
