"""The kinds of event with their names and colours, and the queries that collect them from an analysis.

An event is a `Span` whose ``reason`` is its kind.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from chestwave.core.annotations import Span, mask_to_spans, spans_to_mask
from chestwave.estimation.decimation import FLATLINE_REASON
from chestwave.estimation.mmse import MAX_DELAY_S
from chestwave.measures.activity import COUGH, LAUGH, SPEECH
from chestwave.measures.agreement import AGREEMENT_TOLERANCE_BPM
from chestwave.measures.episodes import PARADOX, SHALLOW
from chestwave.pipeline.corrections import (
    EXCLUDED_REASON,
    PAUSE,
    compute_overlap_s,
    merge_spans,
    subtract_spans,
)
from chestwave.pipeline.result import Analysis
from chestwave.report import palette


@dataclass(frozen=True)
class EventStyle:
    """How one kind of event is displayed. The field names are keys of the viewer's data."""

    #: The name of one event of this kind.
    noun: str
    colour: str
    #: The viewer's row for this kind.
    row: str = "Withheld"
    #: True if breathing continues during the event, which is then drawn as a strip above the waveform.
    strip: bool = False


# Pale green, pink and grey are never combined as backgrounds: they look alike with red-green deficiency.
EVENT_STYLES = {
    PAUSE: EventStyle("pause", palette.SKY_BLUE, "Pauses"),
    SHALLOW: EventStyle("shallow episode", palette.GREEN, "Shallow", strip=True),
    PARADOX: EventStyle("paradoxical episode", palette.VERMILLION, "Paradox", strip=True),
    SPEECH: EventStyle("stretch of speech", palette.PURPLE, "Activity"),
    COUGH: EventStyle("stretch of coughing", palette.VERMILLION, "Activity"),
    LAUGH: EventStyle("stretch of laughter", palette.ORANGE, "Activity"),
    "movement": EventStyle("movement", palette.YELLOW),
    "gap": EventStyle("gap", palette.GREY),
    FLATLINE_REASON: EventStyle("stuck signal", palette.MUTED_TEXT_COLOUR),
    EXCLUDED_REASON: EventStyle("excluded stretch", palette.TEXT_COLOUR),
}
#: Legend labels that differ from the name of the kind.
EVENT_LABELS = {PARADOX: "paradoxical"}
#: The reason for the remainder of a rate window that is withheld because it overlaps an exclusion.
BESIDE_EXCLUSION = "beside an exclusion"


def get_event_style(kind: str) -> EventStyle:
    """Return the style of `kind`. Any other reason for withholding a signal is grey, under its own name."""
    return EVENT_STYLES.get(kind) or EventStyle(kind, palette.GREY)


def group_events_by_kind(
    events: Iterable[Span], order: Iterable[str] = EVENT_STYLES
) -> dict[str, list[Span]]:
    """Group `events` by kind. The kinds in `order` come first, and kinds without an event are omitted."""
    groups: dict[str, list[Span]] = {kind: [] for kind in order}
    for span in events:
        groups.setdefault(span.reason, []).append(span)
    return {kind: spans for kind, spans in groups.items() if spans}


def find_signal_gaps(analysis: Analysis) -> tuple[Span, ...]:
    """Return the gaps of the measured signal, even where a dead sensor or the reference has samples."""
    waveform = analysis.waveform
    rate_hz = waveform.sample_rate_hz
    missing_mask = np.isnan(waveform.volume)
    if missing_mask.all():
        # The recording is too short for an estimate.
        return analysis.recording.gaps
    withheld_mask = spans_to_mask(waveform.withheld, len(missing_mask), rate_hz)
    gaps = mask_to_spans(missing_mask & ~withheld_mask, rate_hz, "gap")
    if waveform.fit or analysis.model:
        # Compensating the delay of a supervised fit leaves one end of the waveform empty.
        last_start_s = len(missing_mask) / rate_hz - MAX_DELAY_S
        gaps = tuple(gap for gap in gaps if gap.end_s > MAX_DELAY_S and gap.start_s < last_start_s)
    # The recording's gaps are exact, and include short ones that the waveform interpolates.
    return merge_spans(analysis.recording.gaps + gaps)


def collect_timeline_events(analysis: Analysis) -> tuple[Span, ...]:
    """Return the pauses, episodes, withheld intervals and gaps of `analysis`."""
    return (
        *analysis.pauses,
        *analysis.episodes.spans,
        *analysis.waveform.withheld,
        *find_signal_gaps(analysis),
    )


def split_at_exclusions(windows: Mapping[str, Sequence[Span]], analysis: Analysis) -> dict[str, list[Span]]:
    """Return `windows`, the withheld rate windows by reason, with the exact exclusions of `analysis`.

    `EXCLUDED_REASON` then has the duration that was excluded, not that of all the windows that it overlaps.
    """
    excluded = analysis.review.excluded if analysis.review else ()
    intervals = {EXCLUDED_REASON: list(excluded)} | {
        BESIDE_EXCLUSION if reason == EXCLUDED_REASON else reason: [
            part for window in spans for part in subtract_spans(window, excluded)
        ]
        for reason, spans in windows.items()
    }
    return {reason: spans for reason, spans in intervals.items() if spans}


def find_disagreeing_windows(analysis: Analysis) -> list[int]:
    """Return the indices of the windows whose rate is outside the tolerance of the reference's."""
    errors_bpm = analysis.rates.rate_bpm - analysis.reference.rates.rate_bpm if analysis.reference else ()
    return [index for index, error_bpm in enumerate(errors_bpm) if abs(error_bpm) > AGREEMENT_TOLERANCE_BPM]


def get_reference_pauses(analysis: Analysis) -> tuple[Span, ...] | None:
    """Return the pauses of the reference, or None if there is no reference or none of it is scorable."""
    reference = analysis.reference
    return reference.pauses if reference and (reference.pauses or reference.rate_bpm) else None


def find_unmatched_pauses(analysis: Analysis) -> dict[str, list[Span]]:
    """Return the pauses that only the ``estimate`` has, and those that only the ``reference`` has."""
    if (reference_pauses := get_reference_pauses(analysis)) is None:
        return {}
    return {
        "estimate": _select_non_overlapping(analysis.pauses, reference_pauses),
        "reference": _select_non_overlapping(reference_pauses, analysis.pauses),
    }


def _select_non_overlapping(spans: Iterable[Span], other_spans: Sequence[Span]) -> list[Span]:
    return [span for span in spans if not any(compute_overlap_s(span, other) > 0 for other in other_spans)]
