"""Annotations of a recording: a `Span` for an interval, and a `Marker` for an instant."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from chestwave.dsp.arrays import Floats, Mask, find_runs

#: A marker with this text is at the start of an inspiration, and determines the waveform's polarity.
INHALE_MARKER_TEXT = "inhale"


@dataclass(frozen=True)
class Span:
    """A labelled time interval.

    Parameters
    ----------
    start_s, end_s
        The bounds, in seconds from the first sample.
    reason
        The kind of event, or why the interval is withheld.

    Examples
    --------
    >>> chestwave.Span(10, 25, "quiet breathing").duration_s
    15
    """

    start_s: float
    end_s: float
    reason: str = ""

    @property
    def duration_s(self) -> float:
        return self.end_s - self.start_s


@dataclass(frozen=True)
class Marker:
    """A text annotation at one instant of a recording.

    Parameters
    ----------
    time_s
        Seconds from the first sample.
    text
        Any text. ``"inhale"`` marks the start of an inspiration, which determines the waveform's polarity.

    Examples
    --------
    >>> from dataclasses import replace
    >>> marked = replace(recording, markers=(chestwave.Marker(12.5, "inhale"),))
    """

    time_s: float
    text: str


def mask_to_spans(
    mask: Mask, sample_rate_hz: float, reason: str = "", min_duration_s: float = 0.0
) -> tuple[Span, ...]:
    """Return a span for each run of True in `mask` that lasts at least `min_duration_s`."""
    sample_ranges = find_runs(mask, min_duration_s * sample_rate_hz)
    return tuple(Span(start / sample_rate_hz, stop / sample_rate_hz, reason) for start, stop in sample_ranges)


def spans_to_mask(spans: Iterable[Span], sample_count: int, sample_rate_hz: float) -> Mask:
    """Return a mask of `sample_count` samples that is True inside any of `spans`."""
    mask = np.zeros(sample_count, bool)
    for span in spans:
        mask[round(span.start_s * sample_rate_hz) : round(span.end_s * sample_rate_hz)] = True
    return mask


def spans_to_array(spans: Iterable[Span]) -> Floats:
    """Return the start and end of each of `spans` in seconds, shape (span_count, 2)."""
    return np.array([(span.start_s, span.end_s) for span in spans], dtype=float).reshape(-1, 2)


def sort_spans(spans: Iterable[Span]) -> tuple[Span, ...]:
    return tuple(sorted(spans, key=lambda span: span.start_s))


def sum_durations(spans: Iterable[Span]) -> float:
    return sum(span.duration_s for span in spans)
