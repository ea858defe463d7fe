"""The last step of an analysis: measuring its waveforms again with manual corrections."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from chestwave.core.annotations import Span, sort_spans, spans_to_array, spans_to_mask
from chestwave.core.chunked import AnyRecording, ChunkedRecording
from chestwave.core.recording import Recording
from chestwave.estimation.reference import MaskedReference, upsample_waveform
from chestwave.estimation.waveform import Waveform
from chestwave.measures.activity import ACTIVITY_KINDS, Activity
from chestwave.measures.episodes import PARADOX, SHALLOW, Episodes
from chestwave.measures.posture import Posture
from chestwave.pipeline.corrections import (
    ADD,
    EXCLUDE,
    EXCLUDED_REASON,
    PAUSE,
    REJECT,
    Correction,
    Corrections,
    find_matches,
    get_excluded_spans,
    is_excluded,
    revise_events,
    subtract_spans,
)
from chestwave.pipeline.measuring import compute_measures
from chestwave.pipeline.result import Analysis, AppliedCorrections

APPLIED_OUTCOME = "applied"
# corrections_applied.csv lists the rest.
MAX_CORRECTION_NOTICE_COUNT = 10


def apply_corrections(original: Analysis, corrections: Sequence[Correction]) -> Analysis:
    """Return `original` with `corrections` applied. The result keeps `original` as ``uncorrected``.

    Events are not detected again, so a correction never adds or removes one outside its own interval.
    """
    duration_s = original.recording.duration_s
    excluded = get_excluded_spans(corrections, duration_s)

    # An exclusion clips activity at its edges. Any other event is either dropped or kept unchanged.
    breathing_events = (*original.pauses, *original.episodes.spans)
    activity = original.activity.exclude_spans(excluded)
    dropped = [event for event in breathing_events if is_excluded(event, excluded)]
    dropped += [event for event in original.activity.spans if not subtract_spans(event, excluded)]
    remaining = [*(event for event in breathing_events if not is_excluded(event, excluded)), *activity.spans]

    row_indices: dict[Span, int | None] = {}
    for kinds, blocked in find_blocked_intervals(original).items():
        unobserved = (*blocked, *excluded, Span(duration_s, np.inf))
        row_indices |= revise_events(remaining, corrections, kinds, unobserved)
    added_by = {event: index for event, index in row_indices.items() if index is not None}
    # The last matching row overwrites the earlier ones.
    rejected_by = {
        event: index
        for index, event in find_matches(remaining, corrections)
        if event not in row_indices or event in added_by
    }
    matches = find_matches(remaining + dropped, corrections)
    applied_indices = {*added_by.values(), *(i for i, _ in matches if corrections[i].action == REJECT)}

    def select_events(*kinds: str) -> tuple[Span, ...]:
        return tuple(event for event in row_indices if event.reason in kinds)

    activity = _rebuild_event_table(activity, select_events(*ACTIVITY_KINDS))
    analysis = _recompute_measures(original, corrections, excluded, select_events(PAUSE), activity)
    review = AppliedCorrections(
        corrections=Corrections(
            replace(row, outcome=_describe_outcome(row, index in applied_indices, duration_s))
            for index, row in enumerate(corrections)
        ),
        uncorrected=original,
        episodes=_rebuild_episodes(original.episodes, select_events(SHALLOW, PARADOX), analysis),
        excluded=excluded,
        rejected=sort_spans(rejected_by),
        added=sort_spans(added_by),
        dropped=sort_spans(dropped),
        rejected_by=rejected_by,
        added_by=added_by,
    )
    notices = (*dict.fromkeys(original.notices + analysis.notices), *_iter_correction_notices(review))
    return replace(analysis, review=review, notices=notices)


def mask_excluded_reference[R: (Recording, ChunkedRecording, AnyRecording)](
    recording: R, corrections: Sequence[Correction]
) -> R:
    """Set the reference of `recording` to NaN where `corrections` exclude it from fits and scores."""
    reference, excluded = recording.reference, get_excluded_spans(corrections, recording.duration_s)
    if not (reference and excluded):
        return recording
    excluded_mask = spans_to_mask(excluded, recording.samples, recording.sample_rate_hz)
    values = np.where(excluded_mask, np.nan, reference.values)
    return recording.with_fields(
        reference=MaskedReference(values, reference.kind, reference.calibrated, excluded)
    )


def find_blocked_intervals(analysis: Analysis) -> dict[tuple[str, ...], tuple[Span, ...]]:
    """Return, for each tuple of kinds, the intervals besides exclusions in which no event can be added.

    Activity cannot be added where it was not scorable, or the counts per scorable hour would be wrong.
    """
    unscorable = subtract_spans(Span(0, analysis.recording.duration_s), analysis.activity.scorable_spans)
    return {(PAUSE, SHALLOW, PARADOX): analysis.recording.gaps, ACTIVITY_KINDS: tuple(unscorable)}


def _recompute_measures(
    original: Analysis,
    corrections: Sequence[Correction],
    excluded: tuple[Span, ...],
    pauses: tuple[Span, ...],
    activity: Activity,
) -> Analysis:
    """Measure `original` again without the `excluded` intervals, and with these `pauses` and `activity`."""
    signals = replace(
        original.signals,
        waveform=_withhold_excluded_waveform(original.signals.waveform, excluded),
        reference=original.signals.reference
        and _withhold_excluded_waveform(original.signals.reference, excluded),
        activity=activity,
    )
    # The reference's pauses follow the same rule as the estimate's, or an exclusion would make them disagree.
    reference_pauses = original.reference.pauses if original.reference else ()
    recomputed = compute_measures(
        mask_excluded_reference(original.recording, corrections),
        original.settings,
        signals,
        lambda _: pauses,
        lambda _: tuple(pause for pause in reference_pauses if not is_excluded(pause, excluded)),
    )
    return replace(
        recomputed,
        recording=original.recording,
        posture=original.posture and _withhold_excluded_posture(original.posture, excluded),
        health=original.health,
        model=original.model,
        _presenter=original._presenter,
    )


def _withhold_excluded_waveform(waveform: Waveform, excluded: tuple[Span, ...]) -> Waveform:
    def clip_spans(spans: Iterable[Span]) -> tuple[Span, ...]:
        return tuple(remainder for span in spans for remainder in subtract_spans(span, excluded))

    # Upsampling after masking would spread NaN beyond the exclusion, where it would count as a gap.
    waveform = upsample_waveform(waveform)
    excluded_mask = spans_to_mask(excluded, len(waveform.flow), waveform.sample_rate_hz)
    return replace(
        waveform,
        flow=np.where(excluded_mask, np.nan, waveform.flow),
        volume=np.where(excluded_mask, np.nan, waveform.volume),
        withheld=sort_spans(clip_spans(waveform.withheld) + excluded),
        walking_spans=clip_spans(waveform.walking_spans),
    )


def _withhold_excluded_posture(posture: Posture, excluded: tuple[Span, ...]) -> Posture:
    """Split the windows of `posture` at the edges of `excluded`, and withhold those inside.

    A sensor that has been taken off would otherwise still report a posture.
    """
    bounds_s = spans_to_array(excluded).ravel()
    start_s = np.union1d(posture.start_s, bounds_s[bounds_s < posture.end_s[-1]])
    window_indices = np.searchsorted(posture.start_s[1:], start_s, "right")
    excluded_mask = np.searchsorted(bounds_s, start_s, "right") % 2 == 1

    def withhold_column(column: Any, fill_value: Any) -> Any:
        return np.where(excluded_mask, fill_value, np.take(column, window_indices))

    return replace(
        posture,
        start_s=start_s,
        end_s=np.append(start_s[1:], posture.end_s[-1]),
        pitch_deg=withhold_column(posture.pitch_deg, np.nan),
        roll_deg=withhold_column(posture.roll_deg, np.nan),
        label=tuple(withhold_column(posture.label, "").tolist()),
        reason=tuple(withhold_column(posture.reason, EXCLUDED_REASON).tolist()),
    )


def _rebuild_event_table[Events: (Episodes, Activity)](
    table: Events, events: Sequence[Span], **added_columns: Sequence[Any]
) -> Events:
    """Return `table` with a row for each of `events`. A new row takes `added_columns`, or NaN."""
    index_by_span = {span: index for index, span in enumerate(table.spans)}
    added_columns |= {
        "start_s": [span.start_s for span in events],
        "end_s": [span.end_s for span in events],
        "kind": [span.reason for span in events],
    }
    columns: dict[str, Any] = {}
    for name in table.__dataclass_fields__.keys() & table._get_columns().keys():
        old, new = getattr(table, name), added_columns.get(name, [np.nan] * len(events))
        values = [
            old[index_by_span[span]] if span in index_by_span else new[i] for i, span in enumerate(events)
        ]
        columns[name] = tuple(values) if isinstance(old, tuple) else np.array(values, old.dtype)
    return replace(table, **columns)


def _rebuild_episodes(detected: Episodes, events: Sequence[Span], analysis: Analysis) -> Episodes:
    posture, bounds_s = analysis.posture, spans_to_array(events)
    first, stop = np.searchsorted(analysis.breaths.onset_s, bounds_s).T
    window_indices = np.searchsorted(posture.start_s[1:] if posture else [], bounds_s.mean(axis=1), "right")
    labels = [posture.label[index] if posture else "" for index in window_indices]
    return _rebuild_event_table(detected, events, posture=labels, breaths=(stop - first).tolist())


def _describe_outcome(row: Correction, is_applied: bool, duration_s: float) -> str:
    if row.start_s >= duration_s:
        return "lies beyond the end of the recording"
    if row.action == EXCLUDE or is_applied:
        return APPLIED_OUTCOME
    if row.action == ADD:
        return "lies in a gap, in time that is excluded or not judged, or under a later row or other events"
    return "matches no event"


def _iter_correction_notices(review: AppliedCorrections) -> Iterator[str]:
    names = {row.recording.partition(" #")[0] for row in review.corrections}
    if other_names := names - {"", review.uncorrected.recording.name}:
        yield f"corrections were made for the recording {min(other_names)!r}: check that this is it"

    unapplied = [row for row in review.corrections if row.outcome != APPLIED_OUTCOME]
    omitted_count = len(unapplied) - MAX_CORRECTION_NOTICE_COUNT
    for row in unapplied[:MAX_CORRECTION_NOTICE_COUNT] if omitted_count > 1 else unapplied:
        yield (
            f"the correction to {row.action} {row.kind or 'what lies'} at {row.start_s:g} to {row.end_s:g} s "
            f"{row.outcome}, so it changes nothing"
        )
    if omitted_count > 1:
        yield f"{omitted_count:,} more corrections change nothing"

    clipped = [event for event, index in review.added_by.items() if review.corrections[index].span != event]
    for event in clipped[:MAX_CORRECTION_NOTICE_COUNT]:
        row = review.corrections[review.added_by[event]]
        yield (
            f"the correction to add {row.kind} at {row.start_s:g} to {row.end_s:g} s counts from "
            f"{event.start_s:g} to {event.end_s:g} s: the rest overlaps another event, a gap, "
            "or time that is excluded or not judged"
        )
    if len(clipped) > MAX_CORRECTION_NOTICE_COUNT:
        yield f"{len(clipped):,} added events are clipped in all"

    min_pause_s = review.uncorrected.settings.min_pause_s
    if short_pauses := [s for s in review.added if s.reason == PAUSE and s.duration_s < min_pause_s]:
        yield f"the added pause at {short_pauses[0].start_s:g} s counts, though it is under {min_pause_s:g} s"
