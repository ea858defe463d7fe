"""The entry point that computes all measures of one waveform."""

from collections import Counter
from dataclasses import replace

import numpy as np

from chestwave.core.annotations import mask_to_spans, sort_spans, spans_to_mask
from chestwave.dsp.arrays import Floats, compute_interval_means, find_segment_argmax
from chestwave.estimation.waveform import Waveform, compute_observed_mask
from chestwave.measures.breaths import build_breaths
from chestwave.measures.cycles import compute_robust_means
from chestwave.measures.events import PauseRevision, RespiratoryEvents, find_events
from chestwave.measures.rates import (
    MIN_QUALITY,
    NO_BREATHING_REASON,
    NO_RHYTHM_REASON,
    SIGNAL_QUALITY_REASONS,
    RateMethod,
    make_rate_windows,
)
from chestwave.measures.results import Breaths, Measures, Rates

# Breaths of lower quality are excluded from the tidal volume and the minute ventilation.
MIN_GOOD_BREATH_QUALITY = 0.5
SHORT_RECORDING_S = 20.0
# Noise occasionally gives a window a rate. If fewer of the attempted windows have one, no mean is reported.
MIN_RATED_WINDOW_FRACTION = 0.1


def measure_waveform(
    waveform: Waveform,
    window_s: float = 30.0,
    min_pause_s: float = 10.0,
    rate_method: RateMethod | None = None,
    duration_s: float | None = None,
    min_quality: float = MIN_QUALITY,
    revise_pauses: PauseRevision | None = None,
    rate_range_bpm: tuple[float, float] | None = None,
) -> Measures:
    """Return the breaths, rates, pauses and summary values of a waveform.

    Parameters
    ----------
    waveform, min_pause_s, revise_pauses, rate_range_bpm
        As for `events.find_events`.
    window_s
        The length of each rate window.
    rate_method
        A published method that replaces the cycle count.
    duration_s
        The recording's duration, which a decimated waveform gives only to within a sample.
    min_quality
        A window of lower quality has no rate.
    """
    events = find_events(waveform, min_pause_s, revise_pauses, rate_range_bpm)
    duration_s = duration_s or len(waveform.flow) / waveform.sample_rate_hz
    rates = events.compute_rates(*make_rate_windows(duration_s, window_s), min_quality, rate_method)
    breaths = build_breaths(events.inspirations, events.trace)
    # A breath in a window without a respiratory rhythm inherits that window's low quality.
    window_indices = np.searchsorted(rates.start_s[1:], breaths.onset_s + breaths.ti_s, "right")
    unreliable_mask = (np.array(rates.reason)[window_indices] == NO_RHYTHM_REASON) | all(rates.reason)
    breaths = replace(
        breaths, quality=breaths.quality * np.where(unreliable_mask, rates.quality[window_indices], 1)
    )
    if waveform.walking_spans:
        waveform, breaths = _withhold_unrated_walking(waveform, breaths, rates)
    reason = _explain_missing_rate(rates, duration_s)
    good_breaths = breaths.select(breaths.quality >= MIN_GOOD_BREATH_QUALITY)
    volumes_l = good_breaths.amplitude
    has_volumes = waveform.calibrated and not reason and len(good_breaths) > 0
    return Measures(
        waveform,
        breaths,
        rates,
        events.pauses,
        rate_bpm=None if reason else _compute_mean_rate_bpm(rates),
        reason=reason,
        trusted_fraction=_compute_trusted_fraction(waveform, rates),
        tidal_volume_l=float(np.median(volumes_l)) if has_volumes else None,
        minute_ventilation_l_min=float(60 * volumes_l.sum() / good_breaths.ttot_s.sum())
        if has_volumes
        else None,
        shallow=events.shallow,
        scorable_spans=mask_to_spans(events.scorable_mask, events.trace.sample_rate_hz),
        depth=_compute_relative_depths(events, breaths),
    )


def _withhold_unrated_walking(waveform: Waveform, breaths: Breaths, rates: Rates) -> tuple[Waveform, Breaths]:
    """Withhold the waveform and the breaths during a walk, except in the windows that have a rate."""
    rate_hz = waveform.sample_rate_hz
    unrated_mask = spans_to_mask(waveform.walking_spans, len(waveform.flow), rate_hz)
    for row in np.flatnonzero(~np.isnan(rates.rate_bpm)):
        unrated_mask[round(rates.start_s[row] * rate_hz) : round(rates.end_s[row] * rate_hz)] = False
    unrated_mask &= ~np.isnan(waveform.flow)
    flow, volume = (np.where(unrated_mask, np.nan, values) for values in (waveform.flow, waveform.volume))
    withheld = sort_spans(waveform.withheld + mask_to_spans(unrated_mask, rate_hz, "movement"))
    intact_mask = (
        compute_interval_means(unrated_mask, breaths.onset_s, breaths.onset_s + breaths.ttot_s, rate_hz) == 0
    )
    return replace(waveform, flow=flow, volume=volume, withheld=withheld), breaths.select(intact_mask)


def _explain_missing_rate(rates: Rates, duration_s: float) -> str:
    """Return why the recording has no mean rate, or an empty string if it has one."""
    counts = Counter(rates.reason)
    if not counts[""]:
        reason = counts.most_common(1)[0][0]
        if reason in (NO_BREATHING_REASON, NO_RHYTHM_REASON) and duration_s < SHORT_RECORDING_S:
            return f"too short: under {SHORT_RECORDING_S:g} s may not hold enough whole breaths"
        return reason
    attempted_count = counts[""] + sum(counts[reason] for reason in SIGNAL_QUALITY_REASONS)
    return (
        f"only {counts['']} of {attempted_count} windows show a rate"
        if counts[""] < MIN_RATED_WINDOW_FRACTION * attempted_count
        else ""
    )


def _compute_relative_depths(events: RespiratoryEvents, breaths: Breaths) -> Floats:
    rate_hz = events.trace.sample_rate_hz
    first, last = ((t * rate_hz).astype(int) for t in (breaths.onset_s, breaths.onset_s + breaths.ti_s))
    amplitude = events.envelope.normalized_amplitude
    return np.where(
        events.scorable_mask[first], amplitude[find_segment_argmax(amplitude, first, last)], np.nan
    )


def _compute_trusted_fraction(waveform: Waveform, rates: Rates) -> float:
    rated_mask, lengths_s = ~np.isnan(rates.rate_bpm), rates.end_s - rates.start_s
    trusted_mask = rated_mask | ((np.array(rates.reason) == "pause") & rated_mask.any())
    # Breaths are tracked across a short gap, but the gap does not count as trusted time.
    observed_s = lengths_s * compute_interval_means(
        compute_observed_mask(waveform), rates.start_s, rates.end_s, waveform.sample_rate_hz
    )
    return float(observed_s[trusted_mask].sum() / lengths_s.sum())


def _compute_mean_rate_bpm(rates: Rates) -> float:
    rated_mask = ~np.isnan(rates.rate_bpm)
    lengths_s, group_index = (rates.end_s - rates.start_s)[rated_mask], np.zeros(rated_mask.sum(), int)
    return float(compute_robust_means(rates.rate_bpm[rated_mask], lengths_s, lengths_s, group_index, 1)[0])
