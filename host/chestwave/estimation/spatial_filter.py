"""Blind spatial filtering: generalized eigendecomposition (GEVD) and MVDR beamforming over all axes.

Respiration rotates the sensors along one direction in axis space, the steering vector. GEVD estimates it in
overlapping blocks, and minimum-variance distortionless response (MVDR) weights extract the motion along it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, signal

from chestwave.core.progress import report_progress
from chestwave.dsp.arrays import Floats, Mask
from chestwave.dsp.filters import apply_bandpass
from chestwave.dsp.parallel import make_chunk_slices, map_in_threads
from chestwave.dsp.running import compute_running_percentile, smooth_power, smooth_signal
from chestwave.estimation.decimation import DecimatedAcceleration
from chestwave.estimation.frequency_tracking import (
    EPSILON,
    BandWeights,
    SearchBand,
    build_candidate_bands,
    compute_max_cardiac_rms_g,
    decode_viterbi_path,
)
from chestwave.estimation.segmentation import Segment
from chestwave.estimation.shaping import TRACKING_LOWPASS_ORDER

# A block has enough breaths to fit thirty axes, and is short enough to track a gradual change of posture.
FIT_BLOCK_S, FIT_STEP_S = 105.0, 35.0
TAPER_S = 4.0
# Respiration in two compartments, sway about two axes, and the heartbeat. Weaker components are noise.
SUBSPACE_RANK = 6
FIT_CANDIDATE_COUNT = 36
# The regularization of the noise covariance relative to its mean eigenvalue, so that no weight relies on a
# chance cancellation. It rises quadratically for a block with less data than `SHORT_BLOCK_S`.
DIAGONAL_LOADING, SHORT_BLOCK_S = 0.1, 40.0
# The decay per block of the mean steering vector that aligns the signs, so that a long pause cannot flip it.
FORGETTING_FACTOR = 0.6
FIT_BATCH_SIZE = 16
# The subsampling factor for estimating a sensor's coverage of a block.
COVERAGE_STRIDE = 10

ARTIFACT_WINDOW_S = 1.5
# The limiter attenuates an artifact above this multiple of the median power.
LIMITER_POWER_RATIO = 1.5
# Respiration is not exactly rank one. This fraction of its power may be residual, so a sigh is not limited.
RESIDUAL_POWER_FRACTION = 0.05
# Converts a variation of the vector norm to an equivalent tilt rate.
MAGNITUDE_TO_TILT_RATE_RAD_S = 5.0
WALKING_FILTER_MARGIN_S = 20.0


@dataclass(frozen=True, eq=False)
class SpatialFilter:
    """The unit steering vector of respiration over all axes, and the covariance of all other motion."""

    steering_vector: Floats
    noise_covariance: Floats

    def compute_mvdr_weights(self, sensor_mask: Mask) -> Floats:
        """Return the minimum-variance distortionless response (MVDR) weights (Capon 1969).

        They have unit gain along the steering vector and minimum noise power, using only the sensors in
        `sensor_mask`. Unlike Capon's, they use the covariance of the noise, not that of the entire signal.
        """
        axis_mask = np.repeat(sensor_mask, 3)
        weights = np.zeros(len(axis_mask))
        if self.steering_vector[axis_mask].any():
            weights[axis_mask] = np.linalg.solve(
                self.noise_covariance[axis_mask][:, axis_mask], self.steering_vector[axis_mask]
            )
            weights /= weights @ self.steering_vector
        return weights

    def project(self, vectors: Floats, sensor_mask: Mask) -> Floats:
        """Apply to each row of `vectors`, shape (samples, axes), the weights for its row of `sensor_mask`."""
        if sensor_mask.all():
            return np.asarray(vectors @ self.compute_mvdr_weights(sensor_mask[0]).astype(vectors.dtype))
        subset_codes = sensor_mask @ 2.0 ** np.arange(sensor_mask.shape[1])
        unique_codes, first_indices = np.unique(subset_codes, return_index=True)
        if np.count_nonzero(unique_codes) < 2:
            return np.asarray(
                vectors @ self.compute_mvdr_weights(sensor_mask[first_indices[-1]]).astype(vectors.dtype)
            )
        weights = np.array([self.compute_mvdr_weights(sensor_mask[row]) for row in first_indices])
        sample_weights = weights[np.searchsorted(unique_codes, subset_codes)]
        projection: Floats = np.vecdot(vectors, sample_weights)
        return projection

    def with_sign(self, sign: int) -> SpatialFilter:
        return replace(self, steering_vector=sign * self.steering_vector)


@dataclass(frozen=True, eq=False)
class BlockFit:
    sample_slice: slice
    centre_index: int
    spatial_filter: SpatialFilter


@dataclass(frozen=True, eq=False)
class PostureFit:
    """A spatial filter, and each sensor's mean gravity vector in its block."""

    spatial_filter: SpatialFilter
    gravity_g: Floats


