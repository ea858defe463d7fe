"""The normalized mean square error (NMSE) of a blind estimate (Siqueira et al. 2019, section II-F)."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from scipy import signal

from chestwave.core.annotations import Span, spans_to_mask
from chestwave.core.chunked import AnyRecording
from chestwave.dsp.arrays import Floats, Mask
from chestwave.dsp.filters import MAX_NORMALIZED_CUTOFF, apply_zero_phase_filter
from chestwave.dsp.parallel import apply_in_chunks, make_chunk_slices, map_in_threads
from chestwave.estimation.decimation import get_decimation_factor
from chestwave.estimation.mmse import compute_sensor_valid_mask, cross_correlate, shift_signal
from chestwave.estimation.reference import get_exclusions, require_reference
from chestwave.estimation.siqueira_preprocess import (
    compute_detrend_length,
    detrend_segments,
    preprocess_signal,
    preprocess_slice,
)
from chestwave.estimation.waveform import Score, Waveform

# The paper's 500 samples at 80 Hz.
MAX_LAG_S = 6.25
# A belt drifts and slips, so only the respiratory band is compared.
BELT_BAND_HZ = (0.08, 1.0)
BELT_FILTER_ORDER, BELT_SETTLING_S = 3, 100.0
MAX_PLOTTED_SAMPLE_COUNT = 1_000_000
# The NMSE of two uncorrelated signals of equal power.
UNCORRELATED_NMSE = 2.0


@dataclass(frozen=True, eq=False)
class Alignment:
    """An estimate aligned with the preprocessed reference, on its time grid and in its unit."""

    estimate: Floats
    reference: Floats
    sample_rate_hz: float
    kind: Literal["flow", "belt"]
    score: Score
    #: True if the estimate was inverted.
    inverted: bool = False

    @property
    def residual(self) -> Floats:
        return self.estimate - self.reference

    @property
    def time_s(self) -> Floats:
        return np.arange(len(self.reference)) / self.sample_rate_hz


def compute_blind_score(waveform: Waveform, recording: AnyRecording) -> Score:
    """Return the NMSE after matching power, sign and delay by the maximum absolute cross-correlation.

    Deviations from the paper: against a belt, band-passed volume is compared instead of flow. Gaps in the
    recording and excluded intervals are omitted. Withheld samples count as zero, so that withholding cannot
    improve a score.

    Parameters
    ----------
    waveform
        The estimate, at any sample rate.
    recording
        Its recording, which has the reference.
    """
    return _align_blind(waveform, recording).score


def align_to_reference(
    waveform: Waveform, recording: AnyRecording, dropout_spans: tuple[Span, ...] | None = None
) -> Alignment:
    """Return `waveform` as it is scored against the reference of `recording`. A supervised fit is unchanged.

    `dropout_spans` gives the gaps in all sensors, for a recording whose acceleration has been released.
    """
    if waveform.fit is None:
        return _align_blind(waveform, recording, dropout_spans)
    reference, rate_hz = require_reference(recording), recording.sample_rate_hz
    return Alignment(
        _interpolate_to_reference_grid(waveform, reference.kind, recording, slice(0, recording.samples)),
        preprocess_signal(reference.values, rate_hz),
        rate_hz,
        reference.kind,
        waveform.fit,
    )


def _interpolate_to_reference_grid(
    waveform: Waveform, kind: str, recording: AnyRecording, sample_slice: slice
) -> Floats:
    values = waveform.flow if kind == "flow" else waveform.volume
    if waveform.sample_rate_hz == recording.sample_rate_hz and len(values) == recording.samples:
        return values[sample_slice]
    positions = np.arange(sample_slice.start, sample_slice.stop) * (
        waveform.sample_rate_hz / recording.sample_rate_hz
    )
    first = min(int(positions[0]), len(values) - 1)
    source_values = values[first : int(positions[-1]) + 2]
    return np.asarray(np.interp(positions, first + np.arange(len(source_values)), source_values))


def _apply_belt_bandpass(values: Floats, sample_rate_hz: float) -> Floats:
    cutoffs_hz = [BELT_BAND_HZ[0], min(BELT_BAND_HZ[1], MAX_NORMALIZED_CUTOFF * sample_rate_hz)]
    sos = signal.butter(BELT_FILTER_ORDER, cutoffs_hz, "bandpass", fs=sample_rate_hz, output="sos")
    return apply_zero_phase_filter(sos, values)


def _compute_lagged_sums(estimate: Floats, reference: Floats, max_lag: int, chunk: slice) -> Floats:
    """Return the contribution of `chunk` to the cross product and both energies, at lags from ``-max_lag``.

    A sample that coincides with a gap in the other signal does not count towards its energy.
    """
    estimate_chunk = estimate[chunk].astype(float)
    padded_reference = np.pad(
        reference[max(0, chunk.start - max_lag) : chunk.stop + max_lag].astype(float),
        (max(0, max_lag - chunk.start), max(0, chunk.stop + max_lag - len(reference))),
    )
    filled_estimate, filled_reference = np.nan_to_num(estimate_chunk), np.nan_to_num(padded_reference)

    def correlate(first: Floats | Mask, second: Floats | Mask) -> Floats:
        # Most chunks have no gap, so this skips two of the three correlations.
        if not (first.any() and second.any()):
            return np.zeros(2 * max_lag + 1)
        return np.asarray(cross_correlate(first[:, None].astype(float), second.astype(float))[0])

    reference_chunk = filled_reference[max_lag : max_lag + len(estimate_chunk)]
    return np.array(
        [
            correlate(filled_estimate, filled_reference),
            filled_estimate @ filled_estimate - correlate(filled_estimate**2, np.isnan(padded_reference)),
            reference_chunk @ reference_chunk - correlate(np.isnan(estimate_chunk), filled_reference**2),
        ]
    )


def _prepare_scored_signals(
    waveform: Waveform, recording: AnyRecording, dropout_spans: tuple[Span, ...] | None
) -> tuple[Floats, Floats, Mask]:
    """Return the preprocessed estimate and reference, and the mask of the samples without an estimate."""
    reference = require_reference(recording)
    rate_hz, sample_count = recording.sample_rate_hz, recording.samples
    missing_mask = np.zeros(sample_count, bool)
    if dropout_spans is None:
        dropout_mask = np.asarray(~compute_sensor_valid_mask(recording).any(axis=1))
    else:
        dropout_mask = spans_to_mask(dropout_spans, sample_count, rate_hz)
    exclusions = get_exclusions(recording)
    excluded_mask = spans_to_mask(exclusions, sample_count, rate_hz)
    # Interpolation spreads an exclusion's NaN by up to two of the waveform's samples, which are not withheld.
    margin_s = 2 / waveform.sample_rate_hz
    widened = (Span(max(0.0, span.start_s - margin_s), span.end_s + margin_s) for span in exclusions)
    dropout_mask |= spans_to_mask(widened, sample_count, rate_hz)

    def prepare_estimate(chunk: slice) -> Floats:
        resampled = _interpolate_to_reference_grid(waveform, reference.kind, recording, chunk)
        missing_mask[chunk] = np.isnan(resampled)
        values: Floats = np.where(missing_mask[chunk], 0, resampled).astype(float)
        values[excluded_mask[chunk] | (missing_mask[chunk] & dropout_mask[chunk])] = np.nan
        return values if reference.kind == "flow" else _apply_belt_bandpass(values, rate_hz)

    def prepare_reference(chunk: slice) -> Floats:
        if reference.kind == "flow":
            return preprocess_slice(
                lambda start, stop: reference.values[start:stop], rate_hz, chunk.start, chunk.stop
            )
        return _apply_belt_bandpass(reference.values[chunk], rate_hz)

    margin = 0 if reference.kind == "flow" else round(BELT_SETTLING_S * rate_hz)
    estimate = apply_in_chunks(prepare_estimate, sample_count, margin)
    if reference.kind == "flow":
        # In a segment with an exclusion, the reference's trend is fitted to incomplete breaths and absorbs
        # some flow. The estimate is detrended likewise, or the exclusion itself would count as error.
        length = compute_detrend_length(rate_hz)
        for start in length * np.unique(np.flatnonzero(excluded_mask) // length):
            estimate[start : start + length] = detrend_segments(estimate[start : start + length], rate_hz)
    return estimate, apply_in_chunks(prepare_reference, sample_count, margin), missing_mask


def _align_blind(
    waveform: Waveform, recording: AnyRecording, dropout_spans: tuple[Span, ...] | None = None
) -> Alignment:
    kind, rate_hz = require_reference(recording).kind, recording.sample_rate_hz
    estimate, reference, missing_mask = _prepare_scored_signals(waveform, recording, dropout_spans)
    if (valid_mask := ~np.isnan(estimate)).any():
        estimate -= estimate.mean(where=valid_mask, dtype=float)
    max_lag = min(int(MAX_LAG_S * rate_hz), len(estimate) - 1)
    chunk_sums = map_in_threads(
        partial(_compute_lagged_sums, estimate, reference, max_lag), make_chunk_slices(len(estimate))
    )
    product, estimate_power, reference_power = np.sum(chunk_sums, axis=0)
    tolerance = np.sqrt(np.finfo(float).eps)
    overlap = (estimate_power > tolerance * estimate_power.max()) & (
        reference_power > tolerance * reference_power.max()
    )
    estimate[missing_mask] = np.nan
    if not overlap.any():
        return Alignment(estimate * 0.0, reference, rate_hz, kind, Score(UNCORRELATED_NMSE, 0.0))
    correlation = np.zeros(len(overlap))
    correlation[overlap] = product[overlap] / np.sqrt((estimate_power * reference_power)[overlap])
    best_index = int(np.abs(correlation).argmax())
    lag, peak = best_index - max_lag, correlation[best_index]
    gain = np.copysign(np.sqrt(reference_power[best_index] / estimate_power[best_index]), peak)
    score = Score(max(0.0, float(2 - 2 * abs(peak))), lag / rate_hz)
    # The aligned signals are only plotted, so long ones are downsampled.
    step = 1 if len(estimate) < MAX_PLOTTED_SAMPLE_COUNT else get_decimation_factor(rate_hz)
    shifted = shift_signal(estimate[lag % step :: step], lag // step)[: len(estimate) // step]
    plotted_reference = reference[::step][: len(shifted)].copy()
    return Alignment(gain * shifted, plotted_reference, rate_hz / step, kind, score, inverted=bool(gain < 0))
