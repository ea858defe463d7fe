"""Detection of pauses and shallow breathing by thresholds on the amplitude envelope.

As in polysomnography scoring, an apnoea is a reduction of 90 % for 10 s. Deviations: the signal is usually
effort and not airflow, and a smaller reduction counts if the remainder is aperiodic noise.
"""

from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import fft, ndimage

from chestwave.core.annotations import Span, mask_to_spans, spans_to_array, spans_to_mask
from chestwave.dsp.arrays import Floats, Mask, find_runs
from chestwave.estimation.frequency_tracking import EPSILON, MIN_CARDIAC_HZ
from chestwave.estimation.waveform import Waveform, build_waveform_from_flow
from chestwave.measures.breaths import Inspirations, find_inspirations
from chestwave.measures.cycles import BreathCycles, find_cycles
from chestwave.measures.excursion import MAX_INTERBREATH_REST_S, Envelope, compute_envelope
from chestwave.measures.preprocess import PreprocessedWaveform, preprocess_waveform
from chestwave.measures.quality import detect_breathing_context
from chestwave.measures.rates import MIN_QUALITY, RateMethod, compute_window_rates
from chestwave.measures.results import Rates

#: Maps the detected pauses to the corrected ones, sorted and disjoint.
type PauseRevision = Callable[[tuple[Span, ...]], tuple[Span, ...]]

# Relative to the baseline amplitude: the thresholds for shallow breathing, for no effort if the remainder is
# only noise (as is common with accelerometers), and for no effort in any case.
SHALLOW_AMPLITUDE_RATIO, NOISE_AMPLITUDE_RATIO, APNOEA_AMPLITUDE_RATIO = 0.5, 0.3, 0.1
# Two shallow intervals at most this far apart are merged, unless a breath between them reaches this ratio.
MAX_SHALLOW_GAP_S, RECOVERY_AMPLITUDE_RATIO = 30.0, 0.7
# A signal is periodic if, at a lag that fits this many times into it, its autocorrelation exceeds either the
# chance level (this factor over the square root of its duration in seconds) or this threshold.
MIN_PERIODIC_CYCLE_COUNT, CHANCE_CORRELATION_FACTOR, PERIODIC_CORRELATION_THRESHOLD = 2.5, 2.5, 0.8
# Shallow breaths within this time of a low-amplitude interval are included in its periodicity test.
PERIODICITY_CONTEXT_S = 15.0
# A shallow movement of at most this duration, between two low-amplitude intervals as long, is an artifact.
MAX_BRIEF_ARTIFACT_S = 2.5
# The minimum duration of a clinical apnoea. Such an interval has no breaths, even if it is not reported.
MIN_APNOEA_S = 10.0
# A shorter low-amplitude interval is the transition between two phases of a breath.
MIN_LOW_AMPLITUDE_S = 1.2
# A volume needs this fraction of a window to rise above the noise. A flow rises immediately.
VOLUME_ONSET_LAG_FRACTION = 0.2
# A steady slope is a slow expiration if it amounts to this many baseline breaths, and to one in this time.
# A smaller one is drift, which is larger for accelerometers than for a belt.
MIN_BELT_EXPIRATION_DEPTH, MIN_SENSOR_EXPIRATION_DEPTH, MAX_EXPIRATION_S = 0.5, 1.5, 30.0
# The window of the maximum amplitude with which a possible filter ringing is compared.
RINGING_WINDOW_S = 10.0
# An interval is searched again if it has less than this fraction of the breaths that the ridge predicts.
RECOUNT_BREATH_FRACTION = 0.6
# A breath of more than this many fundamental periods contains missed breaths.
MAX_BREATH_PERIOD_RATIO = 2.5
# 10 s of shallow breaths, plus the rests before and after them.
MIN_SHALLOW_S = 11.0
# The settling time of the baseline amplitude after a sensor drops out or returns.
AMPLITUDE_SETTLING_S = 60.0


@dataclass(frozen=True, eq=False)
class RespiratoryEvents:
    trace: PreprocessedWaveform
    envelope: Envelope
    inspirations: Inspirations
    cycles: BreathCycles
    #: For each sample, whether an event could have been detected.
    scorable_mask: Mask
    #: The scorable samples without respiratory effort, of any duration.
    no_effort_mask: Mask
    pauses: tuple[Span, ...]
    shallow: tuple[Span, ...]
    #: Gaps, walks and withheld intervals.
    unobserved_spans: tuple[Span, ...]

    def compute_rates(
        self,
        start_s: Floats,
        end_s: Floats,
        min_quality: float = MIN_QUALITY,
        method: RateMethod | None = None,
    ) -> Rates:
        interruptions = self.unobserved_spans + self.pauses
        return compute_window_rates(
            self.trace, self.cycles, interruptions, start_s, end_s, min_quality, method
        )


