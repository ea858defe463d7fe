"""Supervised minimum mean square error (MMSE) estimation (Siqueira et al. 2019, section II-D).

The estimator is the least-squares fit of the axes A to the reference b_d, delayed by d, with an exhaustive
search over d. One pass accumulates A'A, A'b_d and b_d'b_d (equation 5), from which every sensor subset, delay
and fold is solved. Deviations: gaps are omitted, collinear axes are handled by a truncated
eigendecomposition, and a blocked cross-validation error is reported beside the paper's in-sample error.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import fft

from chestwave.core.chunked import AnyRecording
from chestwave.core.errors import ChestwaveError
from chestwave.core.recording import Reference
from chestwave.dsp.arrays import Floats, Mask, find_runs
from chestwave.dsp.filters import interpolate_gaps
from chestwave.dsp.parallel import make_chunk_slices
from chestwave.estimation.reference import get_exclusions, require_reference
from chestwave.estimation.siqueira_preprocess import preprocess_signal, preprocess_slice
from chestwave.estimation.waveform import (
    Score,
    Waveform,
    build_waveform_from_flow,
    build_waveform_from_volume,
)

MAX_DELAY_S = 5.0
FOLD_COUNT = 5
# Zero padding reduces the energy of the shifted reference, which favours long delays in a short recording.
MAX_DELAY_DURATION_FRACTION = 0.25
# Two or three breaths. Thirty weights would overfit anything shorter.
MIN_MMSE_FIT_S = 10.0
# Linear interpolation across a gap of this length has a negligible error.
MAX_REFERENCE_GAP_S = 0.5
# Samples per chunk: 8 MB for ten sensors.
MOMENTS_CHUNK_SAMPLE_COUNT = 2**15
# A smaller eigenvalue of the normalized Gram matrix is float32 rounding: the channels are collinear.
GRAM_RANK_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Moments:
    """The sufficient statistics of the fit in each fold. A channel is one axis of one sensor."""

    sensors: tuple[int, ...]
    #: Shape (folds, channels, channels).
    gram: Floats
    #: Shape (folds, channels, delays), from the most negative delay up.
    cross: Floats
    #: Shape (folds, delays): the energy of the shifted reference.
    energy: Floats
    sample_rate_hz: float
    #: The number of samples in the sums.
    sample_count: int

    @property
    def max_delay(self) -> int:
        return len(self.energy[0]) // 2

    @property
    def reference_energy(self) -> float:
        """The denominator of equation 8."""
        return float(self.energy[:, self.max_delay].sum())

    def select(self, sensors: Sequence[int]) -> Moments:
        channels = [3 * self.sensors.index(sensor) + axis for sensor in sensors for axis in range(3)]
        return replace(
            self,
            sensors=tuple(sensors),
            gram=self.gram.take(channels, 1).take(channels, 2),
            cross=self.cross.take(channels, 1),
        )


@dataclass(frozen=True, eq=False)
class MmseFit:
    """A fit in which ``channels @ weights`` approximates the reference `delay` samples earlier."""

    weights: Floats
    delay: int
    score: Score


def estimate_mmse(recording: AnyRecording) -> Waveform:
    """Return the MMSE estimate of the reference of `recording`, in the reference's time base and unit."""
    reference, moments = require_reference(recording), compute_moments(recording)
    fit = fit_mmse(moments)
    chunks = _iter_preprocessed_chunks(recording, 0, recording.samples)
    combined = np.concatenate([values @ fit.weights for _, values in chunks])
    return (build_waveform_from_flow if reference.kind == "flow" else build_waveform_from_volume)(
        shift_signal(combined, fit.delay),
        recording.sample_rate_hz,
        sensors=recording.sensors,
        polarity="measured" if reference.calibrated else "unknown",
        calibrated=reference.calibrated,
        fit=fit.score,
        notices=build_mmse_notices(recording, moments, fit.score),
    )


