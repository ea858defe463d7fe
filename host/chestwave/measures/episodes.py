"""Episodes of shallow and of paradoxical breathing (docs/posture.md)."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from chestwave.core.annotations import Span, sort_spans, spans_to_array
from chestwave.core.tables import Tabular
from chestwave.dsp.arrays import Floats, Ints
from chestwave.measures.asynchrony import Asynchrony
from chestwave.measures.posture import Posture
from chestwave.measures.rates import compute_window_overlap_s
from chestwave.measures.results import Measures

SHALLOW, PARADOX = "shallow", "paradox"
EPISODE_KINDS = (SHALLOW, PARADOX)
MIN_PARADOX_S, MIN_PARADOX_BREATH_COUNT = 10.0, 3
# A single non-paradoxical breath does not end an episode, unless it lasts longer than this.
MAX_PARADOX_GAP_S = 10.0


@dataclass(frozen=True, eq=False)
class Episodes(Tabular):
    """One row per episode, sorted by time. ``kind`` is "shallow" or "paradox"."""

    start_s: Floats
    end_s: Floats
    kind: tuple[str, ...]
    #: Empty if the posture is unlabelled.
    posture: tuple[str, ...]
    breaths: Ints
    #: The mean depth of its breaths relative to the baseline. NaN for a paradox.
    depth: Floats
    #: The mean over those of its breaths that have an angle.
    phase_deg: Floats

    _COLUMN_NAMES = ("start_s", "end_s", "duration_s", "kind", "posture", "breaths", "depth", "phase_deg")

    @property
    def duration_s(self) -> Floats:
        return self.end_s - self.start_s

    @property
    def spans(self) -> tuple[Span, ...]:
        """The episodes, each with its kind as the ``reason``."""
        return tuple(map(Span, self.start_s.tolist(), self.end_s.tolist(), self.kind, strict=True))

    def __len__(self) -> int:
        return len(self.start_s)


def find_episodes(measures: Measures, posture: Posture | None, asynchrony: Asynchrony | None) -> Episodes:
    """Return the shallow spans of `measures` and the paradoxical runs of `asynchrony`, by `posture`."""
    breaths, paradoxes = measures.breaths, _find_paradox_spans(measures, asynchrony) if asynchrony else ()
    # Opposed compartments cancel in the waveform, so its depth is meaningless during a paradox.
    paradox_overlap_s = compute_window_overlap_s(paradoxes, *spans_to_array(measures.shallow).T)
    spans = sort_spans((*compress(measures.shallow, paradox_overlap_s < 1e-6), *paradoxes))
    (start_s, end_s), kind = spans_to_array(spans).T, tuple(span.reason for span in spans)
    first, stop = np.searchsorted(breaths.onset_s + breaths.ti_s / 2, (start_s, end_s))
    phase_deg = asynchrony.phase_deg if asynchrony else np.full(len(breaths), np.nan)
    return Episodes(
        start_s,
        end_s,
        kind,
        _get_posture_labels(posture, (start_s + end_s) / 2),
        stop - first,
        np.where(np.array(kind, str) == SHALLOW, _compute_range_means(measures.depth, first, stop), np.nan),
        _compute_range_means(phase_deg, first, stop),
    )


def _get_posture_labels(posture: Posture | None, time_s: Floats) -> tuple[str, ...]:
    if posture is None:
        return ("",) * len(time_s)
    return tuple(np.array(posture.label)[np.searchsorted(posture.start_s[1:], time_s, "right")].tolist())


def _find_paradox_spans(measures: Measures, asynchrony: Asynchrony) -> tuple[Span, ...]:
    """Return the runs of paradoxical breaths. No run crosses a pause or a withheld interval."""
    breaks_s = np.sort(spans_to_array((*measures.pauses, *measures.waveform.withheld)).mean(axis=1))
    segment = np.searchsorted(breaks_s, asynchrony.onset_s)
    indices = np.flatnonzero(asynchrony.paradox & (segment == np.searchsorted(breaks_s, asynchrony.end_s)))
    start_s, end_s = asynchrony.onset_s[indices], asynchrony.end_s[indices]
    boundary_mask = (
        (np.diff(indices) > 2)
        | (np.diff(segment[indices]) > 0)
        | (start_s[1:] - end_s[:-1] > MAX_PARADOX_GAP_S)
    )
    return tuple(
        Span(float(start_s[run[0]]), float(end_s[run[-1]]), PARADOX)
        for run in np.split(np.arange(len(indices)), np.flatnonzero(boundary_mask) + 1)
        if len(run) >= MIN_PARADOX_BREATH_COUNT and end_s[run[-1]] - start_s[run[0]] >= MIN_PARADOX_S
    )


def _compute_range_means(values: Floats, first: Ints, stop: Ints) -> Floats:
    """Return the mean of `values` from each index `first` to `stop`, ignoring NaN."""
    sums = np.pad(np.cumsum([np.nan_to_num(values), ~np.isnan(values)], axis=1), ((0, 0), (1, 0)))
    total, count = sums[:, stop] - sums[:, first]
    return np.asarray(total / np.where(count > 0, count, np.nan))