def find_events(
    waveform: Waveform,
    min_pause_s: float,
    revise_pauses: PauseRevision | None = None,
    rate_range_bpm: tuple[float, float] | None = None,
) -> RespiratoryEvents:
    """Detect the inspirations, cycles, pauses and shallow intervals of a waveform.

    Parameters
    ----------
    waveform
        An estimate or a reference, at 10 Hz or more.
    min_pause_s
        The minimum duration of a reported pause.
    revise_pauses
        Applies the user's corrections to the detected pauses.
    rate_range_bpm
        The expected minimum and maximum rate.
    """
    trace = preprocess_waveform(waveform, rate_range_bpm)
    rate_hz, envelope = trace.sample_rate_hz, compute_envelope(trace)
    no_effort_mask = _detect_no_effort(envelope, trace)
    pause_candidates = mask_to_spans(no_effort_mask, rate_hz, "pause", min(MIN_APNOEA_S, min_pause_s))
    effort_mask = ~spans_to_mask(pause_candidates, len(no_effort_mask), rate_hz)
    shallow_mask = _detect_shallow_breathing(envelope, trace) & effort_mask
    inspirations = _drop_inspirations_in_spans(
        _remove_filter_ringing(find_inspirations(trace), no_effort_mask, envelope, trace), pause_candidates
    )
    no_breath_mask = (
        spans_to_mask(_find_missed_breath_spans(inspirations, trace), len(no_effort_mask), rate_hz)
        & effort_mask
    )
    shallow_candidates = mask_to_spans(shallow_mask | no_breath_mask, rate_hz, min_duration_s=MIN_SHALLOW_S)
    inspirations = _recover_small_breaths(inspirations, shallow_candidates, envelope, trace)
    cycles = find_cycles(trace, inspirations, pause_candidates + shallow_candidates)

    # A low amplitude is an event only where the surrounding oscillation is probably breathing.
    scorable_mask = detect_breathing_context(trace, cycles) & trace.valid_mask & ~trace.walking_mask
    pauses = tuple(
        span
        for span in pause_candidates
        if span.duration_s >= min_pause_s - 1e-6
        and scorable_mask[trace.get_sample_slice(span.start_s, span.end_s)].any()
    )
    shallow = _find_shallow_spans(shallow_mask & scorable_mask, trace, waveform.sensor_changes_s)
    scorable_mask |= spans_to_mask(pauses, len(no_effort_mask), rate_hz)
    if revise_pauses:
        pauses = revise_pauses(pauses)
        inspirations = _drop_inspirations_in_spans(inspirations, pauses)
        cycles = find_cycles(trace, inspirations, pauses + shallow_candidates)
    gap_mask = ~trace.valid_mask & ~spans_to_mask(waveform.withheld, len(no_effort_mask), rate_hz)
    unobserved_spans = mask_to_spans(gap_mask, rate_hz, "gap") + waveform.withheld + waveform.walking_spans
    return RespiratoryEvents(
        trace,
        envelope,
        inspirations,
        cycles,
        scorable_mask,
        no_effort_mask & scorable_mask,
        pauses,
        shallow,
        unobserved_spans,
    )


def _expand_to_windows(low_mask: Mask, envelope: Envelope, trace: PreprocessedWaveform) -> Mask:
    """Dilate `low_mask` to the extent of the envelope's windows, excluding gaps, motion and walks."""
    observed_mask, expanded_mask = trace.valid_mask & ~trace.walking_mask, np.zeros(len(low_mask), bool)
    rate_hz = trace.sample_rate_hz
    margin_fraction = 0.5 - (0 if trace.airflow_only else VOLUME_ONSET_LAG_FRACTION)
    runs = find_runs(low_mask & observed_mask, MIN_LOW_AMPLITUDE_S * rate_hz)
    start, stop = np.array(runs, int).reshape(-1, 2).T
    before, after = np.round(envelope.window_s[[start, stop - 1]] * margin_fraction * rate_hz).astype(int)
    for first, last in zip(np.maximum(start - before, 0).tolist(), (stop + after).tolist(), strict=True):
        expanded_mask[first:last] = True
    return expanded_mask & observed_mask


