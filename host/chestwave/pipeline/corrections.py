"""Manual corrections, and the rules by which they change detected events (docs/corrections.md)."""

import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from operator import attrgetter

from chestwave.core.annotations import Span, sort_spans, sum_durations
from chestwave.core.errors import ChestwaveError
from chestwave.core.tables import RowTuple
from chestwave.measures.activity import ACTIVITY_KINDS
from chestwave.measures.episodes import PARADOX, SHALLOW

EXCLUDE, REJECT, ADD = ACTIONS = ("exclude", "reject", "add")
#: The reason with which values in an excluded interval are withheld.
EXCLUDED_REASON = "excluded"
PAUSE = "pause"
#: Events of one group never overlap, so an added event replaces those of its group.
EXCLUSIVE_KIND_GROUPS = ((PAUSE, SHALLOW), (PARADOX,), ACTIVITY_KINDS)
#: The group of each kind of event that can be rejected or added.
CONFLICTING_KINDS = {kind: group for group in EXCLUSIVE_KIND_GROUPS for kind in group}
MAX_NOTE_LENGTH = 1000
#: Over ten corrections for each event of a night with severe apnoea.
MAX_ROW_COUNT = 10_000


@dataclass(frozen=True)
class Correction:
    """One row of ``corrections.csv``, whose columns are the fields."""

    start_s: float
    end_s: float
    #: One of `ACTIONS`.
    action: str
    #: The kind of event. A rejection without a kind matches any event.
    kind: str = ""
    note: str = ""
    #: The author, and the time of the edit.
    by: str = ""
    at: str = ""
    #: The label of the recording that it was made for, if known.
    recording: str = ""
    #: In a result, whether it was applied, or why not.
    outcome: str = field(default="", compare=False)

    def __post_init__(self) -> None:
        if self.action not in ACTIONS:
            raise ChestwaveError(f"the action is {self.action!r:.40}: write exclude, reject or add")
        if not 0 <= self.start_s < math.inf:
            raise ChestwaveError(f"start_s is {self.start_s:g}: give seconds from the first sample")
        # A rejection may identify its event by a single instant.
        if not (self.start_s < self.end_s < math.inf or (self.start_s, self.action) == (self.end_s, REJECT)):
            raise ChestwaveError(f"end_s is {self.end_s:g}: give a time after start_s, {self.start_s:g}")
        if (
            self.action == ADD or (self.action == REJECT and self.kind)
        ) and self.kind not in CONFLICTING_KINDS:
            raise ChestwaveError(
                f"the kind to {self.action} is {self.kind!r:.40}: write {', '.join(CONFLICTING_KINDS)}"
            )
        if len(self.note) > MAX_NOTE_LENGTH:
            raise ChestwaveError(
                f"the note has {len(self.note):,} characters: keep it to {MAX_NOTE_LENGTH:,}"
            )

    @property
    def span(self) -> Span:
        return Span(self.start_s, self.end_s, self.kind)

    def removes_event(self, event: Span) -> bool:
        """Return whether this row rejects or replaces `event`. The viewer's preview.js has the same rule.

        Half of the shorter interval must lie in the longer, so a match survives a shift of the event's edges.
        """
        kinds = CONFLICTING_KINDS[self.kind] if self.action == ADD else (self.kind or event.reason,)
        return (
            self.action != EXCLUDE
            and event.reason in kinds
            and compute_overlap_s(self.span, event) >= min(self.span.duration_s, event.duration_s) / 2
        )


class Corrections(RowTuple[Correction]):
    _COLUMN_TYPES = (
        ("start_s", float),
        ("end_s", float),
        *((name, str) for name in ("action", "kind", "note", "by", "at", "outcome")),
    )


def get_excluded_spans(corrections: Iterable[Correction], duration_s: float) -> tuple[Span, ...]:
    """Return the intervals that `corrections` exclude: sorted, merged, and clipped to `duration_s`."""
    rows = (row for row in corrections if row.action == EXCLUDE and row.start_s < duration_s)
    return merge_spans(Span(row.start_s, min(row.end_s, duration_s), EXCLUDED_REASON) for row in rows)


def is_excluded(event: Span, excluded: Sequence[Span]) -> bool:
    """Return whether at least half of `event` lies in the `excluded` intervals."""
    return sum_durations(subtract_spans(event, excluded)) <= event.duration_s / 2


