"""Input conditioning for offline and live analysis: despiking, decimation to 10 Hz and flatline detection."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from chestwave.core.annotations import INHALE_MARKER_TEXT
from chestwave.core.chunked import AnyRecording
from chestwave.core.recording import Recording
from chestwave.dsp.arrays import Floats, Ints, Mask, find_runs
from chestwave.dsp.parallel import apply_in_chunks
from chestwave.dsp.resampling import (
    TriangularDecimator,
    compute_block_means,
    compute_vector_norm,
    decimate_vectors,
    is_valid_vector,
)
from chestwave.dsp.running import remove_spikes, smooth_power

WORKING_RATE_HZ = 10.0
# Nonuniform timestamps can put a 10 Hz or 80 Hz source just below its nominal rate.
RATE_TOLERANCE = 1e-6
# Non-respiratory motion is evaluated once per frame of this length.
MOTION_FRAME_S = 0.5
MAGNITUDE_RMS_WINDOW_S = 1.0
# A sensor is loose while it vibrates this many times more than the median sensor, and more than a heartbeat.
LOOSE_VIBRATION_RATIO, MIN_LOOSE_VIBRATION_G = 4.0, 0.009
# A smaller bit error is negligible after decimation.
SPIKE_THRESHOLD_G = 0.1
# Samples per chunk, which bounds the temporary memory.
DECIMATOR_CHUNK_SAMPLE_COUNT = 4096

FLATLINE_REASON = "off scale, stalled or too coarse"
MIN_FLATLINE_S = 3.0
FLATLINE_CONTEXT_S = 60.0
# If a breath spans fewer quantization steps, a shallower breath can fit within one step.
MIN_QUANTIZATION_STEP_COUNT = 8
# Noise above both this many quantization steps and this fraction of a breath would have changed the value.
MAX_NOISE_STEPS, MAX_NOISE_RANGE_FRACTION = 0.6, 0.001
# The upper quartile of the absolute fourth difference of white noise, in standard deviations.
FOURTH_DIFFERENCE_SCALE = 9.6
# A pause is within this fraction of a breath of the signal's resting level.
RESTING_LEVEL_TOLERANCE = 0.15


@dataclass(frozen=True, eq=False)
class SensorStatistics:
    """Statistics of the full-rate samples. Each array has one entry per sensor."""

    sample_count: int
    #: Whether the sensor gave any valid vector, and any two different ones.
    has_data: Mask
    has_varied: Mask
    clipped_counts: Ints
    spike_counts: Ints


@dataclass(frozen=True, eq=False)
class DecimatedAcceleration:
    """Acceleration at about 10 Hz, with motion features per frame of `MOTION_FRAME_S`."""

    #: Shape (samples, sensors, 3), NaN where a sensor has no data.
    gravity_g: Floats
    sample_rate_hz: float
    sensors: tuple[int, ...]
    standard_mounting: bool = False
    #: Times at which the subject is known to inhale.
    inhale_s: tuple[float, ...] = ()
    #: The minimum and maximum respiratory rate, if the user specified them.
    rate_range_bpm: tuple[float, float] | None = None

    @property
    def duration_s(self) -> float:
        return len(self.gravity_g) / self.sample_rate_hz

    @cached_property
    def valid_mask(self) -> Mask:
        return np.asarray(~np.isnan(self.gravity_g[:, :, 0]))

    @cached_property
    def any_valid_mask(self) -> Mask:
        return np.asarray(self.valid_mask.any(axis=1))

    @property
    def motion_frame_length(self) -> int:
        return max(1, round(MOTION_FRAME_S * self.sample_rate_hz))

    @property
    def motion_frame_rate_hz(self) -> float:
        return self.sample_rate_hz / self.motion_frame_length

    @cached_property
    def gravity_2hz_g(self) -> Floats:
        """The acceleration at each motion frame."""
        return decimate_vectors(self.gravity_g, self.motion_frame_length)

    @cached_property
    def magnitude_rms_g(self) -> Floats:
        """The RMS variation of the vector norm, shape (frames, sensors), NaN where there is no data.

        Steps, impacts and a loose sensor change the norm. Tilt does not, at any respiratory rate.
        """
        length = self.motion_frame_length
        window_length = MAGNITUDE_RMS_WINDOW_S * self.motion_frame_rate_hz

        def compute_rms_g(frames: slice) -> Floats:
            excess_g = compute_vector_norm(self.gravity_g[frames.start * length : frames.stop * length]) - 1
            mean = compute_block_means(excess_g, length)
            variance = compute_block_means(excess_g**2, length) - mean**2
            # The variance within each frame, plus that between it and the next.
            power = variance + np.nan_to_num(np.diff(mean, axis=0, append=np.nan)) ** 2 / 4
            rms_g = np.sqrt(smooth_power(np.nan_to_num(power), window_length))
            return np.where(np.isnan(power), np.nan, rms_g).astype(np.float32)

        return apply_in_chunks(
            compute_rms_g,
            len(self.gravity_2hz_g),
            margin=2 * round(window_length) + 1,
            chunk_size=DECIMATOR_CHUNK_SAMPLE_COUNT // 2,
        )

    @cached_property
    def loose_mask(self) -> Mask:
        """Where one sensor vibrates and the body does not, shape (frames, sensors)."""
        limit_g = np.maximum(
            LOOSE_VIBRATION_RATIO * compute_sensor_median(self.magnitude_rms_g), MIN_LOOSE_VIBRATION_G
        )
        return np.asarray(self.magnitude_rms_g > limit_g[:, None])

    def clear_cached_properties(self) -> None:
        """Free the memory of the cached properties. They are recomputed on demand."""
        for name in vars(self).keys() - {field.name for field in fields(self)}:
            del vars(self)[name]

    def expand_frame_mask(self, frame_mask: Mask) -> Mask:
        """Repeat each row of `frame_mask` for the samples of its motion frame."""
        return frame_mask.repeat(self.motion_frame_length, axis=0)[: len(self.gravity_g)]

    def select(self, sensors: tuple[int, ...]) -> DecimatedAcceleration:
        if sensors == self.sensors:
            return self
        columns = [self.sensors.index(sensor) for sensor in sensors]
        return replace(self, gravity_g=self.gravity_g[:, columns], sensors=sensors)


class StreamingDecimator:
    """Despikes and decimates a recording block by block. The result is independent of the block sizes."""

    def __init__(self, sample_rate_hz: float, sensor_count: int) -> None:
        self.factor = get_decimation_factor(sample_rate_hz)
        self.sample_rate_hz = sample_rate_hz / self.factor
        self._decimator = TriangularDecimator(self.factor, sensor_count)
        # Despiking needs both neighbours of a sample, so the newest sample is delayed until the next arrives.
        self._last_samples = np.full((1, sensor_count, 3), np.nan, np.float32)
        self._first_vectors = np.full((sensor_count, 3), np.nan)
        self._has_varied = np.zeros(sensor_count, bool)
        self._sample_count = 0
        self._clipped_counts, self._spike_counts = np.zeros((2, sensor_count), int)

    @property
    def statistics(self) -> SensorStatistics:
        return SensorStatistics(
            self._sample_count,
            ~np.isnan(self._first_vectors[:, 0]),
            self._has_varied.copy(),
            self._clipped_counts.copy(),
            self._spike_counts.copy(),
        )

    def push(self, acceleration_g: Floats, clipped: Mask | None = None) -> Floats:
        """Return the decimated samples that `acceleration_g` completes, and count its `clipped` samples."""
        self._sample_count += len(acceleration_g)
        if clipped is not None and clipped.any():
            self._clipped_counts += np.count_nonzero(clipped, axis=0)
        boundaries = range(DECIMATOR_CHUNK_SAMPLE_COUNT, len(acceleration_g), DECIMATOR_CHUNK_SAMPLE_COUNT)
        return np.concatenate([self._process_chunk(chunk) for chunk in np.split(acceleration_g, boundaries)])

    def finish(self) -> Floats:
        """Return the remaining decimated samples at the end of the recording."""
        return self._decimator.push(self._last_samples[1:], final=True)

    def _process_chunk(self, acceleration_g: Floats) -> Floats:
        for column in np.flatnonzero(~self._has_varied):
            if len(valid_g := acceleration_g[:, column][is_valid_vector(acceleration_g[:, column])]):
                if np.isnan(self._first_vectors[column, 0]):
                    self._first_vectors[column] = valid_g[0]
                self._has_varied[column] = (valid_g != self._first_vectors[column]).any()
        extended = np.concatenate([self._last_samples, acceleration_g], dtype=np.float32)
        despiked, spike_counts = remove_spikes(extended, SPIKE_THRESHOLD_G)
        self._spike_counts += spike_counts
        self._last_samples = extended[-2:]
        return self._decimator.push(despiked[1:-1])


def get_decimation_factor(sample_rate_hz: float) -> int:
    """Return the largest integer factor that keeps `sample_rate_hz` at or above `WORKING_RATE_HZ`."""
    return max(1, int(sample_rate_hz / WORKING_RATE_HZ + RATE_TOLERANCE))


def decimate_recording(
    recording: AnyRecording, chunks: Iterable[Recording] | None = None
) -> tuple[DecimatedAcceleration, SensorStatistics]:
    """Despike and decimate `recording`. `chunks`, if given, supplies its samples."""
    decimator = StreamingDecimator(recording.sample_rate_hz, len(recording.sensors))
    gravity_g = np.empty((-(-recording.samples // decimator.factor), len(recording.sensors), 3), np.float32)
    row_count = 0
    for chunk in chunks or ([recording] if isinstance(recording, Recording) else recording):
        rows = decimator.push(chunk.acceleration_g, chunk.clipped)
        gravity_g[row_count : row_count + len(rows)] = rows
        row_count += len(rows)
    gravity_g[row_count:] = decimator.finish()
    inhale_s = get_inhale_times_s(recording)
    decimated = DecimatedAcceleration(
        gravity_g, decimator.sample_rate_hz, recording.sensors, recording.standard_mounting, inhale_s
    )
    return decimated, decimator.statistics


def get_inhale_times_s(recording: AnyRecording) -> tuple[float, ...]:
    """Return the times of the inhale markers of `recording`."""
    return tuple(
        marker.time_s for marker in recording.markers if marker.text.strip().casefold() == INHALE_MARKER_TEXT
    )


def compute_sensor_median(values: Floats) -> Floats:
    """Return the lower median of each row of `values`, ignoring NaN. Of two sensors, both must be high."""
    valid_counts: Ints = np.count_nonzero(~np.isnan(values), axis=1)
    median_index = np.maximum(valid_counts - 1, 0) // 2
    return np.asarray(np.sort(values, axis=1)[np.arange(len(values)), median_index])


def detect_flatline(
    values: Floats, sample_rate_hz: float, *, is_flow: bool = False, tolerance: float = 0.0
) -> Mask:
    """Return where a signal is constant because of saturation, a stall or quantization, not a pause.

    Parameters
    ----------
    values, sample_rate_hz
        The signal, shape (samples, axes), and its sample rate.
    is_flow
        Whether the signal rests at its mean, as a flow does, and not at an extreme, as a volume does.
    tolerance
        The maximum difference between consecutive samples that count as equal.
    """
    repeat_masks = [
        np.abs(np.diff(axis)) <= tolerance if tolerance else axis[1:] == axis[:-1] for axis in values.T
    ]
    flat_runs = find_runs(np.all(repeat_masks, axis=0), max(MIN_FLATLINE_S * sample_rate_hz, 3))
    flatline_mask = np.zeros(len(values), bool)
    for start, stop in flat_runs:
        flatline_mask[start : stop + 1] = True
    varying_mask = ~flatline_mask & ~np.isnan(values[:, 0])
    margin = round(FLATLINE_CONTEXT_S * sample_rate_hz)
    for start, stop in flat_runs:
        context_slices = slice(max(0, start - margin), start), slice(stop, stop + margin)
        context = np.concatenate([values[side][varying_mask[side]] for side in context_slices], dtype=float)
        flatline_mask[start : stop + 1] = not _is_plausible_pause(values[start], context, is_flow)
    return flatline_mask


def _is_plausible_pause(sample: Floats, context: Floats, is_flow: bool) -> bool:
    """Return whether the strongest axis of `context` would stay exactly at `sample` during a real pause."""
    if len(context) < 5:
        return False
    axis = context.std(axis=0).argmax()
    value, context = float(sample[axis]), context[:, axis]
    low, high = np.percentile(context, [5, 95])
    steps = np.abs(np.diff(context))
    step = float(steps[steps > 1e-5 * (high - low)].min(initial=np.inf))
    noise = np.percentile(np.abs(np.diff(context, 4)), 75) / FOURTH_DIFFERENCE_SCALE
    resting_levels = (context.mean(),) if is_flow else (low, high)
    # A flow meter may output exactly zero below its threshold.
    is_low_noise = noise <= max(MAX_NOISE_STEPS * step, MAX_NOISE_RANGE_FRACTION * (high - low)) or (
        is_flow and value == 0
    )
    is_at_rest = min(abs(value - level) for level in resting_levels) < RESTING_LEVEL_TOLERANCE * (high - low)
    return bool(is_low_noise and is_at_rest and high - low > MIN_QUANTIZATION_STEP_COUNT * step)