def _is_periodic(flow: Floats, sample_rate_hz: float) -> bool:
    # Clipping keeps the edges of the adjacent large breaths from dominating the autocorrelation.
    flow = flow - np.median(flow)
    limit = 1.5 * np.median(np.abs(flow))
    autocovariance = fft.irfft(np.abs(fft.rfft(flow.clip(-limit, limit).astype(float), 2 * len(flow))) ** 2)
    lags = np.arange(round(sample_rate_hz / MIN_CARDIAC_HZ), int(len(flow) / MIN_PERIODIC_CYCLE_COUNT))
    autocorrelation = autocovariance[lags] / (autocovariance[0] + EPSILON) * len(flow) / (len(flow) - lags)
    chance_level = CHANCE_CORRELATION_FACTOR * (len(flow) / sample_rate_hz) ** -0.5
    return bool(autocorrelation.max(initial=0) > min(PERIODIC_CORRELATION_THRESHOLD, chance_level))


def _extend_over_shallow_breaths(interval: slice, envelope: Envelope, sample_rate_hz: float) -> slice:
    margin = round(PERIODICITY_CONTEXT_S * sample_rate_hz)
    sides = (
        envelope.normalized_amplitude[max(0, interval.start - margin) : interval.start][::-1],
        envelope.normalized_amplitude[interval.stop :][:margin],
    )
    before, after = (int(np.logical_and.accumulate(side < SHALLOW_AMPLITUDE_RATIO).sum()) for side in sides)
    return slice(interval.start - before, interval.stop + after)


def _is_slow_expiration(interval: slice, envelope: Envelope, trace: PreprocessedWaveform) -> bool:
    length_s = (interval.stop - interval.start) / trace.sample_rate_hz
    min_depth = max(
        MIN_SENSOR_EXPIRATION_DEPTH if trace.is_accelerometric else MIN_BELT_EXPIRATION_DEPTH,
        length_s / MAX_EXPIRATION_S,
    )
    return bool(abs(np.median(envelope.normalized_flow[interval])) * length_s > min_depth)


def _merge_mask_runs(
    mask: Mask, mergeable_mask: Mask, trace: PreprocessedWaveform, max_gap_s: float, min_run_s: float
) -> Mask:
    """Join runs of `min_run_s` or more across gaps of up to `max_gap_s` that are within `mergeable_mask`."""
    mask, rate_hz = mask.copy(), trace.sample_rate_hz
    for (_, start), (stop, _) in pairwise(find_runs(mask, min_run_s * rate_hz)):
        if stop - start <= max_gap_s * rate_hz and mergeable_mask[start:stop].all():
            mask[start:stop] = trace.valid_mask[start:stop] & ~trace.walking_mask[start:stop]
    return mask


def _detect_no_effort(envelope: Envelope, trace: PreprocessedWaveform) -> Mask:
    """Return where the signal is only noise: in pauses, and in the rests between breaths."""
    rate_hz, shallow_mask = trace.sample_rate_hz, envelope.normalized_amplitude < SHALLOW_AMPLITUDE_RATIO
    low_mask = _merge_mask_runs(
        (envelope.normalized_amplitude < NOISE_AMPLITUDE_RATIO) & trace.valid_mask,
        shallow_mask,
        trace,
        MAX_BRIEF_ARTIFACT_S,
        MAX_BRIEF_ARTIFACT_S,
    )
    no_effort_mask, apnoea_mask = (
        _expand_to_windows(mask, envelope, trace)
        for mask in (low_mask, envelope.normalized_amplitude < APNOEA_AMPLITUDE_RATIO)
    )
    for start, stop in find_runs(no_effort_mask, MAX_INTERBREATH_REST_S * rate_hz):
        # The dilated ends contain parts of the adjacent breaths.
        interval = slice(
            start + int(low_mask[start:stop].argmax()), stop - int(low_mask[start:stop][::-1].argmax())
        )
        if _is_slow_expiration(interval, envelope, trace):
            no_effort_mask[start:stop] = False
        elif _is_periodic(
            envelope.normalized_flow[_extend_over_shallow_breaths(interval, envelope, rate_hz)], rate_hz
        ):
            no_effort_mask[start:stop] = apnoea_mask[start:stop]
    return _merge_mask_runs(no_effort_mask, shallow_mask, trace, MAX_INTERBREATH_REST_S, MIN_APNOEA_S)


def _detect_shallow_breathing(envelope: Envelope, trace: PreprocessedWaveform) -> Mask:
    """Return where the depth is shallow, including pauses."""
    shallow_mask = _expand_to_windows(envelope.depth < SHALLOW_AMPLITUDE_RATIO, envelope, trace)
    return _merge_mask_runs(
        shallow_mask, envelope.depth < RECOVERY_AMPLITUDE_RATIO, trace, MAX_SHALLOW_GAP_S, MIN_APNOEA_S
    )