def find_matches(events: Sequence[Span], corrections: Sequence[Correction]) -> Iterator[tuple[int, Span]]:
    """Yield the index of each of `corrections` with each of `events` that it removes."""
    for group in EXCLUSIVE_KIND_GROUPS:
        members = sort_spans(event for event in events if event.reason in group)
        for row_index, row in enumerate(corrections):
            for event in filter(row.removes_event, members[_find_touching(members, row.span)]):
                yield row_index, event


def revise_events(
    detected: Sequence[Span],
    corrections: Sequence[Correction],
    kinds: Sequence[str],
    unobserved: Sequence[Span],
) -> dict[Span, int | None]:
    """Return the corrected events of these `kinds` in time order, with each added one's row index.

    An added event is clipped by the other events of its group and by the `unobserved` intervals. Unless over
    half of it remains contiguous, its row changes nothing. Of two added events that coincide, the later row
    applies. The viewer's preview.js computes the same for corrections that are not analysed yet.
    """
    row_indices: dict[Span, int | None] = {}
    for group in dict.fromkeys(CONFLICTING_KINDS[kind] for kind in kinds):
        members = sort_spans(event for event in detected if event.reason in group)
        row_indices |= _revise_group(members, corrections, group, merge_spans(unobserved))
    return {event: row_indices[event] for event in sort_spans(row_indices) if event.reason in kinds}


def compute_overlap_s(first: Span, second: Span) -> float:
    """Return the length of the overlap, or minus the distance if `first` and `second` are disjoint."""
    return min(first.end_s, second.end_s) - max(first.start_s, second.start_s)


def merge_spans(spans: Iterable[Span]) -> tuple[Span, ...]:
    """Sort `spans`, and merge those that overlap or touch."""
    merged: list[Span] = []
    for span in sort_spans(spans):
        if merged and span.start_s <= merged[-1].end_s:
            merged[-1] = Span(merged[-1].start_s, max(merged[-1].end_s, span.end_s), span.reason)
        else:
            merged.append(span)
    return tuple(merged)


def subtract_spans(span: Span, removed: Sequence[Span]) -> list[Span]:
    """Return the parts of `span` outside `removed`, which are sorted and disjoint."""
    touching = removed[_find_touching(removed, span)]
    starts_s = (span.start_s, *(other.end_s for other in touching))
    ends_s = (*(other.start_s for other in touching), span.end_s)
    return [Span(a, b, span.reason) for a, b in zip(starts_s, ends_s, strict=True) if b > a]


def _find_touching(spans: Sequence[Span], interval: Span) -> slice:
    """Return the indices of `spans`, which are sorted and disjoint, that overlap or touch `interval`."""
    return slice(
        bisect_left(spans, interval.start_s, key=attrgetter("end_s")),
        bisect_right(spans, interval.end_s, key=attrgetter("start_s")),
    )


def _revise_group(
    detected: Sequence[Span], corrections: Sequence[Correction], group: Sequence[str], blocked: Sequence[Span]
) -> dict[Span, int | None]:
    """Apply `corrections` to the events of one `group`. `detected` and `blocked` are sorted and disjoint."""
    matches = list(find_matches(detected, corrections))
    failed_indices: set[int] = set()
    while True:
        removed = {event for row_index, event in matches if row_index not in failed_indices}
        events = [event for event in detected if event not in removed]
        row_indices: dict[Span, int] = {}
        previous_failure_count = len(failed_indices)
        for row_index, row in enumerate(corrections):
            if row.action != ADD or row.kind not in group or row_index in failed_indices:
                continue
            touching = _find_touching(events, row.span)
            neighbours = [event for event in events[touching] if not row.removes_event(event)]
            unblocked = subtract_spans(row.span, blocked)
            parts = (part for span in unblocked for part in subtract_spans(span, neighbours))
            if added := next((part for part in parts if part.duration_s > row.span.duration_s / 2), None):
                insort(neighbours, added, key=attrgetter("start_s"))
                events[touching] = neighbours
                row_indices[added] = row_index
            else:
                failed_indices.add(row_index)
        # A row that adds nothing must remove nothing, so its matches are restored in another pass.
        if len(failed_indices) == previous_failure_count:
            return {event: row_indices.get(event) for event in events}
