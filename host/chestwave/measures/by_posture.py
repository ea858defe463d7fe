"""Respiratory measures aggregated by body posture, the purpose of the posture in Fekr et al. 2014."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from chestwave.core.annotations import Span, spans_to_array
from chestwave.core.tables import Tabular
from chestwave.dsp.arrays import Floats, Ints, compute_interval_means
from chestwave.estimation.waveform import compute_observed_mask
from chestwave.measures.activity import subtract_sorted_spans
from chestwave.measures.asynchrony import Asynchrony
from chestwave.measures.cycles import compute_robust_means
from chestwave.measures.episodes import PARADOX, SHALLOW, Episodes
from chestwave.measures.posture import POSTURE_GRAVITY, Posture
from chestwave.measures.results import Measures

UNLABELLED_POSTURE = "not named"
POSTURE_LABELS = (*POSTURE_GRAVITY, UNLABELLED_POSTURE)
# An hourly rate extrapolated from less time is meaningless.
MIN_SCORABLE_S = 60.0
# A shorter gap between two events contains no recovery breath, so they are merged.
EVENT_MERGE_GAP_S = 1.0
# A posture with less rated time has only the edges of other postures' windows.
MIN_RATED_S = 10.0


@dataclass(frozen=True, eq=False)
class PostureSummary(Tabular):
    """One row per posture in order of decreasing duration, then one for the unlabelled time."""

    posture: tuple[str, ...]
    time_s: Floats
    trusted_s: Floats
    rate_bpm: Floats
    pauses: Ints
    #: Per hour of `judged_s`.
    pauses_per_h: Floats
    #: For each kind of episode: the count, the duration, and the scorable time.
    #: Without scorable time and without an episode, the first two are NaN.
    shallow_episodes: Floats
    shallow_s: Floats
    shallow_judged_s: Floats
    paradox_episodes: Floats
    paradox_s: Floats
    paradox_judged_s: Floats
    #: The scorable time for events. It does not require a rate, so it may exceed `trusted_s`.
    judged_s: Floats
    #: The count of pauses and episodes, after merging adjacent ones. NaN without scorable time.
    events: Floats
    #: Per hour of `judged_s`. It is not an apnoea index: sleep, airflow and oxygen are unknown.
    events_per_h: Floats

    def _get_columns(self) -> dict[str, Any]:
        return dict(vars(self))

    def to_rows(self) -> dict[str, dict[str, float]]:
        """Return the values of each posture by column name."""
        columns = {name: values.tolist() for name, values in vars(self).items() if name != "posture"}
        return {
            posture: {name: values[row] for name, values in columns.items()}
            for row, posture in enumerate(self.posture)
        }

    def compute_totals(self) -> dict[str, float]:
        """Return each column except the rate for the entire recording."""
        totals = {
            name: np.nan if np.isnan(values).all() else np.nansum(values).item()
            for name, values in vars(self).items()
            if name not in ("posture", "rate_bpm")
        }
        for name in ("pauses", "events"):
            totals[f"{name}_per_h"] = float(_compute_hourly_rate(totals[name], totals["judged_s"]))
        return totals

    def __len__(self) -> int:
        return len(self.posture)


class _PostureAggregator:
    """Sums values by posture, in the order of `POSTURE_LABELS`."""

    def __init__(self, posture: Posture | None) -> None:
        self.starts_s: Floats = posture.start_s if posture else np.zeros(1)
        labels = posture.label if posture else ("",)
        self._codes = np.array(list(map((*POSTURE_GRAVITY, "").index, labels)))

    def get_codes(self, time_s: Floats) -> Ints:
        return self._codes[np.searchsorted(self.starts_s[1:], time_s, "right")]

    def sum_by_posture(self, time_s: Floats, weights: Floats | None = None) -> Floats:
        return np.bincount(self.get_codes(time_s), weights, len(POSTURE_LABELS)).astype(float)

    def compute_coverage_s(self, intervals_s: Floats) -> Floats:
        """Return the duration of the union of `intervals_s` in each posture."""
        bounds_s = _merge_intervals(intervals_s).ravel()
        cuts_s = np.union1d(bounds_s, self.starts_s)
        covered_mask = np.searchsorted(bounds_s, cuts_s[:-1], "right") % 2
        return self.sum_by_posture(cuts_s[:-1], np.diff(cuts_s) * covered_mask)


def summarize_by_posture(
    measures: Measures,
    posture: Posture | None,
    asynchrony: Asynchrony | None,
    episodes: Episodes,
    excluded: tuple[Span, ...] = (),
) -> PostureSummary:
    """Aggregate the measures by posture. An event belongs to the posture at its midpoint.

    Parameters
    ----------
    measures, asynchrony, episodes
        The results to aggregate.
    posture
        The posture over time. Without it, all time is unlabelled.
    excluded
        Intervals that are not scorable, even during an event.
    """
    aggregator, breaths, waveform = _PostureAggregator(posture), measures.breaths, measures.waveform
    end_s = posture.end_s[-1] if posture else len(waveform.volume) / waveform.sample_rate_hz
    time_s, trusted_s, rate_bpm = _compute_times_and_rates(measures, aggregator, end_s)

    events_s = _merge_intervals(spans_to_array((*measures.pauses, *episodes.spans)), EVENT_MERGE_GAP_S)
    # The time of a detected or manually added event is scorable.
    scorable_spans = subtract_sorted_spans(
        [*measures.scorable_spans, *(Span(*edges) for edges in events_s.tolist())], excluded
    )
    scorable_s = np.maximum(trusted_s, aggregator.compute_coverage_s(spans_to_array(scorable_spans)))
    pause_counts = aggregator.sum_by_posture(spans_to_array(measures.pauses).mean(axis=1))
    event_counts = np.where(scorable_s > 0, aggregator.sum_by_posture(events_s.mean(axis=1)), np.nan)

    def summarize_kind(kind: str, observed_s: Floats) -> tuple[Floats, ...]:
        intervals_s = spans_to_array(tuple(span for span in episodes.spans if span.reason == kind))
        count, length_s = (
            aggregator.sum_by_posture(intervals_s.mean(axis=1), weights)
            for weights in (None, np.diff(intervals_s)[:, 0])
        )
        return *np.where(observed_s + count > 0, (count, length_s), np.nan), observed_s

    has_angle = ~np.isnan(asynchrony.phase_deg) if asynchrony else False
    columns = [
        *(time_s, trusted_s, rate_bpm),
        *(pause_counts.astype(int), _compute_hourly_rate(pause_counts, scorable_s)),
        *summarize_kind(SHALLOW, aggregator.compute_coverage_s(spans_to_array(measures.scorable_spans))),
        *summarize_kind(PARADOX, aggregator.sum_by_posture(breaths.onset_s, breaths.ttot_s * has_angle)),
        *(scorable_s, event_counts, _compute_hourly_rate(event_counts, scorable_s)),
    ]
    order = np.r_[np.argsort(-time_s[:-1], kind="stable"), len(POSTURE_LABELS) - 1]
    order = order[time_s[order] > 0]
    return PostureSummary(tuple(POSTURE_LABELS[row] for row in order), *(column[order] for column in columns))


def _compute_hourly_rate(count: Floats | float, scorable_s: Floats | float) -> Floats:
    return np.asarray(3600 * count / np.where(scorable_s >= MIN_SCORABLE_S, scorable_s, np.nan))


def _merge_intervals(intervals_s: Floats, max_gap_s: float = 0.0) -> Floats:
    """Merge the (start, end) rows of `intervals_s` that overlap or are at most `max_gap_s` apart."""
    start_s, end_s = np.sort(intervals_s, axis=0).T
    start_mask = start_s > np.r_[-np.inf, end_s][:-1] + max_gap_s
    return np.column_stack([start_s[start_mask], end_s[np.roll(start_mask, -1)]])


def _compute_times_and_rates(
    measures: Measures, aggregator: _PostureAggregator, end_s: float
) -> tuple[Floats, Floats, Floats]:
    """Return each posture's duration, trusted time and rate. A rate window is apportioned by time."""
    rates, waveform, sum_by_posture = measures.rates, measures.waveform, aggregator.sum_by_posture
    # Each cell lies in one posture window and in one rate window.
    edges = np.unique(np.r_[aggregator.starts_s, rates.start_s, rates.end_s[-1], end_s])
    cell_s, length_s = edges[:-1], np.diff(edges)
    window, code = np.searchsorted(rates.start_s[1:], cell_s, "right"), aggregator.get_codes(cell_s)
    rate_bpm, in_window = rates.rate_bpm[window], cell_s < rates.end_s[-1]
    rated_mask = in_window & ~np.isnan(rate_bpm)
    trusted_mask = rated_mask | (in_window & (np.array(rates.reason) == "pause")[window] & rated_mask.any())
    observed_s = length_s * compute_interval_means(
        compute_observed_mask(waveform), cell_s, edges[1:], waveform.sample_rate_hz
    )
    rated_mask &= (observed_s > 0) & (sum_by_posture(cell_s, observed_s * rated_mask) >= MIN_RATED_S)[code]
    # If the recording has too few rated windows for a rate, no posture has one.
    rated_mask &= measures.rate_bpm is not None
    return (
        sum_by_posture(cell_s, length_s),
        sum_by_posture(cell_s, observed_s * trusted_mask),
        compute_robust_means(
            rate_bpm[rated_mask],
            observed_s[rated_mask],
            observed_s[rated_mask],
            code[rated_mask],
            len(POSTURE_LABELS),
        ),
    )