def _remove_filter_ringing(
    inspirations: Inspirations, no_effort_mask: Mask, envelope: Envelope, trace: PreprocessedWaveform
) -> Inspirations:
    """Drop the inspirations that are ringing of the counting filter, where the envelope shows no effort."""
    indices = (inspirations.middle_s * trace.sample_rate_hz).astype(int)
    local_max = ndimage.maximum_filter1d(
        envelope.normalized_amplitude, round(RINGING_WINDOW_S * trace.sample_rate_hz)
    )
    effort_mask = ~no_effort_mask[indices] | (
        envelope.normalized_amplitude[indices] > NOISE_AMPLITUDE_RATIO * np.minimum(local_max[indices], 1)
    )
    if trace.airflow_only:
        # In an airflow, the end of an expiration counts as effort although nothing is inhaled.
        padded_amplitude = np.pad(inspirations.amplitude, 1)
        effort_mask &= inspirations.amplitude > APNOEA_AMPLITUDE_RATIO * np.minimum(
            padded_amplitude[:-2], padded_amplitude[2:]
        )
    return inspirations.select(effort_mask)


def _find_missed_breath_spans(inspirations: Inspirations, trace: PreprocessedWaveform) -> tuple[Span, ...]:
    """Return the overlong breaths. Fast, small breaths in them need not look shallow in an airflow."""
    start_s, end_s = inspirations.onset_s[:-1], inspirations.onset_s[1:]
    expected_count = (end_s - start_s) * trace.interpolate_frames(
        trace.unfiltered.ridge.fundamental_hz, start_s
    )
    missed_mask = (expected_count > MAX_BREATH_PERIOD_RATIO) & (np.diff(inspirations.run_index) == 0)
    return tuple(map(Span, start_s[missed_mask].tolist(), end_s[missed_mask].tolist(), strict=True))


def _find_local_inspirations(span: Span, trace: PreprocessedWaveform) -> Inspirations:
    """Detect the inspirations in `span`, with a ridge and a baseline estimated from it alone."""
    sample_slice = trace.get_sample_slice(span.start_s, span.end_s)
    inspirations = find_inspirations(
        preprocess_waveform(
            build_waveform_from_flow(trace.unfiltered.tilt_rate[sample_slice], trace.sample_rate_hz)
        )
    )
    onset_s, end_s, middle_s = (span.start_s + time_s for time_s in astuple(inspirations)[:3])
    run_offset = (
        np.count_nonzero(np.diff(trace.valid_mask[: sample_slice.start + 1].astype(int), prepend=0) > 0) - 1
    )
    return replace(
        inspirations,
        onset_s=onset_s,
        end_s=end_s,
        middle_s=middle_s,
        run_index=inspirations.run_index + run_offset,
    )


def _recover_small_breaths(
    inspirations: Inspirations,
    shallow_spans: tuple[Span, ...],
    envelope: Envelope,
    trace: PreprocessedWaveform,
) -> Inspirations:
    """Detect again the small, fast breaths that filters tuned to the adjacent deep breaths suppress."""
    for span in shallow_spans:
        first, stop = np.searchsorted(inspirations.middle_s, (span.start_s, span.end_s))
        expected_count = span.duration_s * trace.interpolate_frames(
            trace.unfiltered.ridge.fundamental_hz, np.array(span.start_s)
        )
        flow = envelope.normalized_flow[trace.get_sample_slice(span.start_s, span.end_s)]
        if stop - first < RECOUNT_BREATH_FRACTION * expected_count and _is_periodic(
            flow, trace.sample_rate_hz
        ):
            columns = zip(
                vars(inspirations).values(), vars(_find_local_inspirations(span, trace)).values(), strict=True
            )
            inspirations = Inspirations(*(np.r_[old[:first], new, old[stop:]] for old, new in columns))
    return inspirations


def _drop_inspirations_in_spans(inspirations: Inspirations, excluded: tuple[Span, ...]) -> Inspirations:
    return inspirations.select(
        np.searchsorted(spans_to_array(excluded).ravel(), inspirations.middle_s) % 2 == 0
    )


def _find_shallow_spans(
    shallow_mask: Mask, trace: PreprocessedWaveform, sensor_changes_s: tuple[float, ...]
) -> tuple[Span, ...]:
    """Omit spans at the recording's ends and near sensor changes, where they may be a change of baseline."""
    return tuple(
        span
        for span in mask_to_spans(shallow_mask, trace.sample_rate_hz, "shallow", MIN_SHALLOW_S)
        if span.start_s > 1
        and span.end_s < trace.duration_s - 1
        and not any(
            span.start_s - AMPLITUDE_SETTLING_S < time_s < span.end_s + AMPLITUDE_SETTLING_S
            for time_s in sensor_changes_s
        )
    )
