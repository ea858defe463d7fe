"""Agreement between the measures of an estimate and those of its reference."""

from dataclasses import dataclass

import numpy as np

from chestwave.dsp.arrays import Floats
from chestwave.measures.results import Measures

# The conventional tolerance for a respiratory rate.
AGREEMENT_TOLERANCE_BPM = 2.0
# Two onsets match if they differ by less than this fraction of the reference's breath.
ONSET_MATCH_FRACTION = 0.25
MIN_CORRELATION_PAIR_COUNT = 3


@dataclass(frozen=True)
class ErrorStatistics:
    """Statistics of estimate minus reference over `count` valid pairs. None if there are too few."""

    count: int
    bias: float | None
    mean_absolute: float | None
    sd: float | None


@dataclass(frozen=True)
class Agreement:
    rate_bpm: ErrorStatistics
    #: The fraction of the windows in which both have a rate.
    within_2_bpm_fraction: float | None
    onset_s: ErrorStatistics
    ti_s: ErrorStatistics
    te_s: ErrorStatistics
    ttot_s: ErrorStatistics
    #: Only if both are calibrated.
    tidal_volume_l: ErrorStatistics | None
    amplitude_correlation: float | None
    reference_breaths: int
    reference_pauses: int
    #: The number of the reference's pauses that overlap one of the estimate's.
    pauses_found: int


def compute_agreement(estimate: Measures, reference: Measures) -> Agreement:
    """Compare `estimate` with `reference`. Both must have the same rate windows and the same polarity."""
    estimate_breaths, reference_breaths = estimate.breaths, reference.breaths
    estimate_indices = reference_indices = np.array([], int)
    if len(estimate_breaths) and len(reference_breaths):
        nearest = np.searchsorted(
            (estimate_breaths.onset_s[1:] + estimate_breaths.onset_s[:-1]) / 2, reference_breaths.onset_s
        )
        reference_indices = np.flatnonzero(
            np.abs(estimate_breaths.onset_s[nearest] - reference_breaths.onset_s)
            < ONSET_MATCH_FRACTION * reference_breaths.ttot_s
        )
        estimate_indices = nearest[reference_indices]
    onset, ti, te, ttot, amplitude = (
        _summarize_errors(
            getattr(estimate_breaths, name)[estimate_indices]
            - getattr(reference_breaths, name)[reference_indices]
        )
        for name in ("onset_s", "ti_s", "te_s", "ttot_s", "amplitude")
    )
    amplitudes = np.stack(
        [estimate_breaths.amplitude[estimate_indices], reference_breaths.amplitude[reference_indices]]
    )
    has_variance = len(estimate_indices) >= MIN_CORRELATION_PAIR_COUNT and np.ptp(amplitudes, axis=1).all()
    rate_errors = estimate.rates.rate_bpm - reference.rates.rate_bpm
    rate = _summarize_errors(rate_errors)
    agreeing_count = int(np.sum(np.abs(rate_errors) <= AGREEMENT_TOLERANCE_BPM))
    return Agreement(
        rate_bpm=rate,
        within_2_bpm_fraction=agreeing_count / rate.count if rate.count else None,
        onset_s=onset,
        ti_s=ti,
        te_s=te,
        ttot_s=ttot,
        tidal_volume_l=amplitude if estimate.waveform.calibrated and reference.waveform.calibrated else None,
        amplitude_correlation=float(np.corrcoef(amplitudes)[0, 1]) if has_variance else None,
        reference_breaths=len(reference_breaths),
        reference_pauses=len(reference.pauses),
        pauses_found=sum(
            any(
                detected.start_s < expected.end_s and expected.start_s < detected.end_s
                for detected in estimate.pauses
            )
            for expected in reference.pauses
        ),
    )


def _summarize_errors(errors: Floats) -> ErrorStatistics:
    errors = errors[~np.isnan(errors)]
    if not len(errors):
        return ErrorStatistics(0, None, None, None)
    sd = float(errors.std(ddof=1)) if len(errors) > 1 else None
    return ErrorStatistics(len(errors), float(errors.mean()), float(np.abs(errors).mean()), sd)