def compute_moments(recording: AnyRecording) -> Moments:
    """Accumulate the moments of `recording` over the samples that every sensor has.

    All sensor subsets and delays are thus compared on the same data.
    """
    reference, rate_hz = require_reference(recording), recording.sample_rate_hz
    require_sensors(recording)
    max_delay = min(round(MAX_DELAY_S * rate_hz), int(MAX_DELAY_DURATION_FRACTION * recording.samples))
    target, usable_mask = _prepare_target(reference, rate_hz, max_delay)
    usable_mask &= compute_sensor_valid_mask(recording).all(axis=1)
    indices, channel_count = np.flatnonzero(usable_mask), 3 * len(recording.sensors)
    min_sample_count = max(round(MIN_MMSE_FIT_S * rate_hz), 2 * channel_count, FOLD_COUNT)
    if len(indices) < min_sample_count:
        raise ChestwaveError(
            f"only {len(indices) / rate_hz:.1f} s contain the reference and every sensor, and a fit needs "
            f"{min_sample_count / rate_hz:.0f} s: record for longer, or leave out any sensor with long gaps"
        )
    padded = np.pad(target, max_delay)
    edges = np.array([*indices[np.arange(FOLD_COUNT) * len(indices) // FOLD_COUNT], indices[-1] + 1])
    gram = np.zeros((FOLD_COUNT, channel_count, channel_count))
    cross = np.zeros((FOLD_COUNT, channel_count, 2 * max_delay + 1))
    energy = np.zeros((FOLD_COUNT, 2 * max_delay + 1))
    for chunk, values in _iter_preprocessed_chunks(recording, edges[0], edges[-1]):
        values[~usable_mask[chunk]] = 0.0
        for fold, (start, stop) in enumerate(pairwise(edges.clip(chunk.start, chunk.stop).tolist())):
            if start < stop:
                fold_values = values[start - chunk.start : stop - chunk.start]
                shifted_target = padded[start : stop + 2 * max_delay]
                gram[fold] += fold_values.T @ fold_values
                cross[fold] += cross_correlate(fold_values, shifted_target)
                weights = usable_mask[start:stop, None].astype(float)
                energy[fold] += cross_correlate(weights, shifted_target**2)[0]
    if not gram.any():
        raise ChestwaveError("no sensor moves while the reference is recorded: check the sensors' cables")
    if not target[usable_mask].any():
        raise ChestwaveError("the reference is flat while the sensors are recorded: check its transducer")
    return Moments(recording.sensors, gram, cross, energy, rate_hz, len(indices))


def fit_mmse(moments: Moments) -> MmseFit:
    """Solve `moments` for the weights and delay, with the in-sample and cross-validated NMSE (equation 8)."""
    weights, delay_index, error = _solve_least_squares(
        moments.gram.sum(axis=0), moments.cross.sum(axis=0), moments.energy.sum(axis=0)
    )
    validation_error = sum(_compute_validation_error(moments, fold) for fold in range(len(moments.gram)))
    delay, energy = delay_index - moments.max_delay, moments.reference_energy
    return MmseFit(
        weights, delay, Score(error / energy, delay / moments.sample_rate_hz, validation_error / energy)
    )


def build_mmse_notices(recording: AnyRecording, moments: Moments, score: Score) -> tuple[str, ...]:
    """Return notices if `moments` omit samples of `recording`, or the delay in `score` is at its limit."""
    notices = []
    if moments.sample_count < recording.samples:
        notices.append(
            f"the fit uses {moments.sample_count} of {recording.samples} samples: "
            "the rest lack a sensor, or lie in or beside a gap in the reference"
            + (" or an excluded interval" if get_exclusions(recording) else "")
        )
    if round(abs(score.delay_s) * moments.sample_rate_hz) == moments.max_delay:
        notices.append(
            f"the best delay is at the end of the search ({score.delay_s:+.1f} s): "
            "check that the reference and the sensors share a clock"
        )
    return tuple(notices)


def require_sensors(recording: AnyRecording) -> None:
    if not recording.sensors:
        raise ChestwaveError(
            "there is no live sensor to compare with the reference: "
            "give a recording with acceleration, or check the cables"
        )


def compute_sensor_valid_mask(recording: AnyRecording) -> Mask:
    """Return where each sensor of `recording` has all three axes, shape (samples, sensors)."""
    valid_mask = np.empty((recording.samples, len(recording.sensors)), bool)
    for chunk in make_chunk_slices(recording.samples, MOMENTS_CHUNK_SAMPLE_COUNT):
        valid_mask[chunk] = ~np.isnan(recording.read_acceleration(chunk.start, chunk.stop)).any(axis=2)
    return valid_mask


def compute_unit_energy_scale(gram: Floats) -> Floats:
    """Return the factors that scale each channel of `gram` to unit energy, or 0 for a zero channel."""
    norms = np.sqrt(np.diag(gram))
    return np.asarray(np.divide(1.0, norms, out=np.zeros_like(norms), where=norms > 0))


def cross_correlate(columns: Floats, padded: Floats) -> Floats:
    """Return the dot product of each of `columns` with every shift of the longer `padded`, by FFT."""
    fft_size = fft.next_fast_len(len(padded), real=True)
    product = fft.rfft(columns.T, fft_size) * fft.rfft(padded, fft_size).conj()
    return np.asarray(fft.irfft(product, fft_size)[:, np.arange(len(columns) - len(padded), 1)])


def shift_signal(values: Floats, shift: int) -> Floats:
    """Advance `values` by `shift` samples (delay them if it is negative), and fill with NaN."""
    padded = np.pad(values, abs(shift), constant_values=np.nan)
    return padded[abs(shift) + shift :][: len(values)]


def _iter_preprocessed_chunks(
    recording: AnyRecording, start: int, stop: int
) -> Iterator[tuple[slice, Floats]]:
    for first in range(start, stop, MOMENTS_CHUNK_SAMPLE_COUNT):
        last = min(first + MOMENTS_CHUNK_SAMPLE_COUNT, stop)
        chunk = preprocess_slice(recording.read_acceleration, recording.sample_rate_hz, first, last)
        yield slice(first, last), chunk.reshape(last - first, -1)


def _prepare_target(reference: Reference, sample_rate_hz: float, max_delay: int) -> tuple[Floats, Mask]:
    """Return the preprocessed reference without NaN, and the mask of the samples valid at every delay."""
    target = preprocess_signal(reference.values, sample_rate_hz)
    usable_mask = ~np.isnan(target)
    for start, stop in find_runs(~usable_mask):
        if stop - start > MAX_REFERENCE_GAP_S * sample_rate_hz:
            usable_mask[max(0, start - max_delay) : stop + max_delay] = False
    return interpolate_gaps(target), usable_mask


def _solve_least_squares(gram: Floats, cross: Floats, energy: Floats) -> tuple[Floats, int, float]:
    """Return the weights, the delay index and the error of the best fit, for any rank of `gram`."""
    scale = compute_unit_energy_scale(gram)
    eigenvalues, eigenvectors = np.linalg.eigh(gram * np.outer(scale, scale))
    rank_mask = eigenvalues > GRAM_RANK_TOLERANCE
    whitener = scale[:, None] * eigenvectors[:, rank_mask] / np.sqrt(eigenvalues[rank_mask])
    projections = whitener.T @ cross
    errors = energy - np.einsum("cd,cd->d", projections, projections)
    best_index = int(errors.argmin())
    return whitener @ projections[:, best_index], best_index, max(0.0, float(errors[best_index]))


def _compute_validation_error(moments: Moments, fold: int) -> float:
    """Return the error in `fold` of the weights and delay fitted on the other folds."""
    training_mask = (np.arange(len(moments.gram)) != fold).astype(float)
    weights, delay_index, _ = _solve_least_squares(
        *(np.tensordot(training_mask, moment, 1) for moment in (moments.gram, moments.cross, moments.energy))
    )
    error = (
        moments.energy[fold, delay_index]
        - 2 * weights @ moments.cross[fold, :, delay_index]
        + weights @ moments.gram[fold] @ weights
    )
    return max(0.0, float(error))