@dataclass(frozen=True, eq=False)
class FilterOutput:
    """The respiratory tilt rate of one segment, which is zero where no sensor is usable."""

    tilt_rate_g_s: Floats
    #: The limiter's gain: 1 at the baseline level of motion, and less where it attenuates an artifact.
    artifact_power_gain: Floats
    #: The RMS tilt rate that the filter's output does not explain.
    residual_rms_g_s: Floats
    first_fit: PostureFit
    last_fit: PostureFit


def apply_spatial_filter(
    decimated: DecimatedAcceleration, usable_mask: Mask, segment: Segment
) -> FilterOutput:
    """Fit spatial filters to one segment, and cross-fade their outputs between the blocks' centres.

    A limiter attenuates artifacts twice: before the fit by the total power, and in the output by the power
    orthogonal to the steering vector.

    Parameters
    ----------
    decimated, usable_mask
        The entire recording, and its usable samples with shape (samples, sensors).
    segment
        The interval to process.
    """
    rate_hz, frame_rate_hz = decimated.sample_rate_hz, decimated.motion_frame_rate_hz
    frame_length, window = decimated.motion_frame_length, ARTIFACT_WINDOW_S * frame_rate_hz
    start, stop = segment.sample_slice.start, segment.sample_slice.stop
    gravity_g, usable_mask = decimated.gravity_g[start:stop], usable_mask[start:stop]
    frames = slice(-(-start // frame_length), -(-stop // frame_length))
    frame_indices = np.arange(frames.start, frames.stop) * frame_length - start
    frame_mask = usable_mask[frame_indices] & ~np.isnan(
        decimated.gravity_2hz_g[frames, :, 0] + decimated.magnitude_rms_g[frames]
    )
    frame_tilt_rate = _compute_tilt_rate(decimated.gravity_2hz_g[frames], frame_mask, frame_rate_hz)
    # A first difference is located halfway between its two frames.
    frame_positions = np.maximum(frame_indices - frame_length / 2, 0)
    power = np.vecdot(frame_tilt_rate, frame_tilt_rate).astype(float)
    magnitude_power = MAGNITUDE_TO_TILT_RATE_RAD_S**2 * (
        np.where(frame_mask, decimated.magnitude_rms_g[frames], 0) ** 2
    ).sum(axis=1)
    artifact_gain = _compute_limiter_gain(
        smooth_power(power, window) + magnitude_power, frame_mask, frame_rate_hz
    )

    def get_tilt_rate(rows: slice) -> Floats:
        margin = round(WALKING_FILTER_MARGIN_S * rate_hz) if segment.is_walking else 1
        padded = slice(max(0, rows.start - margin), rows.stop + margin)
        values = _compute_tilt_rate(gravity_g[padded], usable_mask[padded], rate_hz)
        if segment.is_walking:
            values = apply_bandpass(
                values, rate_hz, None, segment.search_band.max_frequency_hz, TRACKING_LOWPASS_ORDER
            ).astype(np.float32)
        return values[rows.start - padded.start : rows.stop - padded.start]

    def get_limited_tilt_rate(rows: slice) -> Floats:
        frame_slice = slice(max(0, rows.start // frame_length - 2), rows.stop // frame_length + 2)
        gain = np.interp(
            np.arange(rows.start, rows.stop), frame_positions[frame_slice], artifact_gain[frame_slice]
        )
        return np.asarray(get_tilt_rate(rows) * gain.astype(np.float32)[:, None])

    blocks = fit_spatial_filters(get_limited_tilt_rate, len(gravity_g), rate_hz, segment.search_band)
    half_window = round(FIT_STEP_S * rate_hz) if len(blocks) > 1 else np.inf
    breathing, projected_power = np.zeros(len(gravity_g) + 1, np.float32), np.zeros(len(frame_tilt_rate))
    for block in blocks:
        rows = slice(
            int(max(0, block.centre_index - half_window + 1)),
            int(min(len(gravity_g), block.centre_index + half_window)),
        )
        weight = 1 - np.abs(np.arange(rows.start, rows.stop) - block.centre_index) / half_window
        breathing[rows] += weight * block.spatial_filter.project(get_tilt_rate(rows), usable_mask[rows])
        frame_slice = slice(*np.searchsorted(frame_positions, [rows.start, rows.stop]))
        weight = 1 - np.abs(frame_positions[frame_slice] - block.centre_index) / half_window
        projected_power[frame_slice] += (
            weight * (frame_tilt_rate[frame_slice] @ block.spatial_filter.steering_vector) ** 2
        )

    artifact_power = smooth_power(power - projected_power, window) + magnitude_power
    gain = _compute_limiter_gain(
        artifact_power,
        frame_mask,
        frame_rate_hz,
        RESIDUAL_POWER_FRACTION * smooth_power(projected_power, window),
    )
    gain = np.interp(np.arange(len(gravity_g)), frame_positions, gain).astype(np.float32)
    centred = (breathing[1:] + breathing[:-1]) / 2
    frame_output = smooth_signal(centred, 1.5 * frame_length)[frame_positions.astype(int)]
    residual_rms = np.sqrt(smooth_power(power - frame_output**2, 2 * window))
    return FilterOutput(
        centred * gain,
        gain**2,
        np.interp(np.arange(len(gravity_g)), frame_positions, residual_rms).astype(np.float32),
        _build_posture_fit(blocks[0], gravity_g, usable_mask),
        _build_posture_fit(blocks[-1], gravity_g, usable_mask),
    )


def fit_spatial_filters(
    get_tilt_rate: Callable[[slice], Floats],
    sample_count: int,
    sample_rate_hz: float,
    search_band: SearchBand,
) -> list[BlockFit]:
    """Fit one spatial filter per block, all with the same sign.

    Each block gets a GEVD for every candidate frequency, and the Viterbi algorithm selects among them.

    Parameters
    ----------
    get_tilt_rate
        Returns the tilt rate of a slice of samples, shape (samples, axes).
    sample_count, sample_rate_hz
        The length and the sample rate of the segment.
    search_band
        The range of candidate frequencies.
    """
    step, block_size = (round(seconds * sample_rate_hz) for seconds in (FIT_STEP_S, FIT_BLOCK_S))
    fft_size = fft.next_fast_len(block_size, real=True)
    band_weights = build_candidate_bands(fft_size, sample_rate_hz, search_band, FIT_CANDIDATE_COUNT)
    centres = (
        np.arange(0, sample_count + step - 1, step)
        if sample_count > block_size
        else np.array([sample_count // 2])
    )
    block_size = min(block_size, sample_count)
    starts = np.clip(centres - block_size // 2, 0, sample_count - block_size)

    def fit_batch(batch_slice: slice) -> tuple[Floats, ...]:
        batch_starts = starts[batch_slice]
        chunk = get_tilt_rate(slice(batch_starts[0], batch_starts[-1] + block_size))
        stacked = np.stack([chunk[start : start + block_size] for start in batch_starts - batch_starts[0]])
        coverage_mask = stacked.reshape(*stacked.shape[:2], -1, 3)[:, ::COVERAGE_STRIDE].any(axis=3)
        valid_counts = np.count_nonzero(coverage_mask, axis=1) + 1
        scale = (valid_counts.max(axis=1, keepdims=True) / valid_counts).repeat(3, axis=1)
        report_progress(batch_slice.stop / len(starts))
        return scale, *_fit_gevd_candidates(stacked, sample_rate_hz, fft_size, band_weights)

    batches = map_in_threads(fit_batch, make_chunk_slices(len(starts), FIT_BATCH_SIZE), sample_count)
    scales, bases, steering_vectors, covariances, power, peak_ratio = map(
        np.concatenate, zip(*batches, strict=True)
    )
    cardiac_rms_g = compute_max_cardiac_rms_g(bases.shape[1] // 3)
    path = decode_viterbi_path(
        power, peak_ratio, band_weights.centre_hz, FIT_STEP_S, cardiac_rms_g, search_band.min_cardiac_hz
    )
    blocks, running_direction = [], np.zeros(bases.shape[1])
    for index, candidate_index in enumerate(path):
        basis, covariance = bases[index], covariances[index, candidate_index]
        complement = np.eye(len(basis)) - basis @ basis.T
        covariance = basis @ covariance @ basis.T + complement * np.trace(covariance) / len(covariance)
        # A sensor that covers only a fraction of the block shows only that fraction of its motion.
        direction = basis @ steering_vectors[index, candidate_index] * scales[index]
        covariance = covariance * np.outer(scales[index], scales[index])
        sign = -1 if np.linalg.solve(covariance, direction) @ running_direction < 0 else 1
        spatial_filter = SpatialFilter(sign * direction / np.linalg.norm(direction), covariance)
        running_direction = (
            FORGETTING_FACTOR * running_direction
            + np.sqrt(power[index, candidate_index]) * spatial_filter.steering_vector
        )
        blocks.append(
            BlockFit(slice(starts[index], starts[index] + block_size), int(centres[index]), spatial_filter)
        )
    return blocks


def _fit_gevd_candidates(
    tilt_rate: Floats, sample_rate_hz: float, fft_size: int, bands: BandWeights
) -> tuple[Floats, ...]:
    """Solve the generalized eigenproblem S w = lambda N w for each block and each candidate frequency.

    S is the covariance in the candidate's peak band and N that in its background band, so the top eigenvector
    maximizes their power ratio, as in spatio-spectral decomposition (Nikulin et al. 2011). Deviations: both
    are Gaussian-weighted sums over one FFT, reduced by PCA to `SUBSPACE_RANK`, and N is diagonally loaded.

    `tilt_rate` has shape (blocks, samples, axes). Returns the PCA bases, then in those bases the steering
    vectors N w and the covariances N, and finally the peak powers and the eigenvalues.
    """
    length = tilt_rate.shape[1]
    window = signal.windows.tukey(length, 2 * TAPER_S * sample_rate_hz / length).astype(np.float32)
    valid_counts = (
        np.maximum(np.count_nonzero(tilt_rate[:, ::COVERAGE_STRIDE].any(axis=2), axis=1), 1) * COVERAGE_STRIDE
    )
    spectra = fft.rfft(tilt_rate * window[:, None], fft_size, axis=1)[:, : bands.peak.shape[1]]
    components = np.stack([spectra.real, spectra.imag], axis=2)
    # Gives each octave the same weight in the PCA.
    bin_weight = (1 + np.arange(components.shape[1], dtype=np.float32)) ** -0.5
    weighted = (components * bin_weight[:, None, None]).reshape(len(components), -1, components.shape[3])
    bases = np.linalg.eigh((weighted.mT @ weighted).astype(float))[1][:, :, -SUBSPACE_RANK:]
    rank = bases.shape[2]
    projected = (components.reshape(weighted.shape) @ bases.astype(np.float32)).reshape(
        *components.shape[:3], rank
    )
    products = sum(
        projected[:, :, component, :, None] * projected[:, :, component, None, :] for component in (0, 1)
    )
    signal_covariance, noise_covariance = (
        (weights @ np.reshape(products, (*projected.shape[:2], -1)))
        .reshape(len(projected), -1, rank, rank)
        .astype(float)
        for weights in (bands.peak, bands.background)
    )
    loading = DIAGONAL_LOADING * np.maximum(1, SHORT_BLOCK_S * sample_rate_hz / valid_counts) ** 2
    floor = loading[:, None] * np.trace(noise_covariance, axis1=2, axis2=3) / rank + EPSILON
    noise_covariance += floor[..., None, None] * np.eye(rank)
    # Whitening the noise reduces the generalized eigenproblem to a standard one.
    cholesky_factor = np.linalg.cholesky(noise_covariance)
    whitener = np.linalg.inv(cholesky_factor)
    peak_ratio, eigenvectors = (
        component[..., -1] for component in np.linalg.eigh(whitener @ signal_covariance @ whitener.mT)
    )
    steering_vector = (cholesky_factor @ eigenvectors[..., None])[..., 0]
    energy = np.abs(peak_ratio) * np.vecdot(steering_vector, steering_vector)
    power = energy * 2 / fft_size / valid_counts[:, None]
    return bases, steering_vector, noise_covariance.astype(np.float32), power, peak_ratio


def _compute_tilt_rate(gravity_g: Floats, usable_mask: Mask, sample_rate_hz: float) -> Floats:
    """Return the scaled first difference, shape (samples, axes), or zero where either sample is unusable."""
    tilt_rate = np.zeros(gravity_g.shape, np.float32)
    np.subtract(gravity_g[1:], gravity_g[:-1], out=tilt_rate[1:])
    if not usable_mask.all():
        tilt_rate[1:][~(usable_mask[1:] & usable_mask[:-1])] = 0
    tilt_rate *= np.float32(sample_rate_hz)
    return tilt_rate.reshape(len(tilt_rate), -1)


def _compute_limiter_gain(
    power: Floats, usable_mask: Mask, frame_rate_hz: float, allowance: Floats | float = 0.0
) -> Floats:
    """Return the amplitude gain that limits `power` to a multiple of its running median, plus `allowance`."""
    baseline = np.nan_to_num(
        compute_running_percentile(
            np.where(usable_mask.any(axis=1), power, np.nan), frame_rate_hz, FIT_BLOCK_S, 50
        )
    )
    limit = LIMITER_POWER_RATIO * baseline + allowance
    return np.sqrt(np.divide(limit, power, out=np.ones(len(power)), where=power > limit))


def _build_posture_fit(block: BlockFit, gravity_g: Floats, usable_mask: Mask) -> PostureFit:
    block_mask = usable_mask[block.sample_slice, :, None]
    return PostureFit(
        block.spatial_filter,
        np.where(block_mask, gravity_g[block.sample_slice], 0).sum(axis=0)
        / np.maximum(block_mask.sum(axis=0), 1),
    )
